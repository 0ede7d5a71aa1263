//! How a service follows the plant: a snapshot of each device, then its changes, and new snapshots after a lag.
//!
//! All subscribers read one queue of notices, each at its own position. So a notice costs the polling thread one push,
//! however many subscribers there are. A subscriber that falls too far behind loses its place, and delays nobody.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::live::{Device, Listener, Notice, Plant};

/// The memory that a notice takes apart from its values, counted in values.
const NOTICE_OVERHEAD: u64 = 4;

/// An empty queue keeps room for this many notices, and frees the rest.
const IDLE_CAPACITY: usize = 2048;

/// How far a subscriber may fall behind before it lags.
#[derive(Clone, Copy)]
pub enum Backlog {
    Notices(u64),
    /// Changed values, of about 32 bytes each.
    Values(u64),
}

/// Hands the plant's notices to the subscribers.
pub struct Hub {
    plant: Arc<Plant>,
    /// Made for the first subscriber. Until then the hub does not listen to the plant.
    shared: OnceLock<Arc<Shared>>,
}

impl Hub {
    pub fn new(plant: Arc<Plant>) -> Self {
        Self {
            plant,
            shared: OnceLock::new(),
        }
    }

    /// Follows the notices from now on.
    pub fn subscribe(&self, backlog: Backlog) -> Subscription {
        let shared = self.shared.get_or_init(|| {
            let shared = Arc::<Shared>::default();
            self.plant.listen(shared.clone());
            shared
        });
        let mut queue = shared.queue.lock();
        queue.last_reader += 1;
        let id = queue.last_reader;
        drop(queue);
        let mut subscription = Subscription {
            shared: shared.clone(),
            id,
            backlog,
            next: 0,
            snapshots: HashMap::new(),
        };
        subscription.restart();
        subscription
    }
}

/// One subscriber's place in the notices.
pub struct Subscription {
    shared: Arc<Shared>,
    id: ReaderId,
    backlog: Backlog,
    /// The number of the next notice to take.
    next: u64,
    /// By device id.
    snapshots: HashMap<Arc<str>, Snapshot>,
}

struct Snapshot {
    /// A reload replaces a changed device under the same id, and notices of the old one may still be in the queue.
    device: Arc<Device>,
    /// Earlier notices are already in the snapshot. Passing one on would take a value back in time.
    first_notice: u64,
}

impl Subscription {
    /// Call it just before copying the device's state, or while holding its lock. Only from then on are the device's
    /// changes passed on.
    pub fn begin_snapshot(&mut self, device: &Arc<Device>) {
        let first_notice = self.shared.queue.lock().end.notices;
        self.snapshots.insert(
            device.config.id.clone(),
            Snapshot {
                device: device.clone(),
                first_notice,
            },
        );
    }

    /// Stops following the devices whose id `keep` rejects.
    pub fn retain_devices(&mut self, keep: impl Fn(&str) -> bool) {
        self.snapshots.retain(|id, _| keep(id));
    }

    /// The next notice that no snapshot shows. `None` if none is waiting, or if the subscriber has lagged.
    pub fn pop(&mut self) -> Option<Notice> {
        loop {
            let notice = self.shared.queue.lock().take(self.id)?;
            let number = self.next;
            self.next += 1;
            if self.is_wanted(number, &notice) {
                return Some(notice);
            }
        }
    }

    fn is_wanted(&self, number: u64, notice: &Notice) -> bool {
        let device = match notice {
            Notice::Update(update) => &update.device,
            Notice::Status(device) | Notice::Meta(device) => device,
            Notice::Event(_) | Notice::Write(_) | Notice::WriteRepeated(_) | Notice::Layout => return true,
        };
        let snapshot = self.snapshots.get(device.id());
        snapshot.is_some_and(|snapshot| Arc::ptr_eq(&snapshot.device, device) && number >= snapshot.first_notice)
    }

    /// Grows with each notice that is taken or skipped.
    pub fn progress(&self) -> u64 {
        self.next
    }

    /// Whether notices were lost. The subscriber must then [`restart`](Self::restart).
    pub fn has_lagged(&self) -> bool {
        !self.shared.queue.lock().readers.contains_key(&self.id)
    }

    /// Drops the waiting notices and takes no more, as if the subscriber had lagged.
    pub fn abandon_backlog(&mut self) {
        let mut queue = self.shared.queue.lock();
        queue.readers.remove(&self.id);
        free_unneeded(queue);
    }

    /// Skips to the present, and returns how many notices were missed. Each device then needs a new snapshot.
    pub fn restart(&mut self) -> u64 {
        self.abandon_backlog();
        self.snapshots.clear();
        let now = self.shared.queue.lock().add_reader(self.id, self.backlog);
        now - std::mem::replace(&mut self.next, now)
    }

    /// Returns when a notice is waiting or the subscriber has lagged. Safe to cancel.
    pub async fn wait(&self) {
        // Made first, so that it sees a notice that comes right after the check.
        let notified = self.shared.wake.notified();
        {
            let mut queue = self.shared.queue.lock();
            if queue.end.notices > self.next || !queue.readers.contains_key(&self.id) {
                return;
            }
            queue.has_sleepers = true;
        }
        notified.await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.abandon_backlog();
    }
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    wake: Notify,
}

impl Listener for Shared {
    fn notify(&self, notice: &Notice) {
        let mut queue = self.queue.lock();
        queue.push(notice);
        let has_sleepers = std::mem::take(&mut queue.has_sleepers);
        drop(queue);
        if has_sleepers {
            self.wake.notify_waiters();
        }
    }
}

type ReaderId = u64;

/// How many notices, and how many values in them, came before some point.
#[derive(Clone, Copy, Default)]
struct Position {
    notices: u64,
    values: u64,
}

impl Position {
    const NEVER: Self = Self {
        notices: u64::MAX,
        values: u64::MAX,
    };

    fn advance(&mut self, notice: &Notice) {
        let values = if let Notice::Update(update) = notice {
            update.changes.capacity()
        } else {
            0
        };
        self.notices += 1;
        self.values += NOTICE_OVERHEAD + values as u64;
    }

    fn exceeds(self, limit: Self) -> bool {
        self.notices > limit.notices || self.values > limit.values
    }

    fn min(self, other: Self) -> Self {
        Self {
            notices: self.notices.min(other.notices),
            values: self.values.min(other.values),
        }
    }
}

struct Reader {
    position: Position,
    backlog: Backlog,
}

impl Reader {
    /// The reader lags once the end of the queue is past this.
    fn limit(&self) -> Position {
        match self.backlog {
            Backlog::Notices(max) => Position {
                notices: self.position.notices + max,
                ..Position::NEVER
            },
            Backlog::Values(max) => Position {
                values: self.position.values + max,
                ..Position::NEVER
            },
        }
    }
}

#[derive(Default)]
struct Queue {
    notices: VecDeque<Notice>,
    /// The number of the first of `notices`.
    first: u64,
    /// No reader needs the notices before this number.
    first_needed: u64,
    end: Position,
    /// The subscribers that have not lagged.
    readers: BTreeMap<ReaderId, Reader>,
    last_reader: ReaderId,
    /// No reader can lag before `end` is past this, so a push seldom has to look at the readers.
    next_check: Position,
    /// A subscriber waits to be woken. A busy one comes by itself, which saves the polling thread a system call.
    has_sleepers: bool,
}

impl Queue {
    fn push(&mut self, notice: &Notice) {
        self.end.advance(notice);
        if self.end.exceeds(self.next_check) {
            let end = self.end;
            self.readers.retain(|_, reader| !end.exceeds(reader.limit()));
            self.next_check = self
                .readers
                .values()
                .map(Reader::limit)
                .fold(Position::NEVER, Position::min);
            self.update_first_needed();
        }
        // What a lagged reader left is freed one notice at a time, since freeing all of it would delay a poll.
        self.pop_unneeded();
        if !self.readers.is_empty() {
            self.notices.push_back(notice.clone());
        }
    }

    /// Returns the number of the first notice that the reader will get.
    fn add_reader(&mut self, id: ReaderId, backlog: Backlog) -> u64 {
        if self.readers.is_empty() {
            // Without readers, notices were counted but not kept.
            self.notices.clear();
            self.first = self.end.notices;
        }
        let reader = Reader {
            position: self.end,
            backlog,
        };
        self.next_check = self.next_check.min(reader.limit());
        self.readers.insert(id, reader);
        self.update_first_needed();
        self.end.notices
    }

    fn take(&mut self, id: ReaderId) -> Option<Notice> {
        let reader = self.readers.get_mut(&id)?;
        let number = reader.position.notices;
        let notice = self.notices.get((number - self.first) as usize)?.clone();
        reader.position.advance(&notice);
        if number == self.first_needed {
            self.update_first_needed();
            self.pop_unneeded();
        }
        if self.notices.is_empty() {
            self.notices.shrink_to(IDLE_CAPACITY);
        }
        Some(notice)
    }

    fn update_first_needed(&mut self) {
        self.first_needed = self
            .readers
            .values()
            .map(|reader| reader.position.notices)
            .min()
            .unwrap_or(u64::MAX);
    }

    fn pop_unneeded(&mut self) -> Option<Notice> {
        let notice = self.notices.pop_front_if(|_| self.first < self.first_needed)?;
        self.first += 1;
        Some(notice)
    }
}

/// Frees the notices that no reader needs. The lock is released first, so that the polling thread need not wait.
fn free_unneeded(mut queue: MutexGuard<Queue>) {
    queue.update_first_needed();
    let unneeded = if queue.readers.is_empty() {
        std::mem::take(&mut queue.notices)
    } else {
        std::iter::from_fn(|| queue.pop_unneeded()).collect()
    };
    drop(queue);
    drop(unneeded);
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn announce(hub: &Hub, count: u64) {
        (0..count).for_each(|_| hub.plant.announce(&Notice::Layout));
    }

    fn drain(subscription: &mut Subscription) -> usize {
        std::iter::from_fn(|| subscription.pop()).count()
    }

    fn kept(hub: &Hub) -> usize {
        hub.shared.get().unwrap().queue.lock().notices.len()
    }

    #[test]
    fn a_queue_that_nobody_reads_stops_growing_and_says_so() {
        let hub = Hub::new(Arc::default());
        let mut subscription = hub.subscribe(Backlog::Values(100 * NOTICE_OVERHEAD));
        announce(&hub, 100);
        assert_eq!((subscription.has_lagged(), kept(&hub)), (false, 100));
        announce(&hub, 1);
        assert!(subscription.has_lagged() && subscription.pop().is_none());
        announce(&hub, 899);
        assert_eq!((kept(&hub), subscription.restart()), (0, 1000));
        announce(&hub, 3);
        assert_eq!(drain(&mut subscription), 3);
    }

    #[test]
    fn a_subscriber_that_lags_costs_the_others_nothing() {
        let hub = Hub::new(Arc::default());
        let mut short = hub.subscribe(Backlog::Notices(10));
        let mut long = hub.subscribe(Backlog::Notices(1000));
        announce(&hub, 10);
        assert_eq!(drain(&mut short), 10);
        announce(&hub, 990);
        assert_eq!((short.has_lagged(), short.restart()), (true, 990));
        assert_eq!((drain(&mut long), kept(&hub)), (1000, 0));
        announce(&hub, 5);
        assert_eq!(drain(&mut short), 5);
        drop(long);
        assert_eq!(kept(&hub), 0);
    }

    #[test]
    fn a_notice_wakes_every_subscriber_that_waits() {
        let hub = Hub::new(Arc::default());
        let subscriptions = [(); 2].map(|()| hub.subscribe(Backlog::Notices(10)));
        let mut waits = subscriptions
            .each_ref()
            .map(|subscription| Box::pin(subscription.wait()));
        assert!(waits.iter_mut().all(|wait| wait.now_or_never().is_none()));
        announce(&hub, 1);
        assert!(waits.iter_mut().all(|wait| wait.now_or_never().is_some()));
    }
}
