//! The history that the store holds in memory. The buses wait for its lock, so nothing slow is done under it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::flush::Batch;
use super::format::journal::Records;
use super::recorder::{Recorder, Recording, TagCatalog};
use super::timeline::{Tick, Timeline, ticks};
use crate::config::HistoryConfig;
use crate::live::{Device, Update};
use crate::model::Moment;

/// When this many bytes of changes are waiting, they are flushed before the interval is over.
const EARLY_FLUSH_BYTES: usize = 3 << 20;
/// When this many bytes are waiting, the disk is not taking them, and further changes are dropped.
const MAX_WAITING_BYTES: usize = 8 << 20;

/// Tells the time. Tests use a clock that they can set.
pub type Clock = Box<dyn Fn() -> Moment + Send + Sync>;

/// The buffer behind its lock, with the clock that moves its timeline.
pub struct SharedBuffer {
    buffer: Mutex<Buffer>,
    clock: Clock,
}

impl SharedBuffer {
    pub fn new(buffer: Buffer, clock: Clock) -> Self {
        Self {
            buffer: Mutex::new(buffer),
            clock,
        }
    }

    /// To avoid a deadlock, code that also needs a device's state must lock that state first.
    pub fn lock(&self) -> MutexGuard<'_, Buffer> {
        self.buffer.lock()
    }

    pub fn now(&self) -> Moment {
        (self.clock)()
    }

    /// The present tick.
    pub fn tick(&self) -> Tick {
        self.lock().timeline.advance(self.now())
    }
}

pub struct Buffer {
    pub config: HistoryConfig,
    pub timeline: Timeline,
    /// Every device in the database, attached or not.
    pub recorders: BTreeMap<Arc<str>, Recorder>,
    /// The size of all recorders' pending changes, in bytes.
    pub waiting: usize,
    /// The batch that has been taken from the recorders, and is not yet on disk.
    pub sealed: Option<Arc<Batch>>,
    pub journal: Journal,
    /// The clock periods are on disk up to this tick.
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
    /// No sample in the journal is older than this, except for the marks of gaps.
    pub since: Tick,
}

impl Buffer {
    /// Records the update, and returns whether the buffer should now be flushed early.
    pub fn record(&mut self, update: &Update, now: Moment) -> bool {
        let recorder = self.recorders.get_mut(update.device.id());
        let Some(recorder) = recorder.filter(|recorder| recorder.records(&update.device)) else {
            return false;
        };
        let tick = self.timeline.stamp(update.time, now);
        if self.waiting >= MAX_WAITING_BYTES && recorder.recording == Recording::On {
            recorder.record_gap(tick);
            recorder.recording = Recording::Interrupted;
        }
        if recorder.recording == Recording::Interrupted {
            self.samples_dropped += update.changes.len() as u64;
            return false;
        }
        let (size, waiting) = (recorder.pending.size(), self.waiting);
        recorder.record(tick, update);
        self.waiting += recorder.pending.size() - size;
        waiting < EARLY_FLUSH_BYTES && self.waiting >= EARLY_FLUSH_BYTES
    }

    /// The device's recorder, which is made if it has none.
    pub fn recorder(&mut self, id: &Arc<str>) -> &mut Recorder {
        // Numbers have no holes: a device's row is never deleted.
        let number = self.recorders.len() as i64 + 1;
        let new = || {
            Recorder::new(TagCatalog {
                id: id.clone(),
                number,
                names: Arc::default(),
            })
        };
        self.recorders.entry(id.clone()).or_insert_with(new)
    }

    /// History before this tick has expired.
    pub fn expired_before(&mut self, now: Moment) -> Tick {
        self.timeline.advance(now).saturating_sub(ticks(self.config.retention))
    }

    /// The devices that are being recorded.
    pub fn attached(&self) -> Vec<Arc<Device>> {
        let recording = self
            .recorders
            .values()
            .filter(|recorder| recorder.recording != Recording::Off);
        recording
            .filter_map(|recorder| Some(recorder.attachment.as_ref()?.device.clone()))
            .collect()
    }

    /// How many tags are being recorded.
    pub fn tag_count(&self) -> usize {
        self.attached().iter().map(|device| device.tags().len()).sum()
    }

    /// A copy of a device's changes that are in no batch before `journal.next_batch`, oldest first.
    pub fn unflushed(&self, recorder: &Recorder) -> Vec<Records> {
        let sealed = self
            .sealed
            .as_ref()
            .and_then(|batch| batch.records_of(recorder.catalog.number));
        sealed
            .into_iter()
            .chain([&recorder.pending])
            .filter(|records| records.size() > 0)
            .cloned()
            .collect()
    }
}
