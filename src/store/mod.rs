//! SQLite: tags with their last values, history, writes and events.
//!
//! A change goes from its bus into the device's [`recorder`] in memory. Each [`flush`] moves it to the journal table,
//! and [`compact`] later moves it into its tag's compressed chunks. A query reads all three places through [`scan`].
//!
//! [`Store`] only puts the parts together. They share the [`database`] connections and the [`buffer`] in memory.
//! `docs/storage.md` describes the file.

mod attach;
mod audit;
mod buckets;
mod buffer;
mod compact;
mod database;
mod events;
mod file;
mod flush;
pub mod format;
mod history;
mod identity;
mod last_values;
mod load;
mod offline;
mod recorder;
mod replay;
mod saved_state;
mod scan;
mod signals;
mod size_limit;
mod sql;
#[cfg(test)]
mod tests;
mod timeline;
mod upkeep;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinHandle;

pub use audit::{KEY_LIFETIME, RetryWindow, StoredWrite, WriteFilter};
pub use buckets::Bucket;
pub use events::EventFilter;
pub use file::path as database_path;
pub use history::{HistoryError, Sample};
pub use offline::{backup, check};
pub use replay::{ChangeSet, Cursor};

use self::attach::RecordedDevices;
use self::audit::AuditTrail;
use self::buffer::{Clock, SharedBuffer};
use self::compact::Compactor;
use self::database::Database;
use self::events::EventLog;
use self::flush::Flusher;
use self::history::History;
use self::load::Loaded;
use self::replay::Replay;
use self::saved_state::SavedState;
use self::signals::Signals;
use self::size_limit::SizeLimit;
use self::upkeep::Upkeep;
use crate::config::HistoryConfig;
use crate::live::{Listener, Notice};
use crate::model::Moment;

/// The time that `close` may spend on compaction. Compaction leaves a small file, and makes the next start quick.
const COMPACTION_AT_STOP: Duration = Duration::from_millis(1500);
/// The most free pages by which `close` shortens the file after that.
const MAX_PAGES_FREED_AT_STOP: i64 = 16_384;

/// A message for the user: what is wrong, and how to fix it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

#[derive(Clone, Debug, Default)]
pub struct StoreHealth {
    /// Why nothing can be stored just now.
    pub fault: Option<String>,
    /// Why the files are larger than `max_size`. Storing goes on.
    pub oversize: Option<String>,
    pub size_bytes: u64,
    pub samples_stored: u64,
    pub samples_dropped: u64,
}

pub struct Store {
    pub devices: RecordedDevices,
    pub history: History,
    pub replay: Replay,
    pub events: Arc<EventLog>,
    pub audit: Arc<AuditTrail>,
    pub saved_state: SavedState,
    flusher: Flusher,
    compactor: Arc<Compactor>,
    size_limit: Arc<SizeLimit>,
    upkeep: Upkeep,
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    signals: Arc<Signals>,
    tasks: Mutex<Vec<JoinHandle<()>>>,
}

/// Records updates as history, and events as rows. It only writes to memory, so a bus never waits for the disk.
impl Listener for Store {
    fn notify(&self, notice: &Notice) {
        match notice {
            Notice::Update(update) => {
                if self.buffer.lock().record(update, self.buffer.now()) {
                    self.signals.flush.notify_one();
                }
            }
            Notice::Event(event) => {
                self.events.record(event);
                self.signals.events.notify_one();
            }
            Notice::Status(_) | Notice::Meta(_) | Notice::Write(_) | Notice::WriteRepeated(_) | Notice::Layout => {}
        }
    }
}

impl Store {
    /// Locks the data folder, and opens or creates its database.
    pub async fn open(data_dir: &Path, history: HistoryConfig) -> Result<Arc<Self>, StoreError> {
        // Handle SIGXFSZ, so that a file size limit fails the write and does not end the process. Tokio keeps the
        // handler after the stream is dropped.
        let _ = signal(SignalKind::from_raw(nix::libc::SIGXFSZ));
        let store = Self::open_idle(data_dir, history, Box::new(Moment::now)).await?;
        let (flushing, maintaining) = (store.clone(), store.clone());
        *store.tasks.lock() = vec![
            tokio::spawn(async move { flushing.flusher.run().await }),
            tokio::spawn(async move { maintaining.upkeep.run().await }),
        ];
        Ok(store)
    }

    /// Opens the store without its background tasks. Nothing is flushed or compacted unless the caller does it.
    async fn open_idle(data_dir: &Path, history: HistoryConfig, clock: Clock) -> Result<Arc<Self>, StoreError> {
        let database = Database::open(data_dir).await?;
        let mut db = database.reader().await?;
        let loaded = load::load(&mut db, history, clock()).await;
        drop(db);
        let loaded = match loaded {
            Ok(loaded) => loaded,
            Err(error) => {
                database.close().await;
                return Err(sql::explain(&file::path(data_dir), &error));
            }
        };
        let store = Self::from_parts(Arc::new(database), loaded, clock);
        // If this flush fails, the store still starts, and reports the fault from the first moment.
        let _ = store.flusher.flush().await;
        Ok(Arc::new(store))
    }

    fn from_parts(database: Arc<Database>, loaded: Loaded, clock: Clock) -> Self {
        let buffer = Arc::new(SharedBuffer::new(loaded.buffer, clock));
        let signals = Arc::<Signals>::default();
        let events = Arc::new(EventLog::new(database.clone(), buffer.clone(), loaded.next_event_id));
        let audit = Arc::new(AuditTrail::new(database.clone(), buffer.clone()));
        let size_limit = Arc::new(SizeLimit::new(
            database.clone(),
            buffer.clone(),
            audit.clone(),
            signals.clone(),
        ));
        let compactor = Arc::new(Compactor::new(
            database.clone(),
            buffer.clone(),
            size_limit.clone(),
            signals.clone(),
        ));
        Self {
            devices: RecordedDevices::new(database.clone(), buffer.clone(), events.clone(), signals.clone()),
            history: History::new(database.clone(), buffer.clone()),
            replay: Replay::new(database.clone(), buffer.clone()),
            saved_state: SavedState::new(database.clone(), buffer.clone()),
            flusher: Flusher::new(database.clone(), buffer.clone(), events.clone(), signals.clone()),
            upkeep: Upkeep::new(
                database.clone(),
                buffer.clone(),
                compactor.clone(),
                size_limit.clone(),
                signals.clone(),
            ),
            events,
            audit,
            compactor,
            size_limit,
            database,
            buffer,
            signals,
            tasks: Mutex::default(),
        }
    }

    pub fn reconfigure(&self, history: HistoryConfig) {
        self.buffer.lock().config = history;
        self.signals.flush.notify_one();
    }

    /// Stores what is pending. Afterwards nothing more can be stored.
    pub async fn close(&self) {
        self.signals.close();
        let tasks = std::mem::take(&mut *self.tasks.lock());
        for task in tasks {
            let _ = task.await;
        }
        let devices = self.buffer.lock().attached();
        self.devices.detach(&devices);
        match self.flusher.flush().await {
            Ok(()) => {
                let _ = self.compactor.compact(Some(Instant::now() + COMPACTION_AT_STOP)).await;
                let _ = self.database.shrink(MAX_PAGES_FREED_AT_STOP).await;
            }
            Err(error) => tracing::error!("the latest history and events are lost: {error}"),
        }
        self.database.close().await;
    }

    pub fn health(&self) -> StoreHealth {
        let fault = self.database.fault().map(|fault| fault.0);
        let buffer = self.buffer.lock();
        StoreHealth {
            fault,
            oversize: self.size_limit.problem(),
            size_bytes: self.upkeep.size_bytes(),
            samples_stored: buffer.samples_stored,
            samples_dropped: buffer.samples_dropped,
        }
    }
}
