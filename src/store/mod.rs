//! SQLite: tags with their last values, history, writes and events.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::config::HistoryConfig;
use crate::live::{Device, Listener, Notice};
use crate::model::{Event, EventKind, Quality, Reading, Time, Value, WriteId, WriteRecord, WriteState};

/// Says what is wrong and what to do.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

pub struct Store {}

/// Keeps updates as history and events as rows, without ever making the line wait.
impl Listener for Store {
    fn notify(&self, _notice: &Notice) {}
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub time: Time,
    pub reading: Reading,
}

/// One step of history. Numbers and booleans (as 0 and 1) are averaged over the time in which they were good; for text,
/// `value` is the last good one. `quality` is good if any of the step was.
#[derive(Clone, Debug, PartialEq)]
pub struct Bucket {
    pub time: Time,
    pub quality: Quality,
    pub value: Option<Value>,
    pub min: Option<Value>,
    pub max: Option<Value>,
}

#[derive(Debug, thiserror::Error)]
pub enum HistoryError {
    #[error("more than {0} samples")]
    TooMany(usize),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What changed on one device at one time, for backfill. Live tags only.
#[derive(Clone, Debug, PartialEq)]
pub struct Missed {
    pub device: Arc<str>,
    pub time: Time,
    pub changes: Vec<(Arc<str>, Reading)>,
}

/// A position in the order in which history was recorded. A stepped wall clock does not disturb it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor(pub i64);

/// A write's record with what the queue needs to resume it after a restart.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredWrite {
    pub record: WriteRecord,
    pub idempotency_key: Option<String>,
    /// The HTTP status of its refusal, if it was rejected.
    pub refusal_status: Option<u16>,
    /// A command or a hazardous value: sent at most once.
    pub urgent: bool,
    /// How often it has been marked as sent.
    pub attempts: u8,
    /// The kernel's id of the boot in which it was accepted.
    pub boot_id: String,
    /// When its ttl runs out, in milliseconds since that boot.
    pub deadline_ms: i64,
}

#[derive(Clone, Debug, Default)]
pub struct WriteFilter {
    pub device: Option<String>,
    pub tag: Option<String>,
    pub state: Option<WriteState>,
    pub source: Option<String>,
    pub from: Option<Time>,
    pub to: Option<Time>,
    /// Only records with a lower id.
    pub before: Option<WriteId>,
    pub limit: usize,
}

#[derive(Clone, Debug, Default)]
pub struct EventFilter {
    pub device: Option<String>,
    pub tag: Option<String>,
    pub kind: Option<EventKind>,
    pub from: Option<Time>,
    pub to: Option<Time>,
    /// Only events with a lower id.
    pub before: Option<i64>,
    pub limit: usize,
}

#[derive(Clone, Debug, Default)]
pub struct StoreHealth {
    /// Why nothing can be stored just now.
    pub fault: Option<String>,
    pub size_bytes: u64,
    pub samples_stored: u64,
    pub samples_dropped: u64,
}

#[allow(unused_variables)]
impl Store {
    /// Locks the data folder, and opens or creates its database.
    pub async fn open(data_dir: &Path, history: HistoryConfig) -> Result<Arc<Self>, StoreError> {
        Ok(Arc::new(Self {}))
    }

    /// Registers new devices before they are polled, and restores their last values, active alarms and `offline_since`.
    /// A device whose id is already attached replaces that one.
    pub async fn attach(&self, devices: &[Arc<Device>]) {}

    /// These devices are no longer polled: their history has a gap from now on.
    pub async fn detach(&self, devices: &[Arc<Device>]) {}

    pub fn reconfigure(&self, history: HistoryConfig) {}

    /// Stores what is pending.
    pub async fn close(&self) {}

    pub fn health(&self) -> StoreHealth {
        StoreHealth::default()
    }

    /// Oldest first, starting with the sample in force at `from`; samples not yet flushed are included.
    pub async fn history(
        &self,
        device: &str,
        tag: &str,
        from: Time,
        to: Time,
        most: usize,
    ) -> Result<Vec<Sample>, HistoryError> {
        unimplemented!()
    }

    /// One bucket for each `step` from `from` on.
    pub async fn buckets(
        &self,
        device: &str,
        tag: &str,
        from: Time,
        to: Time,
        step: Duration,
    ) -> Result<Vec<Bucket>, StoreError> {
        unimplemented!()
    }

    /// Newest first, each with its id.
    pub async fn events(&self, filter: &EventFilter) -> Result<Vec<(i64, Event)>, StoreError> {
        unimplemented!()
    }

    /// Inserts `write` (its `id` is ignored, and the new one returned) and updates `replaced`, in one synced transaction.
    pub async fn insert_write(&self, write: &StoredWrite, replaced: &[StoredWrite]) -> Result<WriteId, StoreError> {
        unimplemented!()
    }

    /// Stores `state`, `previous`, `finished`, `detail` and `attempts` of each, in one synced transaction.
    pub async fn update_writes(&self, writes: &[StoredWrite]) -> Result<(), StoreError> {
        unimplemented!()
    }

    pub async fn write(&self, id: WriteId) -> Result<Option<StoredWrite>, StoreError> {
        unimplemented!()
    }

    /// Newest first.
    pub async fn writes(&self, filter: &WriteFilter) -> Result<Vec<WriteRecord>, StoreError> {
        unimplemented!()
    }

    /// The newest write with this key from this source, created at or after `since`.
    pub async fn write_by_key(&self, source: &str, key: &str, since: Time) -> Result<Option<StoredWrite>, StoreError> {
        unimplemented!()
    }

    /// Those that are `queued` or `sent`, oldest first.
    pub async fn unfinished_writes(&self) -> Result<Vec<StoredWrite>, StoreError> {
        Ok(Vec::new())
    }

    /// Everything recorded so far lies before this. Cheap.
    pub fn cursor(&self) -> Cursor {
        unimplemented!()
    }

    /// The next few changes from `from` up to `until`, oldest first, and the cursor to go on from. Its memory is bounded.
    pub async fn missed(&self, from: Cursor, until: Cursor) -> Result<(Vec<Missed>, Cursor), StoreError> {
        unimplemented!()
    }

    /// A small text that another module keeps across restarts.
    pub async fn note(&self, key: &str) -> Result<Option<String>, StoreError> {
        unimplemented!()
    }

    pub async fn set_note(&self, key: &str, text: &str) -> Result<(), StoreError> {
        unimplemented!()
    }
}
