//! The collector. It knows no meter family and no wire protocol.
//!
//! ```text
//! meter ── bus ── schedule ⇄ plugin
//!                     │
//!                 normalise ── journal ─┬─ sink (MQTT, InfluxDB)
//!                                       └─ web, export
//! ```

pub mod broker;
pub mod bus;
mod clock;
pub mod collector;
pub mod config;
pub mod control;
pub mod format;
pub mod health;
pub mod journal;
pub mod normalise;
pub mod plugin;
pub mod repeats;
pub mod report;
pub mod schedule;
pub mod simulate;
pub mod sink;
pub mod state;
pub mod task;
mod web;
