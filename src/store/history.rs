//! Queries for one tag's history.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use sqlx::{Connection, SqliteConnection};

use super::StoreError;
use super::buckets::{Bucket, Grid, Steps};
use super::buffer::SharedBuffer;
use super::database::Database;
use super::format::chunk::Chunk;
use super::format::{Corruption, Point, Series, TagNumber, journal};
use super::scan::{ChunkRow, ChunkSink, Recent, closed_chunks, open_chunks};
use super::sql::{blocking, tag_id};
use super::timeline::{ClockPeriods, PeriodRange, Tick};
use crate::model::{Reading, Time};

#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub time: Time,
    pub reading: Reading,
}

#[derive(Debug, thiserror::Error)]
pub enum HistoryError {
    #[error("more than {0} samples")]
    TooMany(usize),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Works out an answer from one tag's samples, which it is given oldest first.
pub trait Query: Send + 'static {
    /// The query needs every sample that was current at some time in these ticks.
    fn ticks(&self) -> Range<Tick>;

    fn take(&mut self, in_force: Range<Tick>, point: Point);

    /// Offers a chunk's summary. Returns `true` if that is enough, so that the chunk need not be decoded.
    fn take_summary(&mut self, _chunk: &Chunk) -> bool {
        false
    }

    /// Offers all samples of a chunk at once. Returns `false` if they must be passed to `take` one by one.
    fn take_series(&mut self, _series: &Series) -> bool {
        false
    }

    fn is_full(&self) -> bool {
        false
    }
}

impl<Q: Query> ChunkSink for Q {
    fn take(&mut self, _tag: i64, blob: &[u8]) -> Result<(), Corruption> {
        let chunk = Chunk::open(blob)?;
        if self.take_summary(&chunk) {
            return Ok(());
        }
        let series = chunk.decode()?;
        if !self.take_series(&series) {
            series
                .intervals(None)
                .for_each(|(in_force, point)| Query::take(self, in_force, point));
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        Query::is_full(self)
    }
}

/// Answers queries for the history of one tag.
pub struct History {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
}

impl History {
    pub(super) fn new(database: Arc<Database>, buffer: Arc<SharedBuffer>) -> Self {
        Self { database, buffer }
    }

    /// Oldest first, starting with the sample in force at `from`; samples not yet flushed are included.
    pub async fn samples(
        &self,
        device: &str,
        tag: &str,
        from: Time,
        to: Time,
        max: usize,
    ) -> Result<Vec<Sample>, HistoryError> {
        let query = self.run_query(device, tag, |periods, expired_before| {
            let periods = periods.endless();
            let ranges = periods.ranges(from.0..to.0.saturating_add(1), expired_before);
            let start = ranges
                .iter()
                .map(|range| range.ticks.start + range.offset)
                .min()
                .unwrap_or(from.0);
            Samples {
                periods,
                ranges,
                passed: 0,
                start: Time(start),
                max,
                found: Vec::new(),
            }
        });
        let mut samples = query.await?.found;
        if samples.len() > max {
            return Err(HistoryError::TooMany(max));
        }
        // After the wall clock has stepped back, the order of the times is not that of the ticks.
        if !samples.is_sorted_by_key(|sample| sample.time) {
            samples.sort_by_key(|sample| sample.time);
            samples.dedup_by(|later, earlier| later.reading == earlier.reading);
        }
        Ok(samples)
    }

    /// One bucket for each `step` from `from` on. The last one ends at `to`.
    pub async fn buckets(
        &self,
        device: &str,
        tag: &str,
        from: Time,
        to: Time,
        step: Duration,
    ) -> Result<Vec<Bucket>, StoreError> {
        let grid = Grid::new(from, to, step)?;
        let steps = self
            .run_query(device, tag, |periods, expired_before| {
                Steps::new(grid, &periods, expired_before)
            })
            .await?;
        Ok(steps.into_buckets())
    }

    /// `make_query` is given the periods, and the tick before which history has expired.
    async fn run_query<Q: Query>(
        &self,
        device: &str,
        tag: &str,
        make_query: impl FnOnce(ClockPeriods, Tick) -> Q,
    ) -> Result<Q, StoreError> {
        let mut db = self.database.reader().await?;
        let (expired_before, periods, recent) = {
            let mut buffer = self.buffer.lock();
            let expired_before = buffer.expired_before(self.buffer.now());
            let recent = buffer
                .recorders
                .get(device)
                .map(|recorder| Recent::of(&buffer, recorder));
            (expired_before, buffer.timeline.periods().clone(), recent)
        };
        let query = make_query(periods, expired_before);
        let tag_number = recent
            .as_ref()
            .and_then(|recent| recent.catalog.names.iter().position(|name| **name == *tag));
        match recent.zip(tag_number).filter(|_| !query.ticks().is_empty()) {
            Some((recent, tag_number)) => self.database.read(feed(&mut db, &recent, tag_number, query).await),
            None => Ok(query),
        }
    }
}

async fn feed<Q: Query>(
    db: &mut SqliteConnection,
    recent: &Recent,
    tag_number: TagNumber,
    query: Q,
) -> sqlx::Result<Q> {
    let mut db = db.begin().await?;
    let (tags, ticks) = ([tag_id(recent.catalog.number, tag_number); 2], query.ticks());
    let mut query = closed_chunks(&mut db, tags, ticks.clone(), query).await?;
    if Query::is_full(&query) {
        return Ok(query);
    }
    let open = open_chunks(&mut db, tags, 0).await?.pop();
    let blobs = match open {
        Some(ChunkRow { last_tick, .. }) if last_tick >= ticks.end => Vec::new(),
        _ => recent.blobs(&mut db, 0..ticks.end).await?,
    };
    let tag_count = recent.catalog.names.len();
    blocking(move || {
        let mut series = open.map_or(Ok(Series::default()), |row| Chunk::open(&row.data)?.decode())?;
        journal::read(&blobs, tag_count, |tick, changed, point| {
            if changed == tag_number {
                series.push(tick, point);
            }
        })?;
        series
            .intervals(Some(Tick::MAX))
            .for_each(|(in_force, point)| Query::take(&mut query, in_force, point));
        Ok(query)
    })
    .await
}

struct Samples {
    periods: ClockPeriods,
    ranges: Vec<PeriodRange>,
    /// How many of the ranges end before the next sample.
    passed: usize,
    /// The earliest time in any of the ranges.
    start: Time,
    max: usize,
    found: Vec<Sample>,
}

impl Query for Samples {
    fn ticks(&self) -> Range<Tick> {
        self.ranges
            .first()
            .zip(self.ranges.last())
            .map_or(0..0, |(first, last)| first.ticks.start..last.ticks.end)
    }

    fn take(&mut self, in_force: Range<Tick>, point: Point) {
        if point.kind == Point::NOTHING.kind || Query::is_full(self) {
            return;
        }
        let tick = in_force.start;
        self.passed += self.ranges[self.passed..]
            .iter()
            .take_while(|range| range.ticks.end <= tick)
            .count();
        let reached = |range: &&PeriodRange| range.ticks.start <= tick || range.ticks.start < in_force.end;
        for range in self.ranges[self.passed..].iter().take_while(reached) {
            let mut time = Time(tick.max(range.ticks.start) + range.offset);
            if time == self.start {
                // The sample in force at the start keeps its own time.
                time = time.min(self.periods.time_of(tick));
            }
            let reading = point.reading();
            if self
                .found
                .last()
                .is_none_or(|last| last.reading != reading || last.time > time)
            {
                self.found.push(Sample { time, reading });
            }
        }
    }

    fn is_full(&self) -> bool {
        self.found.len() > self.max
    }
}
