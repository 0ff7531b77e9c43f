//! `kill -9`, and a second collector.

use meterd_tests::{Gateway, Process, wait_until};

use super::plant::*;

#[test]
fn kill_9_in_the_middle_of_an_archive_loses_no_record() {
    let mut plant = Plant::new(60);
    // The same meter on a slow line, so that the kills fall inside the read.
    let slow = "vkt9 -o depth=60 --clock 2026-01-15T12:30 --speed 0 --baud 38400";
    plant.meter = meterd_tests::Simulator::start(slow);
    let sinks = mqtt(&plant.broker) + &influxdb(&plant.database.url());
    plant.gateway.configure(&(heat1(&plant.meter).replace("200ms", "1h") + &sinks));
    plant.database.up();

    for records in [1, 8, 15, 22, 29, 36] {
        let mut collector = plant.gateway.run();
        wait_until("more of the archive", || plant.published(HOURLY).records() >= records);
        collector.kill();
    }
    let _collector = plant.gateway.run();
    plant.expect_archive_at_subscriber();
    plant.expect_archive_in_database();
}

#[test]
fn kill_9_loses_no_journalled_record() {
    let mut plant = Plant::new(3);
    for _ in 0..5 {
        let mut collector = plant.gateway.run();
        plant.wait_for_live_records(3);
        collector.kill();
    }
    // A record is journalled before it is published, and the database has had none of these.
    let journalled = plant.published(LIVE);
    plant.database.up();
    let _collector = plant.gateway.run();
    plant.expect_in_database(&journalled);
}

#[test]
fn after_kill_9_only_what_was_in_flight_repeats() {
    let plant = Plant::new(20);
    let mut collector = plant.gateway.run();
    plant.expect_archive_at_subscriber();
    // The sink's position goes to disk with these.
    plant.wait_for_live_records(10);
    collector.kill();

    let _collector = plant.gateway.run();
    plant.wait_for_live_records(10);
    // Each connection retains the newest record anew.
    assert!(plant.subscriber.on(HOURLY).len() <= 20 + 1);
    let repeats = plant.subscriber.on(LIVE).len().saturating_sub(plant.published(LIVE).records());
    assert!(repeats < 10, "{repeats} live records were repeated");
}

#[test]
fn a_second_meterd_on_the_same_state_folder_is_refused_and_names_the_first() {
    let plant = Plant::new(1);
    let mut first = plant.gateway.run();
    std::os::unix::fs::symlink(plant.gateway.path("state"), plant.gateway.path("link")).unwrap();
    let by_another_name =
        Gateway::new(&format!("state_dir = '{}'", plant.gateway.path("link").display()));

    for gateway in [&plant.gateway, &by_another_name] {
        let mut second = Process::spawn(&mut gateway.command("run"));
        assert_eq!(second.wait().code(), Some(1));
        let expected = format!("another meterd (process {}) is using the state folder", first.id());
        assert!(second.log().contains(&expected), "{}", second.log());
    }
    plant.wait_for_live_records(2);
    assert!(plant.gateway.path("state/control.sock").exists());

    // The lock does not outlive its holder.
    first.kill();
    by_another_name.run();
}
