//! Moves history from the journal into chunks, a few devices at a time.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sqlx::SqliteConnection;

use super::StoreError;
use super::buffer::{Buffer, Journal, SharedBuffer};
use super::database::Database;
use super::format::chunk::{Chunk, Encoder};
use super::format::{Corruption, PackedSeries, Series, journal};
use super::last_values::{self, LastValue};
use super::recorder::TagCatalog;
use super::scan::{ChunkRow, journal_blobs, open_chunks};
use super::signals::Signals;
use super::size_limit::SizeLimit;
use super::sql::{LOW_BITS, begin_writing, blocking, for_rows, tag_id, tag_ids, tag_number_of};
use super::timeline::{ClockPeriods, Tick, ticks};

/// The journal is compacted when it holds this many samples for each tag.
const SAMPLES_PER_TAG: u64 = 900;
/// It is also compacted when one device has this many bytes in it, because a query loads them all into memory.
const MAX_DEVICE_BYTES: u64 = 4 << 20;
/// It is also compacted when it has this many batches, because a query looks into each of them.
const MAX_BATCHES: i64 = 4096;
/// It is also compacted when it is this old.
const MAX_WAIT: Duration = Duration::from_secs(3600);

/// A chunk with fewer samples stays open, so that a tag which seldom changes does not add a row at each compaction.
const MIN_CLOSED_SAMPLES: usize = 256;
const MAX_CLOSED_SAMPLES: usize = 1200;
/// A row of this size would fill only half of a page, and no second one would fit. So such a chunk is split in two.
const WASTEFUL_ROW_BYTES: RangeInclusive<usize> = 2010..=2500;

/// One transaction stores about this many rows or bytes, so that a write's record never waits long.
const SLICE_ROWS: usize = 2000;
const SLICE_BYTES: usize = 256 << 10;
const ROWS_PER_DELETE: i64 = 1000;

impl Buffer {
    pub fn is_due_for_compaction(&self, now: Tick) -> bool {
        let Journal {
            first_batch,
            next_batch,
            samples,
            since,
        } = self.journal;
        let bytes = self.recorders.values().map(|recorder| recorder.journal_bytes);
        let max_wait = MAX_WAIT.min(self.config.retention / 2);
        next_batch > first_batch
            && (samples >= SAMPLES_PER_TAG * self.tag_count().max(1) as u64
                || bytes.clone().any(|bytes| bytes >= MAX_DEVICE_BYTES)
                || bytes.sum::<u64>() >= self.config.max_size / 4
                || next_batch - first_batch >= MAX_BATCHES
                || now - since >= ticks(max_wait))
    }
}

/// What turning the journal into chunks needs to know.
#[derive(Clone)]
struct CompactionContext {
    periods: ClockPeriods,
    expired_before: Tick,
    min_closed_samples: usize,
}

/// The rows that one transaction stores: the compacted journal of a few devices.
#[derive(Default)]
struct Slice {
    devices: Vec<i64>,
    closed: Vec<ChunkRow>,
    open: Vec<ChunkRow>,
    last_values: Vec<LastValue>,
}

/// Turns the journal into chunks.
pub struct Compactor {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    size_limit: Arc<SizeLimit>,
    signals: Arc<Signals>,
}

impl Compactor {
    pub(super) fn new(
        database: Arc<Database>,
        buffer: Arc<SharedBuffer>,
        size_limit: Arc<SizeLimit>,
        signals: Arc<Signals>,
    ) -> Self {
        Self {
            database,
            buffer,
            size_limit,
            signals,
        }
    }

    /// Compacts all that has been flushed. If it is cut short, by `deadline` or otherwise, the next call goes on.
    pub(super) async fn compact(&self, deadline: Option<Instant>) -> Result<(), StoreError> {
        let (journal, devices, context, began) = {
            let mut buffer = self.buffer.lock();
            let expired_before = buffer.expired_before(self.buffer.now());
            // Open chunks are never deleted, so they may take only a small part of the size limit.
            let tags: usize = buffer
                .recorders
                .values()
                .map(|recorder| recorder.catalog.names.len())
                .sum();
            let affordable = buffer.config.max_size / 32 / tags.max(1) as u64;
            let min_closed_samples = affordable.clamp(8, MIN_CLOSED_SAMPLES as u64) as usize;
            let recorders = buffer.recorders.values().filter(|recorder| recorder.journal_bytes > 0);
            let mut devices: Vec<_> = recorders.map(|it| (it.catalog.clone(), it.journal_bytes)).collect();
            devices.sort_unstable_by_key(|(catalog, _)| catalog.number);
            let context = CompactionContext {
                periods: buffer.timeline.periods().clone(),
                expired_before,
                min_closed_samples,
            };
            (buffer.journal, devices, context, buffer.flushed_until)
        };

        let mut slice = Slice::default();
        for (position, (catalog, _)) in devices.iter().enumerate() {
            let mut db = self.database.reader().await?;
            slice = self
                .database
                .read(slice.add_device(&mut db, catalog, journal, &context).await)?;
            drop(db);
            let is_late = deadline.map_or(self.signals.is_closing(), |deadline| Instant::now() >= deadline);
            if slice.is_full() || position + 1 == devices.len() || is_late {
                let mut db = self.database.writer().await?;
                let outcome = std::mem::take(&mut slice).store(&mut db, journal.next_batch - 1).await;
                self.database.finish_write(db, outcome)?;
                self.size_limit.enforce().await?;
            }
            if is_late {
                return Ok(());
            }
        }

        // The devices' rows are interleaved, so deleting them device by device would rewrite each page several times.
        const DELETE: &str = "DELETE FROM journal WHERE id IN (SELECT id FROM journal WHERE id < ?1 LIMIT ?2)";
        while self
            .database
            .delete(DELETE, journal.next_batch << LOW_BITS, ROWS_PER_DELETE)
            .await?
        {}

        let mut buffer = self.buffer.lock();
        for (catalog, bytes) in devices {
            buffer.recorder(&catalog.id).journal_bytes -= bytes;
        }
        let samples = buffer.journal.samples - journal.samples;
        buffer.journal = Journal {
            first_batch: journal.next_batch,
            samples,
            since: began,
            ..buffer.journal
        };
        Ok(())
    }
}

impl Slice {
    fn is_full(&self) -> bool {
        let rows = self.closed.iter().chain(&self.open);
        self.open.len() >= SLICE_ROWS || rows.map(|row| row.data.len()).sum::<usize>() >= SLICE_BYTES
    }

    async fn add_device(
        mut self,
        db: &mut SqliteConnection,
        catalog: &TagCatalog,
        journal: Journal,
        context: &CompactionContext,
    ) -> sqlx::Result<Self> {
        let (device, tag_count, context) = (catalog.number, catalog.names.len(), context.clone());
        let blobs = journal_blobs(db, device, journal.first_batch..journal.next_batch, 0..Tick::MAX).await?;
        if blobs.is_empty() {
            return Ok(self);
        }
        let open = open_chunks(db, tag_ids(device), 0).await?;
        blocking(move || {
            let mut new_samples = vec![PackedSeries::default(); tag_count];
            journal::read(&blobs, tag_count, |tick, tag_number, point| {
                new_samples[tag_number].push(tick, point)
            })?;
            drop(blobs);
            let mut encoder = Encoder::default();
            for (tag_number, new_samples) in new_samples
                .into_iter()
                .enumerate()
                .filter(|(_, new_samples)| !new_samples.is_empty())
            {
                let open = open
                    .binary_search_by_key(&tag_number, |row| tag_number_of(row.tag))
                    .ok()
                    .map(|at| &*open[at].data);
                self.add_tag(tag_id(device, tag_number), open, &new_samples, &context, &mut encoder)?;
            }
            self.devices.push(device);
            Ok(self)
        })
        .await
    }

    fn add_tag(
        &mut self,
        tag: i64,
        open: Option<&[u8]>,
        new_samples: &PackedSeries,
        context: &CompactionContext,
        encoder: &mut Encoder,
    ) -> Result<(), Corruption> {
        let mut series = open.map_or(Ok(Series::default()), |blob| Chunk::open(blob)?.decode())?;
        let known = series.ticks().len().max(1);
        new_samples.append_to(&mut series)?;
        let ticks = series.ticks();
        let last = ticks.len() - 1;
        if last < known {
            return Ok(());
        }
        let last_good = (known..=last)
            .rev()
            .find_map(|index| Some((ticks[index], series.point(index).reading().ok()?)));
        if let Some((tick, value)) = last_good {
            self.last_values.push(LastValue {
                tag,
                value,
                unit: None,
                time: context.periods.time_of(tick),
                tick,
            });
        }

        // Of the samples that have expired, only the one still in force is kept.
        let mut first = ticks
            .partition_point(|tick| *tick <= context.expired_before)
            .saturating_sub(1);
        if last - first >= context.min_closed_samples {
            for parts_left in (1..=(last - first).div_ceil(MAX_CLOSED_SAMPLES)).rev() {
                let end = first + (last - first) / parts_left;
                self.close_chunk(tag, &series, first..=end, encoder);
                first = end;
            }
        }
        self.open.push(ChunkRow {
            tag,
            last_tick: ticks[last],
            data: encoder.encode(&series, first..=last),
        });
        Ok(())
    }

    fn close_chunk(&mut self, tag: i64, series: &Series, part: RangeInclusive<usize>, encoder: &mut Encoder) {
        let (first, last) = (*part.start(), *part.end());
        let blob = encoder.encode(series, part);
        if WASTEFUL_ROW_BYTES.contains(&blob.len()) && last - first >= 2 {
            let middle = first.midpoint(last);
            self.close_chunk(tag, series, first..=middle, encoder);
            self.close_chunk(tag, series, middle..=last, encoder);
        } else {
            self.closed.push(ChunkRow {
                tag,
                last_tick: series.ticks()[last],
                data: blob,
            });
        }
    }

    /// The same transaction that adds the chunks marks the devices' journal as compacted up to `batch`.
    async fn store(self, db: &mut SqliteConnection, batch: i64) -> sqlx::Result<()> {
        let mut db = begin_writing(db).await?;
        let inserts = [
            ("INSERT INTO chunks (tag, last_tick, data)", &self.closed),
            ("INSERT OR REPLACE INTO open_chunks (tag, last_tick, data)", &self.open),
        ];
        for (insert, rows) in inserts {
            for_rows(&mut db, [insert, ""], rows, |row, ChunkRow { tag, last_tick, data }| {
                row.push_bind(tag).push_bind(last_tick).push_bind(data);
            })
            .await?;
        }
        last_values::store(&mut db, &self.last_values).await?;
        let update = [
            "UPDATE devices SET compacted = new.column2 FROM (",
            ") AS new WHERE number = new.column1",
        ];
        for_rows(&mut db, update, &self.devices, |row, device| {
            row.push_bind(device).push_bind(batch);
        })
        .await?;
        db.commit().await
    }
}
