//! A disk that is full, or that stalls.

use std::fs;
use std::process::Command;

use meterd_tests::{Disk, Process, repository};

use super::plant::*;

const FAILING: &str = "publishing goes on from memory";
const RECOVERED: &str = "the disk takes records again";

/// What was published from memory must reach the disk: the database gets it only after a kill.
fn expect_recovery(mut plant: Plant, mut collector: Process, cure: impl FnOnce(&Plant, &Process)) {
    collector.wait_for_log(FAILING);
    plant.wait_for_live_records(5);
    let from_memory = plant.published(LIVE);

    cure(&plant, &collector);
    collector.wait_for_log(RECOVERED);
    plant.expect_archive_at_subscriber();
    plant.wait_for_live_records(2);
    collector.kill();

    plant.database.up();
    let _collector = plant.gateway.run();
    plant.expect_in_database(&from_memory);
    plant.expect_archive_in_database();
}

#[test]
fn a_full_disk_stops_no_publishing_and_heals_unaided() {
    let plant = Plant::new(10);
    let collector = Disk::Roomy.spawn(&plant.gateway.command("run"));
    plant.wait_for_live_records(1);
    Disk::Full.give_to(&collector);
    expect_recovery(plant, collector, |_, collector| Disk::Roomy.give_to(collector));
}

#[test]
fn a_disk_that_is_full_at_the_first_start_stops_no_publishing_and_heals_unaided() {
    let plant = Plant::new(10);
    let collector = Disk::Full.spawn(&plant.gateway.command("run"));
    expect_recovery(plant, collector, |_, collector| Disk::Roomy.give_to(collector));
}

#[test]
fn a_disk_that_is_full_at_a_restart_still_gives_up_its_backlog() {
    let mut plant = Plant::new(10);
    let mut collector = plant.gateway.run();
    plant.expect_archive_at_subscriber();
    plant.wait_for_live_records(3);
    collector.kill();

    plant.database.up();
    let mut collector = Disk::Full.spawn(&plant.gateway.command("run"));
    collector.wait_for_log(FAILING);
    plant.wait_for_live_records(3);
    plant.expect_in_database(&plant.published(LIVE));
    plant.expect_archive_in_database();
    assert!(collector.terminate().success());
}

/// A collector whose disk stalls after its first record, until the file `stall` is removed.
fn stalling(plant: &Plant) -> Process {
    let library = plant.gateway.path("stall.so");
    let source = repository().join("tests/tests/faults/process/stall.c");
    let flags = ["-Wall", "-Werror", "-shared", "-fPIC", "-o"];
    Process::run(Command::new("cc").args(flags).arg(&library).arg(source).arg("-ldl"));
    let mut command = plant.gateway.command("run");
    command.env("LD_PRELOAD", library).env("STALL_WHILE", plant.gateway.path("stall"));
    let collector = Process::spawn(&mut command);
    plant.wait_for_live_records(1);
    fs::write(plant.gateway.path("stall"), "").unwrap();
    collector
}

#[test]
fn a_stalled_disk_stops_no_publishing_and_heals_unaided() {
    let plant = Plant::new(10);
    let collector = stalling(&plant);
    expect_recovery(plant, collector, |plant, collector| {
        assert!(collector.log().contains("the disk has stalled"));
        fs::remove_file(plant.gateway.path("stall")).unwrap();
    });
}

#[test]
fn a_stalled_disk_does_not_hold_the_exit() {
    let plant = Plant::new(1);
    let mut collector = stalling(&plant);
    plant.wait_for_live_records(3);
    assert!(collector.terminate().success());
    assert!(collector.log().contains("the disk does not answer"), "{}", collector.log());
}
