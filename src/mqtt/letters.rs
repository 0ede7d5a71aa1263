//! Events and write results: each is sent until the broker has it, and waits out an outage in memory.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::link::{Link, PacketId, Retain};
use super::topics::{Topics, is_level};
use crate::live::{Listener, Notice};

/// Beyond this the oldest are dropped. The database still has them.
const CAPACITY: usize = 10_000;
const MOST_IN_FLIGHT: usize = 64;

#[derive(Default)]
pub struct Letters {
    waiting: Arc<Waiting>,
    in_flight: Vec<(PacketId, Notice)>,
}

#[derive(Default)]
struct Waiting(Mutex<VecDeque<Notice>>);

impl Listener for Waiting {
    fn notify(&self, notice: &Notice) {
        if matches!(notice, Notice::Event(_) | Notice::Write(_)) {
            let mut waiting = self.0.lock();
            if waiting.len() >= CAPACITY {
                waiting.pop_front();
            }
            waiting.push_back(notice.clone());
        }
    }
}

impl Letters {
    pub fn listener(&self) -> Arc<dyn Listener> {
        self.waiting.clone()
    }

    /// How many have not been sent yet.
    pub fn waiting(&self) -> usize {
        self.waiting.0.lock().len()
    }

    /// Sends the oldest `count`, or as many of them as may be in flight.
    pub fn send(&mut self, count: usize, link: &mut Link, topics: &Topics) {
        for _ in 0..count.min(MOST_IN_FLIGHT - self.in_flight.len()) {
            let Some(notice) = self.waiting.0.lock().pop_front() else { return };
            if let Some((topic, payload)) = message(&notice, topics) {
                self.in_flight.push((link.publish_acked(topic, &payload, Retain::No), notice));
            }
        }
    }

    pub fn acked(&mut self, id: PacketId) {
        self.in_flight.retain(|(sent, _)| *sent != id);
    }

    pub fn disconnected(&mut self) {
        let mut waiting = self.waiting.0.lock();
        for (_, notice) in self.in_flight.drain(..).rev() {
            waiting.push_front(notice);
        }
    }
}

fn message(notice: &Notice, topics: &Topics) -> Option<(String, Vec<u8>)> {
    match notice {
        Notice::Event(event) => Some((topics.device(&event.device, "event"), serde_json::to_vec(event).ok()?)),
        // A rejected write carries whatever names its caller made up.
        Notice::Write(record) if is_level(&record.device) && is_level(&record.tag) => {
            Some((topics.tag(&record.device, &record.tag, "result"), serde_json::to_vec(record).ok()?))
        }
        _ => None,
    }
}
