//! Reads history from all the places where it is kept: closed chunks, open chunks, the journal, and memory.

use std::ops::Range;

use futures_util::TryStreamExt;
use sqlx::SqliteConnection;

use super::buffer::Buffer;
use super::format::Corruption;
use super::format::journal::Records;
use super::recorder::{Recorder, TagCatalog};
use super::sql::{LOW_BITS, blocking};
use super::timeline::Tick;

/// This many chunks are in memory at once.
const CHUNKS_AT_ONCE: usize = 128;

/// Where one device's newest samples are.
///
/// Create it while holding the database's reader, and read through that same reader. Compaction needs the reader too,
/// so it cannot move samples into chunks meanwhile, which would return them twice.
pub struct Recent {
    pub catalog: TagCatalog,
    batches: Range<i64>,
    unflushed: Vec<Records>,
}

impl Recent {
    pub fn of(buffer: &Buffer, recorder: &Recorder) -> Self {
        let batches = buffer.journal.first_batch..buffer.journal.next_batch;
        Self {
            catalog: recorder.catalog.clone(),
            batches,
            unflushed: buffer.unflushed(recorder),
        }
    }

    /// The journal blobs that are not yet in chunks and reach into `ticks`, oldest first.
    pub async fn blobs(&self, db: &mut SqliteConnection, ticks: Range<Tick>) -> sqlx::Result<Vec<Vec<u8>>> {
        let mut blobs = journal_blobs(db, self.catalog.number, self.batches.clone(), ticks).await?;
        blobs.extend(self.unflushed.iter().map(Records::blob));
        Ok(blobs)
    }
}

/// A device's blobs of those batches that are not yet in chunks and reach into `ticks`, oldest first.
pub async fn journal_blobs(
    db: &mut SqliteConnection,
    device: i64,
    batches: Range<i64>,
    ticks: Range<Tick>,
) -> sqlx::Result<Vec<Vec<u8>>> {
    // One look-up for each batch. An index by device would cost a page for each device in every flush.
    const SELECT: &str = "WITH RECURSIVE batches (batch) AS ( \
            SELECT max(?2, compacted + 1) FROM devices WHERE number = ?1 \
            UNION ALL SELECT batch + 1 FROM batches WHERE batch < ?3) \
        SELECT data FROM batches CROSS JOIN journal ON id = (batch << ?6 | ?1) \
        WHERE batch < ?3 AND last_tick >= ?4 AND first_tick < ?5";
    let select = sqlx::query_scalar(SELECT)
        .bind(device)
        .bind(batches.start)
        .bind(batches.end);
    select
        .bind(ticks.start)
        .bind(ticks.end)
        .bind(LOW_BITS)
        .fetch_all(db)
        .await
}

/// A row of the table `chunks` or `open_chunks`.
#[derive(sqlx::FromRow)]
pub struct ChunkRow {
    pub tag: i64,
    /// The tick of its last sample.
    pub last_tick: Tick,
    pub data: Vec<u8>,
}

/// Receives chunks, on a blocking thread.
pub trait ChunkSink: Send + Sized + 'static {
    fn take(&mut self, tag: i64, blob: &[u8]) -> Result<(), Corruption>;

    /// Whether it needs no more chunks.
    fn is_full(&self) -> bool;
}

/// Gives `sink` the closed chunks of these tags that reach into `ticks`, tag by tag and oldest first.
pub async fn closed_chunks<S: ChunkSink>(
    db: &mut SqliteConnection,
    tags: [i64; 2],
    ticks: Range<Tick>,
    mut sink: S,
) -> sqlx::Result<S> {
    // For each tag, the last chunk that is needed is the first one that ends after the range.
    const SELECT: &str = "SELECT chunks.tag, chunks.data FROM open_chunks AS open CROSS JOIN chunks \
        ON chunks.tag = open.tag AND chunks.last_tick BETWEEN ?3 AND coalesce( \
            (SELECT min(last_tick) FROM chunks WHERE tag = open.tag AND last_tick >= ?4), ?4) \
        WHERE open.tag BETWEEN ?1 AND ?2 ORDER BY open.tag, chunks.last_tick, chunks.id";
    let select = sqlx::query_as::<_, (i64, Vec<u8>)>(SELECT).bind(tags[0]).bind(tags[1]);
    let mut rows = select.bind(ticks.start).bind(ticks.end).fetch(db);
    let mut ended = false;
    while !ended && !sink.is_full() {
        let mut group = Vec::new();
        while !ended && group.len() < CHUNKS_AT_ONCE {
            match rows.try_next().await? {
                Some(row) => group.push(row),
                None => ended = true,
            }
        }
        if !group.is_empty() {
            sink = blocking(move || {
                group
                    .iter()
                    .try_for_each(|(tag, blob)| sink.take(*tag, blob))
                    .map(|()| sink)
            })
            .await?;
        }
    }
    Ok(sink)
}

/// The open chunks of these tags, with their tags and last ticks, if they end at or after `since`.
pub async fn open_chunks(db: &mut SqliteConnection, tags: [i64; 2], since: Tick) -> sqlx::Result<Vec<ChunkRow>> {
    const SELECT: &str = "SELECT tag, last_tick, data FROM open_chunks WHERE tag BETWEEN ? AND ? AND last_tick >= ?";
    sqlx::query_as(SELECT)
        .bind(tags[0])
        .bind(tags[1])
        .bind(since)
        .fetch_all(db)
        .await
}
