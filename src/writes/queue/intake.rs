//! Taking requests into the queue, or recording why not. Requests that wait together share one transaction.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use super::pending::{DispatchState, Pending};
use super::refusals::{rejected_record, short_name, short_value};
use super::retries::Signature;
use super::{Queue, Replaced, boot_ms};
use crate::live::Notice;
use crate::model::RejectionKind::{KeyReused, QueueFull, Unavailable};
use crate::model::{Value, WriteId, WriteOutcome, WriteRecord, WriteRejection, WriteState, instant_now};
use crate::store::{KEY_LIFETIME, StoreError, StoredWrite};
use crate::writes::destination::Destination;
use crate::writes::inbox::Submission;
use crate::writes::{WriteMessage, WriteRequest, admission};

const MAX_VALUES_PER_DEVICE: usize = 256;
const MAX_URGENT_PER_DEVICE: usize = 32;
/// Counted apart, so that no backlog keeps a stop out.
const MAX_STOPS_PER_DEVICE: usize = 32;
const MAX_VALUES: usize = 4096;
/// A line is asked at most this often to read what a tag's checks need.
const PREPARE_INTERVAL_MS: i64 = 250;
/// For so long, what was read for a value counts for the one that replaces it.
const MAX_READ_AGE: Duration = Duration::from_secs(10);

/// What some requests will change, once it is stored.
#[derive(Default)]
struct Batch {
    /// The writes that were admitted. One may be displaced by a later one before either is stored.
    admitted: Vec<Pending>,
    refused: Vec<StoredWrite>,
    /// Writes on disk that are displaced, or whose retry window is renewed.
    changed: BTreeMap<WriteId, StoredWrite>,
}

/// How a request is answered.
enum Verdict {
    /// With its place in [`Batch::admitted`].
    Admitted(usize),
    /// With its place in [`Batch::refused`], if it is to be stored.
    Refused {
        refusal: WriteRejection,
        place: Option<usize>,
    },
    /// It repeats the write at this place in [`Batch::admitted`].
    RepeatsAdmitted(usize),
    Repeats(Box<StoredWrite>),
}

impl Queue {
    pub(super) async fn take_in(&mut self, submissions: Vec<Submission>) {
        let mut batch = Batch::default();
        let mut verdicts = Vec::new();
        for submission in &submissions {
            verdicts.push(match self.judge(submission, &mut batch).await {
                Ok(verdict) => verdict,
                Err(refusal) => self.refuse(&submission.request, refusal, &mut batch),
            });
        }
        let stored = self.store_batch(&mut batch).await;
        let admitted: Vec<_> = batch.admitted.iter().map(|pending| pending.write.record.clone()).collect();
        if stored.is_ok() {
            for pending in batch.admitted {
                if pending.write.record.state.is_final() {
                    self.announce(&pending.write.record);
                } else {
                    self.enqueue(pending);
                }
            }
        }
        for (Submission { request, reply, .. }, verdict) in submissions.into_iter().zip(verdicts) {
            let wants_notice = reply.is_none();
            let answer = match (verdict, &stored) {
                (Verdict::Admitted(place), Ok(())) => Ok(admitted[place].clone()),
                (Verdict::RepeatsAdmitted(place), Ok(())) => Ok(self.repeat(admitted[place].clone(), wants_notice)),
                (Verdict::Admitted(_) | Verdict::RepeatsAdmitted(_), Err(error)) => {
                    let refusal = unstorable(error);
                    self.announce(&rejected_record(&request, &refusal, self.clock.wall()));
                    Err(refusal)
                }
                (Verdict::Refused { refusal, place }, _) => {
                    match place {
                        Some(place) => self.announce(&batch.refused[place].record),
                        None => self.announce(&rejected_record(&request, &refusal, self.clock.wall())),
                    }
                    Err(refusal)
                }
                (Verdict::Repeats(first), _) => {
                    let record = self.repeat(self.as_it_stands(first.record).await, wants_notice);
                    match first.rejection {
                        Some(kind) => Err(kind.because(record.detail.unwrap_or_default())),
                        None => Ok(record),
                    }
                }
            };
            if let Some(reply) = reply {
                let _ = reply.send(answer);
            }
        }
    }

    /// Gives the new records their ids.
    async fn store_batch(&mut self, batch: &mut Batch) -> Result<(), StoreError> {
        let changed: Vec<_> = std::mem::take(&mut batch.changed).into_values().collect();
        if batch.admitted.is_empty() && batch.refused.is_empty() && changed.is_empty() {
            return Ok(());
        }
        for old in changed.iter().filter(|old| !old.urgent) {
            // Without the reads of the old value, a stream of values would never get one through.
            if let Some(&Pending { state: DispatchState::Handed { since, at_ms, .. }, .. }) =
                self.pending.get(old.record.id)
            {
                let reads_since = Some(since).filter(|since| instant_now() - *since < MAX_READ_AGE);
                self.replaced.insert(old.record.device.clone(), Replaced { reads_since, handed_ms: at_ms });
            }
        }
        let new = batch.admitted.iter_mut().map(|pending| &mut pending.write).chain(&mut batch.refused);
        let new: Vec<&mut StoredWrite> = new.collect();
        let copies: Vec<_> = new.iter().map(|write| (**write).clone()).collect();
        let ids = self.commit(&copies, changed).await?;
        new.into_iter().zip(ids).for_each(|(write, id)| write.record.id = id);
        Ok(())
    }

    /// The transaction may have changed a record that was looked up before it.
    async fn as_it_stands(&self, record: WriteRecord) -> WriteRecord {
        if record.state.is_final() {
            return record;
        }
        self.record(record.id).await.ok().flatten().unwrap_or(record)
    }

    /// A client that hears only notices gets one more for each repeat, once the write is final.
    fn repeat(&mut self, record: WriteRecord, wants_notice: bool) -> WriteRecord {
        match self.pending.get_mut(record.id) {
            _ if !wants_notice => {}
            Some(pending) => pending.repeats += 1,
            None => self.plant.announce(&Notice::WriteRepeated(record.clone().into())),
        }
        record
    }

    async fn judge(&mut self, submission: &Submission, batch: &mut Batch) -> Result<Verdict, WriteRejection> {
        let request = &submission.request;
        if let Some(verdict) = self.judge_by_key(request, batch).await? {
            return Ok(verdict);
        }
        request.refusal.clone().map_or(Ok(()), Err)?;
        let (device, tag) = admission::writable(&self.plant, &request.device, &request.tag)?;
        let destination = Destination::of(&self.plant, device, tag);
        let asked = request.value.as_ref().map_err(WriteRejection::clone)?;
        let value = admission::check_value(&destination.device, tag, asked);
        let mut pending = self.draft(request, &destination, value.as_ref().unwrap_or(asked));
        // Ahead of the other checks, since the device that lost the reply is often offline by now.
        if let Some(first) = self.retried_write(&pending.write, batch) {
            return Ok(Verdict::Repeats(Box::new(first)));
        }
        let waited_ms = boot_ms(&*self.clock) - submission.arrived_ms;
        let checked = value.and_then(|value| {
            let ttl_ms = admission::ttl_left_ms(request, pending.write.urgent, waited_ms, self.clock.wall())?;
            admission::check_online(&destination.device, tag, &value).map(|()| ttl_ms)
        });
        if checked.as_ref().is_err_and(|refusal| refusal.kind == Unavailable) {
            self.prepare(&destination).await;
        }
        pending.write.deadline_ms = boot_ms(&*self.clock) + checked?;
        if !self.displace(&pending, &destination, batch) {
            self.check_room(&pending, batch)?;
        }
        batch.admitted.push(pending);
        Ok(Verdict::Admitted(batch.admitted.len() - 1))
    }

    /// `None` if the request has no key, or a new one.
    async fn judge_by_key(&self, request: &WriteRequest, batch: &Batch) -> Result<Option<Verdict>, WriteRejection> {
        let Some(key) = &request.key else { return Ok(None) };
        let has_key = |write: &StoredWrite| write.record.source == request.source && write.binding_key() == Some(key);
        if let Some(place) = batch.admitted.iter().position(|pending| has_key(&pending.write)) {
            check_same_write(&batch.admitted[place].write, request)?;
            return Ok(Some(Verdict::RepeatsAdmitted(place)));
        }
        let first = match batch.refused.iter().find(|write| has_key(write)) {
            Some(refused) => Some(refused.clone()),
            None => {
                let since = self.clock.wall().minus(KEY_LIFETIME);
                self.store.write_by_key(&request.source, key, since).await.map_err(|error| unstorable(&error))?
            }
        };
        let Some(first) = first else { return Ok(None) };
        check_same_write(&first, request)?;
        Ok(Some(Verdict::Repeats(Box::new(first))))
    }

    /// The write that ended `unknown`, or is about to, if `new` is taken for a retry of it.
    fn retried_write(&mut self, new: &StoredWrite, batch: &mut Batch) -> Option<StoredWrite> {
        if !new.may_be_retry() {
            return None;
        }
        let signature = Signature::of(&new.record);
        if let Some(first) = self.retry_windows.repeat(&signature, &*self.clock) {
            batch.changed.insert(first.record.id, first.clone());
            return Some(first.clone());
        }
        let ends_unknown = |old: &&Pending| {
            matches!(&old.state, DispatchState::Decided { outcome, .. } if outcome.state == WriteState::Unknown)
                && Signature::of(&old.write.record) == signature
        };
        self.pending.of_device(&new.record.device).find(ends_unknown).map(|old| old.write.clone())
    }

    /// Has the line read what the tag's checks need.
    async fn prepare(&mut self, destination: &Destination) {
        let now_ms = boot_ms(&*self.clock);
        self.prepared.retain(|_, at_ms| now_ms - *at_ms < PREPARE_INTERVAL_MS);
        let tag = (destination.device.config.id.clone(), destination.tag);
        if let Entry::Vacant(entry) = self.prepared.entry(tag) {
            entry.insert(now_ms);
            self.buses.dispatch(&destination.device, WriteMessage::ReadLimits(destination.tag)).await;
        }
    }

    /// Ends the queued writes that `new` supersedes or cancels. Returns whether there were any.
    fn displace(&self, new: &Pending, destination: &Destination, batch: &mut Batch) -> bool {
        let profile = destination.device.profile();
        let tag = profile.tag(destination.tag);
        let (Some(writing), Some(value)) = (&tag.writing, &new.write.record.value) else { return false };
        let outcome = |old: &Pending| -> Option<WriteOutcome> {
            let old_tag = &*old.write.record.tag;
            let same_tag = old_tag == &*tag.name;
            let cancels = writing.cancels.iter().any(|other| *profile.tag(*other).name == *old_tag);
            if cancels || same_tag && new.is_stop && !old.is_stop {
                Some(WriteState::Cancelled.because(format!("withdrawn by a write of {value} to {}", tag.name)))
            } else {
                (same_tag && tag.supersedes(value, old.write.record.value.as_ref()?))
                    .then(|| WriteState::Superseded.because(format!("replaced by the value {value}")))
            }
        };
        let device = &new.write.record.device;
        let mut any = false;
        for old in self.pending.of_device(device).filter(|old| old.is_open()) {
            if let Some(outcome) = outcome(old).filter(|_| !batch.changed.contains_key(&old.write.record.id)) {
                batch.changed.insert(old.write.record.id, old.write.ended(outcome, &*self.clock));
                any = true;
            }
        }
        for old in batch.admitted.iter_mut().filter(|old| old.is_open() && old.write.record.device == *device) {
            if let Some(outcome) = outcome(old) {
                old.write = old.write.ended(outcome, &*self.clock);
                any = true;
            }
        }
        any
    }

    fn check_room(&self, new: &Pending, batch: &Batch) -> Result<(), WriteRejection> {
        let device = &*new.write.record.device;
        let admitted = batch.admitted.iter().filter(|pending| pending.is_open());
        let stored = self.pending.of_device(device).filter(|old| !batch.changed.contains_key(&old.write.record.id));
        let own = stored.chain(admitted.clone().filter(|old| old.write.record.device == device));
        let alike = own.filter(|old| old.is_stop == new.is_stop && old.write.urgent == new.write.urgent).count();
        let max = match new.write.urgent {
            _ if new.is_stop => MAX_STOPS_PER_DEVICE,
            true => MAX_URGENT_PER_DEVICE,
            false => MAX_VALUES_PER_DEVICE,
        };
        let full = |whose: &str, max: usize| {
            Err(QueueFull
                .because(format!("{whose} already has {max} such writes waiting; try again when some have ended")))
        };
        if alike >= max {
            return full(device, max);
        }
        let displaced = batch.changed.values().filter(|old| !old.urgent && old.retry_window.is_none()).count();
        let values = self.pending.values() + admitted.filter(|pending| !pending.write.urgent).count();
        if !new.write.urgent && !new.is_stop && values >= MAX_VALUES + displaced {
            return full("the gateway", MAX_VALUES);
        }
        Ok(())
    }

    fn refuse(&mut self, request: &WriteRequest, refusal: WriteRejection, batch: &mut Batch) -> Verdict {
        if !self.refusal_rate.allows(instant_now()) {
            return Verdict::Refused { refusal, place: None };
        }
        let record = rejected_record(request, &refusal, self.clock.wall());
        batch.refused.push(StoredWrite { rejection: Some(refusal.kind), ..StoredWrite::new(record, &*self.clock) });
        Verdict::Refused { refusal, place: Some(batch.refused.len() - 1) }
    }

    /// As yet without an id and a deadline.
    fn draft(&self, request: &WriteRequest, destination: &Destination, value: &Value) -> Pending {
        let tag = destination.device.profile().tag(destination.tag);
        let record = WriteRecord {
            id: 0,
            device: request.device.clone(),
            tag: request.tag.clone(),
            value: Some(value.clone()),
            previous: destination.device.state().tags[destination.tag].last_read().cloned(),
            state: WriteState::Queued,
            source: request.source.clone(),
            created: self.clock.wall(),
            finished: None,
            detail: None,
            key: request.key.clone(),
        };
        let write = StoredWrite {
            requested: short_value(request).filter(|requested| requested != value),
            destination: Some(destination.text.clone()),
            urgent: tag.is_urgent(value),
            at_most_once: admission::is_sent_at_most_once(tag, value),
            guards_retries: request.client_retries
                && admission::is_action(tag, value)
                && !admission::is_stop(tag, value),
            ..StoredWrite::new(record, &*self.clock)
        };
        Pending::new(write, Some(destination))
    }
}

/// A key stands for one write. A client that uses it for another would believe that the second was carried out.
fn check_same_write(first: &StoredWrite, request: &WriteRequest) -> Result<(), WriteRejection> {
    let record = &first.record;
    let asked = short_value(request);
    let is_asked = |value: &Option<Value>| match (value, &asked) {
        (Some(Value::Text(one)), Some(Value::Text(other))) => one.eq_ignore_ascii_case(other),
        (value, asked) => value == asked,
    };
    let same_value = is_asked(&record.value) || first.requested.is_some() && is_asked(&first.requested);
    if same_value && record.device == short_name(&request.device) && record.tag == short_name(&request.tag) {
        return Ok(());
    }
    let value = record.value.as_ref().map_or_else(|| "no value".to_owned(), Value::to_string);
    Err(KeyReused.because(format!(
        "this key was used to write {value} to {}/{}; use a new key for each write",
        record.device, record.tag
    )))
}

fn unstorable(error: &StoreError) -> WriteRejection {
    Unavailable.because(format!("no write is made without its record, which cannot be stored: {error}"))
}
