//! Counters that can only grow, and fall.

use meterd_tests::scripted::{ScriptedMeter, alter_blocks, vkt9};
use meterd_tests::{Plant, Process, Stored, km9};

use super::{course, ends_with, heat, modbus_plant, plant, put_hours, statuses_read};

const ZERO: (Option<f64>, u64) = (Some(0.0), Stored::SUSPECT);

#[test]
fn a_total_that_drops_to_zero_for_one_poll_is_suspect_for_that_poll() {
    let meter = ScriptedMeter::start(heat(&[5.0, 0.0, 6.0]));
    let plant = modbus_plant(&meter);
    let _collector = plant.run();
    let heat = plant.await_that("live", "heat", ends_with(6.0));
    assert_eq!(course(&heat), [(Some(5.0), 0), ZERO, (Some(6.0), 0)]);
    assert_eq!(course(&plant.readings("live", "t")), [(Some(70.0), 0)]);
}

fn drop_after(stop: fn(&mut Process)) {
    let meter = ScriptedMeter::start(heat(&[5.0]));
    let plant = modbus_plant(&meter);
    let mut collector = plant.run();
    plant.await_readings("live", "heat", 2);
    stop(&mut collector);
    meter.play(heat(&[0.0, 0.0, 6.0]));
    let _collector = plant.run();
    let heat = plant.await_that("live", "heat", ends_with(6.0));
    assert_eq!(course(&heat), [(Some(5.0), 0), ZERO, (Some(6.0), 0)]);
}

#[test]
fn a_total_that_drops_at_the_first_poll_after_a_restart_is_suspect() {
    drop_after(|collector| assert!(collector.terminate().success()));
}

#[test]
fn a_total_that_drops_at_the_first_poll_after_a_crash_is_suspect() {
    drop_after(Process::kill);
}

#[test]
fn a_total_that_was_reset_counts_again_after_ten_readings_and_an_event() {
    let values: Vec<_> = [500].into_iter().chain(1..=12_u16).map(f32::from).collect();
    let meter = ScriptedMeter::start(heat(&values));
    let plant = modbus_plant(&meter);
    let _collector = plant.run();
    let heat = course(&plant.await_that("live", "heat", ends_with(12.0)));
    let good: Vec<_> = heat.iter().filter(|one| one.1 == 0).filter_map(|one| one.0).collect();
    assert_eq!(good, [500.0, 11.0, 12.0]);
    assert!(plant.await_events("total_reset", 1)[0].text("text").contains("heat fell"));
}

#[test]
fn a_total_that_drops_in_a_vkt9_archive_after_a_restart_is_suspect() {
    let meter = ScriptedMeter::start(|request| vkt9("depth=3", "2025-06-10T12:00", request));
    let plant = plant(&meter, "vkt9", "daily_totals");
    let mut collector = plant.run();
    plant.await_readings("daily_totals", "q_total", 3);
    collector.kill();
    meter.play(|request| {
        let reply = vkt9("depth=3", "2025-06-12T12:00", request)?;
        Some(alter_blocks(reply, 44, |block| {
            if block[2] == 10 {
                block[4..8].fill(0);
            }
        }))
    });
    let _collector = plant.run();
    let totals = plant.await_readings("daily_totals", "q_total", 5);
    let statuses: Vec<_> = totals.iter().map(|total| total.status).collect();
    assert_eq!(statuses, [0, 0, 0, Stored::SUSPECT, 0]);
}

#[test]
fn a_total_that_drops_in_a_km9_file_is_suspect_though_older_rows_come_again() {
    let plant = Plant::with_card("hourly");
    let rows = [("10:00", 5.0), ("11:00", 6.0), ("12:00", 0.0), ("13:00", 7.0)];
    put_hours(&plant, "2025-06-20", &rows[..2]);
    let mut collector = plant.run();
    plant.await_readings("hourly", "sys1.M1", 2);
    collector.terminate();
    put_hours(&plant, "2025-06-20", &rows);
    let _collector = plant.run();
    let masses = course(&plant.await_readings("hourly", "sys1.M1", 4));
    assert_eq!(masses, [(Some(5.0), 0), (Some(6.0), 0), ZERO, (Some(7.0), 0)]);
}

#[test]
fn a_total_that_drops_in_an_archive_is_suspect_in_meterd_read_too() {
    let plant = Plant::with_card("hourly");
    put_hours(&plant, "2025-06-20", &[("10:00", 5.0), ("11:00", 0.0), ("12:00", 7.0)]);
    assert_eq!(statuses_read(&plant, "hourly", "sys1.M1"), ["good", "suspect", "good"]);
}

#[test]
fn an_older_row_that_arrives_late_is_no_fall() {
    let plant = Plant::with_card("hourly");
    let rows = [10_u8, 11, 12, 13].map(|hour| (format!("2025-06-20T{hour}:00"), f32::from(hour)));
    let mut holed = km9::hours(&rows);
    holed[2048 + 1024..][..1024].fill(0);
    km9::put(&plant.card(), "Hour.dat", &holed);
    let mut collector = plant.run();
    plant.await_readings("hourly", "sys1.M1", 3);
    collector.terminate();
    km9::put(&plant.card(), "Hour.dat", &km9::hours(&rows));
    let _collector = plant.run();
    let masses = course(&plant.await_readings("hourly", "sys1.M1", 4));
    assert_eq!(masses, [10.0, 11.0, 12.0, 13.0].map(|mass| (Some(mass), 0)));
}
