//! From the journal to chunks, a few devices at a time.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use sqlx::SqliteConnection;

use super::buffer::{Buffer, Journal};
use super::format::chunk::{Chunk, Encoder};
use super::format::{Damage, PackedSeries, Series, journal};
use super::last_values::{self, LastValue};
use super::recorder::Catalogue;
use super::scan::{journal_blobs, open_chunks};
use super::sql::{LOW_BITS, aside, begin_writing, for_rows, slot_of, tag_id, tag_ids};
use super::timeline::{Eras, Tick, ticks};
use super::{Store, StoreError};

/// The journal is compacted once it holds so many samples for each tag.
const SAMPLES_PER_TAG: u64 = 900;
/// Or one device has so many bytes in it: they are all in memory while it is compacted or queried.
const MAX_DEVICE_BYTES: u64 = 4 << 20;
/// Or it has so many batches: a query looks into each.
const MAX_BATCHES: i64 = 4096;
/// Or it is this old.
const MAX_WAIT: Duration = Duration::from_secs(3600);

/// A chunk with fewer samples stays open, so that a tag that seldom changes does not pay for a row each time.
const MIN_CLOSED: usize = 256;
const MAX_CLOSED: usize = 1200;
/// A row of this many bytes would have a page to itself, and leave much of it empty. Its halves fit better.
const AWKWARD_BYTES: RangeInclusive<usize> = 2010..=2500;

/// One transaction takes about so many rows, or bytes, and then lets a write's record through.
const SLICE_ROWS: usize = 2000;
const SLICE_BYTES: usize = 256 << 10;
const DELETED_AT_ONCE: i64 = 1000;

impl Buffer {
    pub fn is_due_for_compaction(&self, now: Tick) -> bool {
        let Journal { first_batch, next_batch, samples, since } = self.journal;
        let bytes = self.recorders.values().map(|recorder| recorder.journal_bytes);
        let longest_wait = MAX_WAIT.min(self.config.retention / 2);
        next_batch > first_batch
            && (samples >= SAMPLES_PER_TAG * self.tag_count().max(1) as u64
                || bytes.clone().any(|bytes| bytes >= MAX_DEVICE_BYTES)
                || bytes.sum::<u64>() >= self.config.max_size / 4
                || next_batch - first_batch >= MAX_BATCHES
                || now - since >= ticks(longest_wait))
    }
}

/// What turning the journal into chunks needs to know.
#[derive(Clone)]
struct Plan {
    eras: Eras,
    horizon: Tick,
    shortest_closed: usize,
}

/// A tag's id, the tick of the last sample, and the blob.
type ChunkRow = (i64, Tick, Vec<u8>);

/// What some devices' journal has become.
#[derive(Default)]
struct Slice {
    devices: Vec<i64>,
    closed: Vec<ChunkRow>,
    open: Vec<ChunkRow>,
    last_values: Vec<LastValue>,
}

impl Store {
    /// Compacts all that has been flushed. If it is cut short, by `deadline` or otherwise, the next call goes on.
    pub(super) async fn compact(&self, deadline: Option<Instant>) -> Result<(), StoreError> {
        let (journal, devices, plan, began) = {
            let mut buffer = self.buffer.lock();
            let horizon = buffer.horizon(self.now());
            // Open chunks are never deleted, so they may take only a small part of the size limit.
            let tags: usize = buffer.recorders.values().map(|recorder| recorder.catalogue.names.len()).sum();
            let affordable = buffer.config.max_size / 32 / tags.max(1) as u64;
            let shortest_closed = affordable.clamp(8, MIN_CLOSED as u64) as usize;
            let recorders = buffer.recorders.values().filter(|recorder| recorder.journal_bytes > 0);
            let mut devices: Vec<_> = recorders.map(|it| (it.catalogue.clone(), it.journal_bytes)).collect();
            devices.sort_unstable_by_key(|(catalogue, _)| catalogue.number);
            let plan = Plan { eras: buffer.timeline.eras().clone(), horizon, shortest_closed };
            (buffer.journal, devices, plan, buffer.flushed_until)
        };

        let mut slice = Slice::default();
        for (position, (catalogue, _)) in devices.iter().enumerate() {
            let mut db = self.database.reader().await?;
            slice = self.database.read(slice.add_device(&mut db, catalogue, journal, &plan).await)?;
            drop(db);
            let is_late = deadline.map_or(self.is_closing(), |deadline| Instant::now() >= deadline);
            if slice.is_full() || position + 1 == devices.len() || is_late {
                let mut db = self.database.writer().await?;
                let outcome = std::mem::take(&mut slice).store(&mut db, journal.next_batch - 1).await;
                self.database.settle(db, outcome)?;
                self.keep_within_size().await?;
            }
            if is_late {
                return Ok(());
            }
        }

        // The devices' rows are interleaved, so deleting them device by device would rewrite each page several times.
        const DELETE: &str = "DELETE FROM journal WHERE id IN (SELECT id FROM journal WHERE id < ?1 LIMIT ?2)";
        while self.delete(DELETE, journal.next_batch << LOW_BITS, DELETED_AT_ONCE).await? {}

        let mut buffer = self.buffer.lock();
        for (catalogue, bytes) in devices {
            buffer.recorder(&catalogue.id).journal_bytes -= bytes;
        }
        let samples = buffer.journal.samples - journal.samples;
        buffer.journal = Journal { first_batch: journal.next_batch, samples, since: began, ..buffer.journal };
        Ok(())
    }
}

impl Slice {
    fn is_full(&self) -> bool {
        let rows = self.closed.iter().chain(&self.open);
        self.open.len() >= SLICE_ROWS || rows.map(|(_, _, blob)| blob.len()).sum::<usize>() >= SLICE_BYTES
    }

    async fn add_device(
        mut self,
        db: &mut SqliteConnection,
        catalogue: &Catalogue,
        journal: Journal,
        plan: &Plan,
    ) -> sqlx::Result<Self> {
        let (device, slots, plan) = (catalogue.number, catalogue.names.len(), plan.clone());
        let blobs = journal_blobs(db, device, journal.first_batch..journal.next_batch, 0..Tick::MAX).await?;
        if blobs.is_empty() {
            return Ok(self);
        }
        let open = open_chunks(db, tag_ids(device), 0).await?;
        aside(move || {
            let mut news = vec![PackedSeries::default(); slots];
            journal::read(&blobs, slots, |tick, slot, point| news[slot].push(tick, point))?;
            drop(blobs);
            let mut encoder = Encoder::default();
            for (slot, news) in news.into_iter().enumerate().filter(|(_, news)| !news.is_empty()) {
                let open = open.binary_search_by_key(&slot, |(tag, ..)| slot_of(*tag)).ok().map(|at| &*open[at].2);
                self.add_tag(tag_id(device, slot), open, &news, &plan, &mut encoder)?;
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
        news: &PackedSeries,
        plan: &Plan,
        encoder: &mut Encoder,
    ) -> Result<(), Damage> {
        let mut series = open.map_or(Ok(Series::default()), |blob| Chunk::open(blob)?.decode())?;
        let known = series.ticks().len().max(1);
        news.append_to(&mut series)?;
        let ticks = series.ticks();
        let last = ticks.len() - 1;
        if last < known {
            return Ok(());
        }
        let last_good =
            (known..=last).rev().find_map(|index| Some((ticks[index], series.point(index).reading().ok()?)));
        if let Some((tick, value)) = last_good {
            self.last_values.push(LastValue { tag, value, unit: None, time: plan.eras.time_of(tick), tick });
        }

        // Of the samples that have expired, only the one still in force is kept.
        let mut first = ticks.partition_point(|tick| *tick <= plan.horizon).saturating_sub(1);
        if last - first >= plan.shortest_closed {
            for parts_left in (1..=(last - first).div_ceil(MAX_CLOSED)).rev() {
                let end = first + (last - first) / parts_left;
                self.close_chunk(tag, &series, first..=end, encoder);
                first = end;
            }
        }
        self.open.push((tag, ticks[last], encoder.encode(&series, first..=last)));
        Ok(())
    }

    fn close_chunk(&mut self, tag: i64, series: &Series, part: RangeInclusive<usize>, encoder: &mut Encoder) {
        let (first, last) = (*part.start(), *part.end());
        let blob = encoder.encode(series, part);
        if AWKWARD_BYTES.contains(&blob.len()) && last - first >= 2 {
            let middle = first.midpoint(last);
            self.close_chunk(tag, series, first..=middle, encoder);
            self.close_chunk(tag, series, middle..=last, encoder);
        } else {
            self.closed.push((tag, series.ticks()[last], blob));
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
            for_rows(&mut db, [insert, ""], rows, |row, (tag, last_tick, blob)| {
                row.push_bind(tag).push_bind(last_tick).push_bind(blob);
            })
            .await?;
        }
        last_values::store(&mut db, &self.last_values).await?;
        let update = ["UPDATE devices SET compacted = new.column2 FROM (", ") AS new WHERE number = new.column1"];
        for_rows(&mut db, update, &self.devices, |row, device| {
            row.push_bind(device).push_bind(batch);
        })
        .await?;
        db.commit().await
    }
}
