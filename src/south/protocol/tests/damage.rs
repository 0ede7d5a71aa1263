//! The parsers on whole, partial, damaged and random input. The simulators' own framing builds the replies.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use tokio_modbus::ExceptionCode;

use super::{MECT, MODBUS, code, read, seeded, write};
use crate::model::{Protocol, Service, Space, Span};
use crate::sim::modbus as sim_modbus;
use crate::sim::mpt91::mect as sim_mect;
use crate::sim::mrs01::fdl as sim_fdl;
use crate::south::protocol::modbus::{TcpFrame, first_tcp_frame};
use crate::south::protocol::{DeviceException, Reply, ReplySearch, Request, holds_a_frame, modbus, to_hex};

const MASTER: u8 = 126;
const FDL: Protocol = Protocol::Apoelmos { master: MASTER };

/// A request, a valid reply with a checksum, and what that means.
#[derive(Clone, Debug)]
struct Exchange {
    request: Request,
    reply: Vec<u8>,
    meaning: Reply,
}

fn modbus_exchange() -> impl Strategy<Value = Exchange> {
    (1..=255_u8, 0..60_000_u16, vec(any::<u8>(), 2..=250), 0..8, 1..=11_u8).prop_map(
        |(address, start, mut data, kind, exception)| {
            data.truncate(data.len() / 2 * 2);
            let words = |space| Span::new(space, start, data.len() as u16 / 2);
            let counted = |function: u8, data: &[u8]| [&[function, data.len() as u8], data].concat();
            let bits: Vec<u8> = data
                .iter()
                .flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1))
                .collect();
            let echoed = |request: Request| (request.frame()[1..6].to_vec(), request, Reply::Done);
            let (pdu, request, meaning) = match kind {
                0 => (
                    counted(3, &data),
                    read(MODBUS, address, words(Space::Holding)),
                    Reply::Data(data),
                ),
                1 => (
                    counted(4, &data),
                    read(MODBUS, address, words(Space::Input)),
                    Reply::Data(data),
                ),
                2 => {
                    let span = Span::new(Space::Coil, start, bits.len() as u16);
                    (counted(1, &data), read(MODBUS, address, span), Reply::Data(bits))
                }
                3 => {
                    let span = Span::new(Space::Status, 0, 1);
                    (
                        vec![7, data[0]],
                        read(MODBUS, address, span),
                        Reply::Data(vec![data[0]]),
                    )
                }
                4 => echoed(write(MODBUS, address, Span::new(Space::Holding, start, 1), &data[..2])),
                5 => echoed(write(
                    MODBUS,
                    address,
                    Span::new(Space::Holding, start, 4),
                    &[data[0]; 8],
                )),
                6 => echoed(write(MODBUS, address, Span::new(Space::Coil, start, 3), &bits[..3])),
                _ => {
                    let refusal = Reply::Refused(DeviceException::Exception(ExceptionCode::new(exception)));
                    (
                        vec![0x83, exception],
                        read(MODBUS, address, words(Space::Holding)),
                        refusal,
                    )
                }
            };
            Exchange {
                request,
                reply: sim_modbus::frame(address, &pdu),
                meaning,
            }
        },
    )
}

/// Random text gives every control character its turn as the check byte.
fn mect_exchange() -> impl Strategy<Value = Exchange> {
    (1..=99_u8, select(&["TE", "SP", "A1", "X8"][..]), vec(0x20..0x7F_u8, 6)).prop_map(|(address, letters, data)| {
        let reply = sim_mect::block(&format!("{letters}{}", str::from_utf8(&data).unwrap()));
        let request = read(MECT, address, code(letters.as_bytes().try_into().unwrap()));
        Exchange {
            request,
            reply,
            meaning: Reply::Data(data),
        }
    })
}

fn fdl_exchange() -> impl Strategy<Value = Exchange> {
    (0..MASTER, 0..9_u8, 0..800_u16, vec(any::<u8>(), 1..=246), 0..4).prop_map(|(address, chart, start, data, kind)| {
        let span = Span::new(Space::ByteTable(chart), start, data.len() as u16);
        let identify = Span::new(Space::Service(Service::Identify), 0, 0);
        let reply = |control, data: &[u8]| sim_fdl::frame(MASTER, address, control, data);
        let (request, reply, meaning) = match kind {
            0 => (read(FDL, address, span), reply(8, &data), Reply::Data(data)),
            1 => (read(FDL, address, identify), reply(8, &data), Reply::Data(data)),
            2 => (
                write(FDL, address, Span { count: 1, ..span }, &data[..1]),
                reply(0, &[]),
                Reply::Done,
            ),
            _ => (
                read(FDL, address, span),
                reply(2, &[]),
                Reply::Refused(DeviceException::Negative),
            ),
        };
        Exchange {
            request,
            reply,
            meaning,
        }
    })
}

fn exchange() -> impl Strategy<Value = Exchange> {
    prop_oneof![2 => modbus_exchange(), 1 => mect_exchange(), 1 => fdl_exchange()]
}

/// What a line would act on, were nothing to follow.
fn accepted(request: &Request, bytes: &[u8]) -> Option<Reply> {
    match request.find_reply(bytes) {
        ReplySearch::Found(_, reply) | ReplySearch::Tentative(_, reply) => Some(reply),
        ReplySearch::Partial | ReplySearch::Corrupt | ReplySearch::Nothing => None,
    }
}

fn is_sound(protocol: Protocol, frame: &[u8]) -> bool {
    match protocol {
        Protocol::Modbus { .. } => sim_modbus::open_frame(frame).is_some(),
        Protocol::Mect { .. } => str::from_utf8(&frame[1..9]).is_ok_and(|text| sim_mect::block(text) == frame),
        Protocol::Apoelmos { .. } => sim_fdl::open_frame(frame).is_some_and(|telegram| telegram.length == frame.len()),
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn a_reply_is_partial_until_its_last_byte(Exchange { request, reply, meaning } in exchange()) {
        for length in 1..reply.len() {
            prop_assert_eq!(request.find_reply(&reply[..length]), ReplySearch::Partial, "after {} bytes", length);
        }
        prop_assert_eq!(request.find_reply(&reply), ReplySearch::Found(0..reply.len(), meaning));
        prop_assert!(holds_a_frame(&reply));
    }

    /// A line without bias gives a few bytes of all zeros or all ones as a driver turns on or off.
    #[test]
    fn a_reply_is_found_amid_noise(
        Exchange { request, reply, meaning } in exchange(),
        before in vec(select(&[0x00_u8, 0xFF][..]), 0..4),
        after in vec(any::<u8>(), 0..4),
    ) {
        let received = [&before[..], &reply, &after].concat();
        prop_assert_eq!(request.find_reply(&received), ReplySearch::Found(before.len()..before.len() + reply.len(), meaning));
    }

    #[test]
    fn no_flipped_bit_is_accepted(Exchange { request, reply, .. } in exchange(), bit in 0..8_u8) {
        // The ends hold the framing, and every byte between them is like the next.
        for at in (0..reply.len()).filter(|at| *at < 12 || at + 4 >= reply.len()) {
            let mut damaged = reply.clone();
            damaged[at] ^= 1_u8 << bit;
            prop_assert_eq!(accepted(&request, &damaged), None, "byte {}", at);
        }
    }

    #[test]
    fn a_wrong_byte_is_accepted_at_no_moment(Exchange { request, mut reply, .. } in exchange(), at: Index, mask in 1..=255_u8) {
        *at.get_mut(&mut reply) ^= mask;
        for length in 0..reply.len() {
            prop_assert!(!matches!(request.find_reply(&reply[..length]), ReplySearch::Found(..)), "after {} bytes", length);
        }
        prop_assert_eq!(accepted(&request, &reply), None);
    }

    #[test]
    fn a_lost_or_added_byte_changes_no_meaning(Exchange { request, reply, meaning } in exchange(), at: Index, extra: u8) {
        let (mut shorter, mut longer) = (reply.clone(), reply.clone());
        shorter.remove(at.index(reply.len()));
        longer.insert(at.index(reply.len()), extra);
        prop_assert_eq!(accepted(&request, &shorter), None);
        prop_assert!(accepted(&request, &longer).is_none_or(|reply| reply == meaning));
    }

    /// A Mect reply names no address, so there only the code can tell.
    #[test]
    fn a_reply_to_another_request_is_not_taken(Exchange { mut request, reply, .. } in exchange()) {
        match request.protocol {
            Protocol::Mect { .. } => request.span = code(*b"KP"),
            _ => request.address ^= 1,
        }
        prop_assert_eq!(accepted(&request, &reply), None);
    }

    #[test]
    fn a_reply_of_another_length_is_not_taken(Exchange { mut request, reply, meaning } in exchange()) {
        let is_counted = matches!(request.span.space, Space::Holding | Space::Input | Space::ByteTable(_));
        if is_counted && matches!(meaning, Reply::Data(_)) {
            request.span.count = if request.span.count > 1 { request.span.count - 1 } else { 2 };
            prop_assert_eq!(accepted(&request, &reply), None);
        }
    }

    /// Only functions 5 and 6 are answered with their own request, which is why a bus has the `echo` setting.
    #[test]
    fn an_echo_is_no_reply(Exchange { request, reply, .. } in exchange()) {
        let echo = request.frame();
        prop_assert!(echo == reply || accepted(&request, &echo).is_none());
    }

    /// Pieces of a real reply get further into a parser than random bytes do.
    #[test]
    fn whatever_is_found_in_a_jumble_is_sound(
        Exchange { request, reply, .. } in exchange(),
        pieces in vec((any::<Index>(), any::<bool>(), vec(any::<u8>(), 0..6)), 0..8),
    ) {
        let mut jumble = Vec::new();
        for (cut, head, noise) in pieces {
            let (first, rest) = reply.split_at(cut.index(reply.len() + 1));
            jumble.extend(if head { first } else { rest });
            jumble.extend(noise);
        }
        if let ReplySearch::Found(place, _) = request.find_reply(&jumble) {
            prop_assert!(is_sound(request.protocol, &jumble[place]));
        }
        prop_assert_eq!(to_hex(&jumble, None).split_whitespace().count(), jumble.len());
    }

    #[test]
    fn random_bytes_are_no_reply(Exchange { request, .. } in exchange(), bytes in vec(any::<u8>(), 5..600)) {
        prop_assert_eq!(accepted(&request, &bytes), None);
    }

    #[test]
    fn a_tcp_frame_is_partial_until_its_last_byte(
        Exchange { request, reply, meaning } in modbus_exchange(),
        transaction: u16,
        next in vec(any::<u8>(), 0..9),
    ) {
        let (unit, pdu) = sim_modbus::open_frame(&reply).unwrap();
        let frame = [&transaction.to_be_bytes()[..], &[0, 0, 0, pdu.len() as u8 + 1, unit], pdu].concat();
        for length in 0..frame.len() {
            prop_assert_eq!(first_tcp_frame(&frame[..length]), TcpFrame::Partial);
        }
        let stream = [&frame[..], &next].concat();
        prop_assert_eq!(first_tcp_frame(&stream), TcpFrame::Whole { transaction, unit, pdu, length: frame.len() });
        prop_assert_eq!(modbus::decode(&request, pdu), Some(meaning));
        // TCP has no checksum of ours, so the lengths are all that there is to check.
        for length in 0..pdu.len() {
            prop_assert_eq!(modbus::decode(&request, &pdu[..length]), None);
        }
        prop_assert_eq!(modbus::decode(&request, &[pdu, &[0]].concat()), None);
    }

    #[test]
    fn random_tcp_input_yields_only_what_was_asked_for(
        Exchange { request, reply, .. } in modbus_exchange(),
        length: u8,
        kept in 0..4_usize,
        rest in vec(any::<u8>(), 0..260),
    ) {
        let stream = [&[0, 1, 0, 0, 0, length][..], &reply[..kept], &rest].concat();
        if let TcpFrame::Whole { pdu, length, .. } = first_tcp_frame(&stream) {
            prop_assert!(length <= stream.len() && !pdu.is_empty());
            if let Some(Reply::Data(data)) = modbus::decode(&request, pdu) {
                prop_assert_eq!(data.len(), request.span.bytes());
            }
        }
    }
}

#[test]
fn a_frame_inside_a_replys_data_is_data() {
    let inner = sim_modbus::frame(1, &[0x83, 2]);
    let data = [&inner[..], &[0; 3]].concat();
    let reply = sim_modbus::frame(1, &[&[3, 8], &data[..]].concat());
    let request = read(MODBUS, 1, Span::new(Space::Holding, 0, 4));
    assert!((1..reply.len()).all(|length| request.find_reply(&reply[..length]) == ReplySearch::Partial));
    assert_eq!(
        request.find_reply(&reply),
        ReplySearch::Found(0..reply.len(), Reply::Data(data))
    );
}

#[test]
fn an_ack_or_nak_counts_only_alone() {
    let (reading, writing) = (read(MECT, 1, code(*b"SP")), write(MECT, 1, code(*b"SP"), b"   100"));
    assert_eq!(accepted(&writing, &[0x00, 0x06]), Some(Reply::Done));
    assert_eq!(accepted(&reading, &[0x06]), None);
    assert_eq!(accepted(&writing, &[0x06, 0x15]), None);
    // A late reply whose check byte is an ACK, whole or only its end, and a Modbus reply from address 6.
    let late = sim_mect::block("SP   -92");
    assert_eq!(late.last(), Some(&0x06));
    for other in [&late[..], &late[9..], &sim_modbus::frame(6, &[0x83, 2])] {
        assert_eq!(accepted(&writing, other), None, "{other:02X?}");
    }
}

#[test]
fn a_babbling_line_is_searched_to_its_end() {
    let request = read(MODBUS, 1, Span::new(Space::Holding, 0, 125));
    let reply = sim_modbus::frame(1, &[&[3, 250][..], &[7; 250]].concat());
    let babble = [&[1, 3, 250].repeat(1000)[..], &reply].concat();
    assert_eq!(
        request.find_reply(&babble),
        ReplySearch::Found(3000..babble.len(), Reply::Data(vec![7; 250]))
    );
}
