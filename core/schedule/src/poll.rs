//! Polls a device at its interval, and backs off while it is silent.

use std::rc::Rc;
use std::time::Duration;

use meterd_bus::Priority;
use meterd_common::lock;
use meterd_job::{Failure, pace};
use meterd_model::step::Task;
use tokio::time::{Instant, sleep_until};

use crate::device::Device;

pub(crate) struct Poller {
    device: Rc<Device>,
    /// With none, identifying the meter is the poll.
    streams: Vec<u32>,
    interval: Duration,
    /// A time on the grid of polls.
    due: Instant,
    failures: u32,
    is_identified: bool,
}

impl Poller {
    /// The first poll is at once, and the later ones are on the grid that begins at `due`.
    pub(crate) fn new(device: Rc<Device>, streams: Vec<u32>, due: Instant) -> Self {
        let interval = device.meter.config.interval;
        Self { device, streams, interval, due, failures: 0, is_identified: false }
    }

    pub(crate) async fn run(mut self) {
        let device = self.device.clone();
        // It tells the line when the next poll is, so that nothing slow starts just before.
        let mut reservation = None;
        loop {
            device.site.journal.room_for_polls().await;
            let (last_due, has_failed) = (self.due, self.failures > 0);
            let is_first = !self.is_identified && !has_failed;
            let next_call = device.meter.line().next_call();
            if self.failures == 0 {
                reservation.get_or_insert_with(|| device.meter.reserve());
            }
            let next = self.poll().await;
            if self.failures == 0 {
                if !has_failed {
                    self.count_skipped(last_due);
                }
                // All devices connect and identify at once, which on a busy gateway can outlast
                // an interval. The second poll then comes late, and is not skipped.
                if is_first && self.due > last_due {
                    self.due -= self.interval;
                }
                reservation.get_or_insert_with(|| device.meter.reserve()).set(self.due);
                sleep_until(self.due).await;
                continue;
            }
            reservation = None;
            tokio::select! {
                () = sleep_until(next) => {}
                // A modem that has dialled in may not stay long.
                () = next_call => self.failures = 1,
            }
        }
    }

    /// Returns when the next poll is due.
    pub(crate) async fn poll(&mut self) -> Instant {
        let device = &self.device;
        let (started, interval) = (Instant::now(), self.interval);
        device.polling_since.set(Some(started));
        // Boxed, so that the next device takes over its memory while that is still in the cache.
        let polled = Box::pin(self.read_streams()).await;
        device.polling_since.set(None);
        let finished = Instant::now();
        lock(&device.health).polls += 1;
        self.is_identified = polled.is_ok();
        match polled {
            Ok(()) => {
                self.failures = 0;
                lock(&device.health).poll_time = Some(finished - started);
                device.note_contact();
                self.due = pace::next_poll(self.due, interval, finished);
                self.due
            }
            Err(failure) => {
                self.failures = self.failures.saturating_add(1);
                device.note_offline(&failure.to_string());
                finished + pace::back_off(interval, self.failures, &failure)
            }
        }
    }

    async fn read_streams(&self) -> Result<(), Failure> {
        let mut priority = match self.failures {
            0 => Priority::Live,
            _ => self.device.meter.probe_priority(),
        };
        if !self.is_identified || self.streams.is_empty() {
            priority = self.device.run_to_end(Task::Identify, priority).await?;
        }
        for &stream in &self.streams {
            priority = self.device.run_to_end(Task::Read { stream }, priority).await?;
        }
        Ok(())
    }

    fn count_skipped(&self, last_due: Instant) {
        let (device, interval, passed) = (&self.device, self.interval, self.due - last_due);
        if passed > interval {
            let skipped = (passed.as_nanos() / interval.as_nanos().max(1)) as u64 - 1;
            lock(&device.health).skipped_polls += skipped;
            device.warn(&format!(
                "skipped {skipped} of its polls: the line, the disk or the gateway is too slow for \
                 its `interval`"
            ));
        }
    }
}
