//! The changes that a group of requests makes to the queue. They are collected here, and stored in one transaction.

use std::collections::BTreeMap;

use super::pending::{Pending, PendingWrites};
use crate::model::RejectionKind::QueueFull;
use crate::model::{Clock, WriteId, WriteOutcome, WriteRejection, WriteState};
use crate::store::StoredWrite;
use crate::writes::destination::Destination;

const MAX_VALUES_PER_DEVICE: usize = 256;
const MAX_URGENT_PER_DEVICE: usize = 32;
/// Stops are counted separately, so that a full queue never rejects one.
const MAX_STOPS_PER_DEVICE: usize = 32;
const MAX_VALUES: usize = 4096;

/// Nothing in it takes effect until it is stored.
#[derive(Default)]
pub struct Batch {
    /// The writes that were admitted. One may be displaced by a later one before either is stored.
    pub admitted: Vec<Pending>,
    pub rejected: Vec<StoredWrite>,
    /// Writes on disk that are displaced, or whose retry window is renewed.
    pub changed: BTreeMap<WriteId, StoredWrite>,
}

impl Batch {
    /// Ends the queued writes that `new` supersedes or cancels. Returns whether there were any.
    pub fn displace(
        &mut self,
        new: &Pending,
        destination: &Destination,
        queued: &PendingWrites,
        clock: &dyn Clock,
    ) -> bool {
        let profile = destination.device.profile();
        let tag = profile.tag(destination.tag);
        let (Some(writing), Some(value)) = (&tag.writing, &new.write.record.value) else {
            return false;
        };
        let outcome = |old: &Pending| -> Option<WriteOutcome> {
            let old_tag = &*old.write.record.tag;
            let same_tag = old_tag == &*tag.name;
            let cancels = writing
                .cancels
                .iter()
                .any(|other| *profile.tag(*other).name == *old_tag);
            if cancels || same_tag && new.is_stop && !old.is_stop {
                Some(WriteState::Cancelled.because(format!("withdrawn by a write of {value} to {}", tag.name)))
            } else {
                (same_tag && tag.supersedes(value, old.write.record.value.as_ref()?))
                    .then(|| WriteState::Superseded.because(format!("replaced by the value {value}")))
            }
        };
        let device = &new.write.record.device;
        let mut any = false;
        for old in queued.of_device(device).filter(|old| old.is_open()) {
            if let Some(outcome) = outcome(old).filter(|_| !self.changed.contains_key(&old.write.record.id)) {
                self.changed
                    .insert(old.write.record.id, old.write.ended(outcome, clock));
                any = true;
            }
        }
        for old in self
            .admitted
            .iter_mut()
            .filter(|old| old.is_open() && old.write.record.device == *device)
        {
            if let Some(outcome) = outcome(old) {
                old.write = old.write.ended(outcome, clock);
                any = true;
            }
        }
        any
    }

    /// Fails if the queue, with this batch in it, has no room for `new`.
    pub fn check_room(&self, new: &Pending, queued: &PendingWrites) -> Result<(), WriteRejection> {
        let device = &*new.write.record.device;
        let admitted = self.admitted.iter().filter(|pending| pending.is_open());
        let stored = queued
            .of_device(device)
            .filter(|old| !self.changed.contains_key(&old.write.record.id));
        let own = stored.chain(admitted.clone().filter(|old| old.write.record.device == device));
        let alike = own
            .filter(|old| old.is_stop == new.is_stop && old.write.urgent == new.write.urgent)
            .count();
        let max = match new.write.urgent {
            _ if new.is_stop => MAX_STOPS_PER_DEVICE,
            true => MAX_URGENT_PER_DEVICE,
            false => MAX_VALUES_PER_DEVICE,
        };
        let full = |whose: &str, max: usize| {
            Err(QueueFull.because(format!(
                "{whose} already has {max} such writes waiting; try again when some have ended"
            )))
        };
        if alike >= max {
            return full(device, max);
        }
        let displaced = self
            .changed
            .values()
            .filter(|old| !old.urgent && old.retry_window.is_none())
            .count();
        let values = queued.values() + admitted.filter(|pending| !pending.write.urgent).count();
        if !new.write.urgent && !new.is_stop && values >= MAX_VALUES + displaced {
            return full("the gateway", MAX_VALUES);
        }
        Ok(())
    }
}
