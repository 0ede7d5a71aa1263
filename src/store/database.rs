//! The running gateway's two connections to its database, and how they recover from a fault.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use sqlx::{AssertSqlSafe, ConnectOptions, SqliteConnection};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::StoreError;
use super::file::{self, close};
use super::identity::Identity;
use super::sql::{explain, is_corruption};

/// One statement deletes or frees at most this many rows or pages, so that a write's record never waits long.
pub const MAX_ROWS_PER_STEP: i64 = 256;

/// Exclusive use of a connection.
pub type ConnectionGuard<'a> = MappedMutexGuard<'a, SqliteConnection>;

pub enum Checkpoint {
    Complete,
    /// Another program has a transaction open, and still needs the file as it was.
    Blocked,
    /// One of the gateway's own queries is running.
    NotTried,
}

/// History is read on a connection of its own, so that no query holds up a write's record.
pub struct Database {
    path: PathBuf,
    /// Each is opened when it is needed.
    writer: Mutex<Option<SqliteConnection>>,
    reader: Mutex<Option<SqliteConnection>>,
    is_created: AtomicBool,
    writer_is_open: AtomicBool,
    writer_failed: AtomicBool,
    fault: parking_lot::Mutex<Option<StoreError>>,
    /// Set permanently when the file is found corrupt, or the store is closed. Nothing is written after that.
    fatal_error: OnceLock<StoreError>,
    folder_lock: File,
    identity: parking_lot::Mutex<Identity>,
}

impl Database {
    /// This succeeds even if the database cannot be written at the moment.
    pub async fn open(data_dir: &Path) -> Result<Self, StoreError> {
        let (folder_lock, path) = (lock(data_dir)?, file::path(data_dir));
        let is_created = file::prepare(&path).await?;
        let identity = Identity::of(data_dir, &folder_lock).map_err(|error| unusable_folder(data_dir, &error))?;
        Ok(Self {
            is_created: is_created.into(),
            identity: identity.into(),
            folder_lock,
            path,
            writer: Mutex::default(),
            reader: Mutex::default(),
            writer_is_open: AtomicBool::new(false),
            writer_failed: AtomicBool::new(false),
            fault: parking_lot::Mutex::default(),
            fatal_error: OnceLock::new(),
        })
    }

    /// The size of the file and its write-ahead log, in bytes.
    pub fn size(&self) -> u64 {
        file::size(&self.path)
    }

    /// The size of the write-ahead log, in bytes.
    pub fn log_size(&self) -> u64 {
        file::log_length(&self.path)
    }

    pub fn fault(&self) -> Option<StoreError> {
        self.fatal_error
            .get()
            .cloned()
            .or_else(|| self.check_identity().err())
            .or_else(|| self.fault.lock().clone())
    }

    /// Fails if what is committed now would not be found by the next start.
    fn check_identity(&self) -> Result<(), StoreError> {
        self.identity.lock().check().inspect_err(|error| {
            if self
                .fault
                .lock()
                .replace(error.clone())
                .is_none_or(|known| known.0 != error.0)
            {
                tracing::error!("{error}");
            }
        })
    }

    pub fn clear_fault(&self) {
        if self.fault.lock().take().is_some() {
            tracing::info!("the database can be written again");
        }
    }

    /// The connection for writing. Pass it to [`Self::finish_write`] afterwards, with the result of the work.
    pub async fn writer(&self) -> Result<ConnectionGuard<'_>, StoreError> {
        let mut guard = self.writer.lock().await;
        if let Some(fatal_error) = self.fatal_error.get() {
            return Err(fatal_error.clone());
        }
        self.check_identity()?;
        let connection = match guard.take() {
            Some(connection) if !self.writer_failed.swap(false, Ordering::Relaxed) => connection,
            failed => {
                // SQLite decides only once, for all connections, whether a file is writable. So close both.
                let mut reader = self.reader.lock().await;
                self.identity.lock().forget_log();
                close(reader.take()).await;
                close(failed).await;
                if !self.is_created.load(Ordering::Relaxed) {
                    file::migrate(&self.path)
                        .await
                        .map_err(|error| self.record_fault(&error))?;
                    self.is_created.store(true, Ordering::Relaxed);
                }
                let opened = file::writing(&self.path).connect().await;
                self.writer_is_open.store(opened.is_ok(), Ordering::Relaxed);
                opened.map_err(|error| self.record_fault(&error))?
            }
        };
        Ok(MutexGuard::map(guard, |guard| guard.insert(connection)))
    }

    /// Releases the writer, and turns an error into a message. The store reports that error until a flush succeeds.
    pub fn finish_write<T>(&self, _writer: ConnectionGuard, outcome: sqlx::Result<T>) -> Result<T, StoreError> {
        let done = outcome.map_err(|error| {
            self.writer_failed.store(true, Ordering::Relaxed);
            self.record_fault(&error)
        })?;
        // Check again after the commit, because the files may have been removed during the transaction.
        self.check_identity()?;
        self.identity.lock().track_files();
        Ok(done)
    }

    /// Copies the write-ahead log into the file, as far as open readers allow.
    pub async fn checkpoint(&self) -> Result<Checkpoint, StoreError> {
        let mut db = self.writer().await?;
        let Ok(_no_query_of_ours) = self.reader.try_lock() else {
            return Ok(Checkpoint::NotTried);
        };
        let outcome = sqlx::query_as("PRAGMA wal_checkpoint(PASSIVE)")
            .fetch_one(&mut *db)
            .await;
        let (is_busy, pages, pages_folded): (bool, i64, i64) = self.finish_write(db, outcome)?;
        Ok(if is_busy || pages_folded < pages {
            Checkpoint::Blocked
        } else {
            Checkpoint::Complete
        })
    }

    /// Runs `delete` with `bound` and `max_rows` as its two parameters. Returns whether it deleted anything.
    pub async fn delete(&self, delete: &'static str, bound: i64, max_rows: i64) -> Result<bool, StoreError> {
        let mut db = self.writer().await?;
        let outcome = sqlx::query(delete).bind(bound).bind(max_rows).execute(&mut *db).await;
        Ok(self.finish_write(db, outcome)?.rows_affected() > 0)
    }

    /// Shortens the file by up to this many free pages.
    pub async fn shrink(&self, pages: i64) -> Result<(), StoreError> {
        let mut db = self.writer().await?;
        let outcome = sqlx::raw_sql(AssertSqlSafe(format!("PRAGMA incremental_vacuum({pages})")))
            .execute(&mut *db)
            .await;
        self.finish_write(db, outcome).map(drop)
    }

    pub async fn reader(&self) -> Result<ConnectionGuard<'_>, StoreError> {
        let mut guard = self.reader.lock().await;
        let connection = match guard.take() {
            Some(connection) => connection,
            None if !self.is_created.load(Ordering::Relaxed) => self.read(file::empty_in_memory().await)?,
            None if self.writer_is_open.load(Ordering::Relaxed) => {
                self.read(file::reading(&self.path).connect().await)?
            }
            None => self.read(file::connect_reader(&self.path).await)?,
        };
        Ok(MutexGuard::map(guard, |guard| guard.insert(connection)))
    }

    /// A connection for a short query. It is the writer if that is open, so as not to wait for a long history query.
    pub async fn quick_reader(&self) -> Result<ConnectionGuard<'_>, StoreError> {
        if let Ok(writer) = MutexGuard::try_map(self.writer.lock().await, Option::as_mut) {
            return Ok(writer);
        }
        self.reader().await
    }

    /// Turns an error in reading into a message. Corruption stops all writing, so that it cannot spread.
    pub fn read<T>(&self, outcome: sqlx::Result<T>) -> Result<T, StoreError> {
        outcome.map_err(|error| {
            let explained = explain(&self.path, &error);
            if is_corruption(&error) && self.fatal_error.set(explained.clone()).is_ok() {
                tracing::error!("{explained}");
            }
            explained
        })
    }

    fn record_fault(&self, error: &sqlx::Error) -> StoreError {
        let explained = explain(&self.path, error);
        let is_first = self.fault.lock().replace(explained.clone()).is_none();
        if is_corruption(error) && self.fatal_error.set(explained.clone()).is_ok() || is_first {
            tracing::error!("{explained}");
        }
        explained
    }

    pub async fn close(&self) {
        let _ = self.fatal_error.set(StoreError(
            "the gateway is stopping; try again once it has started".to_owned(),
        ));
        let mut writer = self.writer.lock().await;
        // Close the writer last, because that copies the write-ahead log into the file.
        let mut reader = self.reader.lock().await;
        close(reader.take()).await;
        close(writer.take()).await;
        self.writer_is_open.store(false, Ordering::Relaxed);
        let _ = self.folder_lock.unlock();
    }
}

/// Locks the folder itself. Unlike a lock file, this works on a full or read-only disk, and ends with the process.
fn lock(data_dir: &Path) -> Result<File, StoreError> {
    let shown = data_dir.display();
    let unusable = |error| unusable_folder(data_dir, &error);
    let folder = fs::create_dir_all(data_dir)
        .and_then(|()| File::open(data_dir))
        .map_err(unusable)?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::Error(error)) => Err(unusable(error)),
        Err(TryLockError::WouldBlock) => Err(StoreError(format!(
            "the data folder {shown} is in use by another tagwire that is already running; stop that one, or give \
             this one a data_dir of its own"
        ))),
    }
}

fn unusable_folder(data_dir: &Path, error: &std::io::Error) -> StoreError {
    let shown = data_dir.display();
    StoreError(format!(
        "cannot use the data folder {shown}: {error}; set data_dir to a folder that can be written"
    ))
}
