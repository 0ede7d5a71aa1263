//! Spacing the reads of something that does not answer.

use std::time::{Duration, Instant};

use crate::model::Backoff;

/// Pauses of 1, 2, 4, 8 and then 9 seconds. With the wait for idle time on the bus, probes end up about 10 s apart.
const PAUSES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(9));

#[derive(Clone, Copy)]
pub struct ProbeTimer {
    next: Instant,
    pauses: Backoff,
}

impl ProbeTimer {
    /// The first probe may go out at once.
    pub fn new(now: Instant) -> Self {
        Self {
            next: now,
            pauses: PAUSES,
        }
    }

    pub fn next(&self) -> Instant {
        self.next
    }

    /// The probe that began at `started` has failed.
    pub fn failed(&mut self, started: Instant) {
        self.next = started + self.pauses.next_pause();
    }
}
