//! The queue's task. It alone changes a write's record, and stores each change before anything acts on it.

mod intake;
mod outcome;
mod pending;
mod permit;
mod recovery;
pub(super) mod refusals;
mod retries;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot, watch};

use self::pending::{DispatchState, Pending, PendingWrites, Reviews};
pub use self::permit::SendPermit;
use self::refusals::RateLimiter;
use self::retries::RetryWindows;
use super::destination::Destination;
use super::inbox::Inbox;
use super::{CancelError, Watches, WriteStore, admission};
use crate::live::{DeviceStatus, Plant};
use crate::model::{
    Clock, Kind, TagIndex, Value, WriteId, WriteOrder, WriteOutcome, WriteProgress, WriteRecord, WriteState,
    instant_now,
};
use crate::store::{StoreError, StoredWrite};
use crate::writes::{Dispatcher, WriteMessage};

/// How soon something that could not be stored or handed over is tried again.
const RETRY_MS: i64 = 1000;
/// How often a command looks whether its device has answered since a reload.
const CONNECTING_POLL_MS: i64 = 50;
/// Values that replace each other go to their line at most this often. So they cannot fill the channel of a line that
/// waits for a reply, which would hold up the writes of all other lines.
const REPLACE_INTERVAL_MS: i64 = 20;
/// Time enough to store one write's outcome and hand over the next.
const JUST_READ: Duration = Duration::from_millis(250);
/// So many requests share a transaction at most. A stop waits for the one that is under way.
const MAX_BATCH: usize = 64;

pub enum Message {
    Cancel(WriteId, String, oneshot::Sender<Result<WriteRecord, CancelError>>),
    Reloaded(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

/// All times in `_ms` count from the machine's boot.
pub struct Queue {
    plant: Arc<Plant>,
    store: Arc<dyn WriteStore>,
    buses: Arc<dyn Dispatcher>,
    clock: Arc<dyn Clock>,
    inbox: Arc<Inbox>,
    watches: Watches,
    pending: PendingWrites,
    reviews: Reviews,
    /// The writes that are decided, by the time from which they may become final.
    outcomes: BTreeSet<(i64, WriteId)>,
    /// After the store has failed, outcomes are not tried again before this.
    next_save_ms: i64,
    retry_windows: RetryWindows,
    refusal_rate: RateLimiter,
    /// By device.
    replaced: BTreeMap<String, Replaced>,
    /// When a line was last asked to read what this device's tag needs.
    prepared: BTreeMap<(Arc<str>, TagIndex), i64>,
}

/// What a value that was replaced on its line leaves to the device's next one.
struct Replaced {
    reads_since: Option<Instant>,
    handed_ms: i64,
}

impl StoredWrite {
    fn new(record: WriteRecord, clock: &dyn Clock) -> Self {
        Self { boot_id: clock.boot_id().to_owned(), ..Self::of(record) }
    }

    fn is_queued(&self) -> bool {
        self.record.state == WriteState::Queued
    }

    fn is_of_this_boot(&self, clock: &dyn Clock) -> bool {
        !self.boot_id.is_empty() && self.boot_id == clock.boot_id()
    }

    fn may_be_retry(&self) -> bool {
        self.guards_retries && self.record.key.is_none()
    }
}

impl Pending {
    fn new(write: StoredWrite, destination: Option<&Destination>) -> Self {
        let tag = destination.map(|found| found.device.profile().tag(found.tag));
        Self {
            state: DispatchState::Waiting { not_before_ms: 0 },
            queued_at: instant_now(),
            is_stop: tag.zip(write.record.value.as_ref()).is_some_and(|(tag, value)| admission::is_stop(tag, value)),
            is_command: tag.is_some_and(|tag| tag.kind == Kind::Command),
            over_network: destination.is_none_or(|found| found.over_network),
            sent_ms: 0,
            interrupted: false,
            repeats: 0,
            write,
        }
    }
}

/// However the task ends, no caller is left waiting for it.
impl Drop for Queue {
    fn drop(&mut self) {
        self.inbox.close();
        self.watches.lock().clear();
    }
}

impl Queue {
    pub fn new(
        plant: Arc<Plant>,
        store: Arc<dyn WriteStore>,
        buses: Arc<dyn Dispatcher>,
        clock: Arc<dyn Clock>,
        inbox: Arc<Inbox>,
        watches: Watches,
    ) -> Self {
        Self {
            plant,
            store,
            buses,
            clock,
            inbox,
            watches,
            pending: PendingWrites::default(),
            reviews: Reviews::default(),
            outcomes: BTreeSet::new(),
            next_save_ms: 0,
            retry_windows: RetryWindows::default(),
            refusal_rate: RateLimiter::new(),
            replaced: BTreeMap::new(),
            prepared: BTreeMap::new(),
        }
    }

    pub async fn run(
        mut self,
        mut messages: mpsc::Receiver<Message>,
        mut progress: mpsc::UnboundedReceiver<WriteProgress>,
    ) {
        let inbox = self.inbox.clone();
        loop {
            let wake = self.tend().await;
            tokio::select! {
                biased;
                Some(progress) = progress.recv() => self.follow(progress).await,
                message = messages.recv() => match message {
                    Some(Message::Cancel(id, source, reply)) => drop(reply.send(self.cancel(id, &source).await)),
                    Some(Message::Reloaded(_done)) => self.check_again().await,
                    Some(Message::Close(_done)) => return self.close().await,
                    None => return,
                },
                submissions = inbox.take(MAX_BATCH) => {
                    self.take_in(submissions).await;
                    // Refusals that are not stored await nothing, and other tasks share this thread.
                    tokio::task::yield_now().await;
                }
                () = tokio::time::sleep(wake.unwrap_or_default()), if wake.is_some() => {}
            }
        }
    }

    /// Stores the outcomes and reviews the devices that are due. Says how soon to do so again.
    async fn tend(&mut self) -> Option<Duration> {
        loop {
            let now_ms = boot_ms(&*self.clock);
            let save_ms = self.outcomes.first().map(|(due_ms, _)| self.next_save_ms.max(*due_ms));
            if save_ms.is_some_and(|save_ms| save_ms <= now_ms) {
                // On a failure the outcomes stay where they are, and are tried again.
                let _ = self.commit(&[], Vec::new()).await;
            } else if let Some(device) = self.reviews.pop_due(now_ms) {
                self.review(&device, now_ms).await;
            } else {
                return save_ms.into_iter().chain(self.reviews.next_ms()).min().map(|at_ms| self.time_until(at_ms));
            }
        }
    }

    /// Ends the device's writes that have expired, and hands over those that are next.
    async fn review(&mut self, device: &str, now_ms: i64) {
        let open = self.pending.of_device(device).filter(|pending| pending.is_open());
        let expired = open.filter(|pending| pending.write.deadline_ms <= now_ms).map(|pending| pending.write.record.id);
        for id in expired.collect::<Vec<_>>() {
            self.decide(id, WriteOutcome::expired()).await;
        }
        for urgent in [true, false] {
            while let Some(turn) = self.pending.next_turn(device, urgent) {
                let replaced = self.replaced.get(device).filter(|_| !urgent);
                let at_ms = turn.not_before_ms.max(replaced.map_or(0, |old| old.handed_ms + REPLACE_INTERVAL_MS));
                if at_ms > now_ms {
                    self.reviews.plan(device, at_ms);
                    break;
                }
                self.hand_over(turn.id).await;
            }
        }
        let open = self.pending.of_device(device).filter(|pending| pending.is_open());
        match open.map(|pending| pending.write.deadline_ms).min() {
            Some(deadline_ms) => self.reviews.plan(device, deadline_ms),
            None => _ = self.replaced.remove(device),
        }
    }

    /// The only way to a line. The destination is checked against the very device that gets the order.
    async fn hand_over(&mut self, id: WriteId) {
        let Some(Pending { write, queued_at, interrupted, .. }) = self.pending.get(id) else { return };
        let Destination { device, tag, .. } = match Destination::find(&self.plant, write) {
            Ok(destination) => destination,
            Err(lost) => return self.give_up(id, lost).await,
        };
        let Some(value) = write.record.value.clone() else {
            return self.decide(id, WriteState::Failed.because("its record has no value")).await;
        };
        let urgent = write.urgent || device.profile().tag(tag).is_urgent(&value);
        if write.urgent && device.state().status == DeviceStatus::Connecting {
            return self.postpone(id, CONNECTING_POLL_MS);
        }
        let replaced = if write.urgent { None } else { self.replaced.remove(&write.record.device) };
        // By default, the read-back of the write that it waited for counts for its checks.
        let just_before = *queued_at + (instant_now() - *queued_at).saturating_sub(JUST_READ);
        let since = replaced.and_then(|old| old.reads_since).unwrap_or(just_before);
        let may_send = !interrupted || write.boot_id == self.clock.boot_id() && !write.at_most_once;
        let order = WriteOrder {
            id,
            tag,
            value,
            urgent,
            deadline: instant_now() + if may_send { self.time_until(write.deadline_ms) } else { Duration::ZERO },
            since,
            attempts: write.attempts,
            previous: write.record.previous.clone(),
        };
        if !self.buses.dispatch(&device, WriteMessage::Order(Box::new(order))).await {
            return self.postpone(id, RETRY_MS);
        }
        if let Some(pending) = self.pending.get_mut(id) {
            pending.state = DispatchState::Handed { device, since, at_ms: boot_ms(&*self.clock) };
        }
    }

    async fn follow(&mut self, progress: WriteProgress) {
        match progress {
            WriteProgress::Ready(id, previous) => self.clear_to_send(id, previous).await,
            WriteProgress::Ended(id, outcome) => {
                let Some(Pending { write, .. }) = self.pending.get(id) else { return };
                // What cancels one of a device's commands cancels those behind it, before the device can be back.
                let is_behind =
                    |other: &&Pending| outcome.state == WriteState::Cancelled && other.write.urgent && other.is_open();
                let behind = self.pending.of_device(&write.record.device).filter(is_behind);
                let behind: Vec<_> = behind.map(|other| other.write.record.id).collect();
                self.decide(id, outcome.clone()).await;
                for other in behind {
                    self.decide(other, WriteOutcome { previous: None, ..outcome.clone() }).await;
                }
            }
            WriteProgress::Returned(id) => self.take_back(id).await,
        }
    }

    /// Stores the write as `sent`, and only then lets its frame leave.
    async fn clear_to_send(&mut self, id: WriteId, previous: Option<Value>) {
        let Some(Pending { write, state: DispatchState::Handed { device, .. }, interrupted, .. }) =
            self.pending.get(id)
        else {
            return;
        };
        if write.is_queued() && write.deadline_ms <= boot_ms(&*self.clock) {
            return self.decide(id, WriteOutcome::expired()).await;
        }
        if *interrupted && write.at_most_once {
            let detail = "it was interrupted, and is never sent twice; check the instrument";
            return self.decide(id, WriteState::Unknown.because(detail)).await;
        }
        let (device, was_queued) = (device.clone(), write.is_queued());
        let mut sent = write.clone();
        sent.record.state = WriteState::Sent;
        sent.record.previous = previous;
        sent.attempts = sent.attempts.saturating_add(1);
        if self.commit(&[], vec![sent]).await.is_err() {
            self.buses.dispatch(&device, WriteMessage::Withdraw(id)).await;
            if was_queued {
                return self.postpone(id, RETRY_MS);
            }
            return self.interrupt(id, "could not store its record").await;
        }
        if let Some(pending) = self.pending.get_mut(id) {
            pending.sent_ms = boot_ms(&*self.clock);
        }
        self.reviews.plan(device.id(), 0);
        self.buses.dispatch(&device, WriteMessage::Permit(SendPermit::new(id))).await;
    }

    /// The write waits at least so long before it goes to a line.
    fn postpone(&mut self, id: WriteId, delay_ms: i64) {
        if let Some(pending) = self.pending.get_mut(id) {
            pending.state = DispatchState::Waiting { not_before_ms: boot_ms(&*self.clock) + delay_ms };
            self.reviews.plan(&pending.write.record.device, 0);
        }
    }

    async fn cancel(&mut self, id: WriteId, source: &str) -> Result<WriteRecord, CancelError> {
        if self.pending.get(id).is_some_and(|pending| pending.write.is_queued() && pending.is_decided()) {
            self.commit(&[], Vec::new()).await?;
        }
        let Some(Pending { write, .. }) = self.pending.get(id).filter(|pending| pending.is_open()) else {
            let record = self.record(id).await?.ok_or(CancelError::NoSuchWrite)?;
            return Err(CancelError::TooLate(Box::new(record)));
        };
        let cancelled = write.ended(WriteState::Cancelled.because(format!("withdrawn by {source}")), &*self.clock);
        let record = cancelled.record.clone();
        self.commit(&[], vec![cancelled]).await?;
        Ok(record)
    }

    async fn record(&self, id: WriteId) -> Result<Option<WriteRecord>, StoreError> {
        match self.pending.get(id) {
            Some(pending) => Ok(Some(pending.write.record.clone())),
            None => Ok(self.store.write(id).await?.map(|stored| stored.record)),
        }
    }

    fn enqueue(&mut self, pending: Pending) {
        let record = &pending.write.record;
        self.watches.lock().insert(record.id, watch::Sender::new(record.clone()));
        self.reviews.plan(&record.device, 0);
        self.pending.insert(pending);
    }

    fn time_until(&self, at_ms: i64) -> Duration {
        Duration::from_millis(at_ms.saturating_sub(boot_ms(&*self.clock)).try_into().unwrap_or(0))
    }
}

/// Milliseconds since the machine booted. Unlike an `Instant`, they keep their meaning across a restart.
pub(super) fn boot_ms(clock: &dyn Clock) -> i64 {
    clock.since_boot().as_millis() as i64
}
