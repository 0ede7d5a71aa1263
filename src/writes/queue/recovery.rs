//! What a restart, a reload or a shutdown does to the unfinished writes.

use super::pending::{DispatchState, Pending};
use super::{Queue, RETRY_MS, boot_ms, rejections};
use crate::model::{MAX_REQUEST_DELAY, RejectionKind, WriteId, WriteState};
use crate::store::StoreError;
use crate::writes::admission;
use crate::writes::destination::{Destination, DestinationError};
use crate::writes::inbox::{self, NotAccepted};

impl Queue {
    pub async fn recover(&mut self) -> Result<(), StoreError> {
        for write in self.store.writes_with_retry_window().await? {
            self.retry_windows.remember(write, &*self.clock);
        }
        for mut write in self.store.unfinished_writes().await? {
            let (id, destination) = (write.record.id, Destination::find(&self.plant, &write).ok());
            write.destination = write
                .destination
                .or_else(|| destination.as_ref().map(|found| found.text.clone()));
            let outcome = if write.urgent {
                Some(WriteState::Cancelled.because("the gateway restarted before it was sent"))
            } else {
                let rebooted = !write.is_of_this_boot(&*self.clock);
                rebooted.then(|| {
                    WriteState::Expired.because("the machine rebooted, so nothing tells how long it has waited")
                })
            };
            let is_queued = write.is_queued();
            self.enqueue(Pending::new(write, destination.as_ref()));
            match outcome {
                _ if !is_queued => self.interrupt(id, "restarted").await,
                Some(outcome) => self.decide(id, outcome).await,
                None => {}
            }
        }
        self.recheck_all().await;
        self.run_due_work().await;
        Ok(())
    }

    /// Takes a write back from a bus that no longer has its device.
    pub(super) async fn take_back(&mut self, id: WriteId) {
        let Some(pending) = self.pending.get_mut(id) else {
            return;
        };
        if matches!(pending.state, DispatchState::Handed { .. }) {
            pending.state = DispatchState::Waiting { not_before_ms: 0 };
            if pending.write.is_queued() {
                self.postpone(id, RETRY_MS);
            } else {
                self.interrupt(id, "stopped or reloaded").await;
            }
        }
    }

    /// Marks a `sent` write as interrupted. Its frame may have left just now, and a network gateway may hold it for a
    /// while. So the write is neither read back nor ended before that time is over.
    pub(super) async fn interrupt(&mut self, id: WriteId, cause: &str) {
        let Some(pending) = self.pending.get_mut(id) else {
            return;
        };
        pending.interrupted = true;
        let urgent = pending.write.urgent;
        let delay_ms = match (pending.over_network, urgent) {
            // Add one, because the clock is read in whole milliseconds.
            (true, _) => MAX_REQUEST_DELAY.as_millis() as i64 + 1,
            (false, true) => 0,
            // Until the reload is complete or the disk has room, it would only be interrupted again.
            (false, false) => RETRY_MS,
        };
        self.postpone(id, delay_ms);
        if urgent {
            let detail = format!("the gateway {cause} while it was under way; check the instrument");
            self.decide(id, WriteState::Unknown.because(detail)).await;
        }
    }

    /// Ends the writes whose instrument has changed, and the queued ones that the configuration no longer allows.
    pub(super) async fn recheck_all(&mut self) {
        let now_ms = boot_ms(&*self.clock);
        for id in self.pending.ids() {
            let Some(pending) = self.pending.get_mut(id).filter(|pending| !pending.is_decided()) else {
                continue;
            };
            let write = &pending.write;
            self.reviews.plan(&write.record.device, now_ms);
            if let Err(error) = Destination::find(&self.plant, write) {
                self.end_without_destination(id, error).await;
                continue;
            }
            let Some(value) = write.record.value.as_ref().filter(|_| write.is_queued()) else {
                continue;
            };
            let checked = admission::writable(&self.plant, &write.record.device, &write.record.tag)
                .and_then(|(device, tag)| admission::check_value(&device, tag, value));
            if let Some(rejection) = checked
                .err()
                .filter(|rejection| rejection.kind != RejectionKind::Unavailable)
            {
                let detail = format!("the configuration has changed, and now {rejection}");
                self.decide(id, WriteState::Failed.because(detail)).await;
            } else if let DispatchState::Waiting { not_before_ms } = &mut pending.state {
                *not_before_ms = 0;
            }
        }
    }

    pub(super) async fn end_without_destination(&mut self, id: WriteId, error: DestinationError) {
        // Its old bus may not have returned it yet.
        self.take_back(id).await;
        let Some(pending) = self.pending.get(id) else { return };
        let cause = match error {
            DestinationError::Removed => "its tag is no longer in the configuration",
            DestinationError::Changed => "the bus, address or profile of its device has changed",
        };
        let state = match error {
            _ if !pending.write.is_queued() => WriteState::Unknown,
            DestinationError::Removed => WriteState::Failed,
            DestinationError::Changed => WriteState::Cancelled,
        };
        self.decide(id, state.because(cause)).await;
    }

    /// A write whose frame may still arrive stays `sent`, for the next run to end.
    pub(super) async fn close(&mut self) {
        for submission in self.inbox.close() {
            rejections::reject_unstored(
                &self.plant,
                NotAccepted {
                    submission,
                    rejection: inbox::stopping(),
                },
                self.clock.wall(),
            );
        }
        for id in self.pending.ids() {
            if self
                .pending
                .get(id)
                .is_some_and(|pending| pending.write.urgent && pending.is_open())
            {
                self.decide(
                    id,
                    WriteState::Cancelled.because("the gateway stopped before it was sent"),
                )
                .await;
            }
        }
        if !self.due_outcomes().is_empty() {
            let _ = self.store_due_outcomes().await;
        }
    }
}
