//! Addresses that a device refuses or is silent on: a failing block is split until the bad address stands alone.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::blocks::{BlockHealth, Blocks, ScheduledBlock, SplitOrigin};
use crate::model::{Quality, Span, TagIndex};
use crate::profile::Profile;
use crate::south::protocol::ReadFailure;

/// A tag is stale after so many failed reads in a row.
const MAX_FAILURES: u8 = 3;
/// A setting whose read failed does not wait a whole `settings_interval`.
const RETRY: Duration = Duration::from_secs(1);
/// A refused address is tried again after this long, then twice as long, three times, up to twenty.
const REFUSED_RETRY: Duration = Duration::from_secs(30);
/// A block whose parts have all failed is split again only after so many failures, which take some minutes.
const REFUSALS_BEFORE_NEW_SPLIT: u8 = 5;
const SILENCES_BEFORE_NEW_SPLIT: u8 = 60;
/// If so many parts are silent and none has answered, the device may answer only whole blocks.
const SILENT_PARTS_BEFORE_WHOLE: u8 = 6;

/// Tags that a failed read has cost their values.
pub struct LostTags {
    pub tags: Vec<TagIndex>,
    pub quality: Quality,
    /// No smaller read is left to try.
    pub is_final: bool,
}

impl Blocks {
    /// Splits a block whose read has failed, or sets when it is tried again.
    pub fn read_failed(
        &mut self,
        index: usize,
        failure: ReadFailure,
        profile: &Profile,
        now: Instant,
    ) -> Option<LostTags> {
        self.update(index, |scheduled| {
            scheduled.failures = scheduled.failures.saturating_add(1)
        });
        if failure == ReadFailure::NoReply && matches!(self[index].origin, SplitOrigin::Part(_)) {
            self.silent_parts = self.silent_parts.map(|count| count + 1);
            if self
                .silent_parts
                .take_if(|count| *count >= SILENT_PARTS_BEFORE_WHOLE)
                .is_some()
            {
                let failures = SILENCES_BEFORE_NEW_SPLIT - MAX_FAILURES;
                self.join_parts(self.siblings(index), BlockHealth::Silent, failures, profile);
                return None;
            }
        }
        let scheduled = &self[index];
        let parts = health_of_parts(scheduled, failure, profile)
            .and_then(|health| Some((health, scheduled.block.halves(profile)?)));
        let Some((health, halves)) = parts else {
            let lost = self.update(index, |scheduled| retry_whole(scheduled, failure, now));
            self.reunite(index, profile);
            return lost;
        };
        let lost = (scheduled.failures >= MAX_FAILURES && health == BlockHealth::Suspect).then(|| LostTags {
            tags: scheduled.block.tags.clone(),
            quality: Quality::Stale,
            is_final: false,
        });
        let origin = match scheduled.origin {
            SplitOrigin::Planned | SplitOrigin::JoinedAfterFailure => SplitOrigin::Part(scheduled.block.span.start),
            SplitOrigin::Part(parent_start) => SplitOrigin::Part(parent_start),
            SplitOrigin::JoinedAfterSuccess(parent_start) if scheduled.health == BlockHealth::Answered => {
                SplitOrigin::Part(parent_start)
            }
            SplitOrigin::JoinedAfterSuccess(_) | SplitOrigin::KeptApart => SplitOrigin::KeptApart,
        };
        let parts = halves.map(|block| {
            let mut part = ScheduledBlock {
                expires: scheduled.expires,
                ..ScheduledBlock::new(block, health, origin, profile)
            };
            part.wake(profile, now);
            part
        });
        self.replace(index..=index, parts);
        lost
    }

    /// Notes that a block brought data, and joins it to its neighbours again if the split turns out to be needless.
    pub fn read_succeeded(&mut self, index: usize, profile: &Profile) {
        match self[index].origin {
            SplitOrigin::Part(_) => self.silent_parts = None,
            SplitOrigin::JoinedAfterFailure => self.silent_parts = Some(0),
            SplitOrigin::Planned | SplitOrigin::JoinedAfterSuccess(_) | SplitOrigin::KeptApart => {}
        }
        self.update(index, |scheduled| {
            scheduled.health = BlockHealth::Answered;
            scheduled.failures = 0;
            if scheduled.origin == SplitOrigin::JoinedAfterFailure {
                scheduled.origin = SplitOrigin::Planned;
            }
        });
        if !self.rejoin(index, profile) && index > 0 {
            self.rejoin(index - 1, profile);
        }
    }

    /// Puts a block together again if the part at `index` was the last of its parts to be given up.
    fn reunite(&mut self, index: usize, profile: &Profile) {
        let part = &self[index];
        let (SplitOrigin::Part(_), BlockHealth::Silent | BlockHealth::Refused) = (part.origin, part.health) else {
            return;
        };
        let (health, siblings) = (part.health, self.siblings(index));
        let is_given_up = |part: &ScheduledBlock| matches!(part.health, BlockHealth::Silent | BlockHealth::Refused);
        if siblings.clone().count() > 1 && self[siblings.clone()].iter().all(is_given_up) {
            self.join_parts(siblings, health, 1, profile);
        }
    }

    /// The positions of the part at `index` and of its neighbours from the same block.
    fn siblings(&self, index: usize) -> RangeInclusive<usize> {
        let area = |it: &ScheduledBlock| (it.block.span.module, it.block.span.space, it.block.mirrored, it.origin);
        let is_sibling = |other: &&ScheduledBlock| area(other) == area(&self[index]);
        let before = self[..index].iter().rev().take_while(is_sibling).count();
        index - before..=index + self[index + 1..].iter().take_while(is_sibling).count()
    }

    fn join_parts(&mut self, positions: RangeInclusive<usize>, health: BlockHealth, failures: u8, profile: &Profile) {
        let parts = &self[positions.clone()];
        let mut block = parts[0].block.clone();
        parts[1..].iter().for_each(|part| block.absorb(part.block.clone()));
        let whole = ScheduledBlock {
            due: parts.iter().filter_map(|part| part.due).min(),
            expires: parts.iter().filter_map(|part| part.expires).min(),
            failures,
            ..ScheduledBlock::new(block, health, SplitOrigin::JoinedAfterFailure, profile)
        };
        self.replace(positions, [whole]);
    }

    fn rejoin(&mut self, index: usize, profile: &Profile) -> bool {
        let parent_start = |scheduled: &ScheduledBlock| match (scheduled.health, scheduled.origin) {
            (
                BlockHealth::Answered,
                SplitOrigin::Part(parent_start) | SplitOrigin::JoinedAfterSuccess(parent_start),
            ) => Some((scheduled.block.span.module, scheduled.block.span.space, parent_start)),
            _ => None,
        };
        let [first, second, ..] = &self[index..] else {
            return false;
        };
        let touching = first.block.span.end() >= second.block.span.start.into();
        let Some((.., start)) = parent_start(first).filter(|parent| touching && Some(*parent) == parent_start(second))
        else {
            return false;
        };
        let mut block = first.block.clone();
        block.absorb(second.block.clone());
        let whole = ScheduledBlock {
            due: first.due.into_iter().chain(second.due).min(),
            expires: first.expires.into_iter().chain(second.expires).min(),
            rank: first.rank.min(second.rank),
            ..ScheduledBlock::new(
                block,
                BlockHealth::Untried,
                SplitOrigin::JoinedAfterSuccess(start),
                profile,
            )
        };
        self.replace(index..=index + 1, [whole]);
        true
    }
}

/// How the halves of a failed block would start out; `None` if this failure is no reason to split it.
fn health_of_parts(scheduled: &ScheduledBlock, failure: ReadFailure, profile: &Profile) -> Option<BlockHealth> {
    let span = scheduled.block.span;
    let lies_in = |zones: &[Span]| zones.iter().any(|zone| zone.module == span.module && zone.covers(span));
    let is_suspect = scheduled.failures >= MAX_FAILURES
        || scheduled.health == BlockHealth::Suspect
        || scheduled.health == BlockHealth::Untried && matches!(scheduled.origin, SplitOrigin::JoinedAfterSuccess(_));
    let tries = if failure == ReadFailure::BadAddress {
        REFUSALS_BEFORE_NEW_SPLIT
    } else {
        SILENCES_BEFORE_NEW_SPLIT
    };
    match failure {
        _ if lies_in(&profile.reads.all_or_none) => None,
        _ if scheduled.origin == SplitOrigin::JoinedAfterFailure && scheduled.failures < tries => None,
        ReadFailure::BadAddress => Some(BlockHealth::Untried),
        ReadFailure::NoReply if is_suspect && !lies_in(&profile.reads.readable) && span.module == 0 => {
            Some(BlockHealth::Suspect)
        }
        _ => None,
    }
}

/// Sets when a failed block that stays whole is tried again.
fn retry_whole(scheduled: &mut ScheduledBlock, failure: ReadFailure, now: Instant) -> Option<LostTags> {
    let is_given_up = scheduled.failures >= MAX_FAILURES;
    let quality = if matches!(failure, ReadFailure::BadAddress | ReadFailure::BadFunction)
        || failure == ReadFailure::Nak && is_given_up
    {
        // The pause grows with the refusals, and not with the silences before them.
        if scheduled.health == BlockHealth::Silent && failure != ReadFailure::Nak {
            scheduled.failures = 1;
        }
        scheduled.health = BlockHealth::Refused;
        let pause = match failure {
            // A burst of noise must not cost a tag for minutes.
            ReadFailure::Nak => RETRY * (1 << (scheduled.failures - MAX_FAILURES).min(9)),
            _ => REFUSED_RETRY * u32::from(scheduled.failures.min(20)),
        };
        scheduled.due = scheduled.due.map(|_| now + pause);
        Quality::Refused
    } else {
        let is_first_loss =
            scheduled.failures == 1 && scheduled.health == BlockHealth::Answered && failure != ReadFailure::Nak;
        let pause = if is_first_loss { Duration::ZERO } else { RETRY };
        scheduled.due = scheduled.due.map(|due| due.min(now + pause));
        if !is_given_up {
            return None;
        } else if failure == ReadFailure::NoReply {
            scheduled.health = BlockHealth::Silent;
        }
        Quality::Stale
    };
    scheduled.polled = None;
    scheduled.clear_expiry();
    Some(LostTags {
        tags: scheduled.block.tags.clone(),
        quality,
        is_final: true,
    })
}
