//! Several meters, families, names and jobs on one line.

use std::os::unix::fs::symlink;
use std::time::Duration;

use meterd_tests::{Faults, Frame, Simulator, Wire, wait_until};
use tempfile::TempDir;

use super::rig::{Site, bus, meter, meters, millis, requests_to};

#[track_caller]
fn assert_no_overlap(frames: &[Frame]) {
    for pair in frames.windows(2) {
        assert!(pair[0].is_request != pair[1].is_request && pair[0].at <= pair[1].at, "{pair:?}");
    }
}

fn device(name: &str, family: &str, address: u8, keys: &str) -> String {
    format!(
        "[device.{name}]\nplugin = '{family}'\nbus = 'line'\noptions = {{ address = {address} }}\n{}\n",
        keys.replace(';', "\n")
    )
}

#[test]
fn families_that_share_a_line_never_overlap_and_each_gets_its_own_speed() {
    let others = ["ivk101 address=2 depth=3", "bs17", "izk source=passive request=0134 channels=1"];
    let simulator = Simulator::with(
        ["vkt9"].into_iter().chain(others.iter().flat_map(|words| ["--also", words])),
    );
    let wire = Wire::pty(&simulator);
    wire.set(Faults { delay: millis(5), ..Faults::default() });
    let site = Site::start(&format!(
        "{}{}{}[device.gamma]\nplugin = 'bs17'\nbus = 'line'\ninterval = '3s'\nbaud = 57600\n\
         [device.tanks]\nplugin = 'izk'\nbus = 'line'\ninterval = '3s'\noptions.request = '0134'",
        bus("line", &wire, "timeout = '30s'"),
        device("heat", "vkt9", 1, "interval = '3s'; streams = ['live']"),
        device("flow", "ivk101", 2, "baud = 4800; streams = ['daily']"),
    ));
    for (device, stream) in
        [("heat", "live"), ("flow", "daily"), ("gamma", "live"), ("tanks.ch0", "live")]
    {
        site.wait_for_records(device, stream, 2);
    }
    assert_no_overlap(&wire.frames());
    for request in wire.requests() {
        let is_rtu = super::rig::with_checksum(request.bytes.clone()).ends_with(&[0, 0]);
        let baud = match request.bytes[0] {
            1 if is_rtu => 9600,
            2 if is_rtu => 4800,
            b':' => 19_200,
            _ => 57_600,
        };
        assert_eq!(request.baud, Some(baud), "{request:?}");
    }
}

#[test]
fn two_names_for_one_port_share_it_also_if_it_is_absent_at_start() {
    for is_absent in [false, true] {
        let (mut wire, folder) = (Wire::pty(meters()), TempDir::new().unwrap());
        wire.set(Faults { delay: millis(10), ..Faults::default() });
        let alias = folder.path().join("by-id");
        symlink(wire.place(), &alias).unwrap();
        if is_absent {
            wire.unplug();
        }
        let site = Site::start(&format!(
            "{}[bus.alias]\nserial = {alias:?}\ntimeout = '30s'\nbaud = 19200\n{}{}",
            bus("line", &wire, "timeout = '30s'"),
            meter(1, "line", "50ms"),
            meter(2, "alias", "50ms"),
        ));
        if is_absent {
            site.wait_for_outage("m1");
            site.wait_for_outage("m2");
            wire.plug();
        }
        site.expect_polls(1, 3);
        site.expect_polls(2, 3);
        assert_no_overlap(&wire.frames());
        assert!(requests_to(&wire, 2).iter().all(|request| request.baud == Some(19_200)));
    }
}

#[test]
fn a_bus_that_waits_for_a_silent_meter_holds_up_no_other_bus() {
    let (stuck, sound) = (Wire::pty(meters()), Wire::tcp(meters()));
    stuck.set(Faults { off: vec![1], ..Faults::default() });
    let buses = bus("stuck", &stuck, "timeout = '5m'") + &bus("sound", &sound, "");
    let site = Site::start(&(buses + &meter(1, "stuck", "50ms") + &meter(2, "sound", "50ms")));
    wait_until("the request", || !stuck.requests().is_empty());
    site.expect_polls(2, 5);
    assert_eq!(stuck.requests().len(), 1);
}

/// A VKT-9 and an IVK-101 backfill at 9600 baud, while `polled` are asked for live values.
fn backfill_beside(polled: &str) -> (Site, Wire, Simulator) {
    let others = ["ivk101 address=2", "vkt9 address=3", "vkt9 address=4"];
    let simulator = Simulator::with(
        ["vkt9"].into_iter().chain(others.iter().flat_map(|words| ["--also", words])),
    );
    let wire = Wire::pty(&simulator);
    wire.set(Faults { baud: Some(9600), ..Faults::default() });
    let config = bus("line", &wire, "timeout = '30s'")
        + &device("heat", "vkt9", 1, "interval = '1h'; streams = ['hourly']")
        + &device("flow", "ivk101", 2, "interval = '1h'; streams = ['two_hourly']");
    (Site::start(&format!("clock_wait = '0s'\n{config}{polled}")), wire, simulator)
}

#[test]
fn a_live_poll_waits_no_longer_than_one_archive_exchange() {
    const INTERVAL: Duration = Duration::from_secs(2);
    let (site, wire, _simulator) =
        backfill_beside(&device("polled", "vkt9", 3, "interval = '2s'; streams = ['live']"));
    site.wait_for_records("polled", "live", 6);
    let requests = wire.requests();
    let is_poll = |request: &Frame| request.bytes[0] == 3;
    let stretches: Vec<_> = requests.chunk_by(|a, b| is_poll(a) == is_poll(b)).collect();
    let polls: Vec<_> = stretches.iter().filter(|stretch| is_poll(&stretch[0])).collect();
    let (last, whole) = (polls.len() - 1, polls[2].len());
    assert!(
        whole > 1 && polls[2..last].iter().all(|poll| poll.len() % whole == 0),
        "a poll was cut"
    );

    // The devices start together, so their first request marks the polls' grid.
    let start = requests[0].at;
    let mut overtaken = Vec::new();
    for poll in &polls[2..] {
        let due = start
            + INTERVAL * (poll[0].at - start + INTERVAL / 4).div_duration_f64(INTERVAL) as u32;
        overtaken.push(
            requests.iter().filter(|request| due < request.at && request.at < poll[0].at).count(),
        );
    }
    // The wire may read late the one request that was already under way.
    assert!(overtaken.iter().all(|count| *count <= 1) && overtaken.contains(&0), "{overtaken:?}");
    for address in [1, 2] {
        let last_page = requests_to(&wire, address).pop().unwrap();
        assert!(last_page.at > polls[2][0].at, "the backfill of {address} had stopped");
    }
    assert_no_overlap(&wire.frames());
}

#[test]
fn polls_that_fill_the_line_do_not_starve_the_archives() {
    let polled = [3, 4]
        .map(|n| device(&format!("polled{n}"), "vkt9", n, "interval = '10ms'; streams = ['live']"));
    let (site, wire, _simulator) = backfill_beside(&polled.concat());
    site.wait_for_records("polled3", "live", 2);
    for (address, known) in [1, 2].map(|address| (address, requests_to(&wire, address).len())) {
        wait_until("an archive request", || requests_to(&wire, address).len() > known);
    }
}

#[test]
fn with_nine_of_ten_meters_switched_off_the_tenth_keeps_its_interval() {
    let wire = Wire::pty(meters());
    wire.set(Faults { off: (1..=9).collect(), ..Faults::default() });
    let devices: String = (1..=10).map(|address| meter(address, "line", "1s")).collect();
    let site = Site::start(&(bus("line", &wire, "timeout = '200ms'; retries = 1") + &devices));
    (1..=9).for_each(|address| drop(site.wait_for_outage(&format!("m{address}"))));
    site.expect_polls(10, 2);
    let backed_off = wire.requests().len();
    site.expect_polls(10, 6);

    let requests = wire.requests().split_off(backed_off);
    let silent = requests.split(|request| request.bytes[0] == 10).map(<[_]>::len);
    // Three timeouts with their guard fit between two polls.
    assert!((1..=4).contains(&silent.clone().max().unwrap()), "{:?}", silent.collect::<Vec<_>>());
    let polls: Vec<_> =
        requests.iter().filter(|request| request.bytes[..4] == [10, 3, 0, 10]).collect();
    let interval = (polls[polls.len() - 1].at - polls[0].at) / (polls.len() as u32 - 1);
    assert!(interval < millis(1400), "{interval:?}");

    wire.set(Faults { off: (2..=9).collect(), ..Faults::default() });
    site.expect_polls(1, 1);
}

#[test]
fn a_meter_or_a_passive_block_that_is_switched_off_is_tried_once_and_ever_less_often() {
    let wire = Wire::pty(meters());
    wire.set(Faults { off: vec![1, b':'], ..Faults::default() });
    let block = "[device.tanks]\nplugin = 'izk'\nbus = 'line'\ninterval = '100ms'\noptions.request = '0134'";
    let _site =
        Site::start(&(bus("line", &wire, "timeout = '20ms'") + &meter(1, "line", "100ms") + block));
    for first_byte in [1, b':'] {
        wait_until("eight tries", || requests_to(&wire, first_byte).len() >= 8);
        // Three tries at first, and then one each after 0.1, 0.2, 0.4, 0.8 and 1.6 s.
        let requests = requests_to(&wire, first_byte);
        assert!(requests[7].at - requests[0].at > millis(2500));
    }
}
