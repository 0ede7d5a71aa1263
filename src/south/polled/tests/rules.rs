//! Hours of a random line, with random delays, failures and writes: no rule is broken, and no block starves.

use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, RngSeed, TestRng};

use super::*;
use crate::model::WriteState;
use crate::profile::Poll;
use crate::sim::mrs01::Variant;
use crate::sim::{Instrument, Mlc9000, Mm453, Mps3000, Mpt91, Mrs01, PlainModbus, Shared, shared};
use crate::south::polled::plan::plan;

const HOURS: u32 = 2;

/// A simulator, its table, and tags with values that may be written.
type Member = (
    Shared<dyn Instrument>,
    String,
    &'static [(&'static str, &'static [&'static str])],
);

/// Mect needs 8N1, and the MPS3000 and MRS 01 8E1.
fn member(kind: u8, parity: bool, address: u8) -> Member {
    let table = |profile| device(&format!("d{address}"), profile, address);
    match (kind, parity) {
        (0, true) => (
            shared(Mps3000::new(address)),
            table("mps3000"),
            &[
                ("setting.motor_flc", &["100", "405"]),
                ("command.reset", &["true"]),
                ("command.set_clock", &["true"]),
            ],
        ),
        (0, false) => (
            shared(Mpt91::mect(address)),
            table("mpt91"),
            &[("setpoint", &["50", "60"]), ("program1.step2.duration", &["5", "95"])],
        ),
        (1, true) => (
            shared(Mrs01::new(address, Variant::Basic)),
            table("mrs01"),
            &[("setpoint", &["1.5", "20"]), ("command.save", &["true"])],
        ),
        (1, false) => (
            shared(Mpt91::modbus(address)),
            table("mpt91-modbus"),
            &[("setpoint", &["50", "60"])],
        ),
        (2, _) => (
            shared(Mm453::new(address)),
            table("mm453"),
            &[("ch1.al1_threshold", &["70", "80"]), ("command.reset_log", &["true"])],
        ),
        (3, _) => (
            shared(Mlc9000::new(address, &["Z1200", "", "Z1301"])),
            table("mlc9000") + "options.modules = [\"Z1200\", \"\", \"Z1301\"]\n",
            &[
                ("m3.loop1.setpoint", &["50", "60"]),
                ("m1.loop1.manual", &["true", "false"]),
            ],
        ),
        _ => (
            shared(PlainModbus::filled(address, 200)),
            table("map.csv"),
            &[("r0", &["1", "2"]), ("r150", &["3", "4"])],
        ),
    }
}

fn run(parity: bool, kinds: &[(u8, u8, u16)], seed: [u8; 32]) {
    let mut members: Vec<_> = (0..)
        .zip(kinds)
        .map(|(at, (kind, ..))| member(*kind, parity, 1 + 10 * at))
        .collect();
    for ((_, table, _), (_, interval, timeout)) in members.iter_mut().zip(kinds) {
        *table += &format!("interval = \"{interval}s\"\ntimeout = \"{timeout}ms\"\n");
    }
    let tables: String = members.iter().map(|(_, table, _)| table.as_str()).collect();
    let config = configure(if parity { "8E1" } else { "8N1" }, &tables, &[0, 1, 2, 50, 150]);
    let wire = members.iter().fold(sim::Bus::new(), |wire, (instrument, ..)| {
        wire.with_any(instrument.clone())
    });
    let mut bench = Bench::new(wire, &config);
    let mut dice = TestRng::from_seed(RngAlgorithm::ChaCha, &seed);
    let mut line_dice = dice.clone();
    bench.fate = Box::new(move |_| match line_dice.next_u32() % 100 {
        0 => Fate::RequestLost,
        1 => Fate::ReplyLost,
        2 => Fate::ReplyCorrupt,
        3..10 => Fate::Slow(Duration::from_millis(line_dice.next_u64() % 100)),
        _ => Fate::Normal,
    });
    let mut roll = |sides: usize| dice.next_u32() as usize % sides;

    let mut under_way = BTreeMap::new();
    for _ in 0..HOURS * 6 {
        // Five rough minutes.
        for _ in 0..60 {
            let (instrument, _, writable) = &members[roll(members.len())];
            let address = instrument.lock().common().address;
            let (tag, values) = writable[roll(writable.len())];
            match roll(20) {
                0 => instrument.lock().common_mut().alive = false,
                1 => bench.elapsed += secs(roll(30) as f64),
                2..8 => instrument.lock().common_mut().alive = true,
                _ if under_way
                    .get(&address)
                    .is_some_and(|id| !bench.endings.contains_key(id)) => {}
                _ => drop(under_way.insert(
                    address,
                    bench.order(&format!("d{address}/{tag}"), value(values[roll(values.len())])),
                )),
            }
            bench.run(roll(10_000) as f64 / 1000.0);
        }
        // Five calmer ones, in which every block must get its turn.
        members
            .iter()
            .for_each(|(instrument, ..)| instrument.lock().common_mut().alive = true);
        bench.frames.clear();
        bench.run(300.0);
        for device in &config.devices {
            for block in plan(&device.profile)
                .into_iter()
                .filter(|block| block.poll != Poll::Demand)
            {
                let reads = |(_, request): &&(Duration, Request)| {
                    request.address == device.address + block.span.module && request.span.overlaps(block.span)
                };
                let least = if block.poll == Poll::Fast { 20 } else { 1 };
                assert!(
                    bench.frames.iter().filter(reads).count() >= least,
                    "{}: {} starves",
                    device.id,
                    block.span
                );
            }
        }
    }
    members
        .iter()
        .for_each(|(instrument, ..)| instrument.lock().common().assert_no_violations());
    assert_eq!(bench.endings.len(), bench.orders.len(), "a write never ended");
    let succeeded = |ending: &&WriteOutcome| matches!(ending.state, WriteState::Confirmed | WriteState::Acknowledged);
    assert!(bench.endings.values().filter(succeeded).count() * 2 > bench.orders.len());
    assert!(
        !bench.events().iter().any(|event| event.starts_with("setting_changed")),
        "{:?}",
        bench.events()
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 8,
        rng_seed: RngSeed::Fixed(1),
        max_shrink_iters: 0,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_rule_is_broken_and_no_block_starves(
        parity: bool,
        kinds in prop::collection::vec((0..5_u8, 1..4_u8, 150..700_u16), 1..7),
        seed: [u8; 32],
    ) {
        run(parity, &kinds, seed);
    }
}
