//! Modbus RTU and TCP frames. tokio-modbus decodes what has been checked here.

use bytes::Bytes;
use crc::{CRC_16_MODBUS, Crc};
use tokio_modbus::{ExceptionResponse, FunctionCode, Response};

use super::{Candidate, DeviceException, Protocol, Reply, Request, Space};

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
const EXCEPTION: u8 = 0x80;
/// Transaction, protocol, length and unit.
const TCP_HEADER: usize = 7;
const MAX_PDU: usize = 253;

fn function(request: &Request) -> FunctionCode {
    let single = request.span.count == 1;
    match (request.span.space, request.write.is_some()) {
        (Space::Coil, false) => FunctionCode::ReadCoils,
        (Space::Discrete, _) => FunctionCode::ReadDiscreteInputs,
        (Space::Input, _) => FunctionCode::ReadInputRegisters,
        (Space::Status, _) => FunctionCode::ReadExceptionStatus,
        (Space::Coil, true) if single => FunctionCode::WriteSingleCoil,
        (Space::Coil, true) => FunctionCode::WriteMultipleCoils,
        (Space::Holding, false) => FunctionCode::ReadHoldingRegisters,
        (Space::Holding, true) if single && request.protocol == (Protocol::Modbus { function_6: true }) => {
            FunctionCode::WriteSingleRegister
        }
        (Space::Holding, true) => FunctionCode::WriteMultipleRegisters,
        // Such a request is not valid, and the link does not send it.
        (Space::ByteTable(_) | Space::Service(_) | Space::Code { .. }, _) => FunctionCode::ReadHoldingRegisters,
    }
}

/// tokio-modbus's own encoder is private.
fn put_pdu(request: &Request, out: &mut Vec<u8>) {
    let function = function(request);
    let data = request.write.as_deref().unwrap_or(&[]);
    out.push(function.value());
    if function == FunctionCode::ReadExceptionStatus {
        return;
    }
    out.extend(request.span.start.to_be_bytes());
    match function {
        FunctionCode::WriteSingleCoil => out.extend([if data == [0] { 0 } else { 0xFF }, 0]),
        FunctionCode::WriteSingleRegister => out.extend(data),
        _ => out.extend(request.span.count.to_be_bytes()),
    }
    match function {
        FunctionCode::WriteMultipleCoils => {
            out.push(data.len().div_ceil(8) as u8);
            out.extend(
                data.chunks(8)
                    .map(|bits| bits.iter().rev().fold(0, |byte, bit| byte << 1 | bit)),
            );
        }
        FunctionCode::WriteMultipleRegisters => {
            out.push(data.len() as u8);
            out.extend(data);
        }
        _ => {}
    }
}

/// How a successful reply's PDU begins, and its whole length.
fn expected(request: &Request) -> (Vec<u8>, usize) {
    let function = function(request).value();
    if request.write.is_some() {
        let mut echo = Vec::new();
        put_pdu(request, &mut echo);
        echo.truncate(5);
        return (echo, 5);
    }
    let bytes = match request.span.space {
        Space::Status => return (vec![function], 2),
        Space::Coil | Space::Discrete => request.span.bytes().div_ceil(8),
        Space::Input | Space::Holding | Space::ByteTable(_) | Space::Service(_) | Space::Code { .. } => {
            request.span.bytes()
        }
    };
    (vec![function, bytes as u8], 2 + bytes)
}

pub(super) fn share_a_reply(one: &Request, other: &Request, refusal: bool) -> bool {
    function(one) == function(other) && (refusal || expected(one) == expected(other))
}

/// `None` unless `pdu` answers exactly this request: function, count, and a write's echo.
pub fn decode(request: &Request, pdu: &[u8]) -> Option<Reply> {
    let (head, length) = expected(request);
    if matches!(*pdu, [code, _] if code == function(request).value() | EXCEPTION) {
        let refusal = ExceptionResponse::try_from(Bytes::copy_from_slice(pdu)).ok()?;
        return Some(Reply::Refused(DeviceException::Exception(refusal.exception)));
    }
    if pdu.len() != length || !pdu.starts_with(&head) {
        return None;
    }
    Some(match Response::try_from(Bytes::copy_from_slice(pdu)).ok()? {
        Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => {
            Reply::Data(bits.into_iter().take(request.span.count.into()).map(u8::from).collect())
        }
        Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) => {
            Reply::Data(words.into_iter().flat_map(u16::to_be_bytes).collect())
        }
        Response::Custom(_, status) => Reply::Data(status.into()),
        _ => Reply::Done,
    })
}

pub(super) fn rtu_frame(request: &Request) -> Vec<u8> {
    let mut frame = vec![request.address];
    put_pdu(request, &mut frame);
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

pub(super) fn rtu_reply_length(request: &Request) -> usize {
    expected(request).1 + 3
}

fn has_valid_crc(frame: &[u8]) -> bool {
    frame
        .split_last_chunk()
        .is_some_and(|(body, sum)| CRC.checksum(body).to_le_bytes() == *sum)
}

pub(super) fn rtu_candidate(request: &Request, bytes: &[u8]) -> Candidate {
    let Some(pdu) = bytes.strip_prefix(&[request.address]) else {
        return Candidate::Other;
    };
    let (head, length) = expected(request);
    let length = match pdu.first() {
        Some(code) if *code == function(request).value() | EXCEPTION => 2,
        _ if pdu.iter().zip(&head).all(|(got, wanted)| got == wanted) => length,
        _ => return Candidate::Other,
    };
    match bytes.get(..length + 3) {
        None => Candidate::Partial,
        Some(frame) if !has_valid_crc(frame) => Candidate::Corrupt,
        Some(frame) => pdu
            .get(..length)
            .and_then(|pdu| decode(request, pdu))
            .map_or(Candidate::Corrupt, |reply| Candidate::Reply(frame.len(), reply)),
    }
}

/// Tries the lengths that a request or a reply with this start can have.
pub(super) fn starts_a_frame(bytes: &[u8]) -> bool {
    let counted = |at: usize| bytes.get(at).map_or(0, |count| at + 3 + usize::from(*count));
    [5, 8, counted(2), counted(6)]
        .into_iter()
        .any(|length| length > 4 && bytes.get(..length).is_some_and(has_valid_crc))
}

pub fn tcp_frame(request: &Request, transaction: u16) -> Vec<u8> {
    let mut frame = Vec::with_capacity(TCP_HEADER + 5);
    frame.extend(transaction.to_be_bytes());
    frame.extend([0, 0, 0, 0, request.address]);
    put_pdu(request, &mut frame);
    let length = (frame.len() + 1 - TCP_HEADER) as u8;
    if let Some(length_field) = frame.get_mut(5) {
        *length_field = length;
    }
    frame
}

/// The first frame in a TCP stream.
#[derive(Debug, PartialEq, Eq)]
pub enum TcpFrame<'a> {
    Whole {
        transaction: u16,
        unit: u8,
        pdu: &'a [u8],
        length: usize,
    },
    Partial,
    /// No frame starts here, so the stream's framing is lost.
    Garbled,
}

pub fn first_tcp_frame(bytes: &[u8]) -> TcpFrame<'_> {
    let Some((&[high, low, protocol_high, protocol_low, length_high, length, unit], rest)) = bytes.split_first_chunk()
    else {
        return TcpFrame::Partial;
    };
    let pdu_length = usize::from(length).wrapping_sub(1);
    if [protocol_high, protocol_low, length_high] != [0; 3] || !(1..=MAX_PDU).contains(&pdu_length) {
        return TcpFrame::Garbled;
    }
    let transaction = u16::from_be_bytes([high, low]);
    rest.get(..pdu_length).map_or(TcpFrame::Partial, |pdu| TcpFrame::Whole {
        transaction,
        unit,
        pdu,
        length: TCP_HEADER + pdu_length,
    })
}
