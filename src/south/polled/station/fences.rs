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
        Self { protocol: profile.protocol, spans: Vec::new() }
    }

    fn has_one_like(&self, span: Span) -> bool {
        let read = |span: Span| Request { protocol: self.protocol, address: span.module, span, write: None };
        self.spans.iter().rev().any(|known| read(*known).shares_reply_with(&read(span), false))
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
        let mut wholes = Shapes::new(profile);
        let mut mistakable = Shapes::new(profile);
        for block in &polled {
            if !wholes.add(block.span) {
                mistakable.add(block.span);
            }
        }
        let has_look_alikes = !mistakable.spans.is_empty();

        let is_usable = |span: &Span| span.module == 0 && is_plain_read(*span);
        let mut fences = Shapes::new(profile);
        fences.spans.extend(wholes.spans.iter().copied().filter(is_usable).take(MAX_BLOCKS));
        let whole_fences = fences.spans.len();
        let mut parts = Shapes::new(profile);
        for block in polled.iter().filter(|block| is_plain_read(block.span)) {
            for single in single_blocks(profile, block.tags.iter().copied(), block.mirrored) {
                // A part ends where a tag ends, since some devices refuse half a number.
                let leading = Span { count: single.span.start - block.span.start + single.span.count, ..block.span };
                let is_fence =
                    fences.spans.len() < whole_fences + MAX_PARTS && is_usable(&leading) && fences.add(leading);
                // A probe reads a single tag.
                for part in
                    [single.span].into_iter().chain(is_fence.then_some(leading)).filter(|part| *part != block.span)
                {
                    parts.add(part);
                }
            }
        }
        for part in parts.spans.into_iter().filter(|part| wholes.has_one_like(*part)) {
            mistakable.add(part);
        }
        let fence =
            |(index, span)| Fence { span, is_whole_block: index < whole_fences, tries_left: TRIES_IF_NEVER_ANSWERED };
        Self {
            candidates: fences.spans.into_iter().enumerate().map(fence).collect(),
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
            self.candidates[index] = Fence { span, is_whole_block, tries_left: TRIES_IF_ANSWERED_BEFORE };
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
