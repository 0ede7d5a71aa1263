//! The reads with which a device that has missed a reply is brought back into step. `unanswered` explains fences.

use crate::model::Span;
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
}

struct Fence {
    span: Span,
    is_whole_block: bool,
    tries_left: u8,
}

impl Fences {
    pub fn new<'a>(profile: &Profile, blocks: impl Iterator<Item = &'a Block>) -> Self {
        let read = |span: Span| Request { protocol: profile.protocol, address: span.module, span, write: None };
        let alike = |one: Span, other: Span| read(one).shares_reply_with(&read(other), false);
        let mut polled: Vec<_> = blocks.filter(|block| block.poll != Poll::Demand).collect();
        polled.sort_by_key(|block| (block.poll, block.span.count, block.span.space, block.span.module));
        let mut distinct: Vec<Span> = Vec::new();
        for block in &polled {
            if !distinct.iter().rev().any(|span| alike(*span, block.span)) {
                distinct.push(block.span);
            }
        }
        let has_look_alikes = distinct.len() < polled.len();

        let is_usable = |span: &Span| span.module == 0 && is_plain_read(*span);
        let candidate = |span, is_whole_block| Fence { span, is_whole_block, tries_left: TRIES_IF_NEVER_ANSWERED };
        let whole = distinct.into_iter().filter(is_usable).take(MAX_BLOCKS);
        let mut candidates: Vec<_> = whole.map(|span| candidate(span, true)).collect();
        let limit = candidates.len() + MAX_PARTS;
        // A part ends where a tag ends, since some devices refuse half a number.
        let parts = polled.iter().filter(|block| is_usable(&block.span)).flat_map(|block| {
            let ends = single_blocks(profile, block.tags.iter().copied(), block.mirrored).into_iter();
            ends.map(|place| Span { count: place.span.start - block.span.start + place.span.count, ..block.span })
        });
        for span in parts {
            if candidates.len() == limit {
                break;
            } else if !candidates.iter().any(|known| alike(known.span, span)) {
                candidates.push(candidate(span, false));
            }
        }
        Self { candidates, has_look_alikes }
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
