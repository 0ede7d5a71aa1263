//! The writes that are `queued` or `sent`, and which of them goes to its bus next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use crate::live::Device;
use crate::model::{Kind, WriteId, WriteOutcome, instant_now};
use crate::store::StoredWrite;
use crate::writes::admission;
use crate::writes::destination::Destination;

/// All times in `_ms` count from the machine's boot.
pub struct Pending {
    /// As it is on disk.
    pub write: StoredWrite,
    pub state: DispatchState,
    pub queued_at: Instant,
    pub is_stop: bool,
    pub is_command: bool,
    pub over_network: bool,
    /// It was `sent` when a restart or a reload took it from its bus.
    pub interrupted: bool,
    /// How many repeats of its key wait for a notice of its outcome.
    pub repeats: usize,
}

pub enum DispatchState {
    Waiting {
        not_before_ms: i64,
    },
    /// The bus of this device has it. Reads from `since` on count for its checks.
    Handed {
        device: Arc<Device>,
        since: Instant,
        at_ms: i64,
    },
    /// Nothing more is sent. Nobody is told the outcome until it is on disk.
    Decided {
        outcome: WriteOutcome,
        not_before_ms: i64,
    },
}

impl Pending {
    pub fn new(write: StoredWrite, destination: Option<&Destination>) -> Self {
        let tag = destination.map(|found| found.device.profile().tag(found.tag));
        Self {
            state: DispatchState::Waiting { not_before_ms: 0 },
            queued_at: instant_now(),
            is_stop: tag
                .zip(write.record.value.as_ref())
                .is_some_and(|(tag, value)| admission::is_stop(tag, value)),
            is_command: tag.is_some_and(|tag| tag.kind == Kind::Command),
            over_network: destination.is_none_or(|found| found.over_network),
            interrupted: false,
            repeats: 0,
            write,
        }
    }

    pub fn is_decided(&self) -> bool {
        matches!(self.state, DispatchState::Decided { .. })
    }

    /// Nothing of it has been sent, and it may still be.
    pub fn is_open(&self) -> bool {
        self.write.is_queued() && !self.is_decided()
    }

    /// Whether `next` must wait for this write, which is ahead of it on the same device.
    fn blocks(&self, next: &Self) -> bool {
        let same_tag = self.write.record.tag == next.write.record.tag;
        let is_sent = !self.write.is_queued();
        let is_urgent_stop = next.is_stop && next.write.urgent;
        match self.state {
            DispatchState::Waiting { .. } => same_tag && self.write.record.id < next.write.record.id,
            // A write to the same tag could still take effect after the stop, and undo it.
            DispatchState::Handed { .. } if next.is_stop => same_tag || self.is_stop && !is_sent,
            // Other commands need not wait for the many frames that set a clock.
            DispatchState::Handed { .. } => same_tag || !(self.is_command && is_sent),
            // Its frame may still arrive, and would undo a later value.
            DispatchState::Decided { .. } => {
                same_tag && is_sent && !is_urgent_stop && self.write.destination == next.write.destination
            }
        }
    }
}

/// A write that is next in its queue.
pub struct NextWrite {
    pub id: WriteId,
    pub not_before_ms: i64,
}

#[derive(Default)]
pub struct PendingWrites {
    writes: BTreeMap<WriteId, Pending>,
    by_device: BTreeMap<String, BTreeSet<WriteId>>,
    values: usize,
}

impl PendingWrites {
    pub fn insert(&mut self, pending: Pending) {
        let record = &pending.write.record;
        self.values += usize::from(!pending.write.urgent);
        self.by_device
            .entry(record.device.clone())
            .or_default()
            .insert(record.id);
        self.writes.insert(record.id, pending);
    }

    pub fn remove(&mut self, id: WriteId) -> Option<Pending> {
        let pending = self.writes.remove(&id)?;
        let device = &pending.write.record.device;
        self.values -= usize::from(!pending.write.urgent);
        if self
            .by_device
            .get_mut(device)
            .is_some_and(|ids| ids.remove(&id) && ids.is_empty())
        {
            self.by_device.remove(device);
        }
        Some(pending)
    }

    pub fn get(&self, id: WriteId) -> Option<&Pending> {
        self.writes.get(&id)
    }

    pub fn get_mut(&mut self, id: WriteId) -> Option<&mut Pending> {
        self.writes.get_mut(&id)
    }

    pub fn ids(&self) -> Vec<WriteId> {
        self.writes.keys().copied().collect()
    }

    /// How many are ordinary values.
    pub fn values(&self) -> usize {
        self.values
    }

    /// Oldest first.
    pub fn of_device(&self, device: &str) -> impl Iterator<Item = &Pending> + Clone {
        self.by_device
            .get(device)
            .into_iter()
            .flatten()
            .filter_map(|id| self.writes.get(id))
    }

    /// A device has one queue of urgent writes and one of values. Each keeps its order, except that stops go first.
    pub fn next_write(&self, device: &str, urgent: bool) -> Option<NextWrite> {
        let all = self.of_device(device);
        let waiting = all
            .clone()
            .filter(|pending| pending.write.urgent == urgent)
            .filter_map(|pending| match pending.state {
                DispatchState::Waiting { not_before_ms } => Some((pending, not_before_ms)),
                DispatchState::Handed { .. } | DispatchState::Decided { .. } => None,
            });
        let is_free = |next: &Pending| {
            let record = &next.write.record;
            // A tag can have urgent and ordinary values, and those keep their order too.
            let mut ahead = all.clone().filter(|other| {
                other.write.urgent == urgent
                    || other.write.record.tag == record.tag && other.write.record.id < record.id
            });
            !ahead.any(|other| other.blocks(next))
        };
        let stops = waiting.clone().filter(|(pending, _)| pending.is_stop);
        // Every stop may be blocked by an older write, which must then go first.
        let (next, not_before_ms) = stops.chain(waiting.take(1)).find(|(next, _)| is_free(next))?;
        Some(NextWrite {
            id: next.write.record.id,
            not_before_ms,
        })
    }
}
