use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use jiff::civil::DateTime;

use crate::{Digest, Status, Value};

/// The stream of the host's own events, and of those that plugins derive from live values.
pub const EVENTS: &str = "events";

pub type Labels = BTreeMap<String, String>;

/// How a point's values add up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "snake_case"))]
pub enum Kind {
    /// A value at a moment, or a period's mean.
    Instant,
    /// A counter that only grows.
    Total,
    /// The amount in the record's period.
    Period,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Instant => "instant",
            Self::Total => "total",
            Self::Period => "period",
        }
    }
}

/// One thing that a meter measures.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Point {
    pub name: String,
    pub quantity: String,
    /// The meter's own unit. Each output converts from it, once: see [`crate::Units`].
    pub unit: String,
    pub kind: Kind,
}

impl Point {
    pub fn new(name: &str, quantity: &str, unit: &str, kind: Kind) -> Self {
        Self { name: name.to_owned(), quantity: quantity.to_owned(), unit: unit.to_owned(), kind }
    }
}

/// The points of a record, in the order of its readings. Like meters share one.
#[derive(Debug, PartialEq)]
pub struct Layout {
    id: u64,
    points: Vec<Point>,
}

impl Layout {
    pub fn new(points: Vec<Point>) -> Self {
        let digest = points.iter().fold(Digest::default(), |digest, point| {
            let digest = digest.field(&point.name).field(&point.quantity);
            digest.field(&point.unit).field(point.kind.name())
        });
        let id = digest.finish();
        Self { id, points }
    }

    /// Follows from the content: equal layouts have equal ids, in every run.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn points(&self) -> &[Point] {
        &self.points
    }
}

/// All that stays the same from one record to the next.
#[derive(Debug, PartialEq)]
pub struct Series {
    id: u64,
    device: String,
    stream: String,
    labels: Labels,
    layout: Arc<Layout>,
}

impl Series {
    /// `device` is `DEVICE` or `DEVICE.PART`. A series of events has an empty layout.
    pub fn new(device: String, stream: String, labels: Labels, layout: Arc<Layout>) -> Self {
        let head = Digest::default().field(&device).field(&stream).number(layout.id);
        let digest =
            labels.iter().fold(head, |digest, (key, value)| digest.field(key).field(value));
        Self { id: digest.finish(), device, stream, labels, layout }
    }

    /// Follows from the content: equal series have equal ids, in every run.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The name that is published: `DEVICE` or `DEVICE.PART`.
    pub fn device(&self) -> &str {
        &self.device
    }

    /// The device's name in the config, which never holds a dot.
    pub fn configured_device(&self) -> &str {
        let dot = self.device.bytes().position(|byte| byte == b'.');
        dot.map_or(&self.device, |dot| &self.device[..dot])
    }

    pub fn stream(&self) -> &str {
        &self.stream
    }

    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    pub fn layout(&self) -> &Arc<Layout> {
        &self.layout
    }
}

/// A finite value or null, in its point's own unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub value: Value,
    pub status: Status,
}

impl Reading {
    /// What is not a number becomes null and `invalid`; so does a null that gives no reason.
    #[inline]
    pub fn new(value: Value, status: Status) -> Self {
        if value.is_finite() {
            return Self { value, status };
        }
        let explained = value == Value::Null && !status.is_good();
        Self { value: Value::Null, status: status | Status::INVALID.when(!explained) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "snake_case"))]
pub enum EventState {
    Start,
    End,
}

impl EventState {
    /// The start if the condition now holds, else the end.
    pub fn of(active: bool) -> Self {
        if active { Self::Start } else { Self::End }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Start => "start",
            Self::End => "end",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Event {
    pub code: i64,
    pub name: String,
    pub state: Option<EventState>,
    pub channel: Option<String>,
    pub text: String,
}

impl Event {
    pub fn new(code: i64, name: &str, text: impl Into<String>) -> Self {
        Self { code, name: name.to_owned(), text: text.into(), ..Self::default() }
    }

    pub fn digest(&self) -> Digest {
        Digest::default()
            .number(self.code.cast_unsigned())
            .field(&self.name)
            .field(self.state.map_or("", EventState::name))
            .field(self.channel.as_deref().unwrap_or(""))
            .field(&self.text)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    /// One for each point of the series' layout.
    Readings(Vec<Reading>),
    Event(Event),
}

/// Whose clock gave a record its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The gateway's, at the reading: live values, settings, derived events.
    Live,
    /// The meter's: its archives and logs.
    Archive,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub series: Arc<Series>,
    pub origin: Origin,
    /// To the millisecond.
    pub time: Timestamp,
    /// The meter's own stamp, as given.
    pub meter_time: Option<DateTime>,
    pub body: Body,
}

impl Record {
    /// Each reading with its point; none for an event.
    pub fn readings(&self) -> impl Iterator<Item = (&Point, &Reading)> {
        let readings = match &self.body {
            Body::Readings(readings) => readings.as_slice(),
            Body::Event(_) => &[],
        };
        self.series.layout.points.iter().zip(readings)
    }

    pub fn event(&self) -> Option<&Event> {
        match &self.body {
            Body::Readings(_) => None,
            Body::Event(event) => Some(event),
        }
    }

    /// Changes the status of every reading.
    pub fn map_status(&mut self, change: impl Fn(Status) -> Status) {
        if let Body::Readings(readings) = &mut self.body {
            for reading in readings {
                reading.status = change(reading.status);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_without_a_number_never_looks_good() {
        let reading = |value, status| {
            let reading = Reading::new(value, status);
            (reading.value, reading.status)
        };
        let invalid = (Value::Null, Status::INVALID);
        assert_eq!(reading(Value::F32(f32::NAN), Status::GOOD), invalid);
        assert_eq!(reading(Value::F64(f64::INFINITY), Status::GOOD), invalid);
        assert_eq!(reading(Value::Null, Status::GOOD), invalid);
        assert_eq!(reading(Value::Null, Status::NOT_READY), (Value::Null, Status::NOT_READY));
    }
}
