//! A device's blocks, kept in order both of address and of due time, so that no frame costs a walk over all of them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Deref, RangeInclusive};
use std::time::{Duration, Instant};

use crate::model::{Span, TagIndex};
use crate::profile::{Poll, Profile};
use crate::south::polled::plan::Block;

/// No request reads more addresses than this.
const MAX_BLOCK_LENGTH: u32 = 2000;

/// Most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Something waits for it: a live value for its scale, a write for its limits, or a module for its identity.
    Prerequisite,
    /// Tells whether a module is the right one.
    Identity,
    Fast,
    Slow,
    Settings,
}

impl Rank {
    pub const ALL: [Self; 5] = [
        Self::Prerequisite,
        Self::Identity,
        Self::Fast,
        Self::Slow,
        Self::Settings,
    ];

    pub fn of(poll: Poll) -> Self {
        match poll {
            Poll::Fast | Poll::Demand => Self::Fast,
            Poll::Slow => Self::Slow,
            Poll::Settings => Self::Settings,
        }
    }
}

/// How the device has answered a block so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BlockHealth {
    Untried,
    Answered,
    /// A part of a block that went unanswered: it may hold the address that the device lacks.
    Suspect,
    Silent,
    Refused,
}

/// How a block came about, where the plan did not make it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SplitOrigin {
    Planned,
    /// Split from the planned block that starts at this address.
    Part(u16),
    /// Joined again from parts of that block that all answered.
    JoinedAfterSuccess(u16),
    /// Its parts were joined again once, and then failed together, so they stay apart.
    KeptApart,
    /// Every one of its parts failed. Some devices answer only for a whole block.
    JoinedAfterFailure,
}

pub struct ScheduledBlock {
    pub block: Block,
    /// `None` while it is read only on demand.
    pub due: Option<Instant>,
    pub rank: Rank,
    pub health: BlockHealth,
    /// Failed reads in a row.
    pub failures: u8,
    /// When it last brought data.
    pub polled: Option<Instant>,
    /// How far apart its answered polls have lately been.
    pub achieved_interval: Option<Duration>,
    /// When its values will be too old to show.
    pub expires: Option<Instant>,
    /// The same for those of its values that later reads have not renewed, since the decoder is holding those back.
    pub held_expires: Option<Instant>,
    pub origin: SplitOrigin,
    /// It has had no frame since its device or module appeared.
    pub is_new: bool,
    /// It holds the tag that tells which module is in a slot.
    pub is_identity: bool,
}

/// Blocks that are alike in all that decides their turn, but for their due times.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    pub module: u8,
    pub is_identity: bool,
    pub rank: Rank,
    pub health: BlockHealth,
}

/// A block's place in its group's queue. Of blocks that are due together, the mirrors go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Queued {
    pub due: Instant,
    is_direct: bool,
    pub span: Span,
}

/// Can be read as a slice, in the order of the addresses. Every change goes through a method that updates the queues.
pub struct Blocks {
    by_address: Vec<ScheduledBlock>,
    queues: BTreeMap<Group, BTreeSet<Queued>>,
    /// How many parts of split blocks have gone unanswered. `None` while nothing suggests that it is because they are
    /// parts: one has been answered, or a block that was joined for that reason has not.
    pub(super) silent_parts: Option<u8>,
}

impl ScheduledBlock {
    pub fn new(block: Block, health: BlockHealth, origin: SplitOrigin, profile: &Profile) -> Self {
        Self {
            due: None,
            rank: Rank::of(block.poll),
            health,
            failures: 0,
            polled: None,
            achieved_interval: None,
            expires: None,
            held_expires: None,
            origin,
            is_new: false,
            is_identity: profile
                .modules
                .iter()
                .any(|module| block.tags.contains(&module.identity)),
            block,
        }
    }

    /// Makes it due now, and first of all if live values need it for their scale.
    pub fn wake(&mut self, profile: &Profile, now: Instant) {
        if self.block.poll == Poll::Demand {
            return;
        }
        self.hasten(now);
        let is_identity = |tag| profile.modules.iter().any(|module| module.identity == tag);
        if self
            .block
            .tags
            .iter()
            .any(|tag| profile.is_prerequisite(*tag) && !is_identity(*tag))
        {
            self.rank = Rank::Prerequisite;
        }
    }

    /// Makes it due by then, unless it is due sooner already.
    pub fn hasten(&mut self, now: Instant) {
        self.due = Some(self.due.map_or(now, |due| due.min(now)));
    }

    /// Nothing of it is on show any more.
    pub fn clear_expiry(&mut self) {
        self.expires = None;
        self.held_expires = None;
    }

    pub fn group(&self) -> Group {
        Group {
            module: self.block.span.module,
            is_identity: self.is_identity,
            rank: self.rank,
            health: self.health,
        }
    }

    fn queued(&self) -> Option<(Group, Queued)> {
        Some((
            self.group(),
            Queued {
                due: self.due?,
                is_direct: !self.block.mirrored,
                span: self.block.span,
            },
        ))
    }
}

impl Deref for Blocks {
    type Target = [ScheduledBlock];

    fn deref(&self) -> &[ScheduledBlock] {
        &self.by_address
    }
}

impl Blocks {
    pub fn new(mut by_address: Vec<ScheduledBlock>) -> Self {
        by_address.sort_by_key(|scheduled| scheduled.block.span);
        let mut blocks = Self {
            by_address,
            queues: BTreeMap::new(),
            silent_parts: Some(0),
        };
        (0..blocks.len()).for_each(|index| blocks.requeue(None, blocks[index].queued()));
        blocks
    }

    pub fn position(&self, span: Span) -> Option<usize> {
        self.binary_search_by_key(&span, |scheduled| scheduled.block.span).ok()
    }

    /// The positions of the blocks that read all of `wanted`.
    fn covering(&self, wanted: Span) -> impl Iterator<Item = usize> {
        let end = self.partition_point(|scheduled| {
            scheduled.block.span
                <= Span {
                    count: u16::MAX,
                    ..wanted
                }
        });
        let is_near = move |index: &usize| {
            let span = self[*index].block.span;
            (span.module, span.space) == (wanted.module, wanted.space)
                && u32::from(span.start) + MAX_BLOCK_LENGTH >= wanted.end()
        };
        (0..end)
            .rev()
            .take_while(is_near)
            .filter(move |index| self[*index].block.span.covers(wanted))
    }

    pub fn get(&self, span: Span) -> Option<&ScheduledBlock> {
        Some(&self[self.position(span)?])
    }

    /// The position of the block that reads `wanted` itself, and not a mirror of it.
    pub fn reading_directly(&self, wanted: Span) -> Option<usize> {
        self.covering(wanted).find(|index| !self[*index].block.mirrored)
    }

    /// The positions of the blocks that read these tags, directly or from their mirrors.
    pub fn holding(&self, profile: &Profile, tags: &[TagIndex]) -> Vec<usize> {
        let holders = |&tag: &TagIndex| {
            let wire = profile.tag(tag).wire();
            let spans = wire
                .map(|wire| wire.span)
                .into_iter()
                .chain(wire.and_then(|wire| Some(wire.mirror?.span)));
            spans.filter_map(move |span| self.covering(span).find(|index| self[*index].block.tags.contains(&tag)))
        };
        let mut positions: Vec<_> = tags.iter().flat_map(holders).collect();
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// Each group that has a due time, with its first block and its size.
    pub fn groups(&self) -> impl Iterator<Item = (Group, Queued, usize)> {
        self.queues
            .iter()
            .filter_map(|(group, queue)| Some((*group, *queue.first()?, queue.len())))
    }

    /// `change` must leave the block's span as it is.
    pub fn update<T>(&mut self, index: usize, change: impl FnOnce(&mut ScheduledBlock) -> T) -> T {
        let scheduled = &mut self.by_address[index];
        let before = scheduled.queued();
        let result = change(scheduled);
        let after = scheduled.queued();
        self.requeue(before, after);
        result
    }

    pub fn update_all(&mut self, mut change: impl FnMut(&mut ScheduledBlock)) {
        (0..self.len()).for_each(|index| self.update(index, &mut change));
    }

    /// Puts other blocks in the place of some.
    pub fn replace(&mut self, old: RangeInclusive<usize>, new: impl IntoIterator<Item = ScheduledBlock>) {
        for scheduled in self.by_address.drain(old).collect::<Vec<_>>() {
            self.requeue(scheduled.queued(), None);
        }
        for scheduled in new {
            self.requeue(None, scheduled.queued());
            let index = self.partition_point(|other| other.block.span < scheduled.block.span);
            self.by_address.insert(index, scheduled);
        }
    }

    fn requeue(&mut self, before: Option<(Group, Queued)>, after: Option<(Group, Queued)>) {
        if before == after {
            return;
        }
        // Inserting first keeps the queue of a block that stays in its group from being freed and made again.
        if let Some((group, queued)) = after {
            self.queues.entry(group).or_default().insert(queued);
        }
        if let Some((group, queued)) = before
            && let Some(queue) = self.queues.get_mut(&group)
            && queue.remove(&queued)
            && queue.is_empty()
        {
            self.queues.remove(&group);
        }
    }
}
