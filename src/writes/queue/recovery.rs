//! What a restart, a reload and a stop do to the writes under way.

use super::{Queue, Whereabouts};
use crate::model::{RefusalKind, WriteState};
use crate::store::{StoreError, StoredWrite};
use crate::writes::admission;
use crate::writes::job::Ending;

impl Queue {
    pub async fn recover(&mut self) -> Result<(), StoreError> {
        for write in self.store.unfinished_writes().await? {
            self.enqueue(write);
        }
        let boot_id = self.clock.boot_id().to_owned();
        self.end_all(|write| after_restart(write, &boot_id)).await;
        self.check_again().await;
        Ok(())
    }

    /// Fails the queued writes that the configuration no longer allows.
    pub(super) async fn check_again(&mut self) {
        let plant = self.plant.clone();
        self.end_all(|write| {
            let value = write.record.value.as_ref().filter(|_| write.is_queued())?;
            let checked = admission::writable(&plant, &write.record.device, &write.record.tag)
                .and_then(|(device, tag)| admission::check_value(&device, tag, value));
            let refusal = checked.err().filter(|refusal| refusal.kind != RefusalKind::Unavailable)?;
            Some(WriteState::Failed.because(format!("the configuration has changed, and now {refusal}")))
        })
        .await;
        for pending in self.pending.values_mut() {
            if let Whereabouts::Parked(_) = pending.whereabouts {
                pending.whereabouts = Whereabouts::Waiting;
            }
        }
    }

    pub(super) async fn close(&mut self) {
        let cancelled = WriteState::Cancelled.because("the gateway stopped before it was sent");
        self.end_all(|write| (write.urgent && write.is_queued()).then(|| cancelled.clone())).await;
        // Whoever waits for an outcome is told how the write stands.
        self.watches.lock().clear();
    }
}

/// `None` for a value that goes on: it is sent if it was queued, and read back if it was sent.
fn after_restart(write: &StoredWrite, boot_id: &str) -> Option<Ending> {
    let rebooted = boot_id.is_empty() || write.boot_id != boot_id;
    match (write.urgent, write.is_queued()) {
        (true, true) => Some(WriteState::Cancelled.because("the gateway restarted before it was sent")),
        (true, false) => {
            Some(WriteState::Unknown.because("the gateway restarted while it was under way; check the instrument"))
        }
        (false, true) if rebooted => {
            Some(WriteState::Expired.because("the machine rebooted, so nothing tells how long it has waited"))
        }
        (false, _) => None,
    }
}
