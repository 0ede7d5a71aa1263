//! The way from the gateway to a line's instruments, and back.
//!
//! A request passes the `network` (or the serial port), the `relay` (a serial server or a TCP gateway) and the `wire`.
//! Its reply comes back over the network in chunks.

mod frames;
mod network;
mod relay;
mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::frames::Frame;
use self::network::Network;
pub use self::network::{ConnectionId, Unreachable};
use self::relay::Relay;
use self::wire::Wire;
use super::bounds::{self, Sender};
use super::events::Event;
use super::faults::Fault;
use super::millis;
use super::scene::Scene;
use super::site::{Site, Transport, Wiring};
use super::story::hex;

pub struct Line {
    index: usize,
    site: Arc<Site>,
    network: Network,
    relay: Relay,
    wire: Wire,
    /// Counts the times that the gateway has lost its memory of the line: at a restart, or when the port is renamed.
    epoch: u32,
    /// The one reply from an earlier epoch that each sender has been allowed.
    owed: BTreeMap<Sender, Arc<Reply>>,
}

pub enum LineEvent {
    /// The relay may be able to pass a request on.
    RelayWakes,
    /// This unit may have a reply due.
    UnitSpeaks(usize),
    ChunkArrives(Chunk),
    CableMended,
    Retransmission(ConnectionId),
    IdleCheck(ConnectionId),
    PeerCloses(ConnectionId),
}

#[derive(Clone)]
pub struct Request {
    pub bytes: Vec<u8>,
    pub sent_at: Duration,
    /// When it reached the relay, after which nothing can call it back.
    pub accepted_at: Duration,
    connection: ConnectionId,
    epoch: u32,
    fault: Option<Fault>,
}

/// What the simulator knows about a reply, and the gateway must work out.
pub struct Reply {
    pub unit: usize,
    request: Request,
    pub left_at: Duration,
    /// The silence that the unit needs after it.
    pub rest: Duration,
    pub is_from_module: bool,
    /// What the unit's points held when it was made. Empty if it is damaged, or a refusal.
    pub values: Vec<f64>,
}

/// Bytes that reach the gateway at one moment.
pub struct Chunk {
    bytes: Vec<u8>,
    /// Over Modbus TCP only this connection gets them. A serial server sends to whoever is connected.
    connection: Option<ConnectionId>,
    part_of: Option<Arc<Reply>>,
    end: Option<End>,
}

/// How a reply ends, in its last chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Whole,
    Cut,
}

impl Line {
    pub fn new(index: usize, site: Arc<Site>) -> Self {
        let (network, relay, wire, owed) = Default::default();
        Self {
            index,
            site,
            network,
            relay,
            wire,
            epoch: 0,
            owed,
        }
    }

    pub fn wiring(&self) -> &Wiring {
        &self.site.lines[self.index]
    }

    pub fn begin_epoch(&mut self) {
        self.epoch += 1;
        self.owed.clear();
    }

    pub fn handle(&mut self, event: LineEvent, scene: &mut Scene) {
        match event {
            LineEvent::RelayWakes => self.pass_requests_on(scene),
            LineEvent::UnitSpeaks(unit) => self.speak(unit, scene),
            LineEvent::ChunkArrives(chunk) => self.carry_down(chunk, scene),
            LineEvent::CableMended => self.mend_cable(scene),
            LineEvent::Retransmission(connection) => self.retransmit(connection, scene),
            LineEvent::IdleCheck(connection) => self.close_if_idle(connection, scene),
            LineEvent::PeerCloses(connection) => self.close_from_peer(connection, scene),
        }
    }

    /// The gateway writes a frame.
    pub fn send(&mut self, connection: ConnectionId, bytes: &[u8], scene: &mut Scene) -> std::io::Result<()> {
        self.network.check_writable(connection)?;
        let (line, wiring) = (self.index, self.wiring());
        scene.totals.exchanges += 1;
        let (now, frame) = (scene.now, Frame::new(wiring.transport, bytes));
        scene.tell(&wiring.name, || format!("-> {} {}", frame.describe(), hex(bytes)));
        let mut fault = scene.storm.damage(now, &mut scene.dice);
        if frame.is_write() {
            // Writes are few, and have the most to lose.
            fault = fault.or_else(|| scene.storm.damage(now, &mut scene.dice));
            scene.aim_incident(if fault.is_some() { 0.3 } else { 0.05 }, millis(400));
        }
        let request = Request {
            bytes: bytes.to_vec(),
            sent_at: now,
            accepted_at: now,
            connection,
            epoch: self.epoch,
            fault,
        };
        if wiring.transport != Transport::Serial {
            self.carry_up(request, scene);
            return Ok(());
        }
        scene.submit(|judge, now| judge.gaps.sent_on_serial(line, bytes.len(), now));
        if wiring.echo {
            let echo = Chunk {
                bytes: bytes.to_vec(),
                connection: None,
                part_of: None,
                end: None,
            };
            self.at(
                now + wiring.wire_time(bytes.len()),
                LineEvent::ChunkArrives(echo),
                scene,
            );
        }
        self.put_on_wire(request, scene);
        Ok(())
    }

    /// Whether this reply may still reach the gateway. One that may not is lost.
    fn is_within_bounds(&mut self, reply: &Arc<Reply>, now: Duration) -> bool {
        if now - reply.request.sent_at > bounds::max_lateness(&self.site, reply.unit) {
            return false;
        }
        if reply.request.epoch == self.epoch || self.wiring().transport.has_transaction_ids() {
            return true;
        }
        bounds::sender_after_restart(&self.site, reply.unit)
            .is_some_and(|sender| Arc::ptr_eq(self.owed.entry(sender).or_insert_with(|| reply.clone()), reply))
    }

    fn at(&self, time: Duration, event: LineEvent, scene: &mut Scene) {
        scene.events.add(
            time.max(scene.now),
            Event::Line {
                line: self.index,
                event,
            },
        );
    }
}
