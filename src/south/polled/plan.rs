//! The read planner: joins a device's tags into blocks, each one request, within the instrument's limits.

use std::collections::BTreeMap;

use crate::model::{Space, Span, TagIndex};
use crate::profile::{Area, Poll, Profile};

/// Reading so many unused bytes between two tags takes about as long as one more exchange.
const MAX_UNUSED_BYTES: usize = 64;
/// A block of up to so many bytes is read along with a more urgent neighbour, which saves an exchange.
const MAX_PIGGYBACK_BYTES: usize = 16;

/// What one request reads.
#[derive(Clone, Debug)]
pub struct Block {
    pub span: Span,
    pub poll: Poll,
    /// It reads the tags' mirrors, not their own places.
    pub mirrored: bool,
    /// It holds a setting that is read every few seconds.
    pub watched: bool,
    pub tags: Vec<TagIndex>,
}

/// Every tag on the wire is in one block for its own place, and in one more if it has a mirror.
pub fn plan(profile: &Profile) -> Vec<Block> {
    let mut plan = Vec::new();
    for mirrored in [true, false] {
        let mut blocks = single_blocks(profile, 0..profile.all_tags().len(), mirrored);
        for poll in [Poll::Fast, Poll::Slow, Poll::Settings] {
            blocks = join_equals(profile, blocks, poll);
        }
        plan.extend(piggyback(profile, blocks));
    }
    plan
}

/// A block for each distinct span of these tags, in the order of their addresses.
pub fn single_blocks(profile: &Profile, tags: impl IntoIterator<Item = TagIndex>, mirrored: bool) -> Vec<Block> {
    let mut blocks = BTreeMap::new();
    for index in tags {
        let tag = profile.tag(index);
        let (span, poll) = match (tag.wire().map(|wire| (wire.span, wire.mirror)), mirrored) {
            (Some((_, Some(mirror))), true) => (mirror.span, Poll::Fast),
            (Some((place, Some(_))), false) => (place, Poll::Demand),
            // A service takes no address, so its answer always begins at its first byte.
            (
                Some((
                    place @ Span {
                        space: Space::Service(_),
                        ..
                    },
                    None,
                )),
                false,
            ) => (
                Span {
                    start: 0,
                    count: place.start + place.count,
                    ..place
                },
                tag.poll,
            ),
            (Some((place, None)), false) => (place, tag.poll),
            _ => continue,
        };
        let block = blocks.entry(span).or_insert(Block {
            span,
            poll,
            mirrored,
            watched: false,
            tags: Vec::new(),
        });
        block.poll = block.poll.min(poll);
        block.watched |= tag.watched && poll != Poll::Demand;
        block.tags.push(index);
    }
    blocks.into_values().collect()
}

impl Block {
    pub fn area(&self) -> Area<'_> {
        Area {
            span: self.span,
            tags: &self.tags,
            mirrored: self.mirrored,
        }
    }

    /// Extends it over another block, which must not start before it.
    pub fn absorb(&mut self, other: Self) {
        self.span.count = (self.span.end().max(other.span.end()) - u32::from(self.span.start)) as u16;
        self.poll = self.poll.min(other.poll);
        self.watched |= other.watched;
        self.tags.extend(other.tags);
    }

    /// `None` if all its tags have one span.
    pub fn halves(&self, profile: &Profile) -> Option<[Self; 2]> {
        let mut first = single_blocks(profile, self.tags.iter().copied(), self.mirrored);
        let second = first.split_off(first.len() / 2);
        Some([joined(first)?, joined(second)?])
    }

    /// Tags that the site has left out are not read, unless the rules let any address there be read.
    fn is_listed(&self, profile: &Profile) -> bool {
        let has_mirror = |tag: &TagIndex| profile.tag(*tag).wire().is_some_and(|wire| wire.mirror.is_some());
        self.poll != Poll::Demand || self.tags.iter().any(has_mirror)
    }
}

fn joined(blocks: impl IntoIterator<Item = Block>) -> Option<Block> {
    blocks.into_iter().reduce(|mut whole, next| {
        whole.absorb(next);
        whole
    })
}

/// Joins neighbouring blocks that are polled as `poll`, along with any less urgent blocks between them.
fn join_equals(profile: &Profile, blocks: Vec<Block>, poll: Poll) -> Vec<Block> {
    let mut done: Vec<Block> = Vec::new();
    let mut open = None;
    for block in blocks {
        let from = open.filter(|from| block.poll == poll && may_join(profile, &done[*from..], &block));
        if let Some(from) = from {
            let whole = joined(done.drain(from..).chain([block]));
            done.extend(whole);
        } else {
            if block.poll <= poll {
                open = (block.poll == poll).then_some(done.len());
            }
            done.push(block);
        }
    }
    done
}

/// Joins small blocks to their more urgent neighbours.
fn piggyback(profile: &Profile, blocks: Vec<Block>) -> Vec<Block> {
    let mut done: Vec<Block> = Vec::new();
    for block in blocks {
        let can_piggyback = |last: &Block| {
            let (host, guest) = if last.poll < block.poll {
                (last, &block)
            } else {
                (&block, last)
            };
            let whole = last
                .span
                .end()
                .max(block.span.end())
                .saturating_sub(last.span.start.into());
            let extra = wire_bytes(host.span.space, whole.saturating_sub(host.span.count.into()));
            let worthwhile = extra == 0 || extra <= MAX_PIGGYBACK_BYTES && guest.poll != Poll::Demand;
            worthwhile && may_join(profile, std::slice::from_ref(last), &block)
        };
        match done.last_mut() {
            Some(last) if can_piggyback(last) => last.absorb(block),
            _ => done.push(block),
        }
    }
    done
}

/// Whether one request may, and should, read from the first of `run` to the end of `next`.
fn may_join(profile: &Profile, run: &[Block], next: &Block) -> bool {
    let (rules, first) = (&profile.reads, run[0].span);
    if (first.module, first.space) != (next.span.module, next.span.space) {
        return false;
    }
    let end = run
        .iter()
        .chain([next])
        .map(|block| block.span.end())
        .max()
        .unwrap_or(0);
    let Ok(count) = u16::try_from(end - u32::from(first.start)) else {
        return false;
    };
    let whole = Span { count, ..first };
    let allowed = if next.mirrored {
        count <= rules.longest(whole.space)
    } else {
        rules.allow(whole)
    };

    let gap = u32::from(next.span.start).saturating_sub(first.end());
    let frames_are_scarce = !profile.timing.spacing.is_zero() || first.module != 0;
    let cheap = frames_are_scarce || gap <= rules.max_gap.into() || wire_bytes(whole.space, gap) <= MAX_UNUSED_BYTES;

    let mut zones = rules
        .readable
        .iter()
        .filter(|zone| zone.module == whole.module && zone.overlaps(whole))
        .peekable();
    let exists = if zones.peek().is_some() {
        zones.any(|zone| zone.covers(whole))
    } else {
        let mut listed = run[1..].iter().filter(|block| block.is_listed(profile)).chain([next]);
        let step = |reached: u32, block: &Block| {
            (u32::from(block.span.start) <= reached + u32::from(rules.max_gap)).then(|| reached.max(block.span.end()))
        };
        listed.try_fold(first.end(), step).is_some()
    };
    allowed && cheap && exists
}

fn wire_bytes(space: Space, addresses: u32) -> usize {
    let addresses = addresses as usize;
    if space.is_bits() {
        addresses.div_ceil(8)
    } else {
        addresses * space.width()
    }
}
