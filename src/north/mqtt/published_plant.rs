//! What the broker has been told of the whole plant, and what it has yet to be told.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Client;
use super::discovery::{Entities, WriteRules};
use super::published_device::{PublishContext, PublishedDevice};
use crate::live::Notice;
use crate::model::Kind;
use crate::north::broker::Connection;
use crate::north::subscription::{Backlog, Hub, Subscription};

/// About 8 MB. Beyond it, live state skips ahead.
const BACKLOG: Backlog = Backlog::Values(250_000);

/// A broker drops the discovery messages that Home Assistant cannot take in time.
const MAX_ENTITIES_PER_ROUND: usize = 50;

/// Home Assistant needs this long before it reads a state with an entity's new configuration.
const ENTITY_SETUP_TIME: Duration = Duration::from_secs(1);

pub struct PublishedPlant {
    pub subscription: Subscription,
    devices: BTreeMap<Arc<str>, DeviceEntry>,
    /// The devices whose snapshot has yet to be published. They go before any change.
    unpublished: VecDeque<Arc<str>>,
    /// The devices that may have a change to publish.
    changed: BTreeSet<Arc<str>>,
    /// The devices whose entities may have changed.
    undiscovered: BTreeSet<Arc<str>>,
    buffer: Vec<u8>,
}

struct DeviceEntry {
    state: PublishedDevice,
    /// `None` while Home Assistant's discovery is off.
    entities: Option<Entities>,
}

impl PublishedPlant {
    /// It has no devices until [`Self::take_snapshots`].
    pub fn new(hub: &Hub) -> Self {
        Self {
            subscription: hub.subscribe(BACKLOG),
            devices: BTreeMap::new(),
            unpublished: VecDeque::new(),
            changed: BTreeSet::new(),
            undiscovered: BTreeSet::new(),
            buffer: Vec::new(),
        }
    }

    /// Skips to what the plant shows now.
    pub fn take_snapshots(&mut self, client: &mut Client) {
        self.subscription.restart();
        self.unpublished.clear();
        for (id, entry) in &mut self.devices {
            entry.state = PublishedDevice::snapshot(entry.state.device.clone(), &mut self.subscription);
            entry.entities.iter_mut().for_each(Entities::review_all);
            self.unpublished.push_back(id.clone());
        }
        self.update_devices(client);
    }

    /// Adds, replaces and removes devices to match the plant.
    fn update_devices(&mut self, client: &mut Client) {
        let Client { config, topics, .. } = &*client;
        let mut former = std::mem::take(&mut self.devices);
        let mut retained = BTreeSet::from([topics.status()]);
        for device in client.gateway.plant.devices() {
            let id = device.config.id.clone();
            let kept = former
                .remove(&id)
                .filter(|entry| Arc::ptr_eq(&entry.state.device, &device));
            let entry = kept.unwrap_or_else(|| {
                self.unpublished.push_back(id.clone());
                let entities = config
                    .home_assistant
                    .then(|| Entities::new(device.clone(), WriteRules::of(config)));
                DeviceEntry {
                    state: PublishedDevice::snapshot(device, &mut self.subscription),
                    entities,
                }
            });
            retained.extend(entry.state.topics(topics, config.tag_topics));
            if let Some(entities) = &entry.entities {
                retained.extend(entities.topics(topics));
                self.undiscovered.insert(id.clone());
            }
            self.devices.insert(id, entry);
        }
        self.subscription.retain_devices(|id| self.devices.contains_key(id));
        client.retained.keep_only(retained);
    }

    /// Whether the snapshot of every device has been published.
    pub fn is_complete(&self) -> bool {
        self.unpublished.is_empty()
    }

    /// Publishes the snapshots, then the changes. Returns false if the connection filled up first, or changes were lost.
    pub fn publish(&mut self, client: &mut Client, connection: &mut Connection) -> bool {
        while !connection.is_full() {
            if self.is_complete()
                && let Some(notice) = self.subscription.pop()
            {
                self.apply(&notice, client, connection);
            } else if let Some(id) = self.unpublished.pop_front().or_else(|| self.changed.pop_first()) {
                if let Some(entry) = self.devices.get_mut(&id) {
                    entry.state.publish(&mut context(client, connection, &mut self.buffer));
                }
            } else {
                return !self.subscription.has_lagged();
            }
        }
        false
    }

    fn apply(&mut self, notice: &Notice, client: &mut Client, connection: &mut Connection) {
        let device = match notice {
            Notice::Update(update) => &update.device,
            Notice::Status(device) | Notice::Meta(device) => device,
            Notice::Write(record) | Notice::WriteRepeated(record) => {
                return self.republish(&record.device, &record.tag);
            }
            Notice::Layout => return self.update_devices(client),
            Notice::Event(_) => return,
        };
        let id = &device.config.id;
        let Some(entry) = self.devices.get_mut(id) else { return };
        if let Notice::Update(update) = notice {
            entry
                .state
                .apply(update, &mut context(client, connection, &mut self.buffer));
        }
        self.changed.insert(id.clone());
        if entry.entities.as_mut().is_some_and(|entities| entities.apply(notice)) {
            self.undiscovered.insert(id.clone());
        }
    }

    /// After a write, a dashboard shows the requested value until it gets a state. So the state is published again, even
    /// if it has not changed.
    fn republish(&mut self, device: &str, tag: &str) {
        if let Some(DeviceEntry { state, .. }) = self.devices.get_mut(device)
            && let Some(tag) = state.device.profile().find(tag)
        {
            state.repeat(state.device.tags()[tag].kind, Instant::now());
        }
    }

    /// Marks the devices whose state is due to be published again.
    pub fn mark_due_repeats(&mut self, now: Instant) {
        for (id, entry) in &mut self.devices {
            if entry.state.mark_due_repeats(now) {
                self.changed.insert(id.clone());
            }
        }
    }

    /// Has every entity announced again.
    pub fn rediscover(&mut self) {
        for (id, entry) in &mut self.devices {
            if let Some(entities) = &mut entry.entities {
                entities.forget();
                self.undiscovered.insert(id.clone());
            }
        }
    }

    pub fn is_discovering(&self) -> bool {
        !self.undiscovered.is_empty()
    }

    /// Announces a few more entities.
    pub fn discovery_round(&mut self, client: &Client, connection: &mut Connection) {
        let mut remaining = MAX_ENTITIES_PER_ROUND;
        while remaining > 0
            && let Some(id) = self.undiscovered.pop_first()
        {
            let Some(DeviceEntry {
                state,
                entities: Some(entities),
            }) = self.devices.get_mut(&id)
            else {
                continue;
            };
            let announced = entities.announce(remaining, connection, &client.topics);
            remaining -= announced;
            if announced > 0 {
                let when = Instant::now() + ENTITY_SETUP_TIME;
                state.repeat(Kind::Live, when);
                state.repeat(Kind::Setting, when);
            }
            if remaining == 0 {
                self.undiscovered.insert(id);
            }
        }
    }
}

fn context<'a>(client: &'a Client, connection: &'a mut Connection, buffer: &'a mut Vec<u8>) -> PublishContext<'a> {
    PublishContext {
        connection,
        topics: &client.topics,
        tag_topics: client.config.tag_topics,
        buffer,
    }
}
