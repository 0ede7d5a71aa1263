//! Asking for a write, and following it. The request is sent once; after that, only its record is read.

use std::time::{Duration, Instant};

use ureq::http::Method;

use super::{Call, Client, Error};
use crate::model::{WriteRecord, format_duration};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Write<'a> {
    pub device: &'a str,
    pub tag: &'a str,
    /// A bare value, or `{"value": …}`.
    pub body: String,
    pub ttl: Option<Duration>,
    /// With it, the gateway answers a repeated request with the first one's record.
    pub idempotency_key: &'a str,
}

impl Client {
    /// The record once it is final, or as it stands after `wait`.
    pub fn submit(&self, write: Write, wait: Duration) -> Result<WriteRecord, Error> {
        let call = Call::new(Method::PUT, &["tags", write.device, write.tag])
            .query("wait", Some(format_duration(wait)))
            .query("ttl", write.ttl.map(format_duration))
            .body(write.body);
        self.fetch(Call {
            idempotency_key: Some(write.idempotency_key.to_owned()),
            ..call
        })
    }

    /// The record once it is final, or as it stands at `deadline`.
    pub fn follow(&self, mut record: WriteRecord, deadline: Option<Instant>) -> Result<WriteRecord, Error> {
        while !record.state.is_final() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
            std::thread::sleep(POLL_INTERVAL);
            record = self.fetch(Call::get(&["writes", &record.id.to_string()]))?;
        }
        Ok(record)
    }
}

/// `BYTES` bytes from the system's random source, in hexadecimal.
pub fn random_hex<const BYTES: usize>() -> Result<String, Error> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|error| Error::Setup(format!("the system gives no random bytes: {error}")))?;
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}
