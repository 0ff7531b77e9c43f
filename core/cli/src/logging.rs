//! The log, on standard error.

use std::fmt;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;

use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

pub fn start(verbosity: u8) {
    let own = if verbosity == 0 { LevelFilter::INFO } else { LevelFilter::DEBUG };
    let others = if verbosity < 2 { LevelFilter::OFF } else { LevelFilter::DEBUG };
    // The embedded broker's log would show its clients' passwords.
    let filter = Targets::new()
        .with_target("meterd", own)
        .with_target("rumqttd", LevelFilter::OFF)
        .with_default(others);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .event_format(Style::of_stderr());
    tracing_subscriber::registry().with(lines).with(filter).init();
}

enum Style {
    Plain,
    Coloured,
    /// journald adds the time itself, and reads the priority from a prefix.
    Journald,
}

impl Style {
    fn of_stderr() -> Self {
        let stream = rustix::fs::fstat(io::stderr().as_fd())
            .map(|file| format!("{}:{}", file.st_dev, file.st_ino));
        if stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream)) {
            Self::Journald
        } else if io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none() {
            Self::Coloured
        } else {
            Self::Plain
        }
    }
}

impl<S, N> FormatEvent<S, N> for Style
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = *event.metadata().level();
        let (priority, colour) = match level {
            Level::ERROR => (3, 31),
            Level::WARN => (4, 33),
            Level::INFO => (6, 32),
            _ => (7, 34),
        };
        let time = jiff::Timestamp::now();
        match self {
            Self::Plain => write!(line, "{time:.3} {level:5} ")?,
            Self::Coloured => {
                write!(line, "\x1b[2m{time:.3}\x1b[0m \x1b[{colour}m{level:5}\x1b[0m ")?
            }
            Self::Journald => write!(line, "<{priority}>")?,
        }
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}
