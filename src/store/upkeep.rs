//! The slow work between flushes: compaction, and deleting what is too old or too much.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::StoreError;
use super::audit::KEY_LIFETIME;
use super::buffer::SharedBuffer;
use super::compact::Compactor;
use super::database::{Database, MAX_ROWS_PER_STEP};
use super::recorder::{Recording, Unsaved};
use super::signals::Signals;
use super::size_limit::SizeLimit;
use super::timeline::{Tick, ticks};

/// Expired rows are deleted this often, or ten times within the shortest retention if that is more often.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(600);
/// All last values are saved this often. In a large plant, the interval grows with the number of tags.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
const REFRESH_TICKS_PER_TAG: Tick = 60;
/// Without this pause, a disk with room for a flush but not for compaction would be tried without end.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// When each job was last done.
#[derive(Default)]
pub struct UpkeepTimes {
    expired: Option<Tick>,
    refreshed: Option<Tick>,
}

/// Decides when each of the slow jobs is due, and runs it.
pub struct Upkeep {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    compactor: Arc<Compactor>,
    size_limit: Arc<SizeLimit>,
    signals: Arc<Signals>,
    size_bytes: AtomicU64,
}

impl Upkeep {
    pub(super) fn new(
        database: Arc<Database>,
        buffer: Arc<SharedBuffer>,
        compactor: Arc<Compactor>,
        size_limit: Arc<SizeLimit>,
        signals: Arc<Signals>,
    ) -> Self {
        let size_bytes = database.size().into();
        Self {
            database,
            buffer,
            compactor,
            size_limit,
            signals,
            size_bytes,
        }
    }

    /// The size of the files after the last round of upkeep.
    pub(super) fn size_bytes(&self) -> u64 {
        self.size_bytes.load(Ordering::Relaxed)
    }

    /// Runs a round of upkeep after each flush, until the store is closed.
    pub(super) async fn run(&self) {
        let mut last_done = UpkeepTimes::default();
        while !self.signals.is_closing() {
            if self.run_once(&mut last_done).await.is_err() {
                let _ = tokio::time::timeout(PAUSE_AFTER_FAILURE, self.signals.closing.notified()).await;
            }
            self.signals.upkeep.notified().await;
        }
    }

    pub(super) async fn run_once(&self, last_done: &mut UpkeepTimes) -> Result<(), StoreError> {
        let now = self.buffer.tick();
        let (config, compaction_is_due) = {
            let mut buffer = self.buffer.lock();
            let interval = ticks(REFRESH_INTERVAL).max(buffer.tag_count() as Tick * REFRESH_TICKS_PER_TAG);
            if now - *last_done.refreshed.get_or_insert(now) >= interval {
                last_done.refreshed = Some(now);
                let recording = buffer
                    .recorders
                    .values_mut()
                    .filter(|recorder| recorder.recording != Recording::Off);
                recording.for_each(|recorder| recorder.unsaved = Unsaved::All);
            }
            (buffer.config, buffer.is_due_for_compaction(now))
        };
        let shortest = config.retention.min(config.write_retention).min(config.event_retention);
        if last_done
            .expired
            .is_none_or(|expired| now - expired >= ticks(EXPIRY_INTERVAL.min(shortest / 10)))
        {
            self.delete_expired(now).await?;
            last_done.expired = Some(now);
        }
        self.size_limit.enforce().await?;
        if compaction_is_due {
            self.compactor.compact(None).await?;
        }
        self.size_bytes.store(self.database.size(), Ordering::Relaxed);
        Ok(())
    }

    /// Rows are added in the order of their ticks, so each statement looks only at a table's oldest.
    async fn delete_expired(&self, now: Tick) -> Result<(), StoreError> {
        // A chunk begins with the last sample of the one before it. So deleting old chunks never loses the current
        // value.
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
        const CLOCK_PERIODS: &str =
            "DELETE FROM eras WHERE first_tick IN (SELECT first_tick FROM eras WHERE first_tick < ?1 LIMIT ?2)";

        let config = self.buffer.lock().config;
        let ago = |retention| now.saturating_sub(ticks(retention));
        let first_period = self.buffer.lock().timeline.forget_before(ago(config.retention));
        for (delete, before) in [
            (CHUNKS, ago(config.retention)),
            (EVENTS, ago(config.event_retention)),
            (WRITES, ago(config.write_retention)),
            (KEYED_WRITES, ago(config.write_retention.max(KEY_LIFETIME))),
            (CLOCK_PERIODS, first_period),
        ] {
            while before > 1
                && !self.signals.is_closing()
                && self.database.delete(delete, before, MAX_ROWS_PER_STEP).await?
            {}
        }
        Ok(())
    }
}
