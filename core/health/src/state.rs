//! The state of the gateway, its devices and its sinks, as their tasks keep it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use meterd_common::lock;
use meterd_config as config;
use meterd_model::Record;
use meterd_model::family::Stream;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::{Fault, SinkHealth};

const KEPT_FRAMES: usize = 6;
/// Longer frames are cut.
const KEPT_FRAME_BYTES: usize = 300;

pub type Descriptions = BTreeMap<String, String>;
pub type SharedDevice = Arc<Mutex<DeviceHealth>>;

#[derive(Debug)]
pub struct Health {
    pub gateway: String,
    pub started: Timestamp,
    /// Every device in the config, by name.
    pub devices: Mutex<BTreeMap<String, SharedDevice>>,
    /// By name: `mqtt`, `influxdb`. Their backlogs are the journal's to tell.
    pub sinks: Mutex<BTreeMap<&'static str, SinkHealth>>,
    /// What is wrong with the gateway as a whole, by topic, such as `clock` or `config`.
    pub problems: Mutex<BTreeMap<&'static str, String>>,
    announcements: watch::Sender<u64>,
}

impl Health {
    pub fn new(gateway: String) -> Self {
        Self {
            gateway,
            started: Timestamp::now(),
            devices: Mutex::default(),
            sinks: Mutex::default(),
            problems: Mutex::default(),
            announcements: watch::Sender::new(0),
        }
    }

    /// Wakes when a device comes or goes, or its `revision` changes.
    pub fn announcements(&self) -> watch::Receiver<u64> {
        self.announcements.subscribe()
    }

    /// Tells the watchers, and returns a revision that no device has had.
    pub fn announce(&self) -> u64 {
        self.announcements.send_modify(|revision| *revision += 1);
        *self.announcements.borrow()
    }

    pub fn set_problem(&self, topic: &'static str, problem: Option<String>) {
        match problem {
            Some(problem) => lock(&self.problems).insert(topic, problem),
            None => lock(&self.problems).remove(topic),
        };
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeviceState {
    /// Its family is missing, or refuses its options: `last_error` says which.
    Waiting,
    /// The first contact is under way.
    Connecting,
    Online,
    Offline,
}

impl DeviceState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Connecting => "connecting",
            Self::Online => "online",
            Self::Offline => "offline",
        }
    }
}

#[derive(Debug)]
pub struct DeviceHealth {
    pub config: Arc<config::Device>,
    /// The streams that are read, less `events`.
    pub streams: Vec<Stream>,
    pub state: DeviceState,
    pub state_since: Timestamp,
    /// Changes with `state`, with `info`, with `descriptions`, and with the parts, streams or points in `latest`.
    pub revision: u64,
    /// `model`, `serial`, `firmware` and whatever else the plugin tells.
    pub info: BTreeMap<String, String>,
    /// The newest record of readings for each part and stream.
    pub latest: Vec<Arc<Record>>,
    /// The device and those of its parts whose pushed records have times of their own.
    pub names_with_own_time: BTreeSet<String>,
    /// By the names of the points that have one. Like meters share it.
    pub descriptions: Arc<Descriptions>,
    /// A digest of the family, the line and the options. Two devices with the same are one meter.
    pub settings_digest: Option<u64>,
    /// Says that the meter's clock is off.
    pub clock_warning: Option<String>,
    /// While `min_interval` keeps the first contact waiting: until when.
    pub first_contact_at: Option<Timestamp>,
    /// When the meter last answered.
    pub last_contact: Option<Timestamp>,
    pub last_error: Option<Fault>,
    /// Polls since the start, failed ones included.
    pub polls: u64,
    /// Polls that were left out, because the one before or the disk was too slow.
    pub skipped_polls: u64,
    /// Records that the plugin gave and meterd could not take, and why the last was.
    pub skipped_records: Option<(u64, String)>,
    /// Failed jobs since the start.
    pub errors: u64,
    /// How long the last good poll took.
    pub poll_time: Option<Duration>,
    /// By stream, while it is being read.
    pub backfill: BTreeMap<String, Progress>,
    /// Why an archive, a log or the settings cannot be read, by stream, while that lasts.
    pub failing: BTreeMap<String, String>,
    /// The last few, oldest first.
    pub frames: VecDeque<Frame>,
}

impl DeviceHealth {
    pub fn new(config: Arc<config::Device>) -> Self {
        Self {
            config,
            streams: Vec::new(),
            state: DeviceState::Connecting,
            state_since: Timestamp::now(),
            revision: 0,
            info: BTreeMap::new(),
            latest: Vec::new(),
            names_with_own_time: BTreeSet::new(),
            descriptions: Arc::default(),
            settings_digest: None,
            clock_warning: None,
            first_contact_at: None,
            last_contact: None,
            last_error: None,
            polls: 0,
            skipped_polls: 0,
            skipped_records: None,
            errors: 0,
            poll_time: None,
            backfill: BTreeMap::new(),
            failing: BTreeMap::new(),
            frames: VecDeque::new(),
        }
    }

    pub fn note_frame(&mut self, direction: Direction, bytes: &[u8]) {
        if self.frames.len() == KEPT_FRAMES {
            self.frames.pop_front();
        }
        self.frames.reserve_exact(KEPT_FRAMES - self.frames.len());
        let (length, mut kept) = (bytes.len().min(KEPT_FRAME_BYTES), [0; KEPT_FRAME_BYTES]);
        kept[..length].copy_from_slice(&bytes[..length]);
        self.frames.push_back(Frame { time: Timestamp::now(), direction, length, kept });
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u32,
    pub total: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub time: Timestamp,
    pub direction: Direction,
    length: usize,
    /// Not on the heap, since every exchange keeps two frames.
    kept: [u8; KEPT_FRAME_BYTES],
}

impl Frame {
    pub fn bytes(&self) -> &[u8] {
        &self.kept[..self.length]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Sent,
    Received,
}
