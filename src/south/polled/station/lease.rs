//! Ending the values of a process that has not been running.

use std::time::{Duration, Instant};

use crate::config::{BusConfig, DeviceConfig};
use crate::south::polled::poller::MIN_LIFETIME;

const LEASE_RENEWAL: Duration = Duration::from_secs(1);

/// How long the live table may show a device's values without word from its bus. It runs out only if the bus's task
/// does not run at all, as in a process that is stopped or a virtual machine that is paused.
pub struct Lease {
    pub until: Instant,
    renew_at: Instant,
}

impl Lease {
    /// There is nothing to show yet, so the first lease is long, and due for renewal at once.
    pub fn new(now: Instant) -> Self {
        Self {
            until: now + Duration::from_hours(24),
            renew_at: now,
        }
    }

    /// Longer than the task can be busy with one exchange or asleep between two, on a bus with this device.
    pub fn length(device: &DeviceConfig, bus: &BusConfig) -> Duration {
        let wire_time = bus.line.map_or(Duration::ZERO, |line| line.wire_time(2 * 256));
        (device.timeout * 2 + wire_time + Duration::from_secs(4)).max(MIN_LIFETIME)
    }

    /// Whether it has been extended, which happens about once a second.
    pub fn renew(&mut self, length: Duration, now: Instant) -> bool {
        let is_due = now >= self.renew_at || now + length > self.until + LEASE_RENEWAL;
        if is_due {
            *self = Self {
                until: now + length,
                renew_at: now + LEASE_RENEWAL,
            };
        }
        is_due
    }
}
