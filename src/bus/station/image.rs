//! What a device holds, as far as we know: raws in, readings out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::bus::plan::Block;
use crate::live::{Report, Sighting};
use crate::model::{Kind, Quality, Reading, TagIndex};
use crate::profile::{Origin, Poll, Profile, Tag};
use crate::protocol::Span;

type Raw = Result<u64, Quality>;

pub struct Image {
    profile: Arc<Profile>,
    raws: Vec<Raw>,
    readings: Vec<Reading>,
    /// Raws that are not shown until the flags that vouch for them, in another block, have been read after them.
    held: BTreeMap<TagIndex, Raw>,
    /// The quality that stands in for every tag of a module, but for its identity.
    veils: BTreeMap<u8, Quality>,
    /// Tags that the write under way may change, and tags not yet read since a write that may have changed them.
    ours_now: BTreeSet<TagIndex>,
    ours_once: BTreeSet<TagIndex>,
    /// Tags to evaluate, by depth, and whether the instrument has just answered for each.
    pending: BTreeMap<(u8, TagIndex), bool>,
    /// What the next report tells of. A tag may be here twice.
    touched: Vec<(TagIndex, bool)>,
    reshaped: BTreeSet<TagIndex>,
    /// Tags that should be read again soon.
    pub wanted: Vec<TagIndex>,
}

impl Image {
    pub fn new(profile: Arc<Profile>) -> Self {
        let count = profile.all_tags().len();
        Self {
            raws: vec![Err(Quality::Unread); count],
            readings: vec![Err(Quality::Unread); count],
            held: BTreeMap::new(),
            veils: profile.modules.iter().map(|module| (module.number, Quality::Unread)).collect(),
            ours_now: BTreeSet::new(),
            ours_once: BTreeSet::new(),
            pending: BTreeMap::new(),
            touched: Vec::new(),
            reshaped: BTreeSet::new(),
            wanted: Vec::new(),
            profile,
        }
    }

    pub fn readings(&self) -> &Vec<Reading> {
        &self.readings
    }

    /// Takes in the `data` of a block, but for the mirrors at `doubtful` addresses.
    pub fn take(&mut self, block: &Block, data: &[u8], doubtful: &[u16]) {
        let profile = self.profile.clone();
        let released = self.release_held(block);
        for &index in &block.tags {
            let tag = profile.tag(index);
            let Some(raw) = raw(tag, block, data, doubtful) else { continue };
            let mut flags = flags_elsewhere(&profile, tag, block.span).peekable();
            if block.poll != Poll::Fast || tag.kind != Kind::Live || flags.peek().is_none() {
                self.set(index, raw, true);
                continue;
            }
            self.held.insert(index, raw);
            // Or two blocks that vouch for each other would chase each other for ever.
            if !released {
                self.wanted.extend(flags);
            }
        }
        self.evaluate_pending();
    }

    /// Shows what was waiting for this block. It meets the flags from before it here, and those from after it next.
    fn release_held(&mut self, block: &Block) -> bool {
        if self.held.is_empty() {
            return false;
        }
        let readers = block.tags.iter().flat_map(|flag| self.profile.readers(*flag));
        let released: Vec<_> = readers.filter_map(|reader| self.held.remove_entry(reader)).collect();
        for &(index, raw) in &released {
            self.set(index, raw, true);
        }
        self.evaluate_pending();
        !released.is_empty()
    }

    /// Drops what was read of these tags.
    pub fn forget(&mut self, tags: impl IntoIterator<Item = TagIndex>, quality: Quality) {
        for index in tags {
            self.held.remove(&index);
            self.set(index, Err(quality), false);
        }
        self.evaluate_pending();
    }

    /// Drops everything. While `quality` is `comm_lost`, so is every tag.
    pub fn forget_all(&mut self, quality: Quality) {
        self.held.clear();
        self.veils = self.profile.modules.iter().map(|module| (module.number, Quality::Unread)).collect();
        self.raws.fill(Err(quality));
        self.readings.fill(Err(quality));
        self.touched = (0..self.readings.len()).map(|index| (index, false)).collect();
    }

    pub fn tags_of(&self, module: u8) -> Vec<TagIndex> {
        (0..self.raws.len()).filter(|index| self.profile.tag(*index).module() == module).collect()
    }

    /// Hides a module's tags behind a quality, or with `None` shows them.
    pub fn veil(&mut self, module: u8, quality: Option<Quality>) {
        match quality {
            Some(quality) => self.veils.insert(module, quality),
            None => self.veils.remove(&module),
        };
        for index in self.tags_of(module) {
            // Those that were read behind the veil get their time now.
            self.pending.insert((self.profile.depth(index), index), quality.is_none() && self.raws[index].is_ok());
        }
        self.evaluate_pending();
    }

    /// Changes of these tags, and of those made from them, are the work of the write under way.
    pub fn claim(&mut self, mut tags: Vec<TagIndex>) {
        let mut seen = BTreeSet::new();
        while let Some(index) = tags.pop() {
            if seen.insert(index) {
                tags.extend(self.profile.readers(index));
            }
        }
        self.ours_now.extend(&seen);
        self.ours_once.extend(seen);
    }

    pub fn end_claim(&mut self) {
        self.ours_now.clear();
    }

    /// What has been learnt since the last report.
    pub fn report(&mut self) -> Report {
        let mut touched = std::mem::take(&mut self.touched);
        touched.sort_unstable_by_key(|(index, answered)| (*index, !answered));
        touched.dedup_by_key(|(index, _)| *index);
        let mut report = Report { sightings: Vec::with_capacity(touched.len()), forms: Vec::new() };
        for (tag, answered) in touched {
            if matches!(self.profile.tag(tag).origin, Origin::Limit(_) | Origin::Command) {
                continue;
            }
            let reading = self.readings[tag].clone();
            let ours = self.ours_now.contains(&tag) || self.ours_once.contains(&tag);
            if ours && answered && reading.is_ok() {
                self.ours_once.remove(&tag);
            }
            report.sightings.push(Sighting { tag, reading, answered, ours });
        }
        for index in std::mem::take(&mut self.reshaped) {
            let (tag, form) = (self.profile.tag(index), self.profile.form(index, &self.readings));
            let unit_known =
                tag.wire().is_some_and(|wire| tag.convert(wire, 0, &self.readings) != Err(Quality::Unread));
            if form.settled || unit_known {
                report.forms.push((index, Arc::new(form)));
            }
        }
        report
    }

    fn set(&mut self, index: TagIndex, raw: Raw, answered: bool) {
        self.raws[index] = raw;
        match self.profile.depth(index) {
            0 => self.evaluate(index, answered),
            depth => drop(self.pending.insert((depth, index), answered)),
        }
    }

    fn evaluate_pending(&mut self) {
        while let Some(((_, index), answered)) = self.pending.pop_first() {
            self.evaluate(index, answered);
        }
    }

    fn evaluate(&mut self, index: TagIndex, answered: bool) {
        let profile = &*self.profile;
        let tag = profile.tag(index);
        let is_identity = || profile.modules.iter().any(|module| module.identity == index);
        let mut reading = match self.veils.get(&tag.module()) {
            Some(quality) if !is_identity() => Err(*quality),
            _ => profile.evaluate(index, self.raws[index], &self.readings),
        };
        if let (Ok(_), Err(fault), false) = (&reading, &self.readings[index], answered)
            && tag.wire().is_some()
            && !matches!(fault, Quality::Unread | Quality::Stale | Quality::Refused)
        {
            // The fault has cleared, but the raw dates from when it stood.
            self.raws[index] = Err(*fault);
            reading = Err(*fault);
            self.wanted.push(index);
        }
        let before = std::mem::replace(&mut self.readings[index], reading);
        let changed = before != self.readings[index];
        if changed || answered {
            self.touched.push((index, answered));
        }
        for &reader in profile.readers(index) {
            // A tag with no place of its own is as fresh as what it is made from.
            let renewed = answered && profile.tag(reader).wire().is_none();
            if changed || renewed {
                *self.pending.entry((profile.depth(reader), reader)).or_default() |= renewed;
            }
        }
        if !changed {
            return;
        }
        if self.readings[index] != Err(Quality::Unread) {
            self.reshaped.extend(profile.shaped_by(index));
        }
        if before.is_ok() {
            for &scaled in profile.scaled_by(index) {
                // Its raw was read under the old scale, unless it came in this same reply.
                if self.pending.get(&(profile.depth(scaled), scaled)) != Some(&true) && self.raws[scaled].is_ok() {
                    self.raws[scaled] = Err(Quality::Unread);
                    self.held.remove(&scaled);
                    self.wanted.push(scaled);
                }
            }
        }
    }
}

/// `None` if the block's `data` cannot be believed for this tag.
fn raw(tag: &Tag, block: &Block, data: &[u8], doubtful: &[u16]) -> Option<Raw> {
    let wire = tag.wire()?;
    let mirror = wire.mirror.filter(|_| block.mirrored);
    let place = mirror.map_or(wire.place, |mirror| mirror.place);
    if doubtful.contains(&place.start) {
        return None;
    }
    let raw = block.span.slice(data, place).ok_or(Quality::Invalid).and_then(|own| wire.coding.load(place.space, own));
    Some(match (mirror.and_then(|mirror| mirror.bit), wire.coding.field) {
        (Some(bit), Some((lowest, _))) => raw.map(|word| (word >> bit & 1) << lowest),
        _ => raw,
    })
}

/// The flags that settle a tag's quality and are polled as often as it is, but by another request to the same address.
fn flags_elsewhere<'a>(profile: &'a Profile, tag: &'a Tag, read: Span) -> impl Iterator<Item = TagIndex> + 'a {
    tag.quality.iter().flat_map(|rule| rule.when.subjects()).filter(move |flag| {
        let flag = profile.tag(*flag);
        let polled = flag.wire().and_then(|wire| {
            wire.mirror.map(|mirror| mirror.place).or((flag.poll == Poll::Fast).then_some(wire.place))
        });
        polled.is_some_and(|place| read.module == 0 && place.module == 0 && !read.covers(place))
    })
}
