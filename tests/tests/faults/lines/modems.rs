//! Modems that dial in, and callers that are no modems of ours.

use std::io::Write;

use meterd_tests::{Faults, Meters, Simulator, Wire, free_port, wait_until};

use super::rig::{
    Site, bus, connect, meter, meters, read_until_dropped, requests_to, with_checksum,
};

/// One modem that has dialled in, with `m1` behind it.
fn dialled_in(id: &str, keys: &str) -> (Site, Wire, u16) {
    let port = free_port();
    let mut modem = Wire::modem(meters(), port, id.as_bytes());
    let id = if id.is_empty() { String::new() } else { format!("modem_id = '{id}'") };
    let site =
        Site::start(&(bus("line", &modem, &format!("{id};{keys}")) + &meter(1, "line", "100ms")));
    modem.plug();
    site.expect_polls(1, 1);
    (site, modem, port)
}

#[test]
fn many_modems_share_a_port_by_their_ids_as_text_or_bytes() {
    let (port, mut config, mut modems) = (free_port(), String::new(), Vec::new());
    // More than may be strangers at once.
    for n in 1..=140_u8 {
        let (id, key) = match n % 2 {
            0 => (format!("SITE-{n:03}").into_bytes(), format!("'SITE-{n:03}'")),
            _ => (vec![0, 0xFF, n], format!("[0, 0xFF, {n}]")),
        };
        let (name, address) = (format!("b{n}"), n % 60 + 1);
        let modem = Wire::modem(meters(), port, &[&id, &b"\r\n"[..]].concat());
        config += &bus(&name, &modem, &format!("modem_id = {key}; timeout = '30s'"));
        config += &meter(address, &name, "1h").replace(&format!("m{address}]"), &format!("d{n}]"));
        modems.push((modem, address));
    }
    let mut site = Site::start(&config);
    site.wait_for_outage("d140");
    drop(connect(port));
    modems.iter_mut().for_each(|(modem, _)| modem.plug());
    for (modem, address) in &modems {
        wait_until("a poll", || modem.requests().len() >= 3);
        assert!(modem.requests().iter().all(|request| request.bytes[0] == *address));
    }
    site.collector.wait_for_log("d140: online");
}

#[test]
fn a_modem_that_redials_over_a_half_open_link_replaces_it() {
    // The old link would hold its request for five minutes.
    let (site, mut modem, _) = dialled_in("SITE-01", "timeout = '5m'; guard = '0s'");
    modem.set(Faults { off: vec![1], ..Faults::default() });
    wait_until("a lost request", || modem.requests().last().unwrap().is_harmed);
    modem.set(Faults::default());
    let asked = modem.requests().len();
    modem.plug();
    wait_until("a request on the new link", || modem.requests().len() > asked);
    assert_eq!(site.outages("m1").len(), 1, "only the one before the first call");
}

#[test]
fn a_redial_with_no_id_replaces_a_half_open_link_once_that_is_silent() {
    let (site, mut modem, _) = dialled_in("", "timeout = '200ms'");
    modem.plug();
    site.expect_polls(1, 10);
}

#[test]
fn a_block_that_sends_unasked_is_heard_over_its_modems_new_link() {
    let simulator = Simulator::start("izk --speed 3");
    let mut modem = Wire::modem(&simulator, free_port(), b"");
    let site =
        Site::start(&(bus("line", &modem, "") + "[device.tanks]\nplugin = 'izk'\nbus = 'line'"));
    for _ in 0..2 {
        modem.plug();
        site.wait_for_records("tanks.ch0", "live", site.records("tanks.ch0", "live").len() + 2);
    }
}

#[test]
fn a_mute_meter_does_not_cost_its_modem_the_link_even_with_a_stranger_waiting() {
    let port = free_port();
    let mut modem = Wire::modem(meters(), port, b"");
    modem.set(Faults { off: vec![2], ..Faults::default() });
    let devices = meter(1, "line", "400ms") + &meter(2, "line", "100ms");
    let site = Site::start(&(bus("line", &modem, "timeout = '200ms'") + &devices));
    modem.plug();
    site.wait_for_log("m2: offline: no reply");
    site.expect_polls(1, 2);
    let _stranger = connect(port);
    let tries = requests_to(&modem, 2).len();
    wait_until("more tries", || requests_to(&modem, 2).len() >= tries + 2);
    site.expect_polls(1, 2);
    assert_eq!(modem.connections(), 1);
}

#[test]
fn a_heartbeat_is_ignored_even_inside_a_reply_and_data_that_look_like_one_are_kept() {
    let port = free_port();
    let mut modem = Wire::modem(Meters::script(|_| Vec::new()), port, b"A");
    let keys = "modem_id = 'A'; heartbeat = 'PING'; timeout = '30s'; retries = 0";
    let profile =
        "points = [{ name = 'n', register = 0, type = 'u32', quantity = 'number', unit = '1' }]";
    let site =
        Site::with_profile(&(bus("line", &modem, keys) + &meter(1, "line", "100ms")), profile);
    modem.plug();
    let reply = with_checksum([&[1, 3, 4], &b"PING"[..]].concat());
    wait_until("the request", || modem.requests().len() == 1);
    modem.inject(&reply);
    wait_until("the next request", || modem.requests().len() == 2);
    modem.set(Faults { baud: Some(100), ..Faults::default() });
    [&reply[..2], b"PING", &reply[2..]].iter().for_each(|piece| modem.inject(piece));
    for record in site.wait_for_records("m1", "live", 2) {
        assert_eq!(record["readings"]["n"]["value"], f64::from(0x5049_4E47));
    }
}

#[test]
fn unknown_and_mute_callers_are_dropped_and_displace_nobody() {
    let (site, _modem, port) = dialled_in("SITE-01", "");
    let [mut unknown, mut halting, mute] = [(); 3].map(|()| connect(port));
    unknown.write_all(b"SITE-99").unwrap();
    halting.write_all(b"SITE").unwrap();
    for caller in [unknown, halting, mute] {
        assert_eq!(read_until_dropped(caller), b"");
    }
    site.wait_for_log("it said \"SITE-99\", which is no bus's `modem_id`");
    site.wait_for_log("it did not say who it is");
    site.expect_polls(1, 2);
}

#[test]
fn past_the_limit_on_strangers_the_oldest_goes_and_a_modem_still_gets_in() {
    let (site, mut modem, port) = dialled_in("SITE-01", "");
    let mut strangers: Vec<_> = (0..140).map(|_| connect(port)).collect();
    site.wait_for_log("dropped the oldest of 128 callers");
    assert_eq!(read_until_dropped(strangers.remove(0)), b"");
    modem.plug();
    let asked = modem.requests().len();
    wait_until("polls on the new link", || modem.requests().len() > asked + 6);
}

#[test]
fn a_reload_keeps_the_link_adds_a_modem_and_applies_allow() {
    let (mut site, first, port) = dialled_in("SITE-01", "allow = ['127.0.0.0/8']");
    let mut second = Wire::modem(meters(), port, b"SITE-02");
    let added = bus("added", &second, "modem_id = 'SITE-02'") + &meter(2, "added", "100ms");
    let config = |network: &str| {
        let keys = format!("modem_id = 'SITE-01'; allow = ['{network}']");
        bus("line", &first, &keys) + &meter(1, "line", "150ms") + &added
    };
    site.reload(&config("127.0.0.1"));
    site.wait_for_outage("m2");
    second.plug();
    site.expect_polls(2, 1);
    site.expect_polls(1, 3);

    let outages = site.outages("m1").len();
    site.reload(&config("10.8.0.0/24"));
    wait_until("the link to be dropped", || site.outages("m1").len() > outages);
    let mut caller = connect(port);
    caller.write_all(b"SITE-01").unwrap();
    assert_eq!(read_until_dropped(caller), b"");
    site.expect_polls(2, 2);
}

#[test]
fn a_caller_outside_allow_is_dropped_unasked() {
    let port = free_port();
    let bus = format!("[bus.line]\nlisten = '127.0.0.1:{port}'\nallow = ['10.8.0.0/24']\n");
    let site = Site::start(&(bus + &meter(1, "line", "100ms")));
    assert_eq!(read_until_dropped(connect(port)), b"");
    site.wait_for_log("its address is not in `allow`");
}
