//! Keeps the database and its write-ahead log within `max_size`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use sqlx::{AssertSqlSafe, SqliteConnection};

use super::StoreError;
use super::audit::AuditTrail;
use super::buffer::SharedBuffer;
use super::database::{Checkpoint, Database, MAX_ROWS_PER_STEP};
use super::file::PAGE_BYTES;
use super::signals::Signals;

/// Events are deleted for space only when no chunk is left, and this many of the newest are always kept.
const EVENTS_ALWAYS_KEPT: i64 = 10_000;

const BLOCKED_LOG: &str = "the database has outgrown max_size, because another program keeps a transaction open \
    on it, so its write-ahead log cannot be emptied; end that program (`fuser -v` on tagwire.db names it)";

/// Deletes the oldest data when the files grow too large.
pub struct SizeLimit {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    audit: Arc<AuditTrail>,
    signals: Arc<Signals>,
    /// Another program keeps the write-ahead log from being emptied, and the files have outgrown `max_size`.
    log_is_blocked: AtomicBool,
}

impl SizeLimit {
    pub(super) fn new(
        database: Arc<Database>,
        buffer: Arc<SharedBuffer>,
        audit: Arc<AuditTrail>,
        signals: Arc<Signals>,
    ) -> Self {
        Self {
            database,
            buffer,
            audit,
            signals,
            log_is_blocked: AtomicBool::new(false),
        }
    }

    /// Why the files are larger than `max_size`, if they are and deleting would not help.
    pub(super) fn problem(&self) -> Option<String> {
        self.log_is_blocked
            .load(Ordering::Relaxed)
            .then(|| BLOCKED_LOG.to_owned())
    }

    /// Deletes the oldest chunks until the database and its log fit into `max_size`.
    pub(super) async fn enforce(&self) -> Result<(), StoreError> {
        const CHUNKS: &str = "DELETE FROM chunks WHERE id IN (SELECT id FROM chunks ORDER BY id LIMIT ?2)";
        const EVENTS: &str = "DELETE FROM events WHERE id IN (SELECT id FROM events ORDER BY id LIMIT ?2) \
            AND id <= (SELECT max(id) FROM events) - ?1";
        let allowed = (self.buffer.lock().config.max_size / PAGE_BYTES) as i64;
        let log = (allowed / 16).clamp(8, 1000);
        // While the log is blocked, deleting would free nothing. It would only make the log longer.
        if self
            .watch_log(allowed as u64 * PAGE_BYTES, log as u64 * PAGE_BYTES)
            .await?
        {
            return Ok(());
        }
        // Leave some room for the data that arrives before the next check.
        let max_in_file = allowed - log;
        let max_used = max_in_file - log - (self.audit.room_for_rejections().await? / PAGE_BYTES) as i64;
        while !self.signals.is_closing() {
            let mut db = self.database.writer().await?;
            let outcome = Pages::count_and_limit_log(&mut db, log).await;
            let pages = self.database.finish_write(db, outcome)?;
            let excess = pages.total - pages.free - max_used;
            let max_rows = (2 * excess).clamp(4, MAX_ROWS_PER_STEP);
            if excess > 0
                && (self.database.delete(CHUNKS, 0, max_rows).await?
                    || self
                        .database
                        .delete(EVENTS, EVENTS_ALWAYS_KEPT, MAX_ROWS_PER_STEP)
                        .await?)
            {
                continue;
            }
            // If the audit trail alone exceeds the limit, keep the free pages: the journal will need them again.
            if excess > 0 || pages.total <= max_in_file {
                break;
            }
            self.database
                .shrink((pages.total - max_in_file).min(MAX_ROWS_PER_STEP))
                .await?;
            if pages.free == 0 || !pages.can_shrink {
                break;
            }
        }
        Ok(())
    }

    /// Whether another program blocks the log, so that the files have outgrown `max_size`.
    async fn watch_log(&self, max_size: u64, usual_log_size: u64) -> Result<bool, StoreError> {
        let was_blocked = self.log_is_blocked.load(Ordering::Relaxed);
        let is_oversize = self.database.log_size() > 2 * usual_log_size && self.database.size() > max_size;
        let is_blocked = is_oversize
            && match self.database.checkpoint().await? {
                Checkpoint::Complete => false,
                Checkpoint::Blocked => true,
                Checkpoint::NotTried => was_blocked,
            };
        self.log_is_blocked.store(is_blocked, Ordering::Relaxed);
        match (was_blocked, is_blocked) {
            (false, true) => tracing::error!("{BLOCKED_LOG}"),
            (true, false) => tracing::info!("the database's write-ahead log is no longer blocked"),
            _ => {}
        }
        Ok(is_blocked)
    }
}

#[derive(sqlx::FromRow)]
struct Pages {
    total: i64,
    free: i64,
    can_shrink: bool,
    log: i64,
}

impl Pages {
    async fn count_and_limit_log(db: &mut SqliteConnection, log: i64) -> sqlx::Result<Self> {
        const COUNT: &str = "SELECT page_count AS total, freelist_count AS free, auto_vacuum = 2 AS can_shrink, \
            journal_size_limit AS log \
            FROM pragma_page_count, pragma_freelist_count, pragma_auto_vacuum, pragma_journal_size_limit";
        let pages: Self = sqlx::query_as(COUNT).fetch_one(&mut *db).await?;
        let bytes = log * PAGE_BYTES as i64;
        if pages.log != bytes {
            // The log is copied into the file when it is three quarters full, so it seldom has to be truncated.
            let limits = format!(
                "PRAGMA wal_autocheckpoint = {}; PRAGMA journal_size_limit = {bytes}",
                log * 3 / 4
            );
            sqlx::raw_sql(AssertSqlSafe(limits)).execute(db).await?;
        }
        Ok(pages)
    }
}
