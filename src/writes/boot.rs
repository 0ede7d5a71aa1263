//! The one clock that both outlives the daemon and never steps: the time since the machine booted.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// Names this boot. Empty if the kernel does not tell, and then every restart counts as a reboot.
pub fn id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").map(|id| id.trim().to_owned()).unwrap_or_else(|error| {
        tracing::warn!("the boot id cannot be read ({error}), so queued writes will expire at a restart");
        String::new()
    })
}

/// Milliseconds since the boot, time spent suspended included.
pub fn millis() -> i64 {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(0, |time| Duration::from(time).as_millis() as i64)
}

/// How long until `deadline`, which is in [`millis`].
pub fn until(deadline: i64) -> Duration {
    Duration::from_millis(deadline.saturating_sub(millis()).try_into().unwrap_or(0))
}
