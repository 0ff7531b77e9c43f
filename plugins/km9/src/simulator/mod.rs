//! Writes a KM-9's files. Each is a function of how many of its periods have closed.

mod site;

use meterd_sdk::jiff::ToSpan;
use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::simulator::{Effect, seconds};
use meterd_sdk::{Period, Simulator};

use crate::coding::{ByteOrder, Dates};
use crate::files::{Database, FILES};
use crate::settings::Settings;
use crate::{events, periodic};
use site::{COLUMNS, COMMISSIONED, CREATED};

pub struct Meter {
    settings: Settings,
    order: ByteOrder,
    dates: Dates,
    depth: usize,
    /// How many periods had closed when each file was written. The event log goes by hours.
    written: [Option<i64>; FILES.len()],
}

impl Simulator for Meter {
    fn tick(&mut self, now: DateTime) -> Vec<Effect> {
        let mut effects = Vec::new();
        for (index, database) in FILES.iter().enumerate() {
            let closed = closed_periods(database.period.unwrap_or(Period::HOUR), now);
            if self.written[index].replace(closed) != Some(closed) {
                let data = match database.period {
                    Some(_) => self.periodic_file(database, closed),
                    None => self.event_file(database, closed),
                };
                effects.push(Effect::WriteFile { name: database.names[0].into(), data });
            }
        }
        effects
    }
}

fn closed_periods(period: Period, now: DateTime) -> i64 {
    let months = i64::from(now.year() - COMMISSIONED.year()) * 12 + i64::from(now.month()) - 1;
    let closed = match period {
        Period::Seconds(length) => (seconds(now) - seconds(COMMISSIONED)) / i64::from(length),
        Period::Months(length) => months / i64::from(length),
        Period::Unknown => 0,
    };
    closed.max(0)
}

fn put(file: &mut [u8], offset: usize, bytes: &[u8]) {
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

impl Meter {
    pub fn new(settings: Settings, depth: Option<usize>) -> Self {
        Self {
            order: settings.byte_order.unwrap_or(ByteOrder::Little),
            dates: settings.dates.unwrap_or(Dates::Binary),
            depth: depth.unwrap_or(usize::MAX),
            written: [None; FILES.len()],
            settings,
        }
    }

    /// The ring, once rows 0 to `count` − 1 have been written.
    fn ring(&self, database: &Database, count: i64, row: impl Fn(i64) -> Vec<u8>) -> Vec<u8> {
        let depth = self.depth.min(database.rows) as i64;
        let mut ring = vec![0; database.rows * database.row_bytes()];
        for number in (count - depth).max(0)..count {
            put(&mut ring, (number % depth) as usize * database.row_bytes(), &row(number));
        }
        ring
    }

    fn periodic_file(&self, database: &Database, closed: i64) -> Vec<u8> {
        let mut header = vec![0; periodic::HEADER_BYTES];
        header[0] = COLUMNS.len() as u8;
        put(&mut header, periodic::CREATED_AT, &self.dates.encode(CREATED));
        for (position, (name, weighting)) in COLUMNS.into_iter().enumerate() {
            let descriptor = [format!("1{name:\0<6}").as_bytes(), &[weighting]].concat();
            put(&mut header, periodic::DESCRIPTORS_AT + position * descriptor.len(), &descriptor);
        }
        let start = |number: i64| COMMISSIONED.saturating_add(database.span() * number);
        let row = |number| self.periodic_row(start(number), start(number + 1));
        [header, self.ring(database, closed, row)].concat()
    }

    fn periodic_row(&self, start: DateTime, end: DateTime) -> Vec<u8> {
        let stamp = if self.settings.stamp_marks_end { end } else { start };
        let mut row = self.dates.encode(stamp).to_vec();
        row.resize(periodic::VALUES_AT, 0);
        let values = site::values(start, end, self.settings.integrators_are_totals);
        for (value, (_, weighting)) in values.iter().zip(COLUMNS) {
            let weight = values.get(usize::from(weighting));
            let weight = weight.filter(|_| self.settings.divides_weighted).unwrap_or(&1.0);
            row.extend(self.order.arrange(((value * weight) as f32).to_le_bytes()));
        }
        row
    }

    fn event_file(&self, database: &Database, hours: i64) -> Vec<u8> {
        let size = events::DESCRIPTORS_AT + site::DESCRIPTIONS.len() * events::DESCRIPTOR_BYTES;
        let mut header = vec![0; size];
        put(&mut header, 0, &self.order.arrange((size as u32).to_le_bytes()));
        put(&mut header, events::CREATED_AT, &self.dates.encode(CREATED));
        for (index, (code, text)) in site::DESCRIPTIONS.into_iter().enumerate() {
            let offset = events::DESCRIPTORS_AT + index * events::DESCRIPTOR_BYTES;
            put(&mut header, offset, &self.order.arrange(code.to_le_bytes()));
            put(&mut header, offset + 2, &encoding_rs::WINDOWS_1251.encode(text).0);
        }
        let in_round = site::EVENTS.len() as i64;
        let (rounds, rest) = (hours / site::ROUND_HOURS, hours % site::ROUND_HOURS * 3600);
        let in_last = site::EVENTS.iter().filter(|(second, ..)| *second < rest).count() as i64;
        let row = |number: i64| {
            let (second, system, code) = site::EVENTS[(number % in_round) as usize];
            let age = number / in_round * site::ROUND_HOURS * 3600 + second;
            let date = self.dates.encode(COMMISSIONED.saturating_add(age.seconds()));
            [&date[..], &[system], &self.order.arrange(code.to_le_bytes())].concat()
        };
        [header, self.ring(database, rounds * in_round + in_last, row)].concat()
    }
}
