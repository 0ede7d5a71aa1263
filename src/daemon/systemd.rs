//! Telling systemd how the daemon is. Outside systemd all of this does nothing.

use std::time::Instant;

use sd_notify::NotifyState;

use crate::bus::Lines;

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    let now = NotifyState::monotonic_usec_now();
    notify(&[NotifyState::Reloading].into_iter().chain(now).collect::<Vec<_>>());
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Feeds the watchdog only while this thread and every line's task are alive.
pub async fn feed_watchdog(lines: Lines) {
    let Some(patience) = sd_notify::watchdog_enabled() else { return };
    loop {
        if lines.are_alive(Instant::now()) {
            notify(&[NotifyState::Watchdog]);
        } else {
            tracing::error!("a line's task has stopped, so the watchdog is not fed");
        }
        tokio::time::sleep(patience / 3).await;
    }
}

/// A socket that has gone is no reason to stop.
fn notify(states: &[NotifyState]) {
    let _ = sd_notify::notify(states);
}
