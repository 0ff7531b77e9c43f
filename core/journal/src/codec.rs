//! A record as a row of the table `records`.
//!
//! The body is, in postcard's encoding: the nanoseconds beyond the row's millisecond, the meter's
//! stamp if any, and the event if it is one. Readings follow in runs of one form and status:
//!
//! ```text
//! a byte: form << 6 | has a status << 5 | length - 1;  the status, if not good;  the values
//! ```
//!
//! Last comes a CRC-32 of the row's seq, series, kind and time, and of the body.

use std::sync::Arc;

use jiff::civil::DateTime;
use jiff::{SignedDuration, Timestamp};
use meterd_model::{Body, Digest, Event, Origin, Reading, Record, Series, Status, Value};
use serde::de::DeserializeOwned;

use crate::rows::ARCHIVE;

const NULL: u8 = 0;
const F32: u8 = 1;
const F64: u8 = 2;
/// An f64 with few digits, as a varint of `digits << 3 | decimals`.
const DECIMAL: u8 = 3;
const HAS_STATUS: u8 = 1 << 5;
const MAX_RUN: u8 = 32;
const POWERS_OF_TEN: [f64; 8] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7];
/// Up to here, a decimal is shorter than the f64.
const MAX_DIGITS: f64 = 1e13;

type Stamp = (i16, [i8; 5], i32);

/// The columns beside the body.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub seq: u64,
    pub series: i64,
    pub kind: u8,
    pub time: i64,
}

impl Head {
    pub fn of(seq: u64, kind: u8, record: &Record) -> Self {
        let series = record.series.id().cast_signed();
        Self { seq, series, kind, time: record.time.as_millisecond() }
    }

    fn checksum(self, body: &[u8]) -> [u8; 4] {
        let columns = [self.seq.cast_signed(), self.series, self.kind.into(), self.time];
        let mut crc = flate2::Crc::new();
        crc.update(columns.map(i64::to_le_bytes).as_flattened());
        crc.update(body);
        crc.sum().to_le_bytes()
    }
}

/// The same for all series of a device's stream, whatever their labels and layouts.
pub fn archive_id(series: &Series) -> i64 {
    Digest::default().field(series.device()).field(series.stream()).finish().cast_signed()
}

/// Tells apart the events that one log has for one time.
pub fn event_id(record: &Record) -> Option<i64> {
    record.event().map(|event| event.digest().finish().cast_signed())
}

pub fn key_id(key: &str) -> i64 {
    Digest::default().field(key).finish().cast_signed()
}

/// Replaces the content of `out` with the body.
pub fn encode(head: Head, record: &Record, out: &mut Vec<u8>) -> postcard::Result<()> {
    out.clear();
    let stamp: Option<Stamp> = record.meter_time.map(|time| {
        let fields = [time.month(), time.day(), time.hour(), time.minute(), time.second()];
        (time.year(), fields, time.subsec_nanosecond())
    });
    let nanoseconds = record.time.subsec_nanosecond() % 1_000_000;
    postcard::to_io(&(nanoseconds, stamp, record.event()), &mut *out)?;
    if let Body::Readings(readings) = &record.body {
        encode_readings(readings, out)?;
    }
    let checksum = head.checksum(out);
    out.extend_from_slice(&checksum);
    Ok(())
}

fn encode_readings(readings: &[Reading], out: &mut Vec<u8>) -> postcard::Result<()> {
    let mut run = None;
    let (mut run_at, mut run_length) = (0, 0);
    for &Reading { value, status } in readings {
        let (form, decimal) = match value {
            Value::Null => (NULL, None),
            Value::F32(_) => (F32, None),
            Value::F64(number) => to_decimal(number).map_or((F64, None), |it| (DECIMAL, Some(it))),
        };
        if run == Some((form, status)) && run_length < MAX_RUN {
            out[run_at] += 1;
            run_length += 1;
        } else {
            (run, run_at, run_length) = (Some((form, status)), out.len(), 1);
            out.push(form << 6 | if status.is_good() { 0 } else { HAS_STATUS });
            if !status.is_good() {
                postcard::to_io(&status.0, &mut *out)?;
            }
        }
        match (value, decimal) {
            (_, Some(decimal)) => drop(postcard::to_io(&decimal, &mut *out)?),
            (Value::Null, _) => {}
            (Value::F32(number), _) => out.extend(number.to_le_bytes()),
            (Value::F64(number), _) => out.extend(number.to_le_bytes()),
        }
    }
    Ok(())
}

/// None unless it decodes to the very same bits.
fn to_decimal(number: f64) -> Option<i64> {
    let scaled = (0..).zip(POWERS_OF_TEN).map(|(decimals, power)| (decimals, number * power));
    scaled
        .take_while(|(_, digits)| digits.abs() < MAX_DIGITS)
        .map(|(decimals, digits)| ((digits + 0.5_f64.copysign(digits)) as i64) << 3 | decimals)
        .find(|&decimal| from_decimal(decimal).to_bits() == number.to_bits())
}

fn from_decimal(decimal: i64) -> f64 {
    (decimal >> 3) as f64 / POWERS_OF_TEN[(decimal & 7) as usize]
}

/// None if the row is damaged.
pub fn decode(head: Head, body: &[u8], series: Arc<Series>) -> Option<Record> {
    let (mut rest, checksum) = body.split_last_chunk()?;
    if head.checksum(rest) != *checksum {
        return None;
    }
    let (nanoseconds, stamp, event): (i32, Option<Stamp>, Option<Event>) = take(&mut rest)?;
    let time = Timestamp::from_millisecond(head.time).ok()?;
    let time = time.checked_add(SignedDuration::from_nanos(nanoseconds.into())).ok()?;
    let meter_time = stamp.map(|(year, [month, day, hour, minute, second], nanosecond)| {
        DateTime::new(year, month, day, hour, minute, second, nanosecond)
    });
    let body = match event {
        Some(event) => Body::Event(event),
        None => Body::Readings(decode_readings(rest, series.layout().points().len())?),
    };
    let origin = if head.kind == ARCHIVE { Origin::Archive } else { Origin::Live };
    Some(Record { series, origin, time, meter_time: meter_time.transpose().ok()?, body })
}

fn decode_readings(mut rest: &[u8], expected: usize) -> Option<Vec<Reading>> {
    let mut readings = Vec::with_capacity(expected);
    while let Some(&run) = rest.split_off_first() {
        let status = if run & HAS_STATUS == 0 { Status::GOOD } else { Status(take(&mut rest)?) };
        for _ in 0..=run % MAX_RUN {
            let value = match run >> 6 {
                NULL => Value::Null,
                F32 => Value::F32(take(&mut rest)?),
                F64 => Value::F64(take(&mut rest)?),
                _ => Value::F64(from_decimal(take(&mut rest)?)),
            };
            readings.push(Reading { value, status });
        }
    }
    Some(readings)
}

fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(value)
}
