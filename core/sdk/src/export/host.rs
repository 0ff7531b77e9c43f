//! The host's functions, called with plain Rust values.

use meterd_abi::{self as abi, Bytes, Growable};
use meterd_model::Point;
use meterd_model::step::{Level, Output, Sample};

use crate::{
    Event, EventState, Family, Heading, Kind, OptionKind, OptionSpec, OptionValue, Options, Period,
    Stamp, Stream, StreamKind, Value,
};

pub(super) struct Host {
    raw: *const abi::Host,
    table: abi::Host,
}

/// Calls one of the host's functions, if the host has it.
macro_rules! call {
    ($host:ident.$function:ident($($argument:expr),*)) => {
        $host.table.$function.map(|function| {
            // SAFETY: the table is valid while `Host` lives, and the arguments outlive the call.
            unsafe { function($host.raw, $($argument),*) }
        })
    };
}

impl Host {
    /// # Safety
    /// `raw` is a host's table, and stays valid for as long as the result is used.
    pub(super) unsafe fn new(raw: *const abi::Host) -> Self {
        // SAFETY: the caller's promise.
        let table = unsafe { abi::Host::read(raw) }.unwrap_or_else(abi::Host::empty);
        Self { raw, table }
    }

    pub(super) fn describe(&self, family: &Family) {
        let line = family.line.format.to_string();
        let declared = abi::Family {
            flags: u32::from(family.reads_files) * abi::FAMILY_READS_FILES,
            name: Bytes::of(&family.name),
            version: Bytes::of(&family.version),
            summary: Bytes::of(&family.summary),
            line: Bytes::of(&line),
            baud: family.line.baud,
            ..abi::Family::empty()
        };
        call!(self.family(&declared));
        family.streams.iter().for_each(|stream| self.declare_stream(stream));
        family.options.iter().for_each(|option| self.declare_option(option));
    }

    fn declare_stream(&self, stream: &Stream) {
        let (kind, period_seconds, period_months) = match stream.kind {
            StreamKind::Live => (abi::STREAM_LIVE, 0, 0),
            StreamKind::Pushed => (abi::STREAM_PUSHED, 0, 0),
            StreamKind::Settings => (abi::STREAM_SETTINGS, 0, 0),
            StreamKind::Archive(Period::Seconds(seconds)) => (abi::STREAM_ARCHIVE, seconds, 0),
            StreamKind::Archive(Period::Months(months)) => (abi::STREAM_ARCHIVE, 0, months),
            StreamKind::Archive(Period::Unknown) => (abi::STREAM_ARCHIVE, 0, 0),
            StreamKind::Log => (abi::STREAM_LOG, 0, 0),
        };
        let declared = abi::Stream {
            kind,
            name: Bytes::of(&stream.name),
            help: Bytes::of(&stream.help),
            period_seconds,
            period_months,
            ..abi::Stream::empty()
        };
        call!(self.stream(&declared));
    }

    fn declare_option(&self, option: &OptionSpec) {
        let mut choices = String::new();
        let (kind, min, max) = match option.kind {
            OptionKind::Flag => (abi::OPTION_FLAG, 0.0, 0.0),
            OptionKind::Integer { min, max } => (abi::OPTION_INTEGER, min as f64, max as f64),
            OptionKind::Number { min, max } => (abi::OPTION_NUMBER, min, max),
            OptionKind::Text => (abi::OPTION_TEXT, 0.0, 0.0),
            OptionKind::Choice(ref words) => {
                choices = words.join(",");
                (abi::OPTION_CHOICE, 0.0, 0.0)
            }
            OptionKind::Integers { min, max } => (abi::OPTION_INTEGERS, min as f64, max as f64),
            OptionKind::Table => (abi::OPTION_TABLE, 0.0, 0.0),
            OptionKind::File => (abi::OPTION_FILE, 0.0, 0.0),
        };
        let declared = abi::OptionSpec {
            kind,
            name: Bytes::of(&option.name),
            help: Bytes::of(&option.help),
            default_value: Bytes::of(option.default.as_deref().unwrap_or("")),
            choices: Bytes::of(&choices),
            min,
            max,
            flags: u32::from(option.required) * abi::OPTION_REQUIRED
                + u32::from(option.simulator_only) * abi::OPTION_SIMULATOR_ONLY,
            ..abi::OptionSpec::empty()
        };
        call!(self.option(&declared));
    }

    pub(super) fn options(&self, family: &Family) -> Options {
        let given = |spec: &OptionSpec| Some((spec.name.clone(), self.option_value(spec)?));
        Options(family.options.iter().filter_map(given).collect())
    }

    fn option_value(&self, spec: &OptionSpec) -> Option<OptionValue> {
        let item = |index: u32| {
            let (name, mut value) = (Bytes::of(&spec.name), abi::Value::empty());
            let found = call!(self.get_option(name, index, &mut value))?;
            (found != 0).then_some(value)
        };
        let items = (0..).map_while(item);
        // SAFETY: a value's bytes are valid during the call that `self` belongs to.
        let bytes = |bytes: Bytes| unsafe { bytes.as_slice() };
        let text = |text: Bytes| String::from_utf8_lossy(bytes(text)).into_owned();
        Some(match spec.kind {
            OptionKind::Flag => OptionValue::Flag(item(0)?.integer != 0),
            OptionKind::Integer { .. } => OptionValue::Integer(item(0)?.integer),
            OptionKind::Number { .. } => OptionValue::Number(item(0)?.number),
            OptionKind::Text | OptionKind::Choice(_) => OptionValue::Text(text(item(0)?.text)),
            OptionKind::Integers { .. } => {
                OptionValue::Integers(items.map(|value| value.integer).collect())
            }
            OptionKind::Table => {
                OptionValue::Table(items.map(|value| (text(value.key), text(value.text))).collect())
            }
            OptionKind::File => {
                let value = item(0)?;
                OptionValue::File {
                    name: text(value.text),
                    content: (value.integer != 0).then(|| bytes(value.content).into()),
                }
            }
        })
    }

    pub(super) fn take(&self, mut output: Output) {
        match &mut output {
            Output::Declare(number, point) => self.declare_point(*number, point),
            Output::Record(heading, samples) => self.take_record(heading, std::mem::take(samples)),
            Output::Event(heading, event) => self.take_event(heading, event),
            Output::Info { key, value } => {
                let (key, value) = (Bytes::of(key), Bytes::of(value));
                call!(self.info(key, value))
            }
            Output::Cursor(cursor) => {
                let cursor = Bytes::of(cursor);
                call!(self.cursor(cursor))
            }
            Output::Progress { done, total } => call!(self.progress(*done, *total)),
            Output::Refresh { stream } => call!(self.refresh(*stream)),
            Output::Relay(bytes) => self.relay(bytes),
            Output::Log(level, text) => {
                let level = match level {
                    Level::Error => abi::LOG_ERROR,
                    Level::Warning => abi::LOG_WARNING,
                    Level::Info => abi::LOG_INFO,
                    Level::Debug => abi::LOG_DEBUG,
                };
                let text = Bytes::of(text);
                call!(self.log(level, text))
            }
        };
    }

    fn declare_point(&self, number: u16, point: &Point) -> Option<()> {
        let declared = abi::Point {
            number: number.into(),
            name: Bytes::of(&point.name),
            quantity: Bytes::of(&point.quantity),
            unit: Bytes::of(&point.unit),
            kind: match point.kind {
                Kind::Instant => abi::KIND_INSTANT,
                Kind::Total => abi::KIND_TOTAL,
                Kind::Period => abi::KIND_PERIOD,
            },
            ..abi::Point::empty()
        };
        call!(self.point(&declared))
    }

    fn take_record(&self, heading: &Heading, samples: Vec<Sample>) -> Option<()> {
        let labels = labels(heading);
        // This collects into the samples' own memory.
        let readings: Vec<_> = samples.into_iter().map(reading).collect();
        let record = abi::Record {
            label_count: labels.len() as u32,
            labels: labels.as_ptr(),
            part: Bytes::of(&heading.part),
            time: time(heading.time),
            meter_time: time(heading.meter_time),
            readings: readings.as_ptr(),
            reading_count: readings.len() as u32,
            ..abi::Record::empty()
        };
        call!(self.record(&record))
    }

    fn take_event(&self, heading: &Heading, event: &Event) -> Option<()> {
        let labels = labels(heading);
        let event = abi::Event {
            label_count: labels.len() as u32,
            labels: labels.as_ptr(),
            part: Bytes::of(&heading.part),
            time: time(heading.time),
            meter_time: time(heading.meter_time),
            code: event.code,
            name: Bytes::of(&event.name),
            channel: Bytes::of(event.channel.as_deref().unwrap_or("")),
            text: Bytes::of(&event.text),
            state: match event.state {
                None => abi::EVENT_MOMENT,
                Some(EventState::Start) => abi::EVENT_START,
                Some(EventState::End) => abi::EVENT_END,
            },
            ..abi::Event::empty()
        };
        call!(self.event(&event))
    }

    fn relay(&self, bytes: &[u8]) -> Option<()> {
        let name = Bytes::of(abi::RELAY);
        let table = call!(self.extension(name))?;
        // SAFETY: the host gives its relay table, or null, for this name.
        let send = unsafe { abi::Relay::read(table.cast()) }?.send?;
        // SAFETY: the host's table is valid while `self` lives, and the bytes outlive the call.
        unsafe { send(self.raw, Bytes::of(bytes)) };
        Some(())
    }
}

fn labels(heading: &Heading) -> Vec<abi::Label> {
    let label = |(key, value): &(String, String)| abi::Label {
        key: Bytes::of(key),
        value: Bytes::of(value),
    };
    heading.labels.iter().map(label).collect()
}

fn reading(sample: Sample) -> abi::Reading {
    let (form, value) = match sample.value {
        Value::Null => (abi::FORM_NULL, 0.0),
        Value::F32(value) => (abi::FORM_FLOAT, value.into()),
        Value::F64(value) => (abi::FORM_DOUBLE, value),
    };
    abi::Reading { point: sample.point, form, status: sample.status.0, value }
}

fn time(stamp: Option<Stamp>) -> abi::Time {
    let Some(Stamp { year, month, day, hour, minute, second }) = stamp else {
        return abi::Time::default();
    };
    abi::Time { year, month, day, hour, minute, second, reserved: 0 }
}
