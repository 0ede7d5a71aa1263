//! The database file: how to connect to it, and whether this release may touch it.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::migrate::Migrator;
use sqlx::sqlite::{SqliteAutoVacuum, SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, SqliteConnection};

use super::StoreError;
use super::sql::{damaged, explain, is_corruption};
use crate::config::require_regular;

pub const PAGE_BYTES: u64 = 4096;
const HEADER_BYTES: u64 = 100;
/// "tgwr", set by the first migration.
const APPLICATION_ID: i64 = 0x7467_7772;
/// A file up to this size is checked for corruption at every start. A larger one would hold up polling.
const MAX_BYTES_CHECKED_AT_START: u64 = 32 << 20;

static MIGRATIONS: Migrator = sqlx::migrate!();

pub fn path(data_dir: &Path) -> PathBuf {
    data_dir.join("tagwire.db")
}

/// The size of the file and its write-ahead log, in bytes.
pub fn size(path: &Path) -> u64 {
    length(path) + log_length(path)
}

fn length(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |file| file.len())
}

/// The path of the write-ahead log.
pub fn log_path(path: &Path) -> PathBuf {
    let mut log = path.as_os_str().to_owned();
    log.push("-wal");
    log.into()
}

pub fn log_length(path: &Path) -> u64 {
    length(&log_path(path))
}

pub fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .busy_timeout(Duration::from_secs(2))
        // In KiB. The kernel caches the file anyway.
        .pragma("cache_size", "-192")
        .statement_cache_capacity(24)
        .thread_name(|_| "sqlite".to_owned())
        .disable_statement_logging()
}

pub fn writing(path: &Path) -> SqliteConnectOptions {
    options(path)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
}

pub fn reading(path: &Path) -> SqliteConnectOptions {
    options(path).read_only(true)
}

/// Reads without a lock and without creating a file. This is safe only while nobody writes.
fn reading_alone(path: &Path) -> SqliteConnectOptions {
    if log_length(path) == 0 {
        reading(path).immutable(true)
    } else {
        // The log's index is then kept in memory.
        reading(path).vfs("unix-none").pragma("locking_mode", "EXCLUSIVE")
    }
}

/// Also works on a full or read-only disk. There an ordinary reader cannot create the log's index, but nobody can write
/// either, so reading without a lock is safe.
pub async fn connect_reader(path: &Path) -> sqlx::Result<SqliteConnection> {
    match connect_and_read(reading(path)).await {
        Err(_) => connect_and_read(reading_alone(path)).await,
        connected => connected,
    }
}

async fn connect_and_read(options: SqliteConnectOptions) -> sqlx::Result<SqliteConnection> {
    let mut db = options.connect().await?;
    if let Err(error) = sqlx::query("SELECT count(*) FROM sqlite_schema").execute(&mut db).await {
        close(Some(db)).await;
        return Err(error);
    }
    Ok(db)
}

/// Unlike dropping the connection, this waits until its files are closed.
pub async fn close(connection: Option<SqliteConnection>) {
    if let Some(connection) = connection {
        let _ = connection.close().await;
    }
}

/// Creates or upgrades the database. Returns `false` if it could not be created yet, as on a full disk. A file that is
/// corrupt, too new or another program's is refused, and is not changed.
pub async fn prepare(path: &Path) -> Result<bool, StoreError> {
    refuse_special_files(path)?;
    refuse_truncated_file(path)?;
    let version = if length(path) == 0 { 0 } else { inspect(path).await? };
    match if version < newest_version() {
        migrate(path).await
    } else {
        Ok(())
    } {
        Ok(()) => Ok(true),
        Err(error) if version == 0 && !is_corruption(&error) => Ok(false),
        Err(error) => Err(explain(path, &error)),
    }
}

/// SQLite would wait for ever on a FIFO, and lose all that it writes to a device.
pub fn refuse_special_files(path: &Path) -> Result<(), StoreError> {
    for file in [path.to_owned(), log_path(path)].iter().filter(|file| file.exists()) {
        require_regular(file).map_err(|cause| StoreError(format!("{} {cause}; move it away", file.display())))?;
    }
    Ok(())
}

/// SQLite would take a file without a whole header for a new one, and delete its write-ahead log.
pub fn refuse_truncated_file(path: &Path) -> Result<(), StoreError> {
    let is_truncated = path.exists() && length(path) < HEADER_BYTES && size(path) > 0;
    if is_truncated {
        Err(damaged(path, "it is cut short"))
    } else {
        Ok(())
    }
}

/// An empty database in memory, to read from until the file can be created.
pub async fn empty_in_memory() -> sqlx::Result<SqliteConnection> {
    let mut db = SqliteConnectOptions::new()
        .in_memory(true)
        .disable_statement_logging()
        .connect()
        .await?;
    MIGRATIONS.run_direct(None, &mut db, false).await?;
    Ok(db)
}

async fn inspect(path: &Path) -> Result<i64, StoreError> {
    let connected = if log_length(path) == 0 {
        connect_and_read(reading_alone(path)).await
    } else {
        connect_reader(path).await
    };
    let mut db = connected.map_err(|error| explain(path, &error))?;
    let mut version = version(&mut db, path).await;
    if version.is_ok() && size(path) <= MAX_BYTES_CHECKED_AT_START {
        let verdict = sqlx::query_scalar::<_, String>("PRAGMA quick_check(1)")
            .fetch_one(&mut db)
            .await;
        match verdict {
            Ok(verdict) if verdict == "ok" => {}
            Ok(problem) => version = Err(damaged(path, problem.lines().last().unwrap_or_default())),
            Err(error) => version = Err(explain(path, &error)),
        }
    }
    close(Some(db)).await;
    version
}

fn newest_version() -> i64 {
    MIGRATIONS.iter().map(|migration| migration.version).max().unwrap_or(0)
}

/// The database's schema version, or an error if this release cannot use it.
pub async fn version(db: &mut SqliteConnection, path: &Path) -> Result<i64, StoreError> {
    const IDENTITY: &str = "SELECT application_id, user_version, \
        (SELECT count(*) FROM sqlite_schema WHERE tbl_name != '_sqlx_migrations') \
        FROM pragma_application_id, pragma_user_version";
    let identity = sqlx::query_as(IDENTITY).fetch_one(&mut *db).await;
    let shown = path.display();
    let version: i64 = match identity.map_err(|error| explain(path, &error))? {
        (0_i64, 0_i64, 0_i64) => 0,
        (APPLICATION_ID, user_version, _) => {
            let applied = sqlx::query_scalar::<_, i64>("SELECT coalesce(max(version), 0) FROM _sqlx_migrations");
            applied
                .fetch_one(db)
                .await
                .map_err(|error| explain(path, &error))?
                .max(user_version)
        }
        _ => {
            return Err(StoreError(format!(
                "{shown} is another program's database, and was left untouched; move it away, or set another data_dir"
            )));
        }
    };
    if version > newest_version() {
        return Err(StoreError(format!(
            "{shown} was written by a newer release of tagwire (schema {version}; this one knows {}), and was left \
             untouched; upgrade tagwire, or restore a backup made by this release",
            newest_version()
        )));
    }
    Ok(version)
}

pub async fn migrate(path: &Path) -> sqlx::Result<()> {
    let options = writing(path)
        .create_if_missing(true)
        .page_size(PAGE_BYTES as u32)
        .auto_vacuum(SqliteAutoVacuum::Incremental);
    let mut db = options.connect().await?;
    // Unlike `run`, this gives a future that is `Send`.
    let outcome = MIGRATIONS.run_direct(None, &mut db, false).await;
    close(Some(db)).await;
    Ok(outcome?)
}
