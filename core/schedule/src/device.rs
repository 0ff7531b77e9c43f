//! One device in the collector: its state, and where its jobs' results go.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use meterd_bus::{Priority, Relay};
use meterd_common::{LogThrottle, lock};
use meterd_health::{DeviceState, Fault, SharedDevice};
use meterd_job::{Failure, Item, Meter, Run};
use meterd_model::family::{Stream, StreamKind};
use meterd_model::step::{self, Level, MAX_OUTPUTS};
use meterd_model::{Event, Record, Status};
use meterd_normalise::{ClockError, Findings, Selection, Totals};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::cursor::{self, Cursor};
use crate::latest::Latest;
use crate::memory::Memory;
use crate::site::Site;

/// How often the counters' history is saved, besides when one is new or reset, and at a clean stop.
const SAVE_INTERVAL: Duration = Duration::from_secs(300);

pub struct Device {
    pub(crate) meter: Meter,
    pub(crate) site: Rc<Site>,
    pub(crate) health: SharedDevice,
    /// The streams to read, by their numbers.
    pub(crate) streams: Vec<u32>,
    pub(crate) is_online: watch::Sender<bool>,
    /// Archives, logs and settings that are to be read now, whatever their timetable says.
    pub(crate) wanted: RefCell<Vec<u32>>,
    pub(crate) wanted_changed: Notify,
    pub(crate) memory: RefCell<Memory>,
    /// Since when a poll has been under way.
    pub(crate) polling_since: Cell<Option<Instant>>,
    /// What its own tasks last found. The health's state may be from before a restart.
    state: Cell<DeviceState>,
    selection: RefCell<Selection>,
    saved: Cell<Instant>,
    relay: Option<Relay>,
    log: RefCell<LogThrottle>,
}

impl Device {
    /// One that does only what it is told to.
    pub fn new(
        mut meter: Meter,
        streams: Vec<u32>,
        relay: Option<Relay>,
        site: Rc<Site>,
        health: SharedDevice,
    ) -> Rc<Self> {
        let (clock, tap_site, tapped) = (site.clone(), site.clone(), health.clone());
        meter.clock = Box::new(move || clock.now());
        meter.tap = Box::new(move |direction, bytes| {
            if tap_site.keeps_frames.get() {
                lock(&tapped).note_frame(direction, bytes);
            }
        });
        Rc::new(Self {
            memory: RefCell::new(Memory::load(&site.journal, &meter)),
            selection: RefCell::new(Selection::new(meter.config.clone())),
            meter,
            site,
            health,
            streams,
            is_online: watch::Sender::new(false),
            wanted: RefCell::default(),
            wanted_changed: Notify::new(),
            polling_since: Cell::new(None),
            state: Cell::new(DeviceState::Connecting),
            saved: Cell::new(Instant::now()),
            relay,
            log: RefCell::default(),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.meter.config.name
    }

    pub(crate) fn streams_where(&self, is_wanted: impl Fn(StreamKind) -> bool) -> Vec<u32> {
        let fits =
            |number: &u32| self.meter.stream(*number).is_some_and(|stream| is_wanted(stream.kind));
        self.streams.iter().copied().filter(fits).collect()
    }

    pub(crate) fn latest(&self) -> Latest<'_> {
        Latest { meter: &self.meter, site: &self.site, health: &self.health }
    }

    /// A stream's cursor, made to fit the meter that is there now.
    pub(crate) fn cursor(&self, stream: &Stream) -> Cursor {
        let stored = Cursor::load(&self.site.journal, &cursor::key(self.name(), &stream.name));
        let now = self.site.now();
        Cursor::resume(stored, &self.meter.config, &self.memory.borrow(), stream.kind, now)
    }

    /// Runs a job that has no cursor. Its readings count only if it succeeds.
    ///
    /// Returns the priority for the next job: a probe that was answered becomes a poll.
    pub(crate) async fn run_to_end(
        &self,
        task: step::Task,
        priority: Priority,
    ) -> Result<Priority, Failure> {
        let mut run = Run::start(&self.meter, task, priority).await;
        let mut records = Vec::new();
        while let Some(items) = run.next().await? {
            for item in items {
                match item {
                    Item::Live(record) if record.event().is_none() => {
                        records.push((record, self.site.stepped()));
                    }
                    other => self.take(other),
                }
            }
            if records.len() > MAX_OUTPUTS {
                return Err(Failure::Job("the plugin's job never finishes its records".into()));
            }
        }
        for (mut record, stepped) in records {
            // The journal could not re-date what it did not have yet.
            let step = self.site.stepped() - stepped;
            if !step.is_zero() {
                meterd_journal::redate(&mut record, step);
            }
            self.publish(record);
        }
        Ok(run.priority())
    }

    /// Deals with an item that needs no cursor.
    pub(crate) fn take(&self, item: Item) {
        match item {
            Item::Live(record) => self.publish(record),
            Item::Skipped(why) => self.note_skipped(1, why),
            Item::Info { key, value } => {
                if key == "serial" && !value.is_empty() {
                    self.note_serial(&value);
                }
                self.latest().note_info(key, value);
            }
            Item::Refresh { stream } => self.want([stream]),
            Item::Relay(frame) => self.relay.iter().for_each(|relay| relay.send(frame.clone())),
            Item::Log(Level::Debug, text) => tracing::debug!("{}: {text}", self.name()),
            Item::Log(Level::Info, text) => self.inform(&text),
            Item::Log(Level::Error | Level::Warning, text) => self.warn(&text),
            Item::Archived(_) | Item::Cursor(_) | Item::Progress { .. } => {}
        }
    }

    fn publish(&self, mut record: Record) {
        if self.site.is_clock_wrong() {
            record.map_status(|status| status | Status::CLOCK_SUSPECT);
        }
        self.note_meter_clock(&record);
        let findings = self.memory.borrow_mut().totals.check(&mut record);
        let reset_event = self.reset_event(&record, &findings.reset);
        let is_lasting = self.is_lasting(&record, &findings);
        match self.select(record) {
            Some(record) if is_lasting => self.site.journal.append_lasting(record),
            Some(record) => self.site.journal.append(record),
            None => {}
        }
        reset_event.into_iter().for_each(|event| self.site.journal.append(event));
        if findings.has_new_start || self.saved.get().elapsed() > SAVE_INTERVAL {
            self.save();
        }
    }

    /// The record as it is journalled, with only the wanted points. None if it has none of them.
    pub(crate) fn select(&self, record: Record) -> Option<Arc<Record>> {
        let record = Arc::new(self.selection.borrow_mut().apply(record)?);
        self.latest().note_record(&record);
        Some(record)
    }

    /// A bill may need a counter's first good reading of each local day, years later.
    fn is_lasting(&self, record: &Record, findings: &Findings) -> bool {
        let day = |time| self.meter.config.timezone.to_datetime(time).date();
        findings.has_new_start
            || findings.previous_good.is_some_and(|it| day(it) != day(record.time))
    }

    fn note_meter_clock(&self, record: &Record) {
        let (Some(shown), None) = (record.meter_time, record.event()) else { return };
        let zone = &self.meter.config.timezone;
        let shown = zone.to_timestamp(shown).ok().map(|shown| shown.min(record.time));
        self.memory.borrow_mut().last_seen = shown.map(Timestamp::as_second);
        let warning = ClockError::in_record(record, zone).map(|error| error.to_string());
        let before = std::mem::replace(&mut lock(&self.health).clock_warning, warning.clone());
        if let (None, Some(warning)) = (before, warning) {
            self.warn(&warning);
        }
    }

    /// Says that these totals of the record count again, if there are any.
    pub(crate) fn reset_event(&self, record: &Record, points: &[String]) -> Option<Arc<Record>> {
        if points.is_empty() {
            return None;
        }
        let (stream, points) = (record.series.stream(), points.join(", "));
        self.event_record("total_reset", format!("{stream}: {points} fell, and grew on from there"))
    }

    fn note_serial(&self, serial: &str) {
        if self.memory.borrow().serial.as_deref() == Some(serial) {
            return;
        }
        let old = self.memory.borrow_mut().serial.replace(serial.to_owned());
        if let Some(old) = old {
            let text = format!(
                "the serial number was {old}, and is now {serial}; set the device's `installed` to \
                 the time of the swap, so that the old meter's records are never overwritten"
            );
            self.warn(&text);
            self.event("meter_replaced", text);
            let swap = self.last_sign_of_life();
            let memory = &mut *self.memory.borrow_mut();
            (memory.replaced, memory.last_seen, memory.totals) =
                (Some(swap), None, Totals::default());
            self.want(self.streams.iter().copied());
        }
        self.save();
    }

    /// The UTC second until which the meter is known to have worked, by its clock or its records.
    fn last_sign_of_life(&self) -> i64 {
        let now = self.site.now();
        let worked_until = |stream: &Stream| {
            let cursor = Cursor::load(&self.site.journal, &cursor::key(self.name(), &stream.name))?;
            // Not the end of the record's period: an archive of counters dates its records with that.
            cursor.state.reached(now)
        };
        let by_records = self.meter.family().streams.iter().filter_map(worked_until).max();
        by_records.max(self.memory.borrow().last_seen).unwrap_or(i64::MAX).min(now.as_second())
    }

    /// One of the host's own events, now.
    pub(crate) fn event_record(&self, name: &str, text: String) -> Option<Arc<Record>> {
        self.meter.event(Event::new(0, name, text), self.site.now()).map(Arc::new)
    }

    pub(crate) fn event(&self, name: &str, text: String) {
        if let Some(record) = self.event_record(name, text) {
            self.site.journal.append(record);
        }
    }

    /// The meter has answered.
    pub(crate) fn note_contact(&self) {
        lock(&self.health).last_contact = Some(Timestamp::now());
        if self.enter(DeviceState::Online) {
            self.inform("online");
            self.event("device_online", "the meter answers".into());
            self.want_archives();
        }
    }

    /// A poll has failed, or a meter that sends unasked has fallen silent.
    pub(crate) fn note_offline(&self, reason: &str) {
        self.note_error(&format!("offline: {reason}"), reason);
        if self.enter(DeviceState::Offline) {
            self.event("device_offline", reason.to_owned());
        }
    }

    pub(crate) fn note_error(&self, logged: &str, shown: &str) {
        self.warn(logged);
        let mut health = lock(&self.health);
        health.errors += 1;
        health.last_error = Some(Fault::now(shown));
    }

    pub(crate) fn note_skipped(&self, records: u64, why: String) {
        self.warn(&why);
        let skipped = &mut lock(&self.health).skipped_records;
        *skipped = Some((records + skipped.as_ref().map_or(0, |(before, _)| *before), why));
    }

    /// Returns whether the state is new.
    fn enter(&self, state: DeviceState) -> bool {
        if self.state.replace(state) == state {
            return false;
        }
        let mut health = lock(&self.health);
        let is_new = health.state != state;
        if is_new {
            health.state = state;
            health.state_since = Timestamp::now();
            health.revision = self.site.health.announce();
        }
        let is_online = state == DeviceState::Online;
        self.is_online.send_if_modified(|known| std::mem::replace(known, is_online) != is_online);
        is_new
    }

    pub(crate) fn want_archives(&self) {
        self.want(self.streams_where(StreamKind::has_cursor));
    }

    pub(crate) fn want(&self, streams: impl IntoIterator<Item = u32>) {
        let mut wanted = self.wanted.borrow_mut();
        for stream in streams {
            if self.streams.contains(&stream) && !wanted.contains(&stream) {
                wanted.push(stream);
                self.wanted_changed.notify_one();
            }
        }
    }

    pub(crate) fn warn(&self, text: &str) {
        self.log.borrow_mut().warn(self.name(), text);
    }

    fn inform(&self, text: &str) {
        if let Some(line) = self.log.borrow_mut().line(text) {
            tracing::info!("{}: {line}", self.name());
        }
    }

    pub(crate) fn save(&self) {
        self.saved.set(Instant::now());
        self.memory.borrow().save(&self.site.journal, self.name());
    }
}
