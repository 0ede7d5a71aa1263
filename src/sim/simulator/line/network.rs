//! The gateway's connection, or its serial port, and the cable that it runs over.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::ReadBuf;

use super::{Chunk, End, Line, LineEvent, Request};
use crate::sim::simulator::faults::Fault;
use crate::sim::simulator::scene::Scene;
use crate::sim::simulator::site::{Habit, Transport};
use crate::sim::simulator::story::hex;
use crate::sim::simulator::{millis, secs};

pub type ConnectionId = u32;

#[derive(Default)]
pub struct Network {
    /// The far end takes one at a time.
    connection: Option<Connection>,
    last_id: ConnectionId,
    cable: Cable,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Cable {
    #[default]
    Whole,
    Broken,
    /// Requests get through, but neither their acknowledgements nor the replies do.
    BrokenOneWay,
}

struct Connection {
    id: ConnectionId,
    state: State,
    /// The cable as this connection knows it. After a repair, that takes until its next retransmission.
    cable: Cable,
    held_requests: Vec<Request>,
    held_chunks: Vec<Chunk>,
    has_unacknowledged_bytes: bool,
    /// What has reached the gateway's machine, and is not yet read.
    inbox: VecDeque<u8>,
    reader: Option<Waker>,
    last_used: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Open,
    /// The far end is gone and has not said so. A hung program's kernel still acknowledges what it is sent.
    HalfOpen {
        acknowledges: bool,
    },
    Closed,
    Reset,
}

/// An attempt to connect fails after this long.
pub struct Unreachable(pub Duration);

impl Connection {
    fn enter(&mut self, state: State) {
        self.state = state;
        self.wake_reader();
    }

    fn wake_reader(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

impl Network {
    fn find(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connection.as_mut().filter(|connection| connection.id == id)
    }

    /// The connection, if all is well with it.
    fn working(&mut self) -> Option<&mut Connection> {
        self.connection
            .as_mut()
            .filter(|it| it.state == State::Open && it.cable == Cable::Whole)
    }

    pub fn check_writable(&mut self, id: ConnectionId) -> io::Result<()> {
        self.find(id)
            .filter(|it| it.state != State::Reset)
            .map(drop)
            .ok_or(io::ErrorKind::BrokenPipe.into())
    }
}

/// What the gateway does.
impl Line {
    pub fn connect(&mut self, scene: &mut Scene) -> Result<ConnectionId, Unreachable> {
        if self.network.cable != Cable::Whole {
            return Err(Unreachable(if self.wiring().transport == Transport::Serial {
                millis(1)
            } else {
                secs(3)
            }));
        }
        scene.tell(&self.wiring().name, || "the gateway connects".to_owned());
        self.network.last_id += 1;
        let replaced = self.network.connection.replace(Connection {
            id: self.network.last_id,
            state: State::Open,
            cable: Cable::Whole,
            held_requests: Vec::new(),
            held_chunks: Vec::new(),
            has_unacknowledged_bytes: false,
            inbox: VecDeque::new(),
            reader: None,
            last_used: scene.now,
        });
        replaced.into_iter().for_each(|mut old| old.wake_reader());
        self.close_if_idle(self.network.last_id, scene);
        Ok(self.network.last_id)
    }

    /// A reset: what the cable has held up is never delivered. Without an id, whatever is open.
    pub fn disconnect(&mut self, id: Option<ConnectionId>, scene: &mut Scene) {
        if self
            .network
            .connection
            .take_if(|it| id.is_none_or(|id| id == it.id))
            .is_some()
        {
            scene.tell(&self.wiring().name, || "the gateway disconnects".to_owned());
        }
    }

    pub fn read(&mut self, id: ConnectionId, context: &Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let Some(connection) = self.network.find(id).filter(|it| it.state != State::Reset) else {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        };
        if connection.inbox.is_empty() && connection.state != State::Closed {
            connection.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        let length = connection.inbox.len().min(buffer.remaining());
        buffer.put_slice(&connection.inbox.make_contiguous()[..length]);
        connection.inbox.drain(..length);
        Poll::Ready(Ok(()))
    }

    pub fn has_undelivered_bytes(&mut self, id: ConnectionId) -> bool {
        self.network
            .find(id)
            .is_some_and(|connection| connection.has_unacknowledged_bytes)
    }
}

/// What the network does.
impl Line {
    pub(super) fn carry_up(&mut self, request: Request, scene: &mut Scene) {
        let Some(connection) = self.network.find(request.connection) else {
            return;
        };
        connection.last_used = scene.now;
        connection.has_unacknowledged_bytes |=
            connection.cable != Cable::Whole || connection.state == State::HalfOpen { acknowledges: false };
        match (connection.state, connection.cable) {
            (State::Open, Cable::Broken) => connection.held_requests.push(request),
            (State::Open, Cable::Whole | Cable::BrokenOneWay) => self.accept(request, scene),
            (State::HalfOpen { .. } | State::Closed | State::Reset, _) => {}
        }
    }

    pub(super) fn carry_down(&mut self, chunk: Chunk, scene: &mut Scene) {
        let is_meant = |it: &&mut Connection| it.state == State::Open && chunk.connection.is_none_or(|id| id == it.id);
        let Some(connection) = self.network.connection.as_mut().filter(is_meant) else {
            return;
        };
        if connection.cable != Cable::Whole {
            return connection.held_chunks.push(chunk);
        }
        if chunk
            .part_of
            .as_ref()
            .is_none_or(|reply| self.is_within_bounds(reply, scene.now))
        {
            self.deliver(chunk, scene);
        }
    }

    fn deliver(&mut self, chunk: Chunk, scene: &mut Scene) {
        let (line, wiring) = (self.index, &self.site.lines[self.index]);
        let Some(connection) = self.network.connection.as_mut() else {
            return;
        };
        connection.inbox.extend(&chunk.bytes);
        connection.last_used = scene.now;
        connection.wake_reader();
        scene.judge.gaps.heard_bytes(line, scene.now);
        scene.tell(&wiring.name, || {
            match chunk.part_of.as_ref().filter(|_| chunk.end.is_some()) {
                Some(reply) => {
                    let (unit, asked) = (&self.site.units[reply.unit].name, reply.request.sent_at.as_secs_f64());
                    format!(
                        "<- {} ends the reply of {unit} to the request of {asked:.3}",
                        hex(&chunk.bytes)
                    )
                }
                None => format!("<- {}", hex(&chunk.bytes)),
            }
        });
        let (id, Some(end)) = (connection.id, chunk.end) else {
            return;
        };
        let is_cut_stream = end == End::Cut && wiring.transport.has_transaction_ids();
        if is_cut_stream || wiring.habit == Habit::ClosesAfterEachReply {
            connection.state = State::HalfOpen { acknowledges: true };
            if !is_cut_stream || scene.dice.chance(0.5) {
                let closes_at = scene.now + scene.dice.between(millis(0), millis(5));
                self.at(closes_at, LineEvent::PeerCloses(id), scene);
            }
        }
        if let Some(reply) = chunk.part_of {
            self.relay.note_progress(id, scene.now);
            scene.judge.heard_reply(&reply, scene.now);
        }
    }

    pub(super) fn close_if_idle(&mut self, id: ConnectionId, scene: &mut Scene) {
        let Habit::ClosesWhenIdle(timeout) = self.wiring().habit else {
            return;
        };
        let Some(due) = self.network.find(id).map(|connection| connection.last_used + timeout) else {
            return;
        };
        if due > scene.now {
            self.at(due, LineEvent::IdleCheck(id), scene);
        } else if self.network.working().is_some() {
            self.close_from_peer(id, scene);
        }
    }

    pub(super) fn close_from_peer(&mut self, id: ConnectionId, scene: &mut Scene) {
        if let Some(connection) = self.network.find(id) {
            connection.enter(State::Closed);
            scene.tell(&self.wiring().name, || "the peer closes the connection".to_owned());
        }
    }

    /// Closes or resets the connection, or leaves it half open.
    pub fn end_connection(&mut self, fault: Fault, scene: &mut Scene) {
        let state = match fault {
            _ if self.wiring().transport == Transport::Serial => return,
            Fault::ConnectionClosed => State::Closed,
            Fault::ConnectionReset => State::Reset,
            _ => State::HalfOpen {
                acknowledges: scene.dice.chance(0.5),
            },
        };
        if let Some(connection) = self.network.working() {
            connection.enter(state);
            scene.strike(fault, &self.wiring().name, || format!("({state:?})"));
        }
    }

    pub fn break_cable(&mut self, scene: &mut Scene) {
        if self.network.cable != Cable::Whole {
            return;
        }
        let is_serial = self.wiring().transport == Transport::Serial;
        let cable = if is_serial || scene.dice.chance(0.75) {
            Cable::Broken
        } else {
            Cable::BrokenOneWay
        };
        let length = scene.fault_length(millis(300), secs(20));
        scene.strike(Fault::CableBreak, &self.wiring().name, || {
            format!("({cable:?}) for {length:?}")
        });
        self.network.cable = cable;
        match self.network.connection.as_mut() {
            Some(port) if is_serial => port.enter(State::Reset),
            // What it holds from an earlier break stays ahead of later requests.
            Some(connection) if connection.cable == Cable::Whole => connection.cable = cable,
            Some(_) | None => {}
        }
        self.at(scene.now + length, LineEvent::CableMended, scene);
    }

    pub(super) fn mend_cable(&mut self, scene: &mut Scene) {
        scene.tell(&self.wiring().name, || "the cable is repaired".to_owned());
        self.network.cable = Cable::Whole;
        let backoff = scene.fault_length(millis(50), secs(12));
        self.at(
            scene.now + backoff,
            LineEvent::Retransmission(self.network.last_id),
            scene,
        );
    }

    pub(super) fn retransmit(&mut self, id: ConnectionId, scene: &mut Scene) {
        let is_whole = self.network.cable == Cable::Whole;
        let Some(connection) = self.network.find(id).filter(|_| is_whole) else {
            return;
        };
        connection.cable = Cable::Whole;
        connection.has_unacknowledged_bytes &= connection.state != State::Open;
        let (requests, chunks) = (
            std::mem::take(&mut connection.held_requests),
            std::mem::take(&mut connection.held_chunks),
        );
        requests.into_iter().for_each(|request| self.carry_up(request, scene));
        chunks.into_iter().for_each(|chunk| self.carry_down(chunk, scene));
    }
}
