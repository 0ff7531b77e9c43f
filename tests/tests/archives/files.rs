//! The `folder` bus.

use std::fs;

use meterd_tests::{Plant, Stored, km9};

fn three_hours() -> Vec<u8> {
    km9::hours(&[10_u8, 11, 12].map(|hour| (format!("2025-06-20T{hour}:00"), f32::from(hour))))
}

fn await_times(plant: &Plant, count: usize) -> Vec<String> {
    Stored::clock_times(&plant.await_readings("hourly", "sys1.M1", count))
}

#[test]
fn a_missing_folder_is_named_and_is_read_once_it_is_there() {
    let plant = Plant::with_card("hourly");
    fs::remove_dir(plant.card()).unwrap();
    let _collector = plant.run();
    let offline = plant.await_events("device_offline", 1);
    assert!(offline[0].text("text").contains("card"), "{offline:?}");
    fs::create_dir(plant.card()).unwrap();
    km9::put(&plant.card(), "hour.DAT", &three_hours());
    assert_eq!(await_times(&plant, 3), ["08:00:00", "09:00:00", "10:00:00"]);
}

#[test]
fn a_truncated_file_is_named_and_its_whole_rows_are_kept() {
    let plant = Plant::with_card("hourly");
    km9::put(&plant.card(), "Hour.dat", &three_hours()[..2048 + 2 * 1024 + 10]);
    let mut collector = plant.run();
    collector.wait_for_log("Hour.dat is truncated");
    assert_eq!(await_times(&plant, 2), ["08:00:00", "09:00:00"]);
    km9::put(&plant.card(), "Hour.dat", &three_hours());
    assert_eq!(await_times(&plant, 3), ["08:00:00", "09:00:00", "10:00:00"]);
}

#[test]
fn a_foreign_file_is_named_with_the_cause_and_gives_nothing() {
    let plant = Plant::with_card("hourly");
    km9::put(&plant.card(), "Hour.dat", "<html>Not found</html>".repeat(999).as_bytes());
    let mut collector = plant.run();
    collector.wait_for_log("Hour.dat is not a KM-9 file: descriptor 0");
    km9::put(&plant.card(), "Hour.dat", &three_hours());
    assert_eq!(await_times(&plant, 3).len(), 3);
    let all = plant.influxdb.query("SELECT status FROM /.*/ WHERE stream = 'hourly'");
    assert!(all.len() <= 6, "{all:?}");
}

#[test]
fn a_row_with_an_impossible_date_is_skipped_with_a_warning() {
    let (plant, mut file) = (Plant::with_card("hourly"), three_hours());
    file[2048 + 1024] = 31;
    km9::put(&plant.card(), "Hour.dat", &file);
    let mut collector = plant.run();
    collector.wait_for_log("impossible date");
    assert_eq!(await_times(&plant, 2), ["08:00:00", "10:00:00"]);
}
