//! Putting back a word that a write changed by mistake. The write's record stays open until that is over.

use std::time::Instant;

use super::{Decision, Stage};
use crate::model::{TagIndex, WriteOutcome, WriteState};
use crate::south::polled::job::delivery::Delivery;
use crate::south::polled::job::recent_reads::Seen;
use crate::south::polled::job::resend::MAX_ATTEMPTS;
use crate::south::polled::job::route::WriteFrame;
use crate::south::polled::job::{Action, JobContext, Step};

pub struct Undo {
    tag: TagIndex,
    frame: WriteFrame,
    /// Why the write has failed.
    detail: String,
    attempts: u8,
    last_delivery: Option<Delivery>,
}

impl Undo {
    pub(super) fn begin(tag: TagIndex, frame: Option<WriteFrame>, detail: String) -> Decision {
        match frame {
            Some(frame) => Decision::Enter(Stage::Undoing(Self {
                tag,
                frame,
                detail,
                attempts: 0,
                last_delivery: None,
            })),
            None => Decision::end(not_undone(&detail)),
        }
    }

    /// Only reads from `since` on count.
    pub(super) fn next(&self, since: Instant, context: &JobContext) -> Decision {
        let now = context.now.instant;
        let is_back = match (self.last_delivery, context.reads.since(self.frame.span, since)) {
            (None, _) => false,
            (Some(Delivery::Accepted), _) => true,
            (Some(_), Seen::NotYet) => return Decision::Take(Step::new(self.frame.span, Action::Read, now)),
            (Some(_), seen) => seen == Seen::Holding(&self.frame.data),
        };
        if is_back {
            Decision::end(WriteState::Failed.because(format!("{}; the word was put back", self.detail)))
        } else if self.attempts >= MAX_ATTEMPTS {
            Decision::end(self.given_up())
        } else {
            Decision::Take(Step::write(self.tag, &self.frame, now))
        }
    }

    pub fn wrote(&mut self, delivery: Delivery) {
        self.attempts += 1;
        self.last_delivery = Some(delivery);
    }

    pub fn given_up(&self) -> WriteOutcome {
        not_undone(&self.detail)
    }
}

fn not_undone(detail: &str) -> WriteOutcome {
    WriteState::Failed.because(format!(
        "{detail}; the word could not be put back, so check the instrument"
    ))
}
