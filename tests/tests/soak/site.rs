//! The gateway, its meters and its servers.

use jiff::{Timestamp, ToSpan};
use meterd_tests::{Dice, Disk, Facts, Gateway, InfluxDb, Mosquitto, Process, Subscriber};

use crate::meters::Meters;

pub struct Site {
    gateway: Gateway,
    pub archives: Meters,
    live: Meters,
    /// What the live meters have shown, each set since its time.
    pub shown: Vec<(Timestamp, Facts)>,
    /// Takes all but live records.
    pub subscriber: Subscriber,
    pub live_subscriber: Subscriber,
    pub broker: Mosquitto,
    pub database: InfluxDb,
    earlier_frames: (usize, usize),
}

/// Each set stands later than the one before, so that totals grow and all else moves.
fn live_meters(number: usize, dice: &mut Dice) -> (Meters, (Timestamp, Facts)) {
    let time = jiff::civil::date(2026, 1, 15).at(0, 7, 0, 0) + (433 * number as i64).minutes();
    let meters = Meters::with_live_values(&time.to_string(), dice);
    let values = meters.read_directly();
    (meters, (Timestamp::now(), values))
}

impl Site {
    pub fn new(meters_start_at: &str, dice: &mut Dice) -> Site {
        let mut broker = Mosquitto::reserve().with_settings("persistence true");
        broker.up();
        // Their sessions outlast the broker's restarts.
        let live_topics = "meterd/gw/+/live";
        let subscriber =
            Subscriber::start(broker.port(), "meterd/#", &["-c", "-i", "all", "-T", live_topics]);
        let live_subscriber = Subscriber::start(broker.port(), live_topics, &["-c", "-i", "live"]);
        let (live, shown) = live_meters(0, dice);
        Site {
            gateway: Gateway::new(""),
            database: InfluxDb::start(),
            archives: Meters::with_archives(meters_start_at, dice),
            shown: vec![shown],
            earlier_frames: (0, 0),
            live,
            subscriber,
            live_subscriber,
            broker,
        }
    }

    /// Call it while no collector runs.
    pub fn move_live_meters_on(&mut self, dice: &mut Dice) {
        let ((frames, harmed), earlier) = (self.live.frames(), self.earlier_frames);
        self.earlier_frames = (earlier.0 + frames, earlier.1 + harmed);
        let (live, shown) = live_meters(self.shown.len(), dice);
        self.live = live;
        self.shown.push(shown);
    }

    /// The journal is so small that the full soak makes it trim.
    pub fn start(&self, disk: Disk) -> Process {
        self.gateway.configure(&format!(
            "{}{}[journal]\nmax_size = '1MiB'\n[mqtt]\nurl = '{}'\n\
             [influxdb]\nurl = '{}'\ndatabase = '{}'\n",
            self.archives.config(),
            self.live.config(),
            self.broker.url(),
            self.database.url(),
            InfluxDb::DATABASE,
        ));
        disk.spawn(&self.gateway.command("run"))
    }

    pub fn replug_adapters(&mut self) {
        self.archives.replug();
        self.live.replug();
    }

    /// All frames so far, and the harmed ones.
    pub fn frames(&self) -> (usize, usize) {
        let counts = [self.earlier_frames, self.live.frames(), self.archives.frames()];
        counts.into_iter().fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1))
    }
}
