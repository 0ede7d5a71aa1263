//! Reports the state of the daemon to systemd. Outside systemd all of this does nothing.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Instant;

use sd_notify::NotifyState;

use crate::south::Buses;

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

/// Feeds the watchdog only while this thread and every bus's task are alive.
pub async fn feed_watchdog(buses: Buses) {
    let Some(timeout) = sd_notify::watchdog_enabled() else {
        return;
    };
    loop {
        if buses.are_alive(Instant::now()) {
            notify(&[NotifyState::Watchdog]);
        } else {
            tracing::error!("a bus's task has stopped, so the watchdog is not fed");
        }
        tokio::time::sleep(timeout / 3).await;
    }
}

/// A socket that has gone or is full is no reason to stop.
fn notify(states: &[NotifyState]) {
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET") {
        let _ = send(
            socket.as_encoded_bytes(),
            &states.iter().map(|state| format!("{state}\n")).collect::<String>(),
        );
    }
}

/// Unlike `sd_notify::notify`, it never waits, and it supports abstract addresses.
fn send(socket: &[u8], message: &str) -> io::Result<usize> {
    let address = match socket {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        path => SocketAddr::from_pathname(OsStr::from_bytes(path))?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_nonblocking(true)?;
    sender.send_to_addr(message.as_bytes(), &address)
}
