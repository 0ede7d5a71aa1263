//! The server's side of Modbus: RTU frames, requests and replies.

use crc::{CRC_16_MODBUS, Crc};

use super::common::{Common, Rule};

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// Wraps a PDU in an RTU frame.
pub fn frame(unit: u8, pdu: &[u8]) -> Vec<u8> {
    let mut frame = [&[unit], pdu].concat();
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

/// The unit and PDU of an RTU frame whose CRC is right.
pub fn open_frame(frame: &[u8]) -> Option<(u8, &[u8])> {
    let (body, crc) = frame.split_last_chunk::<2>()?;
    let (&unit, pdu) = body.split_first()?;
    (!pdu.is_empty() && CRC.checksum(body).to_le_bytes() == *crc).then_some((unit, pdu))
}

pub(super) fn request_length(bytes: &[u8]) -> Option<usize> {
    let length = match bytes.get(1)? {
        1..=6 | 8 => 8,
        7 => 4,
        15 | 16 => 9 + usize::from(*bytes.get(6)?),
        _ => bytes.len(),
    };
    open_frame(bytes.get(..length)?).map(|_| length)
}

/// An exception code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    Function = 1,
    Address = 2,
    Value = 3,
    Busy = 6,
    Negative = 7,
}

impl Refusal {
    /// Counts a broken rule, and refuses the request.
    pub(super) fn because<T>(self, common: &mut Common, rule: Rule, detail: impl Into<String>) -> Result<T, Self> {
        common.broken(rule, detail);
        Err(self)
    }
}

/// What a request asks. The function code tells the tables, and single from multiple writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Query {
    ReadBits { start: u16, count: u16 },
    ReadWords { start: u16, count: u16 },
    WriteBits { start: u16, bits: Vec<bool> },
    WriteWords { start: u16, words: Vec<u16> },
    ReadStatus,
    Loopback,
}

/// What a request that was carried out yields.
pub(super) enum Answer {
    Bits(Vec<bool>),
    Words(Vec<u16>),
    Status(u8),
    /// The usual reply to a write or a loopback, which repeats the request's start.
    Done,
    Silence,
}

pub(super) type Outcome = Result<Answer, Refusal>;

/// Decodes a request for an instrument that knows `functions`.
pub(super) fn decode(common: &mut Common, pdu: &[u8], functions: &[u8]) -> Result<Query, Refusal> {
    let function = pdu.first().copied().unwrap_or(0);
    if !functions.contains(&function) {
        let detail = format!("function {function} is not one of {functions:?}");
        return Refusal::Function.because(common, Rule::UnsupportedFunction, detail);
    }
    match parse(pdu) {
        Some(query) => Ok(query),
        None => Refusal::Value.because(common, Rule::Malformed, format!("a malformed request: {pdu:02X?}")),
    }
}

fn parse(pdu: &[u8]) -> Option<Query> {
    if pdu == [7] {
        return Some(Query::ReadStatus);
    }
    let (&[function, a, b, c, d], rest) = pdu.split_first_chunk()?;
    let (start, count) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
    let items = usize::from(count);
    match (function, rest) {
        (5, []) if count == 0 || count == 0xFF00 => Some(Query::WriteBits {
            start,
            bits: vec![count != 0],
        }),
        (6, []) => Some(Query::WriteWords {
            start,
            words: vec![count],
        }),
        (8, []) if start == 0 => Some(Query::Loopback),
        // What is left carries a count, and must stay inside the 65,536 addresses.
        _ if start.checked_add(count.checked_sub(1)?).is_none() => None,
        (1 | 2, []) => Some(Query::ReadBits { start, count }),
        (3 | 4, []) => Some(Query::ReadWords { start, count }),
        (15, [size, data @ ..]) if usize::from(*size) == data.len() && data.len() == items.div_ceil(8) => {
            Some(Query::WriteBits {
                start,
                bits: (0..items).map(|i| data[i / 8] >> (i % 8) & 1 == 1).collect(),
            })
        }
        (16, [size, data @ ..]) if usize::from(*size) == data.len() && data.len() == items * 2 => {
            let words = data
                .as_chunks()
                .0
                .iter()
                .map(|&pair| u16::from_be_bytes(pair))
                .collect();
            Some(Query::WriteWords { start, words })
        }
        _ => None,
    }
}

/// The reply to the request `pdu`.
pub(super) fn encode(pdu: &[u8], outcome: Outcome) -> Option<Vec<u8>> {
    let function = *pdu.first()?;
    let counted = |data: Vec<u8>| [vec![function, data.len() as u8], data].concat();
    let pack = |bits: &[bool]| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit));
    Some(match outcome {
        Ok(Answer::Bits(bits)) => counted(bits.chunks(8).map(pack).collect()),
        Ok(Answer::Words(words)) => counted(words.into_iter().flat_map(u16::to_be_bytes).collect()),
        Ok(Answer::Status(status)) => vec![function, status],
        Ok(Answer::Done) => pdu.get(..5)?.to_vec(),
        Ok(Answer::Silence) => return None,
        Err(refusal) => vec![function | 0x80, refusal as u8],
    })
}

/// Refuses a request for more than `most` items.
pub(super) fn limit(common: &mut Common, count: impl Into<usize>, most: usize) -> Result<(), Refusal> {
    let count = count.into();
    if count > most {
        return Refusal::Value.because(
            common,
            Rule::TooLong,
            format!("{count} items in a request; the most is {most}"),
        );
    }
    Ok(())
}

/// The addresses that a decoded request covers.
pub(super) fn span(start: u16, count: impl Into<usize>) -> impl Iterator<Item = u16> + Clone {
    (start..=u16::MAX).take(count.into())
}
