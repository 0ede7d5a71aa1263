//! Requests and replies as bytes, for Modbus, Mect and APOELMOS. No I/O.

// These bytes come from the wire, so no index may be able to panic.
#![cfg_attr(not(test), deny(clippy::indexing_slicing))]

pub mod apoelmos;
pub mod mect;
pub mod modbus;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::Range;

use tokio_modbus::ExceptionCode;

use crate::model::{FaultKind, Protocol, Service, Space, Span};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub protocol: Protocol,
    /// The device's address, with the span's module added.
    pub address: u8,
    pub span: Span,
    /// The data to put there; `None` reads.
    pub write: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// As long as the span that was asked for, unless that is a service.
    Data(Vec<u8>),
    Done,
    Refused(DeviceException),
}

/// A device's "no". It is an answer, unlike a broken link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceException {
    Exception(ExceptionCode),
    /// Mect's NAK, which may also mean that the request arrived damaged.
    Nak,
    /// APOELMOS's negative acknowledgement.
    Negative,
}

/// What an exception says about the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExceptionKind {
    /// It was not carried out.
    Refused,
    /// It was not carried out, but may be later.
    Busy,
    /// It was accepted, and will take a while.
    InProgress,
    /// It may have been carried out, in whole or in part.
    Uncertain,
    /// A gateway has answered in the device's place, so this is no better than no reply.
    NotReached,
}

impl DeviceException {
    pub fn kind(self) -> ExceptionKind {
        match self {
            Self::Exception(code) => match u8::from(code) {
                1..=3 | 7 => ExceptionKind::Refused,
                5 => ExceptionKind::InProgress,
                6 => ExceptionKind::Busy,
                10 | 11 => ExceptionKind::NotReached,
                _ => ExceptionKind::Uncertain,
            },
            // One byte with no checksum and no sender: it may be noise, or a damaged ACK.
            Self::Nak => ExceptionKind::Uncertain,
            Self::Negative => ExceptionKind::Refused,
        }
    }
}

/// Why a read brought no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadFailure {
    /// The device lacks one of the addresses.
    BadAddress,
    /// The device cannot read any of them in this way.
    BadFunction,
    /// A refusal that may also mean that the request arrived damaged.
    Nak,
    /// Silence or a general failure. Some devices treat an address that they lack in this way.
    NoReply,
    /// It says nothing about the addresses.
    Transient,
}

impl From<DeviceException> for ReadFailure {
    fn from(exception: DeviceException) -> Self {
        match exception {
            DeviceException::Exception(code) => match u8::from(code) {
                1 => Self::BadFunction,
                2 | 3 | 7 => Self::BadAddress,
                5 | 6 => Self::Transient,
                _ => Self::NoReply,
            },
            DeviceException::Nak => Self::Nak,
            DeviceException::Negative => Self::BadAddress,
        }
    }
}

impl From<FaultKind> for ReadFailure {
    fn from(fault: FaultKind) -> Self {
        if matches!(fault, FaultKind::Timeout | FaultKind::Gateway) {
            Self::NoReply
        } else {
            Self::Transient
        }
    }
}

/// What the bytes received since a request amount to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReplySearch {
    /// The reply, and where it lies.
    Found(Range<usize>, Reply),
    /// A reply of one byte with no checksum. It counts if nothing follows.
    Tentative(Range<usize>, Reply),
    /// The reply may have begun.
    Partial,
    /// It has come in full, with a wrong checksum.
    Corrupt,
    Nothing,
}

/// What the bytes from one position on are.
enum Candidate {
    Reply(usize, Reply),
    Partial,
    Corrupt,
    Other,
}

impl Request {
    /// The bytes for a serial line.
    pub fn frame(&self) -> Vec<u8> {
        match self.protocol {
            Protocol::Modbus { .. } => modbus::rtu_frame(self),
            Protocol::Mect { .. } => mect::frame(self),
            Protocol::Apoelmos { master } => apoelmos::frame(self, master),
        }
    }

    /// The length of the longest reply on a serial line.
    pub fn reply_length(&self) -> usize {
        match self.protocol {
            Protocol::Modbus { .. } => modbus::rtu_reply_length(self),
            Protocol::Mect { .. } => mect::reply_length(self),
            Protocol::Apoelmos { .. } => apoelmos::reply_length(self),
        }
    }

    /// Whether its protocol has its address space. If not, its frame would ask for something else, and is never sent.
    pub fn is_valid(&self) -> bool {
        match self.span.space {
            Space::Input | Space::Holding | Space::Coil | Space::Discrete | Space::Status => {
                matches!(self.protocol, Protocol::Modbus { .. })
            }
            Space::ByteTable(_) | Space::Service(_) => matches!(self.protocol, Protocol::Apoelmos { .. }),
            Space::Code { .. } => matches!(self.protocol, Protocol::Mect { .. }),
        }
    }

    pub fn is_broadcast(&self) -> bool {
        matches!(self.protocol, Protocol::Apoelmos { .. }) && self.address == apoelmos::BROADCAST
    }

    /// Selecting a page and taking a sample are writes on the wire, but they only prepare a read.
    pub fn changes_the_instrument(&self) -> bool {
        let prepares_a_read = match self.protocol {
            Protocol::Modbus { .. } => false,
            Protocol::Mect { page_code } => {
                page_code.is_some_and(|code| self.span.space == Space::Code { code, page: None })
            }
            Protocol::Apoelmos { .. } => self.span.space == Space::Service(Service::Sample),
        };
        self.write.is_some() && !prepares_a_read
    }

    /// Whether one reply on a serial line would fit both requests. Refusals say less than answers, so they fit more.
    pub fn shares_reply_with(&self, other: &Self, refusal: bool) -> bool {
        self.protocol.is_like(other.protocol)
            && (self.address == other.address || !self.protocol.replies_name_their_sender())
            && match self.protocol {
                Protocol::Modbus { .. } => modbus::share_a_reply(self, other, refusal),
                Protocol::Mect { .. } => refusal || mect::share_an_answer(self, other),
                Protocol::Apoelmos { .. } => refusal || apoelmos::share_an_answer(self, other),
            }
    }

    /// Looks for the reply in what a serial line has brought, past any noise.
    pub fn find_reply(&self, received: &[u8]) -> ReplySearch {
        let mut corrupt = false;
        for (start, rest) in tails(received).enumerate() {
            let candidate = match self.protocol {
                Protocol::Modbus { .. } => modbus::rtu_candidate(self, rest),
                Protocol::Mect { .. } => mect::candidate(self, rest),
                Protocol::Apoelmos { master } => apoelmos::candidate(self, master, rest),
            };
            match candidate {
                Candidate::Reply(length, reply) => return ReplySearch::Found(start..start + length, reply),
                // Whatever follows may be this frame's data, however much it looks like a frame itself.
                Candidate::Partial if !corrupt || rest.len() > 2 => return ReplySearch::Partial,
                Candidate::Corrupt => corrupt = true,
                Candidate::Partial | Candidate::Other => {}
            }
        }
        match self.protocol {
            _ if corrupt => ReplySearch::Corrupt,
            Protocol::Mect { .. } => mect::lone_byte(self, received),
            Protocol::Modbus { .. } | Protocol::Apoelmos { .. } => ReplySearch::Nothing,
        }
    }
}

/// `bytes` from each position on.
fn tails(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..bytes.len()).filter_map(|start| bytes.get(start..))
}

/// Whether `bytes` hold a whole, undamaged frame of any of the three protocols.
pub fn holds_a_frame(bytes: &[u8]) -> bool {
    tails(bytes)
        .any(|rest| modbus::starts_a_frame(rest) || mect::starts_a_frame(rest) || apoelmos::starts_a_frame(rest))
}

/// A text that an instrument has sent, with blanks in place of anything that cannot be printed.
pub fn printable_text(data: &[u8]) -> String {
    let printable = data.iter().map(|byte| {
        if byte.is_ascii_graphic() {
            char::from(*byte)
        } else {
            ' '
        }
    });
    printable.collect::<String>().trim().to_owned()
}

/// Bytes in hexadecimal, with those that could hold a password masked. `request` is what they are, or answer.
pub fn to_hex(bytes: &[u8], request: Option<&Request>) -> String {
    let shown = apoelmos::public_length(bytes, request);
    let text = |(at, byte): (usize, &u8)| {
        if at < shown {
            format!("{byte:02X}")
        } else {
            "**".to_owned()
        }
    };
    bytes.iter().enumerate().map(text).collect::<Vec<_>>().join(" ")
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let span = Span { module: 0, ..self.span };
        match &self.write {
            None => write!(f, "read {span} of address {}", self.address),
            Some(_) if self.is_broadcast() => write!(f, "call the {span} of every address"),
            Some(data) if data.is_empty() => write!(f, "call the {span} of address {}", self.address),
            Some(data) => write!(
                f,
                "write {} to {span} of address {}",
                self.describe_data(data),
                self.address
            ),
        }
    }
}

impl Request {
    /// This request's data, or its reply's, for people.
    pub fn describe_data(&self, data: &[u8]) -> String {
        const MAX_ITEMS: usize = 12;
        let items: Vec<String> = match self.span.space {
            _ if apoelmos::touches_password(self.span) => return format!("{} hidden bytes", data.len()),
            Space::Code { .. } | Space::Service(Service::Identify | Service::Version) => {
                return format!("\"{}\"", data.trim_ascii().escape_ascii());
            }
            Space::Input | Space::Holding => data
                .as_chunks()
                .0
                .iter()
                .map(|word| u16::from_be_bytes(*word).to_string())
                .collect(),
            Space::Coil | Space::Discrete | Space::Status | Space::ByteTable(_) | Space::Service(_) => {
                data.iter().map(u8::to_string).collect()
            }
        };
        match items.split_at_checked(MAX_ITEMS).filter(|(_, more)| !more.is_empty()) {
            Some((first, more)) => format!("{} and {} more", first.join(" "), more.len()),
            None => items.join(" "),
        }
    }
}

impl fmt::Display for DeviceException {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Exception(ExceptionCode::Custom(7)) => f.write_str("exception 7 (negative acknowledgement)"),
            Self::Exception(code) => write!(f, "exception {} ({})", u8::from(code), code.to_string().to_lowercase()),
            Self::Nak => f.write_str("NAK"),
            Self::Negative => f.write_str("a negative acknowledgement"),
        }
    }
}
