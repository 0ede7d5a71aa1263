//! The little that the simulator must know of each framing: whom a request is for, and how to forge a reply to it.

use crate::sim::mpt91::mect;
use crate::sim::mrs01::fdl;
use crate::sim::simulator::dice::Dice;
use crate::sim::simulator::site::{Transport, Unit};
use crate::sim::{Arrival, Instrument, modbus};

/// No site has a unit here.
const STRANGER: u8 = 99;
/// The transaction id, the protocol id and the length.
const TCP_HEADER: usize = 6;
const MECT_READ_LENGTH: usize = 8;
const FDL_SEND: u8 = 0x63;

/// One request.
pub struct Frame<'a> {
    framing: Framing,
    request: &'a [u8],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    Tcp,
    Rtu,
    Mect,
    Fdl,
}

impl<'a> Frame<'a> {
    pub fn new(transport: Transport, request: &'a [u8]) -> Self {
        let framing = match request {
            _ if transport.has_transaction_ids() => Framing::Tcp,
            _ if mect::address(request).is_some() => Framing::Mect,
            _ if fdl::open_frame(request).is_some() => Framing::Fdl,
            _ => Framing::Rtu,
        };
        Self { framing, request }
    }

    /// The unit and the PDU of a Modbus request.
    fn modbus(&self) -> Option<(u8, &'a [u8])> {
        match self.framing {
            Framing::Tcp => Some((self.request[TCP_HEADER], &self.request[TCP_HEADER + 1..])),
            Framing::Rtu => Some((self.request[0], &self.request[1..self.request.len() - 2])),
            Framing::Mect | Framing::Fdl => None,
        }
    }

    pub fn is_for(&self, unit: &Unit) -> bool {
        let instrument = unit.instrument.lock();
        self.modbus().map_or_else(
            || instrument.accepts(self.request),
            |(address, _)| instrument.owns_unit(address),
        )
    }

    pub fn is_write(&self) -> bool {
        match self.framing {
            Framing::Tcp | Framing::Rtu => self.modbus().is_some_and(|(_, pdu)| matches!(pdu[0], 5 | 6 | 15 | 16)),
            Framing::Mect => self.request.len() > MECT_READ_LENGTH,
            Framing::Fdl => fdl::open_frame(self.request).is_some_and(|request| request.control == FDL_SEND),
        }
    }

    pub fn is_for_module_of(&self, unit: &Unit) -> bool {
        self.modbus().is_some_and(|(address, _)| address != unit.address)
    }

    pub fn ask(&self, instrument: &mut dyn Instrument, arrival: Arrival) -> Option<Vec<u8>> {
        match self.modbus().filter(|_| self.framing == Framing::Tcp) {
            Some((unit, pdu)) => Some(self.modbus_reply(unit, &instrument.answer_pdu(unit, pdu, arrival)?)),
            None => instrument.answer(self.request, arrival),
        }
    }

    fn modbus_reply(&self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        if self.framing == Framing::Rtu {
            return modbus::frame(unit, pdu);
        }
        [&self.request[..4], &(pdu.len() as u16 + 1).to_be_bytes(), &[unit], pdu].concat()
    }

    /// Only Modbus has codes.
    pub fn refusal(&self, code: u8) -> Vec<u8> {
        match (self.modbus(), fdl::open_frame(self.request)) {
            (Some((unit, pdu)), _) => self.modbus_reply(unit, &[pdu[0] | 0x80, code]),
            (None, Some(request)) => fdl::frame(request.from, request.to, 0x02, &[]),
            (None, None) => vec![mect::NAK],
        }
    }

    /// A valid frame that is shaped like `reply`, but has other data and is not an answer to this request.
    pub fn foreign(&self, reply: &[u8], dice: &mut Dice) -> Vec<u8> {
        let (unit, mut pdu) = match self.framing {
            Framing::Mect => return mect::block("ZZ  0777"),
            Framing::Fdl => {
                let reply = fdl::open_frame(reply).unwrap();
                return fdl::frame(reply.to, STRANGER, reply.control, &vec![0x44; reply.data.len()]);
            }
            Framing::Tcp => (reply[TCP_HEADER], reply[TCP_HEADER + 1..].to_vec()),
            Framing::Rtu => (reply[0], reply[1..reply.len() - 2].to_vec()),
        };
        pdu[2..].fill(0x17);
        match dice.below(3) {
            // The gateway never sends function 23.
            0 => self.modbus_reply(unit, &[&[23], &pdu[1..]].concat()),
            1 if self.framing == Framing::Tcp => {
                let mut frame = self.modbus_reply(unit, &pdu);
                frame[0] ^= 0x80;
                frame
            }
            _ => self.modbus_reply(STRANGER, &pdu),
        }
    }

    pub fn describe(&self) -> String {
        let word = |high, low| u16::from_be_bytes([high, low]);
        match (self.framing, self.modbus()) {
            (_, Some((unit, &[function @ 1..=4, a, b, c, d]))) => {
                let table = ["coil", "discrete", "holding", "input"][usize::from(function) - 1];
                format!("@{unit} read {} of {table} {}", word(c, d), word(a, b))
            }
            (_, Some((unit, &[5 | 15, a, b, ..]))) => format!("@{unit} WRITE coil {}", word(a, b)),
            (_, Some((unit, &[6 | 16, a, b, ..]))) => format!("@{unit} WRITE holding {}", word(a, b)),
            (_, Some((unit, pdu))) => format!("@{unit} function {}", pdu[0]),
            (Framing::Mect, None) => {
                let text = self.request[5..]
                    .iter()
                    .filter(|byte| **byte >= b' ')
                    .take(8)
                    .map(|byte| char::from(*byte));
                format!(
                    "@{} {}",
                    mect::address(self.request).unwrap_or(0),
                    text.collect::<String>()
                )
            }
            (_, None) => format!("@{} FDL", fdl::destination(self.request).unwrap_or(0)),
        }
    }
}
