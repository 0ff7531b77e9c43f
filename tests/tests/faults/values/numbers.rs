//! Values that are no numbers, reads that fail, and units that change.

use meterd_tests::scripted::{ScriptedMeter, alter_blocks, alter_sums, ivk101, vkt9};
use meterd_tests::{Plant, Stored};

use super::{course, ends_with, heat, modbus_plant, plant, put_hours};

const INVALID: (Option<f64>, u64) = (None, Stored::INVALID);
const NOON: &str = "2025-06-10T12:30";

#[test]
fn nan_and_infinity_in_a_modbus_register_are_null_and_the_rest_is_delivered() {
    let meter = ScriptedMeter::start(heat(&[f32::NAN, 5.0, f32::INFINITY, f32::NEG_INFINITY, 6.0]));
    let plant = modbus_plant(&meter);
    let _collector = plant.run();
    let heat = plant.await_that("live", "heat", ends_with(6.0));
    assert_eq!(course(&heat), [INVALID, (Some(5.0), 0), INVALID, (Some(6.0), 0)]);
    let others = plant.await_readings("live", "t", heat.len());
    assert_eq!((others[0].time, course(&others)), (heat[0].time, vec![(Some(70.0), 0)]));
}

#[test]
fn nan_in_a_vkt9_is_null_in_live_values_and_archives() {
    let meter = ScriptedMeter::start(|request| {
        let mut reply = vkt9("depth=2", NOON, request)?;
        if request.starts_with(&[4, 0, 41]) {
            reply[6..10].copy_from_slice(&f32::NAN.to_be_bytes());
        }
        let infinity = f32::INFINITY.to_le_bytes();
        Some(alter_blocks(reply, 44, |block| block[4..8].copy_from_slice(&infinity)))
    });
    let plant = Plant::new(&meter.bus(), "plugin = 'vkt9'\nstreams = ['live', 'hourly']");
    let _collector = plant.run();
    for stream in ["live", "hourly"] {
        assert_eq!(course(&plant.await_readings(stream, "q_total", 1)), [INVALID]);
        let other = &plant.await_readings(stream, "hs1.t1", 1)[0];
        assert!(other.value.is_some() && other.status == 0, "{other:?}");
    }
}

#[test]
fn nan_in_an_ivk101_record_is_null_and_the_rest_is_delivered() {
    let meter = ScriptedMeter::start(|request| {
        let spoil = |record: &mut [u8]| record[4..8].copy_from_slice(&f32::NAN.to_be_bytes());
        Some(alter_sums(ivk101("depth=2", "2025-06-01", request)?, ["2025-05-01", NOON], spoil))
    });
    let plant = plant(&meter, "ivk101", "two_hourly_sum");
    let _collector = plant.run();
    assert_eq!(course(&plant.await_readings("two_hourly_sum", "volume_forward", 2)), [INVALID]);
    let others = plant.await_readings("two_hourly_sum", "flow_mean", 2);
    assert!(others.iter().all(|other| other.value.is_some() && other.status == 0));
}

#[test]
fn nan_in_a_km9_row_is_null_and_the_rest_is_delivered() {
    let plant = Plant::with_card("hourly");
    put_hours(&plant, "2025-06-20", &[("10:00", 5.0), ("11:00", f32::NAN), ("12:00", 6.0)]);
    let _collector = plant.run();
    let masses = plant.await_readings("hourly", "sys1.M1", 3);
    assert_eq!(course(&masses), [(Some(5.0), 0), INVALID, (Some(6.0), 0)]);
    assert_eq!(course(&plant.await_readings("hourly", "sys1.t1", 3)), [(Some(70.0), 0)]);
}

#[test]
fn a_failed_read_is_never_a_zero() {
    let meter = ScriptedMeter::start(heat(&[5.0]));
    let plant = modbus_plant(&meter);
    let _collector = plant.run();
    plant.await_readings("live", "heat", 1);
    // A gateway that cannot reach it, a reply cut short, and silence.
    let mut failures = [Some(vec![0x83, 11]), Some(vec![3, 2, 0, 0]), None].into_iter();
    let mut then = heat(&[6.0]);
    meter.play(move |request| failures.next().unwrap_or_else(|| then(request)));
    let heat = plant.await_that("live", "heat", ends_with(6.0));
    assert_eq!(course(&heat), [(Some(5.0), 0), (Some(6.0), 0)]);
    assert!(!plant.events("device_offline").is_empty());
}

#[test]
fn a_vkt9_poll_that_fails_halfway_gives_no_record() {
    let meter = ScriptedMeter::start(|request| match request {
        [4, 1, ..] => Some(vec![0x84, 4]),
        _ => vkt9("", NOON, request),
    });
    let plant = plant(&meter, "vkt9", "live");
    let _collector = plant.run();
    plant.await_events("device_offline", 1);
    assert!(meter.take_requests().iter().any(|request| request.starts_with(&[4, 0, 41])));
    assert!(plant.readings("live", "q_total").is_empty());
}

/// A VKT-9 whose live `q_total`, and that of each hour from noon on, is this much in the unit with
/// that code. The hours before have 1000.
fn in_unit(code: u8, amount: f32, clock: &'static str) -> impl Fn(&[u8]) -> Option<Vec<u8>> {
    move |request| {
        let mut reply = vkt9("depth=4", clock, request)?;
        if request.starts_with(&[4, 0, 41]) {
            reply[2..6].copy_from_slice(&(amount as u32).to_be_bytes());
            reply[6..10].copy_from_slice(&amount.fract().to_be_bytes());
            reply[35] = code;
        }
        let reply = alter_blocks(reply, 44, |block| {
            let amount = if block[3] < 12 { 1000.0 } else { amount };
            block[4..8].copy_from_slice(&amount.to_le_bytes());
        });
        Some(alter_blocks(reply, 106, |block| block[101] = code))
    }
}

#[test]
fn a_changed_energy_unit_changes_neither_quantity_nor_unit_nor_status() {
    let meter = ScriptedMeter::start(in_unit(0, 1000.0, NOON));
    let device = format!("plugin = 'vkt9'\nstreams = ['live', 'hourly']\n{}", Plant::QUICK);
    let plant = Plant::new(&meter.bus(), &device);
    let _collector = plant.run();
    plant.await_readings("hourly", "q_total", 4);
    // As a 32-bit float, this is a little less than 1000 Gcal.
    meter.play(in_unit(1, 4186.8, "2025-06-10T13:30"));
    let hourly = plant.await_readings("hourly", "q_total", 5);
    let live = plant.await_that("live", "q_total", |all| course(all).len() > 1);
    for reading in hourly.iter().chain(&live) {
        assert!((reading.value.unwrap() - 4186.8).abs() < 0.001, "{reading:?}");
        let kind = (reading.text("measurement"), reading.text("unit"), reading.status);
        assert_eq!(kind, ("heat_energy", "GJ", 0));
    }
}
