//! When things are due. These are plain functions of time.

use std::time::Duration;

use jiff::civil::DateTime;
use meterd_model::family::{Period, StreamKind};
use tokio::time::Instant;

use super::Failure;
use crate::config::{self, Endpoint};

/// So many devices are polled at the same moment.
const WAVE: usize = 16;
/// So many waves fit in an interval. More of them share those places.
const WAVES: u32 = 512;
const DAY_SECONDS: u32 = 86_400;
const LONGEST_BACK_OFF: Duration = Duration::from_secs(60);
/// Trying to open a line costs the other meters nothing.
const LONGEST_LINE_BACK_OFF: Duration = Duration::from_secs(10);
/// Leaves a meter time to write the record, and its clock some slack.
const AFTER_CLOSE: Duration = Duration::from_secs(15);
const LONGEST_LOG_PACE: Duration = Duration::from_secs(300);
const LONGEST_ARCHIVE_BACK_OFF: Duration = Duration::from_secs(600);

/// When a device's second poll is due, if it starts at `now` as the `place`th device.
///
/// A wave is small enough for its state to stay in the processor's cache during a poll. Waves follow
/// each other closely, so that at short intervals they share a commit.
pub(super) fn second_poll(place: usize, interval: Duration, now: Instant) -> Instant {
    let wave = (place / WAVE) as u32 % WAVES;
    now + (interval - interval * wave / WAVES)
}

/// The first time on the interval's grid that is still to come: no drift, and no burst after a stall.
pub(super) fn next_poll(due: Instant, interval: Duration, now: Instant) -> Instant {
    if now < due {
        return due;
    }
    let missed = now.saturating_duration_since(due).as_nanos() / interval.as_nanos().max(1);
    u32::try_from(missed + 1).map_or(now + interval, |intervals| due + interval * intervals)
}

fn doubled(first: Duration, times: u32) -> Duration {
    first.saturating_mul(1 << times.min(20))
}

/// How long a device waits after this many failed polls in a row.
pub(super) fn back_off(interval: Duration, failures: u32, failure: &Failure) -> Duration {
    let longest = match failure {
        Failure::Line(_) => LONGEST_LINE_BACK_OFF,
        Failure::Job(_) => LONGEST_BACK_OFF,
    };
    doubled(interval, failures.saturating_sub(1)).min(longest)
}

/// How long an archive or a settings stream waits after this many failed reads in a row.
pub(super) fn archive_back_off(device: &config::Device, failures: u32) -> Duration {
    let first = device.interval.min(Duration::from_secs(10));
    let longest = device.archive_interval.unwrap_or(LONGEST_ARCHIVE_BACK_OFF);
    doubled(first, failures.saturating_sub(1)).min(longest)
}

/// The steady pace at which a stream is read, unless it follows its periods.
pub(super) fn pace(device: &config::Device, kind: StreamKind) -> Option<Duration> {
    match kind {
        StreamKind::Settings => Some(Duration::from_secs(DAY_SECONDS.into())),
        _ if device.archive_interval.is_some() => device.archive_interval,
        // Files arrive whenever someone copies them.
        _ if matches!(device.bus.endpoint, Endpoint::Folder(_)) => Some(device.interval),
        StreamKind::Archive(Period::Seconds(_) | Period::Months(_)) => None,
        _ => Some((device.interval * 10).min(LONGEST_LOG_PACE)),
    }
}

/// The time until just after the next period closes. Any midnight may close a month.
pub(super) fn until_close(kind: StreamKind, local: DateTime) -> Duration {
    let period = match kind {
        StreamKind::Archive(Period::Seconds(seconds)) => seconds.clamp(1, DAY_SECONDS),
        _ => DAY_SECONDS,
    };
    let into_day = local.duration_since(local.start_of_day()).as_secs() as u32;
    let slack = AFTER_CLOSE.min(Duration::from_secs(period.into()) / 2);
    let into_period = (into_day + period - slack.as_secs() as u32) % period;
    Duration::from_secs((period - into_period).into())
}

/// When to look again after this many reads have brought nothing: the meter's clock may be slow.
pub(super) fn second_look(empty_reads: u32) -> Duration {
    doubled(Duration::from_secs(60), empty_reads.saturating_sub(1).saturating_mul(2))
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn a_large_site_is_polled_in_waves_and_none_comes_late() {
        let (start, interval) = (Instant::now(), seconds(512));
        let wait = |place| second_poll(place, interval, start) - start;
        let places = [0, 15, 16, 32, 8191, 8192];
        assert_eq!(places.map(wait), [512, 512, 511, 510, 1, 512].map(seconds));
    }

    #[test]
    fn polls_stay_on_their_grid_and_never_come_in_a_burst() {
        let start = Instant::now();
        assert_eq!(next_poll(start, seconds(30), start + seconds(2)), start + seconds(30));
        assert_eq!(next_poll(start, seconds(30), start + seconds(100)), start + seconds(120));
    }

    #[test]
    fn a_silent_meter_backs_off_to_a_minute_at_most() {
        let pause =
            |failures| back_off(seconds(10), failures, &Failure::Job(String::new())).as_secs();
        assert_eq!([1, 2, 3, 4, 1000].map(pause), [10, 20, 40, 60, 60]);
    }

    #[test]
    fn an_archive_is_read_just_after_its_period_closes() {
        let wait = |period, time: &str| {
            until_close(StreamKind::Archive(period), format!("2026-01-15T{time}").parse().unwrap())
        };
        assert_eq!(wait(Period::HOUR, "12:59:00"), seconds(75));
        assert_eq!(wait(Period::HOUR, "13:00:05"), seconds(10));
        assert_eq!(wait(Period::HOUR, "13:00:15"), seconds(3600));
        assert_eq!(wait(Period::MONTH, "23:00:00"), seconds(3615));
    }
}
