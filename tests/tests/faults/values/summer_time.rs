//! Days of 23 and 25 hours, in Berlin.

use meterd_tests::scripted::{ScriptedMeter, alter_sums, ivk101, vkt9, vkt9_moved};
use meterd_tests::{Plant, Stored, km9};

use super::{plant, put_hours, values};

const AUTUMN: &str = "2025-10-26";
/// Of the meter's 01:00, 02:00, 02:00 and 03:00.
const LONG_NIGHT: [&str; 4] = ["23:00:00", "00:00:00", "01:00:00", "02:00:00"];

/// `clock` goes on as if autumn did not set it back.
fn vkt9_in_autumn(clock: &'static str) -> impl Fn(&[u8]) -> Option<Vec<u8>> {
    move |request| Some(vkt9_moved(vkt9("depth=4", clock, request)?, "2025-10-26T03:00", -1))
}

#[test]
fn a_vkt9_day_of_25_hours_has_25_times() {
    let meter = ScriptedMeter::start(vkt9_in_autumn("2025-10-26T05:30"));
    let plant = plant(&meter, "vkt9", "hourly");
    let _collector = plant.run();
    assert_eq!(Stored::clock_times(&plant.await_readings("hourly", "q_total", 4)), LONG_NIGHT);
    assert!(plant.events("archive_gap").is_empty());
}

#[test]
fn a_restart_between_a_vkt9s_two_0200_records_keeps_both() {
    let meter = ScriptedMeter::start(vkt9_in_autumn("2025-10-26T03:30"));
    let plant = plant(&meter, "vkt9", "hourly");
    let mut collector = plant.run();
    plant.await_readings("hourly", "q_total", 4);
    collector.kill();
    meter.play(vkt9_in_autumn("2025-10-26T05:30"));
    let _collector = plant.run();
    let hours = plant.await_readings("hourly", "q_total", 6);
    assert_eq!(Stored::clock_times(&hours[2..]), LONG_NIGHT);
}

#[test]
fn a_day_of_23_hours_has_23_times_and_no_gap() {
    let meter = ScriptedMeter::start(|request| {
        Some(vkt9_moved(vkt9("depth=3", "2025-03-30T04:30", request)?, "2025-03-30T02:00", 1))
    });
    let plant = plant(&meter, "vkt9", "hourly");
    let _collector = plant.run();
    let hours = plant.await_readings("hourly", "q_total", 3);
    assert_eq!(Stored::clock_times(&hours), ["00:00:00", "01:00:00", "02:00:00"]);
    assert!(plant.events("archive_gap").is_empty());
}

#[test]
fn an_hour_that_the_zone_lacks_is_clock_suspect_and_displaces_none() {
    let plant = Plant::with_card("hourly");
    let rows = [("01:00", 1.0), ("02:00", 2.0), ("03:00", 3.0), ("04:00", 4.0)];
    // Each start reads the rows before it again.
    for count in 2..=4 {
        put_hours(&plant, "2025-03-30", &rows[..count]);
        let _collector = plant.run();
        plant.await_readings("hourly", "sys1.M1", count);
    }
    let hours = plant.readings("hourly", "sys1.M1");
    assert_eq!(Stored::clock_times(&hours), ["00:00:00", "01:00:00", "01:00:01?", "02:00:00"]);
    assert_eq!(values(&hours), [1.0, 3.0, 2.0, 4.0]);
    assert!(hours.iter().all(|hour| hour.status & Stored::SUSPECT == 0));
}

#[test]
fn an_ivk101_period_that_autumn_stretches_is_one_record_and_no_gap() {
    let meter = ScriptedMeter::start(|request| ivk101("depth=3", "2025-10-26T06:30", request));
    let plant = plant(&meter, "ivk101", "two_hourly_sum");
    let _collector = plant.run();
    let periods = plant.await_readings("two_hourly_sum", "volume_forward", 3);
    assert_eq!(Stored::clock_times(&periods), ["22:00:00", "00:00:00", "03:00:00"]);
    assert!(plant.events("archive_gap").is_empty());
}

#[test]
fn a_restart_between_an_ivk101s_two_0200_records_keeps_both() {
    let at = |clock: &'static str| {
        move |request: &[u8]| {
            let reply = ivk101("depth=4", clock, request)?;
            Some(alter_sums(reply, ["2025-10-26T04:00", "2026-01-01"], |record| {
                let stamp = u32::from_be_bytes(*record.first_chunk().unwrap());
                record[..4].copy_from_slice(&(stamp - 7200).to_be_bytes());
            }))
        }
    };
    let meter = ScriptedMeter::start(at("2025-10-26T04:30"));
    let plant = plant(&meter, "ivk101", "two_hourly_sum");
    let mut collector = plant.run();
    plant.await_readings("two_hourly_sum", "volume_forward", 4);
    collector.terminate();
    meter.play(at("2025-10-26T08:30"));
    let _collector = plant.run();
    let periods = plant.await_readings("two_hourly_sum", "volume_forward", 6);
    assert_eq!(Stored::clock_times(&periods[3..]), ["00:00:00", "01:00:00", "03:00:00"]);
}

/// Adds the rows one by one. A KM-9 that is opened anew hands over the rows before them again.
fn km9_night(masses: &[f32], is_restarted: bool) -> Vec<Stored> {
    let plant = Plant::with_card("hourly");
    let rows: Vec<_> =
        ["02:00", "02:00", "03:00", "04:00"].into_iter().zip(masses.to_vec()).collect();
    let mut collector = None;
    for count in 1..=rows.len() {
        if is_restarted {
            collector = None;
        }
        put_hours(&plant, AUTUMN, &rows[..count]);
        collector.get_or_insert_with(|| plant.run());
        plant.await_readings("hourly", "sys1.M1", count);
    }
    let hours = plant.readings("hourly", "sys1.M1");
    assert_eq!(Stored::clock_times(&hours), ["00:00:00", "01:00:00", "02:00:00", "03:00:00"]);
    hours
}

#[test]
fn a_restart_between_a_km9s_two_0200_rows_doubles_neither() {
    assert_eq!(values(&km9_night(&[1.0, 2.0, 3.0, 4.0], true)), [1.0, 2.0, 3.0, 4.0]);
}

#[test]
fn two_0200_rows_with_the_same_values_both_survive() {
    km9_night(&[1.0; 4], false);
    km9_night(&[1.0; 4], true);
}

#[test]
fn an_event_in_the_repeated_hour_keeps_its_time_when_its_log_is_read_again() {
    let plant = Plant::with_card("event_log");
    let times = ["02:10", "02:40", "02:20", "02:40", "03:05"];
    let rows: Vec<_> = times.into_iter().map(|time| format!("{AUTUMN}T{time}")).zip(1..).collect();
    for count in 2..=rows.len() {
        km9::put(&plant.card(), "Event.dat", &km9::events(&rows[..count]));
        let _collector = plant.run();
        plant.await_events("user_event", count);
    }
    let events = plant.events("user_event");
    let times = ["00:10:00", "00:40:00", "01:20:00", "01:40:00", "02:05:00"];
    assert_eq!(Stored::clock_times(&events), times);
}
