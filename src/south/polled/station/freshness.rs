//! No value stays good for long without being read again, whatever kept it from being read.

use std::time::{Duration, Instant};

use super::entries::{Entries, Entry};
use crate::config::{BusConfig, DeviceConfig};
use crate::profile::Poll;

/// A value expires after so many of its achieved intervals, but no sooner than after [`MIN_LIFETIME`].
const INTERVALS: u32 = 10;
const MIN_LIFETIME: Duration = Duration::from_secs(10);
/// The search for expired blocks walks over all of them, so it is not repeated more often than this.
const MIN_SEARCH_PAUSE: Duration = Duration::from_millis(250);
const LEASE_RENEWAL: Duration = Duration::from_secs(1);

/// When to look for expired blocks next.
#[derive(Default)]
pub struct Expiry {
    pub next_search: Option<Instant>,
}

impl Expiry {
    /// A block has brought data in a poll that began at `started`. `period` is how often it should be read, and
    /// `round` a guess at how long it takes to read every block once.
    pub fn renew(&mut self, entry: &mut Entry, period: Duration, round: Duration, started: Instant) {
        if let Some(before) = entry.polled.replace(started) {
            let interval = started - before;
            entry.achieved_interval = Some(entry.achieved_interval.map_or(interval, |mean| (mean * 3 + interval) / 4));
        }
        let interval = entry.achieved_interval.unwrap_or(round).max(period);
        self.set(entry, started + (interval * INTERVALS).max(MIN_LIFETIME));
    }

    pub fn set(&mut self, entry: &mut Entry, expires: Instant) {
        entry.expires = Some(expires);
        self.next_search = Some(self.next_search.map_or(expires, |next| next.min(expires)));
    }

    /// The positions of the blocks that have expired since the last call.
    pub fn take_expired(&mut self, entries: &mut Entries, now: Instant) -> Vec<usize> {
        if self.next_search.is_none_or(|next| now < next) {
            return Vec::new();
        }
        let has_expired = |index: &usize| entries[*index].expires.is_some_and(|expires| expires <= now);
        let expired: Vec<_> = (0..entries.len()).filter(has_expired).collect();
        for &index in &expired {
            entries.update(index, |entry| {
                entry.expires = None;
                if entry.block.poll != Poll::Demand {
                    entry.hasten(now);
                }
            });
        }
        let first = entries.iter().filter_map(|entry| entry.expires).min();
        self.next_search = first.map(|first| first.max(now + MIN_SEARCH_PAUSE));
        expired
    }
}

/// How long the live table may show a device's values without word from its line. It runs out only if the line's task
/// does not run at all, as in a process that is stopped or a virtual machine that is paused.
pub struct Lease {
    pub until: Instant,
    renew_at: Instant,
}

impl Lease {
    /// There is nothing to show yet, so the first lease is long, and due for renewal at once.
    pub fn new(now: Instant) -> Self {
        Self { until: now + Duration::from_hours(24), renew_at: now }
    }

    /// Longer than the task can be busy with one exchange or asleep between two, on a line with this device.
    pub fn length(device: &DeviceConfig, bus: &BusConfig) -> Duration {
        let wire_time = bus.line.map_or(Duration::ZERO, |line| line.wire_time(2 * 256));
        (device.timeout * 2 + wire_time + Duration::from_secs(4)).max(MIN_LIFETIME)
    }

    /// Whether it has been extended, which happens about once a second.
    pub fn renew(&mut self, length: Duration, now: Instant) -> bool {
        let is_due = now >= self.renew_at || now + length > self.until + LEASE_RENEWAL;
        if is_due {
            *self = Self { until: now + length, renew_at: now + LEASE_RENEWAL };
        }
        is_due
    }
}
