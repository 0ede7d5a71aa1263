//! What a device holds, as far as we know: raws in, readings out.

mod holding;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use self::holding::{Holding, Reread};
use crate::model::{Quality, Reading, Span, TagIndex, TagReading, TagReport};
use crate::profile::{Origin, Poll, Profile, Tag};

/// Addresses that were read together, and the tags that lie in them.
#[derive(Clone, Copy)]
pub struct Area<'a> {
    pub span: Span,
    pub tags: &'a [TagIndex],
    /// It holds the tags' mirrors, not their own places.
    pub mirrored: bool,
}

type Raw = Result<u64, Quality>;

pub struct TagDecoder {
    profile: Arc<Profile>,
    raws: Vec<Raw>,
    readings: Vec<Reading>,
    holding: Holding,
    /// The quality that stands in for every tag of a module, but for its identity.
    quality_overrides: BTreeMap<u8, Quality>,
    /// Tags that the write under way may change, and tags not yet read since a write that may have changed them.
    ours_now: BTreeSet<TagIndex>,
    ours_once: BTreeSet<TagIndex>,
    /// Tags to evaluate, by depth, and whether the instrument has just answered for each.
    pending: BTreeMap<(u8, TagIndex), bool>,
    /// What the next report tells of. A tag may be here twice.
    touched: Vec<(TagIndex, bool)>,
    /// Alarms that the next report tells of first, although they may have ended since.
    passing_alarms: Vec<TagReading>,
    reshaped: BTreeSet<TagIndex>,
    /// Tags that should be read again soon.
    pub wanted: Vec<TagIndex>,
}

impl TagDecoder {
    pub fn new(profile: Arc<Profile>) -> Self {
        let count = profile.all_tags().len();
        Self {
            raws: vec![Err(Quality::Unread); count],
            readings: vec![Err(Quality::Unread); count],
            holding: Holding::new(&profile),
            quality_overrides: profile.modules.iter().map(|module| (module.number, Quality::Unread)).collect(),
            ours_now: BTreeSet::new(),
            ours_once: BTreeSet::new(),
            pending: BTreeMap::new(),
            touched: Vec::new(),
            passing_alarms: Vec::new(),
            reshaped: BTreeSet::new(),
            wanted: Vec::new(),
            profile,
        }
    }

    pub fn readings(&self) -> &Vec<Reading> {
        &self.readings
    }

    /// The readings with held raws included. A write is checked against these, since a limit may be among them.
    pub fn newest_readings(&self) -> Cow<'_, Vec<Reading>> {
        let mut readings = Cow::Borrowed(&self.readings);
        for (index, raw) in self.holding.newest() {
            let reading = self.profile.evaluate(index, raw, &*readings);
            readings.to_mut()[index] = reading;
        }
        readings
    }

    /// Takes in the `data` of a block, but for the mirrors at `doubtful` addresses.
    pub fn take(&mut self, area: Area, data: &[u8], doubtful: &[u16]) {
        let profile = self.profile.clone();
        let load = |index: &TagIndex| Some((*index, raw(profile.tag(*index), area, data, doubtful)?));
        self.take_raws(area.tags.iter().filter_map(load));
    }

    /// Takes in the raws of one reply.
    fn take_raws(&mut self, raws: impl Iterator<Item = (TagIndex, Raw)>) {
        if self.holding.is_needed() {
            return self.take_checked(&raws.collect::<Vec<_>>());
        }
        for (index, raw) in raws {
            self.set(index, raw, true);
        }
        self.evaluate_pending();
    }

    /// Drops what was read of these tags.
    pub fn forget(&mut self, tags: impl IntoIterator<Item = TagIndex>, quality: Quality) {
        let tags: Vec<_> = tags.into_iter().collect();
        for &index in &tags {
            self.drop_held(index);
            self.set(index, Err(quality), false);
        }
        self.evaluate_pending();
        self.note_forgotten(tags);
    }

    /// Drops everything. While `quality` is `comm_lost`, so is every tag.
    pub fn forget_all(&mut self, quality: Quality) {
        self.end_holding();
        self.quality_overrides = self.profile.modules.iter().map(|module| (module.number, Quality::Unread)).collect();
        self.raws.fill(Err(quality));
        self.readings.fill(Err(quality));
        self.touched = (0..self.readings.len()).map(|index| (index, false)).collect();
    }

    pub fn tags_of(&self, module: u8) -> Vec<TagIndex> {
        (0..self.raws.len()).filter(|index| self.profile.tag(*index).module() == module).collect()
    }

    /// Hides a module's tags behind a quality, or with `None` shows them.
    pub fn override_quality(&mut self, module: u8, quality: Option<Quality>) {
        match quality {
            Some(quality) => self.quality_overrides.insert(module, quality),
            None => self.quality_overrides.remove(&module),
        };
        for index in self.tags_of(module) {
            // A tag that was read while its module was hidden counts as answered now.
            self.pending.insert((self.profile.depth(index), index), quality.is_none() && self.raws[index].is_ok());
        }
        self.evaluate_pending();
    }

    /// Changes of these tags, and of those made from them, are the work of the write under way.
    pub fn expect_change(&mut self, mut tags: Vec<TagIndex>) {
        let mut seen = BTreeSet::new();
        while let Some(index) = tags.pop() {
            if seen.insert(index) {
                tags.extend(self.profile.readers(index));
            }
        }
        self.ours_now.extend(&seen);
        self.ours_once.extend(seen);
    }

    pub fn end_expected_change(&mut self) {
        self.ours_now.clear();
    }

    /// What has been learnt since the last report.
    pub fn report(&mut self) -> TagReport {
        let mut touched = std::mem::take(&mut self.touched);
        touched.sort_unstable_by_key(|(index, answered)| (*index, !answered));
        touched.dedup_by_key(|(index, _)| *index);
        let mut report = TagReport { readings: std::mem::take(&mut self.passing_alarms), metas: Vec::new() };
        report.readings.reserve(touched.len());
        for (tag, answered) in touched {
            if matches!(self.profile.tag(tag).origin, Origin::Limit(_) | Origin::Command) {
                continue;
            }
            let reading = self.readings[tag].clone();
            let ours = self.is_ours(tag);
            if ours && answered && reading.is_ok() {
                self.ours_once.remove(&tag);
            }
            report.readings.push(TagReading { tag, reading, answered, ours });
        }
        for index in std::mem::take(&mut self.reshaped) {
            let (tag, meta) = (self.profile.tag(index), self.profile.meta(index, &self.readings));
            let unit_known =
                tag.wire().is_some_and(|wire| tag.convert(wire, 0, &self.readings) != Err(Quality::Unread));
            if meta.settled || unit_known {
                report.metas.push((index, Arc::new(meta)));
            }
        }
        report
    }

    fn is_ours(&self, index: TagIndex) -> bool {
        self.ours_now.contains(&index) || self.ours_once.contains(&index)
    }

    /// Puts an alarm's `raw` into the next report, whatever replaces it before then.
    fn report_now(&mut self, index: TagIndex, raw: Raw) {
        let reading = self.profile.evaluate(index, raw, &self.readings);
        self.passing_alarms.push(TagReading { tag: index, reading, answered: true, ours: false });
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
        let mut reading = match self.quality_overrides.get(&tag.module()) {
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
        // A setting's first reading is no change. A live scale has to be read before its values too.
        if before != Err(Quality::Unread) || tag.poll <= Poll::Slow {
            self.drop_scaled_by(index);
        }
    }

    /// Drops the raws that were read under the old value of this scale, and has them read again.
    fn drop_scaled_by(&mut self, scale: TagIndex) {
        for &scaled in self.profile.scaled_by(scale) {
            let in_same_reply = self.pending.get(&(self.profile.depth(scaled), scaled)) == Some(&true);
            if !in_same_reply && (self.holding.drop_value(scaled) || self.raws[scaled].is_ok()) {
                self.raws[scaled] = Err(Quality::Unread);
                self.holding.ask(Reread::ScaledBy(scale));
            }
        }
    }
}

/// `None` if the block's `data` cannot be believed for this tag.
fn raw(tag: &Tag, area: Area, data: &[u8], doubtful: &[u16]) -> Option<Raw> {
    let wire = tag.wire()?;
    let mirror = wire.mirror.filter(|_| area.mirrored);
    let place = mirror.map_or(wire.place, |mirror| mirror.place);
    if doubtful.contains(&place.start) {
        return None;
    }
    let raw = area.span.slice(data, place).ok_or(Quality::Invalid).and_then(|own| wire.coding.load(place.space, own));
    Some(match (mirror.and_then(|mirror| mirror.bit), wire.coding.field) {
        (Some(bit), Some((lowest, _))) => raw.map(|word| (word >> bit & 1) << lowest),
        _ => raw,
    })
}
