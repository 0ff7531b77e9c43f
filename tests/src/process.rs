//! A child process that cannot outlive its test.

use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::{wait_for, wait_until};

const LINES_SHOWN: usize = 60;

/// A child whose output is kept, and shown if the test fails. Dropping it kills it.
pub struct Process {
    name: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Process {
        let name = command.get_program().to_string_lossy().into_owned();
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command
            .stdin(Stdio::null())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap());
        match command.spawn() {
            Ok(child) => Process { name, child, stdout, stderr },
            Err(error) => {
                panic!("cannot start {name}: {error}; tests/run installs what the tests need")
            }
        }
    }

    /// Runs a command that must succeed, and gives its standard output.
    #[track_caller]
    pub fn run(command: &mut Command) -> String {
        let mut process = Process::spawn(command);
        let status = process.wait();
        assert!(status.success(), "{command:?} ended with {status}");
        process.stdout()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    /// Its standard output, then its standard error.
    pub fn log(&self) -> String {
        self.stdout() + &self.stderr()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Like [`wait_until`], but fails at once if the process ends first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Process) -> bool) {
        let mut holds = false;
        wait_until(what, || {
            let ended = !self.is_running();
            holds = condition(self);
            holds || ended
        });
        assert!(holds, "{} ended while the test waited for {what}", self.name);
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        self.wait_until(&format!("{text:?} in the log"), |process| process.log().contains(text));
    }

    /// Waits until it accepts connections on this port of 127.0.0.1.
    #[track_caller]
    pub fn wait_for_port(&mut self, port: u16) {
        self.wait_until(&format!("port {port} to open"), |_| {
            TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok()
        });
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been reaped, its id may be another's.
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for(&format!("{} to end", self.name), || self.child.try_wait().unwrap())
    }

    /// Sends SIGTERM, and waits.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.signal(Signal::CONT);
        self.wait()
    }

    /// Sends SIGKILL, and waits.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            for (stream, text) in [("output", self.stdout()), ("errors", self.stderr())] {
                let lines: Vec<&str> = text.lines().collect();
                if !lines.is_empty() {
                    let tail = lines[lines.len().saturating_sub(LINES_SHOWN)..].join("\n");
                    eprintln!("---- last {stream} of {} ({}) ----\n{tail}", self.name, self.id());
                }
            }
        }
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file.path()).unwrap_or_default()).into_owned()
}
