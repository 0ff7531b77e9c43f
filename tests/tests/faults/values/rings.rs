//! Archives that wrap, are erased, or go back in time.

use meterd_tests::scripted::{ScriptedMeter, alter_sums, ivk101, vkt9, vkt9_moved};
use meterd_tests::{Mosquitto, Plant, Simulator, Stored, km9};

use super::{plant, put_hours, statuses_read, values};

const NOON: &str = "2025-06-10T12:30";

fn assert_gap(plant: &Plant, between: &str) {
    let gaps = plant.await_events("archive_gap", 1);
    assert!(gaps.len() == 1 && gaps[0].text("text").contains(between), "{gaps:?}");
}

#[test]
fn a_ring_that_wraps_during_an_outage_is_read_whole_and_the_loss_is_reported() {
    let meter = ScriptedMeter::start(|request| vkt9("depth=3", NOON, request));
    let plant = plant(&meter, "vkt9", "hourly");
    let _collector = plant.run();
    plant.await_readings("hourly", "q_total", 3);
    meter.play(|_| None);
    plant.await_events("device_offline", 1);
    meter.play(|request| vkt9("depth=3", "2025-06-14T20:30", request));
    let hours = plant.await_readings("hourly", "q_total", 6);
    assert_eq!(Stored::clock_times(&hours[3..]), ["15:00:00", "16:00:00", "17:00:00"]);
    assert_gap(&plant, "between 2025-06-10T09:00:00Z and 2025-06-14T15:00:00Z");
}

#[test]
fn an_erased_vkt9_archive_is_read_on_and_the_loss_is_reported() {
    let meter = ScriptedMeter::start(|request| vkt9("depth=9", NOON, request));
    let plant = plant(&meter, "vkt9", "hourly");
    let mut collector = plant.run();
    plant.await_readings("hourly", "q_total", 9);
    collector.terminate();
    // It was erased two records ago: the ring's tail is two pages behind its head.
    meter.play(|request| {
        let mut reply = vkt9("depth=9", "2025-06-10T16:30", request)?;
        if request == [4, 0, 7, 0, 3] {
            reply[5] = (reply[7] + 8) % 10;
        }
        Some(reply)
    });
    let _collector = plant.run();
    let hours = plant.await_readings("hourly", "q_total", 11);
    assert_eq!(Stored::clock_times(&hours[8..]), ["09:00:00", "12:00:00", "13:00:00"]);
    assert_gap(&plant, "between 2025-06-10T09:00:00Z and 2025-06-10T12:00:00Z");
}

#[test]
fn an_erased_ivk101_archive_is_read_on_and_the_loss_is_reported() {
    let meter = ScriptedMeter::start(|request| ivk101("depth=2", NOON, request));
    let plant = plant(&meter, "ivk101", "two_hourly_sum");
    let _collector = plant.run();
    plant.await_readings("two_hourly_sum", "volume_forward", 2);
    meter.play(|request| {
        let reply = ivk101("", "2025-06-10T18:30", request)?;
        Some(alter_sums(reply, ["2020-01-01", "2025-06-10T14:00"], |record| record.fill(0)))
    });
    let periods = plant.await_readings("two_hourly_sum", "volume_forward", 4);
    assert_eq!(Stored::clock_times(&periods), ["06:00:00", "08:00:00", "12:00:00", "14:00:00"]);
    assert_gap(&plant, "between 2025-06-10T08:00:00Z and 2025-06-10T12:00:00Z");
}

#[test]
fn an_erased_km9_file_is_read_on_and_the_loss_is_reported() {
    let plant = Plant::with_card("hourly");
    put_hours(&plant, "2025-06-20", &[("10:00", 1.0), ("11:00", 2.0)]);
    let _collector = plant.run();
    plant.await_readings("hourly", "sys1.M1", 2);
    put_hours(&plant, "2025-06-20", &[("15:00", 3.0)]);
    assert_eq!(values(&plant.await_readings("hourly", "sys1.M1", 3)), [1.0, 2.0, 3.0]);
    assert_gap(&plant, "between 2025-06-20T09:00:00Z and 2025-06-20T13:00:00Z");
}

#[test]
fn a_vkt9_clock_set_back_gives_second_records_that_go_a_second_later() {
    let meter = ScriptedMeter::start(|request| vkt9("depth=4", NOON, request));
    let plant = plant(&meter, "vkt9", "hourly");
    let _collector = plant.run();
    let before = plant.await_readings("hourly", "q_total", 4);
    meter.play(|request| {
        Some(vkt9_moved(vkt9("depth=4", "2025-06-10T15:30", request)?, "2025-06-10T12:00", -2))
    });
    let hours = plant.await_readings("hourly", "q_total", 7);
    let times = ["08:00:00", "08:00:01?", "09:00:00", "09:00:01?", "10:00:00"];
    assert_eq!(Stored::clock_times(&hours[2..]), times);
    assert_eq!([hours[2].value, hours[4].value], [before[2].value, before[3].value]);
}

#[test]
fn second_records_for_one_time_are_clock_suspect_in_meterd_read_too() {
    let meter = ScriptedMeter::start(|request| {
        Some(vkt9_moved(vkt9("depth=4", "2025-06-10T14:30", request)?, "2025-06-10T12:00", -1))
    });
    let statuses = statuses_read(&plant(&meter, "vkt9", "hourly"), "hourly", "q_total");
    assert_eq!(statuses, ["good", "good", "clock_suspect", "good"]);
}

#[test]
fn an_ivk101_clock_set_back_rewrites_records_and_both_survive() {
    let meter = ScriptedMeter::start(|request| ivk101("depth=3", NOON, request));
    let plant = plant(&meter, "ivk101", "two_hourly_sum");
    let _collector = plant.run();
    let before = plant.await_readings("two_hourly_sum", "volume_forward", 3);
    meter.play(|request| {
        let rewrite = |record: &mut [u8]| record[4..8].copy_from_slice(&7_f32.to_be_bytes());
        let reply = ivk101("depth=4", "2025-06-10T14:30", request)?;
        Some(alter_sums(reply, ["2025-06-10T10:00", "2025-06-11"], rewrite))
    });
    let periods = plant.await_readings("two_hourly_sum", "volume_forward", 5);
    let times = ["04:00:00", "06:00:00", "08:00:00", "08:00:01?", "10:00:00"];
    assert_eq!(Stored::clock_times(&periods), times);
    assert_eq!(values(&periods), [values(&before), vec![7.0, 7.0]].concat());
}

#[test]
fn a_km9_clock_set_back_doubles_nothing_over_restarts() {
    let plant = Plant::with_card("hourly");
    let rows = [("10:00", 1.0), ("11:00", 2.0), ("10:00", 3.0), ("11:00", 4.0), ("12:00", 5.0)];
    for count in 2..=rows.len() {
        put_hours(&plant, "2025-06-20", &rows[..count]);
        let _collector = plant.run();
        plant.await_readings("hourly", "sys1.M1", count);
    }
    let hours = plant.readings("hourly", "sys1.M1");
    let times = ["08:00:00", "08:00:01?", "09:00:00", "09:00:01?", "10:00:00"];
    assert_eq!(Stored::clock_times(&hours), times);
    assert_eq!(values(&hours), [1.0, 3.0, 2.0, 4.0, 5.0]);
    assert!(hours.iter().all(|hour| hour.status & Stored::SUSPECT == 0));
}

#[test]
fn a_log_that_is_read_again_publishes_each_event_once() {
    let (broker, plant) = (Mosquitto::start(), Plant::with_card("event_log"));
    let device = format!("plugin = 'km9'\n{}\n[mqtt]\nurl = '{}'", Plant::QUICK, broker.url());
    plant.configure("", "folder = 'card'", &device);
    let subscriber = broker.subscribe("meterd/gw/meter/event_log");
    let rows = [1, 2, 3, 4].map(|code| ("2025-06-20T10:00", code));
    let codes = || -> Vec<_> {
        let messages = subscriber.messages();
        messages.iter().map(|message| message.json()["event"]["code"].as_u64().unwrap()).collect()
    };
    for count in [3, 4] {
        km9::put(&plant.card(), "Event.dat", &km9::events(&rows[..count]));
        let mut collector = plant.run();
        collector.wait_until("the last event", |_| codes().contains(&(count as u64)));
        plant.await_events("user_event", count);
        collector.terminate();
    }
    assert_eq!(codes(), [1, 2, 3, 4]);
    assert_eq!(Stored::clock_times(&plant.events("user_event")), ["08:00:00"; 4]);
}

#[test]
fn live_polls_go_on_while_days_of_records_are_read() {
    let simulator = Simulator::start("vkt9 --baud 57600");
    let device = "plugin = 'vkt9'\ninterval = '1s'\nstreams = ['live', 'hourly']";
    let plant = Plant::new(&format!("tcp = '{}'\ntimeout = '5s'", simulator.place), device);
    let _collector = plant.run();
    plant.await_readings("hourly", "q_total", 1);
    let polls = plant.readings("live", "q_total").len();
    plant.await_readings("live", "q_total", polls + 2);
    let hours = plant.readings("hourly", "q_total").len();
    assert!(hours < 1008, "the backfill was over before the next polls");
    plant.await_readings("hourly", "q_total", hours + 1);
}
