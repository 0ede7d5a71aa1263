//! `tagwire simulate` faces users' own masters, so no request may make an instrument panic.

use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::sim::mpt91::mect;
use crate::sim::mrs01::{Variant, fdl};
use crate::sim::*;

fn request() -> impl Strategy<Value = Vec<u8>> {
    let byte = || prop_oneof![3 => 0u8..8, 2 => 0u8..32, 1 => Just(0xFF), 1 => any::<u8>()];
    let unit = prop::sample::select(vec![1, 2, 3, 4, 96, 97, 98]);
    let function = prop::sample::select(vec![1, 2, 3, 4, 5, 6, 7, 8, 15, 16]);
    prop_oneof![
        4 => (unit, function, prop_oneof![vec(byte(), 4), vec(byte(), 0..10)])
            .prop_map(|(unit, function, data)| modbus::frame(unit, &[vec![function], data].concat())),
        2 => (prop::sample::select(vec![0x63, 0x6C]), 1u8..3, vec(byte(), 4..9))
            .prop_map(|(control, service, data)| fdl::frame(6, 126, control, &[vec![service], data].concat())),
        1 => "(SP|IN|PD|RX|X1|LS|T1)( >000[0-9]|[ 0-9.-]{6})".prop_map(|text| [&b"\x040055"[..], &mect::block(&text)].concat()),
        1 => vec(byte(), 0..14).prop_map(|tail| [&b"\x040055"[..], &tail].concat()),
        1 => vec(byte(), 0..12),
    ]
}

fn running<T: Instrument>(mut instrument: T) -> Shared<T> {
    instrument.common_mut().plant = true;
    shared(instrument)
}

proptest! {
    #![proptest_config(Config { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_reply_is_a_valid_frame(requests in vec(request(), 300)) {
        let mut bus = Bus::new()
            .with(&running(PlainModbus::filled(1, 20)))
            .with(&running(Mps3000::new(2)))
            .with(&running(Mm453::new(3)))
            .with(&running(Mpt91::modbus(4)))
            .with(&running(Mpt91::mect(5)))
            .with(&running(Mrs01::new(6, Variant::Clock)))
            .with(&running(Mlc9000::new(96, &["Z3611", "Z1301"])));
        for (second, request) in (0..).zip(requests) {
            if let Some(reply) = bus.answer(&request, Arrival::at(Duration::from_secs(second))) {
                let is_mect = reply == [mect::ACK] || reply == [mect::NAK] || (reply.len() == 11 && reply[9] == 3);
                prop_assert!(is_mect || modbus::open_frame(&reply).is_some() || fdl::open_frame(&reply).is_some());
            }
        }
    }
}
