//! A journal file that the SD card has spoiled.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use meterd_tests::{Facts, Process};

use super::plant::*;

const JOURNAL: &str = "state/journal.db";

/// Collects while the database is down, and returns the live records that it is owed.
fn build_backlog(plant: &Plant) -> Facts {
    let mut collector = plant.gateway.run();
    plant.expect_archive_at_subscriber();
    plant.wait_for_live_records(10);
    assert!(collector.terminate().success());
    plant.published(LIVE)
}

fn overwrite(plant: &Plant, offset: u64, length: u64) {
    let file = File::options().write(true).open(plant.gateway.path(JOURNAL)).unwrap();
    file.write_all_at(&vec![0xA5; length as usize], offset).unwrap();
}

fn size(plant: &Plant) -> u64 {
    fs::metadata(plant.gateway.path(JOURNAL)).unwrap().len()
}

/// Starts on the damaged file, and shows what must hold whatever the damage.
fn recover(plant: &mut Plant) -> Process {
    plant.database.up();
    let mut collector = plant.gateway.run();
    collector.wait_for_log("is set aside as");
    assert!(plant.gateway.path("state/journal.damaged-1.db").exists());
    plant.expect_archive_in_database();
    plant.wait_for_live_records(2);
    collector
}

#[test]
fn a_journal_with_a_damaged_header_is_set_aside_and_its_backlog_is_salvaged() {
    let mut plant = Plant::new(20);
    let owed = build_backlog(&plant);
    overwrite(&plant, 0, 100);
    let _collector = recover(&mut plant);
    plant.expect_in_database(&owed);
}

#[test]
fn a_journal_damaged_beyond_salvage_is_set_aside_and_the_archives_are_read_again() {
    let mut plant = Plant::new(20);
    build_backlog(&plant);
    overwrite(&plant, 0, size(&plant));
    let collector = recover(&mut plant);
    assert!(collector.log().contains("; 0 records were salvaged"), "{}", collector.log());
}

#[test]
fn a_journal_damaged_in_the_middle_costs_no_archive_record_and_gives_no_wrong_value() {
    let mut plant = Plant::new(100);
    build_backlog(&plant);
    overwrite(&plant, size(&plant) / 2, 8192);
    let _collector = recover(&mut plant);
    plant.expect_stored_live_records_at_subscriber();
}
