//! The record of a refused request. Its texts come from outside, so they are cut short and stored at a limited rate.

use std::time::{Duration, Instant};

use crate::live::{Notice, Plant};
use crate::model::{Time, Value, WriteRecord, WriteRejection, WriteState, instant_now};
use crate::writes::WriteRequest;
use crate::writes::inbox::{Bounced, Submission};

/// In bytes. With these, a refusal fits the room that the store counts for one.
const MAX_NAME: usize = 256;
const MAX_TEXT_VALUE: usize = 128;
const MAX_DETAIL: usize = 600;

/// The audit trail takes 1,000 refusals at once, and then 10 a second.
pub struct RateLimiter {
    /// When a whole burst will be allowed again.
    refilled_at: Instant,
    exceeded: bool,
}

impl RateLimiter {
    const INTERVAL: Duration = Duration::from_millis(100);
    const BURST: u32 = 1000;

    pub fn new() -> Self {
        Self { refilled_at: instant_now(), exceeded: false }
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
pub fn rejected_record(request: &WriteRequest, refusal: &WriteRejection, now: Time) -> WriteRecord {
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
        detail: Some(shortened(&refusal.detail, MAX_DETAIL)),
        key: request.key.clone(),
    }
}

/// Tells everybody of a refusal that is not stored.
pub fn bounce(plant: &Plant, bounced: Bounced, now: Time) {
    let Bounced { submission: Submission { request, reply, .. }, refusal } = bounced;
    plant.announce(&Notice::Write(rejected_record(&request, &refusal, now).into()));
    if let Some(reply) = reply {
        let _ = reply.send(Err(refusal));
    }
}

pub fn short_name(name: &str) -> String {
    shortened(name, MAX_NAME)
}

pub fn short_value(request: &WriteRequest) -> Option<Value> {
    request.value.as_ref().ok().map(|value| match value {
        Value::Text(text) => Value::text(&shortened(text, MAX_TEXT_VALUE)),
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
        let mut taken = |at| (0..5000).filter(|_| limiter.allows(start + Duration::from_secs(at))).count();
        assert_eq!([taken(0), taken(1), taken(3), taken(1000)], [1000, 10, 20, 1000]);
    }

    #[test]
    fn a_text_is_cut_between_characters() {
        assert_eq!(shortened("ääää", 8), "ääää");
        assert_eq!(shortened("äääää", 8), "ää…");
    }
}
