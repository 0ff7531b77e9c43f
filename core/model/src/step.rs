//! The conversation between the host and one of a plugin's jobs.
//!
//! The host starts a job with a [`Task`] and steps it with an [`Input`]. In each step the plugin
//! hands over any number of [`Output`]s, and ends with the [`Action`] that it wants next.

use jiff::civil::DateTime;

use crate::{Event, Point, Status, Value};

/// The most points that a device may declare, and the most readings in a record.
pub const MAX_POINTS: usize = 4096;
pub const MAX_CURSOR_BYTES: usize = 256;
/// The longest request, and the most bytes that may come before a reply is whole.
pub const MAX_FRAME_BYTES: usize = 4096;
/// The most bytes in one read of a file.
pub const MAX_FILE_READ_BYTES: u32 = 1 << 20;
/// The most records, events and other outputs in one step.
pub const MAX_OUTPUTS: usize = 16_384;

#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Task {
    /// Make sure that it is a meter of this family, and tell what it says of itself.
    Identify,
    /// Read a live, pushed or settings stream, given by its place among the family's streams.
    Read { stream: u32 },
    /// Read an archive or a log, oldest first, until nothing newer is left.
    ReadArchive { stream: u32, from: Position },
}

/// Where reading an archive begins.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Position {
    /// The last cursor that was committed. Empty at first contact.
    pub cursor: Vec<u8>,
    /// With no cursor: records before this local time are not wanted. The host drops any that come.
    pub since: Option<DateTime>,
}

/// The gateway's clock, in the meter's zone.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Now {
    pub local: DateTime,
    pub zone_has_summer_time: bool,
}

impl From<DateTime> for Now {
    fn from(local: DateTime) -> Self {
        Self { local, zone_has_summer_time: false }
    }
}

/// What happened since the last step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Input<'a> {
    /// The job begins, a wait is over, or a simulator's last action is carried out.
    Go,
    /// After `Send` or `More`: every byte since the request. After `Listen`: the new bytes.
    Received(&'a [u8]),
    /// Every try of a request failed, for this reason.
    NoReply(&'a str),
    /// To a listening job: at once, and then at each interval.
    Tick,
    /// The range that was asked for, cut short at the file's end.
    File {
        data: &'a [u8],
        stat: FileStat,
    },
    NoFile,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct FileStat {
    pub size: u64,
    /// Differs once the file has been written again. It tells no time.
    pub version: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct SendFlags {
    /// The reply carries the request's number, so that a late one cannot be mistaken.
    pub numbered: bool,
    /// The reply may repeat the request, so the host must not take that for an adapter's echo.
    pub keep_echo: bool,
}

/// What the job wants next.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Action {
    Done,
    Failed(String),
    /// Send a request and bring its reply. From a simulator: just send these bytes.
    Send(Vec<u8>, SendFlags),
    /// The bytes so far hold no whole reply.
    More,
    /// The reply is damaged or says "busy": send the request again, as one of the bus's retries.
    Retry(String),
    /// Bring whatever arrives next.
    Listen,
    Wait {
        millis: u32,
    },
    /// Names match in any letter case.
    ReadFile {
        name: String,
        offset: u64,
        length: u32,
    },
    /// From a simulator only: replace this file.
    WriteFile {
        name: String,
        data: Vec<u8>,
    },
}

/// A time on the meter's clock, as the plugin gave it: it may be impossible.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Stamp {
    pub year: u16,
    pub month: u8,
    pub day: u8,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
}

impl Stamp {
    /// None for a date or time that no calendar has.
    pub fn to_datetime(self) -> Option<DateTime> {
        let [month, day, hour, minute, second] =
            [self.month, self.day, self.hour, self.minute, self.second].map(u8::cast_signed);
        let year = i16::try_from(self.year).ok().filter(|year| *year > 0)?;
        DateTime::new(year, month, day, hour, minute, second, 0).ok()
    }
}

impl From<DateTime> for Stamp {
    fn from(time: DateTime) -> Self {
        Self {
            year: time.year().cast_unsigned(),
            month: time.month().cast_unsigned(),
            day: time.day().cast_unsigned(),
            hour: time.hour().cast_unsigned(),
            minute: time.minute().cast_unsigned(),
            second: time.second().cast_unsigned(),
        }
    }
}

impl std::fmt::Display for Stamp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { year, month, day, hour, minute, second } = self;
        write!(f, "{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}")
    }
}

/// What records and events have in common.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Heading {
    /// One of a device's like parts, such as `ch0`. Empty for the device itself.
    pub part: String,
    pub labels: Vec<(String, String)>,
    /// In an archive or a log: the start of the period, or when the event happened.
    pub time: Option<Stamp>,
    /// The stamp that the meter gave, or its clock at a live reading.
    pub meter_time: Option<Stamp>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Sample {
    /// The number that the point was declared with.
    pub point: u16,
    pub value: Value,
    pub status: Status,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Level {
    Error,
    Warning,
    Info,
    Debug,
}

/// What a plugin hands over during a step.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Output {
    /// Gives a number its meaning for this device, until it is declared again.
    Declare(u16, Point),
    Record(Heading, Vec<Sample>),
    /// One with no `time` goes to the stream `events`, at the gateway's time.
    Event(Heading, Event),
    /// A fact about the device: `model`, `serial`, `firmware` or any other.
    Info {
        key: String,
        value: String,
    },
    /// Commits the records since the last cursor, together with this one.
    Cursor(Vec<u8>),
    Progress {
        done: u32,
        total: u32,
    },
    /// Asks for this settings stream, archive or log to be read soon.
    Refresh {
        stream: u32,
    },
    /// Bytes for the clients of the device's relay.
    Relay(Vec<u8>),
    Log(Level, String),
}
