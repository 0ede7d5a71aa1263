//! How the store's two background tasks are woken and stopped.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Signals {
    /// Asks for a flush before the next one is due.
    pub flush: Notify,
    /// An event is waiting to be stored.
    pub events: Notify,
    /// A flush has succeeded, so upkeep may have work to do.
    pub upkeep: Notify,
    /// Ends the pause that upkeep takes after an error.
    pub closing: Notify,
    is_closing: AtomicBool,
}

impl Signals {
    /// Tells both tasks to end.
    pub fn close(&self) {
        self.is_closing.store(true, Ordering::Relaxed);
        for signal in [&self.flush, &self.upkeep, &self.closing] {
            signal.notify_one();
        }
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
    }
}
