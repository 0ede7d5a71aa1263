//! Remembers the gateway's retained topics across restarts, and clears those that it no longer has.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::discovery;
use crate::north::broker::{Connection, PacketId, Retain};
use crate::north::persisted::PersistedState;
use crate::store::Store;

const MAX_CLEARED_PER_ROUND: usize = 50;
/// Without a Home Assistant that announces its start, nothing else would ever shorten the list.
const MAX_WITHDRAWN_TOPICS: usize = 10_000;

/// Home Assistant logs errors if a state is cleared before it has removed the entities that read it.
const ENTITY_REMOVAL_TIME: Duration = Duration::from_secs(2);

/// The field names are stored.
#[derive(Default, Serialize, Deserialize)]
struct TopicLists {
    current: BTreeSet<String>,
    /// Still to be cleared.
    stale: BTreeSet<String>,
    /// Discovery topics that were cleared, perhaps while Home Assistant was not listening. Oldest first.
    withdrawn: VecDeque<String>,
}

impl TopicLists {
    fn withdraw(&mut self, topic: String) {
        self.withdrawn.push_back(topic);
        self.withdrawn
            .drain(..self.withdrawn.len().saturating_sub(MAX_WITHDRAWN_TOPICS));
    }
}

pub struct RetainedTopics {
    lists: TopicLists,
    persisted: PersistedState,
    /// The stale topics that this connection has yet to clear, last first.
    queue: Vec<String>,
    in_flight: Vec<(PacketId, String)>,
    entities_gone: Instant,
    /// Home Assistant has started, and has yet to hear of the withdrawn entities.
    is_repeating_withdrawals: bool,
}

impl RetainedTopics {
    pub async fn open(store: Arc<Store>) -> Self {
        let (persisted, lists) = PersistedState::open(store, "mqtt.retained").await;
        let (lists, entities_gone) = (lists.unwrap_or_default(), Instant::now());
        Self {
            lists,
            persisted,
            queue: Vec::new(),
            in_flight: Vec::new(),
            entities_gone,
            is_repeating_withdrawals: false,
        }
    }

    /// From now on the gateway has just these topics. Every connection begins with this.
    pub fn keep_only(&mut self, current: BTreeSet<String>) {
        let lists = &mut self.lists;
        lists.stale.append(&mut lists.current);
        lists.stale.retain(|topic| !current.contains(topic));
        lists.withdrawn.retain(|topic| !current.contains(topic));
        lists.current = current;
        self.persisted.set(lists);
        self.in_flight.clear();
        self.queue = lists.stale.iter().cloned().collect();
        // An old `status` goes last: if another gateway lives under that prefix, it then publishes everything again.
        self.queue
            .sort_by_key(|topic| (discovery::is_config(topic), !topic.ends_with("/status"), topic.len()));
    }

    pub fn home_assistant_started(&mut self) {
        self.is_repeating_withdrawals = !self.lists.withdrawn.is_empty();
    }

    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty() || self.is_repeating_withdrawals
    }

    /// Clears a few more topics, once the broker has acknowledged the last.
    pub fn round(&mut self, connection: &mut Connection) {
        if !self.in_flight.is_empty() {
            return;
        }
        let now = Instant::now();
        while self.in_flight.len() < MAX_CLEARED_PER_ROUND
            && let Some(topic) = self
                .queue
                .pop_if(|topic| discovery::is_config(topic) || now >= self.entities_gone)
        {
            if discovery::is_config(&topic) {
                self.entities_gone = now + ENTITY_REMOVAL_TIME;
            }
            self.in_flight
                .push((connection.publish_acked(topic.clone(), b"", Retain::Yes), topic));
        }
        if self.is_repeating_withdrawals {
            self.repeat_withdrawals(connection);
        }
    }

    /// Home Assistant removes only an entity that it has discovered since it started, so each is announced first.
    fn repeat_withdrawals(&mut self, connection: &mut Connection) {
        for topic in std::iter::from_fn(|| self.lists.withdrawn.pop_front()).take(MAX_CLEARED_PER_ROUND) {
            connection.publish(topic.clone(), discovery::removal_config(&topic).as_bytes(), Retain::No);
            connection.publish(topic, b"", Retain::No);
        }
        if self.lists.withdrawn.is_empty() {
            self.is_repeating_withdrawals = false;
            self.persisted.set(&self.lists);
        }
    }

    pub fn acked(&mut self, id: PacketId) {
        let Some(index) = self.in_flight.iter().position(|(sent, _)| *sent == id) else {
            return;
        };
        let (_, topic) = self.in_flight.swap_remove(index);
        self.lists.stale.remove(&topic);
        if discovery::is_config(&topic) {
            self.lists.withdraw(topic);
        }
        if self.lists.stale.is_empty() {
            self.persisted.set(&self.lists);
        }
    }

    pub async fn close(self) {
        self.persisted.set(&self.lists);
        self.persisted.close().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_withdrawn_topics_are_remembered() {
        let mut lists: TopicLists = serde_json::from_str(r#"{"current":[],"stale":[],"withdrawn":["old"]}"#).unwrap();
        (1..MAX_WITHDRAWN_TOPICS).for_each(|number| lists.withdraw(number.to_string()));
        assert_eq!(lists.withdrawn[0], "old");
        lists.withdraw("new".to_owned());
        assert_eq!(lists.withdrawn.len(), MAX_WITHDRAWN_TOPICS);
        assert_eq!(
            [&lists.withdrawn[0], &lists.withdrawn[MAX_WITHDRAWN_TOPICS - 1]],
            ["1", "new"]
        );
    }
}
