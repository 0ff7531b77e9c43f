use std::ops::Range;

use super::*;

/// The daily summary of day `day` from 2026-01-01 on.
fn summary(day: usize, volume: f32) -> Vec<u8> {
    let stamp = stamp("2026-01-01T23:59:59") + day as u32 * 86_400;
    [&stamp.to_be_bytes()[..], &volume.to_be_bytes(), &[0; 14]].concat()
}

fn write_days(meter: &mut Slots, first_slot: usize, days: Range<usize>, volume: f32) {
    for (slot, day) in (first_slot..).zip(days) {
        meter.slots[slot % 366] = summary(day, volume);
    }
}

fn log(meter: &mut Slots, number: usize, time: u32) {
    meter.slots[number % 512] = [&time.to_be_bytes()[..], &[1]].concat();
}

#[test]
fn first_contact_finds_a_run_of_any_length_anywhere_in_the_ring() {
    for first in [0, 1, 200, 360, 365] {
        for length in [1, 2, 12, 365, 366] {
            let mut meter = Slots::new(366, 22);
            write_days(&mut meter, first, 0..length, 1.0);
            let all = bench().read(&mut meter, "daily_sum");
            assert!(all.records.len() == length && times(&all).is_sorted(), "{first} {length}");
            write_days(&mut meter, first + length, length..length + 2, 1.0);
            assert_eq!(resume(&mut bench(), &mut meter, "daily_sum", &all).records.len(), 2);
        }
    }
}

#[test]
fn records_written_again_after_a_clock_was_set_back_are_read() {
    let mut meter = Slots::new(366, 22);
    write_days(&mut meter, 0, 0..10, 1.0);
    let first = bench().read(&mut meter, "daily_sum");
    meter.slots[7..10].fill(vec![0; 22]);
    let erased = resume(&mut bench(), &mut meter, "daily_sum", &first);
    write_days(&mut meter, 7, 7..11, 2.0);
    // Whether or not a read fell between the erasing and the writing.
    for before in [first, erased] {
        let again = resume(&mut bench(), &mut meter, "daily_sum", &before);
        let is_new = |record: &&meterd_sdk::testing::Seen| record.show("volume_forward") == "2 m3";
        assert_eq!(again.records.iter().filter(is_new).count(), 4);
    }
}

#[test]
fn a_cleared_ring_is_cheap_to_watch_and_is_found_wherever_it_goes_on() {
    for goes_on in [0, 100, 250] {
        let mut meter = Slots::new(366, 22);
        write_days(&mut meter, 0, 0..100, 1.0);
        let mut last = bench().read(&mut meter, "daily_sum");
        meter = Slots::new(366, 22);
        for _ in 0..3 {
            last = resume(&mut bench(), &mut meter, "daily_sum", &last);
        }
        assert!(last.records.is_empty() && last.requests.len() <= 2);
        write_days(&mut meter, goes_on, 100..130, 1.0);
        let found = (0..20).map(|_| {
            last = resume(&mut bench(), &mut meter, "daily_sum", &last);
            last.records.len()
        });
        assert_eq!(found.sum::<usize>(), 30);
    }
}

#[test]
fn blank_slots_between_records_are_gaps() {
    let mut meter = Slots::new(366, 22);
    write_days(&mut meter, 0, 0..2, 1.0);
    write_days(&mut meter, 4, 4..8, 1.0);
    let first = bench().read(&mut meter, "daily_sum");
    assert_eq!(first.records.len(), 6);
    let waiting = resume(&mut bench(), &mut meter, "daily_sum", &first);
    assert_eq!(waiting.cursor, first.cursor);
    write_days(&mut meter, 13, 13..14, 1.0);
    meter.by_time = summary(13, 1.0);
    let later = resume(&mut bench(), &mut meter, "daily_sum", &waiting);
    assert_eq!(times(&later), ["2026-01-14T00:00:00"]);
}

#[test]
fn exception_3_means_not_there_yet() {
    let mut meter = Slots { refuses_blanks: true, ..Slots::new(366, 22) };
    write_days(&mut meter, 0, 0..14, 1.0);
    let outcome = bench().read(&mut meter, "daily_sum");
    assert_eq!((outcome.records.len(), outcome.failure), (14, None));
}

#[test]
fn a_record_with_no_date_is_skipped_with_a_warning() {
    for damaged in [0, 2, 4] {
        let mut meter = Slots::new(366, 22);
        write_days(&mut meter, 0, 0..5, 1.0);
        meter.slots[damaged][..4].fill(0xFF);
        let outcome = bench().read(&mut meter, "daily_sum");
        assert_eq!(outcome.records.len(), 4);
        assert_eq!(
            outcome.logs,
            ["skipped a record of `daily_sum`: its stamp FFFFFFFF is no date"]
        );
    }
}

#[test]
fn the_meter_says_which_period_an_unusual_stamp_closes() {
    for closed in ["2026-01-13T22:59:59", "2026-01-13T09:10:11", "2026-01-14T00:00:00"] {
        let mut meter = Slots::new(366, 22);
        meter.slots[0][..4].copy_from_slice(&stamp(closed).to_be_bytes());
        meter.by_time = meter.slots[0].clone();
        assert_eq!(times(&bench().read(&mut meter, "daily_sum")), ["2026-01-13T00:00:00"]);
    }
}

#[test]
fn a_log_is_followed_through_equal_and_falling_stamps() {
    for held in [3, 511, 700] {
        let (mut meter, start) = (Slots::new(512, 5), stamp("2025-01-01T00:00"));
        (0..held).for_each(|number| log(&mut meter, number, start + number as u32 * 3600));
        let mut last = bench().read(&mut meter, "mode_log");
        let (newest, reset) = (start + held as u32 * 3600, stamp("2000-01-01T00:00"));
        let mut numbers = held..;
        for batch in [[newest, newest, newest - 9000], [newest, reset, reset + 5], [newest; 3]] {
            batch.into_iter().for_each(|time| log(&mut meter, numbers.next().unwrap(), time));
            last = resume(&mut bench(), &mut meter, "mode_log", &last);
            assert_eq!(last.events.len(), 3, "{held} {batch:?}");
        }
    }
}

#[test]
fn a_log_that_has_turned_exactly_once_is_read_whole_with_a_notice() {
    let mut meter = Slots::new(512, 5);
    (0..600).for_each(|number| log(&mut meter, number, 1_700_000_000 + number as u32));
    let first = bench().read(&mut meter, "mode_log");
    (600..1112).for_each(|number| log(&mut meter, number, 1_700_000_000 + number as u32));
    let again = resume(&mut bench(), &mut meter, "mode_log", &first);
    assert_eq!((&*again.events[0].1.name, times(&again).len()), ("archive_gap", 512));
}

#[test]
fn first_contact_keeps_the_order_of_a_log_whose_clock_was_reset() {
    let mut meter = Slots::new(512, 5);
    let written = ["2025-05-01T00:00:00", "2000-01-01T00:00:00", "2000-01-02T00:00:00"];
    (0..2).for_each(|number| log(&mut meter, number, stamp(written[number])));
    let first = bench().read(&mut meter, "mode_log");
    log(&mut meter, 2, stamp(written[2]));
    let next = resume(&mut bench(), &mut meter, "mode_log", &first);
    assert_eq!([times(&first), times(&next)].concat(), written);
}
