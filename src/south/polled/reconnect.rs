//! When a bus's port or connection is opened, and when its failures amount to an outage. No I/O, and no clock.

use std::time::{Duration, Instant};

use crate::model::Backoff;

const PAUSES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(4));
/// A peer that hangs up after each reply, or on a second client, does so within this time.
const CLOSING_DELAY: Duration = Duration::from_secs(1);
/// A peer that closes after so long a silence does so because of the silence.
pub const SHORTEST_IDLE_LIMIT: Duration = Duration::from_millis(400);
/// Of so many connections to a peer that closes after each reply, one is left to it, to see whether it still does.
const CONNECTIONS_PER_TEST: u32 = 64;
/// A peer that has served so many requests on one connection is trusted to keep it open.
const REPLIES_BEFORE_TRUST: u32 = 100;
/// So many failures in a row mean a dead connection, even if some devices have not been asked yet.
const MAX_LOSSES: u32 = 8;

/// What the peer has been seen to do with its connections.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Habit {
    /// No connection has carried two replies yet.
    Unknown,
    KeepsOpen,
    /// It closes them now and then, for example when they are idle.
    Closes,
    ClosesAfterEachReply,
}

pub struct Reconnect {
    pauses: Backoff,
    habit: Habit,
    current: Connection,
    /// Tries in a row that brought no reply: connections that broke first, or could not be opened.
    failed_tries: u32,
    has_ever_worked: bool,
    /// It has turned away a connection that came right after the one before.
    is_slow_to_let_go: bool,
    connections: u32,
}

/// How the port or connection has fared since it was opened.
#[derive(Default)]
struct Connection {
    opened: Option<Instant>,
    replies: u32,
    last_reply: Option<Instant>,
    /// Unanswered requests in a row.
    losses: u32,
    /// Those of them that went to devices which were not known to be offline.
    unexpected_losses: u32,
}

impl Reconnect {
    pub fn new(over_network: bool) -> Self {
        Self {
            pauses: PAUSES,
            habit: if over_network { Habit::Unknown } else { Habit::KeepsOpen },
            current: Connection::default(),
            failed_tries: 0,
            has_ever_worked: false,
            is_slow_to_let_go: false,
            connections: 0,
        }
    }

    pub fn opened(&mut self, now: Instant) {
        self.connections = self.connections.wrapping_add(1);
        self.current = Connection {
            opened: Some(now),
            ..Connection::default()
        };
    }

    /// Whether the peer has kept the connection for a while, unlike one that turns a second client away.
    pub fn has_lasted(&self, now: Instant) -> bool {
        self.current.opened.is_some_and(|opened| now >= opened + CLOSING_DELAY)
    }

    pub fn answered(&mut self, now: Instant) {
        let replies = self.current.replies.saturating_add(1);
        self.current = Connection {
            replies,
            last_reply: Some(now),
            losses: 0,
            unexpected_losses: 0,
            ..self.current
        };
        self.failed_tries = 0;
        self.pauses.reset();
        self.has_ever_worked = true;
        if replies >= REPLIES_BEFORE_TRUST || replies > 1 && self.habit == Habit::Unknown {
            self.habit = Habit::KeepsOpen;
        } else if replies > 1 && self.habit == Habit::ClosesAfterEachReply {
            self.habit = Habit::Closes;
        }
    }

    pub fn lost(&mut self, was_expected: bool) {
        self.current.losses = self.current.losses.saturating_add(1);
        self.current.unexpected_losses = self.current.unexpected_losses.saturating_add(u32::from(!was_expected));
    }

    pub fn losses(&self) -> u32 {
        self.current.losses
    }

    pub fn has_been_answered(&self) -> bool {
        self.current.replies > 0
    }

    /// Whether the connection may be half open. One silent unit says nothing about a connection that others share.
    pub fn seems_dead(&self, every_device_fails: impl FnOnce() -> bool) -> bool {
        self.current.losses >= 2 && every_device_fails() || self.current.unexpected_losses >= MAX_LOSSES
    }

    /// The peer has closed a connection that was in good order. `was_idle` if no request was waiting for its reply.
    pub fn closed_by_peer(&mut self, was_idle: bool, now: Instant) {
        let timed_out = was_idle
            && self
                .current
                .last_reply
                .is_some_and(|last| now >= last + SHORTEST_IDLE_LIMIT);
        self.habit = if self.current.replies == 1 && !timed_out {
            Habit::ClosesAfterEachReply
        } else {
            Habit::Closes
        };
    }

    /// A try has brought no reply. Returns how long to wait before the next.
    pub fn failed(&mut self) -> Duration {
        self.failed_tries = self.failed_tries.saturating_add(1);
        self.pauses.next_pause()
    }

    /// Whether the tries that have failed are an outage. A peer may need a moment to let go of its last connection,
    /// and may hang up on a unit that it lacks while it serves the others.
    pub fn is_outage(&self, every_device_fails: bool) -> bool {
        let is_patient = self.failed_tries < 2 && self.has_ever_worked;
        every_device_fails && !is_patient || self.failed_tries >= MAX_LOSSES
    }

    /// Such a peer is connected to only when a request is due.
    pub fn peer_closes(&self) -> bool {
        matches!(self.habit, Habit::Closes | Habit::ClosesAfterEachReply)
    }

    pub fn peer_may_close(&self) -> bool {
        self.habit != Habit::KeepsOpen
    }

    /// A new connection has broken before its first reply. Returns whether the peer may just not have let go of the
    /// last one, which it had answered.
    pub fn turned_away(&mut self) -> bool {
        let is_likely = self.habit == Habit::ClosesAfterEachReply && self.failed_tries == 0;
        self.is_slow_to_let_go |= is_likely;
        is_likely
    }

    /// Until when to wait for the peer to close the connection, if it is to be left to do so.
    pub fn awaits_close_until(&self) -> Option<Instant> {
        let is_left_to_it = self.is_slow_to_let_go || self.connections.is_multiple_of(CONNECTIONS_PER_TEST);
        let last_reply = self
            .current
            .last_reply
            .filter(|_| is_left_to_it && self.habit == Habit::ClosesAfterEachReply)?;
        Some(last_reply + CLOSING_DELAY)
    }

    /// Whether the peer may be closing the connection just now. A read can be repeated, but a write would end unknown.
    pub fn wants_new_connection(&self, for_a_write: bool, now: Instant) -> bool {
        self.current.last_reply.is_some_and(|last_reply| match self.habit {
            Habit::KeepsOpen => false,
            Habit::Unknown => for_a_write && now < last_reply + CLOSING_DELAY,
            Habit::Closes => for_a_write,
            Habit::ClosesAfterEachReply => for_a_write || now < last_reply + CLOSING_DELAY,
        })
    }
}
