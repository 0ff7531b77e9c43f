use std::fs;

use meterd_tests::{Gateway, Simulator, wait_for, wait_until};

use crate::site::{column, heat_meter};

#[test]
fn status_needs_no_page_and_fails_without_a_collector_or_a_meter() {
    let mut meter = Simulator::start("vkt9");
    let gateway = Gateway::new(&heat_meter(&meter.place, "'live'"));
    let fails_with = |cause: &str| {
        let (status, text) = gateway.attempt("status");
        status == Some(1) && text.contains(cause)
    };
    assert!(fails_with("no collector runs"));

    let mut collector = gateway.run();
    collector.wait_for_log("heat: online");
    assert!(gateway.output("status").contains("1 of 1 device online"));
    let report = &gateway.records("status")[0];
    assert_eq!(report["ok"], true);
    assert_eq!(column(&report["devices"], "state"), ["online"]);

    meter.process.kill();
    wait_until("the problem", || fails_with("problem  heat  offline: "));
    collector.kill();
    assert!(fails_with("no collector runs"));
}

#[test]
fn an_archive_that_cannot_be_read_is_a_problem_until_it_can() {
    let gateway = Gateway::new(
        "clock_wait = '0s'\n[bus.card]\nfolder = 'card'\n\
         [device.heat]\nplugin = 'km9'\nbus = 'card'\ninterval = '100ms'\nstreams = ['yearly']",
    );
    let card = gateway.path("card");
    drop(Simulator::with(["km9", "--folder", card.to_str().unwrap()]));
    let sound = fs::read(card.join("Year.dat")).unwrap();
    fs::write(card.join("Year.dat"), "not a meter's file").unwrap();
    let _collector = gateway.run();
    let status = wait_for("the problem", || {
        let (status, text) = gateway.attempt("status");
        text.contains("yearly: ").then_some(status)
    });
    assert_eq!(status, Some(1));
    fs::write(card.join("Year.dat"), sound).unwrap();
    wait_until("the cure", || gateway.attempt("status").0 == Some(0));
}
