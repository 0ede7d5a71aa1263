//! APOELMOS's protocol: its own services in two of PROFIBUS's layer 2 (FDL) frames. It is no base for PROFIBUS-DP.

use super::{Candidate, DeviceException, Reply, Request, Service, Space, Span, tails};

pub const BROADCAST: u8 = 127;

const SHORT: u8 = 0x10;
const LONG: u8 = 0x68;
const END: u8 = 0x16;
const ASK: u8 = 0x6C;
const SEND: u8 = 0x63;
const POSITIVE: u8 = 0x00;
const NEGATIVE: u8 = 0x02;
const DATA: u8 = 0x08;
/// A long frame's bytes before its data, and both frames' bytes after it.
const HEAD: usize = 7;
const TAIL: usize = 2;

const PASSWORD: Span = Span::new(Space::ByteTable(9), 8, 2);

fn checksum(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

pub(super) fn frame(request: &Request, master: u8) -> Vec<u8> {
    let Span {
        space, start, count, ..
    } = request.span;
    let mut body = vec![
        request.address,
        master,
        if request.write.is_some() { SEND } else { ASK },
    ];
    match space {
        Space::ByteTable(chart) => {
            body.extend([if request.write.is_some() { 2 } else { 1 }, chart, count as u8]);
            body.extend(start.to_be_bytes());
            body.extend(request.write.iter().flatten());
        }
        Space::Service(Service::State) => body.push(3),
        Space::Service(Service::Version) => body.push(4),
        Space::Service(Service::Sample) => body.push(5),
        Space::Service(Service::Save) => body.push(6),
        Space::Service(Service::Identify) => body.push(0),
        // Such a request is not valid, and the link does not send it.
        Space::Input | Space::Holding | Space::Coil | Space::Discrete | Space::Status | Space::Code { .. } => {}
    }
    let length = body.len() as u8;
    [&[LONG, length, length, LONG][..], &body, &[checksum(&body), END]].concat()
}

/// How many bytes of data a read returns; `None` for a text.
fn data_length(request: &Request) -> Option<usize> {
    match request.span.space {
        Space::Service(Service::State | Service::Sample) => Some(5),
        Space::Service(Service::Identify | Service::Version | Service::Save) => None,
        Space::ByteTable(_)
        | Space::Input
        | Space::Holding
        | Space::Coil
        | Space::Discrete
        | Space::Status
        | Space::Code { .. } => Some(request.span.bytes()),
    }
}

pub(super) fn reply_length(request: &Request) -> usize {
    const USUAL_TEXT: usize = 32;
    if request.write.is_some() {
        6
    } else {
        HEAD + data_length(request).unwrap_or(USUAL_TEXT) + TAIL
    }
}

/// Every write gets the same acknowledgement, and only its length tells one read's answer from another's.
pub(super) fn share_an_answer(one: &Request, other: &Request) -> bool {
    let same_length = data_length(one)
        .zip(data_length(other))
        .is_none_or(|(one, other)| one == other);
    one.write.is_some() == other.write.is_some() && (one.write.is_some() || same_length)
}

/// Where a frame's body starts, and the frame's length.
fn layout(bytes: &[u8]) -> Option<(usize, usize)> {
    match *bytes {
        [SHORT, ..] => Some((1, 6)),
        [LONG, length @ 4..=249, again, LONG, ..] if length == again => Some((4, 4 + usize::from(length) + TAIL)),
        _ => None,
    }
}

pub(super) fn starts_a_frame(bytes: &[u8]) -> bool {
    let frame = layout(bytes).and_then(|(body, length)| bytes.get(body..length));
    matches!(frame, Some([body @ .., sum, END]) if checksum(body) == *sum)
}

pub(super) fn candidate(request: &Request, master: u8, bytes: &[u8]) -> Candidate {
    let begins = |head: &[u8]| bytes.iter().zip(head).all(|(got, wanted)| got == wanted);
    let short = |control| begins(&[SHORT, master, request.address, control]);
    let length = data_length(request).map_or(bytes.get(1).copied().unwrap_or(4), |data| (data + 3) as u8);
    let reply = if short(NEGATIVE) {
        Reply::Refused(DeviceException::Negative)
    } else if request.write.is_some() && short(POSITIVE) {
        Reply::Done
    } else if request.write.is_none() && begins(&[LONG, length, length, LONG, master, request.address, DATA]) {
        Reply::Data(bytes.get(HEAD..4 + usize::from(length)).unwrap_or(&[]).to_vec())
    } else {
        return Candidate::Other;
    };
    match layout(bytes) {
        None if bytes.len() < 4 => Candidate::Partial,
        None => Candidate::Other,
        Some((_, length)) if bytes.len() < length => Candidate::Partial,
        Some((_, length)) if starts_a_frame(bytes) => Candidate::Reply(length, reply),
        Some(_) => Candidate::Corrupt,
    }
}

pub(super) fn touches_password(span: Span) -> bool {
    span.overlaps(PASSWORD)
}

/// How many of `bytes` may be shown. A long frame that is not known to be ours may be another master's password.
pub(super) fn public_length(bytes: &[u8], request: Option<&Request>) -> usize {
    if request.is_some_and(|request| !touches_password(request.span)) {
        return bytes.len();
    }
    let long = tails(bytes).position(|rest| matches!(layout(rest), Some((4, _))));
    long.map_or(bytes.len(), |start| start + HEAD)
}
