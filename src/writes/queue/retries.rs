//! Many HTTP clients repeat a request by themselves when a write ends `unknown`. Such a retry must send nothing, so it
//! is answered with the first write's record.

use std::collections::BTreeMap;

use super::boot_ms;
use crate::model::{Clock, Time, WriteRecord};
use crate::store::{RetryWindow, StoredWrite};

const WINDOW_MS: i64 = 60_000;

pub const RETRY_ADVICE: &str = "a repeat within 60s sends nothing; to insist, send it with a new Idempotency-Key";

/// What makes two requests the same.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Signature {
    source: String,
    device: String,
    tag: String,
    value: Option<String>,
}

impl Signature {
    pub fn of(record: &WriteRecord) -> Self {
        Self {
            source: record.source.clone(),
            device: record.device.clone(),
            tag: record.tag.clone(),
            value: record.value.as_ref().map(ToString::to_string),
        }
    }
}

/// The writes that ended `unknown`, for as long as their windows are open.
#[derive(Default)]
pub struct RetryWindows(BTreeMap<Signature, StoredWrite>);

impl RetryWindows {
    /// Keeps the write if its window is open.
    pub fn remember(&mut self, mut write: StoredWrite, clock: &dyn Clock) {
        let Some(window) = write.retry_window else { return };
        if !write.is_of_this_boot(clock) {
            // The boot clock starts again at a reboot, so use the wall clock.
            let left_ms = window.until.0.saturating_sub(clock.wall().0).min(WINDOW_MS);
            open(&mut write, left_ms, clock);
        }
        self.0.insert(Signature::of(&write.record), write);
        self.0.retain(|_, write| is_open(write, clock));
    }

    /// The write that `request` repeats, with its window opened again.
    pub fn repeat(&mut self, request: &Signature, clock: &dyn Clock) -> Option<&StoredWrite> {
        let first = self.0.get_mut(request).filter(|first| is_open(first, clock))?;
        open_window(first, clock);
        Some(first)
    }
}

pub fn open_window(write: &mut StoredWrite, clock: &dyn Clock) {
    open(write, WINDOW_MS, clock);
}

fn open(write: &mut StoredWrite, length_ms: i64, clock: &dyn Clock) {
    write.boot_id = clock.boot_id().to_owned();
    write.retry_window = Some(RetryWindow {
        until: Time(clock.wall().0.saturating_add(length_ms)),
        until_ms: boot_ms(clock).saturating_add(length_ms),
    });
}

fn is_open(write: &StoredWrite, clock: &dyn Clock) -> bool {
    write
        .retry_window
        .is_some_and(|window| boot_ms(clock) < window.until_ms)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::WriteState;
    use crate::writes::tests::stored;

    /// In seconds.
    struct Stopped {
        boot: &'static str,
        since_boot: u64,
        wall: i64,
    }

    impl Clock for Stopped {
        fn wall(&self) -> Time {
            Time(self.wall * 1000)
        }

        fn since_boot(&self) -> Duration {
            Duration::from_secs(self.since_boot)
        }

        fn boot_id(&self) -> &str {
            self.boot
        }
    }

    /// Which of the requests at these times are retries of a write that ended 100 s after boot `a`, at 5000 s.
    fn retries<const N: usize>(times: [Stopped; N]) -> [bool; N] {
        let mut first = stored(WriteState::Unknown);
        open_window(
            &mut first,
            &Stopped {
                boot: "a",
                since_boot: 100,
                wall: 5000,
            },
        );
        let mut windows = RetryWindows::default();
        windows.remember(first.clone(), &times[0]);
        times.map(|now| windows.repeat(&Signature::of(&first.record), &now).is_some())
    }

    #[test]
    fn each_repeat_opens_the_window_again_whatever_the_wall_clock_does() {
        let times = [159, 218, 278].map(|since_boot| Stopped {
            boot: "a",
            since_boot,
            wall: 999_999,
        });
        assert_eq!(retries(times), [true, true, false]);
    }

    #[test]
    fn the_wall_clock_spans_a_reboot() {
        assert_eq!(
            retries([Stopped {
                boot: "b",
                since_boot: 20,
                wall: 5059
            }]),
            [true]
        );
        assert_eq!(
            retries([Stopped {
                boot: "b",
                since_boot: 20,
                wall: 5060
            }]),
            [false]
        );
    }
}
