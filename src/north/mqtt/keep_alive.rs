//! Pings. An answer proves that the broker is there and has all that was sent before the ping. It also bounds how
//! old a later `set` message can be.

use tokio::time::Instant;

use crate::north::broker::{Connection, KEEP_ALIVE};
use crate::store::Cursor;

pub struct KeepAlive {
    last_heard: Instant,
    /// The end of history at the last tick. By the next tick, the subscription has every notice from before it.
    previous_end: Cursor,
    /// The position for the next ping to confirm, once every waiting notice has been published.
    to_confirm: Option<Cursor>,
    unanswered: Option<Ping>,
    last_answered_ping_sent: Instant,
}

struct Ping {
    sent: Instant,
    confirms: Option<Cursor>,
}

impl KeepAlive {
    pub fn new(history_end: Cursor) -> Self {
        let now = Instant::now();
        Self {
            last_heard: now,
            previous_end: history_end,
            to_confirm: None,
            unanswered: None,
            last_answered_ping_sent: now,
        }
    }

    /// Call it for every packet from the broker.
    pub fn heard(&mut self) {
        self.last_heard = Instant::now();
    }

    pub fn has_timed_out(&self, now: Instant) -> bool {
        now - self.last_heard > KEEP_ALIVE
    }

    /// Whatever arrives now left the broker after this time.
    pub fn earliest_send_time(&self) -> Instant {
        self.last_answered_ping_sent
    }

    pub fn tick(&mut self, history_end: Cursor) {
        self.to_confirm = Some(std::mem::replace(&mut self.previous_end, history_end));
    }

    /// Call it when every waiting notice has been published. It pings once for each tick.
    pub fn caught_up(&mut self, connection: &mut Connection) {
        if let Some(position) = self.to_confirm.take() {
            self.send(connection, Some(position));
        }
    }

    /// A ping that confirms no position.
    pub fn ping(&mut self, connection: &mut Connection) {
        self.send(connection, None);
    }

    /// Takes the answer to a ping. Returns the position up to which the broker has the live state.
    pub fn answered(&mut self) -> Option<Cursor> {
        let ping = self.unanswered.take()?;
        self.last_answered_ping_sent = ping.sent;
        ping.confirms
    }

    /// Answers carry no id, so only one ping may be under way.
    fn send(&mut self, connection: &mut Connection, confirms: Option<Cursor>) {
        if self.unanswered.is_none() {
            self.unanswered = Some(Ping {
                sent: Instant::now(),
                confirms,
            });
            connection.ping();
        }
    }
}
