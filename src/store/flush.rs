//! Moves the recorded changes from memory to the journal table.

use std::sync::Arc;
use std::time::Duration;

use sqlx::SqliteConnection;
use tokio::time::{Instant, sleep_until};

use super::buffer::{Buffer, SharedBuffer};
use super::database::Database;
use super::events::EventLog;
use super::format::journal::Records;
use super::format::{Point, TagNumber};
use super::recorder::{Recording, TagCatalog};
use super::signals::Signals;
use super::sql::{LOW_BITS, begin_writing, for_rows, tag_id};
use super::timeline::{ClockPeriod, Tick};
use super::{StoreError, last_values};
use crate::config::DeviceConfig;
use crate::model::{Kind, Moment};

/// How soon a flush that failed is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Events are stored at once. This pause follows, so that a chattering alarm cannot keep the disk busy.
const EVENT_PAUSE: Duration = Duration::from_millis(200);

/// What one flush stores, in one transaction.
pub struct Batch {
    number: i64,
    tick: Tick,
    periods: Vec<ClockPeriod>,
    new_devices: Vec<NewDevice>,
    /// In the order of the devices' numbers.
    rows: Vec<(i64, Records)>,
}

struct NewDevice {
    config: Arc<DeviceConfig>,
    catalog: TagCatalog,
    first_new_tag: TagNumber,
}

impl Batch {
    pub fn records_of(&self, device: i64) -> Option<&Records> {
        self.rows
            .binary_search_by_key(&device, |(number, _)| *number)
            .ok()
            .map(|index| &self.rows[index].1)
    }

    /// Replaces rows, since a commit that was reported as failed may have reached the disk all the same.
    async fn store(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let mut db = begin_writing(db).await?;
        for new_device in &self.new_devices {
            new_device.store(&mut db).await?;
        }
        for period in &self.periods {
            let insert =
                sqlx::query("INSERT OR REPLACE INTO eras (first_tick, last_tick, first_time) VALUES (?, ?, ?)");
            insert
                .bind(period.first_tick)
                .bind(period.last_tick)
                .bind(period.first_time)
                .execute(&mut *db)
                .await?;
        }
        let insert = [
            "INSERT OR REPLACE INTO journal (id, first_tick, last_tick, samples, data)",
            "",
        ];
        for_rows(&mut db, insert, &self.rows, |row, (device, records)| {
            row.push_bind(self.number << LOW_BITS | device)
                .push_bind(records.first_tick)
                .push_bind(records.last_tick);
            row.push_bind(records.samples as i64).push_bind(records.blob());
        })
        .await?;
        db.commit().await
    }
}

impl NewDevice {
    async fn store(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        const UPSERT: &str = "INSERT INTO devices (number, id, name, profile, bus) VALUES (?, ?, ?, ?, ?) \
            ON CONFLICT (number) DO UPDATE SET name = excluded.name, profile = excluded.profile, bus = excluded.bus";
        let Self { config, catalog, .. } = self;
        let upsert = sqlx::query(UPSERT)
            .bind(catalog.number)
            .bind(&*config.id)
            .bind(&config.name);
        upsert
            .bind(&config.profile_name)
            .bind(&*config.bus)
            .execute(&mut *db)
            .await?;
        let tag_numbers: Vec<TagNumber> = (self.first_new_tag..catalog.names.len()).collect();
        for_rows(
            db,
            ["INSERT OR IGNORE INTO tags (id, device, name)", ""],
            &tag_numbers,
            |row, tag_number| {
                row.push_bind(tag_id(catalog.number, *tag_number))
                    .push_bind(&*config.id)
                    .push_bind(&*catalog.names[*tag_number]);
            },
        )
        .await
    }
}

impl Buffer {
    fn seal(&mut self, now: Moment) -> Arc<Batch> {
        let tick = self.timeline.advance(now);
        let periods = self.timeline.periods().since(self.flushed_until).to_vec();
        let mut batch = Batch {
            number: self.journal.next_batch,
            tick,
            periods,
            new_devices: Vec::new(),
            rows: Vec::new(),
        };
        for recorder in self.recorders.values_mut() {
            if let (Some(first_new_tag), Some(attachment)) = (recorder.unregistered.take(), &recorder.attachment) {
                let (config, catalog) = (attachment.device.config.clone(), recorder.catalog.clone());
                batch.new_devices.push(NewDevice {
                    config,
                    catalog,
                    first_new_tag,
                });
            }
            // Reserve a little more than was used, because the next flush will probably be of similar size.
            let size = recorder.pending.size();
            let records = std::mem::replace(&mut recorder.pending, Records::with_capacity(size + size / 8));
            if size > 0 {
                batch.rows.push((recorder.catalog.number, records));
            }
        }
        batch.rows.sort_unstable_by_key(|(number, _)| *number);
        self.waiting = 0;
        self.sealed.insert(Arc::new(batch)).clone()
    }

    fn mark_stored(&mut self, batch: &Batch) {
        for recorder in self.recorders.values_mut() {
            if let Some(records) = batch.records_of(recorder.catalog.number) {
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

/// Stores what is in memory: history, events and last values.
pub struct Flusher {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    events: Arc<EventLog>,
    signals: Arc<Signals>,
    /// Only one flush runs at a time.
    flushing: tokio::sync::Mutex<()>,
}

impl Flusher {
    pub(super) fn new(
        database: Arc<Database>,
        buffer: Arc<SharedBuffer>,
        events: Arc<EventLog>,
        signals: Arc<Signals>,
    ) -> Self {
        Self {
            database,
            buffer,
            events,
            signals,
            flushing: tokio::sync::Mutex::default(),
        }
    }

    /// Flushes until the store is closed.
    pub(super) async fn run(&self) {
        let mut flushed = Instant::now();
        while !self.signals.is_closing() {
            let interval = self.buffer.lock().config.flush;
            let due = flushed
                + if self.database.fault().is_some() {
                    interval.min(RETRY_INTERVAL)
                } else {
                    interval
                };
            tokio::select! {
                biased;
                () = self.signals.flush.notified() => {}
                () = sleep_until(due) => {}
                () = self.signals.events.notified(), if self.database.fault().is_none() => {
                    let _ = self.events.flush().await;
                    sleep_until(due.min(Instant::now() + EVENT_PAUSE)).await;
                    continue;
                }
            }
            flushed = Instant::now();
            if self.flush().await.is_ok() {
                self.signals.upkeep.notify_one();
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
        let batch = self.buffer.lock().seal(self.buffer.now());
        self.store_batch(&batch).await?;
        self.resume_interrupted();
        self.events.flush().await?;
        last_values::save(&self.database, &self.buffer).await?;
        self.database.clear_fault();
        Ok(())
    }

    async fn store_batch(&self, batch: &Batch) -> Result<(), StoreError> {
        let mut db = self.database.writer().await?;
        let outcome = batch.store(&mut db).await;
        self.database.finish_write(db, outcome)?;
        self.buffer.lock().mark_stored(batch);
        Ok(())
    }

    /// Ends the gap of each device whose changes were dropped, with what its tags hold now.
    fn resume_interrupted(&self) {
        let interrupted: Vec<_> = {
            let buffer = self.buffer.lock();
            let recorders = buffer
                .recorders
                .values()
                .filter(|recorder| recorder.recording == Recording::Interrupted);
            recorders.filter_map(|recorder| recorder.attachment.clone()).collect()
        };
        for attachment in interrupted {
            let device = &attachment.device;
            // This lock is held until recording is on again, so that no change is missed in between.
            let state = device.state();
            let mut buffer = self.buffer.lock();
            let now = self.buffer.now();
            let tick = buffer.timeline.stamp(now.time, now);
            let recorder = buffer.recorder(&device.config.id);
            let point = |tag: usize| match device.tags()[tag].kind {
                Kind::Command => Point::GAP,
                _ => Point::of(state.tags[tag].reading()),
            };
            if recorder.records(device) {
                recorder.pending.push(
                    tick,
                    (0..device.tags().len()).map(|tag| (attachment.tag_number(tag), point(tag))),
                );
                recorder.recording = Recording::On;
            }
        }
    }
}
