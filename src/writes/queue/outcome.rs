//! How a write ends: its outcome is decided, then stored, and only then announced.

use std::sync::Arc;

use super::pending::{DispatchState, Pending};
use super::retries::{self, Signature};
use super::{Queue, RETRY_MS, boot_ms};
use crate::live::Notice;
use crate::model::{WriteId, WriteOutcome, WriteRecord, WriteState};
use crate::store::{StoreError, StoredWrite};
use crate::writes::WriteMessage;

impl Queue {
    /// Decides the write's outcome, so that nothing more of it is sent. A later outcome for the same write is ignored.
    pub(super) async fn decide(&mut self, id: WriteId, outcome: WriteOutcome) {
        let Some(pending) = self.pending.get(id).filter(|pending| !pending.is_decided()) else {
            return;
        };
        if outcome.state == WriteState::Unknown && pending.write.guards_retries {
            // A client that did not wait for this outcome may have asked again already.
            let signature = Signature::of(&pending.write.record);
            let is_retry = |other: &&Pending| {
                other.is_open() && other.write.may_be_retry() && Signature::of(&other.write.record) == signature
            };
            let others = self.pending.of_device(&pending.write.record.device).filter(is_retry);
            let detail = format!(
                "it repeats write {id}, which may have been carried out; {}",
                retries::RETRY_ADVICE
            );
            for other in others.map(|other| other.write.record.id).collect::<Vec<_>>() {
                self.set_outcome(other, WriteState::Cancelled.because(&detail)).await;
            }
        }
        self.set_outcome(id, outcome).await;
    }

    async fn set_outcome(&mut self, id: WriteId, outcome: WriteOutcome) {
        let Some(pending) = self.pending.get_mut(id) else {
            return;
        };
        let not_before_ms = match pending.state {
            DispatchState::Waiting { not_before_ms } if pending.interrupted => not_before_ms,
            _ => 0,
        };
        self.outcomes.insert(id, not_before_ms);
        let before = std::mem::replace(&mut pending.state, DispatchState::Decided { outcome, not_before_ms });
        self.reviews.plan(&pending.write.record.device, 0);
        if let DispatchState::Handed { device, .. } = before {
            self.buses.dispatch(&device, WriteMessage::Withdraw(id)).await;
        }
    }

    /// The final records that wait only to be stored.
    pub(super) fn due_outcomes(&self) -> Vec<StoredWrite> {
        let due = self.outcomes.due(boot_ms(&*self.clock));
        due.filter_map(|id| match self.pending.get(id)? {
            Pending {
                write,
                state: DispatchState::Decided { outcome, .. },
                ..
            } => Some(write.ended(outcome.clone(), &*self.clock)),
            _ => None,
        })
        .collect()
    }

    /// The only way in which a record changes. It stores the new and the changed records in one transaction, with every
    /// outcome that is due, and then announces the changes. Returns the ids of the new records.
    pub(super) async fn commit(
        &mut self,
        new: &[StoredWrite],
        mut changed: Vec<StoredWrite>,
    ) -> Result<Vec<WriteId>, StoreError> {
        changed.extend(self.due_outcomes());
        let ids = self.store.save_writes(new, &changed).await;
        self.outcomes.pause_until(if ids.is_ok() {
            0
        } else {
            boot_ms(&*self.clock) + RETRY_MS
        });
        let ids = ids?;
        for write in changed {
            self.apply(write).await;
        }
        Ok(ids)
    }

    async fn apply(&mut self, write: StoredWrite) {
        let id = write.record.id;
        if let Some(watch) = self.watches.lock().get(&id) {
            watch.send_replace(write.record.clone());
        }
        if !write.record.state.is_final() {
            if let Some(pending) = self.pending.get_mut(id) {
                pending.write = write;
            }
            return;
        }
        let Some(pending) = self.pending.remove(id) else { return };
        self.watches.lock().remove(&id);
        self.reviews.plan(&write.record.device, 0);
        self.announce(&write.record);
        let record = Arc::new(write.record.clone());
        (0..pending.repeats).for_each(|_| self.plant.announce(&Notice::WriteRepeated(record.clone())));
        self.retry_windows.remember(write, &*self.clock);
        match pending.state {
            DispatchState::Handed { device, .. } => _ = self.buses.dispatch(&device, WriteMessage::Withdraw(id)).await,
            DispatchState::Decided { not_before_ms, .. } => self.outcomes.remove(id, not_before_ms),
            DispatchState::Waiting { .. } => {}
        }
    }

    pub(super) fn announce(&self, record: &WriteRecord) {
        let WriteRecord {
            id,
            device,
            tag,
            state,
            source,
            ..
        } = record;
        if *state != WriteState::Rejected {
            let value = record.value.as_ref().map(tracing::field::display);
            tracing::info!(%device, %tag, value, ?source, detail = record.detail, "write {id} is {state}");
        }
        self.plant.announce(&Notice::Write(Arc::new(record.clone())));
    }
}
