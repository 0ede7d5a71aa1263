//! Taking a request into the queue, or recording why not.

use std::time::{Duration, Instant};

use super::{Queue, Whereabouts, boot_millis};
use crate::bus::Task;
use crate::model::RefusalKind::{QueueFull, Unavailable};
use crate::model::{Refusal, RefusalKind, Value, WriteRecord, WriteState, instant_now};
use crate::store::{KEY_LIFETIME, StoreError, StoredWrite};
use crate::writes::WriteRequest;
use crate::writes::admission::{self, Admitted};

const MOST_VALUES_A_DEVICE: usize = 256;
/// Counted apart, so that no backlog of values keeps a stop out.
const MOST_URGENT_A_DEVICE: usize = 32;
const MOST_VALUES: usize = 4096;
/// Of the names and texts in a refused request, so many characters are kept.
const LONGEST_NAME: usize = 128;
const LONGEST_DETAIL: usize = 1000;

/// How many more refusals the audit trail takes: 1,000 at once, and then 10 a second.
pub struct Allowance {
    /// When it will be whole again.
    whole_at: Instant,
    exceeded: bool,
}

impl Allowance {
    const EACH: Duration = Duration::from_millis(100);
    const AT_ONCE: u32 = 1000;

    pub fn new() -> Self {
        Self { whole_at: instant_now(), exceeded: false }
    }

    fn take(&mut self, now: Instant) -> bool {
        self.exceeded &= self.whole_at > now;
        let whole_at = self.whole_at.max(now) + Self::EACH;
        let allowed = whole_at - now <= Self::EACH * Self::AT_ONCE;
        if allowed {
            self.whole_at = whole_at;
        } else if !std::mem::replace(&mut self.exceeded, true) {
            tracing::warn!("so many writes are being refused that only ten a second are recorded");
        }
        allowed
    }
}

impl Queue {
    pub(super) async fn submit(&mut self, request: WriteRequest) -> Result<WriteRecord, Refusal> {
        let outcome = match self.first_answer(&request).await {
            Ok(Some(answer)) => return answer,
            Ok(None) => self.accept(&request).await,
            Err(error) => Err(unstorable(error)),
        };
        if let Err(refusal) = &outcome {
            self.reject(&request, refusal).await;
        }
        outcome
    }

    /// What the first call with this request's key was told, brought up to date.
    async fn first_answer(&self, request: &WriteRequest) -> Result<Option<Result<WriteRecord, Refusal>>, StoreError> {
        let Some(key) = &request.idempotency_key else { return Ok(None) };
        let first = self.store.write_by_key(&request.source, key, self.clock.wall().minus(KEY_LIFETIME)).await?;
        let Some(StoredWrite { record, refusal_status, .. }) = first else { return Ok(None) };
        Ok(Some(match refusal_status {
            Some(status) => Err(RefusalKind::of_http_status(status).because(record.detail.unwrap_or_default())),
            None => Ok(self.record(record.id).await?.unwrap_or(record)),
        }))
    }

    async fn accept(&mut self, request: &WriteRequest) -> Result<WriteRecord, Refusal> {
        request.barred.clone().map_or(Ok(()), Err)?;
        let (device, tag) = admission::writable(&self.plant, &request.device, &request.tag)?;
        let admitted = admission::admit(device.clone(), tag, &request.wish()?);
        if admitted.as_ref().is_err_and(|refusal| refusal.kind == Unavailable) {
            self.lines.assign(&device, Task::PrepareWrite(tag)).await;
        }
        let admitted = admitted?;
        let urgent = admitted.device.profile().tag(tag).is_urgent(&admitted.value);
        let displaced = self.displaced_by(&admitted);
        self.check_room(request, urgent, &displaced)?;

        let mut write = self.draft(request, Some(admitted.value));
        write.record.previous = admitted.device.state().cells[tag].last_read().cloned();
        (write.urgent, write.deadline_ms) = (urgent, boot_millis(&*self.clock) + admitted.ttl.as_millis() as i64);
        write.record.id = self.store.insert_write(&write, &displaced).await.map_err(unstorable)?;

        let checked_since = displaced.iter().find_map(|old| match self.pending.get(&old.record.id)?.whereabouts {
            Whereabouts::Handed { since, .. } if !urgent => Some(since),
            _ => None,
        });
        for old in &displaced {
            self.retire(old, true).await;
        }
        let record = write.record.clone();
        self.enqueue(write);
        // What was read for the old value counts for the next, or a stream of values would never get one through.
        let recent = checked_since.filter(|since| instant_now() - *since < Duration::from_secs(10));
        if let Some((since, next)) = recent.zip(self.next_to_hand_over()) {
            self.hand_over(next, Some(since)).await;
        }
        Ok(record)
    }

    /// The queued writes that this one ends, with their final records.
    fn displaced_by(&self, new: &Admitted) -> Vec<StoredWrite> {
        let profile = new.device.profile();
        let tag = profile.tag(new.tag);
        let ending = |old: &WriteRecord| {
            let writing = tag.writing.as_ref()?;
            let same_tag = *old.tag == *tag.name;
            let is_stop = |value: Option<&Value>| writing.stop_value.is_some() && writing.stop_value.as_ref() == value;
            let stops = same_tag && is_stop(Some(&new.value)) && !is_stop(old.value.as_ref());
            if stops || writing.cancels.iter().any(|other| *profile.tag(*other).name == *old.tag) {
                return Some(
                    WriteState::Cancelled.because(format!("withdrawn by a write of {} to {}", new.value, tag.name)),
                );
            }
            (same_tag && tag.supersedes(&new.value, old.value.as_ref()?))
                .then(|| WriteState::Superseded.because(format!("replaced by the value {}", new.value)))
        };
        let queued = self.pending.values().map(|pending| &pending.write).filter(|old| old.is_queued());
        queued
            .filter(|old| old.record.device == new.device.id())
            .filter_map(|old| Some(old.ended(ending(&old.record)?, self.clock.wall())))
            .collect()
    }

    fn check_room(&self, request: &WriteRequest, urgent: bool, displaced: &[StoredWrite]) -> Result<(), Refusal> {
        let alike = || self.pending.values().filter(|pending| pending.write.urgent == urgent);
        let own = alike().filter(|pending| pending.write.record.device == request.device).count();
        let (whose, most) = match urgent {
            _ if !displaced.is_empty() => return Ok(()),
            true if own >= MOST_URGENT_A_DEVICE => (&*request.device, MOST_URGENT_A_DEVICE),
            false if own >= MOST_VALUES_A_DEVICE => (&*request.device, MOST_VALUES_A_DEVICE),
            false if alike().count() >= MOST_VALUES => ("the gateway", MOST_VALUES),
            _ => return Ok(()),
        };
        Err(QueueFull
            .because(format!("{whose} already has {most} such writes waiting; try again when some have ended")))
    }

    async fn reject(&mut self, request: &WriteRequest, refusal: &Refusal) {
        let value = request.wish().ok().map(|wish| match wish.value {
            Value::Text(text) => Value::text(&shortened(&text, LONGEST_NAME)),
            other => other,
        });
        let mut write = self.draft(request, value);
        let record = &mut write.record;
        (record.state, record.finished) = (WriteState::Rejected, Some(record.created));
        (record.device, record.tag) = (shortened(&record.device, LONGEST_NAME), shortened(&record.tag, LONGEST_NAME));
        record.detail = Some(shortened(&refusal.detail, LONGEST_DETAIL));
        write.refusal_status = Some(refusal.kind.http_status());
        // These invite the caller to try again, so they must not be the key's answer for a day.
        write.idempotency_key.take_if(|_| matches!(refusal.kind, QueueFull | Unavailable));
        if self.rejections.take(instant_now()) {
            write.record.id = self.store.insert_write(&write, &[]).await.unwrap_or(0);
        }
        self.announce(&write.record);
    }

    /// Its id is 0 until it is stored.
    fn draft(&self, request: &WriteRequest, value: Option<Value>) -> StoredWrite {
        let record = WriteRecord {
            id: 0,
            device: request.device.clone(),
            tag: request.tag.clone(),
            value,
            previous: None,
            state: WriteState::Queued,
            source: request.source.clone(),
            created: self.clock.wall(),
            finished: None,
            detail: None,
        };
        StoredWrite {
            record,
            idempotency_key: request.idempotency_key.clone(),
            refusal_status: None,
            urgent: false,
            attempts: 0,
            boot_id: self.clock.boot_id().to_owned(),
            deadline_ms: 0,
        }
    }
}

fn unstorable(error: StoreError) -> Refusal {
    Unavailable.because(format!("no write is made without its record, which cannot be stored: {error}"))
}

fn shortened(text: &str, most: usize) -> String {
    text.char_indices().nth(most).map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_are_recorded_in_a_burst_and_then_at_a_rate() {
        let mut allowance = Allowance::new();
        let start = instant_now();
        let mut taken = |at| (0..5000).filter(|_| allowance.take(start + Duration::from_secs(at))).count();
        assert_eq!([taken(0), taken(1), taken(3), taken(1000)], [1000, 10, 20, 1000]);
    }
}
