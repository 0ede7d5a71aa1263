//! The slow work between flushes: compaction, and deleting what is too old or too much.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sqlx::{AssertSqlSafe, SqliteConnection};

use super::database::Checkpoint;
use super::file::PAGE;
use super::recorder::{Recording, Unsaved};
use super::timeline::{Tick, ticks};
use super::{KEY_LIFETIME, Store, StoreError};

/// One statement deletes at most so many rows, and then lets a write's record through.
const AT_ONCE: i64 = 256;
/// What has expired is looked for this often, or ten times in the shortest retention.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(600);
/// The size limit takes events only when no chunk is left, and never the newest so many.
const EVENTS_ALWAYS_KEPT: i64 = 10_000;
/// The last values in `tags` are refreshed this often, or in a large plant at this pace.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
const REFRESH_TICKS_PER_TAG: Tick = 60;
/// After a failure, so that a disk with room for a flush but not for compaction is not tried without end.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub const BLOCKED_LOG: &str = "the database has outgrown max_size, because another program keeps a transaction open \
    on it, so its write-ahead log cannot be emptied; end that program (`fuser -v` on tagwire.db names it)";

/// When each job was last done.
#[derive(Default)]
pub struct Chores {
    expired: Option<Tick>,
    refreshed: Option<Tick>,
}

impl Store {
    /// Follows each flush until the store is closed.
    pub(super) async fn keep_tidy(self: Arc<Self>) {
        let mut chores = Chores::default();
        while !self.is_closing() {
            if self.upkeep(&mut chores).await.is_err() {
                let _ = tokio::time::timeout(PAUSE_AFTER_FAILURE, self.wake.closing.notified()).await;
            }
            self.wake.upkeep.notified().await;
        }
    }

    pub(super) async fn upkeep(&self, chores: &mut Chores) -> Result<(), StoreError> {
        let now = self.tick();
        let (config, compaction_is_due) = {
            let mut buffer = self.buffer.lock();
            let interval = ticks(REFRESH_INTERVAL).max(buffer.tag_count() as Tick * REFRESH_TICKS_PER_TAG);
            if now - *chores.refreshed.get_or_insert(now) >= interval {
                chores.refreshed = Some(now);
                let recording = buffer.recorders.values_mut().filter(|recorder| recorder.recording != Recording::Off);
                recording.for_each(|recorder| recorder.unsaved = Unsaved::All);
            }
            (buffer.config, buffer.is_due_for_compaction(now))
        };
        let shortest = config.retention.min(config.write_retention).min(config.event_retention);
        if chores.expired.is_none_or(|expired| now - expired >= ticks(EXPIRY_INTERVAL.min(shortest / 10))) {
            self.delete_expired(now).await?;
            chores.expired = Some(now);
        }
        self.keep_within_size().await?;
        if compaction_is_due {
            self.compact(None).await?;
        }
        self.size.store(self.database.size(), Ordering::Relaxed);
        Ok(())
    }

    /// Rows are added in the order of their ticks, so each statement looks only at a table's oldest.
    async fn delete_expired(&self, now: Tick) -> Result<(), StoreError> {
        // A chunk begins with its predecessor's last sample, so the one in force outlives any chunk that ends with it.
        const CHUNKS: &str =
            "DELETE FROM chunks WHERE id IN (SELECT id FROM chunks ORDER BY id LIMIT ?2) AND last_tick < ?1";
        const EVENTS: &str =
            "DELETE FROM events WHERE id IN (SELECT id FROM events ORDER BY id LIMIT ?2) AND tick < ?1";
        const WRITES: &str = "DELETE FROM writes WHERE id IN (SELECT id FROM writes \
            WHERE id < coalesce((SELECT id FROM writes WHERE tick >= ?1 ORDER BY id LIMIT 1), 1 << 62) \
            AND state NOT IN ('queued', 'sent') AND idempotency_key IS NULL LIMIT ?2)";
        const KEYED_WRITES: &str = "DELETE FROM writes WHERE id IN (SELECT id FROM writes \
            WHERE id < coalesce((SELECT id FROM writes WHERE tick >= ?1 ORDER BY id LIMIT 1), 1 << 62) \
            AND state NOT IN ('queued', 'sent') LIMIT ?2)";
        const ERAS: &str =
            "DELETE FROM eras WHERE first_tick IN (SELECT first_tick FROM eras WHERE first_tick < ?1 LIMIT ?2)";

        let config = self.buffer.lock().config;
        let ago = |retention| now.saturating_sub(ticks(retention));
        let first_era = self.buffer.lock().timeline.forget_before(ago(config.retention));
        for (delete, before) in [
            (CHUNKS, ago(config.retention)),
            (EVENTS, ago(config.event_retention)),
            (WRITES, ago(config.write_retention)),
            (KEYED_WRITES, ago(config.write_retention.max(KEY_LIFETIME))),
            (ERAS, first_era),
        ] {
            while before > 1 && !self.is_closing() && self.delete(delete, before, AT_ONCE).await? {}
        }
        Ok(())
    }

    /// Runs `delete` with `bound` as its first parameter and `at_once` as its second. Whether it deleted anything.
    pub(super) async fn delete(&self, delete: &'static str, bound: i64, at_once: i64) -> Result<bool, StoreError> {
        let mut db = self.database.writer().await?;
        let outcome = sqlx::query(delete).bind(bound).bind(at_once).execute(&mut *db).await;
        Ok(self.database.settle(db, outcome)?.rows_affected() > 0)
    }

    /// Deletes the oldest chunks until the database and its log fit into `max_size`.
    pub(super) async fn keep_within_size(&self) -> Result<(), StoreError> {
        const CHUNKS: &str = "DELETE FROM chunks WHERE id IN (SELECT id FROM chunks ORDER BY id LIMIT ?2)";
        const EVENTS: &str = "DELETE FROM events WHERE id IN (SELECT id FROM events ORDER BY id LIMIT ?2) \
            AND id <= (SELECT max(id) FROM events) - ?1";
        let allowed = (self.buffer.lock().config.max_size / PAGE) as i64;
        let log = (allowed / 16).clamp(8, 1000);
        // Deleting would free nothing then: it would only add to the log.
        if self.watch_log(allowed as u64 * PAGE, log as u64 * PAGE).await? {
            return Ok(());
        }
        // Some room is left for what arrives before the next look.
        let (most_in_file, most_used) = (allowed - log, allowed - 2 * log);
        let most_used = most_used - (self.room_for_refusals().await? / PAGE) as i64;
        while !self.is_closing() {
            let mut db = self.database.writer().await?;
            let outcome = Pages::count_and_limit_log(&mut db, log).await;
            let pages = self.database.settle(db, outcome)?;
            let excess = pages.total - pages.free - most_used;
            let at_once = (2 * excess).clamp(4, AT_ONCE);
            if excess > 0
                && (self.delete(CHUNKS, 0, at_once).await? || self.delete(EVENTS, EVENTS_ALWAYS_KEPT, AT_ONCE).await?)
            {
                continue;
            }
            // With writes alone over the limit, the free pages are the journal's, which will need them again.
            if excess > 0 || pages.total <= most_in_file {
                break;
            }
            self.give_back((pages.total - most_in_file).min(AT_ONCE)).await?;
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

    /// Shortens the file by up to so many free pages.
    pub(super) async fn give_back(&self, pages: i64) -> Result<(), StoreError> {
        let mut db = self.database.writer().await?;
        let outcome =
            sqlx::raw_sql(AssertSqlSafe(format!("PRAGMA incremental_vacuum({pages})"))).execute(&mut *db).await;
        self.database.settle(db, outcome).map(drop)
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
        let bytes = log * PAGE as i64;
        if pages.log != bytes {
            // The log is folded into the file when it is three quarters full, so it seldom has to be cut back.
            let limits = format!("PRAGMA wal_autocheckpoint = {}; PRAGMA journal_size_limit = {bytes}", log * 3 / 4);
            sqlx::raw_sql(AssertSqlSafe(limits)).execute(db).await?;
        }
        Ok(pages)
    }
}
