//! Every question of a scan, as instruments of another protocol, speed or format would hear it.

use super::identify::every_question;
use super::{BAUDS, FORMATS, PROTOCOLS};
use crate::config::{LineSettings, Parity};
use crate::profile::file::ProtocolName;
use crate::sim::modbus;
use crate::sim::mpt91::mect;
use crate::sim::mrs01::fdl;

fn frames() -> impl Iterator<Item = (ProtocolName, Vec<u8>)> {
    let of = |protocol: ProtocolName| {
        protocol
            .addresses()
            .flat_map(move |address| every_question(protocol, address))
    };
    PROTOCOLS
        .into_iter()
        .flat_map(move |protocol| of(protocol).map(move |request| (protocol, request.frame())))
}

/// Modbus frames end at a silence. The other two have start marks, and may be picked out of anything.
fn understood_by(bytes: &[u8]) -> Vec<ProtocolName> {
    let tails = || (0..bytes.len()).map(|start| &bytes[start..]);
    let listeners = [
        (ProtocolName::Modbus, modbus::open_frame(bytes).is_some()),
        (ProtocolName::Mect, tails().any(|tail| mect::address(tail).is_some())),
        (ProtocolName::Fdl, tails().any(|tail| fdl::open_frame(tail).is_some())),
    ];
    listeners
        .into_iter()
        .filter(|(_, understands)| *understands)
        .map(|(protocol, _)| protocol)
        .collect()
}

#[test]
fn a_question_means_nothing_in_the_other_protocols() {
    for (protocol, frame) in frames() {
        assert_eq!(understood_by(&frame), [protocol], "{frame:02X?}");
    }
}

#[test]
fn a_modbus_question_suits_all_four_modbus_instruments() {
    for request in ProtocolName::Modbus
        .addresses()
        .flat_map(|address| every_question(ProtocolName::Modbus, address))
    {
        let (first, last) = (u32::from(request.span.start), request.span.end() - 1);
        assert_eq!(request.frame()[1], 3, "the only function that the MM453 reads with");
        assert_eq!(first / 32, last / 32, "{request} crosses an MLC 9000+ instance");
        assert!(last < 238 || first > 250, "{request} touches what an MPS3000 forbids");
    }
}

/// The level of the line during each bit.
fn levels(frame: &[u8], line: LineSettings) -> Vec<bool> {
    let character = |byte: &u8| {
        let is_odd = byte.count_ones() % 2 == 1;
        let parity = (line.parity != Parity::None).then_some(is_odd == (line.parity == Parity::Even));
        let data = std::array::from_fn::<_, 8, _>(|bit| byte >> bit & 1 == 1);
        [false]
            .into_iter()
            .chain(data)
            .chain(parity)
            .chain(std::iter::repeat_n(true, line.stop_bits.into()))
    };
    frame.iter().flat_map(character).collect()
}

/// What a UART makes of them, if it ignores every error of parity and framing.
fn received(levels: &[bool], sent_baud: u32, own: LineSettings) -> Vec<u8> {
    let own_bit = f64::from(sent_baud) / f64::from(own.baud);
    let level = |time: f64| levels.get(time as usize).copied().unwrap_or(true);
    let (mut bytes, mut ready) = (Vec::new(), 0.0);
    for edge in (0..levels.len()).filter(|at| !levels[*at] && (*at == 0 || levels[at - 1])) {
        let middle = |bit: u8| edge as f64 + (f64::from(bit) + 0.5) * own_bit;
        if edge as f64 >= ready && !level(middle(0)) {
            bytes.push((0..8).fold(0, |byte, bit| byte | u8::from(level(middle(1 + bit))) << bit));
            ready = middle(9 + u8::from(own.parity != Parity::None));
        }
    }
    bytes
}

/// Among so much garbage a CRC is bound to fit now and then, so what matters is that no such frame could be a write.
#[test]
fn no_question_becomes_a_write_at_another_speed_or_format() {
    const MIN_WRITE: usize = 8;
    let lines = |bauds: &'static [u32], formats: &'static [&str]| {
        bauds.iter().flat_map(move |baud| {
            formats
                .iter()
                .filter_map(move |format| LineSettings::new(*baud, format))
        })
    };
    // With errors ignored, a receiver differs only in whether it waits for a parity bit.
    let receivers: Vec<_> = lines(&BAUDS[..5], &FORMATS[..2]).collect();
    let mut cases = std::collections::HashSet::new();
    for sender in lines(&BAUDS, &FORMATS) {
        // Only the ratio of the speeds counts.
        let is_new = |own: &&LineSettings| cases.insert((sender.baud * 16 / own.baud, sender.format(), own.format()));
        let receivers: Vec<_> = receivers.iter().filter(is_new).collect();
        for (_, frame) in frames().filter(|_| !receivers.is_empty()) {
            let levels = levels(&frame, sender);
            for own in &receivers {
                let bytes = received(&levels, sender.baud, **own);
                assert!(**own != sender || bytes == frame, "the UART of this test is wrong");
                if bytes != frame && bytes.len() >= MIN_WRITE {
                    assert_eq!(
                        understood_by(&bytes),
                        [],
                        "{frame:02X?} at {sender:?} is {bytes:02X?} at {own:?}"
                    );
                }
            }
        }
    }
}
