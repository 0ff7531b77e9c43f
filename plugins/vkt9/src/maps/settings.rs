//! The holding registers that decide a bill.

use super::*;
use crate::table::{Row, each, row};

// The vendor gives no units for the settings of a channel that counts electricity.
const FLOW: Type = pulsed(CUBIC_METRES_AN_HOUR, NUMBER);

pub const COMMON: &[Row] = &[
    row(40010, &["summer_time"], CODE),
    row(40085, &["demo_mode", "accelerated_mode"], CODE),
    each(40103, PULSE_INPUTS, ".pulse_weight", pulsed(("volume", "l"), NUMBER)),
    each(40121, PULSE_INPUTS, ".contract", FLOW),
    each(40139, PULSE_INPUTS, ".high", FLOW),
    each(40157, PULSE_INPUTS, ".low", FLOW),
    each(40175, PULSE_INPUTS, ".cutoff", FLOW),
    each(40232, THERMOMETERS, ".curve", CODE),
    each(40240, THERMOMETERS, ".contract", TEMPERATURE),
    each(40248, THERMOMETERS, ".high", TEMPERATURE),
    each(40256, THERMOMETERS, ".low", TEMPERATURE),
    each(40264, PRESSURE_SENSORS, ".range", CODE),
    each(40270, PRESSURE_SENSORS, ".current_range", CODE),
    each(40276, PRESSURE_SENSORS, ".contract", PRESSURE_KGF),
    each(40282, PRESSURE_SENSORS, ".high", PRESSURE_KGF),
    each(40288, PRESSURE_SENSORS, ".low", PRESSURE_KGF),
    row(40327, &["energy_unit"], CODE),
    row(40328, &["report_day"], plain(U8, NUMBER)),
    row(40330, &["imbalance_factor"], plain(F32, NUMBER)),
    row(40332, &["t_air.source", "q_total.formula", "season", "season_switch"], CODE),
    row(40336, &["summer_day", "summer_month", "winter_day", "winter_month"], plain(U8, NUMBER)),
    row(40340, &["season_signal", "t_cold.source", "p_cold.source"], CODE),
    row(40343, &["t_cold.contract_winter", "t_cold.contract_summer"], TEMPERATURE),
    row(40345, &["p_cold.contract_winter", "p_cold.contract_summer"], PRESSURE_KGF),
    row(40347, &["t_cold.remote"], TEMPERATURE),
    row(40486, &["aux.on_fault", "aux.on_high", "aux.on_low", "aux.on_cutoff"], CODE),
];

const CHANNEL_REACTIONS: Names = &[
    "on_v1_fault",
    "on_v2_fault",
    "on_v3_fault",
    "on_flow_high",
    "on_flow_low",
    "on_flow_cutoff",
    "on_t_fault",
    "on_t_range",
    "on_p_fault",
    "on_p_range",
];
const SYSTEM_REACTIONS: Names = &[
    "on_external",
    "on_dt_negative",
    "on_dt_low",
    "on_imbalance_small",
    "on_imbalance_large",
    "on_q_heating_negative",
    "on_q_hot_water_negative",
];
const PIPE_REACTIONS: Names = &["on_empty_pipe", "on_reverse"];

/// From a heat system's first register.
pub const HEAT_SYSTEM: &[Row] = &[
    row(0, &["scheme_winter", "scheme_summer"], CODE),
    row(2, &["dt_min"], DIFFERENCE),
    row(3, &["common_fault_mask"], WIDE_CODE),
    row(4, &["scheme_switch", "scheme_signal"], CODE),
    row(6, &["extra1", "extra2", "extra3", "extra4", "extra5"], CODE),
    each(11, CHANNEL_REACTIONS, "_winter", CODE),
    each(21, SYSTEM_REACTIONS, "_winter", CODE),
    each(28, CHANNEL_REACTIONS, "_summer", CODE),
    each(38, SYSTEM_REACTIONS, "_summer", CODE),
    each(45, PIPE_REACTIONS, "_winter", CODE),
    each(47, PIPE_REACTIONS, "_summer", CODE),
];
