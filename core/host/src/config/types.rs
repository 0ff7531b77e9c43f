//! The config once it is checked: defaults filled in, paths absolute, secrets read.
//!
//! A reload compares these with `==` to find what changed.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use jiff::tz::TimeZone;
use meterd_model::family::CharFormat;
use meterd_model::options::Options;
use meterd_model::{Labels, Units};

use super::Written;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub gateway: Gateway,
    pub units: Units,
    pub buses: BTreeMap<String, Arc<Bus>>,
    pub devices: BTreeMap<String, Arc<Device>>,
    pub plugins: BTreeMap<String, Plugin>,
    pub journal: Journal,
    pub mqtt: Option<Mqtt>,
    pub broker: Option<Broker>,
    pub influxdb: Option<InfluxDb>,
    pub web: Option<Web>,
}

impl Config {
    /// A family's `[plugin.NAME]` section, or the defaults.
    pub fn plugin(&self, name: &str) -> Plugin {
        self.plugins.get(name).copied().unwrap_or_default()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Gateway {
    /// None for the host name at first start.
    pub id: Option<String>,
    pub state_dir: PathBuf,
    pub plugin_dirs: Vec<PathBuf>,
    pub timezone: TimeZone,
    /// How long live records wait for a clock that is known to be wrong.
    pub clock_wait: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Bus {
    pub name: String,
    pub endpoint: Endpoint,
    /// None for each device's family's own. So with `line`.
    pub baud: Option<u32>,
    pub line: Option<CharFormat>,
    /// The longest silence before a reply, or inside one.
    pub timeout: Duration,
    pub retries: u32,
    /// The silence before each request. None for 3.5 characters.
    pub gap: Option<Duration>,
    /// How long the line stays quiet after a timeout. None for a quarter of the timeout.
    pub guard: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Endpoint {
    Serial(PathBuf),
    /// `HOST:PORT` of a serial server, or of a meter that speaks TCP.
    Tcp(String),
    Listen(Listen),
    Folder(PathBuf),
}

/// A port that modems dial in to.
#[derive(Clone, Debug, PartialEq)]
pub struct Listen {
    pub address: SocketAddr,
    /// What this bus's modem sends first. None where the bus has the port to itself.
    pub modem_id: Option<Vec<u8>>,
    /// Keep-alive bytes to ignore.
    pub heartbeat: Option<Vec<u8>>,
    pub allow: Allow,
}

/// The networks that may connect. Empty allows all.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Allow(pub Vec<IpNet>);

impl Allow {
    pub fn admits(&self, peer: IpAddr) -> bool {
        self.0.is_empty() || self.0.iter().any(|network| network.contains(&peer.to_canonical()))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub name: String,
    pub plugin: String,
    pub bus: Arc<Bus>,
    /// These override the bus's, for a line that meters of different speeds share.
    pub baud: Option<u32>,
    pub line: Option<CharFormat>,
    pub interval: Duration,
    /// Checks archives and logs at this steady pace. None to follow their periods.
    pub archive_interval: Option<Duration>,
    /// None for all that the family has.
    pub streams: Option<Vec<String>>,
    /// None for all that the meter holds.
    pub backfill: Option<Duration>,
    pub timezone: TimeZone,
    pub tags: Labels,
    pub relay: Option<Relay>,
    /// The options, which [`Device::bind`] checks.
    pub written: Written,
}

/// What only a device's family can check.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub options: Options,
    /// The streams to read, by their place among the family's.
    pub streams: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Relay {
    pub address: SocketAddr,
    pub allow: Allow,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plugin {
    /// None isolates the families that do not ship with meterd.
    pub isolate: Option<bool>,
    /// For an isolated family's process, in bytes.
    pub max_memory: u64,
}

impl Default for Plugin {
    fn default() -> Self {
        Self { isolate: None, max_memory: 256 << 20 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Journal {
    /// In bytes.
    pub max_size: u64,
    pub sync_interval: Duration,
}

impl Default for Journal {
    fn default() -> Self {
        Self { max_size: 256 << 20, sync_interval: Duration::from_secs(5) }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mqtt {
    pub host: String,
    pub port: u16,
    /// Present for `mqtts://`.
    pub tls: Option<Tls>,
    pub login: Option<Login>,
    /// None for one that is made from the gateway's id and its state folder.
    pub client_id: Option<String>,
    pub prefix: String,
    pub layout: MqttLayout,
    pub home_assistant: bool,
    pub keep_alive: Duration,
    /// The largest packet that the broker takes, in bytes.
    pub max_packet_size: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MqttLayout {
    Record,
    Compact,
    Points,
}

/// The content of the PEM files, so that a reload sees a renewed certificate.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tls {
    /// None for the system's authorities.
    pub ca: Option<String>,
    /// A client certificate and its key.
    pub identity: Option<(String, Secret)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Login {
    pub username: String,
    pub password: Secret,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Broker {
    pub listen: SocketAddr,
    pub login: Option<Login>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct InfluxDb {
    /// With any path prefix; with no final slash, user name or password.
    pub url: String,
    pub api: InfluxApi,
    /// PEM. None for the system's authorities.
    pub ca: Option<String>,
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum InfluxApi {
    V1 {
        database: String,
        retention_policy: Option<String>,
        login: Option<Login>,
    },
    /// Also InfluxDB 3.
    V2 {
        org: String,
        bucket: String,
        token: Secret,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Web {
    pub listen: SocketAddr,
    pub password: Option<Secret>,
}

/// A text that cannot reach a log by accident.
#[derive(Clone, Default, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}
