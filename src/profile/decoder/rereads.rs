//! Extra reads that the decoder asks for. Those that a noisy value can cause have a rate limit.

use std::collections::{BTreeSet, VecDeque};

use crate::model::TagIndex;

/// Over time, a device gets one extra read for this many replies. A noisy value therefore cannot fill the bus.
const REPLIES_PER_REREAD: u32 = 4;
/// This many extra reads can follow one another at once.
const MAX_BURST: u32 = 32;
const MAX_CREDIT: u32 = MAX_BURST * REPLIES_PER_REREAD;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reread {
    /// This tag has jumped, so read its scale.
    ScaleOf(TagIndex),
    /// This scale has changed, so read the tags that it scales.
    ScaledBy(TagIndex),
}

pub struct Rereads {
    /// Tags that should be read soon.
    wanted: Vec<TagIndex>,
    /// Requests that wait for credit, oldest first.
    queue: VecDeque<Reread>,
    /// The same requests, for looking up.
    queued: BTreeSet<Reread>,
    /// In replies.
    credit: u32,
}

impl Rereads {
    pub fn new() -> Self {
        Self {
            wanted: Vec::new(),
            queue: VecDeque::new(),
            queued: BTreeSet::new(),
            credit: MAX_CREDIT,
        }
    }

    /// Asks for these tags without using credit.
    pub fn want(&mut self, tags: impl IntoIterator<Item = TagIndex>) {
        self.wanted.extend(tags);
    }

    pub fn take_wanted(&mut self) -> Vec<TagIndex> {
        std::mem::take(&mut self.wanted)
    }

    pub fn request(&mut self, reread: Reread) {
        if self.queued.insert(reread) {
            self.queue.push_back(reread);
        }
    }

    pub fn count_reply(&mut self) {
        self.credit = (self.credit + 1).min(MAX_CREDIT);
    }

    /// Removes the oldest request, if there is credit for it.
    pub fn next_affordable(&mut self) -> Option<Reread> {
        if self.credit < REPLIES_PER_REREAD {
            return None;
        }
        let reread = self.queue.pop_front()?;
        self.queued.remove(&reread);
        Some(reread)
    }

    /// Spends credit on the `tags` of the request from [`Self::next_affordable`]. With no tags, it costs nothing.
    pub fn grant(&mut self, tags: Vec<TagIndex>) {
        if !tags.is_empty() {
            self.credit -= REPLIES_PER_REREAD;
            self.want(tags);
        }
    }
}
