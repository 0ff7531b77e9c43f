//! The blocks of an archive page, by byte.

use super::*;
use crate::Layout;
use crate::table::{Row, each, row};

const MINUTES: Type = plain(U16, ("elapsed_time", "min")).period();

const COMMON: &[Row] = &[
    row(4, &["q_total"], heat(F32).period()),
    row(8, &["t_cold"], TEMPERATURE),
    row(10, &["p_cold"], PRESSURE_KGF),
    row(12, &["t_air"], TEMPERATURE),
    row(14, POWER_TIMERS, MINUTES),
    row(18, COMMON_FAULTS, FAULTS),
    each(22, AUX, ".total", aux_amount(F32).period()),
    each(34, AUX, ".time_run", MINUTES),
    row(40, &["faults_aux"], FAULTS),
];

const AMOUNTS: &[Row] = &[
    row(0, ENERGIES, heat(F32).period()),
    row(8, MASSES, mass(F32).period()),
    row(32, &["dm"], mass(F32).period()),
    row(36, VOLUMES, volume(F32).period()),
];

const REST_1_1: &[Row] = &[
    row(60, TEMPERATURES, TEMPERATURE),
    row(66, DIFFERENCES, DIFFERENCE),
    row(72, PRESSURES, PRESSURE),
    row(78, TIMERS, MINUTES),
    row(94, &["faults_channel"], WIDE_FAULTS),
    row(98, &["faults_system"], FAULTS),
    row(100, &["scheme"], CODE),
];

const REST_1_0: &[Row] = &[
    row(60, TEMPERATURES, TEMPERATURE),
    each(66, TEMPERATURES, "_weighted", TEMPERATURE),
    row(72, DIFFERENCES, DIFFERENCE),
    row(78, PRESSURES, PRESSURE),
    row(84, &["time_run", "time_stop"], MINUTES),
    row(88, &["faults_channel"], WIDE_FAULTS),
    row(92, &["faults_system"], FAULTS),
    row(94, &["scheme"], CODE),
];

const COMMON_TOTALS: &[Row] = &[
    row(4, &["q_total"], heat(F32).total()),
    row(8, POWER_TIMERS, TIMER),
    each(16, AUX, ".total", aux_amount(F32).total()),
    each(28, AUX, ".time_run", TIMER),
];

const TOTALS: &[Row] = &[
    row(0, ENERGIES, heat(F32).total()),
    row(8, MASSES, mass(F32).total()),
    row(32, &["dm"], mass(F32)),
    row(36, VOLUMES, volume(F32).total()),
];

const TOTALS_REST_1_1: &[Row] = &[row(60, TIMERS, TIMER), row(92, &["scheme"], CODE)];

const TOTALS_REST_1_0: &[Row] = &[
    row(60, &["time_run", "time_stop"], TIMER),
    row(68, &["time_fault1", "time_fault2", "time_fault3"], TIMER),
    row(80, &["time_fault4", "time_fault5", "time_fault6"], TIMER),
    row(92, &["scheme"], CODE),
];

/// The maps of one kind of page.
pub struct PageMap {
    pub common: &'static [Row],
    /// The amounts, which both layouts share, and the rest.
    pub heat_system: [&'static [Row]; 2],
    /// Where a heat-system block names its energy unit.
    pub unit_at: Option<usize>,
}

impl PageMap {
    pub fn new(holds_totals: bool, layout: Layout) -> Self {
        let (common, heat_system, unit_at) = match (holds_totals, layout) {
            (false, Layout::V1_1) => (COMMON, [AMOUNTS, REST_1_1], Some(101)),
            (false, Layout::V1_0) => (COMMON, [AMOUNTS, REST_1_0], None),
            (true, Layout::V1_1) => (COMMON_TOTALS, [TOTALS, TOTALS_REST_1_1], Some(93)),
            (true, Layout::V1_0) => (COMMON_TOTALS, [TOTALS, TOTALS_REST_1_0], None),
        };
        Self { common, heat_system, unit_at }
    }
}
