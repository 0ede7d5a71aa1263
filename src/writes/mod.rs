//! Writes: admission, the queue on disk, and the job that a line carries out.

use std::time::Duration;

use crate::model::{Refusal, Value, WriteId, WriteRecord};
use crate::store::StoreError;

/// A write as it arrives, unchecked.
#[derive(Clone, Debug)]
pub struct WriteRequest {
    pub device: String,
    pub tag: String,
    /// `http:<token name>`, `http` or `mqtt`.
    pub source: String,
    /// A bare value, or `{"value": …}` with an optional `"ttl"`.
    pub body: Vec<u8>,
    /// As the caller wrote it; it outranks the body's.
    pub ttl: Option<String>,
    pub idempotency_key: Option<String>,
    /// A refusal that the caller has already settled on, such as for a token that may only read. It is recorded too.
    pub barred: Option<Refusal>,
}

#[derive(Debug, thiserror::Error)]
pub enum CancelError {
    #[error("there is no such write")]
    NoSuchWrite,
    #[error("write {} is {}, and only a queued write can be cancelled", .0.id, .0.state)]
    TooLate(Box<WriteRecord>),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The way in to the queue. Every final record, `rejected` included, is also announced as a `Notice::Write`.
#[derive(Clone)]
pub struct Writes {}

#[allow(unused_variables)]
impl Writes {
    /// Returns once the record is on disk. Dropping the future does not withdraw the write.
    pub async fn submit(&self, request: WriteRequest) -> Result<WriteRecord, Refusal> {
        unimplemented!()
    }

    /// The record once it is final, or as it stands after `wait`.
    pub async fn outcome(&self, record: WriteRecord, wait: Duration) -> WriteRecord {
        unimplemented!()
    }

    pub async fn cancel(&self, id: WriteId, source: &str) -> Result<WriteRecord, CancelError> {
        unimplemented!()
    }

    /// Whether `submit` would admit this value now. Records nothing.
    pub fn check(&self, device: &str, tag: &str, value: &Value) -> Result<(), Refusal> {
        unimplemented!()
    }

    /// How many writes are `queued` or `sent`.
    pub fn pending(&self) -> usize {
        0
    }
}
