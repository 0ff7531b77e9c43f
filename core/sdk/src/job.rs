use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use jiff::civil::DateTime;
use meterd_model::extras::{Extras, StepContext};
use meterd_model::step::{Action, Input, Level, Now, Output};

use crate::hold::HoldState;
use crate::point::Points;
use crate::{
    Event, FileStat, Heading, Hold, LineSettings, Request, RequestOptions, Result, SendFlags,
    Stream, TimeBasis, Unanswered,
};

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
    streams: &'static [Stream],
    context: Cell<StepContext>,
    woken: Cell<Woken>,
    data: RefCell<Vec<u8>>,
    hold: RefCell<HoldState>,
    pub(crate) action: Cell<Option<Action>>,
    pub(crate) outputs: RefCell<Vec<Output>>,
    pub(crate) extras: RefCell<Extras>,
}

impl Job {
    pub(crate) fn new(points: Rc<RefCell<Points>>, streams: &'static [Stream]) -> Self {
        Self {
            points,
            streams,
            context: Cell::new(Now::from(DateTime::default()).into()),
            woken: Cell::default(),
            data: RefCell::default(),
            hold: RefCell::default(),
            action: Cell::default(),
            outputs: RefCell::default(),
            extras: RefCell::default(),
        }
    }

    pub(crate) fn wake(&self, context: StepContext, input: Input<'_>) {
        let (woken, data) = match input {
            Input::Go => (Woken::Go, &[][..]),
            Input::Received(bytes) => (Woken::Received, bytes),
            Input::NoReply(reason) => (Woken::NoReply, reason.as_bytes()),
            Input::Tick => (Woken::Tick, &[][..]),
            Input::File { data, stat } => (Woken::File(stat), data),
            Input::NoFile => (Woken::NoFile, &[][..]),
        };
        self.context.set(context);
        self.woken.set(woken);
        data.clone_into(&mut self.data.borrow_mut());
    }

    /// Asks the host for anything but more of a reply, and resumes when that is done.
    pub(crate) async fn ask(&self, action: Action) {
        self.ask_with(action, RequestOptions::default()).await;
    }

    async fn ask_with(&self, action: Action, mut request: RequestOptions) {
        if self.hold.borrow().is_between_holds() {
            self.extras.borrow_mut().hold = self.hold.borrow_mut().next_action();
            self.end_step(Action::Wait { millis: 0 }).await;
        }
        if matches!(action, Action::Send(..)) {
            request.last_request.clone_from(&self.hold.borrow().last_request);
        }
        self.extras.borrow_mut().hold = self.hold.borrow_mut().next_action();
        self.extras.borrow_mut().request = request;
        self.end_step(action).await;
    }

    /// Ends this step with `action`, and resumes in the next.
    async fn end_step(&self, action: Action) {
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

    /// Hands over a record or an event whose times are on this clock.
    pub(crate) fn output_in(&self, basis: TimeBasis, output: Output) {
        let (place, mut extras) = (self.outputs.borrow().len(), self.extras.borrow_mut());
        if extras.time_basis(place) != basis {
            extras.time_bases.push((place, basis));
        }
        self.output(output);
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
        parse: impl FnMut(&[u8]) -> Reply<T>,
    ) -> Result<T> {
        Ok(self.request(Request::new(request).flags(flags), parse).await?)
    }

    /// [`Job::exchange`], for a request with a timeout, a speed or other options of its own.
    pub async fn request<T>(
        &self,
        request: Request,
        parse: impl FnMut(&[u8]) -> Reply<T>,
    ) -> std::result::Result<T, Unanswered> {
        self.transmit(request).await;
        self.receive(parse).await
    }

    /// Sends a request that has no reply, such as a broadcast, once.
    pub async fn send(&self, mut request: Request) -> Result<()> {
        request.options.no_reply = true;
        self.transmit(request).await;
        match self.woken.get() {
            Woken::NoReply => Err(self.unanswered().into()),
            _ => Ok(()),
        }
    }

    /// In a command: sends a request that changes the meter, once, whatever happens.
    ///
    /// In a dry run the host shows it in place of sending it, and the result is None. Go on to any
    /// further writes then, and read nothing back.
    pub async fn write<T>(
        &self,
        mut request: Request,
        parse: impl FnMut(&[u8]) -> Reply<T>,
    ) -> std::result::Result<Option<T>, Unanswered> {
        request.options.is_write = true;
        self.transmit(request).await;
        match self.woken.get() {
            Woken::Go => Ok(None),
            _ => self.receive(parse).await.map(Some),
        }
    }

    async fn transmit(&self, Request { bytes, flags, options, .. }: Request) {
        self.ask_with(Action::Send(bytes, flags), options).await;
    }

    async fn receive<T>(
        &self,
        mut parse: impl FnMut(&[u8]) -> Reply<T>,
    ) -> std::result::Result<T, Unanswered> {
        while let Woken::Received = self.woken.get() {
            let action = match parse(&self.data.borrow()) {
                Reply::Whole(reply) => return Ok(reply),
                Reply::More => Action::More,
                Reply::Retry(reason) => Action::Retry(reason),
            };
            self.end_step(action).await;
        }
        Err(self.unanswered())
    }

    fn unanswered(&self) -> Unanswered {
        let reason = String::from_utf8_lossy(&self.data.borrow()).into_owned();
        Unanswered { reason, bytes_came: self.context.get().bytes_came }
    }

    /// Keeps the line for this job alone, from its next request until the guard is dropped: through
    /// retries and waits, and against other devices, this device's other jobs, and other processes.
    /// A job fails if it holds the line for over five minutes. Guards may nest.
    pub fn hold(&self) -> Hold<'_> {
        Hold::new(&self.hold)
    }

    /// In a pushed stream: waits for whatever comes next on the line.
    pub async fn listen(&self) -> Heard {
        self.ask(Action::Listen).await;
        match self.woken.get() {
            Woken::Received => Heard::Bytes(self.data.take()),
            _ => Heard::Tick,
        }
    }

    /// Pauses for a minute at most. Unless the line is held, others may use it meanwhile.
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
        self.context.get().now.local
    }

    pub fn zone_has_summer_time(&self) -> bool {
        self.context.get().now.zone_has_summer_time
    }

    /// The bus's own speed and format. None on an older meterd.
    pub fn line(&self) -> Option<LineSettings> {
        self.context.get().line
    }

    /// Whether a request can set the speed and format. Behind a serial server it cannot.
    pub fn can_switch_line(&self) -> bool {
        self.context.get().can_switch
    }

    /// The bus's own timeout, for a request that may lengthen it but must not shorten it. Zero on
    /// an older meterd.
    pub fn timeout(&self) -> Duration {
        self.context.get().timeout.unwrap_or_default()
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
        self.event_in(TimeBasis::Local, heading, event);
    }

    /// An event whose times may be on another clock than the zone's wall clock.
    pub fn event_in(&self, basis: TimeBasis, heading: Heading, event: Event) {
        self.output_in(basis, Output::Event(heading, event));
    }

    /// While identifying: one more set of options for `meterd scan` to try, such as `id=1FFFFFFF`.
    /// It counts even if the job then fails.
    pub fn suggest(&self, options: impl Into<String>) {
        self.extras.borrow_mut().candidates.push(options.into());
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
        if let Some((stream, _)) = (0..).zip(self.streams).find(|(_, it)| it.name == stream) {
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
