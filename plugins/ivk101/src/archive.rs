//! The meter's eleven rings, and their periods.

use meterd_sdk::jiff::SignedDuration;
use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::{Period, Stream, StreamKind};

/// The most data bytes in one reply.
pub const MAX_REPLY_BYTES: usize = 251;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Channels(Cycle),
    Summary(Cycle),
    Errors,
    Modes,
    UserActions,
}

/// How often a record closes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cycle {
    TwoHours,
    Day,
    Month,
    /// The owner's choice, which cannot be read.
    Custom,
}

pub struct Archive {
    pub number: u16,
    pub name: &'static str,
    pub slots: u16,
    pub content: Content,
    help: &'static str,
}

const fn archive(
    number: u16,
    name: &'static str,
    slots: u16,
    content: Content,
    help: &'static str,
) -> Archive {
    Archive { number, name, slots, content, help }
}

pub const ARCHIVES: [Archive; 11] = {
    use Content::{Channels, Errors, Modes, Summary, UserActions};
    use Cycle::{Custom, Day, Month, TwoHours};
    [
        archive(0, "two_hourly", 780, Channels(TwoHours), "each channel, by two hours"),
        archive(1, "daily", 366, Channels(Day), "each channel, by day"),
        archive(2, "monthly", 48, Channels(Month), "each channel, by month"),
        archive(3, "custom", 336, Channels(Custom), "each channel, by the period set in the meter"),
        archive(4, "two_hourly_sum", 780, Summary(TwoHours), "the channels' sum, by two hours"),
        archive(5, "daily_sum", 366, Summary(Day), "the channels' sum, by day"),
        archive(6, "monthly_sum", 48, Summary(Month), "the channels' sum, by month"),
        archive(7, "custom_sum", 336, Summary(Custom), "the sum, by the period set in the meter"),
        archive(8, "error_log", 1000, Errors, "errors, with their channels"),
        archive(9, "mode_log", 512, Modes, "changes of the seal jumpers: the tamper trail"),
        archive(10, "user_log", 1000, UserActions, "changes of settings"),
    ]
};

impl Archive {
    /// None for a log.
    pub fn cycle(&self) -> Option<Cycle> {
        match self.content {
            Content::Channels(cycle) | Content::Summary(cycle) => Some(cycle),
            _ => None,
        }
    }

    /// None for lines of text.
    pub fn record_bytes(&self) -> Option<usize> {
        match self.content {
            Content::Channels(cycle) => Some(117 + 9 * cycle.timer_bytes()),
            Content::Summary(cycle) => Some(20 + cycle.timer_bytes()),
            Content::Errors => Some(6),
            Content::Modes => Some(5),
            Content::UserActions => None,
        }
    }

    /// The most records in one reply.
    pub fn page(&self) -> u16 {
        self.record_bytes().map_or(1, |bytes| (MAX_REPLY_BYTES / bytes) as u16)
    }

    pub fn stream(&self) -> Stream {
        let kind =
            self.cycle().map_or(StreamKind::Log, |cycle| StreamKind::Archive(cycle.period()));
        Stream::new(self.name, kind, self.help)
    }
}

impl Cycle {
    /// The width of a count of minutes.
    pub fn timer_bytes(self) -> usize {
        match self {
            Self::TwoHours | Self::Custom => 1,
            Self::Day | Self::Month => 2,
        }
    }

    fn period(self) -> Period {
        match self {
            Self::TwoHours => Period::Seconds(7200),
            Self::Day => Period::DAY,
            Self::Month => Period::MONTH,
            Self::Custom => Period::Unknown,
        }
    }

    /// The start of the period that holds `time`. A custom period is known by its stamp alone.
    pub fn start(self, time: DateTime) -> DateTime {
        match self {
            Self::TwoHours => time.date().at(time.hour() / 2 * 2, 0, 0, 0),
            Self::Day => time.start_of_day(),
            Self::Month => time.first_of_month().start_of_day(),
            Self::Custom => time,
        }
    }

    /// The start of the period before the one that holds `time`.
    pub fn previous(self, time: DateTime) -> DateTime {
        self.start(self.start(time).saturating_sub(SignedDuration::from_secs(1)))
    }
}

/// The time that a stamp means: seconds since 1970 on the meter's wall clock.
pub fn wall_time(seconds: impl Into<i64>) -> DateTime {
    DateTime::constant(1970, 1, 1, 0, 0, 0, 0)
        .saturating_add(SignedDuration::from_secs(seconds.into()))
}
