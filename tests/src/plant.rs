//! A gateway with one device, `meter`, and the InfluxDB that it writes to.

use std::fs;
use std::path::PathBuf;

use jiff::Timestamp;

use crate::{FakeClock, Gateway, InfluxDb, Process, Row, wait_until};

pub struct Plant {
    pub gateway: Gateway,
    pub influxdb: InfluxDb,
}

/// A reading or an event, as InfluxDB holds it.
#[derive(Clone, Debug)]
pub struct Stored {
    /// Of an event, without the fraction that its content gives.
    pub time: Timestamp,
    pub value: Option<f64>,
    pub status: u64,
    pub row: Row,
}

impl Stored {
    pub const CLOCK_SUSPECT: u64 = 1 << 9;
    pub const INVALID: u64 = 1 << 10;
    pub const SUSPECT: u64 = 1 << 11;

    fn new(mut row: Row) -> Stored {
        row.retain(|_, cell| !cell.is_null());
        let time = Timestamp::from_nanosecond(row["time"].as_i64().unwrap().into()).unwrap();
        let whole_second = Timestamp::from_second(time.as_second()).unwrap();
        Stored {
            time: if row["measurement"] == "event" { whole_second } else { time },
            value: row.get("value").and_then(|value| value.as_f64()),
            status: row.get("status").and_then(|status| status.as_u64()).unwrap_or(0),
            row,
        }
    }

    pub fn text(&self, column: &str) -> &str {
        self.row[column].as_str().unwrap()
    }

    /// The UTC times of day, with a `?` on those that are `clock_suspect`.
    pub fn clock_times(all: &[Stored]) -> Vec<String> {
        let doubt = |one: &Stored| if one.status & Self::CLOCK_SUSPECT == 0 { "" } else { "?" };
        all.iter().map(|one| format!("{}{}", one.time.strftime("%T"), doubt(one))).collect()
    }
}

impl Plant {
    /// The meters' zone. Its 2025 had 23 hours on 30 March, and 25 on 26 October.
    pub const ZONE: &str = "Europe/Berlin";
    /// Device keys that make it look for news all the time.
    pub const QUICK: &str = "interval = \"200ms\"\narchive_interval = \"100ms\"";

    /// `bus` and `device` are the keys of those sections. `device` may go on with other sections.
    pub fn new(bus: &str, device: &str) -> Plant {
        Plant::writing_to(InfluxDb::start(), bus, device)
    }

    pub fn writing_to(influxdb: InfluxDb, bus: &str, device: &str) -> Plant {
        let plant = Plant { gateway: Gateway::new(""), influxdb };
        plant.configure("", bus, device);
        plant
    }

    /// A KM-9 whose files are in [`Plant::card`].
    pub fn with_card(stream: &str) -> Plant {
        let device = format!("plugin = 'km9'\nstreams = ['{stream}']\n{}", Self::QUICK);
        let plant = Plant::new("folder = 'card'", &device);
        fs::create_dir(plant.card()).unwrap();
        plant
    }

    pub fn card(&self) -> PathBuf {
        self.gateway.path("card")
    }

    pub fn configure(&self, gateway: &str, bus: &str, device: &str) {
        let (zone, url, database) = (Self::ZONE, self.influxdb.url(), InfluxDb::DATABASE);
        self.gateway.configure(&format!(
            "timezone = '{zone}'\n{gateway}\n[influxdb]\nurl = '{url}'\ndatabase = '{database}'\n\
             [bus.line]\n{bus}\n[device.meter]\nbus = 'line'\n{device}\n"
        ));
    }

    pub fn run(&self) -> Process {
        self.gateway.run()
    }

    pub fn run_with(&self, clock: &FakeClock) -> Process {
        let mut collector = Process::spawn(clock.apply(&mut self.gateway.command("run")));
        collector.wait_for_log("is collecting");
        collector
    }

    /// Oldest first.
    pub fn readings(&self, stream: &str, point: &str) -> Vec<Stored> {
        self.select("/.*/", &format!("stream = '{stream}' AND point = '{point}'"))
    }

    /// A point's readings, once there are so many at least.
    #[track_caller]
    pub fn await_readings(&self, stream: &str, point: &str, count: usize) -> Vec<Stored> {
        self.await_that(stream, point, |readings| readings.len() >= count)
    }

    /// A point's readings, once they meet the condition.
    #[track_caller]
    pub fn await_that(
        &self,
        stream: &str,
        point: &str,
        condition: impl Fn(&[Stored]) -> bool,
    ) -> Vec<Stored> {
        await_stored(&format!("{point} in {stream}"), || self.readings(stream, point), condition)
    }

    pub fn events(&self, name: &str) -> Vec<Stored> {
        self.select("event", &format!("\"name\" = '{name}'"))
    }

    #[track_caller]
    pub fn await_events(&self, name: &str, count: usize) -> Vec<Stored> {
        await_stored(name, || self.events(name), |events| events.len() >= count)
    }

    fn select(&self, measurement: &str, condition: &str) -> Vec<Stored> {
        let rows = self.influxdb.query(&format!("SELECT * FROM {measurement} WHERE {condition}"));
        let mut stored: Vec<_> = rows.into_iter().map(Stored::new).collect();
        stored.sort_by_key(|one| one.time);
        stored
    }
}

/// Prints each new state, so that a test that waits in vain shows what was there.
#[track_caller]
fn await_stored(
    what: &str,
    select: impl Fn() -> Vec<Stored>,
    condition: impl Fn(&[Stored]) -> bool,
) -> Vec<Stored> {
    let mut count = 0;
    wait_until(what, || {
        let stored = select();
        if let Some(last) = stored.last().filter(|_| stored.len() != count) {
            count = stored.len();
            println!("{what}: {count}, up to {:?} at {} ({})", last.value, last.time, last.status);
        }
        condition(&stored)
    });
    // A query may have seen half of a write.
    select()
}
