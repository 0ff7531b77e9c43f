//! The sole use of a line: opening it, keeping silence, sending and reading.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use meterd_model::family::LineSettings;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::last_request::{self, LastRequest};
use crate::line::Line;
use crate::protocol::{Claim, Message};
use crate::queue::{Permit, Priority};
use crate::settings::LinkSettings;
use crate::socket::READ_BYTES;
use crate::transport::Link;

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection on which requests have brought no byte for this long is made anew.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// So is one on which this many tries in a row have brought bytes, but no valid reply.
const MAX_INVALID_REPLIES: u32 = 3;
/// The most reads of input that is already there: a peer may send without end.
const MAX_READY_READS: usize = (256 << 10) / READ_BYTES;
/// Allows for an adapter that begins to send a little after it has taken the bytes.
const ADAPTER_DELAY: Duration = Duration::from_millis(5);
/// The silence that ends an answer which nobody parses.
pub const END_OF_ANSWER: Duration = Duration::from_millis(50);

/// The use of a line, until it is dropped. An error closes the link, and the next
/// [`BusGuard::open`] makes a new one.
pub struct BusGuard {
    line: Rc<Line>,
    link: Option<Box<dyn Link>>,
    claim: Claim,
    priority: Priority,
    since: Instant,
    /// The speed and format in force. A request may set others than the claim's.
    current: LineSettings,
    /// The link is to be made anew for the next guard.
    is_link_spent: bool,
    last_request: Option<Box<LastRequest>>,
    permit: Option<Permit>,
}

impl Drop for BusGuard {
    fn drop(&mut self) {
        // The owner of a leased line sends the last request itself, when the lease ends.
        if let Some(request) = self.last_request.take().filter(|_| !self.line.is_leased()) {
            return self.end_in_background(request);
        }
        self.line.is_secret.set(false);
        if self.current != self.claim.settings.line {
            let _ = self.set_line(None);
        }
        if let Some(link) = self.link.take().filter(|_| !self.is_link_spent) {
            self.line.put_link(link, self.claim.settings.keep_open);
        }
    }
}

impl BusGuard {
    /// Waits until the line is this caller's alone.
    pub(crate) async fn acquire(line: &Rc<Line>, priority: Priority, claim: &Claim) -> Self {
        line.detect_alias();
        let line = line.resolve();
        let permit = line.queue.acquire(priority).await;
        Self {
            link: line.take_link(),
            line: line.clone(),
            claim: *claim,
            priority,
            since: Instant::now(),
            current: claim.settings.line,
            is_link_spent: false,
            last_request: None,
            permit: Some(permit),
        }
    }

    /// Whether this guard has lasted for `limit`, and may be keeping a poll waiting.
    pub(crate) fn has_outstayed(&self, limit: Duration) -> bool {
        let may_delay_poll = self.line.queue.is_poll_waiting() || self.line.is_leased();
        may_delay_poll && self.since.elapsed() > limit
    }

    /// Returns when a guard that only listens should be dropped.
    pub(crate) fn wanted(&self) -> impl Future<Output = ()> + use<> {
        let queue = self.line.queue.clone();
        async move { queue.wanted().await }
    }

    /// Opens the link if need be, and passes on to the listeners what came while nobody asked.
    pub async fn open(&mut self) -> Result<(), String> {
        // A link that the peer has closed meanwhile shows here, and is replaced at once.
        if self.link.is_none() || self.discard_input().await.is_err() {
            self.link = Some(Box::pin(self.line.connect(&self.claim)).await?);
        }
        Ok(())
    }

    /// Throws away what has come. Unlike [`BusGuard::open`], it fails if the link is gone.
    pub async fn discard_input(&mut self) -> Result<(), String> {
        self.read_ready(&mut Vec::new()).await
    }

    /// Gives the line this speed and format, or with none its bus's, where the line can switch.
    pub fn set_line(&mut self, line: Option<LineSettings>) -> Result<(), String> {
        let own = self.claim.settings;
        self.current = line.filter(|_| self.line.kind().can_switch).unwrap_or(own.line);
        let settings = LinkSettings { line: self.current, ..own };
        let configured = self.link.as_mut().map_or(Ok(()), |link| link.configure(&settings));
        configured.map_err(|error| self.line.lose(&mut self.link, &error))
    }

    /// The speed and format in force.
    pub fn line_settings(&self) -> LineSettings {
        self.current
    }

    /// Waits out any guard time, and then for `gap` of silence, but for that no longer than `limit`.
    pub async fn await_silence(&mut self, gap: Duration, limit: Duration) -> Result<(), String> {
        let gap = gap.max(self.line.last_gap.replace(gap));
        let mut now = Instant::now();
        let give_up = self.line.quiet_until.get().max(now) + gap + limit;
        loop {
            let silent_at = self.line.quiet_until.get().max(self.line.last_byte.get() + gap);
            if silent_at.min(give_up) <= now {
                return Ok(());
            }
            self.read_until(silent_at.min(give_up), &mut Vec::new()).await?;
            now = Instant::now();
        }
    }

    /// Lets the other devices of a batch come as far. They then make their system calls in a row,
    /// and step their plugins in a row, which keeps the processor's caches warm for each.
    pub async fn yield_to_batch(&self) {
        // The devices of a serial port take turns, and its next request should not wait.
        if self.line.transport.device_file().is_none() {
            yield_to_ready_tasks().await;
        }
    }

    /// Whether the requests from here on are secret, so that no listener may hear their echo.
    pub fn set_secret(&mut self, is_secret: bool) {
        if self.line.is_secret.replace(is_secret) != is_secret {
            self.line.tell_lessor(|| Message::SetSecret(is_secret));
        }
    }

    pub async fn send(&mut self, mut bytes: &[u8]) -> Result<(), String> {
        let link = &mut self.link;
        let written = async {
            let mut write = pin!(poll_fn(|context| {
                let link = link.as_mut().ok_or(io::ErrorKind::NotConnected)?;
                while !bytes.is_empty() {
                    match ready!(link.poll_write(context, bytes))? {
                        0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                        length => bytes = &bytes[length..],
                    }
                }
                Poll::Ready(io::Result::Ok(()))
            }));
            // Nearly every write is done at once, and needs no timer.
            match poll_once(write.as_mut()).await {
                Poll::Ready(written) => written,
                Poll::Pending => {
                    timeout(WRITE_TIMEOUT, write).await.or(Err(io::ErrorKind::TimedOut))?
                }
            }
        };
        let written = written.await;
        written.map_err(|error| self.line.lose(&mut self.link, &error))
    }

    /// Waits until the `length` bytes that were just sent have left the wire. Asking the system to
    /// drain the port would block the thread, and many USB adapters return from that too early.
    pub async fn drain(&mut self, length: usize) {
        sleep(self.current.wire_time(length + 1) + ADAPTER_DELAY).await;
        let give_up = Instant::now() + WRITE_TIMEOUT;
        while self.link.as_ref().is_some_and(|link| link.is_sending()) && Instant::now() < give_up {
            sleep(ADAPTER_DELAY).await;
        }
        self.line.last_byte.set(Instant::now());
    }

    /// Whether waiting with [`BusGuard::coalesce_reads`] saves wake-ups.
    pub fn can_coalesce_reads(&self) -> bool {
        self.line.transport.device_file().is_some()
    }

    /// Waits, while input gathers in the system's buffer.
    pub async fn coalesce_reads(&mut self, time: Duration) {
        if let Some(link) = &mut self.link {
            link.coalesce_reads();
        }
        sleep(time).await;
    }

    /// Appends what arrives next. Returns false if nothing has by the deadline.
    pub async fn read_until(
        &mut self,
        deadline: Instant,
        into: &mut Vec<u8>,
    ) -> Result<bool, String> {
        let known = into.len();
        loop {
            tokio::select! {
                biased;
                read = self.read_link(into) => read?,
                () = sleep_until(deadline) => return Ok(false),
            }
            // Heartbeats without end must not put the deadline off.
            if into.len() > known || Instant::now() >= deadline {
                return Ok(into.len() > known);
            }
        }
    }

    /// Appends what arrives next.
    pub(crate) async fn read(&mut self, into: &mut Vec<u8>) -> Result<(), String> {
        let known = into.len();
        while into.len() == known {
            self.read_link(into).await?;
        }
        Ok(())
    }

    /// Appends what has arrived, without waiting.
    pub async fn read_ready(&mut self, into: &mut Vec<u8>) -> Result<(), String> {
        for _ in 0..MAX_READY_READS {
            // With its budget spent, tokio would say "nothing yet" of bytes that are there.
            match poll_once(pin!(tokio::task::unconstrained(self.read_link(into)))).await {
                Poll::Ready(result) => result?,
                Poll::Pending => break,
            }
        }
        Ok(())
    }

    fn read_link(&mut self, into: &mut Vec<u8>) -> impl Future<Output = Result<(), String>> {
        poll_fn(|context| self.line.poll_read(&mut self.link, context, into))
    }

    pub fn note_valid_reply(&mut self) {
        self.line.invalid_replies.set(0);
    }

    /// Notes that a request brought bytes, but no valid reply. With numbered frames that alone shows
    /// a connection to be out of step. Others may just have met noise, or a listener's packets.
    pub fn note_invalid_reply(&mut self, is_numbered: bool) {
        let count = self.line.invalid_replies.get().saturating_add(1);
        self.line.invalid_replies.set(count);
        let is_telling = is_numbered || count >= MAX_INVALID_REPLIES && !self.line.has_listeners();
        self.is_link_spent |= is_telling && self.line.kind().reconnects;
    }

    /// Notes that a request brought not one byte. A mute meter alone never costs a modem its link.
    pub fn note_silence(&mut self, is_last_try: bool) {
        let line = &self.line;
        let since = line.silent_since.get().unwrap_or_else(Instant::now);
        line.silent_since.set(Some(since));
        self.is_link_spent |= line.kind().reconnects && since.elapsed() > LONGEST_SILENCE;
        // A meter that is known to be silent says nothing of a link that others answer on.
        let is_telling = match self.priority {
            Priority::Probe(_) => !line.queue.has_reservations(),
            _ => is_last_try,
        };
        if let Some(modem) = line.transport.dial_in().filter(|_| is_telling) {
            modem.welcome_callers();
        }
    }

    /// Sets what is sent if this guard is dropped. The line stays taken until that is done.
    pub fn set_last_request(&mut self, request: Option<LastRequest>) {
        if self.last_request.as_deref() != request.as_ref() {
            self.line.tell_lessor(|| Message::SetLastRequest(request.clone()));
            self.last_request = request.map(Box::new);
        }
    }

    /// Sends the last request now, if there is one, and returns what came in answer.
    pub async fn send_last_request(&mut self) -> Result<Vec<u8>, String> {
        let Some(request) = self.last_request.clone() else { return Ok(Vec::new()) };
        self.write_last(&request).await?;
        self.read_answer_to(&request).await
    }

    /// A destructor cannot wait for the line to fall silent, so a task takes the guard's place.
    fn end_in_background(&mut self, request: Box<LastRequest>) {
        let (line, link, permit) = (self.line.clone(), self.link.take(), self.permit.take());
        let mut heir = Self { line, link, permit, last_request: None, ..*self };
        let unsent = last_request::unsent();
        tokio::task::spawn_local(async move {
            // The reply to the job's own request may still be coming.
            let _ = heir.await_silence(END_OF_ANSWER, request.timeout).await;
            if heir.write_last(&request).await.is_ok() {
                drop(unsent);
                let _ = heir.read_answer_to(&request).await;
            }
        });
    }

    async fn write_last(&mut self, request: &LastRequest) -> Result<(), String> {
        // Should a lease have broken, its owner has sent the request already.
        match self.line.is_leased() {
            true => self.discard_input().await?,
            false => self.open().await?,
        }
        self.set_line(request.line)?;
        self.await_silence(request.gap, request.timeout).await?;
        self.set_last_request(None);
        self.send(&request.bytes).await?;
        self.drain(request.bytes.len()).await;
        Ok(())
    }

    async fn read_answer_to(&mut self, request: &LastRequest) -> Result<Vec<u8>, String> {
        let give_up = Instant::now() + request.timeout;
        let (mut answer, mut deadline) = (Vec::new(), give_up);
        while answer.len() < READ_BYTES && self.read_until(deadline, &mut answer).await? {
            let is_echo = request.bytes.starts_with(&answer);
            deadline = if is_echo { give_up } else { give_up.min(Instant::now() + END_OF_ANSWER) };
        }
        Ok(answer)
    }
}

fn poll_once<F: Future>(mut future: Pin<&mut F>) -> impl Future<Output = Poll<F::Output>> {
    poll_fn(move |context| Poll::Ready(future.as_mut().poll(context)))
}

/// Goes to the back of the run queue. Tokio's `yield_now` also polls the sockets, which costs a
/// system call and splits a batch.
fn yield_to_ready_tasks() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    poll_fn(move |context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}
