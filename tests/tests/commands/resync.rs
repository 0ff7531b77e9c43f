//! `resync`, with and without a running collector.

use std::collections::BTreeMap;

use meterd_tests::{
    Gateway, InfluxDb, Mosquitto, Process, Signal, Simulator, free_port, wait_until,
};

use crate::rig::{assert_fails, heat_config, heat_meter, times};

const HOURLY_HEAT: &str = "FROM heat_energy WHERE stream = 'hourly' AND point = 'q_total'";

fn config(meter: &Simulator, database: &InfluxDb, keys: &str) -> String {
    let url = database.url();
    let more = format!(
        "streams = [\"live\", \"hourly\", \"daily\"]\n{keys}\n[influxdb]\nurl = \"{url}\"\ndatabase = \"meters\"\n"
    );
    heat_config(&meter.place, &more)
}

fn hours_stored(database: &InfluxDb) -> usize {
    database.query(&format!("SELECT value {HOURLY_HEAT}")).len()
}

/// Each time counts once, in however many series.
fn heat_sum(database: &InfluxDb) -> f64 {
    let once = format!(
        "SELECT last(value) AS v {HOURLY_HEAT} AND time >= '2026-01-15' AND time < '2026-01-16' \
         GROUP BY time(1s), device, point fill(none)"
    );
    let window = "time >= '2026-01-15' AND time < '2026-01-16'";
    database.query(&format!("SELECT sum(v) FROM ({once}) WHERE {window}"))[0]["sum"]
        .as_f64()
        .unwrap()
}

fn wipe(database: &InfluxDb) {
    database.drop_database(InfluxDb::DATABASE);
    database.create_database(InfluxDb::DATABASE);
}

fn collect_all(gateway: &Gateway, database: &InfluxDb) -> Process {
    let collector = gateway.run();
    let days = "SELECT value FROM heat_energy WHERE stream = 'daily' AND point = 'q_total'";
    wait_until("the archives", || hours_stored(database) == 5 && database.query(days).len() == 5);
    collector
}

#[test]
fn a_running_collector_restores_a_wiped_database_and_sums_survive_repeats_and_a_new_tag() {
    let (meter, database) = (heat_meter(), InfluxDb::start());
    let gateway = Gateway::new(&config(&meter, &database, "tags = { site = \"old\" }"));
    let mut collector = collect_all(&gateway, &database);
    let sum = heat_sum(&database);
    assert!(sum > 0.0);

    wipe(&database);
    assert!(gateway.output("resync heat1").contains("reading again: hourly, daily"));
    wait_until("the hours again", || hours_stored(&database) == 5);
    assert_eq!(heat_sum(&database), sum);

    gateway.output("resync heat1");
    collector.wait_until("a third reading", |it| it.log().matches("hourly: read 5").count() == 3);
    gateway.configure(&config(&meter, &database, "tags = { site = \"new\" }"));
    collector.signal(Signal::HUP);
    collector.wait_for_log("reloaded the config");
    gateway.output("resync heat1 --stream hourly");
    wait_until("a second series", || hours_stored(&database) == 10);
    assert_eq!(heat_sum(&database), sum);
    assert_eq!(gateway.records("export heat1 --stream hourly").len(), 5);
}

#[test]
fn with_no_collector_it_returns_once_the_database_has_the_records() {
    let (meter, database) = (heat_meter(), InfluxDb::start());
    let gateway = Gateway::new(&config(&meter, &database, ""));
    collect_all(&gateway, &database).terminate();
    let sum = heat_sum(&database);

    wipe(&database);
    gateway.output("resync heat1 --stream hourly --since 2026-01-15T10:00");
    assert_eq!(hours_stored(&database), 2);
    for _ in 0..2 {
        let output = gateway.output("resync heat1");
        assert_eq!(output, "hourly: read 5 records\ndaily: read 5 records\ninfluxdb: sent\n");
        assert_eq!((hours_stored(&database), heat_sum(&database)), (5, sum));
    }
}

#[test]
fn after_a_wrong_zone_the_records_get_their_right_times() {
    let (meter, database) = (heat_meter(), InfluxDb::start());
    let gateway = Gateway::new(&config(&meter, &database, ""));
    let mut collector = collect_all(&gateway, &database);
    gateway.configure(&config(&meter, &database, "timezone = \"+03:00\""));
    assert_fails(&gateway, "resync heat1", 1, "has another zone");
    collector.terminate();
    for stream in ["hourly", "daily"] {
        let series = format!("gateway = 'gw' AND device = 'heat1' AND stream = '{stream}'");
        database.query(&format!("DELETE WHERE {series} AND time >= '2026-01-01'"));
    }
    gateway.output("resync heat1");

    for stream in ["hourly", "daily"] {
        let held = gateway.records(&format!("read heat1 --stream {stream}"));
        let rows = database.query(&format!(
            "SELECT status FROM heat_energy WHERE stream = '{stream}' AND point = 'q_total'"
        ));
        let time = |row: &meterd_tests::Row| {
            assert_eq!(row["status"], 0);
            jiff::Timestamp::from_nanosecond(row["time"].as_i64().unwrap().into())
                .unwrap()
                .to_string()
        };
        assert_eq!(rows.iter().map(time).collect::<Vec<_>>(), times(&held));
        assert_eq!(
            times(&gateway.records(&format!("export heat1 --stream {stream}"))),
            times(&held)
        );
    }
}

#[test]
fn after_a_wrong_zone_the_retained_record_gets_its_right_time_and_keeps_it() {
    let (meter, mut broker) = (heat_meter(), Mosquitto::start());
    let config = |zone: &str| {
        let mqtt = format!("[mqtt]\nurl = \"{}\"\n", broker.url());
        let keys = format!("streams = [\"live\", \"hourly\"]\ntimezone = \"{zone}\"\n{mqtt}");
        heat_config(&meter.place, &keys)
    };
    let (wrong, right, topic) = (config("UTC"), config("+03:00"), "meterd/gw/heat1/hourly");
    let gateway = Gateway::new(&wrong);
    let watcher = broker.subscribe(topic);
    let mut collector = gateway.run();
    wait_until("the hours", || watcher.on(topic).len() >= 5);
    collector.terminate();

    gateway.configure(&right);
    gateway.output("resync heat1");
    let held = gateway.records("read heat1 --stream hourly");
    let time = format!("\"time\":\"{}\"", times(&held)[4]);
    let payload = broker.subscribe(topic).wait_for(topic).payload;
    assert!(payload.contains(&time), "{payload}");

    broker.restart();
    let _collector = gateway.run();
    let payload = broker.subscribe(topic).wait_for(topic).payload;
    assert!(payload.contains(&time), "{payload}");
}

#[test]
fn with_no_collector_it_leaves_other_devices_and_retained_topics_as_they_were() {
    let others = ["vkt9", "-o", "depth=5", "--speed", "0", "--also", "vkt9 address=2 depth=5"];
    let (meters, broker) = (Simulator::with(others), Mosquitto::start());
    let streams = "streams = [\"live\", \"hourly\"]";
    let more = format!(
        "{streams}\n[device.heat2]\nplugin = \"vkt9\"\nbus = \"line\"\n{streams}\n\
         options = {{ address = 2 }}\n[mqtt]\nurl = \"{}\"\nhome_assistant = true\n",
        broker.url()
    );
    let gateway = Gateway::new(&heat_config(&meters.place, &more));
    let watcher = broker.subscribe("meterd/#");
    let hours = |device: &str| watcher.on(&format!("meterd/gw/{device}/hourly")).len();
    let mut collector = gateway.run();
    wait_until("both archives", || hours("heat1") >= 5 && hours("heat2") >= 5);
    collector.terminate();
    let retained = || -> BTreeMap<_, _> {
        let newcomer = broker.subscribe("#");
        broker.publish("end", "end", false);
        newcomer.wait_for("end");
        let messages = newcomer.messages().into_iter().filter(|it| !it.topic.ends_with("/status"));
        messages.map(|message| (message.topic, message.payload)).collect()
    };
    let (before, sent) = (retained(), hours("heat1"));
    assert!(
        before.contains_key("meterd/gw/heat2/info") && before.contains_key("meterd/gw/heat1/live")
    );

    assert!(gateway.output("resync heat1").ends_with("mqtt: sent\n"));
    wait_until("the hours again", || hours("heat1") >= sent + 5);
    assert_eq!(retained(), before);
    assert_eq!(
        broker.subscribe("meterd/gw/status").wait_for("meterd/gw/status").payload,
        "offline"
    );
}

#[test]
fn what_a_dead_database_could_not_take_goes_out_with_the_next_run() {
    let (meter, mut database) = (heat_meter(), InfluxDb::reserve());
    let gateway = Gateway::new(&config(&meter, &database, ""));
    assert_fails(&gateway, "resync heat1", 1, "10 records wait for influxdb");
    drop(meter);
    database.up();
    collect_all(&gateway, &database);
}

#[test]
fn a_resync_that_finds_the_meter_silent_is_done_by_the_next_run() {
    let (meter, database) = (heat_meter(), InfluxDb::start());
    let working = config(&meter, &database, "");
    let gateway = Gateway::new(&working);
    collect_all(&gateway, &database).terminate();
    wipe(&database);

    gateway.configure(&working.replace(&meter.place, &format!("127.0.0.1:{}", free_port())));
    assert_fails(&gateway, "resync heat1", 1, "the next `meterd run` finishes the resync");
    gateway.configure(&working);
    collect_all(&gateway, &database);
}

#[test]
fn only_an_archive_that_the_device_reads_can_be_resynced() {
    let place = format!("127.0.0.1:{}", free_port());
    let gateway = Gateway::new(&heat_config(&place, "streams = [\"live\", \"hourly\"]"));
    assert_fails(&gateway, "resync heat2", 2, "did you mean `heat1`?");
    assert_fails(&gateway, "resync heat1 -s hourli", 2, "did you mean `hourly`?");
    assert_fails(&gateway, "resync heat1 -s live", 2, "reads no archive or log `live`");
    assert_fails(&gateway, "resync heat1 -s daily", 2, "reads no archive or log `daily`");
}
