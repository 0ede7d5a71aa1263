//! The record of a write, and the states that it moves through.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Scalar, Time, named_enum};

pub type WriteId = i64;

/// How long a gateway or a serial server is taken to hold a request at most, before it passes that on or drops it.
pub const MAX_REQUEST_DELAY: Duration = Duration::from_secs(5);

named_enum! {
    /// Where a write stands. Every state but `queued` and `sent` is final.
    WriteState {
        Queued = "queued",
        Sent = "sent",
        Confirmed = "confirmed",
        Acknowledged = "acknowledged",
        Failed = "failed",
        Expired = "expired",
        Unknown = "unknown",
        Superseded = "superseded",
        Cancelled = "cancelled",
        Rejected = "rejected",
    }
}

named_enum! {
    /// How a value is written. `verified`: only if the instrument holds another, and read back. `always`: even if it
    /// holds the same, and read back. `once`: always, never a second time, and not read back.
    WriteMode {
        Verified = "verified",
        Always = "always",
        Once = "once",
    }
}

impl WriteState {
    pub const fn is_final(self) -> bool {
        !matches!(self, Self::Queued | Self::Sent)
    }

    /// The whole state machine. A record begins as `queued` or `rejected`.
    pub const fn may_become(self, next: Self) -> bool {
        use WriteState::*;
        match self {
            // Confirmed without being sent: the instrument already held the value.
            Queued => matches!(next, Sent | Confirmed | Failed | Expired | Superseded | Cancelled),
            // `sent` is stored just ahead of the frame, which the ttl or a lost device may still hold back.
            Sent => matches!(
                next,
                Sent | Confirmed | Acknowledged | Failed | Unknown | Expired | Cancelled
            ),
            _ => false,
        }
    }
}

/// One write in the audit trail.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct WriteRecord {
    #[schema(value_type = i64)]
    pub id: WriteId,
    pub device: String,
    pub tag: String,
    /// What was asked for. Null if the request held no value.
    #[schema(required)]
    pub value: Option<Scalar>,
    /// What the instrument held before, if that is known.
    #[schema(required)]
    pub previous: Option<Scalar>,
    pub state: WriteState,
    /// `http:<token name>`, `http` or `mqtt`.
    pub source: String,
    pub created: Time,
    #[schema(required)]
    pub finished: Option<Time>,
    /// Why it ended as it did, where the state alone does not say.
    #[schema(required)]
    pub detail: Option<String>,
    /// The idempotency key that it came with. Left out if there was none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub key: Option<String>,
}

/// Why a write was not queued.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct WriteRejection {
    pub kind: RejectionKind,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RejectionKind {
    NoSuchTag,
    /// Read-only, or not in `writable`.
    Forbidden,
    /// The value or the request is at fault.
    Invalid,
    /// Its idempotency key belongs to another write.
    KeyReused,
    QueueFull,
    /// It may work later: limits are not yet read, the device is not online, or the record cannot be stored.
    Unavailable,
}

impl RejectionKind {
    pub fn because(self, detail: impl Into<String>) -> WriteRejection {
        WriteRejection {
            kind: self,
            detail: detail.into(),
        }
    }
}
