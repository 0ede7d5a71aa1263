//! Taking requests into the queue, or recording why not. Requests that wait together share one transaction.

use std::collections::btree_map::Entry;
use std::time::Duration;

use super::batch::Batch;
use super::pending::{DispatchState, Pending};
use super::rejections::{rejected_record, short_name, short_value};
use super::retries::Signature;
use super::{Queue, Replaced, boot_ms};
use crate::live::Notice;
use crate::model::RejectionKind::{KeyReused, Unavailable};
use crate::model::{Value, WriteRecord, WriteRejection, WriteState, instant_now};
use crate::store::{KEY_LIFETIME, StoreError, StoredWrite};
use crate::writes::destination::Destination;
use crate::writes::inbox::Submission;
use crate::writes::{WriteMessage, WriteRequest, admission};

/// For each tag, its bus is asked at most this often to read the values that the tag's checks need.
const PREPARE_INTERVAL_MS: i64 = 250;
/// When a value replaces another, the reads that were made for the old one stay valid for this long.
const MAX_READ_AGE: Duration = Duration::from_secs(10);

/// How a request is answered.
enum Decision {
    /// With its index in [`Batch::admitted`].
    Admitted(usize),
    /// With its index in [`Batch::rejected`], if it is to be stored.
    Rejected {
        rejection: WriteRejection,
        index: Option<usize>,
    },
    /// It repeats the write at this index in [`Batch::admitted`].
    RepeatsAdmitted(usize),
    Repeats(Box<StoredWrite>),
}

impl Queue {
    pub(super) async fn accept(&mut self, submissions: Vec<Submission>) {
        let mut batch = Batch::default();
        let mut decisions = Vec::new();
        for submission in &submissions {
            decisions.push(match self.evaluate(submission, &mut batch).await {
                Ok(decision) => decision,
                Err(rejection) => self.reject(&submission.request, rejection, &mut batch),
            });
        }
        let stored = self.store_batch(&mut batch).await;
        let admitted: Vec<_> = batch
            .admitted
            .iter()
            .map(|pending| pending.write.record.clone())
            .collect();
        if stored.is_ok() {
            for pending in batch.admitted {
                if pending.write.record.state.is_final() {
                    self.announce(&pending.write.record);
                } else {
                    self.enqueue(pending);
                }
            }
        }
        for (Submission { request, reply, .. }, decision) in submissions.into_iter().zip(decisions) {
            let wants_notice = reply.is_none();
            let answer = match (decision, &stored) {
                (Decision::Admitted(index), Ok(())) => Ok(admitted[index].clone()),
                (Decision::RepeatsAdmitted(index), Ok(())) => Ok(self.repeat(admitted[index].clone(), wants_notice)),
                (Decision::Admitted(_) | Decision::RepeatsAdmitted(_), Err(error)) => {
                    let rejection = storage_rejection(error);
                    self.announce(&rejected_record(&request, &rejection, self.clock.wall()));
                    Err(rejection)
                }
                (Decision::Rejected { rejection, index }, _) => {
                    match index {
                        Some(index) => self.announce(&batch.rejected[index].record),
                        None => self.announce(&rejected_record(&request, &rejection, self.clock.wall())),
                    }
                    Err(rejection)
                }
                (Decision::Repeats(first), _) => {
                    let record = self.repeat(self.current_record(first.record).await, wants_notice);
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

    /// Stores the batch, and gives the new records their ids.
    async fn store_batch(&mut self, batch: &mut Batch) -> Result<(), StoreError> {
        let changed: Vec<_> = std::mem::take(&mut batch.changed).into_values().collect();
        if batch.admitted.is_empty() && batch.rejected.is_empty() && changed.is_empty() {
            return Ok(());
        }
        for old in changed.iter().filter(|old| !old.urgent) {
            // Keep the reads that were made for the old value. Otherwise, in a fast stream of values, each one would be
            // replaced before its own reads were complete, and none would be sent.
            if let Some(&Pending {
                state: DispatchState::Handed { since, at_ms, .. },
                ..
            }) = self.pending.get(old.record.id)
            {
                let reads_since = Some(since).filter(|since| instant_now() - *since < MAX_READ_AGE);
                self.replaced.insert(
                    old.record.device.clone(),
                    Replaced {
                        reads_since,
                        handed_ms: at_ms,
                    },
                );
            }
        }
        let new = batch
            .admitted
            .iter_mut()
            .map(|pending| &mut pending.write)
            .chain(&mut batch.rejected);
        let new: Vec<&mut StoredWrite> = new.collect();
        let copies: Vec<_> = new.iter().map(|write| (**write).clone()).collect();
        let ids = self.commit(&copies, changed).await?;
        new.into_iter().zip(ids).for_each(|(write, id)| write.record.id = id);
        Ok(())
    }

    /// The record's current state. The transaction may have changed it since it was looked up.
    async fn current_record(&self, record: WriteRecord) -> WriteRecord {
        if record.state.is_final() {
            return record;
        }
        self.record(record.id).await.ok().flatten().unwrap_or(record)
    }

    /// Answers a repeated request. A client that only gets notices gets one for each repeat, once the write is final.
    fn repeat(&mut self, record: WriteRecord, wants_notice: bool) -> WriteRecord {
        match self.pending.get_mut(record.id) {
            _ if !wants_notice => {}
            Some(pending) => pending.repeats += 1,
            None => self.plant.announce(&Notice::WriteRepeated(record.clone().into())),
        }
        record
    }

    async fn evaluate(&mut self, submission: &Submission, batch: &mut Batch) -> Result<Decision, WriteRejection> {
        let request = &submission.request;
        if let Some(decision) = self.evaluate_key(request, batch).await? {
            return Ok(decision);
        }
        request.rejection.clone().map_or(Ok(()), Err)?;
        let (device, tag) = admission::writable(&self.plant, &request.device, &request.tag)?;
        let destination = Destination::of(&self.plant, device, tag);
        let asked = request.value.as_ref().map_err(WriteRejection::clone)?;
        let value = admission::check_value(&destination.device, tag, asked);
        let mut pending = self.draft(request, &destination, value.as_ref().unwrap_or(asked));
        // Look for a retry before the other checks, because a device that lost a reply is often offline by now.
        if let Some(first) = self.retried_write(&pending.write, batch) {
            return Ok(Decision::Repeats(Box::new(first)));
        }
        let waited_ms = boot_ms(&*self.clock) - submission.arrived_ms;
        let checked = value.and_then(|value| {
            let known = destination.device.profile().tag(tag);
            let ttl_ms = admission::ttl_left_ms(request, known, &value, waited_ms, self.clock.wall())?;
            admission::check_online(&destination.device, tag, &value).map(|()| ttl_ms)
        });
        if checked.as_ref().is_err_and(|rejection| rejection.kind == Unavailable) {
            self.request_limit_reads(&destination).await;
        }
        pending.write.deadline_ms = boot_ms(&*self.clock) + checked?;
        if !batch.displace(&pending, &destination, &self.pending, &*self.clock) {
            batch.check_room(&pending, &self.pending)?;
        }
        batch.admitted.push(pending);
        Ok(Decision::Admitted(batch.admitted.len() - 1))
    }

    /// `None` if the request has no key, or a new one.
    async fn evaluate_key(&self, request: &WriteRequest, batch: &Batch) -> Result<Option<Decision>, WriteRejection> {
        let Some(key) = &request.key else { return Ok(None) };
        let has_key = |write: &StoredWrite| write.record.source == request.source && write.binding_key() == Some(key);
        if let Some(index) = batch.admitted.iter().position(|pending| has_key(&pending.write)) {
            check_same_write(&batch.admitted[index].write, request)?;
            return Ok(Some(Decision::RepeatsAdmitted(index)));
        }
        let first = match batch.rejected.iter().find(|write| has_key(write)) {
            Some(rejected) => Some(rejected.clone()),
            None => {
                let since = self.clock.wall().minus(KEY_LIFETIME);
                self.store
                    .write_by_key(&request.source, key, since)
                    .await
                    .map_err(|error| storage_rejection(&error))?
            }
        };
        let Some(first) = first else { return Ok(None) };
        check_same_write(&first, request)?;
        Ok(Some(Decision::Repeats(Box::new(first))))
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
        self.pending
            .of_device(&new.record.device)
            .find(ends_unknown)
            .map(|old| old.write.clone())
    }

    /// Asks the bus to read the values that the tag's checks need.
    async fn request_limit_reads(&mut self, destination: &Destination) {
        let now_ms = boot_ms(&*self.clock);
        self.prepared.retain(|_, at_ms| now_ms - *at_ms < PREPARE_INTERVAL_MS);
        let tag = (destination.device.config.id.clone(), destination.tag);
        if let Entry::Vacant(entry) = self.prepared.entry(tag) {
            entry.insert(now_ms);
            self.buses
                .dispatch(&destination.device, WriteMessage::ReadLimits(destination.tag))
                .await;
        }
    }

    fn reject(&mut self, request: &WriteRequest, rejection: WriteRejection, batch: &mut Batch) -> Decision {
        if !self.rejection_rate.allows(instant_now()) {
            return Decision::Rejected { rejection, index: None };
        }
        let record = rejected_record(request, &rejection, self.clock.wall());
        batch.rejected.push(StoredWrite {
            rejection: Some(rejection.kind),
            ..StoredWrite::new(record, &*self.clock)
        });
        Decision::Rejected {
            rejection,
            index: Some(batch.rejected.len() - 1),
        }
    }

    /// The new write, still without an id and a deadline.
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
                && admission::needs_retry_guard(destination.device.profile(), tag, value),
            ..StoredWrite::new(record, &*self.clock)
        };
        Pending::new(write, Some(destination))
    }
}

/// Fails if the request reuses a key for a different write. Its client would otherwise believe that it was carried out.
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
    let value = record
        .value
        .as_ref()
        .map_or_else(|| "no value".to_owned(), Value::to_string);
    Err(KeyReused.because(format!(
        "this key was used to write {value} to {}/{}; use a new key for each write",
        record.device, record.tag
    )))
}

fn storage_rejection(error: &StoreError) -> WriteRejection {
    Unavailable.because(format!(
        "no write is made without its record, which cannot be stored: {error}"
    ))
}
