//! No value stays good for long without being read again, whatever kept it from being read.

use std::time::{Duration, Instant};

use super::blocks::{Blocks, ScheduledBlock};
use crate::profile::Poll;

/// A value expires after so many of its achieved intervals, but no sooner than after [`MIN_LIFETIME`].
const INTERVALS: u32 = 10;
pub const MIN_LIFETIME: Duration = Duration::from_secs(10);
/// The search for expired blocks walks over all of them, so it is not repeated more often than this.
const MIN_SEARCH_PAUSE: Duration = Duration::from_millis(250);

/// When to look for expired blocks next.
#[derive(Default)]
pub struct Expiry {
    pub next_search: Option<Instant>,
}

impl Expiry {
    /// A block has brought data in a poll that began at `started`. `period` is how often it should be read, and
    /// `round` a guess at how long it takes to read every block once.
    pub fn renew(&mut self, scheduled: &mut ScheduledBlock, period: Duration, round: Duration, started: Instant) {
        if let Some(before) = scheduled.polled.replace(started) {
            let interval = started - before;
            scheduled.achieved_interval =
                Some(scheduled.achieved_interval.map_or(interval, |mean| (mean * 3 + interval) / 4));
        }
        let interval = scheduled.achieved_interval.unwrap_or(round).max(period);
        self.set(scheduled, started + (interval * INTERVALS).max(MIN_LIFETIME));
    }

    pub fn set(&mut self, scheduled: &mut ScheduledBlock, expires: Instant) {
        scheduled.expires = Some(expires);
        self.next_search = Some(self.next_search.map_or(expires, |next| next.min(expires)));
    }

    /// The positions of the blocks that have expired since the last call.
    pub fn take_expired(&mut self, blocks: &mut Blocks, now: Instant) -> Vec<usize> {
        if self.next_search.is_none_or(|next| now < next) {
            return Vec::new();
        }
        let has_expired = |index: &usize| blocks[*index].expires.is_some_and(|expires| expires <= now);
        let expired: Vec<_> = (0..blocks.len()).filter(has_expired).collect();
        for &index in &expired {
            blocks.update(index, |scheduled| {
                scheduled.expires = None;
                if scheduled.block.poll != Poll::Demand {
                    scheduled.hasten(now);
                }
            });
        }
        let first = blocks.iter().filter_map(|scheduled| scheduled.expires).min();
        self.next_search = first.map(|first| first.max(now + MIN_SEARCH_PAUSE));
        expired
    }
}
