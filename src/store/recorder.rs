//! One device as the store knows it, with the changes that are not yet on disk.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::format::journal::Records;
use super::format::{Point, Slot};
use super::timeline::Tick;
use crate::live::{Device, Update};
use crate::model::TagIndex;

/// A device's key in the database, and every tag that it has ever had.
#[derive(Clone)]
pub struct Catalogue {
    pub id: Arc<str>,
    pub number: i64,
    /// By [`Slot`].
    pub names: Arc<[Arc<str>]>,
}

/// A device of this run.
#[derive(Clone)]
pub struct Attachment {
    pub device: Arc<Device>,
    /// By [`TagIndex`].
    slots: Arc<[u32]>,
}

impl Attachment {
    pub fn slot(&self, tag: TagIndex) -> Slot {
        self.slots[tag] as Slot
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recording {
    On,
    /// There was no room for its changes. Its history has a gap until there is.
    Interrupted,
    Off,
}

pub struct Recorder {
    pub catalogue: Catalogue,
    /// Kept when it is detached, for its last values and its successor.
    pub attachment: Option<Attachment>,
    pub recording: Recording,
    pub tail: Records,
    /// Its row, and those of its tags from this slot on, are yet to be stored.
    pub unregistered: Option<Slot>,
    /// Tags whose last good value the journal does not tell exactly: it has the time of the last change, not of the
    /// last answer.
    pub unsaved: Unsaved,
    /// What it has in the journal.
    pub journal_bytes: u64,
}

pub enum Unsaved {
    These(BTreeSet<TagIndex>),
    All,
}

impl Default for Unsaved {
    fn default() -> Self {
        Self::These(BTreeSet::new())
    }
}

impl Recorder {
    pub fn new(catalogue: Catalogue) -> Self {
        Self {
            catalogue,
            attachment: None,
            recording: Recording::Off,
            tail: Records::default(),
            unregistered: None,
            unsaved: Unsaved::default(),
            journal_bytes: 0,
        }
    }

    pub fn records(&self, device: &Arc<Device>) -> bool {
        let attached = self.attachment.as_ref().is_some_and(|attached| Arc::ptr_eq(&attached.device, device));
        attached && self.recording != Recording::Off
    }

    /// Gives each new tag a slot, and returns the device that this one replaces.
    pub fn attach(&mut self, device: &Arc<Device>) -> Option<Arc<Device>> {
        let known = self.catalogue.names.clone();
        let slot_by_name: HashMap<&str, Slot> = known.iter().map(|name| &**name).zip(0..).collect();
        let mut names = known.to_vec();
        let mut slots = Vec::with_capacity(device.tags().len());
        for tag in device.tags() {
            let slot = slot_by_name.get(&*tag.name).copied().unwrap_or(names.len());
            // The profile's copy of the name is shared by all its devices.
            match names.get_mut(slot) {
                Some(name) => *name = tag.name.clone(),
                None => names.push(tag.name.clone()),
            }
            slots.push(slot as u32);
        }
        self.catalogue.names = names.into();
        self.unregistered.get_or_insert(known.len());
        self.unsaved = Unsaved::default();
        self.recording = Recording::On;
        let attachment = Attachment { device: device.clone(), slots: slots.into() };
        self.attachment.replace(attachment).map(|replaced| replaced.device)
    }

    pub fn record(&mut self, tick: Tick, update: &Update) {
        let Some(attachment) = &self.attachment else { return };
        let changes = update.changes.iter().map(|(tag, reading)| {
            if let (Err(_), Unsaved::These(tags)) = (reading, &mut self.unsaved) {
                tags.insert(*tag);
            }
            (attachment.slot(*tag), Point::of(reading.as_ref().map_err(|quality| *quality)))
        });
        self.tail.push(tick, changes);
    }

    /// From `tick` on, nothing is known of any of its tags.
    pub fn record_gap(&mut self, tick: Tick) {
        let samples = self.tail.samples;
        self.tail.push(tick, (0..self.catalogue.names.len()).map(|slot| (slot, Point::GAP)));
        self.tail.samples = samples;
    }

    pub fn stop(&mut self, tick: Tick) {
        if std::mem::replace(&mut self.recording, Recording::Off) == Recording::On {
            self.record_gap(tick);
        }
        self.unsaved = Unsaved::All;
    }
}
