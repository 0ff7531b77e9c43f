//! A block of flats on district heating, whose pump stands for two hours in every ten days.

use std::f64::consts::TAU;

use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::simulator::{seconds, wave};

use crate::events::START_BIT;
use crate::periodic::{INTEGRATOR, MEAN};

pub const CREATED: DateTime = DateTime::constant(2019, 12, 28, 14, 37, 45, 0);
pub const COMMISSIONED: DateTime = DateTime::constant(2020, 1, 1, 0, 0, 0, 0);

pub const ROUND_HOURS: i64 = 240;
const STOP_HOUR: i64 = 33;
const STOP_HOURS: i64 = 2;

pub const DESCRIPTIONS: [(u16, &str); 2] = [(1, "G1 < Gmin"), (0x4002, "Перезапуск по WDT")];
/// The second in the round, the system and the code.
pub const EVENTS: [(i64, u8, u16); 3] = [
    (STOP_HOUR * 3600, 1, START_BIT | 1),
    ((STOP_HOUR + STOP_HOURS) * 3600, 1, 1),
    (171 * 3600 + 754, 0, 0x4002),
];

/// Names and weightings. The temperatures are weighted by the mass flow, in position 0.
pub const COLUMNS: [(&str, u8); 14] = [
    ("Gm1", MEAN),
    ("Gm2", MEAN),
    ("t1", 0),
    ("t2", 0),
    ("dt", 0),
    ("Pmpa1", MEAN),
    ("Pmpa2", MEAN),
    ("Wkl", MEAN),
    ("Q", INTEGRATOR),
    ("M1", INTEGRATOR),
    ("M2", INTEGRATOR),
    ("Ton", INTEGRATOR),
    ("TrQ", INTEGRATOR),
    ("TGmin", INTEGRATOR),
];

/// The share of the water that comes back.
const RETURNED: f64 = 0.996;

/// The integrators at `time`, in the order of [`COLUMNS`].
fn totals(time: DateTime) -> [f64; 6] {
    let hours = (seconds(time) - seconds(COMMISSIONED)) / 3600;
    let stood =
        hours / ROUND_HOURS * STOP_HOURS + (hours % ROUND_HOURS - STOP_HOUR).clamp(0, STOP_HOURS);
    let ran = (hours - stood) as f64;
    let swing = |period: f64, share: f64| share * period / TAU * (ran / period * TAU).sin();
    let mass = 20.0 * (ran + swing(24.0, 0.08));
    let heat = 0.5 * (ran + swing(24.0, 0.15) + swing(8694.0, 0.4));
    [heat, mass, mass * RETURNED, hours as f64, ran, stood as f64]
}

/// A period's values in the order of [`COLUMNS`], with the weighted means as means.
pub fn values(start: DateTime, end: DateTime, as_totals: bool) -> Vec<f64> {
    let (before, after) = (totals(start), totals(end));
    let amounts: [f64; 6] = std::array::from_fn(|index| after[index] - before[index]);
    let [heat, mass, returned, hours, ..] = amounts;
    let difference = if mass > 0.0 { 1000.0 * heat / mass } else { 0.0 };
    let back = 46.0 + 3.0 * wave(start, 400_000.0);
    let pressure = 0.62 + 0.02 * wave(start, 50_000.0);
    let flows = [mass / hours, returned / hours];
    let means = [back + difference, back, difference, pressure, pressure - 0.19, heat / hours];
    [&flows[..], &means, if as_totals { &after } else { &amounts }].concat()
}
