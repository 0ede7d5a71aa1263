//! The gateway's own `status` topic. The gateway also subscribes to it, to notice when something overwrites it.

use tracing::error;

use super::topics::{ONLINE, Topics};
use crate::north::broker::{Connection, Retain};

#[derive(Default)]
pub struct StatusTopic {
    has_published_online: bool,
    /// How many of our own `online` messages have yet to come back from the broker.
    expected_echoes: u32,
    is_overwritten: bool,
    has_warned_of_duplicate: bool,
}

impl StatusTopic {
    /// Publishes `online`, unless that has been done already.
    pub fn publish_online(&mut self, connection: &mut Connection, topics: &Topics) {
        if !std::mem::replace(&mut self.has_published_online, true) {
            connection.publish_acked(topics.status(), ONLINE, Retain::Yes);
            self.expected_echoes += 1;
        }
    }

    /// Takes a new message on the topic.
    pub fn received(&mut self, says_online: bool, topic: &str) {
        if !says_online {
            // This is the late will of our last connection, or another gateway is leaving.
            self.is_overwritten = true;
        } else if self.expected_echoes > 0 {
            self.expected_echoes -= 1;
        } else if !std::mem::replace(&mut self.has_warned_of_duplicate, true) {
            error!("another gateway publishes on {topic} too; give each its own gateway.id and mqtt.prefix");
        }
    }

    /// Whether the topic was overwritten since the last call. If so, `online` will be published again.
    pub fn take_overwritten(&mut self) -> bool {
        let was_overwritten = std::mem::take(&mut self.is_overwritten);
        if was_overwritten {
            self.has_published_online = false;
        }
        was_overwritten
    }
}
