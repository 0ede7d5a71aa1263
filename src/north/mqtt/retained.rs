//! Remembers the gateway's retained topics across restarts, and clears those that it no longer has.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::discovery;
use super::link::{Link, PacketId, Retain};
use super::note::Note;
use crate::store::Store;

const CLEARED_A_ROUND: usize = 50;
/// Without a Home Assistant that announces its start, nothing else would ever shorten the list.
const MAX_WITHDRAWN: usize = 10_000;

/// Home Assistant logs errors if a state is blanked before it has let go of the entities that read it.
const ENTITIES_LEAVE: Duration = Duration::from_secs(2);

#[derive(Default, Serialize, Deserialize)]
struct Ledger {
    current: BTreeSet<String>,
    /// Still to be cleared.
    stale: BTreeSet<String>,
    /// Discovery topics that were cleared, perhaps while Home Assistant was not listening. Oldest first.
    withdrawn: VecDeque<String>,
}

impl Ledger {
    fn withdraw(&mut self, topic: String) {
        self.withdrawn.push_back(topic);
        self.withdrawn.drain(..self.withdrawn.len().saturating_sub(MAX_WITHDRAWN));
    }
}

pub struct Retained {
    ledger: Ledger,
    note: Note,
    /// The stale topics that this connection has yet to clear, last first.
    queue: Vec<String>,
    in_flight: Vec<(PacketId, String)>,
    entities_gone: Instant,
    /// Home Assistant has started, and has yet to hear of the withdrawn entities.
    reminding: bool,
}

impl Retained {
    pub async fn open(store: Arc<Store>) -> Self {
        let (note, ledger) = Note::open(store, "mqtt.retained").await;
        let (ledger, entities_gone) = (ledger.unwrap_or_default(), Instant::now());
        Self { ledger, note, queue: Vec::new(), in_flight: Vec::new(), entities_gone, reminding: false }
    }

    /// From now on the gateway has just these topics. Every connection begins with this.
    pub fn keep_only(&mut self, current: BTreeSet<String>) {
        let ledger = &mut self.ledger;
        ledger.stale.append(&mut ledger.current);
        ledger.stale.retain(|topic| !current.contains(topic));
        ledger.withdrawn.retain(|topic| !current.contains(topic));
        ledger.current = current;
        self.note.set(ledger);
        self.in_flight.clear();
        self.queue = ledger.stale.iter().cloned().collect();
        // An old `status` goes last: if another gateway lives under that prefix, it then publishes everything again.
        self.queue.sort_by_key(|topic| (discovery::is_config(topic), !topic.ends_with("/status"), topic.len()));
    }

    pub fn home_assistant_started(&mut self) {
        self.reminding = !self.ledger.withdrawn.is_empty();
    }

    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty() || self.reminding
    }

    /// Clears a few more topics, once the broker has acknowledged the last.
    pub fn round(&mut self, link: &mut Link) {
        if !self.in_flight.is_empty() {
            return;
        }
        let now = Instant::now();
        while self.in_flight.len() < CLEARED_A_ROUND
            && let Some(topic) = self.queue.pop_if(|topic| discovery::is_config(topic) || now >= self.entities_gone)
        {
            if discovery::is_config(&topic) {
                self.entities_gone = now + ENTITIES_LEAVE;
            }
            self.in_flight.push((link.publish_acked(topic.clone(), b"", Retain::Yes), topic));
        }
        if self.reminding {
            self.remind(link);
        }
    }

    /// Home Assistant removes only an entity that it has discovered since it started.
    fn remind(&mut self, link: &mut Link) {
        for topic in std::iter::from_fn(|| self.ledger.withdrawn.pop_front()).take(CLEARED_A_ROUND) {
            link.publish(topic.clone(), discovery::farewell(&topic).as_bytes(), Retain::No);
            link.publish(topic, b"", Retain::No);
        }
        if self.ledger.withdrawn.is_empty() {
            self.reminding = false;
            self.note.set(&self.ledger);
        }
    }

    pub fn acked(&mut self, id: PacketId) {
        let Some(index) = self.in_flight.iter().position(|(sent, _)| *sent == id) else { return };
        let (_, topic) = self.in_flight.swap_remove(index);
        self.ledger.stale.remove(&topic);
        if discovery::is_config(&topic) {
            self.ledger.withdraw(topic);
        }
        if self.ledger.stale.is_empty() {
            self.note.set(&self.ledger);
        }
    }

    pub async fn close(self) {
        self.note.set(&self.ledger);
        self.note.close().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_withdrawn_topics_are_remembered() {
        let mut ledger: Ledger = serde_json::from_str(r#"{"current":[],"stale":[],"withdrawn":["old"]}"#).unwrap();
        (1..MAX_WITHDRAWN).for_each(|number| ledger.withdraw(number.to_string()));
        assert_eq!(ledger.withdrawn[0], "old");
        ledger.withdraw("new".to_owned());
        assert_eq!(ledger.withdrawn.len(), MAX_WITHDRAWN);
        assert_eq!([&ledger.withdrawn[0], &ledger.withdrawn[MAX_WITHDRAWN - 1]], ["1", "new"]);
    }
}
