//! Events and write results: each is sent until the broker has it, and is kept in memory during an outage.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::topics::{Topics, is_level};
use crate::live::{Listener, Notice};
use crate::model::WriteState;
use crate::north::broker::{Connection, PacketId, Retain};

const MAX_IN_FLIGHT: usize = 256;
/// With more results than this waiting, a burst of `set` messages is answered without waiting for acknowledgements.
const MAX_BACKLOG: usize = 4096;
/// Each class's limit while the broker is connected. It holds the backlog, and a result for every write in a full queue.
const MAX_WHILE_CONNECTED: usize = 32_768;

/// Each class has a limit of its own, so that a flood of one class drops nothing of another.
#[derive(Clone, Copy)]
enum Class {
    Event,
    Result,
    /// Also the answer to a repeated key, which any client can cause as cheaply.
    Rejection,
}

impl Class {
    fn of(notice: &Notice) -> Option<Self> {
        match notice {
            Notice::Event(_) => Some(Self::Event),
            Notice::Write(record) if record.state != WriteState::Rejected => Some(Self::Result),
            Notice::Write(_) | Notice::WriteRepeated(_) => Some(Self::Rejection),
            Notice::Update(_) | Notice::Status(_) | Notice::Meta(_) | Notice::Layout => None,
        }
    }

    /// Beyond this the oldest are dropped.
    fn limit(self, connected: bool) -> usize {
        match self {
            _ if connected => MAX_WHILE_CONNECTED,
            Self::Event | Self::Result => 10_000,
            Self::Rejection => 1000,
        }
    }
}

struct Entry {
    /// Gives the order across the classes.
    sequence: u64,
    class: Class,
    notice: Notice,
}

#[derive(Default)]
pub struct Outbox {
    waiting: Arc<Mutex<Waiting>>,
    in_flight: VecDeque<(PacketId, Entry)>,
}

#[derive(Default)]
struct Waiting {
    /// By [`Class`].
    queues: [VecDeque<Entry>; 3],
    sequence: u64,
    connected: bool,
}

impl Listener for Mutex<Waiting> {
    fn notify(&self, notice: &Notice) {
        let Some(class) = Class::of(notice) else { return };
        let mut waiting = self.lock();
        waiting.sequence += 1;
        let entry = Entry {
            sequence: waiting.sequence,
            class,
            notice: notice.clone(),
        };
        let limit = class.limit(waiting.connected);
        let queue = &mut waiting.queues[class as usize];
        queue.push_back(entry);
        queue.drain(..queue.len().saturating_sub(limit));
    }
}

impl Waiting {
    /// The oldest entry of these classes.
    fn pop(&mut self, classes: &[Class]) -> Option<Entry> {
        let fronts = classes.iter().filter_map(|class| self.queues[*class as usize].front());
        let class = fronts.min_by_key(|entry| entry.sequence)?.class;
        self.queues[class as usize].pop_front()
    }

    fn pop_excess_result(&mut self) -> Option<Entry> {
        let classes = [Class::Result, Class::Rejection];
        let backlog: usize = classes.iter().map(|class| self.queues[*class as usize].len()).sum();
        if backlog > MAX_BACKLOG {
            self.pop(&classes)
        } else {
            None
        }
    }
}

impl Outbox {
    pub fn listener(&self) -> Arc<dyn Listener> {
        self.waiting.clone()
    }

    /// How many have not been sent yet.
    pub fn waiting(&self) -> usize {
        self.waiting.lock().queues.iter().map(VecDeque::len).sum()
    }

    /// Sends the oldest `count`, or as many of them as may be in flight.
    pub fn send(&mut self, count: usize, connection: &mut Connection, topics: &Topics) {
        for _ in 0..count.min(MAX_IN_FLIGHT - self.in_flight.len()) {
            let Some(entry) = self
                .waiting
                .lock()
                .pop(&[Class::Event, Class::Result, Class::Rejection])
            else {
                return;
            };
            if let Some((topic, payload)) = message(&entry.notice, topics) {
                self.in_flight
                    .push_back((connection.publish_acked(topic, &payload, Retain::No), entry));
            }
        }
    }

    /// Sends the results beyond the backlog at QoS 0. Acknowledgements would arrive only after the burst of `set` messages.
    pub fn send_excess(&mut self, connection: &mut Connection, topics: &Topics) {
        loop {
            let Some(entry) = self.waiting.lock().pop_excess_result() else {
                return;
            };
            if let Some((topic, payload)) = message(&entry.notice, topics) {
                connection.publish(topic, &payload, Retain::No);
            }
        }
    }

    pub fn acked(&mut self, id: PacketId) {
        if let Some(index) = self.in_flight.iter().position(|(sent, _)| *sent == id) {
            self.in_flight.remove(index);
        }
    }

    pub fn connected(&mut self) {
        self.waiting.lock().connected = true;
    }

    pub fn disconnected(&mut self) {
        let mut waiting = self.waiting.lock();
        waiting.connected = false;
        for (_, entry) in self.in_flight.drain(..).rev() {
            waiting.queues[entry.class as usize].push_front(entry);
        }
    }
}

fn message(notice: &Notice, topics: &Topics) -> Option<(String, Vec<u8>)> {
    // A rejected write carries whatever names its caller made up.
    let fits = |name: &str| name.is_empty() || is_level(name);
    match notice {
        Notice::Event(event) => Some((topics.device(&event.device, "event"), serde_json::to_vec(event).ok()?)),
        Notice::Write(record) | Notice::WriteRepeated(record) if fits(&record.device) && fits(&record.tag) => Some((
            topics.tag(&record.device, &record.tag, "result"),
            serde_json::to_vec(record).ok()?,
        )),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Time, WriteRecord};

    fn result(id: i64, state: WriteState) -> Notice {
        Notice::Write(Arc::new(WriteRecord {
            id,
            device: "d".to_owned(),
            tag: "t".to_owned(),
            value: None,
            previous: None,
            state,
            source: "mqtt".to_owned(),
            created: Time(0),
            finished: Some(Time(0)),
            detail: None,
            key: None,
        }))
    }

    #[test]
    fn in_an_outage_rejections_displace_only_rejections() {
        let outbox = Outbox::default();
        outbox.listener().notify(&result(0, WriteState::Confirmed));
        (1..=20_000).for_each(|id| outbox.listener().notify(&result(id, WriteState::Rejected)));
        let ids = std::iter::from_fn(
            || match outbox.waiting.lock().pop(&[Class::Result, Class::Rejection])?.notice {
                Notice::Write(record) => Some(record.id),
                _ => None,
            },
        );
        assert!(ids.eq([0].into_iter().chain(19_001..=20_000)));
    }
}
