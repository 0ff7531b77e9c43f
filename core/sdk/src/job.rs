use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use jiff::civil::DateTime;
use meterd_model::step::{Action, Input, Level, Now, Output};

use crate::record::Points;
use crate::{Error, Event, FileStat, Heading, Measure, PointId, Record, Result, SendFlags};

/// What a reply parser makes of the bytes so far.
#[derive(Clone, Debug, PartialEq)]
pub enum Reply<T> {
    Whole(T),
    /// No whole reply yet. Bytes that are noise get this answer too.
    More,
    /// The reply is damaged or says "busy", so the host should ask again.
    Retry(String),
}

/// What a listening job wakes up for.
#[derive(Clone, Debug, PartialEq)]
pub enum Heard {
    Bytes(Vec<u8>),
    /// At once, and then at each of the device's intervals.
    Tick,
}

/// The last input, less its bytes.
#[derive(Clone, Copy, Default)]
enum Woken {
    #[default]
    Go,
    Received,
    NoReply,
    Tick,
    File(FileStat),
    NoFile,
}

/// A driver's way to the host: requests go out through it, and results too.
pub struct Job {
    pub(crate) points: Rc<RefCell<Points>>,
    streams: Rc<[String]>,
    now: Cell<Now>,
    woken: Cell<Woken>,
    data: RefCell<Vec<u8>>,
    pub(crate) action: Cell<Option<Action>>,
    pub(crate) outputs: RefCell<Vec<Output>>,
}

impl Job {
    pub(crate) fn new(points: Rc<RefCell<Points>>, streams: Rc<[String]>) -> Self {
        Self {
            points,
            streams,
            now: Cell::new(DateTime::default().into()),
            woken: Cell::default(),
            data: RefCell::default(),
            action: Cell::default(),
            outputs: RefCell::default(),
        }
    }

    pub(crate) fn wake(&self, now: Now, input: Input<'_>) {
        let (woken, data) = match input {
            Input::Go => (Woken::Go, &[][..]),
            Input::Received(bytes) => (Woken::Received, bytes),
            Input::NoReply(reason) => (Woken::NoReply, reason.as_bytes()),
            Input::Tick => (Woken::Tick, &[][..]),
            Input::File { data, stat } => (Woken::File(stat), data),
            Input::NoFile => (Woken::NoFile, &[][..]),
        };
        self.now.set(now);
        self.woken.set(woken);
        data.clone_into(&mut self.data.borrow_mut());
    }

    /// Ends this step with `action`, and resumes in the next.
    pub(crate) async fn ask(&self, action: Action) {
        let mut action = Some(action);
        poll_fn(|_| match action.take() {
            Some(action) => {
                self.action.set(Some(action));
                Poll::Pending
            }
            None => Poll::Ready(()),
        })
        .await;
    }

    pub(crate) fn output(&self, output: Output) {
        self.outputs.borrow_mut().push(output);
    }

    /// Sends a request, and shows `parse` all that has come since, until it finds the reply.
    ///
    /// The host times the reply, removes an adapter's echo, and retries. Noise may come first, so
    /// `parse` should look for its frame anywhere in the bytes.
    pub async fn exchange<T>(
        &self,
        request: Vec<u8>,
        parse: impl FnMut(&[u8]) -> Reply<T>,
    ) -> Result<T> {
        self.exchange_with(SendFlags::default(), request, parse).await
    }

    /// [`Job::exchange`], for a protocol that needs [`SendFlags`].
    pub async fn exchange_with<T>(
        &self,
        flags: SendFlags,
        request: Vec<u8>,
        mut parse: impl FnMut(&[u8]) -> Reply<T>,
    ) -> Result<T> {
        let mut action = Action::Send(request, flags);
        loop {
            self.ask(action).await;
            let data = self.data.borrow();
            let Woken::Received = self.woken.get() else {
                return Err(Error(String::from_utf8_lossy(&data).into_owned()));
            };
            action = match parse(&data) {
                Reply::Whole(reply) => return Ok(reply),
                Reply::More => Action::More,
                Reply::Retry(reason) => Action::Retry(reason),
            };
        }
    }

    /// In a pushed stream: waits for whatever comes next on the line.
    pub async fn listen(&self) -> Heard {
        self.ask(Action::Listen).await;
        match self.woken.get() {
            Woken::Received => Heard::Bytes(self.data.take()),
            _ => Heard::Tick,
        }
    }

    /// Leaves the line to others for a while: a minute at most.
    pub async fn wait(&self, time: Duration) {
        let millis = u32::try_from(time.as_millis()).unwrap_or(u32::MAX);
        self.ask(Action::Wait { millis }).await;
    }

    /// Reads up to 1 MiB of a file on a `folder` bus; fewer bytes come at the file's end. None if
    /// no file has that name, in any letter case.
    pub async fn read_file(
        &self,
        name: &str,
        offset: u64,
        length: u32,
    ) -> Option<(Vec<u8>, FileStat)> {
        let name = name.to_owned();
        self.ask(Action::ReadFile { name, offset, length }).await;
        match self.woken.get() {
            Woken::File(stat) => Some((self.data.take(), stat)),
            _ => None,
        }
    }

    /// The gateway's clock, in the meter's zone.
    pub fn now(&self) -> DateTime {
        self.now.get().local
    }

    pub fn zone_has_summer_time(&self) -> bool {
        self.now.get().zone_has_summer_time
    }

    /// Begins a record. Nothing is handed over until [`Record::emit`].
    pub fn record(&self) -> Record<'_> {
        Record::new(self)
    }

    /// Declares a point for [`Record::push`]. The id holds for all jobs of this device.
    ///
    /// [`Record::put`] is simpler: this saves its look-up, and the memory for the name.
    pub fn declare(&self, name: &str, measure: Measure<'_>) -> PointId {
        self.points.borrow_mut().declare(self, name, measure)
    }

    /// An event derived from live values: it goes to the stream `events`, at the gateway's time.
    pub fn event(&self, event: Event) {
        self.event_with(Heading::default(), event);
    }

    /// An entry of the log that this job reads.
    pub fn event_at(&self, time: DateTime, event: Event) {
        let heading = Heading {
            time: Some(time.into()),
            meter_time: Some(time.into()),
            ..Heading::default()
        };
        self.event_with(heading, event);
    }

    /// An event of a part, or with labels.
    pub fn event_with(&self, heading: Heading, event: Event) {
        self.output(Output::Event(heading, event));
    }

    /// A fact about the device: `model`, `serial`, `firmware` or any other. A new serial number
    /// tells the host that the meter was replaced.
    pub fn info(&self, key: &str, value: impl Into<String>) {
        let (key, value) = (key.to_owned(), value.into());
        self.output(Output::Info { key, value });
    }

    /// Commits an archive's records so far, together with the cursor to go on from.
    pub fn commit(&self, cursor: impl Into<Vec<u8>>) {
        self.output(Output::Cursor(cursor.into()));
    }

    /// How far reading an archive has come, in any measure.
    pub fn progress(&self, done: u32, total: u32) {
        self.output(Output::Progress { done, total });
    }

    /// Asks for one of the family's settings streams, archives or logs to be read soon.
    pub fn refresh(&self, stream: &str) {
        if let Some((stream, _)) = (0..).zip(self.streams.iter()).find(|(_, name)| *name == stream)
        {
            self.output(Output::Refresh { stream });
        }
    }

    /// Hands whole frames to the clients of the device's `relay` port, if it has one.
    pub fn relay(&self, bytes: impl Into<Vec<u8>>) {
        self.output(Output::Relay(bytes.into()));
    }

    /// The host adds the device's name, and sums up repeats.
    pub fn warn(&self, text: impl Into<String>) {
        self.output(Output::Log(Level::Warning, text.into()));
    }

    pub fn debug(&self, text: impl Into<String>) {
        self.output(Output::Log(Level::Debug, text.into()));
    }
}
