//! Where the buses and the write queue get the time, so that the simulator can give them its own.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

use super::{Moment, Time};

pub trait Clock: Send + Sync {
    /// The wall clock, which may step either way.
    fn wall(&self) -> Time;

    /// The time since the machine booted. It never steps, and it runs on while the daemon restarts.
    fn since_boot(&self) -> Duration;

    /// Names this boot. If it is empty, every restart counts as a reboot.
    fn boot_id(&self) -> &str;

    fn now(&self) -> Moment {
        Moment {
            instant: instant_now(),
            time: self.wall(),
        }
    }
}

/// The monotonic clock as Tokio's timers see it, which is simulated time on a paused runtime.
pub fn instant_now() -> Instant {
    tokio::time::Instant::now().into_std()
}

pub struct SystemClock {
    boot_id: String,
}

impl SystemClock {
    pub fn new() -> Self {
        let boot_id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_else(|error| {
            tracing::warn!("the boot id cannot be read ({error}), so queued writes will expire at a restart");
            String::new()
        });
        Self {
            boot_id: boot_id.trim().to_owned(),
        }
    }
}

impl Clock for SystemClock {
    fn wall(&self) -> Time {
        Time::now()
    }

    fn since_boot(&self) -> Duration {
        clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Duration::ZERO, Duration::from)
    }

    fn boot_id(&self) -> &str {
        &self.boot_id
    }
}
