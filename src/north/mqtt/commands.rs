//! `set` messages on their way into the write queue.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use crate::config::MqttConfig;
use crate::model::RejectionKind;
use crate::north::Gateway;
use crate::north::broker::{Connection, Message, Retain};
use crate::north::write_body::WriteBody;
use crate::writes::{WriteRequest, Writes};

/// A message that a stalled network or process may have delayed for longer is rejected, as its sender may have given up.
const MAX_DELAY: Duration = Duration::from_secs(5);
const HELD_UP: &str = "the message may have been held up for more than 5s on its way from the broker; send it again";
/// Longer than any name that a rejected write's record keeps. A topic may be far longer.
const MAX_NAME_LENGTH: usize = 300;
/// At most this many topics are collected before they are cleared.
const MAX_UNCLEARED_TOPICS: usize = 64;

pub struct Commands {
    writes: Writes,
    require_time: bool,
    /// The topics that have had a message since their retained one was last cleared.
    uncleared: BTreeSet<String>,
    warned_of_retained: bool,
}

impl Commands {
    pub fn new(gateway: &Gateway, config: &MqttConfig) -> Self {
        Self {
            writes: gateway.writes.clone(),
            require_time: config.require_time,
            uncleared: BTreeSet::new(),
            warned_of_retained: false,
        }
    }

    /// The broker is known to have passed `message` on after `sent_after`. The result comes back as a notice.
    pub fn submit(
        &mut self,
        device: &str,
        tag: &str,
        message: &Message,
        sent_after: Instant,
        connection: &mut Connection,
    ) {
        if message.payload.as_ref().is_some_and(|payload| payload.is_empty()) {
            return;
        }
        self.uncleared.insert(message.topic.clone());
        if self.uncleared.len() >= MAX_UNCLEARED_TOPICS {
            self.clear_retained(connection);
        }
        if message.retained {
            if !std::mem::replace(&mut self.warned_of_retained, true) {
                let topic = &message.topic;
                warn!("ignoring the retained message on {topic:?}, and any like it; publish writes without retain");
            }
            return;
        }
        let body = message
            .payload
            .as_deref()
            .map_or_else(WriteBody::too_long, WriteBody::parse);
        let [device, tag] = [device, tag].map(|name| &name[..name.floor_char_boundary(MAX_NAME_LENGTH)]);
        let request = WriteRequest {
            ttl: body.ttl,
            issued: body.time,
            require_time: self.require_time,
            key: body.id,
            rejection: (sent_after.elapsed() > MAX_DELAY).then(|| RejectionKind::Unavailable.because(HELD_UP)),
            ..WriteRequest::new(device, tag, "mqtt", body.value)
        };
        self.writes.submit_without_reply(request);
    }

    /// A bridge replays a retained message as a new one at each reconnection. A live message does not show whether it
    /// was retained, so every topic is cleared.
    pub fn clear_retained(&mut self, connection: &mut Connection) {
        for topic in std::mem::take(&mut self.uncleared) {
            connection.publish_acked(topic, b"", Retain::Yes);
        }
    }
}
