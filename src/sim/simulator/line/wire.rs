//! The last stretch: a request reaches its instrument, and the reply meets its fate.
//!
//! Requests and replies have a pair of wires each. A collision would only destroy a late reply, and it does more harm
//! if it survives.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::frames::Frame;
use super::{Chunk, End, Line, LineEvent, Reply, Request};
use crate::sim::Arrival;
use crate::sim::simulator::faults::Fault;
use crate::sim::simulator::judge::Visit;
use crate::sim::simulator::scene::Scene;
use crate::sim::simulator::site::{Protocol, Transport};
use crate::sim::simulator::{bounds, millis};

/// As a UART's buffer hands them over.
const CHUNK_LENGTH: usize = 16;
const GATEWAY_TARGET_SILENT: u8 = 11;

#[derive(Default)]
pub struct Wire {
    /// By unit.
    speakers: BTreeMap<usize, Speaker>,
    /// Until when a reply is on the wire.
    busy_until: Duration,
}

#[derive(Default)]
struct Speaker {
    /// Its replies leave in order, so a late one holds up those behind it.
    backlog: VecDeque<Pending>,
    /// Its last reply, and the epoch of that one's request.
    last: Option<(Vec<u8>, u32)>,
}

struct Pending {
    reply: Reply,
    bytes: Vec<u8>,
    due: Duration,
    /// The unit takes no other request until this has left.
    blocks_unit: bool,
}

impl Line {
    /// Returns when the relay is free for the next request.
    pub(super) fn put_on_wire(&mut self, request: Request, scene: &mut Scene) -> Duration {
        let site = self.site.clone();
        let wiring = &site.lines[self.index];
        let ends = scene.now + wiring.wire_time(request.bytes.len());
        let connection = request.connection;
        let frame = Frame::new(wiring.transport, &request.bytes);
        let report = (wiring.transport == Transport::TcpGateway && wiring.gateway_reports_timeouts)
            .then(|| frame.refusal(GATEWAY_TARGET_SILENT));
        let is_addressed = |unit: &usize| site.units[*unit].line == self.index && frame.is_for(&site.units[*unit]);
        let unit = (0..site.units.len()).find(is_addressed);
        let replied_by = unit.and_then(|unit| self.exchange(unit, request, ends, scene));
        match (wiring.transport, replied_by) {
            (Transport::Serial | Transport::SerialServer | Transport::Tcp, _) => ends + wiring.wire_time(4),
            (Transport::TcpGateway, Some(replied_by)) => replied_by.min(ends + wiring.gateway_timeout),
            (Transport::TcpGateway, None) => {
                let gives_up = ends + wiring.gateway_timeout;
                if let Some(bytes) = report {
                    let chunk = Chunk {
                        bytes,
                        connection: Some(connection),
                        part_of: None,
                        end: Some(End::Whole),
                    };
                    self.at(gives_up + wiring.latency, LineEvent::ChunkArrives(chunk), scene);
                }
                gives_up
            }
        }
    }

    /// Returns when the reply will have left, if there is one.
    fn exchange(&mut self, index: usize, request: Request, ends: Duration, scene: &mut Scene) -> Option<Duration> {
        let site = self.site.clone();
        let (unit, wiring) = (&site.units[index], &site.lines[self.index]);
        let frame = Frame::new(wiring.transport, &request.bytes);
        if request.fault == Some(Fault::RequestLost) {
            scene.strike(Fault::RequestLost, &unit.name, String::new);
            return None;
        }
        let mut due = ends + wiring.wire_time(4) + scene.dice.between(millis(2), millis(25));
        self.spring_overtaken_replies(index, due, scene);

        let is_blocked = self
            .wire
            .speakers
            .entry(index)
            .or_default()
            .backlog
            .iter()
            .any(|it| it.blocks_unit);
        let is_awake = !is_blocked && unit.instrument.lock().common().alive;
        let exception = (request.fault == Some(Fault::Exception) && is_awake).then(|| 1 + scene.dice.below(11) as u8);
        let is_carried_out = match exception {
            None => is_awake,
            // "Acknowledge": it takes its time, but it does it.
            Some(5) => unit.protocol == Protocol::Modbus,
            // A failure partway, or a reply that a gateway did not get.
            Some(4 | GATEWAY_TARGET_SILENT) => unit.protocol == Protocol::Modbus && scene.dice.chance(0.5),
            Some(_) => false,
        };
        let (answer, mut reply) = self.visit(index, &request, &frame, is_carried_out, scene);
        let mut bytes = exception.map(|code| frame.refusal(code)).or(answer)?;
        if let Some(code) = exception {
            scene.strike(Fault::Exception, &unit.name, || code.to_string());
            scene.totals.meet(format!("exception {code:02}"));
            reply.values.clear();
        }
        let is_late = matches!(request.fault, Some(Fault::ReplyLate | Fault::ReplyOvertaken));
        if let Some(fault) = request.fault.filter(|_| is_late) {
            let max = bounds::max_lateness(&site, index);
            let lateness = if fault == Fault::ReplyLate && scene.dice.chance(0.7) {
                scene.fault_length(millis(200), millis(3000))
            } else {
                scene.fault_length(millis(2000), max)
            };
            due += lateness;
            scene.strike(fault, &unit.name, || format!("by up to {lateness:?}"));
        }
        self.damage(&mut bytes, &mut reply, &frame, scene)?;
        let (leaves_by, blocks_unit) = (due + wiring.wire_time(bytes.len()), is_late && scene.dice.chance(0.5));
        self.wire.speakers.entry(index).or_default().backlog.push_back(Pending {
            reply,
            bytes,
            due,
            blocks_unit,
        });
        self.at(due, LineEvent::UnitSpeaks(index), scene);
        Some(leaves_by)
    }

    /// The instrument hears the request and the judge sees that. A request that is not carried out still counts for gaps.
    fn visit(
        &self,
        index: usize,
        request: &Request,
        frame: &Frame,
        is_carried_out: bool,
        scene: &mut Scene,
    ) -> (Option<Vec<u8>>, Reply) {
        let unit = &self.site.units[index];
        let before = unit.values();
        let mut instrument = unit.instrument.lock();
        let was_alive = std::mem::replace(&mut instrument.common_mut().alive, is_carried_out);
        let answer = frame.ask(&mut *instrument, Arrival::at(scene.now));
        let common = instrument.common_mut();
        common.alive = was_alive;
        let (writes, violations) = (common.writes.take(), common.violations.take());
        drop(instrument);

        let (values, rest, is_to_module) = (unit.values(), unit.rest_after(&writes), frame.is_for_module_of(unit));
        if scene.now > request.sent_at + self.wiring().latency {
            scene.tell(&unit.name, || {
                format!("gets the request of {:.3}", request.sent_at.as_secs_f64())
            });
        }
        for write in &writes {
            scene.tell(&unit.name, || {
                format!("is written {} at {:?}", write.value, write.target)
            });
        }
        let (before, after) = (&before[..], &values[..]);
        let visit = Visit {
            unit: index,
            request,
            is_to_module,
            rest,
            writes,
            violations,
            before,
            after,
        };
        scene.submit(|judge, now| judge.saw_arrival(&visit, now));
        let (request, left_at) = (request.clone(), scene.now);
        (
            answer,
            Reply {
                unit: index,
                request,
                left_at,
                rest,
                is_from_module: is_to_module,
                values,
            },
        )
    }

    /// `None` if nothing is left of the reply.
    fn damage(&mut self, bytes: &mut Vec<u8>, reply: &mut Reply, frame: &Frame, scene: &mut Scene) -> Option<()> {
        let (has_ids, dice) = (self.wiring().transport.has_transaction_ids(), &mut scene.dice);
        let is_prompt = scene.now <= reply.request.sent_at + self.wiring().latency;
        let speaker = self.wire.speakers.entry(reply.unit).or_default();
        let last = speaker.last.replace((bytes.clone(), reply.request.epoch));
        let Some(fault) = reply.request.fault else {
            return Some(());
        };
        match fault {
            Fault::ReplyLost => bytes.clear(),
            Fault::ReplyCut if bytes.len() > 1 => bytes.truncate(1 + dice.below(bytes.len() - 1)),
            Fault::ReplyCorrupt if !has_ids => {
                let at = dice.below(bytes.len());
                bytes[at] ^= 1 << dice.below(8);
            }
            Fault::ReplyRepeated if is_prompt && speaker.backlog.is_empty() => {
                let earlier = last.filter(|(_, epoch)| *epoch == self.epoch && dice.chance(0.6));
                *bytes = [
                    earlier.map_or_else(|| bytes.clone(), |(earlier, _)| earlier),
                    bytes.clone(),
                ]
                .concat();
            }
            Fault::ReplyForeign => {
                let own = if dice.chance(0.5) { bytes.clone() } else { Vec::new() };
                *bytes = [frame.foreign(bytes, dice), own].concat();
            }
            Fault::Noise if !has_ids => {
                let noise: Vec<u8> = (0..=dice.below(6)).map(|_| dice.byte()).collect();
                *bytes = if dice.chance(0.7) {
                    [noise, bytes.clone()]
                } else {
                    [bytes.clone(), noise]
                }
                .concat();
            }
            _ => {
                reply.request.fault.take_if(|fault| *fault != Fault::ReplyOvertaken);
                return Some(());
            }
        }
        if matches!(fault, Fault::ReplyCut) {
            reply.values.clear();
        }
        scene.strike(fault, &self.site.units[reply.unit].name, String::new);
        (!bytes.is_empty()).then_some(())
    }

    /// A request for this unit may set off a reply that is being held back: its own, or on Mect a neighbour's.
    fn spring_overtaken_replies(&mut self, addressed: usize, due: Duration, scene: &mut Scene) {
        let is_mect = |unit: usize| self.site.units[unit].protocol == Protocol::Mect;
        let mut sprung = Vec::new();
        for (&unit, speaker) in &mut self.wire.speakers {
            if let Some(held) = speaker.backlog.front_mut()
                && held.reply.request.fault == Some(Fault::ReplyOvertaken)
                && (unit == addressed || is_mect(unit) && is_mect(addressed))
                && scene.dice.chance(0.4)
            {
                held.due = held.due.min(due);
                sprung.push(unit);
            }
        }
        sprung
            .into_iter()
            .for_each(|unit| self.at(due, LineEvent::UnitSpeaks(unit), scene));
    }

    /// Sends the unit's next reply, if that is due.
    pub(super) fn speak(&mut self, unit: usize, scene: &mut Scene) {
        let wiring = &self.site.lines[self.index];
        let backlog = &mut self.wire.speakers.entry(unit).or_default().backlog;
        let Some(Pending { mut reply, bytes, .. }) = backlog.pop_front_if(|next| next.due <= scene.now) else {
            return;
        };
        let next_due = backlog.front().map(|next| next.due);

        let (fault, has_ids) = (reply.request.fault, wiring.transport.has_transaction_ids());
        let begins = self.wire.busy_until.max(scene.now);
        reply.left_at = begins + wiring.wire_time(bytes.len());
        self.wire.busy_until = reply.left_at + wiring.wire_time(4);
        let connection = has_ids.then_some(reply.request.connection);
        let end = if fault == Some(Fault::ReplyCut) {
            End::Cut
        } else {
            End::Whole
        };
        let in_one_burst = has_ids || fault == Some(Fault::ReplyRepeated);
        let (reply, mut sent) = (Arc::new(reply), 0);
        for part in bytes.chunks(if in_one_burst { bytes.len() } else { CHUNK_LENGTH }) {
            sent += part.len();
            let end = (sent == bytes.len()).then_some(end);
            let chunk = Chunk {
                bytes: part.to_vec(),
                connection,
                part_of: Some(reply.clone()),
                end,
            };
            self.at(
                begins + wiring.wire_time(sent) + wiring.latency,
                LineEvent::ChunkArrives(chunk),
                scene,
            );
        }
        if let Some(due) = next_due {
            // It may be slow to catch up, and then stays one reply behind for a while.
            let pause = if scene.dice.chance(0.5) {
                scene.fault_length(millis(20), millis(1500))
            } else {
                millis(0)
            };
            let due = due.max(reply.left_at + pause);
            self.wire.speakers.entry(unit).or_default().backlog[0].due = due;
            self.at(due, LineEvent::UnitSpeaks(unit), scene);
        }
    }
}
