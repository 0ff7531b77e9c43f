//! Ports and connections that are gone, come back, or do not open.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use meterd_tests::{Faults, Gateway, Meters, Process, Simulator, Wire, build_folder, wait_until};

use super::rig::{Site, bus, meter, meters, with_checksum};

const NOBODY: u32 = 65_534;

fn holds_a_pty(collector: &Process) -> bool {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", collector.id())).unwrap().flatten();
    descriptors
        .filter_map(|fd| fs::read_link(fd.path()).ok())
        .any(|file| file.starts_with("/dev/pts"))
}

#[test]
fn an_adapter_that_is_absent_at_start_or_pulled_is_reopened_by_its_name() {
    let mut wire = Wire::pty(meters());
    wire.unplug();
    let site = Site::start(&(bus("line", &wire, "") + &meter(1, "line", "100ms")));
    assert!(site.wait_for_outage("m1").contains("is missing"));
    for outages in [2, 3] {
        wire.plug();
        let asked = wire.requests().len();
        wait_until("two polls", || wire.requests().len() > asked + 6);
        site.expect_polls(1, 1);
        wire.unplug();
        wait_until("the outage", || site.outages("m1").len() >= outages);
    }
}

#[test]
fn an_adapter_pulled_between_polls_is_closed_at_once_so_that_its_name_is_free() {
    let mut wire = Wire::pty(meters());
    let site = Site::start(&(bus("line", &wire, "timeout = '30s'") + &meter(1, "line", "1h")));
    site.wait_for_records("m1", "live", 1);
    assert!(holds_a_pty(&site.collector));
    wire.unplug();
    wait_until("the port to close", || !holds_a_pty(&site.collector));
}

#[test]
fn a_block_that_sends_unasked_is_heard_again_when_its_adapter_or_server_is_back() {
    let simulator = Simulator::start("izk --speed 3");
    for mut wire in [Wire::pty(&simulator), Wire::tcp(&simulator)] {
        let site =
            Site::start(&(bus("line", &wire, "") + "[device.tanks]\nplugin = 'izk'\nbus = 'line'"));
        site.wait_for_records("tanks.ch0", "live", 1);
        wire.unplug();
        site.wait_for_outage("tanks");
        let heard = site.records("tanks.ch0", "live").len();
        wire.plug();
        site.wait_for_records("tanks.ch0", "live", heard + 1);
    }
}

#[test]
fn a_serial_server_that_restarts_is_connected_to_again() {
    let mut wire = Wire::tcp(meters());
    let site = Site::start(&(bus("line", &wire, "") + &meter(1, "line", "100ms")));
    site.expect_polls(1, 1);
    wire.unplug();
    site.wait_for_log(&format!("cannot connect to {}", wire.place()));
    site.wait_for_outage("m1");
    wire.plug();
    site.expect_polls(1, 2);
    assert_eq!(wire.connections(), 2);
}

fn refusal(command: &mut Command, port: &str) -> String {
    let mut read = Process::spawn(command.args(["read", "--plugin", "vkt9", "--serial", port]));
    assert_eq!(read.wait().code(), Some(1));
    read.stderr()
}

#[test]
fn a_missing_port_says_so_and_where_to_look() {
    let gateway = Gateway::new("");
    let message = refusal(&mut gateway.command(""), gateway.path("ttyUSB9").to_str().unwrap());
    assert!(message.contains("ttyUSB9 is missing") && message.contains("by-id"), "{message}");
}

#[test]
fn a_busy_port_says_so_and_how_to_find_its_user() {
    let wire = Wire::pty(meters());
    let site = Site::start(&(bus("line", &wire, "") + &meter(1, "line", "100ms")));
    site.expect_polls(1, 1);
    let message = refusal(&mut Gateway::new("").command(""), &wire.place());
    assert!(message.contains("is busy") && message.contains("fuser"), "{message}");
    site.expect_polls(1, 2);
}

#[test]
fn a_port_that_is_not_permitted_says_so_and_names_the_group() {
    let (wire, gateway) = (Wire::pty(meters()), Gateway::new(""));
    let port = Path::new(&wire.place()).canonicalize().unwrap();
    fs::set_permissions(&port, Permissions::from_mode(0o000)).unwrap();
    let mut command = gateway.command("");
    // Root may open anything, and another user may not reach the build folder.
    if rustix::process::geteuid().is_root() {
        fs::set_permissions(gateway.path(""), Permissions::from_mode(0o755)).unwrap();
        let files = ["meterd", "libmeterd_vkt9.so"].map(|file| build_folder().join(file));
        Process::run(Command::new("cp").args(files).arg(gateway.path("")));
        command = Command::new(gateway.path("meterd"));
        command.current_dir(gateway.path("")).uid(NOBODY).gid(NOBODY);
    }
    let message = refusal(&mut command, port.to_str().unwrap());
    assert!(message.contains("is not permitted") && message.contains("dialout"), "{message}");
}

#[test]
fn long_replies_on_a_paced_port_arrive_whole_and_leave_it_locked_and_watched() {
    let point = |at| format!("r{at},{at},u16,number,1\n");
    let profile =
        format!("name,register,type,quantity,unit\n{}", String::from_iter((0..60).map(point)));
    let (mut polls, is_busy) = (0_u8, |poll: u8| poll % 4 == 3);
    // Every fourth reply is much shorter than the one before.
    let mut wire = Wire::pty(Meters::script(move |_| {
        polls = polls.wrapping_add(1);
        let whole = [vec![1, 3, 120], [0, polls].repeat(60)].concat();
        with_checksum(if is_busy(polls) { vec![1, 0x83, 6] } else { whole })
    }));
    wire.set(Faults { baud: Some(9600), ..Faults::default() });
    let config = bus("line", &wire, "timeout = '10s'") + &meter(1, "line", "10ms");
    let site = Site::with_profile(&config, &profile);

    let records = site.wait_for_records("m1", "live", 6);
    for (record, poll) in records.iter().zip([1, 2, 4, 5, 6, 8]) {
        let readings = record["readings"].as_object().unwrap();
        let values: Vec<_> = readings.values().map(|reading| reading["value"].as_u64()).collect();
        assert_eq!(values, [Some(poll); 60]);
    }
    let rival = format!("read --plugin vkt9 --serial {}", wire.place());
    let (_, said) = Gateway::new("").attempt(&rival);
    assert!(said.contains("is busy"), "{said}");
    wire.unplug();
    wait_until("the port to close", || !holds_a_pty(&site.collector));
}
