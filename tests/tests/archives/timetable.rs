//! When streams are read, and from where.

use jiff::{SignedDuration, Timestamp};
use meterd_tests::scripted::{ScriptedMeter, ivk101, vkt9};
use meterd_tests::{FakeClock, Plant, Simulator, wait_until};

const NOON: &str = "2025-06-10T12:30";

fn vkt9_at(clock: &'static str) -> impl Fn(&[u8]) -> Option<Vec<u8>> {
    move |request| vkt9("depth=5", clock, request)
}

/// Counts a restarted collector's requests for an archive. The stream `then` is read after it.
fn cost_of_nothing_new(
    meter: &ScriptedMeter,
    plant: &Plant,
    then: impl Fn(&[u8]) -> bool,
) -> usize {
    meter.take_requests();
    let _collector = plant.run();
    let mut requests = Vec::new();
    wait_until("the next stream", || {
        requests.extend(meter.take_requests());
        requests.iter().any(|request| then(request))
    });
    let before = requests.iter().take_while(|request| !then(request));
    // Functions 3 and 17 identify the meter.
    before.filter(|request| !matches!(request[0], 3 | 17)).count()
}

#[test]
fn a_restart_goes_on_from_a_vkt9s_cursor_and_nothing_new_costs_two_requests() {
    let meter = ScriptedMeter::start(vkt9_at(NOON));
    let plant = Plant::new(&meter.bus(), "plugin = 'vkt9'\nstreams = ['hourly', 'daily']");
    let mut collector = plant.run();
    plant.await_readings("hourly", "q_total", 5);
    collector.kill();
    assert_eq!(cost_of_nothing_new(&meter, &plant, |request| request == [4, 0, 10, 0, 3]), 2);
    meter.play(vkt9_at("2025-06-10T14:30"));
    plant.run().wait_for_log("hourly: read 2 records");
}

#[test]
fn nothing_new_costs_an_ivk101_two_requests() {
    let meter = ScriptedMeter::start(|request| ivk101("", NOON, request));
    let plant = Plant::new(&meter.bus(), "plugin = 'ivk101'\nstreams = ['daily', 'mode_log']");
    let mut collector = plant.run();
    plant.await_readings("daily", "channels_enabled", 366);
    collector.terminate();
    assert_eq!(cost_of_nothing_new(&meter, &plant, |request| request.starts_with(&[65, 0, 9])), 2);
}

#[test]
fn first_contact_reads_as_far_back_as_backfill_says() {
    let plant = Plant::with_card("hourly");
    // A zone with no summer time, since the test may run on any day.
    let zone = "--timezone +03:00";
    let line =
        Simulator::with(format!("vkt9 {zone}").split(' ').chain(["--also", "ivk101 address=2"]));
    let _card = Simulator::start(&format!("km9 {zone} --folder {}", plant.card().display()));
    let common = "timezone = '+03:00'\nbackfill = '3d'";
    let devices = format!(
        "plugin = 'vkt9'\nstreams = ['hourly']\n{common}\n\
         [device.flow]\nplugin = 'ivk101'\nbus = 'line'\nstreams = ['daily']\n{common}\n\
         options = {{ address = 2 }}\n\
         [bus.card]\nfolder = 'card'\n\
         [device.card]\nplugin = 'km9'\nbus = 'card'\nstreams = ['hourly']\n{common}"
    );
    plant.configure("", &format!("tcp = '{}'", line.place), &devices);
    let since = Timestamp::now() - SignedDuration::from_hours(72);
    let _collector = plant.run();
    let streams =
        [("hourly", "q_total", 1), ("hourly", "sys1.M1", 1), ("daily", "channels_enabled", 24)];
    for (stream, point, hours) in streams {
        let first = plant.await_readings(stream, point, 72 / hours - 1)[0].time;
        let latest = Timestamp::now() - SignedDuration::from_hours(72 - hours as i64);
        assert!(
            (since - SignedDuration::from_secs(1)..=latest).contains(&first),
            "{point}: {first}"
        );
    }
}

#[test]
fn an_archive_is_read_shortly_after_its_period_closes_and_not_before() {
    let meter = ScriptedMeter::start(vkt9_at(NOON));
    let plant = Plant::new(&meter.bus(), "plugin = 'vkt9'\nstreams = ['hourly']\ninterval = '1s'");
    let hour = Timestamp::from_second(Timestamp::now().as_second() / 3600 * 3600).unwrap();
    let clock = FakeClock::at(hour - SignedDuration::from_secs(3));
    let mut collector = plant.run_with(&clock);
    collector.wait_for_log("hourly: read 5 records");
    meter.play(vkt9_at("2025-06-10T13:30"));
    meter.take_requests();
    plant.await_readings("hourly", "q_total", 6);
    let requests = meter.take_requests();
    // The polls, a second apart, go on while the archive waits.
    assert!(requests.iter().take_while(|request| matches!(request[0], 3 | 17)).count() > 3);
}

#[test]
fn archives_are_read_when_the_device_comes_back() {
    let meter = ScriptedMeter::start(vkt9_at(NOON));
    let plant =
        Plant::new(&meter.bus(), "plugin = 'vkt9'\nstreams = ['daily']\ninterval = '200ms'");
    let _collector = plant.run();
    plant.await_readings("daily", "q_total", 5);
    meter.play(|_| None);
    plant.await_events("device_offline", 1);
    meter.play(vkt9_at("2025-06-12T12:30"));
    assert_eq!(plant.await_readings("daily", "q_total", 7).len(), 7);
}

#[test]
fn a_log_is_checked_at_a_steady_pace_and_settings_at_the_start_and_when_it_has_news() {
    let meter = ScriptedMeter::start(vkt9_at(NOON));
    let device = "plugin = 'vkt9'\nstreams = ['operator_log', 'settings']\ninterval = '50ms'";
    let plant = Plant::new(&meter.bus(), device);
    let _collector = plant.run();
    plant.await_events("parameter_changed", 5);
    plant.await_readings("settings", "report_day", 1);
    let mut requests = Vec::new();
    meter.take_requests();
    wait_until("three checks of the log", || {
        requests.extend(meter.take_requests());
        requests.iter().filter(|request| request.starts_with(&[4, 0, 22])).count() >= 3
    });
    assert_eq!(plant.readings("settings", "report_day").len(), 1);

    meter.play(vkt9_at("2025-06-12T12:30"));
    plant.await_events("parameter_changed", 6);
    plant.await_readings("settings", "report_day", 2);
}

#[test]
fn a_backfill_logs_its_progress() {
    let meter = ScriptedMeter::start(|request| vkt9("depth=140", NOON, request));
    let plant = Plant::new(&meter.bus(), "plugin = 'vkt9'\nstreams = ['hourly']");
    let mut collector = plant.run();
    collector.wait_for_log("meter: hourly: read 140 records, up to 2025-06-10T09:00:00Z");
    let log = collector.log();
    let is_progress = |line: &str| line.contains("hourly: backfill at") && line.ends_with("of 140");
    assert!(log.lines().any(is_progress), "{log}");
}
