//! All that a job needs: an open device, its place on a line, and a clock.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use meterd_bus::{BusGuard, BusNode, Line, MeterId, Priority, Reservation, Symptom};
use meterd_config as config;
use meterd_health::Direction;
use meterd_model::extras::StepContext;
use meterd_model::family::{Family, Stream};
use meterd_model::options::Options;
use meterd_model::step::{Now, Output};
use meterd_model::{Digest, Event, Record, TimeBasis};
use meterd_normalise::{Item, Normaliser};
use meterd_plugin::Instance;

use crate::capture::{Capture, CaptureEvent};
use crate::peer::Peer;
use crate::reply_times::ReplyTimes;
use crate::secrets::Secrets;

/// A meter that sends unasked is offline after so many intervals of silence, and no sooner than this.
const SILENT_INTERVALS: u32 = 3;
const SHORTEST_SILENCE: Duration = Duration::from_secs(10);

/// Sees each request, and all that came in answer or unasked. A secret frame shows as no bytes.
pub type Tap = Box<dyn Fn(Direction, &[u8])>;

pub struct Meter {
    pub config: Arc<config::Device>,
    pub clock: Box<dyn Fn() -> Timestamp>,
    pub tap: Tap,
    peer: Option<Rc<dyn Peer>>,
    recorder: Option<Rc<Capture>>,
    pub(crate) secrets: Secrets,
    pub instance: Rc<Instance>,
    pub(crate) node: BusNode,
    pub(crate) reply_times: ReplyTimes,
    normaliser: RefCell<Normaliser>,
    /// The config's. Each step needs it, and by then the config has left the processor's cache.
    zone: TimeZone,
    zone_has_summer_time: bool,
}

impl Meter {
    /// With the system's clock, and no tap.
    pub fn new(config: Arc<config::Device>, instance: Rc<Instance>, line: Rc<Line>) -> Self {
        let settings = config.line_settings(instance.plugin().family());
        let meter = identify(&config.name, instance.options());
        Self {
            zone: config.timezone.clone(),
            zone_has_summer_time: has_summer_time(&config.timezone, Timestamp::now()),
            peer: None,
            recorder: None,
            secrets: Secrets::of(instance.plugin().details(), instance.options()),
            node: BusNode::new(line, &config.bus, settings, meter),
            reply_times: ReplyTimes::default(),
            normaliser: RefCell::new(Normaliser::new(config.clone())),
            clock: Box::new(Timestamp::now),
            tap: Box::new(|_, _| {}),
            config,
            instance,
        }
    }

    /// Its jobs are recorded in this capture, or played from it.
    #[must_use]
    pub fn with_capture(mut self, capture: Rc<Capture>) -> Self {
        self.zone_has_summer_time = has_summer_time(&self.zone, capture.now());
        match capture.is_playing() {
            true => self.peer = Some(capture.clone()),
            false => self.recorder = Some(capture.clone()),
        }
        self.clock = Box::new(move || capture.now());
        self
    }

    /// Its jobs talk to this peer, and not to the line.
    #[must_use]
    pub fn with_peer(mut self, peer: Rc<dyn Peer>) -> Self {
        self.peer = Some(peer);
        self
    }

    /// What stands in for the line, if anything does.
    pub fn playback(&self) -> Option<&dyn Peer> {
        self.peer.as_deref()
    }

    pub(crate) fn recorder(&self) -> Option<&Capture> {
        self.recorder.as_deref()
    }

    pub(crate) fn record(&self, event: impl FnOnce() -> CaptureEvent) {
        if let Some(capture) = self.recorder() {
            capture.record(event());
        }
    }

    pub fn family(&self) -> &Family {
        self.instance.plugin().family()
    }

    pub fn line(&self) -> &Line {
        &self.node.line
    }

    /// The priority of a try at this meter while it is silent.
    pub fn probe_priority(&self) -> Priority {
        self.node.probe(self.node.timeout)
    }

    /// Keeps tries at silent meters out of the way of a poll that is due now.
    pub fn reserve(&self) -> Reservation {
        self.node.line.reserve()
    }

    /// If a reply is under way, waits for it, and keeps the next request back until the guard drops.
    pub async fn pause(&self) -> Option<BusGuard> {
        self.node.pause().await
    }

    /// One of the host's own events. None if the normaliser refuses it.
    pub fn event(&self, event: Event, time: Timestamp) -> Option<Record> {
        self.normaliser.borrow().host_event(event, time)
    }

    /// The device and those of its parts whose pushed records have times of their own.
    pub fn names_with_own_time(&self) -> BTreeSet<String> {
        self.normaliser.borrow().names_with_own_time()
    }

    /// Why a meter that sends unasked is offline after [`Meter::silence_limit`], and what to try.
    pub fn why_no_packet(&self) -> String {
        let advice = self.line().kind().advice(Symptom::NoPacket, self.node.settings.line);
        format!("no packet in {:?}: {advice}", self.silence_limit())
    }

    /// How long a meter that sends unasked may be silent, before it counts as offline.
    pub fn silence_limit(&self) -> Duration {
        (self.config.interval * SILENT_INTERVALS).max(SHORTEST_SILENCE)
    }

    pub fn stream(&self, number: u32) -> Option<&Stream> {
        self.family().streams.get(number as usize)
    }

    pub fn now(&self) -> (Timestamp, Now) {
        let time = (self.clock)();
        let local = self.zone.to_datetime(time);
        (time, Now { local, zone_has_summer_time: self.zone_has_summer_time })
    }

    /// The time now, and what a job is told with a step at that time.
    pub(crate) fn step_context(&self) -> (Timestamp, StepContext) {
        let (time, now) = self.now();
        let mut context = StepContext::from(now);
        context.line = Some(self.node.settings.line);
        context.timeout = Some(self.node.timeout);
        context.can_switch = self.line().kind().can_switch;
        (time, context)
    }

    /// Checks one output of a job on `stream`, which is none while identifying.
    pub fn take(
        &self,
        output: Output,
        basis: TimeBasis,
        stream: Option<&Stream>,
        now: (Timestamp, DateTime),
    ) -> Result<Option<Item>, String> {
        self.normaliser.borrow_mut().take(output, basis, stream, now)
    }
}

/// Two devices with one address on a line are one meter, read in two ways.
fn identify(device: &str, options: &Options) -> MeterId {
    let text = options.text("address");
    if let Some(number) = options.integer("address").or_else(|| text?.parse().ok()) {
        return MeterId::Address(number);
    }
    let name = text.map_or(device.to_owned(), |text| format!("={}", text.to_ascii_uppercase()));
    MeterId::Other(Digest::default().field(name).finish())
}

fn has_summer_time(zone: &TimeZone, now: Timestamp) -> bool {
    let next_shift = zone.following(now).next();
    next_shift.is_some_and(|shift| shift.timestamp().duration_since(now).as_hours() < 366 * 24)
}
