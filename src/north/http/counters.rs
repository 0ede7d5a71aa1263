//! Counts finished writes and events, for `/metrics`.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::live::{Listener, Notice};
use crate::model::{EventKind, WriteState};

#[derive(Default)]
pub struct NoticeCounters {
    writes: [AtomicU64; WriteState::ALL.len()],
    events: [AtomicU64; EventKind::ALL.len()],
}

impl Listener for NoticeCounters {
    fn notify(&self, notice: &Notice) {
        match notice {
            Notice::Write(record) => _ = self.writes[record.state as usize].fetch_add(1, Ordering::Relaxed),
            Notice::Event(event) => _ = self.events[event.kind as usize].fetch_add(1, Ordering::Relaxed),
            _ => {}
        }
    }
}

impl NoticeCounters {
    pub fn writes(&self, state: WriteState) -> u64 {
        self.writes[state as usize].load(Ordering::Relaxed)
    }

    pub fn events(&self, kind: EventKind) -> u64 {
        self.events[kind as usize].load(Ordering::Relaxed)
    }
}
