//! The queue's rules for a single stored write.

use super::retries;
use crate::model::{Clock, WriteOutcome, WriteRecord, WriteState};
use crate::store::StoredWrite;

impl StoredWrite {
    pub(super) fn new(record: WriteRecord, clock: &dyn Clock) -> Self {
        Self {
            boot_id: clock.boot_id().to_owned(),
            ..Self::of(record)
        }
    }

    pub(super) fn is_queued(&self) -> bool {
        self.record.state == WriteState::Queued
    }

    pub(super) fn is_of_this_boot(&self, clock: &dyn Clock) -> bool {
        !self.boot_id.is_empty() && self.boot_id == clock.boot_id()
    }

    pub(super) fn may_be_retry(&self) -> bool {
        self.guards_retries && self.record.key.is_none()
    }

    /// The write with its final record. An outcome that the state machine forbids is replaced by `failed` if nothing
    /// was sent, and otherwise by `unknown`.
    pub(in crate::writes) fn ended(&self, outcome: WriteOutcome, clock: &dyn Clock) -> Self {
        let mut ended = self.clone();
        let record = &mut ended.record;
        if record.state.is_final() {
            return ended;
        }
        let outcome = if outcome.state.is_final() && record.state.may_become(outcome.state) {
            outcome
        } else {
            let detail = format!(
                "internal error: a write that is {} cannot end as {}",
                record.state, outcome.state
            );
            tracing::error!("{detail}");
            if self.is_queued() {
                WriteState::Failed
            } else {
                WriteState::Unknown
            }
            .because(detail)
        };
        record.state = outcome.state;
        record.previous = outcome.previous.or(record.previous.take());
        record.detail = outcome.detail;
        record.finished = Some(clock.wall());
        if record.state == WriteState::Unknown && self.guards_retries {
            let cause = record.detail.take().map(|cause| cause + "; ").unwrap_or_default();
            record.detail = Some(cause + retries::RETRY_ADVICE);
            retries::open_window(&mut ended, clock);
        }
        ended
    }
}
