//! Replays all devices' changes in the order in which they were recorded.
//!
//! History is stored tag by tag. So a short window of time is read for all tags and sorted, and then returned page by
//! page.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use sqlx::{Connection, SqliteConnection};

use super::StoreError;
use super::buffer::SharedBuffer;
use super::database::Database;
use super::format::chunk::Chunk;
use super::format::{Corruption, Point, TagNumber, journal};
use super::recorder::TagCatalog;
use super::scan::{ChunkSink, Recent, closed_chunks, open_chunks};
use super::sql::{blocking, tag_ids, tag_number_of};
use super::timeline::Tick;
use crate::live::Device;
use crate::model::{Kind, Reading, Time};

/// A page has about this many changes.
const CHANGES_PER_PAGE: usize = 2000;
/// Reading a window decodes a chunk of every tag. That is worth its cost only with several changes for each tag.
const WINDOW_CHANGES_PER_TAG: usize = 16;
const MIN_WINDOW_CHANGES: usize = 32_000;
const FIRST_WINDOW_TICKS: Tick = 10_000;

/// A position in the order in which history was recorded. A stepped wall clock does not disturb it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor(pub i64);

/// What changed on one device at one time, for backfill. Live tags only.
#[derive(Clone, Debug, PartialEq)]
pub struct ChangeSet {
    pub device: Arc<str>,
    pub time: Time,
    pub changes: Vec<(Arc<str>, Reading)>,
}

/// All changes in a range of ticks.
struct Window {
    ticks: Range<Tick>,
    /// One for each device that was attached when the window was read.
    catalogs: Vec<TagCatalog>,
    changes: Vec<Change>,
    /// The text values. The number of a change to a text is an index into this.
    texts: Vec<Box<str>>,
    /// If the window reaches this many changes, it is dropped and a shorter one is read.
    max_changes: usize,
    /// Which tags of the device that is being read are live tags, by tag number.
    is_live: Vec<bool>,
}

struct Change {
    tick: Tick,
    number: i64,
    /// An index into the window's catalogues.
    device: u32,
    /// The tag number, and the point's kind in the low byte.
    tag_and_kind: u32,
}

impl Change {
    fn tag_number(&self) -> TagNumber {
        self.tag_and_kind as TagNumber >> 8
    }
}

impl Window {
    fn add(&mut self, tick: Tick, tag_number: TagNumber, point: Point) {
        if !self.ticks.contains(&tick)
            || point.is_blank()
            || self.is_live.get(tag_number) != Some(&true)
            || self.is_full()
        {
            return;
        }
        let mut number = point.number;
        if point.is_text() {
            number = self.texts.len() as i64;
            self.texts.push(point.text.into());
        }
        let device = self.catalogs.len() as u32 - 1;
        self.changes.push(Change {
            tick,
            number,
            device,
            tag_and_kind: (tag_number as u32) << 8 | u32::from(point.kind),
        });
    }

    fn describe(&self, change: &Change) -> (Arc<str>, Reading) {
        let mut point = Point::plain(change.tag_and_kind as u8, change.number);
        if point.is_text() {
            point.text = &self.texts[change.number as usize];
        }
        (
            self.catalogs[change.device as usize].names[change.tag_number()].clone(),
            point.reading(),
        )
    }

    /// The first changes in `ticks`, and the tick before which they are complete.
    fn page(&self, ticks: Range<Tick>) -> (&[Change], Tick) {
        let position = |tick| self.changes.partition_point(|change| change.tick < tick);
        let start = position(ticks.start);
        let full = self
            .changes
            .get(start + CHANGES_PER_PAGE)
            .map_or(Tick::MAX, |change| change.tick + 1);
        let end = full.min(ticks.end).min(self.ticks.end);
        (&self.changes[start..position(end)], end)
    }

    async fn gather(mut self, db: &mut SqliteConnection, recent: Recent, device: &Device) -> sqlx::Result<Self> {
        let profile = device.profile();
        let is_live = |name: &Arc<str>| {
            profile
                .find(name)
                .is_some_and(|tag| profile.tag(tag).kind == Kind::Live)
        };
        self.is_live = recent.catalog.names.iter().map(is_live).collect();
        self.catalogs.push(recent.catalog.clone());

        let mut db = db.begin().await?;
        let (tags, ticks) = (tag_ids(recent.catalog.number), self.ticks.clone());
        self = closed_chunks(&mut db, tags, ticks.clone(), self).await?;
        let open = open_chunks(&mut db, tags, ticks.start).await?;
        let blobs = recent.blobs(&mut db, ticks).await?;
        blocking(move || {
            open.iter().try_for_each(|row| self.take(row.tag, &row.data))?;
            journal::read(&blobs, self.is_live.len(), |tick, tag_number, point| {
                self.add(tick, tag_number, point)
            })?;
            Ok(self)
        })
        .await
    }
}

impl ChunkSink for Window {
    fn take(&mut self, tag: i64, blob: &[u8]) -> Result<(), Corruption> {
        let (chunk, tag_number) = (Chunk::open(blob)?, tag_number_of(tag));
        if chunk.ticks.start < self.ticks.end && self.is_live.get(tag_number) == Some(&true) {
            let series = chunk.decode()?;
            // The first sample is the previous chunk's last.
            let first = series.ticks().partition_point(|tick| *tick < self.ticks.start).max(1);
            for index in first..series.ticks().partition_point(|tick| *tick < self.ticks.end) {
                self.add(series.ticks()[index], tag_number, series.point(index));
            }
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        // A window of one tick cannot be made shorter. It is small anyway, as no tag changes often within a tick.
        self.changes.len() >= self.max_changes && self.ticks.end - self.ticks.start > 1
    }
}

/// Reads recorded changes from a cursor on, so that a service can send what its consumer has missed.
pub struct Replay {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    /// Kept from one page to the next, because it is costly to gather.
    window: Mutex<Option<Window>>,
}

impl Replay {
    pub(super) fn new(database: Arc<Database>, buffer: Arc<SharedBuffer>) -> Self {
        Self {
            database,
            buffer,
            window: Mutex::default(),
        }
    }

    /// A cursor after everything that has been recorded so far. This does not read the database.
    pub fn cursor(&self) -> Cursor {
        self.buffer.lock().timeline.cursor(self.buffer.now())
    }

    /// The next page of changes between `from` and `until`, oldest first, and the cursor for the page after it. That
    /// cursor is `until` when there are no more changes.
    pub async fn page(&self, from: Cursor, until: Cursor) -> Result<(Vec<ChangeSet>, Cursor), StoreError> {
        let until_now = until.min(self.cursor());
        let mut ticks = if from < until_now {
            from.ticks_until(until_now)
        } else {
            0..0
        };
        ticks.start = ticks.start.max(self.buffer.lock().expired_before(self.buffer.now()));
        let mut window = self.window.lock().take();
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
            let periods = self.buffer.lock().timeline.periods().clone();
            let together = changes.chunk_by(|a, b| (a.tick, a.device) == (b.tick, b.device));
            // A tag that changed twice within a tick needs two messages.
            let messages = together.flat_map(|changes| changes.chunk_by(|a, b| a.tag_number() != b.tag_number()));
            let page = messages.map(|changes| ChangeSet {
                device: current.catalogs[changes[0].device as usize].id.clone(),
                time: periods.time_of(changes[0].tick),
                changes: changes.iter().map(|change| current.describe(change)).collect(),
            });
            let page = page.collect();
            if ticks.is_empty() {
                return Ok((page, until));
            }
            *self.window.lock() = Some(current);
            return Ok((page, Cursor::before(end)));
        }
        Ok((Vec::new(), until))
    }

    /// Reads a window at the start of `ticks`. Its length is estimated from how full the previous one was.
    async fn next_window(&self, previous: Option<Window>, ticks: Range<Tick>) -> Result<Window, StoreError> {
        let max_changes = MIN_WINDOW_CHANGES.max(self.buffer.lock().tag_count() * WINDOW_CHANGES_PER_TAG);
        let mut length = previous.map_or(FIRST_WINDOW_TICKS, |previous| {
            let growth = (0.75 * max_changes as f64 / previous.changes.len() as f64).min(8.0);
            ((previous.ticks.end - previous.ticks.start) as f64 * growth) as Tick
        });
        loop {
            length = length.clamp(1, ticks.end - ticks.start);
            let mut window = self
                .gather_window(ticks.start..ticks.start + length, max_changes)
                .await?;
            if !window.is_full() {
                return self.database.read(
                    blocking(move || {
                        window
                            .changes
                            .sort_by_key(|change| (change.tick, change.device, change.tag_number()));
                        Ok(window)
                    })
                    .await,
                );
            }
            length /= 4;
        }
    }

    async fn gather_window(&self, ticks: Range<Tick>, max_changes: usize) -> Result<Window, StoreError> {
        let mut window = Window {
            ticks,
            catalogs: Vec::new(),
            changes: Vec::new(),
            texts: Vec::new(),
            max_changes,
            is_live: Vec::new(),
        };
        let devices = self.buffer.lock().attached();
        for device in devices {
            let mut db = self.database.reader().await?;
            let recent = {
                let buffer = self.buffer.lock();
                buffer
                    .recorders
                    .get(device.id())
                    .map(|recorder| Recent::of(&buffer, recorder))
            };
            if let Some(recent) = recent.filter(|_| !window.is_full()) {
                window = self.database.read(window.gather(&mut db, recent, &device).await)?;
            }
        }
        Ok(window)
    }
}
