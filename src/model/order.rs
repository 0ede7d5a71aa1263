//! What passes between the write queue and a bus: orders one way, and progress back.

use std::time::Instant;

use super::{TagIndex, Value, WriteId, WriteState};

/// What the queue hands to a bus.
#[derive(Clone, Debug)]
pub struct WriteOrder {
    pub id: WriteId,
    pub tag: TagIndex,
    pub value: Value,
    /// A command or a hazardous value.
    pub urgent: bool,
    /// No frame leaves after this.
    pub deadline: Instant,
    /// What was read from this instant on counts as what the instrument holds.
    pub since: Instant,
    /// How often it may have been sent already, and what the instrument held before the first time.
    pub attempts: u8,
    pub previous: Option<Value>,
}

/// What a bus tells the queue.
#[derive(Clone, Debug, PartialEq)]
pub enum WriteProgress {
    /// Every check holds, and the instrument holds `previous`. May the frame leave? `attempts` counts the frames before
    /// it that the instrument may have carried out.
    Ready {
        id: WriteId,
        previous: Option<Value>,
        attempts: u8,
    },
    Ended(WriteId, WriteOutcome),
    /// The bus no longer has the device.
    Returned(WriteId),
}

#[derive(Clone, Debug, PartialEq)]
pub struct WriteOutcome {
    pub state: WriteState,
    pub previous: Option<Value>,
    pub detail: Option<String>,
}

impl WriteState {
    pub fn because(self, detail: impl Into<String>) -> WriteOutcome {
        WriteOutcome {
            state: self,
            previous: None,
            detail: Some(detail.into()),
        }
    }

    pub fn plainly(self) -> WriteOutcome {
        WriteOutcome {
            state: self,
            previous: None,
            detail: None,
        }
    }
}

impl WriteOutcome {
    pub fn expired() -> Self {
        WriteState::Expired.because("its ttl ran out before it could be sent")
    }
}
