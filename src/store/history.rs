//! One tag's history, sample by sample.

use std::ops::Range;

use sqlx::{Connection, SqliteConnection};

use super::format::chunk::Chunk;
use super::format::{Damage, Point, Series, Slot, journal};
use super::scan::{ChunkSink, Recent, closed_chunks, open_chunks};
use super::sql::{aside, tag_id};
use super::timeline::{Eras, Stretch, Tick};
use super::{Store, StoreError};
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
    /// It needs the samples that were in force in these.
    fn ticks(&self) -> Range<Tick>;

    fn take(&mut self, in_force: Range<Tick>, point: Point);

    /// Whether it could do with the chunk's summary.
    fn take_summary(&mut self, _chunk: &Chunk) -> bool {
        false
    }

    /// Whether it could take all of a chunk's samples at once.
    fn take_series(&mut self, _series: &Series) -> bool {
        false
    }

    fn is_full(&self) -> bool {
        false
    }
}

impl<Q: Query> ChunkSink for Q {
    fn take(&mut self, _tag: i64, blob: &[u8]) -> Result<(), Damage> {
        let chunk = Chunk::open(blob)?;
        if self.take_summary(&chunk) {
            return Ok(());
        }
        let series = chunk.decode()?;
        if !self.take_series(&series) {
            series.spans(None).for_each(|(in_force, point)| Query::take(self, in_force, point));
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        Query::is_full(self)
    }
}

impl Store {
    /// Oldest first, starting with the sample in force at `from`; samples not yet flushed are included.
    pub async fn history(
        &self,
        device: &str,
        tag: &str,
        from: Time,
        to: Time,
        most: usize,
    ) -> Result<Vec<Sample>, HistoryError> {
        let query = self.run_query(device, tag, |eras, horizon| {
            let eras = eras.endless();
            let stretches = eras.stretches(from.0..to.0.saturating_add(1), horizon);
            let start = stretches.iter().map(|stretch| stretch.ticks.start + stretch.offset).min().unwrap_or(from.0);
            Samples { eras, stretches, passed: 0, start: Time(start), most, found: Vec::new() }
        });
        let mut samples = query.await?.found;
        if samples.len() > most {
            return Err(HistoryError::TooMany(most));
        }
        // After the wall clock has stepped back, the order of the times is not that of the ticks.
        if !samples.is_sorted_by_key(|sample| sample.time) {
            samples.sort_by_key(|sample| sample.time);
            samples.dedup_by(|later, earlier| later.reading == earlier.reading);
        }
        Ok(samples)
    }

    /// `plan` is given the eras, and the tick before which history has expired.
    pub(super) async fn run_query<Q: Query>(
        &self,
        device: &str,
        tag: &str,
        plan: impl FnOnce(Eras, Tick) -> Q,
    ) -> Result<Q, StoreError> {
        let mut db = self.database.reader().await?;
        let (horizon, eras, recent) = {
            let mut buffer = self.buffer.lock();
            let horizon = buffer.horizon(self.now());
            let recent = buffer.recorders.get(device).map(|recorder| Recent::of(&buffer, recorder));
            (horizon, buffer.timeline.eras().clone(), recent)
        };
        let query = plan(eras, horizon);
        let slot = recent.as_ref().and_then(|recent| recent.catalogue.names.iter().position(|name| **name == *tag));
        match recent.zip(slot).filter(|_| !query.ticks().is_empty()) {
            Some((recent, slot)) => self.database.read(feed(&mut db, &recent, slot, query).await),
            None => Ok(query),
        }
    }
}

async fn feed<Q: Query>(db: &mut SqliteConnection, recent: &Recent, slot: Slot, query: Q) -> sqlx::Result<Q> {
    let mut db = db.begin().await?;
    let (tags, ticks) = ([tag_id(recent.catalogue.number, slot); 2], query.ticks());
    let mut query = closed_chunks(&mut db, tags, ticks.clone(), query).await?;
    if Query::is_full(&query) {
        return Ok(query);
    }
    let open = open_chunks(&mut db, tags, 0).await?.pop();
    let blobs = match open {
        Some((_, last_tick, _)) if last_tick >= ticks.end => Vec::new(),
        _ => recent.blobs(&mut db, 0..ticks.end).await?,
    };
    let slots = recent.catalogue.names.len();
    aside(move || {
        let mut series = open.map_or(Ok(Series::default()), |(_, _, blob)| Chunk::open(&blob)?.decode())?;
        journal::read(&blobs, slots, |tick, changed, point| {
            if changed == slot {
                series.push(tick, point);
            }
        })?;
        series.spans(Some(Tick::MAX)).for_each(|(in_force, point)| Query::take(&mut query, in_force, point));
        Ok(query)
    })
    .await
}

struct Samples {
    eras: Eras,
    stretches: Vec<Stretch>,
    /// So many stretches lie before the samples to come.
    passed: usize,
    /// The earliest time in any stretch.
    start: Time,
    most: usize,
    found: Vec<Sample>,
}

impl Query for Samples {
    fn ticks(&self) -> Range<Tick> {
        self.stretches
            .first()
            .zip(self.stretches.last())
            .map_or(0..0, |(first, last)| first.ticks.start..last.ticks.end)
    }

    fn take(&mut self, in_force: Range<Tick>, point: Point) {
        if point.kind == Point::NOTHING.kind || Query::is_full(self) {
            return;
        }
        let tick = in_force.start;
        self.passed += self.stretches[self.passed..].iter().take_while(|stretch| stretch.ticks.end <= tick).count();
        let reached = |stretch: &&Stretch| stretch.ticks.start <= tick || stretch.ticks.start < in_force.end;
        for stretch in self.stretches[self.passed..].iter().take_while(reached) {
            let mut time = Time(tick.max(stretch.ticks.start) + stretch.offset);
            if time == self.start {
                // The sample in force at the start keeps its own time.
                time = time.min(self.eras.time_of(tick));
            }
            let reading = point.reading();
            if self.found.last().is_none_or(|last| last.reading != reading || last.time > time) {
                self.found.push(Sample { time, reading });
            }
        }
    }

    fn is_full(&self) -> bool {
        self.found.len() > self.most
    }
}
