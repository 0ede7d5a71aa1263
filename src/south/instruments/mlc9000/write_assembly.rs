//! Writing through the write assembly of an MLC 9000+ rack, whose configured list may be wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::model::{Span, TagIndex, WriteState};
use crate::profile::{Mirror, Profile, Route, Tag, Wire};
use crate::south::polled::job::{
    IndirectRoute, JobContext, Misdirection, ModuleStatus, Obstacle, Seen, Target, UnseenWrite, WriteFrame,
};

/// What a word holds while its module is missing or starting. It is also a real -0.1 °C.
const BLANK: u16 = 0xFFFF;
/// Long enough to read the 16 members of a word at the rack's pace, between polls.
const MAX_MEMBER_AGE: Duration = Duration::from_secs(15);

pub struct WriteAssembly {
    /// The tags that each word holds.
    words: BTreeMap<Span, Vec<TagIndex>>,
    /// Tags that have followed a write through their word.
    proven: BTreeSet<TagIndex>,
    /// A tag did not follow its word, so the configured list is wrong.
    barred: bool,
}

/// One tag's part of a word.
#[derive(Clone, Copy)]
struct Part {
    tag: TagIndex,
    mask: u16,
    bits: u16,
}

impl Part {
    /// The part of a tag that holds `raw`.
    fn new(tag: TagIndex, wire: &Wire, mirror: Mirror, raw: u64) -> Self {
        let Some(bit) = mirror.bit else {
            return Self {
                tag,
                mask: u16::MAX,
                bits: raw as u16,
            };
        };
        let own_bit = raw >> wire.coding.field.map_or(0, |field| field.lowest) & 1;
        Self {
            tag,
            mask: 1 << bit,
            bits: (own_bit as u16) << bit,
        }
    }

    fn is_in(self, word: u16) -> bool {
        word & self.mask == self.bits
    }

    fn put_into(self, word: u16) -> u16 {
        word & !self.mask | self.bits
    }
}

/// `word` with every part in its place. Only a bit that the list leaves out stays as it is.
fn compose(word: u16, parts: &[Part]) -> u16 {
    parts.iter().fold(word, |word, part| part.put_into(word))
}

fn mirror_of(tag: &Tag) -> Option<Mirror> {
    match tag.writing.as_ref()?.route {
        Route::Assembly(mirror) => Some(mirror),
        Route::Direct | Route::Coil(_) | Route::Frames(..) => None,
    }
}

fn carried(target: Target) -> Result<Mirror, Obstacle> {
    mirror_of(target.tag).ok_or_else(|| failed(format!("{} is not in the write assembly", target.tag.name)))
}

fn failed(detail: String) -> Obstacle {
    Obstacle::Fatal(WriteState::Failed.because(detail))
}

fn blank(span: Span) -> Obstacle {
    Obstacle::NotReady(format!(
        "the rack is not ready: {span} reads 0xFFFF, as it does while a module is starting or missing"
    ))
}

/// The word in a read of `span` that has been made.
fn word_in(seen: Seen, span: Span) -> Result<u16, Obstacle> {
    match seen {
        Seen::Holding(&[high, low]) => Ok(u16::from_be_bytes([high, low])),
        _ => Err(Obstacle::NotReady(format!("{span} cannot be read"))),
    }
}

impl WriteAssembly {
    pub fn new(profile: &Profile) -> Self {
        let mut words: BTreeMap<Span, Vec<TagIndex>> = BTreeMap::new();
        for (index, tag) in profile.all_tags().iter().enumerate() {
            if let Some(mirror) = mirror_of(tag) {
                words.entry(mirror.span).or_default().push(index);
            }
        }
        Self {
            words,
            proven: BTreeSet::new(),
            barred: false,
        }
    }

    /// The parts of the target's word as its members hold them, each read from its own module.
    fn parts(&self, target: Target, held: u64, since: Instant, context: &JobContext) -> Result<Vec<Part>, Obstacle> {
        let mirror = carried(target)?;
        let since = context
            .now
            .instant
            .checked_sub(MAX_MEMBER_AGE)
            .map_or(since, |oldest| oldest.max(since));
        let part = |&index: &TagIndex| {
            if index == target.encoded.tag {
                return Ok(Part::new(index, target.wire, mirror, held));
            }
            let tag = context.config.profile.tag(index);
            let unknown = || {
                Obstacle::NotReady(format!(
                    "the rack is not ready: {}, which shares the word, is unknown",
                    tag.name
                ))
            };
            let (wire, mirror) = tag.wire().zip(mirror_of(tag)).ok_or_else(unknown)?;
            if (context.module_status)(wire.span.module) != ModuleStatus::Ready {
                return Err(unknown());
            }
            match context.reads.since(wire.span, since) {
                Seen::NotYet => Err(Obstacle::Unread(wire.span)),
                Seen::Unreadable => Err(unknown()),
                Seen::Holding(data) => {
                    let raw = wire.coding.load(wire.span.space, data).map_err(|_| unknown())?;
                    Ok(Part::new(index, wire, mirror, raw))
                }
            }
        };
        self.words.get(&mirror.span).into_iter().flatten().map(part).collect()
    }

    /// The data that undoes a write from before a restart, unless another member has changed with it.
    fn rebuild_undo(&self, word: u16, unseen: UnseenWrite, context: &JobContext) -> Result<Option<Vec<u8>>, Obstacle> {
        let parts = self.parts(unseen.target, unseen.held, unseen.since, context)?;
        let others_agree = parts
            .iter()
            .all(|part| part.tag == unseen.target.encoded.tag || part.is_in(word));
        Ok(others_agree.then(|| compose(word, &parts).to_be_bytes().to_vec()))
    }
}

impl IndirectRoute for WriteAssembly {
    fn carries(&self, tag: &Tag) -> bool {
        mirror_of(tag).is_some()
    }

    fn frame(&self, target: Target, held: u64, since: Instant, context: &JobContext) -> Result<WriteFrame, Obstacle> {
        if self.barred {
            let cause = "an earlier write showed that options.write_assembly does not match the rack";
            return Err(failed(format!("{cause}; fix it and reload")));
        }
        let mirror = carried(target)?;
        let span = mirror.span;
        let parts = self.parts(target, held, since, context)?;
        let word = match context.reads.just_now(span, since) {
            Seen::NotYet => return Err(Obstacle::NotJustRead(span)),
            Seen::Unreadable => return Err(failed(format!("{span} cannot be read first"))),
            seen => word_in(seen, span)?,
        };
        if word == BLANK && compose(0, &parts) != BLANK {
            return Err(blank(span));
        }
        if let Some(part) = parts
            .iter()
            .find(|part| !self.proven.contains(&part.tag) && !part.is_in(word))
        {
            let name = &context.config.profile.tag(part.tag).name;
            return Err(failed(format!(
                "{span} does not hold the value of {name}, so nothing was written; check options.write_assembly against the rack"
            )));
        }
        let before = compose(word, &parts);
        let after = Part::new(target.encoded.tag, target.wire, mirror, target.encoded.raw).put_into(before);
        let [data, undo] = [after, before].map(|word| word.to_be_bytes().to_vec());
        Ok(WriteFrame {
            span,
            data,
            pinned: true,
            undo: Some(undo),
        })
    }

    fn confirm(&mut self, tag: TagIndex) {
        self.proven.insert(tag);
    }

    fn find_misdirection(
        &mut self,
        unseen: UnseenWrite,
        context: &JobContext,
    ) -> Result<Option<Misdirection>, Obstacle> {
        let target = unseen.target;
        let mirror = carried(target)?;
        let span = mirror.span;
        let word = match context.reads.since(span, unseen.since) {
            Seen::NotYet => return Err(Obstacle::Unread(span)),
            seen => word_in(seen, span)?,
        };
        let [held, asked] =
            [unseen.held, target.encoded.raw].map(|raw| Part::new(target.encoded.tag, target.wire, mirror, raw));
        let undo = unseen.frame.and_then(|frame| frame.undo.clone());
        let data = word.to_be_bytes();
        let is_a_real_value = [held, asked].iter().any(|part| part.bits == BLANK)
            || unseen.frame.is_some_and(|frame| frame.data == data)
            || undo.as_deref() == Some(&data[..]);
        if word == BLANK && !is_a_real_value {
            return Err(blank(span));
        }
        // The wrong parameter may have taken the value only up to a limit of its own.
        let has_moved = asked.is_in(word) || !held.is_in(word) && !self.proven.contains(&held.tag);
        if !unseen.accepted && !has_moved {
            return Ok(None);
        }
        self.barred = true;
        // The members' values from before the write, since a wrong list may have let it change one of them.
        let undo = if undo.is_some() {
            undo
        } else {
            self.rebuild_undo(word, unseen, context)?
        };
        Ok(Some(Misdirection {
            explanation:
                "options.write_assembly does not match the rack, so no more assembly writes are made until a reload"
                    .to_owned(),
            undo: undo.map(|data| WriteFrame {
                span,
                data,
                pinned: false,
                undo: None,
            }),
        }))
    }
}
