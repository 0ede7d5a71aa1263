//! Sentinels, numbers that are no measurements, and the order of a trip log.

use super::{Device, load};
use crate::model::Space::{ByteTable, Input};

fn with_sentinel(keys: &str, pattern: &str) -> String {
    format!("[[tag]]\nname = 'x'\naddress = 0\n{keys}\nquality = [{{ when = {{ raw = {pattern} }}, is = 'absent' }}]")
}

#[test]
fn a_sentinel_matches_by_its_bits() {
    for (keys, pattern, words, expected) in [
        ("type = 'i16'", "0x8000", &[0x8000][..], "absent"),
        ("type = 'i16'", "-32768", &[0x8000], "absent"),
        ("type = 'i16'", "0x8000", &[0x8001], "-32767"),
        ("type = 'u16'", "-1", &[0xFFFF], "absent"),
        ("type = 'i32'\norder = 'CDAB'", "0x80000000", &[0, 0x8000], "absent"),
        ("type = 'u64'", "-1", &[0xFFFF; 4], "absent"),
        ("type = 'f32'", "0x7FC00000", &[0x7FC0, 0], "absent"),
        ("type = 'f32'", "3.40282347e38", &[0x7F7F, 0xFFFF], "absent"),
        ("type = 'f32'", "1", &[0x3F80, 0], "absent"),
        ("type = 'u32'\nbit = 0", "0xFFFFFFFF", &[0xFFFF, 0xFFFF], "absent"),
        ("type = 'u32'\nbit = 0", "0xFFFFFFFF", &[0, 1], "true"),
        ("bits = [4, 7]", "15", &[0x12F0], "absent"),
        ("bits = [4, 7]", "15", &[0x000F], "0"),
    ] {
        let mut device = Device::new(&with_sentinel(keys, pattern), "");
        assert_eq!(device.profile.warnings, []);
        device.holding(0, words).shows(&[("x", expected)]);
    }
}

#[test]
fn a_sentinel_that_cannot_match_is_warned_of() {
    for (keys, pattern) in [
        ("", "70000"),
        ("type = 'i16'", "-32769"),
        ("", "0.5"),
        ("bit = 3", "65536"),
    ] {
        let warnings = load(&with_sentinel(keys, pattern), "").warnings;
        assert!(
            matches!(&warnings[..], [only] if only.cause.contains(pattern)),
            "{warnings:?}"
        );
    }
}

#[test]
fn nan_and_infinity_are_no_values() {
    for keys in [
        "boolean = true",
        "boolean = true\ninvert = true",
        "choices = ['off', 'on']",
        "scale = 0.1",
    ] {
        let mut device = Device::new(&format!("[[tag]]\nname = 'x'\naddress = 0\ntype = 'f32'\n{keys}"), "");
        for high_word in [0x7FC0, 0x7F80, 0xFF80] {
            device.holding(0, &[high_word, 0]).shows(&[("x", "invalid")]);
        }
    }
}

#[test]
fn mps3000_temperatures_far_out_of_range_are_invalid() {
    let mut relay = Device::new("mps3000", "");
    relay
        .holding(103, &[0])
        .words(0, Input, 21, &[2500, 0x7FFF, -2000, 0, 0, 0, 9000]);
    relay.shows(&[
        ("t1", "250 °C"),
        ("t2", "invalid"),
        ("t3", "invalid"),
        ("t7", "invalid"),
    ]);
    relay.holding(103, &[1]).shows(&[("t7", "90 kΩ")]);
}

#[test]
fn mps3000_trips_follow_the_ring_however_the_pointer_counts() {
    let mut relay = Device::new("mps3000", "");
    // Slot n holds fault n. The fourth is the newest, but the clock was reset before it.
    relay
        .words(0, Input, 160, &[1, 2, 3, 4, 5, 6, 7, 8, 9, 10])
        .words(0, Input, 170, &[1; 40]);
    relay
        .words(0, Input, 210, &[26, 26, 26, 0, 25, 25, 25, 25, 25, 25])
        .words(0, Input, 44, &[4]);
    for pointer in [3, 4, 5] {
        relay.words(0, Input, 220, &[pointer]).shows(&[
            ("trip1.cause", "uc_level_2"),
            ("trip2.cause", "uc_level_1"),
            ("trip5.cause", "unbalance_level_1"),
            ("trip10.cause", "load_increased"),
        ]);
    }
}

#[test]
fn mrs01_alarms_follow_their_relays_and_what_those_mean() {
    let mut kiln = Device::new("mrs01", "");
    kiln.bytes(ByteTable(11), 0, &[0; 17])
        .bytes(ByteTable(11), 4, &[0b0100])
        .shows(&[("alarm1.active", "unread")]);
    kiln.bytes(ByteTable(1), 13, &[1]).bytes(ByteTable(2), 13, &[1]);
    kiln.shows(&[("alarm1.active", "true"), ("alarm2.active", "false")]);
    kiln.bytes(ByteTable(1), 13, &[0]).bytes(ByteTable(2), 13, &[0]);
    kiln.shows(&[("alarm1.active", "false"), ("alarm2.active", "true")]);
    kiln.bytes(ByteTable(8), 1, &[1, 0]).bytes(ByteTable(11), 16, &[0xFF]);
    kiln.shows(&[("alarm1.active", "sensor_fault"), ("alarm2.active", "true")]);
}
