//! The reads with which a device that has missed a reply is brought back into step. `unanswered` explains fences.

use crate::model::{Protocol, Span};
use crate::profile::{Poll, Profile};
use crate::south::polled::dialect::is_plain_read;
use crate::south::polled::plan::{Block, single_blocks};
use crate::south::protocol::Request;

const MAX_BLOCKS: usize = 4;
/// Leading parts of a block, for a device whose blocks all have one length.
const MAX_PARTS: usize = 3;
/// A read is given up as a fence after so many failures in a row. Some devices answer only for whole blocks.
const TRIES_IF_NEVER_ANSWERED: u8 = 3;
const TRIES_IF_ANSWERED_BEFORE: u8 = 8;

/// A few reads of addresses that are polled anyway, whose replies all differ in length, function or code.
pub struct Fences {
    candidates: Vec<Fence>,
    /// Two of the device's blocks get replies that cannot be told apart.
    pub has_look_alikes: bool,
    /// One read for each shape of reply that a block shares with another block, a probe or a fence.
    pub mistakable: Vec<Span>,
}

struct Fence {
    span: Span,
    is_whole_block: bool,
    tries_left: u8,
}

/// Reads of which no two get the same shape of reply.
struct Shapes {
    protocol: Protocol,
    spans: Vec<Span>,
}

impl Shapes {
    fn new(profile: &Profile) -> Self {
        Self {
            protocol: profile.protocol,
            spans: Vec::new(),
        }
    }

    fn has_one_like(&self, span: Span) -> bool {
        let read = |span: Span| Request {
            protocol: self.protocol,
            address: span.module,
            span,
            write: None,
        };
        self.spans
            .iter()
            .rev()
            .any(|known| read(*known).shares_reply_with(&read(span), false))
    }

    /// Returns false, and adds nothing, if it has one like it already.
    fn add(&mut self, span: Span) -> bool {
        let is_new = !self.has_one_like(span);
        if is_new {
            self.spans.push(span);
        }
        is_new
    }
}

impl Fences {
    pub fn new<'a>(profile: &Profile, blocks: impl Iterator<Item = &'a Block>) -> Self {
        let mut polled: Vec<_> = blocks.filter(|block| block.poll != Poll::Demand).collect();
        polled.sort_by_key(|block| (block.poll, block.span.count, block.span.space, block.span.module));
        let (mut wholes, mut mistakable) = (Shapes::new(profile), Shapes::new(profile));
        for block in &polled {
            if !wholes.add(block.span) {
                mistakable.add(block.span);
            }
        }
        let has_look_alikes = !mistakable.spans.is_empty();
        let candidates = choose_candidates(profile, &polled, &wholes);

        // Besides its blocks, a device is asked for the parts that are fences, and for single tags as probes.
        let part_fences = candidates
            .iter()
            .filter(|fence| !fence.is_whole_block)
            .map(|fence| fence.span);
        let singles = parts(profile, &polled)
            .filter(|part| part.tag != part.block)
            .map(|part| part.tag);
        for part in part_fences.chain(singles).filter(|part| wholes.has_one_like(*part)) {
            mistakable.add(part);
        }
        Self {
            candidates,
            has_look_alikes,
            mistakable: mistakable.spans,
        }
    }

    /// Whether a late reply can be told from another read's, which takes two reads with different replies.
    pub fn exist(&self) -> bool {
        self.candidates.len() > 1
    }

    /// The reads worth trying, the preferred one first.
    pub fn usable(&self, whole_blocks_only: bool) -> impl DoubleEndedIterator<Item = Span> {
        let is_usable = move |it: &&Fence| it.tries_left > 0 && (it.is_whole_block || !whole_blocks_only);
        self.candidates.iter().filter(is_usable).map(|candidate| candidate.span)
    }

    /// A read has brought data. It takes the place of a block that has been given up.
    pub fn answered(&mut self, span: Span, is_whole_block: bool) {
        let can_replace = is_whole_block && span.module == 0 && is_plain_read(span);
        let is_given_up = |candidate: &Fence| can_replace && candidate.is_whole_block && candidate.tries_left == 0;
        let known = self.candidates.iter().position(|candidate| candidate.span == span);
        if let Some(index) = known.or_else(|| self.candidates.iter().position(is_given_up)) {
            self.candidates[index] = Fence {
                span,
                is_whole_block,
                tries_left: TRIES_IF_ANSWERED_BEFORE,
            };
        }
    }

    pub fn failed(&mut self, span: Span) {
        for candidate in self.candidates.iter_mut().filter(|candidate| candidate.span == span) {
            candidate.tries_left = candidate.tries_left.saturating_sub(1);
        }
    }

    /// Failures during an outage say nothing about the reads.
    pub fn try_all_again(&mut self) {
        for candidate in &mut self.candidates {
            candidate.tries_left = candidate.tries_left.max(TRIES_IF_NEVER_ANSWERED);
        }
    }
}

/// Whole blocks first, and then leading parts whose replies differ from those of all before them.
fn choose_candidates(profile: &Profile, polled: &[&Block], wholes: &Shapes) -> Vec<Fence> {
    let is_usable = |span: &Span| span.module == 0 && is_plain_read(*span);
    let mut shapes = Shapes::new(profile);
    shapes
        .spans
        .extend(wholes.spans.iter().copied().filter(is_usable).take(MAX_BLOCKS));
    let whole_blocks = shapes.spans.len();
    for leading in parts(profile, polled).map(|part| part.leading()).filter(is_usable) {
        if shapes.add(leading) && shapes.spans.len() == whole_blocks + MAX_PARTS {
            break;
        }
    }
    let fence = |(index, span)| Fence {
        span,
        is_whole_block: index < whole_blocks,
        tries_left: TRIES_IF_NEVER_ANSWERED,
    };
    shapes.spans.into_iter().enumerate().map(fence).collect()
}

/// One tag's addresses in a block.
struct Part {
    block: Span,
    tag: Span,
}

impl Part {
    /// The block up to the end of the tag. Some devices refuse a read of half a number.
    fn leading(&self) -> Span {
        Span {
            count: self.tag.start - self.block.start + self.tag.count,
            ..self.block
        }
    }
}

fn parts<'a>(profile: &'a Profile, polled: &'a [&Block]) -> impl Iterator<Item = Part> + 'a {
    polled
        .iter()
        .filter(|block| is_plain_read(block.span))
        .flat_map(|block| {
            let singles = single_blocks(profile, block.tags.iter().copied(), block.mirrored);
            singles.into_iter().map(|single| Part {
                block: block.span,
                tag: single.span,
            })
        })
}
