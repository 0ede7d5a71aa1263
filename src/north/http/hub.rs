//! Hears the plant's notices, counts them, and hands them to the streams.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::broadcast;

use crate::live::{Listener, Notice};
use crate::model::{EventKind, WriteState};

/// All streams share this many notices. One that falls further behind loses them, and is told so.
pub const BACKLOG: usize = 2048;

#[derive(Default)]
pub struct Hub {
    /// Made for the first stream.
    notices: OnceLock<broadcast::Sender<(u64, Notice)>>,
    next_number: AtomicU64,
    writes: [AtomicU64; WriteState::ALL.len()],
    events: [AtomicU64; EventKind::ALL.len()],
}

impl Listener for Hub {
    fn notify(&self, notice: &Notice) {
        match notice {
            Notice::Write(record) => _ = self.writes[record.state as usize].fetch_add(1, Ordering::Relaxed),
            Notice::Event(event) => _ = self.events[event.kind as usize].fetch_add(1, Ordering::Relaxed),
            _ => {}
        }
        if let Some(streams) = self.notices.get().filter(|streams| streams.receiver_count() > 0) {
            let _ = streams.send((self.next_number.fetch_add(1, Ordering::SeqCst), notice.clone()));
        }
    }
}

impl Hub {
    /// The notices from now on, each with its number.
    pub fn subscribe(&self) -> broadcast::Receiver<(u64, Notice)> {
        self.notices.get_or_init(|| broadcast::Sender::new(BACKLOG)).subscribe()
    }

    /// The live table already shows what every notice with a lower number tells.
    pub fn next_number(&self) -> u64 {
        self.next_number.load(Ordering::SeqCst)
    }

    pub fn writes(&self, state: WriteState) -> u64 {
        self.writes[state as usize].load(Ordering::Relaxed)
    }

    pub fn events(&self, kind: EventKind) -> u64 {
        self.events[kind as usize].load(Ordering::Relaxed)
    }
}
