//! Finding a reply in a Modbus TCP stream. Late replies are skipped by their transaction ids, so that one silent unit
//! does not cost the others their connection.

use std::io;
use std::time::Duration;

use super::{Exchange, LateReply, Link, Stray};
use crate::model::FaultKind;
use crate::south::protocol::Request;
use crate::south::protocol::modbus::{TcpFrame, decode, first_tcp_frame};

impl Link {
    pub(super) async fn receive_tcp(&mut self, request: &Request, timeout: Duration) -> io::Result<Exchange> {
        let mut strays = Vec::new();
        let mut foreign = false;
        let fault = loop {
            match first_tcp_frame(&self.received) {
                TcpFrame::Whole {
                    transaction,
                    unit,
                    pdu,
                    length,
                } if transaction == self.transaction => {
                    let outcome = decode(request, pdu)
                        .filter(|_| unit == request.address)
                        .ok_or(FaultKind::Foreign);
                    let bytes = self.received.drain(..length).collect();
                    return Ok(self.exchange(outcome, bytes, strays));
                }
                TcpFrame::Whole { .. } if strays.len() > 16 => break FaultKind::Foreign,
                TcpFrame::Whole { length, .. } => {
                    let stray = self.take_tcp_stray(length);
                    foreign |= stray.kind == FaultKind::Foreign;
                    strays.push(stray);
                }
                TcpFrame::Garbled => break FaultKind::Corrupt,
                TcpFrame::Partial => {
                    let begun = !self.received.is_empty();
                    if !self.read_until(self.sent_at + timeout * (1 + u32::from(begun))).await? {
                        break match (begun, foreign) {
                            (true, _) => FaultKind::Truncated,
                            (false, true) => FaultKind::Foreign,
                            (false, false) => FaultKind::Timeout,
                        };
                    }
                }
            }
        };
        let bytes = std::mem::take(&mut self.received);
        Ok(Exchange {
            must_close: !bytes.is_empty(),
            ..self.exchange(Err(fault), bytes, strays)
        })
    }

    /// The start of a frame stays, since its end may be on the way.
    pub(super) fn take_late_tcp_frames(&mut self) -> Vec<Stray> {
        let mut strays = Vec::new();
        loop {
            match first_tcp_frame(&self.received) {
                TcpFrame::Whole { length, .. } => strays.push(self.take_tcp_stray(length)),
                TcpFrame::Partial if self.received.is_empty() || self.may_begin_a_late_reply() => return strays,
                TcpFrame::Partial | TcpFrame::Garbled => {
                    let bytes = std::mem::take(&mut self.received);
                    strays.push(Stray {
                        kind: FaultKind::Noise,
                        bytes,
                        late: None,
                    });
                }
            }
        }
    }

    fn take_tcp_stray(&mut self, length: usize) -> Stray {
        let bytes: Vec<u8> = self.received.drain(..length).collect();
        let late = self.late_tcp_reply(&bytes);
        Stray {
            kind: if late.is_some() {
                FaultKind::Late
            } else {
                FaultKind::Foreign
            },
            bytes,
            late,
        }
    }

    fn late_tcp_reply(&mut self, frame: &[u8]) -> Option<LateReply> {
        let TcpFrame::Whole {
            transaction, unit, pdu, ..
        } = first_tcp_frame(frame)
        else {
            return None;
        };
        let index = self
            .overdue
            .iter()
            .position(|it| it.transaction == transaction && it.request.address == unit)?;
        let reply = decode(&self.overdue[index].request, pdu)?;
        Some(self.overdue.remove(index)?.answered_by(&reply, false))
    }

    fn may_begin_a_late_reply(&self) -> bool {
        let begins = |id: u16| {
            self.received
                .iter()
                .zip(id.to_be_bytes())
                .all(|(got, wanted)| *got == wanted)
        };
        self.overdue.iter().any(|overdue| begins(overdue.transaction))
    }
}
