//! `read` and `check --connect`, with no collector.

use std::time::Duration;

use meterd_tests::{Gateway, InfluxDb, Mosquitto, Process, Simulator, free_port};

use crate::rig::{Wire, assert_fails, heat_config, heat_meter, on_terminal, times};

#[test]
fn the_table_json_and_csv_show_the_same_reading_and_nothing_is_stored() {
    let meter = heat_meter();
    let gateway =
        Gateway::new(&format!("state_dir = \"state\"\n{}", heat_config(&meter.place, "")));
    let [record] = &gateway.records("read heat1")[..] else { panic!("one record") };
    assert_eq!([&record["gateway"], &record["device"], &record["stream"]], ["gw", "heat1", "live"]);
    let value = record["readings"]["hs1.t1"]["value"].to_string();

    let table = gateway.output("read heat1");
    let row = table.lines().find(|line| line.contains("hs1.t1 ")).unwrap();
    assert_eq!(row.split_whitespace().collect::<Vec<_>>(), ["hs1.t1", &value, "degC"]);

    let csv = gateway.output("read heat1 --format csv");
    assert!(csv.starts_with("time,device,stream,point,"));
    assert!(csv.contains(&format!(",heat1,live,hs1.t1,temperature,instant,{value},degC,")));
    assert_eq!(csv.lines().count(), 1 + record["readings"].as_object().unwrap().len());
    assert!(!gateway.path("state").exists());
}

#[test]
fn an_archive_comes_oldest_first_and_since_is_in_the_meters_zone() {
    let meter = heat_meter();
    let gateway = Gateway::new(&heat_config(&meter.place, "timezone = \"+03:00\""));
    let hours = ["04", "05", "06", "07", "08"].map(|hour| format!("2026-01-15T{hour}:00:00Z"));
    assert_eq!(times(&gateway.records("read heat1 --stream hourly")), hours);
    let narrowed = gateway.records("read heat1 --stream hourly --since 2026-01-15T10:00");
    assert_eq!(times(&narrowed), hours[3..]);
}

#[test]
fn count_says_how_many_pushed_records_to_wait_for() {
    let block = Simulator::start("izk");
    let read = format!("read tanks --plugin izk --tcp {}", block.place);
    let gateway = Gateway::new("");
    assert_eq!(gateway.records(&read).len(), 1);
    let records = gateway.records(&format!("{read} --count 4"));
    let parts: Vec<_> = records.iter().map(|record| &record["device"]).collect();
    assert_eq!(parts, ["tanks.ch0", "tanks.ch1", "tanks.ch2", "tanks.ch0"]);
}

#[test]
fn the_trace_shows_each_frame_with_its_time_on_standard_error() {
    let meter = heat_meter();
    let wire = Wire::to(&meter);
    let gateway = Gateway::new(&heat_config(&wire.place, ""));
    let mut read = Process::spawn(&mut gateway.command("read heat1 --trace --format json"));
    assert!(read.wait().success());
    assert_eq!(read.stdout().lines().count(), 1);

    let trace = read.stderr();
    let frames = |arrow| trace.lines().filter_map(move |line| line.split_once(arrow));
    let hex = |bytes: &Vec<u8>| bytes.iter().map(|it| format!("{it:02X}")).collect::<Vec<_>>();
    let sent: Vec<_> =
        wire.traffic.lock().unwrap().requests.iter().map(|it| hex(it).join(" ")).collect();
    assert_eq!(frames(" > ").map(|(_, frame)| frame).collect::<Vec<_>>(), sent);
    assert_eq!(frames(" < ").count(), sent.len());
    assert!(frames(" > ").all(|(time, _)| time.parse::<jiff::Timestamp>().is_ok()));
}

#[test]
fn an_archive_shows_a_progress_bar_on_a_terminal_only() {
    let meter = Simulator::start("vkt9 -o depth=60");
    let slow = Wire::delaying(&meter, Duration::from_millis(40));
    let gateway = Gateway::new(&heat_config(&slow.place, ""));
    let words = "read heat1 --stream hourly --format json";
    let shown = on_terminal(gateway.command(words));
    assert!(shown.contains("reading") && shown.contains("/60"), "{shown:?}");

    let mut piped = Process::spawn(&mut gateway.command(words));
    assert!(piped.wait().success());
    assert_eq!(piped.stderr(), "");
}

#[test]
fn bad_usage_exits_with_2_and_a_failed_read_with_1() {
    let meter = heat_meter();
    let gateway = Gateway::new(&heat_config(&meter.place, ""));
    assert_fails(&gateway, "read heat2", 2, "did you mean `heat1`?");
    assert_fails(&gateway, "read heat1 --stream hourli", 2, "did you mean `hourly`?");
    assert_fails(&gateway, "read heat1 --since 7d", 2, "--since is for an archive");
    assert_fails(&gateway, "read heat1 -s hourly --since soon", 2, "`soon` is no time");
    let flags = format!("read --plugin vkt9 --tcp {}", meter.place);
    assert_fails(&gateway, &format!("{flags} -o address=300"), 2, "address");
    assert_fails(&gateway, &format!("{flags} -o address=9 --timeout 50ms"), 1, "no reply in 50ms");
    let nowhere = format!("read --plugin vkt9 --tcp 127.0.0.1:{}", free_port());
    assert_fails(&gateway, &nowhere, 1, "cannot connect");
}

#[test]
fn check_connect_tries_every_device_and_sink_and_names_those_that_fail() {
    let (meter, mut broker, database) = (heat_meter(), Mosquitto::start(), InfluxDb::start());
    let sinks = format!(
        "[mqtt]\nurl = \"{}\"\n[influxdb]\nurl = \"{}\"\ndatabase = \"meters\"\n",
        broker.url(),
        database.url()
    );
    let gateway = Gateway::new(&heat_config(&meter.place, &sinks));
    let verdicts = |output: &str| -> Vec<String> {
        let rows =
            output.lines().filter(|line| line.starts_with("ok") || line.starts_with("FAILED"));
        rows.map(|row| row.split_whitespace().take(2).collect::<Vec<_>>().join(" ")).collect()
    };
    let output = gateway.output("check --connect");
    assert_eq!(verdicts(&output), ["ok device", "ok mqtt", "ok influxdb"]);
    assert!(output.contains("model VKT-9, serial 90417"), "{output}");

    drop(meter);
    broker.stop();
    let (status, output) = gateway.attempt("check --connect");
    assert_eq!(verdicts(&output), ["FAILED device", "FAILED mqtt", "ok influxdb"]);
    assert_eq!(status, Some(1));
}
