//! Readings and events in one form, whether they come from JSON or from InfluxDB, so that a meter,
//! a subscriber and a database can be compared.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde_json::Value;

use crate::{InfluxDb, Message, Row};

/// By their bits, as docs/data.md lists them.
const STATUSES: [&str; 12] = [
    "sensor_fault",
    "not_connected",
    "over_range",
    "under_range",
    "alarm",
    "not_ready",
    "meter_fault",
    "comm_fault",
    "partial",
    "clock_suspect",
    "invalid",
    "suspect",
];

/// One reading or one event.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fact {
    pub device: String,
    pub stream: String,
    /// An event's is cut to the second, since InfluxDB gets a fraction that is made up.
    pub time: Timestamp,
    /// Or the event's name.
    pub point: String,
    /// Quantity, value, unit and status; or code, state, channel and text.
    pub content: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Facts(pub BTreeSet<Fact>);

impl Facts {
    pub fn of_records(records: impl IntoIterator<Item = Value>) -> Facts {
        Facts(records.into_iter().flat_map(|record| in_record(&record)).collect())
    }

    /// Of the messages that hold records.
    pub fn of_messages(messages: &[Message]) -> Facts {
        let is_record = |message: &&Message| {
            message.payload.starts_with('{') && !message.topic.ends_with("/info")
        };
        Facts::of_records(messages.iter().filter(is_record).map(Message::json))
    }

    /// Of the points that meet a condition in InfluxQL, such as `stream = 'hourly'`. A point that
    /// is being written may show only some of its fields.
    pub fn of_database(database: &InfluxDb, condition: &str) -> Facts {
        let rows = database.query(&format!("SELECT * FROM /.*/ WHERE {condition}"));
        Facts(rows.iter().map(in_row).collect())
    }

    pub fn only(&self, is_wanted: impl Fn(&Fact) -> bool) -> Facts {
        Facts(self.0.iter().filter(|fact| is_wanted(fact)).cloned().collect())
    }

    pub fn contains_all(&self, other: &Facts) -> bool {
        self.0.is_superset(&other.0)
    }

    /// Events of one stream and second count as one.
    pub fn records(&self) -> usize {
        let records = self.0.iter().map(|fact| (&fact.device, &fact.stream, fact.time));
        records.collect::<BTreeSet<_>>().len()
    }

    /// None if the two are the same.
    pub fn difference_from(&self, expected: &Facts) -> Option<String> {
        let missing: Vec<_> = expected.0.difference(&self.0).collect();
        let wrong: Vec<_> = self.0.difference(&expected.0).collect();
        (self != expected).then(|| {
            let [missing, wrong] = [missing, wrong]
                .map(|facts| format!("{}, first {:#?}", facts.len(), &facts[..facts.len().min(3)]));
            format!("missing: {missing}\nnot expected: {wrong}")
        })
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn reading(quantity: &Value, value: &Value, unit: &Value, status: u64) -> String {
    // Adding zero makes -0 and 0 one.
    format!("{quantity} {:?} {unit} status {status}", value.as_f64().map(|value| value + 0.0))
}

fn event(field: impl Fn(&str) -> Value) -> String {
    let texts = ["state", "channel", "text"].map(|key| text(&field(key)));
    format!("code {} {texts:?}", field("code"))
}

fn whole_second(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap()
}

fn in_record(record: &Value) -> Vec<Fact> {
    let time = text(&record["time"]).parse().expect("a record has a time");
    let (device, stream) = (text(&record["device"]), text(&record["stream"]));
    let Some(readings) = record["readings"].as_object() else {
        let (time, point) = (whole_second(time), text(&record["event"]["name"]));
        let content = event(|key| record["event"][key].clone());
        return vec![Fact { device, stream, time, point, content }];
    };
    let fact = |(point, of): (&String, &Value)| {
        let bit = |name| 1 << STATUSES.iter().position(|known| name == known).unwrap();
        let status = of["status"].as_array().unwrap().iter().map(bit).sum();
        let content = reading(&of["quantity"], &of["value"], &of["unit"], status);
        Fact { device: device.clone(), stream: stream.clone(), time, point: point.clone(), content }
    };
    readings.iter().map(fact).collect()
}

fn in_row(row: &Row) -> Fact {
    let field = |key: &str| row.get(key).unwrap_or(&Value::Null);
    let time = Timestamp::from_nanosecond(field("time").as_i64().unwrap().into()).unwrap();
    let (time, point, content) = if field("measurement") == "event" {
        (whole_second(time), field("name"), event(|key| field(key).clone()))
    } else {
        let status = field("status").as_u64().unwrap_or(u64::MAX);
        (time, field("point"), reading(field("measurement"), field("value"), field("unit"), status))
    };
    let (device, stream) = (text(field("device")), text(field("stream")));
    Fact { device, stream, time, point: text(point), content }
}
