//! The tag decoder: it takes the bytes that a device sends, and reports readings.
//!
//! Each raw passes [`Holding`], which may keep it back until the tags that it depends on have been read again. Then it
//! enters the [`TagTable`], which evaluates it and every tag that depends on it.

mod alarms;
mod changes;
mod holding;
mod read_log;
mod rereads;
mod table;

use std::borrow::Cow;
use std::sync::Arc;

use self::holding::Holding;
use self::table::TagTable;
use crate::model::{Quality, Reading, Span, TagIndex, TagReport};
use crate::profile::{BitField, Profile, Tag};

/// Addresses that were read together, and the tags that lie in them.
#[derive(Clone, Copy)]
pub struct Area<'a> {
    pub span: Span,
    pub tags: &'a [TagIndex],
    /// It holds the tags' mirrors, not their own addresses.
    pub mirrored: bool,
}

/// A tag's bytes as one number, or the reason why they are not known.
type Raw = Result<u64, Quality>;

#[derive(Clone, Copy)]
struct TagRaw {
    tag: TagIndex,
    raw: Raw,
}

/// Why a tag is evaluated. If there are both reasons, the later one counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Trigger {
    /// Something else happened, such as a failed read or a change of its scale.
    Indirect,
    /// The instrument has just answered for this tag.
    Answer,
}

pub struct TagDecoder {
    profile: Arc<Profile>,
    table: TagTable,
    /// `None` if no tag of the profile ever has to wait for another.
    holding: Option<Holding>,
}

impl TagDecoder {
    pub fn new(profile: Arc<Profile>) -> Self {
        Self {
            table: TagTable::new(profile.clone()),
            holding: Holding::new(&profile),
            profile,
        }
    }

    pub fn readings(&self) -> &Vec<Reading> {
        self.table.readings()
    }

    /// The readings with held raws included. A write is checked against these, since a limit may be among them.
    #[allow(clippy::owned_cow, reason = "it is used as `dyn Values`, which a slice cannot be")]
    pub fn newest_readings(&self) -> Cow<'_, Vec<Reading>> {
        let mut readings = Cow::Borrowed(self.table.readings());
        for TagRaw { tag, raw } in self.table.newest_held() {
            let reading = self.profile.evaluate(tag, raw, &*readings);
            readings.to_mut()[tag] = reading;
        }
        readings
    }

    /// Takes the `data` of one reply. Mirrors at `doubtful` addresses are skipped.
    pub fn take_reply(&mut self, area: Area, data: &[u8], doubtful: &[u16]) {
        let load = |&tag: &TagIndex| {
            Some(TagRaw {
                tag,
                raw: load_raw(self.profile.tag(tag), area, data, doubtful)?,
            })
        };
        let raws = area.tags.iter().filter_map(load);
        match &mut self.holding {
            Some(holding) => holding.take_reply(&mut self.table, &raws.collect::<Vec<_>>()),
            None => {
                raws.for_each(|TagRaw { tag, raw }| self.table.set(tag, raw, Trigger::Answer));
                self.table.evaluate_pending();
            }
        }
    }

    /// Replaces what was read of these tags with `quality`.
    pub fn forget(&mut self, tags: impl IntoIterator<Item = TagIndex>, quality: Quality) {
        let tags: Vec<TagIndex> = tags.into_iter().collect();
        for &tag in &tags {
            if let Some(holding) = &mut self.holding {
                holding.give_up(&mut self.table, tag);
            }
            self.table.set(tag, Err(quality), Trigger::Indirect);
        }
        self.table.evaluate_pending();
        if let Some(holding) = &mut self.holding {
            holding.stop_waiting_for(&mut self.table, &tags);
        }
    }

    /// Gives every tag this `quality`, and hides the modules until they are identified again.
    pub fn forget_all(&mut self, quality: Quality) {
        if let Some(holding) = &mut self.holding {
            holding.give_up_all(&mut self.table);
        }
        self.table.reset(quality);
    }

    /// Whether any tag of the profile ever waits for another.
    pub fn can_hold(&self) -> bool {
        self.holding.is_some()
    }

    /// Those of `tags` whose newest raw is held back, so that they still show an older one.
    pub fn held(&self, tags: &[TagIndex]) -> impl Iterator<Item = TagIndex> {
        let tags = if self.table.holds_any() { tags } else { &[] };
        tags.iter().copied().filter(|tag| self.table.held(*tag).is_some())
    }

    pub fn tags_of(&self, module: u8) -> Vec<TagIndex> {
        (0..self.profile.all_tags().len())
            .filter(|tag| self.profile.tag(*tag).module() == module)
            .collect()
    }

    /// Shows `quality` in place of a module's readings. `None` shows the readings again.
    pub fn override_quality(&mut self, module: u8, quality: Option<Quality>) {
        let tags = self.tags_of(module);
        self.table.override_quality(module, &tags, quality);
    }

    /// Changes of these tags, and of those that depend on them, are caused by the write that is in progress.
    pub fn expect_change(&mut self, tags: Vec<TagIndex>) {
        self.table.changes.expect(&self.profile, tags);
    }

    pub fn end_expected_change(&mut self) {
        self.table.changes.end_write();
    }

    /// Adds to the tags that should be read again soon.
    pub fn want(&mut self, tags: impl IntoIterator<Item = TagIndex>) {
        self.table.rereads.want(tags);
    }

    /// The tags that should be read again soon. A tag may be listed twice.
    pub fn take_wanted(&mut self) -> Vec<TagIndex> {
        self.table.rereads.take_wanted()
    }

    /// What has been learnt since the last report.
    pub fn report(&mut self) -> TagReport {
        self.table.report()
    }
}

/// `None` if `data` cannot be trusted for this tag.
fn load_raw(tag: &Tag, area: Area, data: &[u8], doubtful: &[u16]) -> Option<Raw> {
    let wire = tag.wire()?;
    let mirror = wire.mirror.filter(|_| area.mirrored);
    let span = mirror.map_or(wire.span, |mirror| mirror.span);
    if doubtful.contains(&span.start) {
        return None;
    }
    let raw = area
        .span
        .slice(data, span)
        .ok_or(Quality::Invalid)
        .and_then(|own| wire.coding.load(span.space, own));
    Some(match (mirror.and_then(|mirror| mirror.bit), wire.coding.field) {
        // Move the mirror's bit to where the tag has it in its own word.
        (Some(bit), Some(BitField { lowest, .. })) => raw.map(|word| (word >> bit & 1) << lowest),
        _ => raw,
    })
}
