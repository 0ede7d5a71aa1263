//! What passes between the scheduler and a station: an offer, then a turn on the bus, then its answer.

use std::time::{Duration, Instant};

use crate::model::{FaultKind, Span, WriteId};
use crate::south::protocol::{Reply, Request};
use crate::writes::SendPermit;

/// A frame that a station would like to send.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    pub priority: Priority,
    pub not_before: Instant,
    /// Among offers of one priority, the one that has waited longest goes first.
    pub waiting_since: Instant,
    pub purpose: Purpose,
}

/// Most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// The second of two frames that nothing may come between.
    Pinned,
    /// For a command or a hazardous value.
    UrgentWrite,
    Write,
    Poll,
    /// A read that will probably go unanswered, and so occupy the bus for a whole timeout.
    Probe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Read(Span),
    /// A read that fills no tag.
    AuxRead(Span),
    Job(WriteId),
}

/// A device's own address and its modules have separate gaps, so frames to one do not use up the other's rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RateBudget {
    Device,
    Modules,
}

impl RateBudget {
    pub const ALL: [Self; 2] = [Self::Device, Self::Modules];

    pub fn of(span: Span) -> Self {
        if span.module == 0 { Self::Device } else { Self::Modules }
    }
}

/// One request on its way.
#[derive(Debug)]
pub struct Turn {
    pub request: Request,
    /// Present if the request changes the instrument.
    pub permit: Option<SendPermit>,
    pub started: Instant,
    pub purpose: Purpose,
    /// If the request only prepares another, the span of that other.
    pub prepares: Option<Span>,
    /// The silence that must follow the reply.
    pub rest: Duration,
}

impl Turn {
    /// The span that the turn is for.
    pub fn span(&self) -> Span {
        self.prepares.unwrap_or(self.request.span)
    }

    /// The write whose frame this is.
    pub fn write(&self) -> Option<WriteId> {
        let Purpose::Job(id) = self.purpose else { return None };
        (self.request.write.is_some() && self.prepares.is_none()).then_some(id)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct ExchangeTiming {
    pub started: Instant,
    /// If the request was answered, the latest instant at which it can have begun to reach the device.
    pub sent_by: Instant,
    pub ended: Instant,
}

/// What an exchange has shown.
#[derive(Clone, Debug)]
pub enum Answer {
    /// The reply to this request.
    Reply(Reply),
    /// A reply of the device, but perhaps to an earlier request.
    Doubtful,
    /// Nothing about the device: the reply may be a neighbour's, or the peer had closed the connection.
    Inconclusive(FaultKind),
    Missed(FaultKind),
}

impl Answer {
    pub fn shows_life(&self) -> bool {
        matches!(self, Self::Reply(_) | Self::Doubtful)
    }

    pub fn into_result(self) -> Result<Reply, FaultKind> {
        match self {
            Self::Reply(reply) => Ok(reply),
            Self::Doubtful => Err(FaultKind::Late),
            Self::Inconclusive(fault) | Self::Missed(fault) => Err(fault),
        }
    }
}
