//! A pumping station with three flow meters, whose life repeats every 24 days.
//!
//! Times are seconds since 1970 on the meter's clock.

use std::f64::consts::TAU;
use std::ops::Range;

/// 2020-01-01, when the meter began to work.
pub const COMMISSIONED: i64 = 1_577_836_800;
pub const DAY: i64 = 86_400;
pub const ROUND: i64 = 24 * DAY;

const fn at(day: i64, hour: i64, minute: i64) -> i64 {
    day * DAY + hour * 3600 + minute * 60
}

/// Each channel's mean flow, in m3/h.
pub const FLOWS: [f64; 3] = [42.0, 17.5, 6.2];
pub const POWER_CUT: Range<i64> = at(11, 7, 40)..at(11, 12, 0);
pub const LINK_FAILURE: u8 = 8;
pub const LINK_DOWN_MINUTES: i64 = 12;

/// The time in the round, the channel's index and the error's bit.
pub const ERRORS: [(i64, u8, u8); 8] = [
    (at(1, 14, 10), 2, LINK_FAILURE),
    (at(4, 18, 5), 0, 5),
    (at(8, 3, 27), 1, 1),
    (POWER_CUT.start - 1, 0, 9),
    (at(13, 8, 12), 2, LINK_FAILURE),
    (at(16, 19, 44), 0, 5),
    (at(19, 11, 2), 1, 4),
    (at(22, 6, 31), 0, 2),
];
/// A technician's visit: the time in the round, and the mode.
pub const MODES: [(i64, u8); 2] = [(at(5, 10, 0), 1), (at(5, 10, 20), 0)];
pub const SETTING_CHANGED: i64 = at(5, 10, 5);

/// How many times something that happens at `moment` of each round has happened before `time`.
pub fn times_before(moment: i64, time: i64) -> i64 {
    (time - COMMISSIONED - moment + ROUND - 1).div_euclid(ROUND)
}

/// The seconds with power, up to `time`.
pub fn worked(time: i64) -> i64 {
    let (age, cut) = (time - COMMISSIONED, POWER_CUT.end - POWER_CUT.start);
    age - age / ROUND * cut - (age % ROUND - POWER_CUT.start).clamp(0, cut)
}

/// All that has passed a channel up to `time`, in m3.
pub fn volume(channel: usize, time: i64) -> f64 {
    let hours = worked(time) as f64 / 3600.0;
    let swing = |period: f64, share: f64| {
        share * period / TAU * (hours / period * TAU + channel as f64).sin()
    };
    FLOWS[channel] * (hours + swing(24.0, 0.3) + swing(173.0, 0.1))
}
