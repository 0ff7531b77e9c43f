//! `export`.

use meterd_tests::{Gateway, Process, Simulator};

use crate::rig::{assert_fails, heat_config, heat_meter, times};

/// A running collector whose journal has the meter's five hours.
fn collecting(meter: &Simulator, more: &str) -> (Gateway, Process) {
    let keys = format!("streams = [\"live\", \"hourly\"]\ntimezone = \"+03:00\"\n{more}");
    let gateway = Gateway::new(&heat_config(&meter.place, &keys));
    let mut collector = gateway.run();
    collector.wait_until("five hours in the journal", |_| {
        gateway.attempt("export heat1 -s hourly -f json").1.matches("\"readings\"").count() == 5
    });
    (gateway, collector)
}

#[test]
fn it_gives_the_meters_records_while_the_collector_runs_and_after_it_is_killed() {
    let meter = heat_meter();
    let (gateway, mut collector) = collecting(&meter, "[units]\nheat_energy = \"Gcal\"");
    let held = gateway.records("read heat1 --stream hourly");
    assert_eq!(held[0]["readings"]["q_total"]["unit"], "Gcal");
    assert_eq!(gateway.records("export heat1 --stream hourly"), held);

    collector.kill();
    drop(meter);
    gateway.configure("[units]\nheat_energy = \"Gcal\"");
    assert_eq!(gateway.records("export heat1 --stream hourly"), held);
    let all = gateway.records("export heat1");
    for stream in ["hourly", "live", "events"] {
        assert!(all.iter().any(|record| record["stream"] == stream), "{stream}");
    }
}

#[test]
fn since_and_until_are_in_the_devices_zone_and_until_is_left_out() {
    let meter = heat_meter();
    let (gateway, _collector) = collecting(&meter, "");
    let words = "export heat1 -s hourly --since 2026-01-15T08:00 --until 2026-01-15T10:00";
    assert_eq!(times(&gateway.records(words)), ["2026-01-15T05:00:00Z", "2026-01-15T06:00:00Z"]);
    assert_eq!(gateway.output("export heat1 --until 2020-01-01").lines().count(), 1);
}

#[test]
fn the_russian_csv_has_a_mark_semicolons_and_decimal_commas() {
    let meter = heat_meter();
    let (gateway, _collector) = collecting(&meter, "tags = { site = \"Котельная 7\" }");
    let standard = gateway.output("export heat1 --stream hourly --format csv");
    let russian = gateway.output("export heat1 --stream hourly --format csv --locale ru");
    assert!(
        russian.starts_with("\u{feff}time;device;") && russian.ends_with("site=Котельная 7\r\n")
    );
    let values = |csv: &str, separator| -> Vec<String> {
        csv.lines().skip(1).map(|row| row.split(separator).nth(6).unwrap().to_owned()).collect()
    };
    assert!(values(&standard, ',').iter().any(|value| value.contains('.')));
    assert_eq!(values(&russian, ';').concat(), values(&standard, ',').concat().replace('.', ","));
}

#[test]
fn a_slip_is_an_error_and_never_an_empty_history() {
    let meter = heat_meter();
    let (gateway, _collector) = collecting(&meter, "");
    assert_fails(&gateway, "export heat2", 2, "did you mean `heat1`?");
    assert_fails(&gateway, "export heat1 -s hourli", 2, "did you mean `hourly`?");
    assert_fails(&gateway, "export heat1 --since 1d --until 2d", 2, "--until must be later");
    assert_fails(&gateway, "export heat1 -f json --locale ru", 2, "--locale is for CSV");
    assert_fails(&Gateway::new(&heat_config(&meter.place, "")), "export heat1", 1, "journal");
}
