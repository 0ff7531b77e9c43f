//! A library's mistakes cost its own jobs, and nothing else.

use meterd_tests::{Gateway, Signal, Simulator, wait_for, wait_until};
use serde_json::Value;

use crate::libraries::faulty;
use crate::site::{Site, assert_a_week_of_hours, device, state_and_parent};

/// Each mistake that a live job hands over, and how the host words it.
pub const NONSENSE: [(&str, &str); 11] = [
    ("UNDECLARED_POINT", "point 77 is not declared"),
    ("HUGE_POINT_NUMBER", "point number 70000 is not below 4096"),
    ("POINT_TWICE", "a record has the point `total` twice"),
    ("WRONG_UNIT", "`degC` is no unit of volume"),
    ("HUGE_COUNT", "a list of readings has a length of 4294967295"),
    ("NULL_READINGS", "a list of readings has a bad pointer"),
    ("HUGE_LABEL_COUNT", "a list of labels has a length of 1000"),
    ("BAD_UTF8", "a part's name is not UTF-8"),
    ("HUGE_REQUEST", "a request has a length of 2147483647"),
    ("UNKNOWN_ACTION", "99 is no known action"),
    ("ENDLESS_RECORDS", "it handed over too much in one step"),
];

fn site_with(fault: &str) -> Site {
    let water = device("water", "example") + "streams = ['live']\n";
    let config = format!("[plugin.example]\nmax_memory = '64MiB'\n{water}");
    Site::start(&config, &[("example", &faulty(fault))])
}

/// Gives the line of the log that has the reason.
#[track_caller]
fn assert_contained(site: &mut Site, reason: &str) -> String {
    let line = site.wait_for_line("water: offline", reason);
    let event = &site.wait_for_records("water/events", 1)[0]["event"];
    assert!(event["text"].as_str().unwrap().contains(reason), "{event}");
    // A second loss shows that the child was restarted, and that the pause has doubled.
    site.wait_for_line(reason, "restarts after 1s");
    site.assert_neighbour_is_undisturbed();
    assert_eq!(site.records("water/live"), [Value::Null; 0]);
    assert_eq!(site.logged(reason).len(), 1);
    assert!(site.children().len() <= 1);
    line
}

#[test]
fn a_segfault_leaves_the_neighbour_polling() {
    assert_contained(&mut site_with("SEGFAULT"), "it crashed with a segmentation fault");
}

#[test]
fn an_abort_leaves_the_neighbour_polling() {
    assert_contained(&mut site_with("ABORT"), "it aborted");
}

#[test]
fn a_call_of_exit_leaves_the_neighbour_polling() {
    assert_contained(&mut site_with("EXIT"), "it ended its process (exit status: 3)");
}

#[test]
fn runaway_memory_leaves_the_neighbour_polling() {
    assert_contained(&mut site_with("RUNAWAY_MEMORY"), "ran out of its 64 MiB of memory");
}

#[test]
fn an_endless_loop_frees_the_bus_before_it_is_ended() {
    let mut site = site_with("ENDLESS_LOOP");
    let line = assert_contained(&mut site, "it hung");
    site.assert_neighbour_polled_before(&line);
}

fn nonsense_fails_its_job(isolate: bool) {
    let faults = NONSENSE.iter().chain([&("HUGE_CURSOR", "a cursor has a length of 100000")]);
    let faults: Vec<_> = faults.map(|(fault, reason)| (fault.to_lowercase(), reason)).collect();
    let (mut config, mut sources) = (String::new(), Vec::new());
    for (name, _) in &faults {
        let stream = if name == "huge_cursor" { "hourly" } else { "live" };
        config += &format!("[plugin.{name}]\nisolate = {isolate}\n");
        config += &format!("{}streams = ['{stream}']\n", device(name, name));
        sources
            .push((name.as_str(), faulty(&format!("{} -DNAME=\"{name}\"", name.to_uppercase()))));
    }
    let libraries: Vec<_> = sources.iter().map(|(name, source)| (*name, source.as_str())).collect();
    let mut site = Site::start(&config, &libraries);
    for (name, reason) in &faults {
        let line = site.wait_for_line(&format!(" {name}: "), reason);
        assert!(line.contains("the plugin is at fault"), "{line}");
    }
    site.assert_neighbour_is_undisturbed();
    for (name, _) in &faults {
        assert_eq!(site.records(&format!("{name}/live")), [Value::Null; 0]);
    }
    assert_eq!(site.records("huge_cursor/hourly"), [Value::Null; 0]);
    assert_eq!(site.children().len(), if isolate { faults.len() } else { 0 });
}

#[test]
fn nonsense_from_a_child_process_fails_its_job_and_publishes_nothing() {
    nonsense_fails_its_job(true);
}

#[test]
fn nonsense_in_the_collectors_own_process_fails_its_job_and_publishes_nothing() {
    nonsense_fails_its_job(false);
}

#[test]
fn crashes_in_the_middle_of_pages_lose_no_hour_and_repeat_none() {
    let mut site =
        Site::start(&device("water", "example"), &[("example", &faulty("CRASH_IN_PAGE"))]);
    site.wait_for_records("water/hourly", 168);
    site.assert_neighbour_is_undisturbed();
    assert_a_week_of_hours(&site.records("water/hourly"));
    let log = site.collector.stderr();
    assert_eq!(log.matches("its process restarts after").count(), 2);
    assert_eq!(log.matches("reads from the oldest hour").count(), 1);
}

#[test]
fn a_looping_child_does_not_outlive_the_collector_however_that_ends() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut site = site_with("ENDLESS_LOOP");
        site.wait_for_line("water: offline", "it hung");
        let state = |child: u32| state_and_parent(child).map(|(state, _)| state);
        let seen = site.records("power/live").len();
        let child = wait_for("a child in its loop", || {
            let child = site.children().pop().filter(|child| state(*child).as_deref() == Some("R"));
            child.filter(|_| site.records("power/live").len() > seen + 5)
        });
        site.collector.signal(signal);
        assert_eq!(site.collector.wait().success(), signal == Signal::TERM);
        wait_until("the child's end", || state(child).is_none_or(|state| state == "Z"));
    }
}

#[test]
fn a_shipped_family_gives_the_same_records_when_it_is_isolated() {
    let meter = Simulator::start("vkt9 -o depth=30 --clock 2026-01-15T12:20 --speed 0");
    let read = |isolate: bool| {
        let gateway = Gateway::new(&format!(
            "[plugin.vkt9]\nisolate = {isolate}\n[bus.line]\ntcp = '{}'\ntimeout = '20s'\n{}",
            meter.place,
            device("heat", "vkt9")
        ));
        let log = gateway.run();
        wait_until("the family's line", || log.stderr().contains("libmeterd_vkt9.so"));
        assert_eq!(log.stderr().contains("libmeterd_vkt9.so, isolated"), isolate);
        drop(log);
        gateway.records("read heat --stream hourly --since 2020-01-01")
    };
    let isolated = read(true);
    assert_eq!(isolated.len(), 30);
    assert_eq!(isolated, read(false));
}
