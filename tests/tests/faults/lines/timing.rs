//! The silence between frames, and the times of polls.

use std::time::{Duration, Instant};

use meterd_tests::{Faults, Signal, Wire, wait_until};

use super::rig::{Site, bus, median, meter, meters, millis};

/// The shortest silence before a request to this meter, and after a reply of its.
fn shortest_silence(wire: &Wire, address: u8) -> Duration {
    let frames = wire.frames();
    let pairs = frames.windows(2).filter(|pair| pair[1].is_request);
    let own = pairs.filter(|pair| pair.iter().any(|frame| frame.bytes[0] == address));
    own.map(|pair| pair[1].at - pair[0].at).min().unwrap()
}

#[test]
fn requests_keep_three_and_a_half_characters_of_silence() {
    let wire = Wire::pty(meters());
    let config = bus("line", &wire, "timeout = '30s'; baud = 600") + &meter(1, "line", "10ms");
    Site::start(&config).expect_polls(1, 2);
    assert!(shortest_silence(&wire, 1) >= millis(58));
}

#[test]
fn a_configured_gap_is_kept_before_a_meters_request_and_after_its_reply() {
    let wire = Wire::tcp(meters());
    let buses = bus("slow", &wire, "timeout = '30s'; gap = '80ms'")
        + &bus("quick", &wire, "timeout = '30s'");
    let site = Site::start(&(buses + &meter(1, "slow", "10ms") + &meter(2, "quick", "10ms")));
    site.expect_polls(1, 3);
    site.expect_polls(2, 1);
    assert!(shortest_silence(&wire, 1) >= millis(80));
    assert!(shortest_silence(&wire, 2) < millis(80));
}

fn poll_times(wire: &Wire) -> Vec<Instant> {
    let requests = wire.requests().into_iter();
    requests.filter(|request| request.bytes[3] == 10).map(|request| request.at).collect()
}

#[test]
fn polls_do_not_drift_by_the_time_that_they_take() {
    let wire = Wire::tcp(meters());
    wire.set(Faults { delay: millis(50), ..Faults::default() });
    let config = bus("line", &wire, "timeout = '30s'") + &meter(1, "line", "500ms");
    Site::start(&config).expect_polls(1, 8);
    let interval = median(poll_times(&wire).windows(2).map(|pair| pair[1] - pair[0]).collect());
    assert!(interval < millis(600), "{interval:?}");
}

#[test]
fn polls_missed_in_a_stall_are_not_made_up_in_a_burst() {
    const INTERVAL: Duration = millis(100);
    let wire = Wire::tcp(meters());
    let mut site =
        Site::start(&(bus("line", &wire, "timeout = '30s'") + &meter(1, "line", "100ms")));
    site.expect_polls(1, 1);
    site.collector.signal(Signal::STOP);
    let stalled = Instant::now();
    wait_until("twenty intervals", || stalled.elapsed() > INTERVAL * 20);
    let (before, resumed) = (poll_times(&wire).len(), Instant::now());
    site.collector.signal(Signal::CONT);
    wait_until("ten polls", || poll_times(&wire).len() >= before + 10);
    assert!(poll_times(&wire)[before + 9] - resumed >= INTERVAL * 7);
}
