//! Each tag has one data type, which holds whatever its instrument sends.

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::{Device, load};
use crate::model::{DataType, Quality, Reading, Value};
use crate::profile::built_in_names;

#[test]
fn the_type_follows_from_the_keys() {
    use DataType::*;
    for (keys, expected) in [
        ("address = 0", Int32),
        ("address = 0; type = 'i32'", Int32),
        ("address = 0; type = 'u32'", UInt32),
        ("address = 0; type = 'u32'; bits = [4, 11]", Int32),
        ("address = 0; type = 'i64'", Int64),
        ("address = 0; type = 'u64'", UInt64),
        ("address = 0; type = 'f32'", Float32),
        ("address = 0; type = 'f32'; scale = 10", Float64),
        ("address = 0; zero = 100", Float64),
        ("address = 0; divide_by = 'small'", Float64),
        ("address = 0; case = [{ when = { small = 1 }, scale = 0.1 }]", Float64),
        ("address = 0; bit = 3", Boolean),
        ("address = 0; choices = ['off', 'on']", Text),
        ("access = 'rw'; target = 'small'", Int32),
        (
            "access = 'rw'; target = 'small'; case = [{ when = { small = 1 }, target = 'large' }]",
            Int64,
        ),
    ] {
        let others = "name = 'small'; address = 10; access = 'rw'; \
                      [[tag]]; name = 'large'; address = 12; type = 'u32'; access = 'rw'";
        let profile = load(
            &format!("[[tag]]; name = 'x'; {keys}; [[tag]]; {others}").replace("; ", "\n"),
            "",
        );
        assert_eq!(profile.tag(profile.find("x").unwrap()).data_type, expected, "{keys}");
    }
}

#[test]
fn a_type_holds_only_its_own_values() {
    assert!(DataType::Float32.holds(&Value::Float(23.4)) && !DataType::Float32.holds(&Value::Int((1 << 24) + 1)));
    assert!(!DataType::Int32.holds(&Value::Float(0.5)) && !DataType::Int32.holds(&Value::Int(1 << 31)));
    assert!(!DataType::UInt64.holds(&Value::Int(-1)) && !DataType::Text.holds(&Value::Int(1)));
}

#[test]
fn every_reading_of_a_built_in_profile_fits_its_type() {
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    for name in built_in_names() {
        let Device {
            profile, mut values, ..
        } = Device::new(name, "");
        let mut in_order: Vec<usize> = (0..values.len()).collect();
        in_order.sort_by_key(|index| profile.depth(*index));
        let mut good = 0;
        for _ in 0..100 {
            for &index in &in_order {
                let tag = profile.tag(index);
                let raw = tag.wire().map(|wire| {
                    let (bits, decimals) = (random.next_u64(), (random.next_u32() % 3) as u8);
                    let Some((lowest, highest)) = wire.coding.counts(decimals) else {
                        return bits;
                    };
                    // Small numbers and known choices select the cases of other tags.
                    let choice = tag.choices.get(bits as usize % tag.choices.len().max(1));
                    let any = lowest + i128::from(bits) % (highest - lowest + 1);
                    let counts = [lowest, highest, any, any.rem_euclid(4)];
                    let count = choice.map_or(counts[random.next_u32() as usize % 4], |(_, code)| (*code).into());
                    wire.coding
                        .raw_of_count(count, if choice.is_some() { 0 } else { decimals })
                        .unwrap()
                });
                let reading: Reading = profile.evaluate(index, raw.ok_or(Quality::Unread), &values);
                if let Ok(value) = &reading {
                    assert!(tag.data_type.holds(value), "{name} {}: {value}", tag.name);
                    good += 1;
                }
                values[index] = reading;
            }
        }
        assert!(good > 25 * values.len(), "{name}: only {good} good readings");
    }
}
