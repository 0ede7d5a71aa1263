//! A bus's health and its trace of frames, as the north side sees them.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;
use utoipa::ToSchema;

use super::locked::Locked;
use crate::config::BusConfig;
use crate::model::{FaultCounts, FaultKind, Time, named_enum};

/// A watcher that falls further behind than this loses frames, and is told so.
const TRACE_BACKLOG: usize = 256;

pub struct Bus {
    pub config: Arc<BusConfig>,
    state: Mutex<BusState>,
    trace: OnceLock<broadcast::Sender<Arc<TraceFrame>>>,
}

named_enum! {
    /// `online` while the port or connection is open.
    BusStatus {
        Connecting = "connecting",
        Online = "online",
        Offline = "offline",
    }
}

#[derive(Clone, Debug)]
pub struct BusState {
    pub status: BusStatus,
    /// The share of recent time in which an exchange occupied the bus, from 0 to 1.
    pub load: f64,
    /// The bus has too much to do, so its devices are polled less often than configured.
    pub overloaded: bool,
    pub requests: u64,
    pub replies: u64,
    pub faults: FaultCounts,
    pub last_error: Option<(Time, String)>,
}

named_enum! {
    /// `tx` is from the gateway, `rx` to it.
    Direction {
        Tx = "tx",
        Rx = "rx",
    }
}

/// Bytes on a line, or their absence.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct TraceFrame {
    pub time: Time,
    pub direction: Direction,
    #[schema(value_type = String)]
    pub device: Arc<str>,
    /// In hexadecimal with blanks between; `**` hides a secret. Empty for a timeout.
    pub bytes: String,
    pub meaning: String,
    #[schema(required)]
    pub fault: Option<FaultKind>,
}

impl Bus {
    pub fn new(config: Arc<BusConfig>) -> Self {
        let state = BusState {
            status: BusStatus::Connecting,
            load: 0.0,
            overloaded: false,
            requests: 0,
            replies: 0,
            faults: FaultCounts::default(),
            last_error: None,
        };
        Self {
            config,
            state: Mutex::new(state),
            trace: OnceLock::new(),
        }
    }

    pub fn state(&self) -> Locked<'_, BusState> {
        Locked(self.state.lock())
    }

    /// Returns the status that it had before.
    pub fn set_status(&self, status: BusStatus) -> BusStatus {
        std::mem::replace(&mut self.state.lock().status, status)
    }

    pub fn count_request(&self, was_answered: bool) {
        let mut state = self.state.lock();
        state.requests += 1;
        state.replies += u64::from(was_answered);
    }

    pub fn record_fault(&self, kind: FaultKind, message: &str, time: Time) {
        let mut state = self.state.lock();
        state.faults.add(kind);
        state.last_error = Some((time, message.to_owned()));
    }

    pub fn set_load(&self, load: f64, overloaded: bool) {
        let mut state = self.state.lock();
        state.load = load;
        state.overloaded = overloaded;
    }

    pub fn watch_frames(&self) -> broadcast::Receiver<Arc<TraceFrame>> {
        self.trace
            .get_or_init(|| broadcast::Sender::new(TRACE_BACKLOG))
            .subscribe()
    }

    /// Calls `describe` only while somebody watches.
    pub fn trace(&self, describe: impl FnOnce() -> TraceFrame) {
        if let Some(watchers) = self.trace.get().filter(|watchers| watchers.receiver_count() > 0) {
            let _ = watchers.send(Arc::new(describe()));
        }
    }
}
