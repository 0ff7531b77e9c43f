//! Turns records and the devices' health into messages, and decides which are retained.

use std::collections::{BTreeSet, HashMap};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use meterd_common::lock;
use meterd_config::{self as config, MqttLayout};
use meterd_format::Json;
use meterd_health::{DeviceHealth, DeviceState, Health};
use meterd_journal::{Entry, History, Journal, JournalError, Query};
use meterd_model::{Origin, Record, Units};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::description::Description;
use super::device::{Device, Ledger, Store};
use super::home_assistant;
use super::message::Content;
use super::outbox::{Outbox, Receipt};
use super::topics::{OFFLINE, ONLINE, Topics, below};

/// The rest between two looks at the devices, for each of them: thousands that come online one by
/// one must not each cause a look at all.
const REST_PER_DEVICE: Duration = Duration::from_micros(50);
/// How many of the journal's last records a start looks through for each live stream's newest.
const RECALLED_RECORDS: u64 = 4096;

pub struct Publisher {
    health: Arc<Health>,
    history: History,
    /// The backlog at the start, until `recall` has looked through it.
    backlog_to_recall: Option<u64>,
    store: Store,
    encoder: Encoder,
    units: Units,
    home_assistant: bool,
    scheme: String,
    devices: HashMap<String, Device>,
    /// The devices in the store: the configured ones, and those whose topics are not yet cleared.
    listed: BTreeSet<String>,
    leaving: BTreeSet<String>,
    announcements: watch::Receiver<u64>,
    has_news: bool,
    rest_until: Instant,
    said_online: bool,
    to_describe: BTreeSet<String>,
    /// A backlog keeps a paced outbox full, so each batch of records makes way for one description.
    is_descriptions_turn: bool,
    to_restore: Vec<String>,
}

struct Encoder {
    topics: Topics,
    layout: MqttLayout,
    json: Json,
    payload: Vec<u8>,
}

impl Publisher {
    pub fn new(
        config: &config::Mqtt,
        units: Units,
        journal: Journal,
        health: Arc<Health>,
        backlog: u64,
    ) -> Self {
        let config::Mqtt { prefix, layout, home_assistant, .. } = config;
        let history = journal.history();
        let store = Store::new(journal, &health.gateway);
        let encoder = Encoder {
            topics: Topics::new(prefix, &health.gateway),
            layout: *layout,
            json: Json::new(&health.gateway, units.clone()),
            payload: Vec::new(),
        };
        let layout = match layout {
            MqttLayout::Record => "record",
            MqttLayout::Compact => "compact",
            MqttLayout::Points => "points",
        };
        let names = lock(&health.devices).keys().cloned().collect::<Vec<_>>();
        Self {
            devices: names
                .into_iter()
                .map(|name| (name.clone(), Device::load(&name, &store)))
                .collect(),
            scheme: format!("{layout} {home_assistant} {prefix}"),
            home_assistant: *home_assistant,
            listed: store.devices(),
            leaving: BTreeSet::new(),
            announcements: health.announcements(),
            has_news: true,
            rest_until: Instant::now(),
            said_online: false,
            to_describe: BTreeSet::new(),
            is_descriptions_turn: false,
            to_restore: Vec::new(),
            health,
            history,
            backlog_to_recall: Some(backlog),
            store,
            encoder,
            units,
        }
    }

    pub fn status_topic(&self) -> String {
        self.encoder.topics.gateway_status()
    }

    /// Finds the records that an earlier run may have retained, so that no older one replaces them.
    pub async fn recall(&mut self) {
        let Some(backlog) = self.backlog_to_recall.take() else { return };
        let history = self.history.clone();
        match tokio::task::spawn_blocking(move || newest_records(&history, backlog)).await {
            Ok(Ok(records)) => {
                for record in records {
                    if let Some(device) = self.devices.get_mut(record.series.configured_device()) {
                        device.recall(record, &self.store);
                    }
                }
            }
            Ok(Err(error)) => tracing::warn!("mqtt: cannot look up the newest records: {error}"),
            Err(error) => tracing::warn!("mqtt: cannot look up the newest records: {error}"),
        }
    }

    /// A connection begins, perhaps to a broker that has lost everything.
    pub fn start_over(&mut self) {
        self.devices.values_mut().for_each(Device::start_over);
        self.to_restore = self.devices.keys().cloned().collect();
        self.to_restore.sort();
        (self.has_news, self.said_online) = (true, false);
    }

    /// Returns when `announce` has something new to say. Cancel-safe.
    pub async fn news(&mut self) {
        if Instant::now() < self.rest_until {
            sleep_until(self.rest_until).await;
        }
        // `health` keeps the sender alive.
        let _ = self.announcements.changed().await;
        self.has_news = true;
    }

    /// Queues the statuses that have changed, and as many descriptions as there is room for.
    pub fn announce(&mut self, outbox: &mut Outbox) {
        if std::mem::take(&mut self.has_news) {
            self.announcements.mark_unchanged();
            self.look_at_devices(outbox);
        }
        // After the devices' statuses, since it makes them count.
        if !std::mem::replace(&mut self.said_online, true) {
            outbox.push(Content::GatewayStatus, self.status_topic(), ONLINE.as_bytes(), true);
        }
        while (std::mem::take(&mut self.is_descriptions_turn) || !outbox.is_half_full())
            && let Some(name) = self.to_describe.pop_first()
        {
            self.describe(&name, outbox);
        }
    }

    /// Queues a record.
    pub fn record(&mut self, entry: Entry, outbox: &mut Outbox) {
        self.is_descriptions_turn = true;
        let Entry { seq, record } = entry;
        let name = record.series.configured_device();
        let mut device = self.devices.get_mut(name);
        // A reload may have added the device since the last look.
        if device.is_none() && lock(&self.health.devices).contains_key(name) {
            self.look_at_devices(outbox);
            device = self.devices.get_mut(name);
        }
        let first = outbox.next_number();
        if record.event().is_some() {
            self.encoder.publish(Content::Record, &record, None, outbox);
        } else {
            match device.and_then(|device| Some((device.offer(&record, &self.store)?, device))) {
                Some((place, device)) => {
                    self.encoder.retain(Content::Record, device, place, outbox);
                    device.save_ledger(&self.store);
                }
                None => self.encoder.publish(Content::Record, &record, None, outbox),
            }
        }
        outbox.push_receipt(first, Receipt::Record(seq));
    }

    pub fn has_records_to_restore(&self) -> bool {
        self.said_online && !self.to_restore.is_empty()
    }

    /// Queues the newest records that this connection has not carried. That waits until the backlog
    /// is read, so that subscribers get each stream in order.
    pub fn restore(&mut self, outbox: &mut Outbox) {
        if !outbox.may_retain() {
            self.to_restore.clear();
        }
        while !outbox.is_half_full()
            && let Some(name) = self.to_restore.pop()
        {
            let Some(device) = self.devices.get_mut(&name) else { continue };
            for place in 0..device.newest.len() {
                if !device.newest[place].published {
                    self.encoder.retain(Content::Restored, device, place, outbox);
                }
            }
            device.save_ledger(&self.store);
        }
    }

    /// The broker has cleared the topics of a device that left.
    pub fn forget(&mut self, name: &str) {
        self.leaving.remove(name);
        if !self.devices.contains_key(name) {
            self.store.forget(name);
            self.listed.remove(name);
        }
        if self.leaving.is_empty() {
            self.store.set_devices(&self.listed);
        }
    }

    fn look_at_devices(&mut self, outbox: &mut Outbox) {
        let health = self.health.clone();
        let configured = lock(&health.devices);
        self.devices.retain(|name, _| configured.contains_key(name));
        for name in self.listed.iter().filter(|name| !configured.contains_key(*name)) {
            if self.leaving.insert(name.clone()) {
                let first = outbox.next_number();
                clear(&self.store.ledger(name), outbox);
                outbox.push_receipt(first, Receipt::Cleared(name.clone()));
            }
        }
        let listed_before = self.listed.len();
        for (name, health) in configured.iter() {
            let health = lock(health);
            if self.devices.get(name).is_none_or(|known| known.revision != Some(health.revision)) {
                self.listed.insert(name.clone());
                self.to_describe.insert(name.clone());
                self.tell_status(name, &health, outbox);
            }
        }
        if self.listed.len() != listed_before {
            self.store.set_devices(&self.listed);
        }
        self.rest_until = Instant::now() + REST_PER_DEVICE * configured.len() as u32;
    }

    fn tell_status(&mut self, name: &str, health: &DeviceHealth, outbox: &mut Outbox) {
        let device = self.devices.entry(name.to_owned());
        let device = device.or_insert_with(|| Device::load(name, &self.store));
        device.revision = Some(health.revision);
        if device.ledger.scheme != self.scheme {
            clear(&device.ledger, outbox);
            device.ledger = Ledger { scheme: self.scheme.clone(), ..Ledger::default() };
        }
        let parts = health.latest.iter().map(|record| record.series.device());
        let heard: BTreeSet<&str> = parts.chain([name]).collect();
        device.ledger.names.extend(heard.iter().map(|name| (*name).to_owned()));
        // A part that only an earlier run has heard from must not stay `online`.
        for name in device.ledger.names.clone() {
            let online = health.state == DeviceState::Online && heard.contains(name.as_str());
            let topic = self.encoder.topics.status(&name);
            if device.statuses.insert(name, online) != Some(online) {
                device.list(&topic);
                outbox.push(
                    Content::Announcement,
                    topic,
                    if online { ONLINE } else { OFFLINE }.as_bytes(),
                    true,
                );
            }
        }
        device.save_ledger(&self.store);
    }

    fn describe(&mut self, name: &str, outbox: &mut Outbox) {
        let health = lock(&self.health.devices).get(name).cloned();
        let (Some(health), Some(device)) = (health, self.devices.get_mut(name)) else { return };
        let health = lock(&health);
        let Encoder { topics, layout, .. } = &self.encoder;
        for name in device.ledger.names.clone() {
            let description = Description::new(&self.health.gateway, &name, &health, device);
            let topic = topics.info(&name);
            // A blank is published neither ahead of the first contact, nor over what was known.
            let is_first = !device.ledger.topics.contains(&topic);
            let is_due = description.is_current
                || (is_first && health.state != DeviceState::Connecting)
                || device.described.get(&name) == Some(&None);
            let digest = Some(description.digest());
            if !is_due || device.described.insert(name.clone(), digest) == Some(digest) {
                continue;
            }
            let mut messages = vec![(topic, description.info(&self.units))];
            if self.home_assistant {
                messages.extend(home_assistant::sensors(
                    &description,
                    topics,
                    *layout,
                    &self.units,
                ));
            }
            for (topic, payload) in messages {
                device.list(&topic);
                outbox.push(Content::Announcement, topic, payload.to_string().as_bytes(), true);
            }
        }
        device.save_ledger(&self.store);
    }
}

impl Encoder {
    /// Publishes one of a device's newest records, retained.
    fn retain(&mut self, content: Content, device: &mut Device, place: usize, outbox: &mut Outbox) {
        let Some(newest) = device.newest.get_mut(place) else { return };
        let Some(record) = newest.record.clone() else { return };
        newest.published = true;
        let is_listed = newest.listed.replace(record.series.id()) == Some(record.series.id());
        let mut list = |topic: &str| {
            if !is_listed {
                device.list(topic);
            }
        };
        self.publish(content, &record, Some(&mut list), outbox);
    }

    /// The record is retained if there is a `list` to enter its topics in.
    fn publish(
        &mut self,
        content: Content,
        record: &Record,
        mut list: Option<&mut dyn FnMut(&str)>,
        outbox: &mut Outbox,
    ) {
        let Self { topics, layout, json, payload } = self;
        let mut push = |topic: String, payload: &mut Vec<u8>| {
            if let Some(list) = &mut list {
                list(&topic);
            }
            outbox.push(content, topic, payload, list.is_some());
            payload.clear();
        };
        let topic = topics.stream(&record.series);
        match (layout, record.event()) {
            (MqttLayout::Record, _) | (_, Some(_)) => json.record(record, payload),
            (MqttLayout::Compact, None) => json.compact(record, payload),
            (MqttLayout::Points, None) => {
                for (index, (point, _)) in record.readings().enumerate() {
                    json.reading(record, index, payload);
                    push(below(&topic, &[&point.name]), payload);
                }
                return;
            }
        }
        push(topic, payload);
    }
}

fn clear(ledger: &Ledger, outbox: &mut Outbox) {
    if outbox.may_retain() {
        for topic in &ledger.topics {
            outbox.push(Content::Announcement, topic.clone(), b"", true);
        }
    }
}

/// The newest record of each archive stream, and of each live stream at the end of the backlog.
fn newest_records(history: &History, backlog: u64) -> Result<Vec<Record>, JournalError> {
    let mut records = history.newest_archive_records()?;
    let mut left = backlog.min(RECALLED_RECORDS);
    let mut seen = BTreeSet::new();
    if left > 0 {
        history.visit(&Query { newest_first: true, ..Query::default() }, |record| {
            let is_live = record.origin == Origin::Live && record.event().is_none();
            if is_live && seen.insert(record.series.id()) {
                records.push(record);
            }
            left = left.saturating_sub(1);
            if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
    }
    Ok(records)
}
