use jiff::Timestamp;
use meterd_tests::{
    Gateway, InfluxDb, Mosquitto, Process, Signal, Simulator, Subscriber, VictoriaMetrics,
    free_port, meterd, wait_for,
};
use serde_json::{Value, json};

/// A VKT-9 on a pty and the vendor's IZK feed on TCP. Their clocks stand, and so do their values.
struct Site {
    heat: Simulator,
    tanks: Simulator,
}

impl Site {
    fn start() -> Self {
        let still = "--clock 2026-01-15T12:00 --speed 0";
        Self {
            heat: Simulator::start(&format!("vkt9 --pty {still}")),
            tanks: Simulator::start(&format!("izk -o source=feed {still}")),
        }
    }

    fn gateway(&self, sinks: &str) -> Gateway {
        let (pty, feed) = (&self.heat.place, &self.tanks.place);
        Gateway::new(&format!(
            r#"
            [units]
            heat_energy = "Gcal"
            [bus.rs485]
            serial = "{pty}"
            timeout = "10s"
            [bus.feed]
            tcp = "{feed}"
            [device.heat1]
            plugin = "vkt9"
            bus = "rs485"
            interval = "300ms"
            streams = ["live"]
            tags = {{ site = "Mill Street 4" }}
            [device.tanks]
            plugin = "izk"
            bus = "feed"
            {sinks}"#
        ))
    }
}

fn influx_section(influx: &InfluxDb) -> String {
    format!("[influxdb]\nurl = \"{}\"\ndatabase = \"meters\"\n", influx.url())
}

fn time_of(record: &Value) -> Timestamp {
    record["time"].as_str().unwrap().parse().unwrap()
}

/// A good and a flagged point of the heat calculator, and a tank's: quantity, unit, status mask.
const POINTS: [(&str, &str, &str, &str, u32); 3] = [
    ("heat1", "hs1.t1", "temperature", "degC", 0),
    ("heat1", "hs1.p3", "pressure", "kPa", 2),
    ("tanks.ch0", "level", "level", "mm", 0),
];

fn first_record(subscriber: &Subscriber, device: &str) -> Value {
    subscriber.wait_for(&format!("meterd/gw/{device}/live")).json()
}

#[test]
fn readings_reach_mosquitto_and_influxdb_with_their_units_times_and_statuses() {
    let (site, broker, influx) = (Site::start(), Mosquitto::start(), InfluxDb::start());
    let gateway =
        site.gateway(&format!("[mqtt]\nurl = \"{}\"\n{}", broker.url(), influx_section(&influx)));
    let read = &gateway.records("read heat1")[0];
    let subscriber = broker.subscribe("meterd/#");
    let started = Timestamp::now();
    let mut collector = gateway.run();
    collector.wait_for_log("libmeterd_vkt9.so");
    collector.wait_for_log("libmeterd_izk.so");

    let heat = first_record(&subscriber, "heat1");
    assert!((started..Timestamp::now()).contains(&time_of(&heat)));
    assert_eq!(heat["meter_time"], "2026-01-15T12:00:00");
    assert_eq!(heat["labels"], json!({"site": "Mill Street 4"}));
    assert_eq!(heat["readings"]["hs1.t1"], read["readings"]["hs1.t1"]);
    assert_eq!(heat["readings"]["hs1.p3"]["status"], json!(["not_connected"]));
    let meter_time: Timestamp = "2026-01-15T12:00:00Z".parse().unwrap();
    let offset = meter_time.as_second() - time_of(&heat).as_second();
    assert_eq!(heat["readings"]["clock_offset"]["value"], offset);

    let stored = |device: &str, point: &str, quantity: &str| {
        let time = time_of(&first_record(&subscriber, device)).as_nanosecond();
        let query = format!(
            "SELECT * FROM \"{quantity}\" WHERE device = '{device}' AND point = '{point}' AND time = {time}"
        );
        wait_for(&query, || influx.query(&query).pop())
    };
    for (device, point, quantity, unit, status) in POINTS {
        let published = &first_record(&subscriber, device)["readings"][point];
        assert_eq!((&published["quantity"], &published["unit"]), (&json!(quantity), &json!(unit)));
        let row = stored(device, point, quantity);
        assert_eq!(row["value"].as_f64(), published["value"].as_f64());
        assert_eq!(
            [&row["unit"], &row["status"], &row["gateway"]],
            [&json!(unit), &json!(status), &json!("gw")]
        );
    }
    // `[units]` is for MQTT; InfluxDB keeps the standard unit.
    let (published, row) =
        (&heat["readings"]["q_total"], stored("heat1", "q_total", "heat_energy"));
    assert_eq!([&published["unit"], &row["unit"], &row["site"]], ["Gcal", "GJ", "Mill Street 4"]);
    let ratio = row["value"].as_f64().unwrap() / published["value"].as_f64().unwrap();
    assert!((ratio - 4.1868).abs() < 1e-12, "{ratio}");

    let late = broker.subscribe("meterd/#");
    assert_eq!(late.wait_for("meterd/gw/status").payload, "online");
    assert_eq!(late.wait_for("meterd/gw/heat1/info").json()["model"], "VKT-9");
    assert!(collector.terminate().success());
    assert_eq!(
        broker.subscribe("meterd/gw/status").wait_for("meterd/gw/status").payload,
        "offline"
    );
}

#[test]
fn readings_reach_victoriametrics_through_the_v2_api() {
    let (site, broker, victoria) = (Site::start(), Mosquitto::start(), VictoriaMetrics::start());
    let subscriber = broker.subscribe("meterd/#");
    let gateway = site.gateway(&format!(
        "[mqtt]\nurl = \"{}\"\n[influxdb]\nurl = \"{}\"\norg = \"o\"\nbucket = \"b\"\ntoken = \"t\"",
        broker.url(),
        victoria.url()
    ));
    let _collector = gateway.run();
    for (device, point, quantity, unit, status) in POINTS {
        let record = first_record(&subscriber, device);
        let value_of = |field: &str| {
            let selector = format!(
                "{quantity}_{field}{{device=\"{device}\",point=\"{point}\",unit=\"{unit}\"}}"
            );
            wait_for(&selector, || {
                let samples = victoria.export(&selector).pop()?;
                let place = samples
                    .times
                    .iter()
                    .position(|time| *time == time_of(&record).as_millisecond())?;
                Some(samples.values[place])
            })
        };
        assert_eq!(Some(value_of("value")), record["readings"][point]["value"].as_f64());
        assert_eq!(value_of("status"), f64::from(status));
    }
}

#[test]
fn every_journalled_record_arrives_after_a_database_outage_and_a_kill() {
    let (site, broker, mut influx) = (Site::start(), Mosquitto::start(), InfluxDb::reserve());
    let gateway =
        site.gateway(&format!("[mqtt]\nurl = \"{}\"\n{}", broker.url(), influx_section(&influx)));
    let subscriber = broker.subscribe("meterd/#");
    let mut collector = gateway.run();
    // A record is published only once it is journalled, and the outage stops no poll.
    wait_for("five polls", || (subscriber.on("meterd/gw/heat1/live").len() >= 5).then_some(()));
    collector.signal(Signal::KILL);
    collector.wait();
    wait_for("the last will", || {
        subscriber.on("meterd/gw/status").pop().filter(|will| will.payload == "offline")
    });

    influx.up();
    let _collector = gateway.run();
    for message in subscriber.on("meterd/gw/heat1/live") {
        let time = time_of(&message.json()).as_nanosecond();
        let query =
            format!("SELECT value FROM temperature WHERE point = 'hs1.t1' AND time = {time}");
        let row = wait_for(&query, || influx.query(&query).pop());
        assert_eq!(row["value"].as_f64(), message.json()["readings"]["hs1.t1"]["value"].as_f64());
    }
}

#[test]
fn the_demo_says_where_to_subscribe_and_its_records_are_there() {
    let port = free_port();
    let [broker, web] = [port, free_port()].map(|port| format!("127.0.0.1:{port}"));
    let mut demo = Process::spawn(meterd().args(["demo", "--broker", &broker, "--web", &web]));
    demo.wait_for_log(&format!("mosquitto_sub -h 127.0.0.1 -p {port}"));
    let subscriber = Subscriber::start(port, "meterd/demo/+/live", &[]);
    for device in ["heat1", "tanks.ch0", "gamma1", "power1"] {
        assert_eq!(
            subscriber.wait_for(&format!("meterd/demo/{device}/live")).json()["device"],
            device
        );
        demo.wait_until("its readings", |demo| demo.stdout().contains(&format!("  {device} ")));
    }
    assert!(demo.terminate().success());
}
