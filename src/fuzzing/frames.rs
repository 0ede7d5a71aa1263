//! Modbus RTU and TCP, Mect and FDL. An input is seven bytes that choose a request, and then what the line brought.

use crc::{CRC_16_MODBUS, Crc};

use crate::model::{Protocol, Service, Space, Span};
use crate::profile::ascii;
use crate::south::protocol::modbus::{self, TcpFrame};
use crate::south::protocol::{self, Reply, ReplySearch, Request};

const MASTER: u8 = 126;
const MODBUS: Protocol = Protocol::Modbus { function_6: true };
const MECT: Protocol = Protocol::Mect { page_code: None };
const FDL: Protocol = Protocol::Apoelmos { master: MASTER };

/// The address spaces, each with the largest count of one request, and whether it can be written.
const PLACES: [(Protocol, Space, u16, bool); 11] = [
    (MODBUS, Space::Holding, 123, true),
    (Protocol::Modbus { function_6: false }, Space::Holding, 123, true),
    (MODBUS, Space::Input, 125, false),
    (MODBUS, Space::Coil, 1968, true),
    (MODBUS, Space::Discrete, 2000, false),
    (MODBUS, Space::Status, 1, false),
    (
        MECT,
        Space::Code {
            code: *b"TE",
            page: None,
        },
        1,
        true,
    ),
    (FDL, Space::ByteTable(1), 240, true),
    (FDL, Space::ByteTable(9), 240, true),
    (FDL, Space::Service(Service::State), 1, false),
    (FDL, Space::Service(Service::Identify), 1, false),
];

fn request([place, address, start_high, start_low, count_high, count_low, writes]: [u8; 7]) -> Request {
    let (protocol, space, max_count, is_writable) = PLACES[usize::from(place) % PLACES.len()];
    let count = 1 + u16::from_be_bytes([count_high, count_low]) % max_count;
    let span = Span::new(
        space,
        u16::from_be_bytes([start_high, start_low]).min(u16::MAX - count),
        count,
    );
    let write = (is_writable && writes % 2 == 1).then(|| data(span, &[writes]));
    Request {
        protocol,
        address: 1 + address % 99,
        span,
        write,
    }
}

/// What `span` could hold, made from any bytes.
fn data(span: Span, bytes: &[u8]) -> Vec<u8> {
    let length = if span.space == Space::Service(Service::State) {
        5
    } else {
        span.bytes()
    };
    let fit = |byte: &u8| match span.space {
        Space::Code { .. } => b' ' + byte % 95,
        space if space.is_bits() => byte % 2,
        _ => *byte,
    };
    bytes.iter().chain(&[0]).cycle().take(length).map(fit).collect()
}

/// An instrument's reply to a read, built without the code under test.
fn reply_with(request: &Request, data: &[u8]) -> Vec<u8> {
    match request.protocol {
        Protocol::Modbus { .. } => {
            let packed = |bits: &[u8]| (0..).zip(bits).map(|(position, bit)| bit << position).sum::<u8>();
            let is_bits = request.span.space.is_bits();
            let bytes = if is_bits {
                data.chunks(8).map(packed).collect()
            } else {
                data.to_vec()
            };
            let mut frame = request.frame()[..2].to_vec();
            frame.extend((request.span.space != Space::Status).then_some(bytes.len() as u8));
            frame.extend(bytes);
            frame.extend(Crc::<u16>::new(&CRC_16_MODBUS).checksum(&frame).to_le_bytes());
            frame
        }
        Protocol::Mect { .. } => {
            let body = [b"TE", data, b"\x03"].concat();
            [&[2], &body[..], &[body.iter().fold(0, |sum, byte| sum ^ byte)]].concat()
        }
        Protocol::Apoelmos { .. } => {
            let body = [&[MASTER, request.address, 8], data].concat();
            let sum = body.iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte));
            [
                &[0x68, body.len() as u8, body.len() as u8, 0x68],
                &body[..],
                &[sum, 0x16],
            ]
            .concat()
        }
    }
}

pub fn check(input: &[u8]) {
    let Some((choice, received)) = input.split_first_chunk() else {
        return;
    };
    let request = request(*choice);
    assert!(!request.to_string().contains(char::is_control));
    check_scan(&request, received);
    if request.write.is_none() {
        let data = data(request.span, received);
        let frame = reply_with(&request, &data);
        assert_eq!(
            request.find_reply(&frame),
            ReplySearch::Found(0..frame.len(), Reply::Data(data))
        );
    }
    if matches!(request.protocol, Protocol::Modbus { .. }) {
        check_tcp(&request, received);
    }
    for request in [None, Some(&request)] {
        assert_eq!(
            protocol::to_hex(received, request).split_whitespace().count(),
            received.len()
        );
    }
    check_mect_text(&received[..received.len().min(6)]);
}

fn check_scan(request: &Request, received: &[u8]) {
    match request.find_reply(received) {
        ReplySearch::Found(range, reply) => {
            check_fit(request, &reply);
            let mut frame = received[range].to_vec();
            assert!(protocol::holds_a_frame(received));
            assert_eq!(request.find_reply(&frame), ReplySearch::Found(0..frame.len(), reply));
            let whole = 0..frame.len();
            frame[usize::from(request.span.start) % whole.end] ^= 1 << (request.address % 8);
            assert!(
                !matches!(request.find_reply(&frame), ReplySearch::Found(range, _) if range == whole),
                "damage went unnoticed"
            );
        }
        ReplySearch::Tentative(range, reply) => {
            assert_eq!(received[range].len(), 1);
            check_fit(request, &reply);
        }
        ReplySearch::Partial | ReplySearch::Corrupt | ReplySearch::Nothing => {}
    }
}

fn check_fit(request: &Request, reply: &Reply) {
    match reply {
        Reply::Data(data) => {
            assert!(request.write.is_none());
            assert!(matches!(request.span.space, Space::Service(_)) || data.len() == request.span.bytes());
            assert!(!request.describe_data(data).contains(char::is_control));
        }
        Reply::Done => assert!(request.write.is_some()),
        Reply::Refused(exception) => assert!(!exception.to_string().is_empty()),
    }
}

fn check_tcp(request: &Request, received: &[u8]) {
    let (sent, rtu) = (modbus::tcp_frame(request, 7), request.frame());
    let pdu = &rtu[1..rtu.len() - 2];
    let whole = TcpFrame::Whole {
        transaction: 7,
        unit: request.address,
        pdu,
        length: sent.len(),
    };
    assert_eq!(modbus::first_tcp_frame(&[&sent, received].concat()), whole);
    if let TcpFrame::Whole { pdu, length, .. } = modbus::first_tcp_frame(received) {
        assert_eq!(&received[7..length], pdu);
        assert_eq!(modbus::first_tcp_frame(&received[..length - 1]), TcpFrame::Partial);
        if let Some(reply) = modbus::decode(request, pdu) {
            assert_eq!(pdu[0] & 0x7F, rtu[1]);
            check_fit(request, &reply);
        }
    }
}

fn check_mect_text(text: &[u8]) {
    if let Ok(number) = ascii::read_decimal(text) {
        assert_eq!(ascii::read_decimal(&ascii::write_decimal(number)), Ok(number));
    }
    if let Ok(word) = ascii::read_hex(text) {
        assert_eq!(ascii::read_hex(&ascii::write_hex(word)), Ok(word));
    }
    if let Some(minutes) = ascii::read_minutes(text)
        .ok()
        .filter(|minutes| *minutes <= ascii::MAX_MINUTES)
    {
        assert_eq!(ascii::read_minutes(&ascii::write_minutes(minutes)), Ok(minutes));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for place in 0..PLACES.len() as u8 {
        let [read, write] = [[place, 4, 0, 8, 0, 1, 0], [place, 4, 0, 8, 0, 0, 1]];
        let reply = reply_with(&request(read), &data(request(read).span, b"\x10\x11\x12"));
        seeds.push([&read[..], &reply].concat());
        seeds.push([&write[..], &request(write).frame()].concat());
        if matches!(request(read).protocol, Protocol::Modbus { .. }) {
            seeds.push(
                [
                    &read[..],
                    &[0, 7, 0, 0, 0, reply.len() as u8 - 2],
                    &reply[..reply.len() - 2],
                ]
                .concat(),
            );
        }
    }
    let answers: [&[u8]; 5] = [b"\x06", b"\x15", b"  -5.6", b" >00FF", b" 01.35"];
    seeds.extend(answers.map(|answer| [&[6, 0, 0, 0, 0, 0, 1], answer].concat()));
    seeds
}
