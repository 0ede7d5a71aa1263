//! The whole plant as the broker has been told of it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Client;
use super::discovery::{Entities, WriteRules};
use super::inbox::Sequence;
use super::link::Link;
use super::mirror::{Mirror, Outlet};
use crate::live::{Device, Notice};
use crate::model::Kind;

/// Discovery messages in a round. A broker drops what Home Assistant cannot take in time.
const ENTITIES_A_ROUND: usize = 50;

/// After this, Home Assistant is ready to read a state with an entity's new configuration.
const ENTITIES_SETTLE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Mirrors {
    devices: BTreeMap<Arc<str>, (Mirror, Option<Entities>)>,
    /// The devices that have yet to be published in full. They go ahead of the inbox.
    unpublished: VecDeque<Arc<str>>,
    /// The devices that may have a change to publish.
    changed: BTreeSet<Arc<str>>,
    /// The devices whose entities may have changed.
    undiscovered: BTreeSet<Arc<str>>,
    buffer: Vec<u8>,
}

impl Mirrors {
    /// Matches the plant's present set of devices.
    pub fn lay_out(&mut self, client: &mut Client) {
        let Client { config, topics, .. } = &*client;
        let mut former = std::mem::take(&mut self.devices);
        let mut retained = BTreeSet::from([topics.status()]);
        for device in client.gateway.plant.devices() {
            let id = device.config.id.clone();
            let kept = former.remove(&id).filter(|(mirror, _)| Arc::ptr_eq(&mirror.device, &device));
            let (mirror, entities) = kept.unwrap_or_else(|| {
                self.unpublished.push_back(id.clone());
                let entities = config.home_assistant.then(|| Entities::new(device.clone(), WriteRules::of(config)));
                (Mirror::of(device, &client.inbox), entities)
            });
            retained.extend(mirror.topics(topics, config.tag_topics));
            if let Some(entities) = &entities {
                retained.extend(entities.topics(topics));
                self.undiscovered.insert(id.clone());
            }
            self.devices.insert(id, (mirror, entities));
        }
        client.retained.keep_only(retained);
    }

    /// Skips to what the plant shows now.
    pub fn catch_up(&mut self, client: &mut Client) {
        self.unpublished.clear();
        for (id, (mirror, entities)) in &mut self.devices {
            *mirror = Mirror::of(mirror.device.clone(), &client.inbox);
            entities.iter_mut().for_each(Entities::review_all);
            self.unpublished.push_back(id.clone());
        }
        self.lay_out(client);
    }

    /// Whether every device has been published since the last fresh start.
    pub fn is_complete(&self) -> bool {
        self.unpublished.is_empty()
    }

    /// Publishes what the inbox holds. Returns false if the link filled up first.
    pub fn publish(&mut self, client: &mut Client, link: &mut Link) -> bool {
        while !link.is_full() {
            if self.is_complete()
                && let Some((sequence, notice)) = client.inbox.pop()
            {
                self.take(sequence, &notice, client, link);
            } else if let Some(id) = self.unpublished.pop_front().or_else(|| self.changed.pop_first()) {
                if let Some((mirror, _)) = self.devices.get_mut(&id) {
                    mirror.publish(&mut outlet(client, link, &mut self.buffer));
                }
            } else {
                return true;
            }
        }
        false
    }

    fn take(&mut self, sequence: Sequence, notice: &Notice, client: &mut Client, link: &mut Link) {
        let device = match notice {
            Notice::Update(update) => &update.device,
            Notice::Status(device) | Notice::Meta(device) => device,
            Notice::Write(record) | Notice::WriteRepeated(record) => return self.restate(&record.device, &record.tag),
            Notice::Layout => return self.lay_out(client),
            Notice::Event(_) => return,
        };
        let id = &device.config.id;
        let Some((mirror, entities)) = self.devices.get_mut(id).filter(|(mirror, _)| is_of(mirror, device)) else {
            return;
        };
        if let Notice::Update(update) = notice {
            mirror.apply(sequence, update, &mut outlet(client, link, &mut self.buffer));
        }
        self.changed.insert(id.clone());
        if entities.as_mut().is_some_and(|entities| entities.take(notice)) {
            self.undiscovered.insert(id.clone());
        }
    }

    /// A dashboard shows what was asked for until it hears what the instrument holds, even if that has not changed.
    fn restate(&mut self, device: &str, tag: &str) {
        if let Some((mirror, _)) = self.devices.get_mut(device)
            && let Some(tag) = mirror.device.profile().find(tag)
        {
            mirror.repeat(mirror.device.tags()[tag].kind, Instant::now());
        }
    }

    /// Notes the repeats that have fallen due.
    pub fn beat(&mut self, now: Instant) {
        for (id, (mirror, _)) in &mut self.devices {
            if mirror.beat(now) {
                self.changed.insert(id.clone());
            }
        }
    }

    /// Has every entity announced again.
    pub fn rediscover(&mut self) {
        for (id, (_, entities)) in &mut self.devices {
            if let Some(entities) = entities {
                entities.forget();
                self.undiscovered.insert(id.clone());
            }
        }
    }

    pub fn is_discovering(&self) -> bool {
        !self.undiscovered.is_empty()
    }

    /// Announces a few more entities.
    pub fn discovery_round(&mut self, client: &Client, link: &mut Link) {
        let mut allowance = ENTITIES_A_ROUND;
        while allowance > 0
            && let Some(id) = self.undiscovered.pop_first()
        {
            let Some((mirror, Some(entities))) = self.devices.get_mut(&id) else { continue };
            let announced = entities.announce(allowance, link, &client.topics);
            allowance -= announced;
            if announced > 0 {
                let when = Instant::now() + ENTITIES_SETTLE;
                [Kind::Live, Kind::Setting].into_iter().for_each(|kind| mirror.repeat(kind, when));
            }
            if allowance == 0 {
                self.undiscovered.insert(id);
            }
        }
    }
}

/// A reload replaces a changed device under the same id, and the old one's last notices may still be on their way.
fn is_of(mirror: &Mirror, device: &Arc<Device>) -> bool {
    Arc::ptr_eq(&mirror.device, device)
}

fn outlet<'a>(client: &'a Client, link: &'a mut Link, buffer: &'a mut Vec<u8>) -> Outlet<'a> {
    Outlet { link, topics: &client.topics, tag_topics: client.config.tag_topics, buffer }
}
