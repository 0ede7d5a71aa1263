use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rust_decimal::Decimal;

use super::chunk::{Chunk, Encoder};
use super::journal::{self, Records};
use super::*;
use crate::model::{Quality, Reading, Value};

fn point(reading: &Reading) -> Point<'_> {
    Point::of(reading.as_ref().map_err(|quality| *quality))
}

fn any_reading() -> impl Strategy<Value = Reading> {
    prop_oneof![
        4 => (-5000_i64..5000, 0_u32..4).prop_map(|(digits, places)| Ok(Value::decimal(Decimal::new(digits, places)))),
        1 => (any::<i64>(), 0_u32..20).prop_map(|(digits, places)| Ok(Value::decimal(Decimal::new(digits, places)))),
        1 => any::<u64>().prop_map(|number| Ok(Value::integer(number.into()))),
        1 => prop::sample::select(vec![i64::MIN, i64::MAX, 1 << 53, (1 << 53) + 1]).prop_map(|n| Ok(Value::Int(n))),
        1 => any::<u64>().prop_map(|bits| Value::float(f64::from_bits(bits)).ok_or(Quality::Invalid)),
        1 => any::<bool>().prop_map(|state| Ok(Value::Bool(state))),
        1 => "[a-cé]{0,2}".prop_map(|text| Ok(Value::text(&text))),
        1 => prop::sample::select(&Quality::ALL[2..]).prop_map(Err),
    ]
}

fn chunk_of(samples: &[(i64, Reading)]) -> Vec<u8> {
    let mut series = Series::default();
    samples
        .iter()
        .for_each(|(tick, reading)| series.push(*tick, point(reading)));
    Encoder::default().encode(&series, 0..=samples.len())
}

fn samples_of(blob: &[u8]) -> Vec<(i64, Reading)> {
    let series = Chunk::open(blob).unwrap().decode().unwrap();
    series
        .intervals(Some(i64::MAX))
        .skip(1)
        .map(|(ticks, point)| (ticks.start, point.reading()))
        .collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(8), ..ProptestConfig::default() })]

    #[test]
    fn any_samples_come_back_exactly(steps in prop::collection::vec((0_i64..5000, any_reading()), 1..150)) {
        let mut tick = 1_000_000_000_000;
        let samples: Vec<_> = steps.into_iter().map(|(step, reading)| { tick += step; (tick, reading) }).collect();
        prop_assert_eq!(&samples_of(&chunk_of(&samples)), &samples);

        let tag_number = |tick: i64| tick as usize % 3;
        let mut records = Records::default();
        for (tick, reading) in &samples {
            records.push(*tick, [(tag_number(*tick), point(reading))].into_iter());
        }
        let mut read = Vec::new();
        journal::read(&[records.blob()], 3, |tick, found, point| {
            assert_eq!(found, tag_number(tick));
            read.push((tick, point.reading()));
        })
        .unwrap();
        prop_assert_eq!(read, samples);
    }
}

#[test]
fn every_quality_has_a_code() {
    for quality in Quality::ALL.iter().filter(|quality| **quality != Quality::Good) {
        assert_eq!(Point::of(Err(*quality)).reading(), Err(*quality));
    }
}

#[test]
fn a_coarse_sensor_costs_no_more_than_a_fine_one() {
    let size = |step: i64| {
        let value = |n: i64| Ok(Value::decimal(Decimal::new(2000 + step * (n * n * n % 1009 % 7), 2)));
        let samples: Vec<_> = (0..900).map(|n| (n * 1000, value(n))).collect();
        let blob = chunk_of(&samples);
        assert_eq!(samples_of(&blob), samples);
        blob.len()
    };
    assert!(size(1) < 600 && size(25) < size(1) + 60, "{} and {}", size(1), size(25));
}

#[test]
fn a_flipped_bit_or_a_lost_end_is_noticed() {
    let blob = chunk_of(&(0..100).map(|n| (n * 1000, Ok(Value::Int(n * n)))).collect::<Vec<_>>());
    for position in 0..blob.len() {
        let mut flipped = blob.clone();
        flipped[position] ^= 1 << (position % 8);
        assert!(
            Chunk::open(&flipped).is_err() && Chunk::open(&blob[..position]).is_err(),
            "{position}"
        );
    }
}

#[test]
fn a_summary_weighs_by_time_and_keeps_large_integers_exact() {
    let summary = |samples: &[(i64, Reading)]| {
        let summary = Chunk::open(&chunk_of(samples)).unwrap().summary?;
        Some([summary.min()?, summary.mean()?, summary.max()?])
    };
    let (tenth, lost) = (Ok(Value::Float(0.1)), Err(Quality::CommLost));
    let samples = [
        (0, tenth.clone()),
        (3, lost.clone()),
        (50, Ok(Value::Float(0.5))),
        (51, Ok(Value::Int(9))),
    ];
    assert_eq!(summary(&samples), Some([0.1, 0.2, 0.5].map(Value::Float)));

    let [low, high] = [u64::MAX - 1, u64::MAX].map(Value::Uint);
    let [min, _, max] = summary(&[(0, Ok(high.clone())), (1, Ok(low.clone())), (2, lost)]).unwrap();
    assert_eq!((min, max), (low, high));
    assert_eq!(
        summary(&[(0, tenth.clone()), (1, Ok(Value::text("on"))), (2, tenth)]),
        None
    );
}

#[test]
fn a_chunk_without_its_first_sample_is_damaged() {
    let empty = bytes::wrap(|out| out.extend([0; 6]));
    assert_eq!(Chunk::open(&empty).err(), Some(bytes::MALFORMED));
}
