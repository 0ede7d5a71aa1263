//! A write as a client asks for it.

use std::time::Duration;

use crate::model::{Time, Value, WriteRejection};

/// Nothing in it has been checked yet.
#[derive(Clone, Debug)]
pub struct WriteRequest {
    pub device: String,
    pub tag: String,
    /// `http:<token name>`, `http` or `mqtt`.
    pub source: String,
    /// The value, or why the caller could not read one.
    pub value: Result<Value, WriteRejection>,
    pub ttl: Option<Duration>,
    /// When the client made the request, by its own clock. The ttl runs from then.
    pub issued: Option<Time>,
    /// A command or hazardous value is refused unless it has `issued`.
    pub require_time: bool,
    /// An idempotency key.
    pub key: Option<String>,
    /// Whether this kind of client may repeat the request by itself when the write ends `unknown`.
    pub client_retries: bool,
    /// A rejection that the caller has already decided on, such as for a token that may only read. It is recorded too.
    pub rejection: Option<WriteRejection>,
}

impl WriteRequest {
    pub fn new(device: &str, tag: &str, source: &str, value: Result<Value, WriteRejection>) -> Self {
        Self {
            device: device.to_owned(),
            tag: tag.to_owned(),
            source: source.to_owned(),
            value,
            ttl: None,
            issued: None,
            require_time: false,
            key: None,
            client_retries: false,
            rejection: None,
        }
    }
}
