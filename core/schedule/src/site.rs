//! What all devices share: the journal, the health report and the clock.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use meterd_common::LogThrottle;
use meterd_health::{Descriptions, Health};
use meterd_journal::Journal;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::clock::{Clock, Sample, WrongClock, describe_step};

const WRONG_CLOCK: &str = "the clock is behind the journal or this program's build: set it, or \
                           give the gateway a time server";

/// How long the devices may take to start.
const START_TIME: Duration = Duration::from_secs(10);
const CLOCK_KEY: &str = "clock";

/// Kept while the clock is wrong. It is stored with postcard, so a change is a new variant.
#[derive(Serialize, Deserialize)]
enum Stored {
    V1 { wrong: WrongClock, started_after: u64 },
}

pub struct Site {
    pub journal: Journal,
    pub health: Arc<Health>,
    /// Whether devices keep their last frames, which only the web page shows.
    pub keeps_frames: Cell<bool>,
    clock: Clock,
    was_wrong: Cell<bool>,
    /// While records wait for a clock that is wrong: until when.
    waits_until: watch::Sender<Option<Instant>>,
    steps: watch::Sender<SignedDuration>,
    stepped: Cell<SignedDuration>,
    /// Two time sources that disagree step the clock without end.
    log: RefCell<LogThrottle>,
    started: Instant,
    descriptions: RefCell<HashSet<Arc<Descriptions>>>,
}

impl Site {
    pub fn new(journal: Journal, health: Arc<Health>, clock_wait: Duration) -> Self {
        let clock = Clock::new(journal.newest_live_time());
        let stored = journal.value(CLOCK_KEY).and_then(|bytes| postcard::from_bytes(&bytes).ok());
        if let Some(Stored::V1 { wrong, started_after }) = stored
            && clock.adopt(&wrong)
        {
            journal.adopt_run(started_after);
        }
        let started_after = journal.started_after();
        let stored = clock.wrong().map(|wrong| Stored::V1 { wrong, started_after });
        journal.set_value(CLOCK_KEY, stored.and_then(|stored| postcard::to_stdvec(&stored).ok()));

        let is_wrong = clock.is_wrong();
        journal.hold(is_wrong);
        let site = Self {
            keeps_frames: Cell::new(false),
            was_wrong: Cell::new(is_wrong),
            waits_until: watch::Sender::new(is_wrong.then(|| Instant::now() + clock_wait)),
            steps: watch::Sender::default(),
            stepped: Cell::default(),
            log: RefCell::default(),
            started: Instant::now(),
            descriptions: RefCell::default(),
            journal,
            health,
            clock,
        };
        // The clock may have been set since the run before.
        site.now();
        if site.is_clock_wrong() {
            let seconds = clock_wait.as_secs_f64();
            tracing::warn!(
                "{WRONG_CLOCK}. Readings wait {seconds} s, then go out as clock_suspect"
            );
        }
        site
    }

    /// The time. A step is dealt with here, before any record can get a time from after it.
    pub fn now(&self) -> Timestamp {
        let (now, step) = self.clock.read(Sample::now());
        if self.was_wrong.get() && !self.clock.is_wrong() {
            // First, so that no crash can leave the step to be made twice.
            self.journal.set_value(CLOCK_KEY, None);
        }
        if let Some(step) = step {
            self.stepped.set(self.stepped.get().saturating_add(step));
            let message = format!(
                "the clock was stepped {}; unsent readings get their right times",
                describe_step(step)
            );
            if let Some(line) = self.log.borrow_mut().line(&message) {
                tracing::warn!("{line}");
            }
            self.journal.redate(step);
            self.steps.send_replace(step);
        }
        if self.was_wrong.get() {
            let is_wrong = self.clock.is_wrong();
            self.was_wrong.set(is_wrong);
            self.health.set_problem("clock", is_wrong.then(|| WRONG_CLOCK.into()));
            if self.waits_until.borrow().is_some_and(|until| !is_wrong || until <= Instant::now()) {
                self.journal.hold(false);
                self.waits_until.send_replace(None);
            }
        }
        now
    }

    /// Lets a thousand like meters share one copy.
    pub(crate) fn share(&self, descriptions: Descriptions) -> Arc<Descriptions> {
        let mut known = self.descriptions.borrow_mut();
        known.get(&descriptions).cloned().unwrap_or_else(|| {
            known.retain(|known| Arc::strong_count(known) > 1);
            let descriptions = Arc::new(descriptions);
            known.insert(descriptions.clone());
            descriptions
        })
    }

    /// The sum of this run's steps.
    pub(crate) fn stepped(&self) -> SignedDuration {
        self.stepped.get()
    }

    pub(crate) fn is_clock_wrong(&self) -> bool {
        self.clock.is_wrong()
    }

    /// Whether records are held back for a clock that is wrong.
    pub(crate) fn is_waiting_for_clock(&self) -> bool {
        self.waits_until.borrow().is_some()
    }

    /// Returns once the clock is right, or nobody waits for that any more.
    pub(crate) async fn clock_settled(&self) {
        let _ = self.waits_until.subscribe().wait_for(Option::is_none).await;
    }

    pub(crate) fn clock_steps(&self) -> watch::Receiver<SignedDuration> {
        let mut steps = self.steps.subscribe();
        // A step from while meterd was stopped is seen before any device is there.
        if self.started.elapsed() < START_TIME && !steps.borrow().is_zero() {
            steps.mark_changed();
        }
        steps
    }
}
