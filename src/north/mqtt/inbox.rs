//! Where the lines leave their notices for the session.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::live::{Listener, Notice};

/// In changed values: about 8 MB. Past it the queue is given up for a fresh look at the plant.
const CAPACITY: usize = 250_000;

/// What a notice weighs apart from its values.
const OVERHEAD: usize = 4;

/// Counts notices in the order in which they came.
pub type Sequence = u64;

#[derive(Default)]
pub struct Inbox {
    queue: Mutex<Queue>,
    bell: Notify,
}

#[derive(Default)]
struct Queue {
    notices: VecDeque<(Sequence, Notice)>,
    weight: usize,
    latest: Sequence,
    /// No notice has been left out since [`Inbox::follow`].
    following: bool,
    /// The session waits for the bell. While it is busy it comes by itself, which spares the lines a system call.
    asleep: bool,
}

impl Listener for Inbox {
    fn notify(&self, notice: &Notice) {
        let mut queue = self.queue.lock();
        if queue.following {
            queue.latest += 1;
            queue.weight += weight(notice);
            let numbered = (queue.latest, notice.clone());
            queue.notices.push_back(numbered);
            queue.following = queue.weight <= CAPACITY;
        }
        if std::mem::take(&mut queue.asleep) {
            self.bell.notify_one();
        }
    }
}

impl Inbox {
    /// Starts afresh with an empty queue.
    pub fn follow(&self) {
        self.restart(true);
    }

    /// Empties the queue, and takes nothing more.
    pub fn ignore(&self) {
        self.restart(false);
    }

    fn restart(&self, following: bool) {
        let mut queue = self.queue.lock();
        let dropped = std::mem::take(&mut queue.notices);
        (queue.weight, queue.following, queue.asleep) = (0, following, false);
        // The lines need not wait while those are freed.
        drop(queue);
        drop(dropped);
    }

    pub fn is_following(&self) -> bool {
        self.queue.lock().following
    }

    pub fn latest(&self) -> Sequence {
        self.queue.lock().latest
    }

    /// The number of the last notice that has left the queue.
    pub fn taken(&self) -> Sequence {
        let queue = self.queue.lock();
        queue.latest - queue.notices.len() as Sequence
    }

    pub fn pop(&self) -> Option<(Sequence, Notice)> {
        let mut queue = self.queue.lock();
        let (sequence, notice) = queue.notices.pop_front()?;
        queue.weight -= weight(&notice);
        Some((sequence, notice))
    }

    /// Returns when a notice is waiting, and now and then without one.
    pub async fn wait(&self) {
        let asleep = {
            let mut queue = self.queue.lock();
            queue.asleep = queue.notices.is_empty();
            queue.asleep
        };
        if asleep {
            self.bell.notified().await;
        }
    }
}

fn weight(notice: &Notice) -> usize {
    OVERHEAD + if let Notice::Update(update) = notice { update.changes.capacity() } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_that_nobody_reads_stops_growing_and_says_so() {
        let inbox = Inbox::default();
        inbox.follow();
        (0..CAPACITY).for_each(|_| inbox.notify(&Notice::Layout));
        assert!(!inbox.is_following());
        assert_eq!(std::iter::from_fn(|| inbox.pop()).count(), CAPACITY / OVERHEAD + 1);
    }
}
