//! The write queue. It stores each write before it is sent, so that none is lost or repeated. A request waits in the
//! `inbox`, is checked by `admission`, and is stored by the `queue` with its `destination`. The queue then hands it to
//! its bus, stores each change of state, and announces the outcome.

mod admission;
mod destination;
mod dispatch;
mod inbox;
mod queue;
mod request;
mod storage;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

pub use admission::has_urgent_values;
pub use dispatch::{Dispatcher, WriteMessage};
pub use queue::SendPermit;
pub use request::WriteRequest;
#[cfg(test)]
pub use storage::Stored;
pub use storage::WriteStore;

use self::inbox::{Inbox, Submission};
use self::queue::{Message, Queue, boot_ms, rejections};
use crate::live::Plant;
use crate::model::{Clock, Value, WriteId, WriteProgress, WriteRecord, WriteRejection};
use crate::store::StoreError;

/// The capacity of the channel to the queue's task. When it is full, the caller waits.
const CHANNEL_CAPACITY: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum CancelError {
    #[error("there is no such write")]
    NoSuchWrite,
    #[error("write {} is {}, and only a queued write can be cancelled", .0.id, .0.state)]
    TooLate(Box<WriteRecord>),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The current record of each write whose final state is not yet on disk.
type Watches = Arc<Mutex<BTreeMap<WriteId, watch::Sender<WriteRecord>>>>;

/// A handle to the queue. Every final record, `rejected` included, is also announced as a `Notice::Write`.
#[derive(Clone)]
pub struct Writes {
    messages: mpsc::Sender<Message>,
    inbox: Arc<Inbox>,
    clock: Arc<dyn Clock>,
    watches: Watches,
    plant: Arc<Plant>,
    store: Arc<dyn WriteStore>,
}

impl Writes {
    /// Resumes the writes that an earlier run left unfinished, and starts the queue's task.
    pub async fn start(
        plant: Arc<Plant>,
        store: Arc<dyn WriteStore>,
        buses: Arc<dyn Dispatcher>,
        clock: Arc<dyn Clock>,
        progress: mpsc::UnboundedReceiver<WriteProgress>,
    ) -> Result<Self, StoreError> {
        let (messages, receiver) = mpsc::channel(CHANNEL_CAPACITY);
        let inbox = Arc::<Inbox>::default();
        let watches = Watches::default();
        let mut queue = Queue::new(
            plant.clone(),
            store.clone(),
            buses,
            clock.clone(),
            inbox.clone(),
            watches.clone(),
        );
        queue.recover().await?;
        tokio::spawn(queue.run(receiver, progress));
        Ok(Self {
            messages,
            inbox,
            clock,
            watches,
            plant,
            store,
        })
    }

    /// Returns once the record is on disk. Dropping the future does not withdraw the write.
    pub async fn submit(&self, request: WriteRequest) -> Result<WriteRecord, WriteRejection> {
        let (reply, answer) = oneshot::channel();
        self.push(Submission {
            request,
            arrived_ms: boot_ms(&*self.clock),
            reply: Some(reply),
        });
        answer.await.unwrap_or_else(|_| Err(inbox::stopping()))
    }

    /// Returns at once. Each request leads to one `Notice::Write`, or to a `Notice::WriteRepeated` if it repeats a key.
    pub fn submit_without_reply(&self, request: WriteRequest) {
        self.push(Submission {
            request,
            arrived_ms: boot_ms(&*self.clock),
            reply: None,
        });
    }

    fn push(&self, submission: Submission) {
        if let Err(not_accepted) = self.inbox.push(&self.plant, submission) {
            rejections::reject_unstored(&self.plant, *not_accepted, self.clock.wall());
        }
    }

    /// Whether the queue's task is still there.
    pub fn is_running(&self) -> bool {
        !self.messages.is_closed()
    }

    /// Returns when the queue's task has ended, by [`Self::close`] or by a panic.
    pub async fn ended(&self) {
        self.messages.closed().await;
    }

    /// The record once it is final, or its current state after `wait`.
    pub async fn outcome(&self, record: WriteRecord, wait: Duration) -> WriteRecord {
        if record.state.is_final() || wait.is_zero() {
            return record;
        }
        let watch = self.watches.lock().get(&record.id).map(watch::Sender::subscribe);
        let Some(mut watch) = watch else {
            return self
                .store
                .write(record.id)
                .await
                .ok()
                .flatten()
                .map_or(record, |stored| stored.record);
        };
        let _ = tokio::time::timeout(wait, watch.wait_for(|record| record.state.is_final())).await;
        watch.borrow().clone()
    }

    pub async fn cancel(&self, id: WriteId, source: &str) -> Result<WriteRecord, CancelError> {
        let answer = self
            .ask(|reply| Message::Cancel {
                id,
                source: source.to_owned(),
                reply,
            })
            .await;
        answer.unwrap_or_else(|| Err(StoreError("the gateway is stopping".to_owned()).into()))
    }

    /// Whether `submit` would admit this value now. Records nothing.
    pub fn check(&self, device: &str, tag: &str, value: &Value) -> Result<(), WriteRejection> {
        let (device, tag) = admission::writable(&self.plant, device, tag)?;
        let value = admission::check_value(&device, tag, value)?;
        admission::check_online(&device, tag, &value)
    }

    /// How many writes are `queued` or `sent`.
    pub fn pending(&self) -> usize {
        self.watches.lock().len()
    }

    /// Checks the queued writes against a new configuration.
    pub async fn reloaded(&self) {
        self.ask(Message::Reloaded).await;
    }

    /// Call it once the buses have stopped. Values stay queued for the next run.
    pub async fn close(&self) {
        self.ask(Message::Close).await;
    }

    async fn ask<T>(&self, message: impl FnOnce(oneshot::Sender<T>) -> Message) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.messages.send(message(reply)).await.ok()?;
        answer.await.ok()
    }
}
