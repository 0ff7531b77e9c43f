//! One try of a request: the silence before it, sending it, and reading until its reply is whole.

use std::time::Duration;

use meterd_bus::{BusGuard, END_OF_ANSWER, Expected, LastRequest};
use meterd_model::request::{MAX_REPLY_BYTES, Request};
use meterd_model::rules::MAX_HOLD;
use meterd_model::step::{Action, Input, MAX_FRAME_BYTES};
use tokio::time::Instant;

use crate::driver::Driver;
use crate::frames::FrameLog;
use crate::meter::Meter;
use crate::peer::Peer;
use crate::reply::{Duplicates, without_echo};

/// Bytes that trickle in keep a try open for at most this many timeouts, plus their wire time.
const MAX_TIMEOUTS: u32 = 10;
/// A reply that is announced as long may come this slowly, which is 300 baud: behind a server, the
/// line's true speed is not known.
const SLOWEST_BYTE: Duration = Duration::from_millis(34);
/// Gives a busy meter time, and a burst of noise time to pass.
const PAUSE_AFTER_SPOILED: Duration = Duration::from_millis(250);

pub(crate) enum Outcome {
    /// The plugin took the reply, and wants this next.
    Answered(Action),
    /// The request has left, and expects no reply.
    Sent,
    /// The meter was in doubt, and its answer was thrown away.
    Distrusted,
    /// The plugin wants the request sent again, for this reason.
    Spoiled(String),
    /// This many bytes came, and made no reply.
    Invalid(usize),
    /// More bytes came than the request allows for.
    TooLong,
    Silence,
}

/// A job's hold on the line.
pub(crate) struct Hold {
    pub(crate) ends: Instant,
    pub(crate) has_answer: bool,
    duplicates: Duplicates,
}

impl Hold {
    pub(crate) fn begin() -> Self {
        Self { ends: Instant::now() + MAX_HOLD, has_answer: false, duplicates: Default::default() }
    }
}

pub(crate) struct Attempt<'a, 'm> {
    pub(crate) meter: &'m Meter,
    pub(crate) driver: &'a mut Driver<'m>,
    pub(crate) frames: &'a mut FrameLog<'m>,
    pub(crate) hold: Option<&'a mut Hold>,
    pub(crate) request: &'a Request,
    pub(crate) expected: Expected,
    pub(crate) timeout: Duration,
    /// How many tries of this request came before.
    pub(crate) repeats: u32,
}

impl<'m> Attempt<'_, 'm> {
    /// Fails if the link does. A plugin that is slow to answer may have lost the guard at the end.
    pub(crate) async fn on_line(
        &mut self,
        guard: &mut Option<BusGuard>,
    ) -> Result<Outcome, String> {
        let (node, request) = (&self.meter.node, self.request);
        let Some(line) = guard else { return Ok(Outcome::Silence) };
        line.yield_to_batch().await;
        self.prepare(line).await?;
        line.set_secret(self.note_sent());
        if request.options.no_reply {
            line.send(&request.bytes).await?;
            Box::pin(self.finish_sending(line)).await?;
            return Ok(Outcome::Sent);
        }
        // Until it is answered, whatever ends this try leaves the meter owing a reply.
        let owed = node.ask(self.expected, self.timeout);
        let mut received = Vec::new();
        let outcome = match line.send(&request.bytes).await {
            Ok(()) => self.receive(guard, owed.is_trusted, &mut received).await,
            Err(reason) => Err(reason),
        };
        self.conclude(received, outcome.as_ref().ok());
        match &outcome {
            Ok(Outcome::Answered(_) | Outcome::Distrusted) => owed.settle(),
            Ok(Outcome::Spoiled(_)) => {
                let pause = node.guard_time.min(PAUSE_AFTER_SPOILED);
                match self.hold {
                    Some(_) => node.line.keep_quiet(pause),
                    None => node.rest_until(Instant::now() + pause),
                }
                owed.settle();
            }
            _ => owed.give_up(),
        }
        outcome
    }

    pub(crate) async fn on_peer(&mut self, peer: &dyn Peer) -> Result<Outcome, String> {
        self.note_sent();
        if self.request.options.no_reply {
            return peer.send(self.request).await.map(|_| Outcome::Sent);
        }
        let owed = self.meter.node.ask(self.expected, self.timeout);
        let (mut received, mut outcome) = (Vec::new(), None);
        for piece in peer.send(self.request).await? {
            received.extend(piece);
            outcome = self.offer(&received, owed.is_trusted, &mut None).await;
            if outcome.is_some() {
                break;
            }
        }
        let outcome = outcome.unwrap_or_else(|| self.timed_out(&received, owed.is_trusted));
        self.conclude(received, Some(&outcome));
        if matches!(outcome, Outcome::Answered(_) | Outcome::Distrusted | Outcome::Spoiled(_)) {
            owed.settle();
        }
        Ok(outcome)
    }

    /// Sets the line up for the request, and waits for silence.
    async fn prepare(&self, guard: &mut BusGuard) -> Result<(), String> {
        let (node, Request { bytes, flags, options, .. }) = (&self.meter.node, self.request);
        guard.set_line(options.line)?;
        let gap = node.gap(*flags, guard.line_settings());
        // An empty request in a hold only listens, also to what has come already.
        if self.hold.is_none() || !bytes.is_empty() {
            guard.await_silence(gap, self.timeout).await?;
        }
        if self.hold.is_some() {
            guard.set_last_request((!options.last_request.is_empty()).then(|| LastRequest {
                bytes: options.last_request.clone(),
                line: options.reply_line.or(options.line),
                gap,
                timeout: node.timeout,
            }));
        }
        Ok(())
    }

    /// Returns whether the request is secret.
    fn note_sent(&mut self) -> bool {
        self.driver.rules.note_sent();
        self.frames.sent(self.request)
    }

    /// Waits until the request has left the wire, and then switches to the settings of its reply.
    async fn finish_sending(&self, guard: &mut BusGuard) -> Result<(), String> {
        guard.drain(self.request.bytes.len()).await;
        self.request.options.reply_line.map_or(Ok(()), |line| guard.set_line(Some(line)))
    }

    async fn receive(
        &mut self,
        guard: &mut Option<BusGuard>,
        is_trusted: bool,
        received: &mut Vec<u8>,
    ) -> Result<Outcome, String> {
        let (Request { bytes, options, .. }, timeout) = (self.request, self.timeout);
        let Some(line) = guard else { return Ok(Outcome::Silence) };
        let sent = Instant::now();
        let on_wire = sent + line.line_settings().wire_time(bytes.len());
        if options.reply_line.is_some() {
            Box::pin(self.finish_sending(line)).await?;
        }
        let settings = line.line_settings();
        // A long reply could overflow the system's buffer, and a switch spoils the reckoning.
        let is_plain = options.reply_limit.is_none() && options.reply_line.is_none();
        let reply_times =
            (is_plain && line.can_coalesce_reads()).then_some(&self.meter.reply_times);
        if let Some(usual) = reply_times.and_then(|times| times.of(bytes)) {
            line.coalesce_reads(usual.min(timeout)).await;
        }
        let mut deadline = on_wire + timeout;
        // A plugin that was too slow has lost the line, and the rest of the reply with it.
        while let Some(line) = guard {
            if !line.read_until(self.within_hold(deadline), received).await? {
                break;
            }
            line.yield_to_batch().await;
            // Each step shows the plugin all bytes so far, so a long reply must take few steps.
            if received.len() > MAX_FRAME_BYTES {
                line.read_ready(received).await?;
            }
            let latest = on_wire + timeout * MAX_TIMEOUTS + settings.wire_time(received.len());
            let latest = latest + self.slowness(received.len());
            match self.offer(received, is_trusted, guard).await {
                Some(Outcome::TooLong) => return Box::pin(self.skip_rest(guard, latest)).await,
                Some(outcome) => {
                    if let (Some(times), Outcome::Answered(_)) = (reply_times, &outcome) {
                        let both_frames = bytes.len() + self.reply_in(received).len();
                        times.note(bytes, sent.elapsed(), settings.wire_time(both_frames));
                    }
                    return Ok(outcome);
                }
                None => {}
            }
            let now = Instant::now();
            deadline = latest.min(match is_trusted || self.reply_in(received).is_empty() {
                true => now.max(on_wire) + timeout,
                // This may be noise or an old reply, with the true one still to come.
                false => (now + END_OF_ANSWER.min(timeout)).max(on_wire + timeout),
            });
        }
        Ok(self.timed_out(received, is_trusted))
    }

    fn within_hold(&self, deadline: Instant) -> Instant {
        self.hold.as_ref().map_or(deadline, |hold| deadline.min(hold.ends))
    }

    /// How much longer than on the wire this many bytes may take.
    fn slowness(&self, length: usize) -> Duration {
        match self.request.options.reply_limit {
            Some(_) => SLOWEST_BYTE.saturating_mul(length as u32).min(MAX_HOLD),
            None => Duration::ZERO,
        }
    }

    /// Lets a reply that is too long come to its end, or the next request would collide with it.
    async fn skip_rest(
        &self,
        guard: &mut Option<BusGuard>,
        latest: Instant,
    ) -> Result<Outcome, String> {
        let (latest, mut rest) = (self.within_hold(latest), Vec::new());
        while let Some(line) = guard
            && rest.len() < MAX_REPLY_BYTES as usize
            && Instant::now() < latest
            && line.read_until(Instant::now() + END_OF_ANSWER, &mut rest).await?
        {}
        Ok(Outcome::TooLong)
    }

    /// The part of the received bytes that may be the reply.
    fn reply_in<'b>(&self, received: &'b [u8]) -> &'b [u8] {
        let reply = without_echo(received, self.request);
        self.hold.as_ref().map_or(reply, |hold| hold.duplicates.without(reply))
    }

    /// Shows the plugin what has come so far. None while more is to be read.
    async fn offer(
        &mut self,
        received: &[u8],
        is_trusted: bool,
        guard: &mut Option<BusGuard>,
    ) -> Option<Outcome> {
        let (reply, limit) = (self.reply_in(received), self.request.options.max_reply_bytes());
        if is_trusted && !reply.is_empty() {
            let shown = Input::Received(&reply[..reply.len().min(limit)]);
            match self.driver.step(shown, guard).await {
                Action::More => {}
                Action::Retry(reason) => return Some(Outcome::Spoiled(reason)),
                next => return Some(Outcome::Answered(next)),
            }
        }
        (reply.len() > limit).then_some(Outcome::TooLong)
    }

    fn timed_out(&self, received: &[u8], is_trusted: bool) -> Outcome {
        match self.reply_in(received).len() {
            0 => Outcome::Silence,
            length if is_trusted => Outcome::Invalid(length),
            _ => Outcome::Distrusted,
        }
    }

    /// Logs what the try brought, and notes it for the rest of a hold.
    fn conclude(&mut self, received: Vec<u8>, outcome: Option<&Outcome>) {
        if let Some(hold) = &mut self.hold {
            let bytes = without_echo(&received, self.request);
            let reply = hold.duplicates.without(bytes);
            hold.duplicates.note_passed(bytes);
            if let Some(Outcome::Answered(_)) = outcome {
                hold.has_answer = true;
                hold.duplicates.expect(reply, self.repeats);
            }
        }
        self.frames.received(received);
    }
}
