//! The queue's task. It alone changes a write's record, and stores each change before anything acts on it.

mod intake;
mod permit;
mod recovery;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot, watch};

pub use self::permit::SendPermit;

use self::intake::Allowance;
use super::job::{Ending, Order, Progress, expiry};
use super::{CancelError, Watches, WriteRequest, WriteStore};
use crate::bus::{Lines, Task};
use crate::live::{Device, Notice, Plant};
use crate::model::{Clock, Kind, Refusal, Time, Value, WriteId, WriteRecord, WriteState, instant_now};
use crate::store::StoredWrite;

/// How soon something that could not be stored or handed over is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// Time enough to store one write's outcome and hand over the next.
const JUST_READ: Duration = Duration::from_millis(250);

pub enum Message {
    Submit(Box<WriteRequest>, oneshot::Sender<Result<WriteRecord, Refusal>>),
    Cancel(WriteId, String, oneshot::Sender<Result<WriteRecord, CancelError>>),
    Reloaded(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

pub struct Queue {
    plant: Arc<Plant>,
    store: Arc<dyn WriteStore>,
    lines: Lines,
    watches: Watches,
    clock: Arc<dyn Clock>,
    /// Everything `queued` or `sent`, oldest first.
    pending: BTreeMap<WriteId, Pending>,
    /// Final records that the store could not take.
    unsaved: Vec<StoredWrite>,
    rejections: Allowance,
}

struct Pending {
    write: StoredWrite,
    queued_at: Instant,
    whereabouts: Whereabouts,
}

enum Whereabouts {
    Waiting,
    /// It came back from its line, or could not be marked as sent.
    Parked(Instant),
    /// With the line of this device, which counts reads from `since` on.
    Handed {
        device: Arc<Device>,
        since: Instant,
        is_command: bool,
    },
}

impl StoredWrite {
    fn ended(&self, ending: Ending, now: Time) -> Self {
        debug_assert!(
            self.record.state.may_become(ending.state),
            "{} cannot become {}",
            self.record.state,
            ending.state
        );
        let previous = ending.previous.or_else(|| self.record.previous.clone());
        let record = WriteRecord {
            state: ending.state,
            previous,
            detail: ending.detail,
            finished: Some(now),
            ..self.record.clone()
        };
        Self { record, ..self.clone() }
    }

    fn is_queued(&self) -> bool {
        self.record.state == WriteState::Queued
    }
}

impl Queue {
    pub fn new(
        plant: Arc<Plant>,
        store: Arc<dyn WriteStore>,
        lines: Lines,
        clock: Arc<dyn Clock>,
        watches: Watches,
    ) -> Self {
        let (pending, unsaved) = Default::default();
        Self { plant, store, lines, watches, clock, pending, unsaved, rejections: Allowance::new() }
    }

    pub async fn run(mut self, mut messages: mpsc::Receiver<Message>, mut progress: mpsc::UnboundedReceiver<Progress>) {
        loop {
            let wake = self.tend().await;
            tokio::select! {
                biased;
                Some(progress) = progress.recv() => self.follow(progress).await,
                message = messages.recv() => match message {
                    Some(Message::Submit(request, reply)) => drop(reply.send(self.submit(*request).await)),
                    Some(Message::Cancel(id, source, reply)) => drop(reply.send(self.cancel(id, &source).await)),
                    Some(Message::Reloaded(_done)) => self.check_again().await,
                    Some(Message::Close(_done)) => return self.close().await,
                    None => return,
                },
                () = tokio::time::sleep(wake.unwrap_or_default()), if wake.is_some() => {}
            }
        }
    }

    /// Ends what has expired, hands over what is next, and says how soon to do so again.
    async fn tend(&mut self) -> Option<Duration> {
        let now = boot_millis(&*self.clock);
        self.end_all(|write| (write.is_queued() && write.deadline_ms <= now).then(expiry)).await;
        while let Some(id) = self.next_to_hand_over() {
            self.hand_over(id, None).await;
        }
        let expiries = self.pending.values().filter(|pending| pending.write.is_queued());
        let next_expiry = expiries.map(|pending| until(&*self.clock, pending.write.deadline_ms)).min();
        let parked = self.pending.values().any(|pending| matches!(pending.whereabouts, Whereabouts::Parked(_)));
        next_expiry.into_iter().chain((parked || !self.unsaved.is_empty()).then_some(RETRY)).min()
    }

    /// A line has one value and one urgent write of a device at a time, so each kind keeps its order.
    fn next_to_hand_over(&self) -> Option<WriteId> {
        let mut blocked = std::collections::BTreeSet::new();
        let now = instant_now();
        self.pending.iter().find_map(|(id, Pending { write, whereabouts, .. })| {
            let ready = match whereabouts {
                // A stop must not wait for the many frames that set a clock.
                Whereabouts::Handed { is_command: true, .. } if !write.is_queued() => return None,
                Whereabouts::Handed { .. } => false,
                Whereabouts::Parked(until) => *until <= now,
                Whereabouts::Waiting => true,
            };
            (blocked.insert((&write.record.device, write.urgent)) && ready).then_some(*id)
        })
    }

    /// Reads from `since` on count for its checks. By default so does the read-back of the write that it waited for.
    async fn hand_over(&mut self, id: WriteId, since: Option<Instant>) {
        let Some(Pending { write, queued_at, whereabouts }) = self.pending.get_mut(&id) else { return };
        let since = since.unwrap_or_else(|| *queued_at + (instant_now() - *queued_at).saturating_sub(JUST_READ));
        let device = self.plant.device(&write.record.device);
        let found = device
            .and_then(|device| Some((device.profile().find(&write.record.tag)?, write.record.value.clone()?, device)));
        let Some((tag, value, device)) = found else {
            let state = if write.is_queued() { WriteState::Failed } else { WriteState::Unknown };
            return self.end(vec![(id, state.because("its tag is no longer in the configuration"))]).await;
        };
        let order = Order {
            id,
            tag,
            urgent: write.urgent || device.profile().tag(tag).is_urgent(&value),
            value,
            deadline: instant_now()
                + if write.boot_id == self.clock.boot_id() {
                    until(&*self.clock, write.deadline_ms)
                } else {
                    Duration::ZERO
                },
            since,
            attempts: write.attempts,
            previous: write.record.previous.clone(),
        };
        let is_command = device.profile().tag(tag).kind == Kind::Command;
        *whereabouts = match self.lines.assign(&device, Task::Take(Box::new(order))).await {
            true => Whereabouts::Handed { device, since, is_command },
            false => Whereabouts::Parked(instant_now() + RETRY),
        };
    }

    async fn follow(&mut self, progress: Progress) {
        match progress {
            Progress::Ready(id, previous) => self.clear_to_send(id, previous).await,
            Progress::Ended(id, ending) => {
                let Some(Pending { write, .. }) = self.pending.get(&id) else { return };
                let device = write.record.device.clone();
                // What cancels one of a device's commands cancels those behind it, before the device can be back.
                let behind = |other: &StoredWrite| {
                    ending.state == WriteState::Cancelled
                        && other.urgent
                        && other.is_queued()
                        && other.record.device == device
                };
                let others = Ending { previous: None, ..ending.clone() };
                self.end_all(|write| {
                    if write.record.id == id { Some(ending.clone()) } else { behind(write).then(|| others.clone()) }
                })
                .await;
            }
            Progress::Returned(id) => self.park(id),
        }
    }

    /// Stores the write as `sent`, and only then lets its frame leave.
    async fn clear_to_send(&mut self, id: WriteId, previous: Option<Value>) {
        let Some(Pending { write, whereabouts: Whereabouts::Handed { device, .. }, .. }) = self.pending.get_mut(&id)
        else {
            return;
        };
        if write.is_queued() && write.deadline_ms <= boot_millis(&*self.clock) {
            return self.end(vec![(id, expiry())]).await;
        }
        let mut sent = write.clone();
        (sent.record.state, sent.record.previous, sent.attempts) =
            (WriteState::Sent, previous, write.attempts.saturating_add(1));
        if self.store.update_writes(std::slice::from_ref(&sent)).await.is_err() {
            self.lines.assign(device, Task::Withdraw(id)).await;
            return self.park(id);
        }
        self.lines.assign(device, Task::ClearToSend(SendPermit::new(id))).await;
        *write = sent;
        show(&self.watches, &write.record);
    }

    fn park(&mut self, id: WriteId) {
        if let Some(pending) = self.pending.get_mut(&id) {
            pending.whereabouts = Whereabouts::Parked(instant_now() + RETRY);
        }
    }

    async fn cancel(&mut self, id: WriteId, source: &str) -> Result<WriteRecord, CancelError> {
        let Some(Pending { write, .. }) = self.pending.get(&id).filter(|pending| pending.write.is_queued()) else {
            let record = self.record(id).await?.ok_or(CancelError::NoSuchWrite)?;
            return Err(CancelError::TooLate(Box::new(record)));
        };
        let cancelled = write.ended(WriteState::Cancelled.because(format!("withdrawn by {source}")), self.clock.wall());
        // Unless it is stored, a restart would bring the write back.
        self.store.update_writes(std::slice::from_ref(&cancelled)).await?;
        self.retire(&cancelled, true).await;
        Ok(cancelled.record)
    }

    async fn record(&self, id: WriteId) -> Result<Option<WriteRecord>, crate::store::StoreError> {
        let known = self.watches.lock().get(&id).map(|record| record.borrow().clone());
        match known {
            Some(record) => Ok(Some(record)),
            None => Ok(self.store.write(id).await?.map(|stored| stored.record)),
        }
    }

    /// Ends each pending write for which `judge` has an ending.
    async fn end_all(&mut self, judge: impl Fn(&StoredWrite) -> Option<Ending>) {
        self.end(self.pending.iter().filter_map(|(id, pending)| Some((*id, judge(&pending.write)?))).collect()).await;
    }

    /// What has happened is announced even while the store is down, and stored once that is back.
    async fn end(&mut self, endings: Vec<(WriteId, Ending)>) {
        let ended: Vec<_> = endings
            .into_iter()
            .filter_map(|(id, ending)| Some(self.pending.get(&id)?.write.ended(ending, self.clock.wall())))
            .collect();
        self.unsaved.extend(ended.iter().cloned());
        let saved = !self.unsaved.is_empty() && self.store.update_writes(&self.unsaved).await.is_ok();
        for write in &ended {
            self.retire(write, false).await;
        }
        if saved {
            let mut watches = self.watches.lock();
            self.unsaved.drain(..).for_each(|write| drop(watches.remove(&write.record.id)));
        }
    }

    /// Takes a write that has ended out of the queue, and tells everybody.
    async fn retire(&mut self, write: &StoredWrite, saved: bool) {
        let id = write.record.id;
        if let Some(Pending { whereabouts: Whereabouts::Handed { device, .. }, .. }) = self.pending.remove(&id) {
            self.lines.assign(&device, Task::Withdraw(id)).await;
        }
        show(&self.watches, &write.record);
        if saved {
            self.watches.lock().remove(&id);
        }
        self.announce(&write.record);
    }

    fn announce(&self, record: &WriteRecord) {
        let WriteRecord { id, device, tag, state, source, .. } = record;
        if *state != WriteState::Rejected {
            let value = record.value.as_ref().map(tracing::field::display);
            tracing::info!(%device, %tag, value, ?source, detail = record.detail, "write {id} is {state}");
        }
        self.plant.announce(&Notice::Write(Arc::new(record.clone())));
    }

    fn enqueue(&mut self, write: StoredWrite) {
        self.watches.lock().insert(write.record.id, watch::Sender::new(write.record.clone()));
        self.pending
            .insert(write.record.id, Pending { write, queued_at: instant_now(), whereabouts: Whereabouts::Waiting });
    }
}

/// Milliseconds since the machine booted, in which a write's deadline is kept.
fn boot_millis(clock: &dyn Clock) -> i64 {
    clock.since_boot().as_millis() as i64
}

/// How long it is until a write's deadline.
fn until(clock: &dyn Clock, deadline_ms: i64) -> Duration {
    Duration::from_millis(deadline_ms.saturating_sub(boot_millis(clock)).try_into().unwrap_or(0))
}

fn show(watches: &Watches, record: &WriteRecord) {
    if let Some(watch) = watches.lock().get(&record.id) {
        watch.send_replace(record.clone());
    }
}
