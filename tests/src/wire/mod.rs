//! A wire between meters and the collector, which injects faults and logs what crosses it.
//!
//! Each write of the collector's, or of the meters', counts as one frame. So leave a simulator's
//! `--baud` off, and pace the wire instead.

mod ends;
mod faults;

use std::collections::BTreeMap;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use self::ends::End;
pub use self::faults::{Dice, Faults};
use crate::{Simulator, free_port, wait_for};

/// The log forgets its older half at this length.
const MAX_FRAMES: usize = 200_000;

/// A request or a reply, as its sender wrote it.
#[derive(Clone, Debug)]
pub struct Frame {
    pub is_request: bool,
    pub bytes: Vec<u8>,
    /// When the wire read a request, or when a reply's last piece was due to be delivered.
    pub at: Instant,
    /// It was lost or changed, or came behind noise.
    pub is_harmed: bool,
    /// The speed that the collector had set, on a pty.
    pub baud: Option<u32>,
}

type Answer = Box<dyn FnMut(&[u8]) -> Vec<u8> + Send>;
type Tamper = Box<dyn FnMut(&mut Vec<u8>) -> Duration + Send>;

/// What is at the far end of a wire.
pub struct Meters(Far);

enum Far {
    Simulator(End),
    Script(Answer),
}

impl Meters {
    /// Meters that a test plays itself: a request in, and its reply or nothing out.
    pub fn script(answer: impl FnMut(&[u8]) -> Vec<u8> + Send + 'static) -> Meters {
        Meters(Far::Script(Box::new(answer)))
    }
}

/// A simulator on a TCP port. The wire keeps one connection to it, whatever the collector does.
impl From<&Simulator> for Meters {
    fn from(simulator: &Simulator) -> Meters {
        let socket = TcpStream::connect(&simulator.place).expect("the simulator's port");
        Meters(Far::Simulator(End::socket(socket)))
    }
}

struct State {
    far: Far,
    near: Option<End>,
    is_plugged: bool,
    is_dropped: bool,
    connections: usize,
    faults: Faults,
    dice: Dice,
    tamper: Option<Tamper>,
    frames: Vec<Frame>,
    /// When the last request will have left the wire.
    request_end: Instant,
    /// Pieces on their way to the collector, by their time and then in order.
    under_way: BTreeMap<(Instant, u64), Vec<u8>>,
    pieces_sent: u64,
    /// When the last frame that was not held back will have arrived.
    free_at: Instant,
}

impl State {
    fn log(&mut self, is_request: bool, bytes: &[u8], at: Instant, is_harmed: bool) {
        if self.frames.len() == MAX_FRAMES {
            self.frames.drain(..MAX_FRAMES / 2);
        }
        let baud = self.near.as_ref().and_then(End::baud);
        self.frames.push(Frame { is_request, bytes: bytes.to_vec(), at, is_harmed, baud });
    }

    /// Returns when the last piece will arrive.
    fn dispatch(&mut self, bytes: &[u8], start: Instant) -> Instant {
        let mut end = start;
        for (time, piece) in self.faults.cut(&mut self.dice, bytes) {
            (end, self.pieces_sent) = (start + time, self.pieces_sent + 1);
            self.under_way.insert((end, self.pieces_sent), piece);
        }
        end
    }

    fn request(&mut self, bytes: &[u8]) {
        let now = Instant::now();
        let is_lost = self.dice.chance(self.faults.loss) || self.faults.off.contains(&bytes[0]);
        self.log(true, bytes, now, is_lost);
        self.request_end = now + self.faults.wire_time(bytes.len());
        if self.faults.echo {
            self.free_at = self.dispatch(bytes, now.max(self.free_at));
        }
        match &mut self.far {
            _ if is_lost => {}
            Far::Simulator(end) => drop((&*end.stream).write_all(bytes)),
            Far::Script(answer) => {
                let reply = answer(bytes);
                if !reply.is_empty() {
                    self.reply(&reply);
                }
            }
        }
    }

    fn reply(&mut self, sent: &[u8]) {
        let mut bytes = sent.to_vec();
        let held = self.tamper.as_mut().map_or(Duration::ZERO, |tamper| tamper(&mut bytes));
        let bytes = self.faults.harm(&mut self.dice, &bytes);
        let start = Instant::now().max(self.request_end) + self.faults.delay;
        let end = self.dispatch(&bytes, start.max(self.free_at) + held);
        if held.is_zero() {
            self.free_at = end;
        }
        self.log(false, sent, end, bytes != sent);
    }
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state());
        self.changed.notify_all();
        result
    }

    fn attach(self: &Arc<Self>, end: End) {
        let mut state = self.state();
        end.read_into(self, |wire, bytes| wire.change(|state| state.request(bytes)));
        state.connections += 1;
        state.near = Some(end);
    }

    fn deliver(&self) {
        let mut state = self.state();
        while !state.is_dropped {
            let next = state.under_way.first_key_value().map(|((due, _), _)| *due);
            let wait = next.map_or(crate::TIMEOUT, |due| due.duration_since(Instant::now()));
            if !wait.is_zero() {
                state = self.changed.wait_timeout(state, wait).unwrap().0;
            } else if let (Some((_, piece)), Some(end)) = (state.under_way.pop_first(), &state.near)
            {
                let stream = end.stream.clone();
                drop(state);
                let _ = (&*stream).write_all(&piece);
                state = self.state();
            }
        }
    }
}

enum Place {
    Pty(PathBuf, #[expect(dead_code, reason = "it holds the link")] TempDir),
    Port(String, Option<JoinHandle<()>>),
    /// Where it dials, what it says first, and the links that it has left half open.
    Modem(String, Vec<u8>, Vec<End>),
}

pub struct Wire {
    shared: Arc<Shared>,
    place: Place,
}

impl Wire {
    /// A serial port.
    pub fn pty(meters: impl Into<Meters>) -> Wire {
        let folder = TempDir::new().expect("a temporary folder");
        let mut wire = Wire::new(meters.into(), Place::Pty(folder.path().join("tty"), folder));
        wire.plug();
        wire
    }

    /// A serial server, which takes one connection at a time.
    pub fn tcp(meters: impl Into<Meters>) -> Wire {
        let address = format!("127.0.0.1:{}", free_port());
        let mut wire = Wire::new(meters.into(), Place::Port(address, None));
        wire.plug();
        wire
    }

    /// A modem, which dials this loopback port and says `id` at each [`Wire::plug`].
    pub fn modem(meters: impl Into<Meters>, port: u16, id: &[u8]) -> Wire {
        Wire::new(meters.into(), Place::Modem(format!("127.0.0.1:{port}"), id.to_vec(), Vec::new()))
    }

    fn new(Meters(far): Meters, place: Place) -> Wire {
        let state = State {
            far,
            near: None,
            is_plugged: false,
            is_dropped: false,
            connections: 0,
            faults: Faults::default(),
            dice: Dice(0),
            tamper: None,
            frames: Vec::new(),
            request_end: Instant::now(),
            under_way: BTreeMap::new(),
            pieces_sent: 0,
            free_at: Instant::now(),
        };
        let shared = Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() });
        if let Far::Simulator(end) = &shared.state().far {
            end.read_into(&shared, |wire, bytes| wire.change(|state| state.reply(bytes)));
        }
        let courier = shared.clone();
        thread::spawn(move || courier.deliver());
        Wire { shared, place }
    }

    /// The pty's path, or the address.
    pub fn place(&self) -> String {
        match &self.place {
            Place::Pty(link, _) => link.display().to_string(),
            Place::Port(address, _) | Place::Modem(address, ..) => address.clone(),
        }
    }

    /// The line of a `[bus.NAME]` section that leads here.
    pub fn bus_key(&self) -> String {
        let key = match self.place {
            Place::Pty(..) => "serial",
            Place::Port(..) => "tcp",
            Place::Modem(..) => "listen",
        };
        format!("{key} = \"{}\"", self.place())
    }

    /// Replaces the faults, and seeds the dice anew.
    pub fn set(&self, faults: Faults) {
        self.shared.change(|state| (state.dice, state.faults) = (Dice(faults.seed), faults));
    }

    /// Shows `tamper` each reply. It may change it, and says how long to hold it back.
    pub fn tamper(&self, tamper: impl FnMut(&mut Vec<u8>) -> Duration + Send + 'static) {
        self.shared.state().tamper = Some(Box::new(tamper));
    }

    /// Sends the collector bytes that nobody asked for.
    pub fn inject(&self, bytes: &[u8]) {
        self.shared.change(|state| {
            state.free_at = state.dispatch(bytes, state.free_at.max(Instant::now()));
        });
    }

    /// The frames so far, in the order that their senders wrote them.
    pub fn frames(&self) -> Vec<Frame> {
        self.shared.state().frames.clone()
    }

    pub fn requests(&self) -> Vec<Frame> {
        self.shared.state().frames.iter().filter(|frame| frame.is_request).cloned().collect()
    }

    /// How many connections or ptys it has had.
    pub fn connections(&self) -> usize {
        self.shared.state().connections
    }

    /// Makes a new pty under the old name, opens the port, or dials. A modem that dials while it
    /// is plugged leaves its old link half open.
    pub fn plug(&mut self) {
        self.shared.state().is_plugged = true;
        match &mut self.place {
            Place::Pty(link, _) => self.shared.attach(End::pty(link)),
            Place::Port(address, acceptor) => {
                let listener = wait_for("the wire's port", || TcpListener::bind(&*address).ok());
                *acceptor = Some(ends::take_calls(listener, Arc::downgrade(&self.shared)));
            }
            Place::Modem(address, id, abandoned) => {
                let mut call = wait_for("a port to dial", || TcpStream::connect(&*address).ok());
                if let Some(mut old) = self.shared.state().near.take() {
                    old.stream = Arc::new(old.stream.try_clone().unwrap());
                    abandoned.push(old);
                }
                // The id goes out with neither link attached, so that no reply gets ahead of it.
                let _ = call.write_all(id);
                self.shared.attach(End::socket(call));
            }
        }
    }

    /// Takes the pty away, closes the port, or hangs up.
    pub fn unplug(&mut self) {
        self.shared.state().is_plugged = false;
        match &mut self.place {
            Place::Pty(link, _) => drop(std::fs::remove_file(link)),
            Place::Port(address, acceptor) => {
                if let Some(acceptor) = acceptor.take() {
                    let _ = TcpStream::connect(&*address);
                    let _ = acceptor.join();
                }
            }
            Place::Modem(.., abandoned) => abandoned.clear(),
        }
        self.shared.state().near = None;
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.unplug();
        self.shared.change(|state| state.is_dropped = true);
    }
}
