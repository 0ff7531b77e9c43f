//! A block of flats, as a function of time: `hs1` heats it, and `hs2` is its hot-water loop.
//!
//! No third pipe is connected. `aux7` counts cold water and `aux8` electricity. Every fifth night
//! the thermometer `hs2.t2` is open for an hour. Times are seconds on the meter's clock.

use std::f64::consts::TAU;

use meterd_sdk::jiff::civil::DateTime;

pub const COMMISSIONED: DateTime = DateTime::constant(2020, 1, 1, 0, 0, 0, 0);
/// The same moment in seconds.
pub const START: i64 = 1_577_836_800;
pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;
pub const REPORT_DAY: i8 = 25;
pub const AUX_KINDS: [u16; 3] = [1, 2, 0];

const LITRES_A_PULSE: f64 = 10.0;
const CONTRACT_TEMPERATURE: f64 = 50.0;
const FAULT_EVERY: i64 = 5 * DAY;
const FAULT_BEGINS: i64 = 3 * HOUR;
/// The load swings about 1: each swing's size and period.
const SWINGS: [(f64, f64); 3] = [(0.15, 86_400.0), (0.1, 1_000_003.0), (0.02, 610.0)];

/// Each counter, the point that shows its rate, and that rate an hour at a load of 1.
const COUNTERS: &[(&str, &str, f64)] = &[
    ("q_total", "w_total", 0.402),
    ("aux7.total", "aux7.rate", 1.9),
    ("aux8.total", "aux8.rate", 14.0),
    ("hs1.q_heating", "hs1.w_heating", 0.3),
    ("hs1.m1", "hs1.gm1", 12.0),
    ("hs1.m2", "hs1.gm2", 11.98),
    ("hs1.dm", "hs1.dgm", 0.02),
    ("hs1.v1", "hs1.gv1", 12.35),
    ("hs1.v2", "hs1.gv2", 12.15),
    ("hs2.q_heating", "hs2.w_heating", 0.036),
    ("hs2.q_hot_water", "hs2.w_hot_water", 0.066),
    ("hs2.m1", "hs2.gm1", 4.2),
    ("hs2.m2", "hs2.gm2", 3.0),
    ("hs2.dm", "hs2.dgm", 1.2),
    ("hs2.v1", "hs2.gv1", 4.27),
    ("hs2.v2", "hs2.gv2", 3.03),
];

/// Each point at a load of 1, and how much it rises with the load.
const LEVELS: &[(&str, f64, f64)] = &[
    ("t_air", -4.0, -25.0),
    ("t8", -4.0, -25.0),
    ("t_cold", 5.0, 1.0),
    ("t7", 5.0, 1.0),
    ("hs1.t1", 80.0, 20.0),
    ("hs1.t2", 55.0, 18.0),
    ("hs1.dt1", 25.0, 2.0),
    ("hs1.p1", 0.62, 0.05),
    ("hs1.p2", 0.41, -0.03),
    ("hs2.t1", 60.0, 4.0),
    ("hs2.t2", 48.0, 3.0),
    ("hs2.dt1", 12.0, 1.0),
    ("hs2.p1", 0.55, -0.04),
    ("hs2.p2", 0.47, -0.05),
];

/// Hours at a load of 1 that equal the work done by this time.
fn load_hours(time: i64) -> f64 {
    let age = (time - START).max(0) as f64;
    let swung =
        |(size, period): (f64, f64)| size * period / TAU * (1.0 - (age / period * TAU).cos());
    (age + SWINGS.map(swung).iter().sum::<f64>()) / HOUR as f64
}

fn minutes(time: i64) -> i64 {
    (time - START).max(0) / 60
}

fn fault_seconds(time: i64) -> i64 {
    let age = (time - START).max(0);
    age / FAULT_EVERY * HOUR + (age % FAULT_EVERY - FAULT_BEGINS).clamp(0, HOUR)
}

/// What counters gained and what sensors showed on average, between two times.
pub struct Span {
    load_hours: f64,
    minutes: i64,
    fault_minutes: i64,
    load: f64,
    /// The part of the time in which the thermometer was open.
    faulty: f64,
}

impl Span {
    pub fn period(start: i64, end: i64) -> Self {
        let gained = load_hours(end) - load_hours(start);
        let length = (end - start).max(1) as f64;
        Self {
            load_hours: gained,
            minutes: minutes(end) - minutes(start),
            fault_minutes: fault_seconds(end) / 60 - fault_seconds(start) / 60,
            load: gained * HOUR as f64 / length,
            faulty: (fault_seconds(end) - fault_seconds(start)) as f64 / length,
        }
    }

    /// The counters since commissioning, and the sensors in this second.
    pub fn moment(time: i64) -> Self {
        let Self { load, faulty, .. } = Self::period(time, time + 1);
        Self { load, faulty, ..Self::period(START, time) }
    }

    /// A live or archive point, in the unit of its live register.
    pub fn value(&self, name: &str) -> f64 {
        for (counter, rate, an_hour) in COUNTERS {
            if name == *counter {
                return an_hour * self.load_hours;
            } else if name == *rate {
                return an_hour * self.load;
            }
        }
        let sensor = name.strip_suffix("_weighted").unwrap_or(name);
        if let Some((_, level, rise)) = LEVELS.iter().find(|(known, ..)| *known == sensor) {
            let measured = level + rise * (self.load - 1.0);
            let substituted = if sensor == "hs2.t2" { self.faulty } else { 0.0 };
            return measured + (CONTRACT_TEMPERATURE - measured) * substituted;
        }
        match name {
            "hs2.time_normal" => (self.minutes - self.fault_minutes) as f64,
            "hs2.time_fault" | "hs2.time_fault1" => self.fault_minutes as f64,
            "hs2.faults_channel" if self.faulty > 0.0 => 128.0,
            "time_on" | "operating_time" | "hs1.time_run" | "hs1.time_normal" | "hs2.time_run"
            | "aux7.time_run" | "aux8.time_run" => self.minutes as f64,
            "p_cold" => 0.3923,
            "battery_voltage" => 3.62,
            "battery_voltage_min" => 3.55,
            "battery_left" => 87.5,
            "battery_days" => 2900.0,
            "power_resets" | "setup_entries" => 3.0,
            _ if name.ends_with("_checksum") => f64::from(name.bytes().map(u16::from).sum::<u16>()),
            _ => name.rsplit_once('.').map_or(0.0, |(owner, part)| self.detail(owner, part)),
        }
    }

    fn detail(&self, owner: &str, part: &str) -> f64 {
        let is_unused = owner.ends_with('3') || owner == "aux9";
        let counter = COUNTERS.iter().find(|(counter, ..)| counter.starts_with(owner));
        let pulses = counter.map_or(0.0, |(.., an_hour)| an_hour * 1000.0 / LITRES_A_PULSE);
        let measured =
            || counter.map_or_else(|| self.value(owner), |(_, rate, _)| self.value(rate));
        match part {
            "diagnosis" if is_unused => 4.0,
            "diagnosis" if owner == "hs2.t2" && self.faulty > 0.0 => 2.0,
            _ if is_unused => 0.0,
            "scheme" => setting(&format!("{owner}.scheme_winter")),
            "pulse_rate" => pulses * self.load / HOUR as f64,
            "pulses" => (pulses * self.load_hours).floor(),
            "measured" => measured(),
            "resistance" => 100.0 + 0.385 * measured(),
            "current" => 4.0 + 16.0 * measured() / 1.569,
            "adc" => 20_000.0 + 100.0 * measured(),
            _ => 0.0,
        }
    }
}

/// A point of the stream `settings`.
pub fn setting(name: &str) -> f64 {
    let (owner, part) = name.rsplit_once('.').unwrap_or(("", name));
    let sensor = owner.rsplit('.').next().and_then(|sensor| sensor.chars().next());
    match (sensor, part) {
        (_, "report_day") => REPORT_DAY.into(),
        (_, "imbalance_factor") => 1.02,
        (_, "summer_day" | "winter_day") => 15.0,
        (_, "summer_month") => 5.0,
        (_, "winter_month") => 9.0,
        (_, "formula") => 85.0,
        (_, "source") if owner == "t_air" => 7.0,
        // The thermometer t7, and the contract pressure.
        (_, "source") => 6.0,
        (_, "scheme_winter" | "scheme_summer") => 1.0 + f64::from(owner == "hs2"),
        (_, "dt_min") => 3.0,
        (_, "pulse_weight") => LITRES_A_PULSE,
        (Some('t'), "contract") => CONTRACT_TEMPERATURE,
        (Some('t'), "high") => 150.0,
        (Some('t'), "contract_winter") => 5.0,
        (Some('t'), "contract_summer") => 15.0,
        (Some('p'), "range") => 7.0,
        (Some('p'), "current_range") => 1.0,
        (Some('p'), "contract" | "contract_winter" | "contract_summer") => 4.0,
        (Some('p'), "high") => 16.0,
        (Some('v' | 'a'), "contract") => 10.0,
        (Some('v' | 'a'), "high") => 45.0,
        (Some('v' | 'a'), "low") => 0.3,
        (Some('v' | 'a'), "cutoff") => 0.1,
        _ => 0.0,
    }
}
