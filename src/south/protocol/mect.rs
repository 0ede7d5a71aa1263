//! Mect's ASCII protocol: one parameter an exchange, as two letters and six characters.

use super::{Candidate, DeviceException, Reply, ReplySearch, Request, Space};

const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const EOT: u8 = 0x04;
const ENQ: u8 = 0x05;
const ACK: u8 = 0x06;
const NAK: u8 = 0x15;
/// STX, the code, the data, ETX and the check byte.
const BLOCK: usize = 11;

fn code(request: &Request) -> [u8; 2] {
    // Any other request is not valid, and the link does not send it.
    if let Space::Code { code, .. } = request.span.space {
        code
    } else {
        *b"??"
    }
}

fn check_byte(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, byte| sum ^ byte)
}

pub(super) fn frame(request: &Request) -> Vec<u8> {
    let (tens, units) = (b'0' + request.address / 10 % 10, b'0' + request.address % 10);
    let address = [EOT, tens, tens, units, units];
    match &request.write {
        None => [&address[..], &code(request), &[ENQ]].concat(),
        Some(data) => {
            let body = [&code(request)[..], data, &[ETX]].concat();
            [&address[..], &[STX], &body, &[check_byte(&body)]].concat()
        }
    }
}

pub(super) fn reply_length(request: &Request) -> usize {
    if request.write.is_some() { 1 } else { BLOCK }
}

/// Every write is answered with ACK, and a read with its code.
pub(super) fn share_an_answer(one: &Request, other: &Request) -> bool {
    one.write.is_some() == other.write.is_some() && (one.write.is_some() || code(one) == code(other))
}

/// It goes by position alone, since the check byte can equal any control character.
pub(super) fn starts_a_frame(bytes: &[u8]) -> bool {
    let printable = |text: &[u8]| text.iter().all(|byte| (0x20..0x7F).contains(byte));
    matches!(bytes.get(..BLOCK), Some([STX, text @ .., ETX, sum]) if printable(text) && check_byte(text) ^ ETX == *sum)
}

pub(super) fn candidate(request: &Request, bytes: &[u8]) -> Candidate {
    let [first, second] = code(request);
    if request.write.is_some()
        || bytes
            .iter()
            .zip([STX, first, second])
            .any(|(got, wanted)| *got != wanted)
    {
        Candidate::Other
    } else if bytes.len() < BLOCK {
        Candidate::Partial
    } else if starts_a_frame(bytes) {
        Candidate::Reply(BLOCK, Reply::Data(bytes.get(3..9).unwrap_or_default().to_vec()))
    } else {
        Candidate::Corrupt
    }
}

/// ACK and NAK have no checksum, so one counts only amid a few bytes that are no part of a frame.
pub(super) fn lone_byte(request: &Request, received: &[u8]) -> ReplySearch {
    const MAX_NOISE: usize = 3;
    let mut marks = received
        .iter()
        .enumerate()
        .filter(|(_, byte)| matches!(**byte, STX | ETX | ACK | NAK));
    match (marks.next(), marks.next()) {
        _ if received.len() > 1 + MAX_NOISE => ReplySearch::Nothing,
        (Some((at, &NAK)), None) => ReplySearch::Tentative(at..at + 1, Reply::Refused(DeviceException::Nak)),
        (Some((at, &ACK)), None) if request.write.is_some() => ReplySearch::Tentative(at..at + 1, Reply::Done),
        _ => ReplySearch::Nothing,
    }
}
