//! The queue's task. It alone changes a write's record, and it stores each change before anything acts on it. A write
//! passes through `intake` (accepted or rejected), this file (handed to its bus, and cleared to send), and `outcome`
//! (ended). `recovery` handles restarts and reloads.

mod batch;
mod intake;
mod outcome;
mod pending;
mod permit;
mod record;
mod recovery;
pub(super) mod rejections;
mod retries;
mod timers;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot, watch};

use self::pending::{DispatchState, Pending, PendingWrites};
pub use self::permit::SendPermit;
use self::rejections::RateLimiter;
use self::retries::RetryWindows;
use self::timers::{DueOutcomes, Reviews};
use super::destination::Destination;
use super::inbox::Inbox;
use super::{CancelError, Watches, WriteStore};
use crate::live::{DeviceStatus, Plant};
use crate::model::{
    Clock, TagIndex, Value, WriteId, WriteOrder, WriteOutcome, WriteProgress, WriteRecord, WriteState, instant_now,
};
use crate::store::StoreError;
use crate::writes::{Dispatcher, WriteMessage};

/// How soon something that could not be stored or handed over is tried again.
const RETRY_MS: i64 = 1000;
/// After a reload, how often a waiting command checks whether its device has answered yet.
const CONNECTING_POLL_MS: i64 = 50;
/// Values that replace each other go to their bus at most this often. Otherwise they could fill the channel of a bus
/// that is waiting for a reply, and that would delay the writes of all other buses.
const REPLACE_INTERVAL_MS: i64 = 20;
/// A read this recent still counts for the next write's checks. It is time enough to store one write's outcome and hand
/// over the next.
const RECENT_READ: Duration = Duration::from_millis(250);
/// At most this many requests share a transaction. It is small, because a stop waits for the current transaction.
const MAX_BATCH: usize = 64;

pub enum Message {
    Cancel {
        id: WriteId,
        source: String,
        reply: oneshot::Sender<Result<WriteRecord, CancelError>>,
    },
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
    outcomes: DueOutcomes,
    retry_windows: RetryWindows,
    rejection_rate: RateLimiter,
    /// By device.
    replaced: BTreeMap<String, Replaced>,
    /// By device and tag: when the bus was last asked to read the values that the tag's checks need.
    prepared: BTreeMap<(Arc<str>, TagIndex), i64>,
}

/// What a device's next value inherits from one that was replaced after it had been handed to the bus.
struct Replaced {
    reads_since: Option<Instant>,
    handed_ms: i64,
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
            outcomes: DueOutcomes::default(),
            retry_windows: RetryWindows::default(),
            rejection_rate: RateLimiter::new(),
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
            let wake = self.run_due_work().await;
            tokio::select! {
                biased;
                Some(progress) = progress.recv() => self.on_progress(progress).await,
                message = messages.recv() => match message {
                    Some(Message::Cancel { id, source, reply }) => drop(reply.send(self.cancel(id, &source).await)),
                    Some(Message::Reloaded(_done)) => self.recheck_all().await,
                    Some(Message::Close(_done)) => return self.close().await,
                    None => return,
                },
                submissions = inbox.take(MAX_BATCH) => {
                    self.accept(submissions).await;
                    // Rejections that are not stored await nothing, and other tasks share this thread.
                    tokio::task::yield_now().await;
                }
                () = tokio::time::sleep(wake.unwrap_or_default()), if wake.is_some() => {}
            }
        }
    }

    /// Stores the outcomes and reviews the devices that are due. Returns the time until something is due again.
    async fn run_due_work(&mut self) -> Option<Duration> {
        loop {
            let now_ms = boot_ms(&*self.clock);
            let save_ms = self.outcomes.next_ms();
            if save_ms.is_some_and(|save_ms| save_ms <= now_ms) {
                let _ = self.store_due_outcomes().await;
            } else if let Some(device) = self.reviews.pop_due(now_ms) {
                self.review(&device, now_ms).await;
            } else {
                return save_ms
                    .into_iter()
                    .chain(self.reviews.next_ms())
                    .min()
                    .map(|at_ms| self.time_until(at_ms));
            }
        }
    }

    /// Every commit takes them along, so an empty one is enough. If it fails, they stay and are tried again.
    async fn store_due_outcomes(&mut self) -> Result<(), StoreError> {
        self.commit(&[], Vec::new()).await.map(drop)
    }

    /// Ends the device's writes that have expired, and hands over those that are next.
    async fn review(&mut self, device: &str, now_ms: i64) {
        let open = self.pending.of_device(device).filter(|pending| pending.is_open());
        let expired = open
            .filter(|pending| pending.write.deadline_ms <= now_ms)
            .map(|pending| pending.write.record.id);
        for id in expired.collect::<Vec<_>>() {
            self.decide(id, WriteOutcome::expired()).await;
        }
        for urgent in [true, false] {
            while let Some(next) = self.pending.next_write(device, urgent) {
                let replaced = self.replaced.get(device).filter(|_| !urgent);
                let at_ms = next
                    .not_before_ms
                    .max(replaced.map_or(0, |old| old.handed_ms + REPLACE_INTERVAL_MS));
                if at_ms > now_ms {
                    self.reviews.plan(device, at_ms);
                    break;
                }
                self.hand_over(next.id).await;
            }
        }
        let open = self.pending.of_device(device).filter(|pending| pending.is_open());
        match open.map(|pending| pending.write.deadline_ms).min() {
            Some(deadline_ms) => self.reviews.plan(device, deadline_ms),
            None => _ = self.replaced.remove(device),
        }
    }

    /// Hands a write to its bus. This is the only place that does so, and it checks the destination against the same
    /// device that gets the order.
    async fn hand_over(&mut self, id: WriteId) {
        let Some(Pending {
            write,
            queued_at,
            interrupted,
            ..
        }) = self.pending.get(id)
        else {
            return;
        };
        let Destination { device, tag, .. } = match Destination::find(&self.plant, write) {
            Ok(destination) => destination,
            Err(error) => return self.end_without_destination(id, error).await,
        };
        let Some(value) = write.record.value.clone() else {
            return self
                .decide(id, WriteState::Failed.because("its record has no value"))
                .await;
        };
        let urgent = write.urgent || device.profile().tag(tag).is_urgent(&value);
        if write.urgent && device.state().status == DeviceStatus::Connecting {
            return self.postpone(id, CONNECTING_POLL_MS);
        }
        let replaced = if write.urgent {
            None
        } else {
            self.replaced.remove(&write.record.device)
        };
        // The checks may use reads from `since` on. That includes the read-back of the write that this one waited for.
        let just_before = *queued_at + (instant_now() - *queued_at).saturating_sub(RECENT_READ);
        let since = replaced.and_then(|old| old.reads_since).unwrap_or(just_before);
        let may_send = !interrupted || write.boot_id == self.clock.boot_id() && !write.at_most_once;
        let order = WriteOrder {
            id,
            tag,
            value,
            urgent,
            deadline: instant_now()
                + if may_send {
                    self.time_until(write.deadline_ms)
                } else {
                    Duration::ZERO
                },
            since,
            attempts: write.attempts,
            previous: write.record.previous.clone(),
        };
        if !self.buses.dispatch(&device, WriteMessage::Order(Box::new(order))).await {
            return self.postpone(id, RETRY_MS);
        }
        if let Some(pending) = self.pending.get_mut(id) {
            pending.state = DispatchState::Handed {
                device,
                since,
                at_ms: boot_ms(&*self.clock),
            };
        }
    }

    async fn on_progress(&mut self, progress: WriteProgress) {
        match progress {
            WriteProgress::Ready { id, previous, attempts } => self.clear_to_send(id, previous, attempts).await,
            WriteProgress::Ended(id, outcome) => {
                let Some(Pending { write, .. }) = self.pending.get(id) else {
                    return;
                };
                // When a bus cancels a command, its device is offline. Cancel the commands behind it at once, so that
                // none of them is sent if the device comes back.
                let is_behind =
                    |other: &&Pending| outcome.state == WriteState::Cancelled && other.write.urgent && other.is_open();
                let behind = self.pending.of_device(&write.record.device).filter(is_behind);
                let behind: Vec<_> = behind.map(|other| other.write.record.id).collect();
                self.decide(id, outcome.clone()).await;
                for other in behind {
                    self.decide(
                        other,
                        WriteOutcome {
                            previous: None,
                            ..outcome.clone()
                        },
                    )
                    .await;
                }
            }
            WriteProgress::Returned(id) => self.take_back(id).await,
        }
    }

    /// Stores the write as `sent`, and only then lets its frame leave.
    async fn clear_to_send(&mut self, id: WriteId, previous: Option<Value>, attempts: u8) {
        let Some(Pending {
            write,
            state: DispatchState::Handed { device, .. },
            interrupted,
            ..
        }) = self.pending.get(id)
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
        sent.attempts = attempts.saturating_add(1);
        if self.commit(&[], vec![sent]).await.is_err() {
            self.buses.dispatch(&device, WriteMessage::Withdraw(id)).await;
            if was_queued {
                return self.postpone(id, RETRY_MS);
            }
            return self.interrupt(id, "could not store its record").await;
        }
        self.reviews.plan(device.id(), 0);
        self.buses
            .dispatch(&device, WriteMessage::Permit(SendPermit::new(id)))
            .await;
    }

    /// Makes the write wait at least this long before it is handed to its bus.
    fn postpone(&mut self, id: WriteId, delay_ms: i64) {
        if let Some(pending) = self.pending.get_mut(id) {
            pending.state = DispatchState::Waiting {
                not_before_ms: boot_ms(&*self.clock) + delay_ms,
            };
            self.reviews.plan(&pending.write.record.device, 0);
        }
    }

    async fn cancel(&mut self, id: WriteId, source: &str) -> Result<WriteRecord, CancelError> {
        if self
            .pending
            .get(id)
            .is_some_and(|pending| pending.write.is_queued() && pending.is_decided())
        {
            self.store_due_outcomes().await?;
        }
        let Some(Pending { write, .. }) = self.pending.get(id).filter(|pending| pending.is_open()) else {
            let record = self.record(id).await?.ok_or(CancelError::NoSuchWrite)?;
            return Err(CancelError::TooLate(Box::new(record)));
        };
        let cancelled = write.ended(
            WriteState::Cancelled.because(format!("withdrawn by {source}")),
            &*self.clock,
        );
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
        self.watches
            .lock()
            .insert(record.id, watch::Sender::new(record.clone()));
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
