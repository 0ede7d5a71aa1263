//! SQLite: tags with their last values, history, writes and events.
//!
//! A change goes from a line into its device's [`recorder`], from there to the journal with each [`flush`], and later
//! into its tag's chunks by [`compact`]. Queries [`scan`] all three. `docs/storage.md` describes the file.

mod attach;
mod backfill;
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
mod notes;
mod offline;
mod recorder;
mod scan;
mod sql;
#[cfg(test)]
mod tests;
mod timeline;
mod upkeep;
mod writes;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio::task::JoinHandle;

pub use backfill::{Cursor, Missed};
pub use buckets::Bucket;
pub use events::EventFilter;
pub use file::path as database_path;
pub use history::{HistoryError, Sample};
pub use offline::{backup, check};
pub use writes::{KEY_LIFETIME, RetryWindow, StoredWrite, WriteFilter};

use self::buffer::Buffer;
use self::database::Database;
use self::timeline::Tick;
use crate::config::HistoryConfig;
use crate::live::{Listener, Notice};
use crate::model::Moment;

/// A stop spends about this long on compaction, which leaves a small file and makes the next start quick.
const COMPACTION_AT_STOP: Duration = Duration::from_millis(1500);
/// And it gives back up to so many pages that the journal had.
const PAGES_GIVEN_BACK_AT_STOP: i64 = 16_384;

/// Says what is wrong and what to do.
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

type Clock = Box<dyn Fn() -> Moment + Send + Sync>;

pub struct Store {
    database: Database,
    /// Whoever needs both locks a device's state first, and this second.
    buffer: Mutex<Buffer>,
    clock: Clock,
    /// Of this run.
    first_tick: Tick,
    flushing: tokio::sync::Mutex<()>,
    /// Kept from one call of [`Self::missed`] to the next.
    backfill: Mutex<Option<backfill::Window>>,
    size: AtomicU64,
    /// Another program keeps the write-ahead log from being emptied, and the files have outgrown `max_size`.
    log_is_blocked: AtomicBool,
    wake: Wake,
    closing: AtomicBool,
    tasks: Mutex<Vec<JoinHandle<()>>>,
}

#[derive(Default)]
struct Wake {
    flush: Notify,
    events: Notify,
    upkeep: Notify,
    closing: Notify,
}

/// Keeps updates as history and events as rows, without ever making the line wait.
impl Listener for Store {
    fn notify(&self, notice: &Notice) {
        match notice {
            Notice::Update(update) => {
                if self.buffer.lock().record(update, self.now()) {
                    self.wake.flush.notify_one();
                }
            }
            Notice::Event(event) => {
                let tick = self.tick();
                self.buffer.lock().events.push(tick, event);
                self.wake.events.notify_one();
            }
            Notice::Status(_) | Notice::Meta(_) | Notice::Write(_) | Notice::WriteRepeated(_) | Notice::Layout => {}
        }
    }
}

impl Store {
    /// Locks the data folder, and opens or creates its database.
    pub async fn open(data_dir: &Path, history: HistoryConfig) -> Result<Arc<Self>, StoreError> {
        // A file size limit must fail the write, not end the process. The handler outlives its stream.
        let _ = signal(SignalKind::from_raw(nix::libc::SIGXFSZ));
        let store = Self::open_idle(data_dir, history, Box::new(Moment::now)).await?;
        *store.tasks.lock() =
            vec![tokio::spawn(store.clone().keep_flushing()), tokio::spawn(store.clone().keep_tidy())];
        Ok(store)
    }

    /// Nothing is flushed or compacted unless the caller does it.
    async fn open_idle(data_dir: &Path, history: HistoryConfig, clock: Clock) -> Result<Arc<Self>, StoreError> {
        let database = Database::open(data_dir).await?;
        let mut db = database.reader().await?;
        let loaded = load::buffer(&mut db, history, clock()).await;
        drop(db);
        let mut buffer = match loaded {
            Ok(buffer) => buffer,
            Err(error) => {
                database.close().await;
                return Err(sql::explain(&file::path(data_dir), &error));
            }
        };
        let store = Self {
            size: database.size().into(),
            log_is_blocked: AtomicBool::new(false),
            database,
            first_tick: buffer.timeline.advance(clock()),
            buffer: Mutex::new(buffer),
            clock,
            flushing: tokio::sync::Mutex::default(),
            backfill: Mutex::default(),
            wake: Wake::default(),
            closing: AtomicBool::new(false),
            tasks: Mutex::default(),
        };
        // If this fails, the store starts with its fault known.
        let _ = store.flush().await;
        Ok(Arc::new(store))
    }

    pub fn reconfigure(&self, history: HistoryConfig) {
        self.buffer.lock().config = history;
        self.wake.flush.notify_one();
    }

    /// Stores what is pending. Afterwards nothing more can be stored.
    pub async fn close(&self) {
        self.closing.store(true, Ordering::Relaxed);
        for wake in [&self.wake.flush, &self.wake.upkeep, &self.wake.closing] {
            wake.notify_one();
        }
        let tasks = std::mem::take(&mut *self.tasks.lock());
        for task in tasks {
            let _ = task.await;
        }
        let devices = self.buffer.lock().attached();
        self.detach(&devices).await;
        match self.flush().await {
            Ok(()) => {
                let _ = self.compact(Some(Instant::now() + COMPACTION_AT_STOP)).await;
                let _ = self.give_back(PAGES_GIVEN_BACK_AT_STOP).await;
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
            oversize: self.log_is_blocked.load(Ordering::Relaxed).then(|| upkeep::BLOCKED_LOG.to_owned()),
            size_bytes: self.size.load(Ordering::Relaxed),
            samples_stored: buffer.samples_stored,
            samples_dropped: buffer.samples_dropped,
        }
    }

    fn now(&self) -> Moment {
        (self.clock)()
    }

    fn tick(&self) -> Tick {
        self.buffer.lock().timeline.advance(self.now())
    }

    fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }
}
