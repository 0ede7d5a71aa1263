//! Replays all devices' changes in the order in which they were recorded.
//!
//! History lies tag by tag, so a short window of it is gathered and sorted, and then handed out a page at a time.

use std::ops::Range;
use std::sync::Arc;

use sqlx::{Connection, SqliteConnection};

use super::format::chunk::Chunk;
use super::format::{Damage, Point, Slot, journal};
use super::recorder::Catalogue;
use super::scan::{ChunkSink, Recent, closed_chunks, open_chunks};
use super::sql::{aside, slot_of, tag_ids};
use super::timeline::Tick;
use super::{Store, StoreError};
use crate::live::Device;
use crate::model::{Kind, Reading, Time};

/// About so many changes are returned at once.
const PAGE: usize = 2000;
/// A window decodes a chunk of every tag, so it must hold some changes of each to be worth that.
const WINDOW_CHANGES_PER_TAG: usize = 16;
const MIN_WINDOW: usize = 32_000;
const FIRST_WINDOW_TICKS: Tick = 10_000;

/// A position in the order in which history was recorded. A stepped wall clock does not disturb it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor(pub i64);

/// What changed on one device at one time, for backfill. Live tags only.
#[derive(Clone, Debug, PartialEq)]
pub struct Missed {
    pub device: Arc<str>,
    pub time: Time,
    pub changes: Vec<(Arc<str>, Reading)>,
}

/// All changes in some ticks.
pub struct Window {
    ticks: Range<Tick>,
    /// Those of the devices that were attached.
    catalogues: Vec<Catalogue>,
    changes: Vec<Change>,
    /// What the numbers of text points stand for.
    texts: Vec<Box<str>>,
    /// With this many changes it is given up for a shorter one.
    room: usize,
    /// By slot, for the device that is being gathered.
    is_live: Vec<bool>,
}

struct Change {
    tick: Tick,
    number: i64,
    /// An index into the window's catalogues.
    device: u32,
    /// The slot, and the point's kind in the low byte.
    slot_and_kind: u32,
}

impl Change {
    fn slot(&self) -> Slot {
        self.slot_and_kind as Slot >> 8
    }
}

impl Window {
    fn add(&mut self, tick: Tick, slot: Slot, point: Point) {
        if !self.ticks.contains(&tick) || point.is_blank() || self.is_live.get(slot) != Some(&true) || self.is_full() {
            return;
        }
        let mut number = point.number;
        if point.is_text() {
            number = self.texts.len() as i64;
            self.texts.push(point.text.into());
        }
        let device = self.catalogues.len() as u32 - 1;
        self.changes.push(Change { tick, number, device, slot_and_kind: (slot as u32) << 8 | u32::from(point.kind) });
    }

    fn describe(&self, change: &Change) -> (Arc<str>, Reading) {
        let mut point = Point::plain(change.slot_and_kind as u8, change.number);
        if point.is_text() {
            point.text = &self.texts[change.number as usize];
        }
        (self.catalogues[change.device as usize].names[change.slot()].clone(), point.reading())
    }

    /// The first changes in `ticks`, and the tick before which they are complete.
    fn page(&self, ticks: Range<Tick>) -> (&[Change], Tick) {
        let position = |tick| self.changes.partition_point(|change| change.tick < tick);
        let start = position(ticks.start);
        let full = self.changes.get(start + PAGE).map_or(Tick::MAX, |change| change.tick + 1);
        let end = full.min(ticks.end).min(self.ticks.end);
        (&self.changes[start..position(end)], end)
    }

    async fn gather(mut self, db: &mut SqliteConnection, recent: Recent, device: &Device) -> sqlx::Result<Self> {
        let profile = device.profile();
        let is_live = |name: &Arc<str>| profile.find(name).is_some_and(|tag| profile.tag(tag).kind == Kind::Live);
        self.is_live = recent.catalogue.names.iter().map(is_live).collect();
        self.catalogues.push(recent.catalogue.clone());

        let mut db = db.begin().await?;
        let (tags, ticks) = (tag_ids(recent.catalogue.number), self.ticks.clone());
        self = closed_chunks(&mut db, tags, ticks.clone(), self).await?;
        let open = open_chunks(&mut db, tags, ticks.start).await?;
        let blobs = recent.blobs(&mut db, ticks).await?;
        aside(move || {
            open.iter().try_for_each(|(tag, _, blob)| self.take(*tag, blob))?;
            journal::read(&blobs, self.is_live.len(), |tick, slot, point| self.add(tick, slot, point))?;
            Ok(self)
        })
        .await
    }
}

impl ChunkSink for Window {
    fn take(&mut self, tag: i64, blob: &[u8]) -> Result<(), Damage> {
        let (chunk, slot) = (Chunk::open(blob)?, slot_of(tag));
        if chunk.ticks.start < self.ticks.end && self.is_live.get(slot) == Some(&true) {
            let series = chunk.decode()?;
            // The first sample is the previous chunk's last.
            let first = series.ticks().partition_point(|tick| *tick < self.ticks.start).max(1);
            for index in first..series.ticks().partition_point(|tick| *tick < self.ticks.end) {
                self.add(series.ticks()[index], slot, series.point(index));
            }
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        // One tick cannot be halved, and holds few changes of any tag.
        self.changes.len() >= self.room && self.ticks.end - self.ticks.start > 1
    }
}

impl Store {
    /// Everything recorded so far lies before this. Cheap.
    pub fn cursor(&self) -> Cursor {
        self.buffer.lock().timeline.cursor(self.now())
    }

    /// The next few changes from `from` up to `until`, oldest first, and the cursor to go on from, which is `until`
    /// when there are no more. Its memory is bounded.
    pub async fn missed(&self, from: Cursor, until: Cursor) -> Result<(Vec<Missed>, Cursor), StoreError> {
        let until_now = until.min(self.cursor());
        let mut ticks = if from < until_now { from.ticks_until(until_now) } else { 0..0 };
        ticks.start = ticks.start.max(self.buffer.lock().horizon(self.now()));
        let mut window = self.backfill.lock().take();
        while !ticks.is_empty() {
            let current = match window {
                Some(window) if window.ticks.contains(&ticks.start) => window,
                previous => self.next_window(previous, ticks.clone()).await?,
            };
            let (changes, end) = current.page(ticks.clone());
            ticks.start = end;
            if changes.is_empty() {
                window = Some(current);
                continue;
            }
            let eras = self.buffer.lock().timeline.eras().clone();
            let together = changes.chunk_by(|a, b| (a.tick, a.device) == (b.tick, b.device));
            // A tag that changed twice within a tick needs two messages.
            let messages = together.flat_map(|changes| changes.chunk_by(|a, b| a.slot() != b.slot()));
            let missed = messages.map(|changes| Missed {
                device: current.catalogues[changes[0].device as usize].id.clone(),
                time: eras.time_of(changes[0].tick),
                changes: changes.iter().map(|change| current.describe(change)).collect(),
            });
            let missed = missed.collect();
            if ticks.is_empty() {
                return Ok((missed, until));
            }
            *self.backfill.lock() = Some(current);
            return Ok((missed, Cursor::before(end)));
        }
        Ok((Vec::new(), until))
    }

    /// A window at the start of `ticks`, as long as the previous one suggests will fit.
    async fn next_window(&self, previous: Option<Window>, ticks: Range<Tick>) -> Result<Window, StoreError> {
        let room = MIN_WINDOW.max(self.buffer.lock().tag_count() * WINDOW_CHANGES_PER_TAG);
        let mut length = previous.map_or(FIRST_WINDOW_TICKS, |previous| {
            let growth = (0.75 * room as f64 / previous.changes.len() as f64).min(8.0);
            ((previous.ticks.end - previous.ticks.start) as f64 * growth) as Tick
        });
        loop {
            length = length.clamp(1, ticks.end - ticks.start);
            let mut window = self.gather_window(ticks.start..ticks.start + length, room).await?;
            if !window.is_full() {
                return self.database.read(
                    aside(move || {
                        window.changes.sort_by_key(|change| (change.tick, change.device, change.slot()));
                        Ok(window)
                    })
                    .await,
                );
            }
            length /= 4;
        }
    }

    async fn gather_window(&self, ticks: Range<Tick>, room: usize) -> Result<Window, StoreError> {
        let mut window =
            Window { ticks, catalogues: Vec::new(), changes: Vec::new(), texts: Vec::new(), room, is_live: Vec::new() };
        let devices = self.buffer.lock().attached();
        for device in devices {
            let mut db = self.database.reader().await?;
            let recent = {
                let buffer = self.buffer.lock();
                buffer.recorders.get(device.id()).map(|recorder| Recent::of(&buffer, recorder))
            };
            if let Some(recent) = recent.filter(|_| !window.is_full()) {
                window = self.database.read(window.gather(&mut db, recent, &device).await)?;
            }
        }
        Ok(window)
    }
}
