//! One device as the store knows it, with the changes that are not yet on disk.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::format::journal::Records;
use super::format::{Point, TagNumber};
use super::timeline::Tick;
use crate::live::{Device, Update};
use crate::model::TagIndex;

/// A device's key in the database, and every tag that it has ever had.
#[derive(Clone)]
pub struct TagCatalog {
    pub id: Arc<str>,
    pub number: i64,
    /// By [`TagNumber`].
    pub names: Arc<[Arc<str>]>,
}

/// The live device that a recorder records.
#[derive(Clone)]
pub struct Attachment {
    pub device: Arc<Device>,
    /// By [`TagIndex`].
    tag_numbers: Arc<[u32]>,
}

impl Attachment {
    pub fn tag_number(&self, tag: TagIndex) -> TagNumber {
        self.tag_numbers[tag] as TagNumber
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recording {
    On,
    /// The buffer was full, so its changes are dropped. Its history has a gap until the next successful flush.
    Interrupted,
    Off,
}

pub struct Recorder {
    pub catalog: TagCatalog,
    /// It is kept after the device is detached, to save its last values and to pass them to a replacement.
    pub attachment: Option<Attachment>,
    pub recording: Recording,
    /// The changes that the next flush will store.
    pub pending: Records,
    /// If set, the device's row and the rows of its tags from this number on are not stored yet.
    pub unregistered: Option<TagNumber>,
    /// The tags whose last good value must still be saved. The journal is not enough for them: it has the time of the
    /// last change, but not the time of the last reply.
    pub unsaved: Unsaved,
    /// The size of this device's rows in the journal.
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
    pub fn new(catalog: TagCatalog) -> Self {
        Self {
            catalog,
            attachment: None,
            recording: Recording::Off,
            pending: Records::default(),
            unregistered: None,
            unsaved: Unsaved::default(),
            journal_bytes: 0,
        }
    }

    pub fn records(&self, device: &Arc<Device>) -> bool {
        let attached = self
            .attachment
            .as_ref()
            .is_some_and(|attached| Arc::ptr_eq(&attached.device, device));
        attached && self.recording != Recording::Off
    }

    /// Gives each new tag a number, and returns the device that this one replaces.
    pub fn attach(&mut self, device: &Arc<Device>) -> Option<Arc<Device>> {
        let known = self.catalog.names.clone();
        let number_by_name: HashMap<&str, TagNumber> = known.iter().map(|name| &**name).zip(0..).collect();
        let mut names = known.to_vec();
        let mut tag_numbers = Vec::with_capacity(device.tags().len());
        for tag in device.tags() {
            let tag_number = number_by_name.get(&*tag.name).copied().unwrap_or(names.len());
            // The profile's copy of the name is shared by all its devices.
            match names.get_mut(tag_number) {
                Some(name) => *name = tag.name.clone(),
                None => names.push(tag.name.clone()),
            }
            tag_numbers.push(tag_number as u32);
        }
        self.catalog.names = names.into();
        self.unregistered.get_or_insert(known.len());
        self.unsaved = Unsaved::default();
        self.recording = Recording::On;
        let attachment = Attachment {
            device: device.clone(),
            tag_numbers: tag_numbers.into(),
        };
        self.attachment.replace(attachment).map(|replaced| replaced.device)
    }

    pub fn record(&mut self, tick: Tick, update: &Update) {
        let Some(attachment) = &self.attachment else { return };
        let changes = update.changes.iter().map(|(tag, reading)| {
            if let (Err(_), Unsaved::These(tags)) = (reading, &mut self.unsaved) {
                tags.insert(*tag);
            }
            (
                attachment.tag_number(*tag),
                Point::of(reading.as_ref().map_err(|quality| *quality)),
            )
        });
        self.pending.push(tick, changes);
    }

    /// From `tick` on, nothing is known of any of its tags.
    pub fn record_gap(&mut self, tick: Tick) {
        let samples = self.pending.samples;
        self.pending.push(
            tick,
            (0..self.catalog.names.len()).map(|tag_number| (tag_number, Point::GAP)),
        );
        self.pending.samples = samples;
    }

    pub fn stop(&mut self, tick: Tick) {
        if std::mem::replace(&mut self.recording, Recording::Off) == Recording::On {
            self.record_gap(tick);
        }
        self.unsaved = Unsaved::All;
    }
}
