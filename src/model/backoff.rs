//! Pauses between tries that keep failing.

use std::time::Duration;

/// Each pause is twice as long as the one before, up to a maximum.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    max: Duration,
    next: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, max: Duration) -> Self {
        Self {
            first,
            max,
            next: first,
        }
    }

    pub fn next_pause(&mut self) -> Duration {
        let pause = self.next;
        self.next = self.max.min(pause * 2);
        pause
    }

    /// After a success, the pauses start again from the first.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}
