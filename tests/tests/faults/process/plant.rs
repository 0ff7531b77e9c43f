//! A gateway with one heat meter, a broker with a subscriber, and a database.

use meterd_tests::{
    Facts, Gateway, InfluxDb, Mosquitto, Simulator, Subscriber, wait_for, wait_until,
};

pub const STATUS: &str = "meterd/gw/status";
pub const LIVE: &str = "meterd/gw/heat1/live";
pub const HOURLY: &str = "meterd/gw/heat1/hourly";

/// Its clock stands still, so that its archive stays the same.
pub fn heat_meter(hours: usize) -> Simulator {
    Simulator::start(&format!("vkt9 -o depth={hours} --clock 2026-01-15T12:30 --speed 0"))
}

/// The device `heat1`, on a bus of its own. Its section comes last, so more keys may follow.
pub fn heat1(meter: &Simulator) -> String {
    format!(
        "[bus.heat1]\ntcp = '{}'\ntimeout = '30s'\ngap = 0\n\
         [device.heat1]\nplugin = 'vkt9'\nbus = 'heat1'\ninterval = '200ms'\n\
         archive_interval = '1s'\nstreams = ['live', 'hourly']\n",
        meter.place
    )
}

pub fn mqtt(broker: &Mosquitto) -> String {
    format!("[mqtt]\nurl = '{}'\n", broker.url())
}

pub fn influxdb(url: &str) -> String {
    format!("[influxdb]\nurl = '{url}'\ndatabase = '{}'\n", InfluxDb::DATABASE)
}

/// Waits for this many more messages on a topic.
#[track_caller]
pub fn wait_for_more(subscriber: &Subscriber, topic: &str, count: usize) {
    let before = subscriber.on(topic).len();
    wait_until(&format!("{count} more on {topic}"), || {
        subscriber.on(topic).len() >= before + count
    });
}

pub struct Plant {
    pub gateway: Gateway,
    pub meter: Simulator,
    pub subscriber: Subscriber,
    pub broker: Mosquitto,
    /// Down until the test brings it up.
    pub database: InfluxDb,
    /// What the meter holds, by a read that no fault disturbs.
    pub archive: Facts,
}

impl Plant {
    pub fn new(hours: usize) -> Plant {
        let (meter, broker, database) =
            (heat_meter(hours), Mosquitto::start(), InfluxDb::reserve());
        let gateway = Gateway::new(&(heat1(&meter) + &mqtt(&broker) + &influxdb(&database.url())));
        let archive = Facts::of_records(gateway.records("read heat1 --stream hourly"));
        assert_eq!(archive.records(), hours);
        Plant {
            subscriber: broker.subscribe("meterd/#"),
            gateway,
            meter,
            broker,
            database,
            archive,
        }
    }

    pub fn published(&self, topic: &str) -> Facts {
        Facts::of_messages(&self.subscriber.on(topic))
    }

    pub fn stored(&self, stream: &str) -> Facts {
        Facts::of_database(&self.database, &format!("stream = '{stream}'"))
    }

    #[track_caller]
    pub fn wait_for_live_records(&self, count: usize) {
        wait_for_more(&self.subscriber, LIVE, count);
    }

    #[track_caller]
    pub fn expect_archive_at_subscriber(&self) {
        self.expect_archive(|| self.published(HOURLY));
    }

    #[track_caller]
    pub fn expect_archive_in_database(&self) {
        self.expect_archive(|| self.stored("hourly"));
    }

    #[track_caller]
    fn expect_archive(&self, look: impl Fn() -> Facts) {
        let is_whole = |found: &Facts| found.contains_all(&self.archive);
        let found = wait_for("the whole archive", || Some(look()).filter(is_whole));
        assert_eq!(found.difference_from(&self.archive), None);
    }

    /// All that the database has from before now.
    #[track_caller]
    pub fn expect_stored_live_records_at_subscriber(&self) {
        let now = jiff::Timestamp::now();
        wait_until("the same live records on MQTT", || {
            self.published(LIVE).contains_all(&self.stored("live").only(|fact| fact.time < now))
        });
    }

    #[track_caller]
    pub fn expect_in_database(&self, live: &Facts) {
        assert!(live.records() > 0);
        wait_until("the live records in InfluxDB", || self.stored("live").contains_all(live));
    }
}
