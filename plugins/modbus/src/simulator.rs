//! Plays any profile. Each value is a function of the clock.

use std::sync::Arc;

use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::modbus::{Framing, Server, exception};
use meterd_sdk::simulator::{Effect, seconds, wave};
use meterd_sdk::{Kind, Quantity, Simulator, Value};

use crate::plan::{Span, TABLES, holds_bits};
use crate::point::{Encoding, Point};
use crate::profile::Profile;

/// A quantity's usual value in its standard unit, and how far it swings.
const TYPICAL: &[(&str, f64, f64)] = &[
    ("voltage", 230.0, 3.0),
    ("current", 5.0, 1.0),
    ("frequency", 50.0, 0.04),
    ("electric_power", 1.1, 0.22),
    ("apparent_power", 1150.0, 230.0),
    ("reactive_power", 330.0, 66.0),
    ("power_factor", 0.95, 0.02),
    ("heat_power", 350.0, 40.0),
    ("temperature", 18.0, 2.0),
    ("pressure", 550.0, 20.0),
    ("level", 1200.0, 60.0),
    ("ratio", 60.0, 3.0),
    ("density", 540.0, 2.0),
    ("dose_rate", 0.12, 0.02),
    ("code", 0.0, 0.0),
];

/// Totals count from the start of 2024.
const INSTALLED: i64 = 1_704_067_200;

pub struct Player {
    server: Server,
    profile: Arc<Profile>,
}

impl Player {
    pub fn new(address: u8, framing: Framing, profile: Arc<Profile>) -> Self {
        Self { server: Server::new(address, framing), profile }
    }
}

impl Simulator for Player {
    fn receive(&mut self, now: DateTime, bytes: &[u8]) -> Vec<Effect> {
        self.server.serve(bytes, |request| answer(&self.profile, now, request))
    }
}

fn answer(profile: &Profile, now: DateTime, request: &[u8]) -> Result<Vec<u8>, u8> {
    let asked = asked_span(request)?;
    if !profile.limits.allow(asked) {
        return Err(exception::ILLEGAL_VALUE);
    }
    let is_asked = |span: &Span| {
        span.table == asked.table && span.first <= asked.last && asked.first <= span.last
    };
    if !profile.spans.iter().any(is_asked) {
        return Err(exception::ILLEGAL_ADDRESS);
    }

    let mut words = vec![0_u16; asked.count() as usize];
    let mut write = |span: usize, mask: u64, bits: &dyn Fn() -> u64| {
        let Some(span) = profile.spans.get(span).filter(|span| is_asked(span)) else { return };
        let bits = bits() & mask;
        for register in span.first.max(asked.first)..=span.last.min(asked.last) {
            let shift = 16 * (span.last - register);
            let word = &mut words[usize::from(register - asked.first)];
            *word = *word & !(mask >> shift) as u16 | (bits >> shift) as u16;
        }
    };
    for (number, point) in (0..).zip(&profile.points) {
        let mask = if let Encoding::Bit(bit) = point.format.encoding { 1 << bit } else { u64::MAX };
        write(point.span, mask, &|| content(point, number, now));
    }
    // Status bits go last, and say that all is well.
    for rule in profile.points.iter().flat_map(|point| &point.rules) {
        write(rule.span, 1 << rule.bit, &|| u64::from(!rule.when_set) << rule.bit);
    }

    let pack = |bits: &[u16]| bits.iter().rev().fold(0, |byte, bit| byte << 1 | (*bit & 1) as u8);
    let mut data: Vec<u8> = if holds_bits(asked.table) {
        words.chunks(8).map(pack).collect()
    } else {
        words.iter().flat_map(|word| word.to_be_bytes()).collect()
    };
    data.insert(0, data.len() as u8);
    Ok(data)
}

fn asked_span(request: &[u8]) -> Result<Span, u8> {
    let &[function, first_high, first_low, count_high, count_low] = request else {
        return Err(exception::ILLEGAL_FUNCTION);
    };
    let known = TABLES.iter().find(|(_, table)| *table as u8 == function);
    let &(_, table) = known.ok_or(exception::ILLEGAL_FUNCTION)?;
    let first = u16::from_be_bytes([first_high, first_low]);
    let more = u16::from_be_bytes([count_high, count_low]).checked_sub(1);
    let last = first.checked_add(more.ok_or(exception::ILLEGAL_VALUE)?);
    Ok(Span { table, first, last: last.ok_or(exception::ILLEGAL_ADDRESS)? })
}

/// A point's bytes, in the wire's order.
fn content(point: &Point, number: u32, now: DateTime) -> u64 {
    let format = point.format;
    let (least, greatest) = format.limits();
    let raw = (value(point, number, now) - point.offset) / point.scale;
    let whole = raw.round() as i128;
    let bits = match format.encoding {
        Encoding::Float => format.bits_of_float(raw),
        Encoding::Bit(_) => format.bits_of_whole((seconds(now) / 60 + i64::from(number)).into()),
        _ if point.kind == Kind::Total => format.bits_of_whole(whole.rem_euclid(greatest + 1)),
        _ if (least..=greatest).contains(&whole) => format.bits_of_whole(whole),
        // The usual value is beyond this register, so the meter must be made for other ones.
        _ => format.bits_of_whole(greatest / 2 + (wave(now, 600.0) * 100.0) as i128),
    };
    point.order.apply(if point.invalid.contains(&bits) { bits ^ 1 } else { bits }, format.width())
}

/// In the point's own unit.
fn value(point: &Point, number: u32, now: DateTime) -> f64 {
    let standard = if point.kind == Kind::Total {
        let hours = (seconds(now) - INSTALLED).max(0) as f64 / 3600.0;
        let share = if point.name.contains("export") { 0.01 } else { 1.0 };
        hours * 1.1 * share + f64::from(number)
    } else {
        let typical = TYPICAL.iter().find(|(quantity, ..)| *quantity == point.quantity);
        let &(_, usual, swing) = typical.unwrap_or(&("", 20.0, 2.0));
        usual + swing * (0.9 * wave(now, 900.0) + 0.1 * wave(now, 37.0 + f64::from(number)))
    };
    let conversion = Quantity::named(&point.quantity)
        .and_then(|known| known.conversion(known.unit, &point.unit));
    conversion.and_then(|to| to.apply(Value::F64(standard)).number()).unwrap_or(standard)
}
