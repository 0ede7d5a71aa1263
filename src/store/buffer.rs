//! All that the store holds in memory. The lines wait for its lock, so nothing slow happens under it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::events::PendingEvents;
use super::flush::Batch;
use super::format::journal::Records;
use super::recorder::{Catalogue, Recorder, Recording};
use super::timeline::{Tick, Timeline, ticks};
use crate::config::HistoryConfig;
use crate::live::{Device, Update};
use crate::model::Moment;

/// With so many bytes of changes waiting, they are flushed ahead of time.
const FLUSH_EARLY: usize = 3 << 20;
/// With so many, the disk is not taking them, and further ones are dropped.
const MAX_WAITING: usize = 8 << 20;

pub struct Buffer {
    pub config: HistoryConfig,
    pub timeline: Timeline,
    /// Every device in the database, attached or not.
    pub recorders: BTreeMap<Arc<str>, Recorder>,
    /// The bytes in all tails.
    pub waiting: usize,
    /// Taken from the tails, and not yet on disk.
    pub sealed: Option<Arc<Batch>>,
    pub journal: Journal,
    pub events: PendingEvents,
    /// The eras are on disk up to here.
    pub flushed_until: Tick,
    pub samples_stored: u64,
    pub samples_dropped: u64,
}

/// What is in the journal table.
#[derive(Clone, Copy, Debug)]
pub struct Journal {
    pub first_batch: i64,
    /// The number of the batch after those on disk.
    pub next_batch: i64,
    pub samples: u64,
    /// No sample in it is older, gaps apart.
    pub since: Tick,
}

impl Buffer {
    /// Whether it is time to flush.
    pub fn record(&mut self, update: &Update, now: Moment) -> bool {
        let recorder = self.recorders.get_mut(update.device.id());
        let Some(recorder) = recorder.filter(|recorder| recorder.records(&update.device)) else { return false };
        let tick = self.timeline.stamp(update.time, now);
        if self.waiting >= MAX_WAITING && recorder.recording == Recording::On {
            recorder.record_gap(tick);
            recorder.recording = Recording::Interrupted;
        }
        if recorder.recording == Recording::Interrupted {
            self.samples_dropped += update.changes.len() as u64;
            return false;
        }
        let (size, waiting) = (recorder.tail.size(), self.waiting);
        recorder.record(tick, update);
        self.waiting += recorder.tail.size() - size;
        waiting < FLUSH_EARLY && self.waiting >= FLUSH_EARLY
    }

    /// The device's recorder, which is made if it has none.
    pub fn recorder(&mut self, id: &Arc<str>) -> &mut Recorder {
        // Numbers have no holes: a device's row is never deleted.
        let number = self.recorders.len() as i64 + 1;
        let new = || Recorder::new(Catalogue { id: id.clone(), number, names: Arc::default() });
        self.recorders.entry(id.clone()).or_insert_with(new)
    }

    /// History before this tick has expired.
    pub fn horizon(&mut self, now: Moment) -> Tick {
        self.timeline.advance(now).saturating_sub(ticks(self.config.retention))
    }

    /// The devices that are being recorded.
    pub fn attached(&self) -> Vec<Arc<Device>> {
        let recording = self.recorders.values().filter(|recorder| recorder.recording != Recording::Off);
        recording.filter_map(|recorder| Some(recorder.attachment.as_ref()?.device.clone())).collect()
    }

    /// How many tags are being recorded.
    pub fn tag_count(&self) -> usize {
        self.attached().iter().map(|device| device.tags().len()).sum()
    }

    /// A copy of a device's changes that are in no batch before `journal.next_batch`, oldest first.
    pub fn unflushed(&self, recorder: &Recorder) -> Vec<Records> {
        let sealed = self.sealed.as_ref().and_then(|batch| batch.records_of(recorder.catalogue.number));
        sealed.into_iter().chain([&recorder.tail]).filter(|records| records.size() > 0).cloned().collect()
    }
}
