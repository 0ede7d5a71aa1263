//! The record of a rejected request. Its texts come from a client, so they are shortened, and stored at a limited rate.

use std::time::{Duration, Instant};

use crate::live::{Notice, Plant};
use crate::model::{Time, Value, WriteRecord, WriteRejection, WriteState, instant_now};
use crate::writes::WriteRequest;
use crate::writes::inbox::{NotAccepted, Submission};

/// With these limits, a rejection fits into the space that the store reserves for one.
const MAX_NAME_BYTES: usize = 256;
const MAX_TEXT_VALUE_BYTES: usize = 128;
const MAX_DETAIL_BYTES: usize = 600;

/// The audit trail takes 1,000 rejections at once, and then 10 a second.
pub struct RateLimiter {
    /// When a whole burst will be allowed again.
    refilled_at: Instant,
    exceeded: bool,
}

impl RateLimiter {
    const INTERVAL: Duration = Duration::from_millis(100);
    const BURST: u32 = 1000;

    pub fn new() -> Self {
        Self {
            refilled_at: instant_now(),
            exceeded: false,
        }
    }

    pub fn allows(&mut self, now: Instant) -> bool {
        self.exceeded &= self.refilled_at > now;
        let refilled_at = self.refilled_at.max(now) + Self::INTERVAL;
        let allowed = refilled_at - now <= Self::INTERVAL * Self::BURST;
        if allowed {
            self.refilled_at = refilled_at;
        } else if !std::mem::replace(&mut self.exceeded, true) {
            tracing::warn!("so many writes are being refused that only ten a second are recorded");
        }
        allowed
    }
}

/// Its id is 0 until it is stored.
pub fn rejected_record(request: &WriteRequest, rejection: &WriteRejection, now: Time) -> WriteRecord {
    WriteRecord {
        id: 0,
        device: short_name(&request.device),
        tag: short_name(&request.tag),
        value: short_value(request),
        previous: None,
        state: WriteState::Rejected,
        source: request.source.clone(),
        created: now,
        finished: Some(now),
        detail: Some(shortened(&rejection.detail, MAX_DETAIL_BYTES)),
        key: request.key.clone(),
    }
}

/// Announces and answers a rejection that is not stored.
pub fn reject_unstored(plant: &Plant, not_accepted: NotAccepted, now: Time) {
    let NotAccepted {
        submission: Submission { request, reply, .. },
        rejection,
    } = not_accepted;
    plant.announce(&Notice::Write(rejected_record(&request, &rejection, now).into()));
    if let Some(reply) = reply {
        let _ = reply.send(Err(rejection));
    }
}

pub fn short_name(name: &str) -> String {
    shortened(name, MAX_NAME_BYTES)
}

pub fn short_value(request: &WriteRequest) -> Option<Value> {
    request.value.as_ref().ok().map(|value| match value {
        Value::Text(text) => Value::text(&shortened(text, MAX_TEXT_VALUE_BYTES)),
        other => other.clone(),
    })
}

fn shortened(text: &str, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        return text.to_owned();
    }
    format!("{}…", &text[..text.floor_char_boundary(max_bytes - '…'.len_utf8())])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_are_recorded_in_a_burst_and_then_at_a_rate() {
        let mut limiter = RateLimiter::new();
        let start = instant_now();
        let mut taken = |at| {
            (0..5000)
                .filter(|_| limiter.allows(start + Duration::from_secs(at)))
                .count()
        };
        assert_eq!([taken(0), taken(1), taken(3), taken(1000)], [1000, 10, 20, 1000]);
    }

    #[test]
    fn a_text_is_cut_between_characters() {
        assert_eq!(shortened("ääää", 8), "ääää");
        assert_eq!(shortened("äääää", 8), "ää…");
    }
}
