//! The raw and the reading of every tag, and how a change spreads to the tags that depend on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::changes::Changes;
use super::rereads::{Reread, Rereads};
use super::{Raw, TagRaw, Trigger};
use crate::model::{Quality, Reading, TagIndex, TagReport};
use crate::profile::{Poll, Profile};

pub struct TagTable {
    profile: Arc<Profile>,
    raws: Vec<Raw>,
    readings: Vec<Reading>,
    /// Raws that are not shown yet. They are kept here because a change of scale voids them like any other raw.
    held: BTreeMap<TagIndex, HeldRaw>,
    /// By module, the quality that replaces the readings of all its tags except its identity.
    quality_overrides: BTreeMap<u8, Quality>,
    pending: BTreeMap<PendingTag, Trigger>,
    pub changes: Changes,
    pub rereads: Rereads,
}

#[derive(Clone, Copy)]
pub struct HeldRaw {
    pub raw: Raw,
    /// The number of the reply that brought `raw`.
    pub reply: u64,
    /// It is so far from the last raw that its scale may have changed.
    pub jumped: bool,
    /// Differs from `raw` if another raw came while this one was waiting.
    pub newest: Raw,
}

/// A tag that must be evaluated. It sorts after all tags that it depends on.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PendingTag {
    depth: u8,
    tag: TagIndex,
}

impl PendingTag {
    fn new(profile: &Profile, tag: TagIndex) -> Self {
        Self {
            depth: profile.depth(tag),
            tag,
        }
    }
}

impl TagTable {
    pub fn new(profile: Arc<Profile>) -> Self {
        let count = profile.all_tags().len();
        Self {
            raws: vec![Err(Quality::Unread); count],
            readings: vec![Err(Quality::Unread); count],
            held: BTreeMap::new(),
            quality_overrides: all_modules_unread(&profile),
            pending: BTreeMap::new(),
            changes: Changes::default(),
            rereads: Rereads::new(),
            profile,
        }
    }

    pub fn raw(&self, tag: TagIndex) -> Raw {
        self.raws[tag]
    }

    pub fn readings(&self) -> &Vec<Reading> {
        &self.readings
    }

    /// The reading that `raw` would give now.
    pub fn preview(&self, tag: TagIndex, raw: Raw) -> Reading {
        self.profile.evaluate(tag, raw, &self.readings)
    }

    pub fn held(&self, tag: TagIndex) -> Option<HeldRaw> {
        self.held.get(&tag).copied()
    }

    pub fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn hold(&mut self, tag: TagIndex, held: HeldRaw) {
        self.held.insert(tag, held);
    }

    pub fn drop_held(&mut self, tag: TagIndex) {
        self.held.remove(&tag);
    }

    pub fn newest_held(&self) -> impl Iterator<Item = TagRaw> {
        self.held.iter().map(|(&tag, held)| TagRaw { tag, raw: held.newest })
    }

    pub fn report(&mut self) -> TagReport {
        self.changes.report(&self.profile, &self.readings)
    }

    pub fn reset(&mut self, quality: Quality) {
        self.held.clear();
        self.quality_overrides = all_modules_unread(&self.profile);
        self.raws.fill(Err(quality));
        self.readings.fill(Err(quality));
        self.changes.note_reset(self.readings.len());
    }

    /// `tags` are those of the module.
    pub fn override_quality(&mut self, module: u8, tags: &[TagIndex], quality: Option<Quality>) {
        match quality {
            Some(quality) => self.quality_overrides.insert(module, quality),
            None => self.quality_overrides.remove(&module),
        };
        for &tag in tags {
            // A tag that was read while its module was hidden counts as answered now.
            let trigger = if quality.is_none() && self.raws[tag].is_ok() {
                Trigger::Answer
            } else {
                Trigger::Indirect
            };
            self.pending.insert(PendingTag::new(&self.profile, tag), trigger);
        }
        self.evaluate_pending();
    }

    /// Stores a raw. Call [`Self::evaluate_pending`] once all raws of a reply are stored.
    pub fn set(&mut self, tag: TagIndex, raw: Raw, trigger: Trigger) {
        self.raws[tag] = raw;
        match self.profile.depth(tag) {
            0 => self.evaluate(tag, trigger),
            depth => drop(self.pending.insert(PendingTag { depth, tag }, trigger)),
        }
    }

    pub fn evaluate_pending(&mut self) {
        while let Some((pending, trigger)) = self.pending.pop_first() {
            self.evaluate(pending.tag, trigger);
        }
    }

    fn evaluate(&mut self, tag: TagIndex, trigger: Trigger) {
        let mut reading = self
            .overriding_quality(tag)
            .map_or_else(|| self.preview(tag, self.raws[tag]), Err);
        if reading.is_ok()
            && trigger == Trigger::Indirect
            && let Some(fault) = self.fault(tag)
        {
            // The fault has cleared, but the raw was read during it. The fault stays until the tag is read again.
            self.raws[tag] = Err(fault);
            reading = Err(fault);
            self.rereads.want([tag]);
        }
        let before = std::mem::replace(&mut self.readings[tag], reading);
        let changed = before != self.readings[tag];
        if changed || trigger == Trigger::Answer {
            self.changes.note_reading(tag, trigger);
            self.schedule_dependents(tag, trigger, changed);
        }
        if changed {
            self.follow_change(tag, &before);
        }
    }

    fn overriding_quality(&self, tag: TagIndex) -> Option<Quality> {
        let quality = self.quality_overrides.get(&self.profile.tag(tag).module())?;
        self.profile
            .modules
            .iter()
            .all(|module| module.identity != tag)
            .then_some(*quality)
    }

    /// The bad quality that a tag on the wire shows, unless that only says that it has not been read.
    fn fault(&self, tag: TagIndex) -> Option<Quality> {
        self.profile.tag(tag).wire()?;
        let quality = *self.readings[tag].as_ref().err()?;
        (!matches!(quality, Quality::Unread | Quality::Stale | Quality::Refused)).then_some(quality)
    }

    fn schedule_dependents(&mut self, tag: TagIndex, trigger: Trigger, changed: bool) {
        for &dependent in self.profile.dependents(tag) {
            // A tag with no address of its own is as fresh as the tags that it is made from.
            let passed_on = if self.profile.tag(dependent).wire().is_none() {
                trigger
            } else {
                Trigger::Indirect
            };
            if changed || passed_on == Trigger::Answer {
                let pending = self
                    .pending
                    .entry(PendingTag::new(&self.profile, dependent))
                    .or_insert(passed_on);
                *pending = passed_on.max(*pending);
            }
        }
    }

    /// Deals with the tags whose unit, limits or scale follow this one.
    fn follow_change(&mut self, tag: TagIndex, before: &Reading) {
        if self.readings[tag] != Err(Quality::Unread) {
            self.changes.note_metas(self.profile.meta_dependents(tag));
        }
        // The first reading of a setting is not a change. That of a live scale is: it must be read before its values.
        if *before != Err(Quality::Unread) || self.profile.tag(tag).poll <= Poll::Slow {
            self.drop_scaled_by(tag);
        }
    }

    /// Drops the raws that were read under the old value of this scale, and has them read again.
    fn drop_scaled_by(&mut self, scale: TagIndex) {
        for &scaled in self.profile.scaled_by(scale) {
            let in_same_reply = self.pending.get(&PendingTag::new(&self.profile, scaled)) == Some(&Trigger::Answer);
            if !in_same_reply && (self.held.remove(&scaled).is_some() || self.raws[scaled].is_ok()) {
                self.raws[scaled] = Err(Quality::Unread);
                self.rereads.request(Reread::ScaledBy(scale));
            }
        }
    }
}

fn all_modules_unread(profile: &Profile) -> BTreeMap<u8, Quality> {
    profile
        .modules
        .iter()
        .map(|module| (module.number, Quality::Unread))
        .collect()
}
