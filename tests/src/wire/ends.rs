//! The collector's end of a wire: a pty, a port like a serial server's, or a modem's call.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread;

use rustix::fs::OFlags;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions, QueueSelector};

use super::Shared;

pub(super) struct End {
    pub(super) stream: Arc<File>,
    kind: Kind,
}

enum Kind {
    /// Its slave, kept open so that the pty outlives each collector.
    Pty(File),
    Socket(TcpStream),
}

impl End {
    pub(super) fn pty(link: &Path) -> End {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = pty::openpt(flags).expect("a pty");
        pty::unlockpt(&master).unwrap();
        let path = pty::ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let slave = rustix::fs::open(&path, flags, 0.into()).unwrap();
        let mut settings = termios::tcgetattr(&slave).unwrap();
        settings.make_raw();
        termios::tcsetattr(&slave, OptionalActions::Now, &settings).unwrap();
        let _ = fs::remove_file(link);
        symlink(path, link).unwrap();
        End { stream: Arc::new(master.into()), kind: Kind::Pty(slave.into()) }
    }

    pub(super) fn socket(socket: TcpStream) -> End {
        let _ = socket.set_nodelay(true);
        let stream = File::from(OwnedFd::from(socket.try_clone().unwrap()));
        End { stream: Arc::new(stream), kind: Kind::Socket(socket) }
    }

    /// The speed that the collector has set, on a pty.
    pub(super) fn baud(&self) -> Option<u32> {
        let Kind::Pty(slave) = &self.kind else { return None };
        // A killed collector's claim on the port would outlive it.
        let _ = termios::ioctl_tiocnxcl(slave);
        termios::tcgetattr(slave).ok().map(|settings| settings.output_speed())
    }

    /// Hands each read to `take`, until this end is dropped or its peer hangs up.
    pub(super) fn read_into(&self, wire: &Arc<Shared>, take: fn(&Shared, &[u8])) {
        let (stream, wire) = (Arc::downgrade(&self.stream), Arc::downgrade(wire));
        thread::spawn(move || {
            let mut buffer = [0; 8192];
            while let Some(Ok(length @ 1..)) = stream.upgrade().map(|s| (&*s).read(&mut buffer)) {
                if let Some(wire) = wire.upgrade().filter(|_| stream.strong_count() > 0) {
                    take(&wire, &buffer[..length]);
                }
            }
        });
    }
}

impl Drop for End {
    fn drop(&mut self) {
        // Wakes the threads that still hold the stream, so that it closes.
        match &mut self.kind {
            Kind::Pty(slave) => {
                self.stream = Arc::new(slave.try_clone().unwrap());
                let _ = termios::tcflush(&*slave, QueueSelector::IOFlush);
                let _ = slave.write(&[0]);
            }
            Kind::Socket(socket) => drop(socket.shutdown(Shutdown::Both)),
        }
    }
}

/// Each caller replaces the one before. It ends at the first call after the wire is unplugged.
pub(super) fn take_calls(listener: TcpListener, wire: Weak<Shared>) -> thread::JoinHandle<()> {
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            match wire.upgrade().filter(|wire| wire.state().is_plugged) {
                Some(wire) => wire.attach(End::socket(socket)),
                None => return,
            }
        }
    })
}
