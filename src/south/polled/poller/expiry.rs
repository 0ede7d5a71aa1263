//! No value stays good for long without being read again, whatever kept it from being read.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::blocks::{Blocks, ScheduledBlock};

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

pub struct Expired {
    /// The position of the block.
    pub index: usize,
    pub only_held_tags: bool,
}

impl Expiry {
    /// A block has brought data in a poll that lasted for `exchange`. `period` is how often it should be read, and
    /// `round` a guess at how long it takes to read every block once.
    pub fn renew(
        &mut self,
        scheduled: &mut ScheduledBlock,
        period: Duration,
        round: Duration,
        exchange: Range<Instant>,
    ) {
        if let Some(before) = scheduled.polled.replace(exchange.end) {
            let interval = exchange.end - before;
            scheduled.achieved_interval = Some(
                scheduled
                    .achieved_interval
                    .map_or(interval, |mean| (mean * 3 + interval) / 4),
            );
        }
        let interval = scheduled.achieved_interval.unwrap_or(round).max(period);
        self.set(scheduled, exchange.start + (interval * INTERVALS).max(MIN_LIFETIME));
    }

    pub fn set(&mut self, scheduled: &mut ScheduledBlock, expires: Instant) {
        scheduled.expires = Some(expires);
        self.next_search = Some(self.next_search.map_or(expires, |next| next.min(expires)));
    }

    /// The blocks that have expired since the last call.
    pub fn take_expired(&mut self, blocks: &mut Blocks, now: Instant) -> Vec<Expired> {
        if self.next_search.is_none_or(|next| now < next) {
            return Vec::new();
        }
        let mut expired = Vec::new();
        for index in 0..blocks.len() {
            blocks.update(index, |scheduled| {
                if scheduled.expires.is_some_and(|expires| expires <= now) {
                    expired.push(Expired {
                        index,
                        only_held_tags: false,
                    });
                    scheduled.clear_expiry();
                    scheduled.due = scheduled.due.map(|due| due.min(now));
                } else if scheduled.held_expires.take_if(|expires| *expires <= now).is_some() {
                    expired.push(Expired {
                        index,
                        only_held_tags: true,
                    });
                }
            });
        }
        let first = blocks
            .iter()
            .flat_map(|scheduled| [scheduled.expires, scheduled.held_expires])
            .flatten()
            .min();
        self.next_search = first.map(|first| first.max(now + MIN_SEARCH_PAUSE));
        expired
    }
}
