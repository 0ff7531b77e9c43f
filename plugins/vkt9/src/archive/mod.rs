//! The archives and the operator log: rings of pages, read oldest first.
//!
//! A page's blocks come in separate requests, and only the first has a date. The meter may overwrite
//! the page between them, so a batch is handed over only once the ring has been seen to have kept it.

mod cursor;
mod page;
mod reader;
pub mod ring;

use meterd_sdk::{Period, Stream, StreamKind};

pub use page::checksum;
pub use reader::read;

/// How often the meter writes a page.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    Hour,
    Day,
    Month,
    /// At each change by an operator.
    Log,
}

pub struct Archive {
    pub name: &'static str,
    help: &'static str,
    /// Its type in functions 0x41 and 0x42.
    pub code: u8,
    /// The first of three registers: size, tail and head.
    pub pointers: u16,
    pub pace: Pace,
    /// Counters at the period's end, not amounts within it.
    pub holds_totals: bool,
    /// A stream that may have news when this one has. The host cannot know the report day that
    /// closes a month, or when a setting changes.
    heralds: Option<&'static str>,
}

pub const ARCHIVES: [Archive; 6] = [
    Archive {
        name: "hourly",
        help: "amounts and means for each hour",
        code: 0,
        pointers: 30008,
        pace: Pace::Hour,
        holds_totals: false,
        heralds: None,
    },
    Archive {
        name: "daily",
        help: "amounts and means for each day",
        code: 1,
        pointers: 30011,
        pace: Pace::Day,
        holds_totals: false,
        heralds: Some("monthly"),
    },
    Archive {
        name: "monthly",
        help: "amounts and means for each month, up to the report day",
        code: 2,
        pointers: 30014,
        pace: Pace::Month,
        holds_totals: false,
        heralds: None,
    },
    Archive {
        name: "daily_totals",
        help: "the counters at the end of each day",
        code: 3,
        pointers: 30017,
        pace: Pace::Day,
        holds_totals: true,
        heralds: Some("monthly_totals"),
    },
    Archive {
        name: "monthly_totals",
        help: "the counters at the end of each report day",
        code: 6,
        pointers: 30026,
        pace: Pace::Month,
        holds_totals: true,
        heralds: None,
    },
    Archive {
        name: "operator_log",
        help: "changes to the meter's settings",
        code: 5,
        pointers: 30023,
        pace: Pace::Log,
        holds_totals: false,
        heralds: Some("settings"),
    },
];

impl Archive {
    pub fn stream(&self) -> Stream {
        let kind = match self.pace {
            Pace::Hour => StreamKind::Archive(Period::HOUR),
            Pace::Day => StreamKind::Archive(Period::DAY),
            Pace::Month => StreamKind::Archive(Period::MONTH),
            Pace::Log => StreamKind::Log,
        };
        Stream::new(self.name, kind, self.help)
    }
}
