//! A Modbus client that is not ours reads the simulator, so that it and the driver cannot share a
//! mistake in framing, addressing or word order.

use std::process::Command;

use meterd_tests::{Gateway, Process, Simulator};

/// One input register, numbered from 30001 as the vendor does, of an mbpoll type.
fn mbpoll(pty: &str, register: u32, kind: &str) -> f64 {
    let words = format!(
        "-m rtu -b 9600 -P none -a 1 -1 -B -o 10 -t 3{kind} -r {} {pty}",
        register - 30_000
    );
    let output = Process::run(Command::new("mbpoll").args(words.split(' ')));
    let line = output.lines().find(|line| line.starts_with('[')).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn mbpoll_reads_the_same_numbers_from_the_vkt9_simulator() {
    let meter = Simulator::start("vkt9 --pty --clock 2026-01-15T12:00 --speed 0");
    let pty = &meter.place;
    let record =
        &Gateway::new("").records(&format!("read --plugin vkt9 --serial {pty} --timeout 10s"))[0];
    let gj_per_unit = if mbpoll(pty, 30_058, "") == 0.0 { 4.1868 } else { 1.0 };
    let total = |register| mbpoll(pty, register, ":int") + mbpoll(pty, register + 2, ":float");
    let expected = [
        ("hs1.t1", mbpoll(pty, 30_216, "") / 100.0),
        ("hs2.t2", mbpoll(pty, 30_341, "") / 100.0),
        ("hs1.p1", mbpoll(pty, 30_222, "") / 10.0),
        ("hs1.gm1", mbpoll(pty, 30_183, ":float")),
        ("hs1.m1", total(30_127)),
        ("q_total", total(30_042) * gj_per_unit),
        ("time_on", mbpoll(pty, 30_048, ":int") * 60.0),
    ];
    for (point, expected) in expected {
        let read = record["readings"][point]["value"].as_f64().unwrap();
        // mbpoll prints six digits of a float.
        assert!(
            expected > 0.0 && (read - expected).abs() < 1e-4,
            "{point}: {read} is not {expected}"
        );
    }
}
