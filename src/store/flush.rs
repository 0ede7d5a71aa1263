//! From memory to the journal.

use std::sync::Arc;
use std::time::Duration;

use sqlx::SqliteConnection;
use tokio::time::{Instant, sleep_until};

use super::buffer::Buffer;
use super::format::journal::Records;
use super::format::{Point, Slot};
use super::recorder::{Catalogue, Recording};
use super::sql::{LOW_BITS, begin_writing, for_rows, tag_id};
use super::timeline::{Era, Tick};
use super::{Store, StoreError};
use crate::config::DeviceConfig;
use crate::model::{Kind, Moment};

/// How soon a flush that failed is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// Events are stored at once, but an alarm that chatters costs no more than one sync in this time.
const EVENT_PAUSE: Duration = Duration::from_millis(200);

/// What one flush stores, in one transaction.
pub struct Batch {
    number: i64,
    tick: Tick,
    eras: Vec<Era>,
    newcomers: Vec<Newcomer>,
    /// In the order of the devices' numbers.
    rows: Vec<(i64, Records)>,
}

struct Newcomer {
    config: Arc<DeviceConfig>,
    catalogue: Catalogue,
    first_new_slot: Slot,
}

impl Batch {
    pub fn records_of(&self, device: i64) -> Option<&Records> {
        self.rows.binary_search_by_key(&device, |(number, _)| *number).ok().map(|index| &self.rows[index].1)
    }

    /// Replaces rows, since a commit that was reported as failed may have reached the disk all the same.
    async fn store(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let mut db = begin_writing(db).await?;
        for newcomer in &self.newcomers {
            newcomer.store(&mut db).await?;
        }
        for era in &self.eras {
            let insert =
                sqlx::query("INSERT OR REPLACE INTO eras (first_tick, last_tick, first_time) VALUES (?, ?, ?)");
            insert.bind(era.first_tick).bind(era.last_tick).bind(era.first_time).execute(&mut *db).await?;
        }
        let insert = ["INSERT OR REPLACE INTO journal (id, first_tick, last_tick, samples, data)", ""];
        for_rows(&mut db, insert, &self.rows, |row, (device, records)| {
            row.push_bind(self.number << LOW_BITS | device).push_bind(records.first_tick).push_bind(records.last_tick);
            row.push_bind(records.samples as i64).push_bind(records.blob());
        })
        .await?;
        db.commit().await
    }
}

impl Newcomer {
    async fn store(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        const UPSERT: &str = "INSERT INTO devices (number, id, name, profile, bus) VALUES (?, ?, ?, ?, ?) \
            ON CONFLICT (number) DO UPDATE SET name = excluded.name, profile = excluded.profile, bus = excluded.bus";
        let Self { config, catalogue, .. } = self;
        let upsert = sqlx::query(UPSERT).bind(catalogue.number).bind(&*config.id).bind(&config.name);
        upsert.bind(&config.profile_name).bind(&*config.bus).execute(&mut *db).await?;
        let slots: Vec<Slot> = (self.first_new_slot..catalogue.names.len()).collect();
        for_rows(db, ["INSERT OR IGNORE INTO tags (id, device, name)", ""], &slots, |row, slot| {
            row.push_bind(tag_id(catalogue.number, *slot)).push_bind(&*config.id).push_bind(&*catalogue.names[*slot]);
        })
        .await
    }
}

impl Buffer {
    fn seal(&mut self, now: Moment) -> Arc<Batch> {
        let tick = self.timeline.advance(now);
        let eras = self.timeline.eras().since(self.flushed_until).to_vec();
        let mut batch = Batch { number: self.journal.next_batch, tick, eras, newcomers: Vec::new(), rows: Vec::new() };
        for recorder in self.recorders.values_mut() {
            if let (Some(first_new_slot), Some(attachment)) = (recorder.unregistered.take(), &recorder.attachment) {
                let (config, catalogue) = (attachment.device.config.clone(), recorder.catalogue.clone());
                batch.newcomers.push(Newcomer { config, catalogue, first_new_slot });
            }
            // The next tail will be much like this one.
            let size = recorder.tail.size();
            let records = std::mem::replace(&mut recorder.tail, Records::with_capacity(size + size / 8));
            if size > 0 {
                batch.rows.push((recorder.catalogue.number, records));
            }
        }
        batch.rows.sort_unstable_by_key(|(number, _)| *number);
        self.waiting = 0;
        self.sealed.insert(Arc::new(batch)).clone()
    }

    fn note_stored(&mut self, batch: &Batch) {
        for recorder in self.recorders.values_mut() {
            if let Some(records) = batch.records_of(recorder.catalogue.number) {
                recorder.journal_bytes += records.size() as u64;
                self.journal.samples += records.samples;
                self.samples_stored += records.samples;
            }
        }
        self.journal.next_batch += i64::from(!batch.rows.is_empty());
        self.flushed_until = batch.tick;
        self.sealed = None;
    }
}

impl Store {
    /// Flushes until the store is closed.
    pub(super) async fn keep_flushing(self: Arc<Self>) {
        let mut flushed = Instant::now();
        while !self.is_closing() {
            let interval = self.buffer.lock().config.flush;
            let due = flushed + if self.database.fault().is_some() { interval.min(RETRY) } else { interval };
            tokio::select! {
                biased;
                () = self.wake.flush.notified() => {}
                () = sleep_until(due) => {}
                () = self.wake.events.notified(), if self.database.fault().is_none() => {
                    let _ = self.flush_events().await;
                    sleep_until(due.min(Instant::now() + EVENT_PAUSE)).await;
                    continue;
                }
            }
            flushed = Instant::now();
            if self.flush().await.is_ok() {
                self.wake.upkeep.notify_one();
            }
        }
    }

    /// Stores all that has been recorded. What fails is kept for the next time.
    pub(super) async fn flush(&self) -> Result<(), StoreError> {
        let _alone = self.flushing.lock().await;
        let left_over = self.buffer.lock().sealed.clone();
        if let Some(batch) = left_over {
            self.store_batch(&batch).await?;
        }
        let batch = self.buffer.lock().seal(self.now());
        self.store_batch(&batch).await?;
        self.resume_interrupted();
        self.flush_events().await?;
        self.save_last_values().await?;
        self.database.clear_fault();
        Ok(())
    }

    async fn store_batch(&self, batch: &Batch) -> Result<(), StoreError> {
        let mut db = self.database.writer().await?;
        let outcome = batch.store(&mut db).await;
        self.database.settle(db, outcome)?;
        self.buffer.lock().note_stored(batch);
        Ok(())
    }

    /// Ends the gap of each device whose changes were dropped, with what its tags hold now.
    fn resume_interrupted(&self) {
        let interrupted: Vec<_> = {
            let buffer = self.buffer.lock();
            let recorders = buffer.recorders.values().filter(|recorder| recorder.recording == Recording::Interrupted);
            recorders.filter_map(|recorder| recorder.attachment.clone()).collect()
        };
        for attachment in interrupted {
            let device = &attachment.device;
            // Held until recording is on again, so that no change falls between.
            let state = device.state();
            let mut buffer = self.buffer.lock();
            let now = self.now();
            let tick = buffer.timeline.stamp(now.time, now);
            let recorder = buffer.recorder(&device.config.id);
            let point = |tag: usize| match device.tags()[tag].kind {
                Kind::Command => Point::GAP,
                _ => Point::of(state.tags[tag].reading()),
            };
            if recorder.records(device) {
                recorder.tail.push(tick, (0..device.tags().len()).map(|tag| (attachment.slot(tag), point(tag))));
                recorder.recording = Recording::On;
            }
        }
    }
}
