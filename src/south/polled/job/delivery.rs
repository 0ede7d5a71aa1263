//! What the answer to a write frame says about whether the instrument carried it out.

use std::fmt::Display;

use super::WriteOutcome;
use crate::model::{FaultKind, WriteState};
use crate::south::protocol::{DeviceException, ExceptionKind, Reply};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Accepted,
    /// Accepted, but it will take a while.
    InProgress(DeviceException),
    /// Nothing was done, but it may work later.
    Busy(DeviceException),
    /// Nothing was done.
    Refused(DeviceException),
    /// The instrument reported an error, which may have come after it did the work.
    Uncertain(DeviceException),
    /// The request or its reply was lost.
    Unanswered(FaultKind),
}

impl Delivery {
    pub fn of(outcome: &Result<Reply, FaultKind>) -> Self {
        match *outcome {
            Ok(Reply::Done | Reply::Data(_)) => Self::Accepted,
            Ok(Reply::Refused(exception)) => match exception.kind() {
                ExceptionKind::InProgress => Self::InProgress(exception),
                ExceptionKind::Busy => Self::Busy(exception),
                ExceptionKind::Refused => Self::Refused(exception),
                ExceptionKind::Uncertain => Self::Uncertain(exception),
                ExceptionKind::NotReached => Self::Unanswered(FaultKind::Gateway),
            },
            Err(fault) => Self::Unanswered(fault),
        }
    }

    pub fn is_accepted(self) -> bool {
        matches!(self, Self::Accepted | Self::InProgress(_))
    }

    /// Whether the instrument has said that it did nothing.
    pub fn is_refused(self) -> bool {
        matches!(self, Self::Busy(_) | Self::Refused(_))
    }

    /// How a write ends that is neither read back nor sent again. `frame` is what the message calls the frame.
    pub fn outcome(self, frame: impl Display) -> WriteOutcome {
        let advice = "it is never repeated, so check the instrument";
        match self {
            Self::Accepted | Self::InProgress(_) => WriteState::Acknowledged.plainly(),
            Self::Busy(exception) | Self::Refused(exception) => {
                WriteState::Failed.because(format!("the instrument refused {frame} with {exception}"))
            }
            Self::Uncertain(exception) => WriteState::Unknown.because(format!(
                "the instrument answered {frame} with {exception}, but may have done it; {advice}"
            )),
            Self::Unanswered(fault) => {
                WriteState::Unknown.because(format!("{frame} was sent, but no valid reply came ({fault}); {advice}"))
            }
        }
    }
}
