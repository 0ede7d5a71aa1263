//! What may be written, by the manuals' own figures.

use super::{Device, load, value};
use crate::model::Space::{ByteTable, Coil, Holding};
use crate::model::{RejectionKind, Value, ValueType};
use crate::profile::{Payload, Route};

/// Each from its lowest to its highest.
type Words = &'static [(u16, u16)];

/// The MPS3000 stores anything, so these are the only limits that it has: setting numbers, and the words allowed.
#[rustfmt::skip]
const MPS3000: &[(&[u16], Words)] = &[
    (&[1], &[(100, 22000)]), (&[2], &[(50, 50), (60, 60)]), (&[3], &[(90, 90), (100, 22000)]),
    (&[4], &[(95, 95), (100, 660)]), (&[5, 6, 7], &[(1, 2000)]), (&[8, 10, 12, 44], &[(1, 100)]),
    (&[9, 15, 52, 54, 56], &[(1, 60)]), (&[11, 130, 133, 136, 139], &[(0, 20)]), (&[13], &[(40, 101)]),
    (&[14, 22], &[(0, 4)]), (&[16], &[(5, 200)]), (&[17], &[(70, 200)]), (&[18, 20], &[(0, 6)]),
    (&[19, 21, 23, 25, 132, 135, 138, 141, 144, 147, 150, 153], &[(0, 250)]),
    (&[24, 30, 129, 142, 145, 148, 151], &[(0, 1)]), (&[26, 27, 28, 29], &[(0, 8)]), (&[39, 41], &[(50, 95)]),
    (&[40], &[(2, 100)]), (&[42, 43], &[(100, 120)]), (&[49], &[(1, 250)]), (&[50], &[(1, 10)]),
    (&[51, 63], &[(1, 30)]), (&[53, 55], &[(10, 90)]), (&[57], &[(60, 150)]), (&[58], &[(10, 50)]),
    (&[59], &[(5, 100)]), (&[60], &[(40, 120)]), (&[61], &[(0, 40)]), (&[62], &[(10, 40)]), (&[64], &[(20, 120)]),
    (&[69], &[(1, 15)]), (&[70], &[(60, 130)]), (&[71, 80], &[(20, 100)]), (&[72, 73], &[(1, 240)]),
    (&[74], &[(0, 15)]), (&[75, 103, 104], &[(0, 2)]),
    // With the bias points at the factory's 40, 130 and 150.
    (&[76], &[(10, 130)]), (&[77], &[(40, 150)]), (&[78], &[(130, 250)]),
    (&[79, 89], &[(50, 99)]), (&[90, 92], &[(5, 99)]), (&[91, 93, 95], &[(1, 120)]), (&[94], &[(20, 98)]),
    (&[96], &[(0, 100)]), (&[131, 134, 137, 140, 143, 146, 149, 152], &[(0, 200)]),
];

fn mps3000_allows(number: u16, two_speed: bool) -> Words {
    match number {
        15 if two_speed => &[(1, 2000)],
        16 if two_speed => &[(1, 240)],
        105..=124 => &[(0, 250)],
        219..=238 => &[(1, 221)],
        _ => MPS3000
            .iter()
            .find(|(numbers, _)| numbers.contains(&number))
            .map_or(&[], |(_, allowed)| allowed),
    }
}

/// Reads each word near a limit, and writes back what it showed.
#[test]
fn mps3000_takes_exactly_the_words_that_its_manual_allows() {
    let mut relay = Device::new("mps3000", "");
    let mut checked = 0;
    for (two_speed, method, probes) in [(false, 1, 0), (true, 3, 1)] {
        relay
            .holding(0, &[0; 238])
            .holding(13, &[method, 30, 20])
            .holding(75, &[40, 130, 150])
            .holding(103, &[probes]);
        for (index, tag) in relay
            .profile
            .tags()
            .iter()
            .enumerate()
            .filter(|(index, _)| relay.values[*index].is_ok())
        {
            let Some(wire) = tag
                .wire()
                .filter(|wire| wire.span.space == Holding && wire.coding.field.is_none())
            else {
                continue;
            };
            let allowed = mps3000_allows(wire.span.start + 1, two_speed);
            let near = allowed
                .iter()
                .flat_map(|(low, high)| [low.wrapping_sub(1), *low, *high, high + 1]);
            for word in near.chain([0, 1, 0xA5, u16::MAX]) {
                let shown = tag
                    .convert(wire, word.into(), &relay.values)
                    .unwrap_or(Value::Int(word.into()));
                let is_sent = relay
                    .encode(index, &shown)
                    .is_ok_and(|(_, data)| data == word.to_be_bytes());
                let is_allowed = allowed.iter().any(|(low, high)| (low..=high).contains(&&word));
                assert_eq!(is_sent, is_allowed, "{} as {word}", tag.name);
            }
            checked += 1;
        }
    }
    // All 194 but the 52 words of bits.
    assert_eq!(checked, 2 * 142);
}

#[test]
fn mps3000_refusals_name_the_mend() {
    let mut relay = Device::new("mps3000", "");
    relay
        .refuses("setting.motor_flc", "2001", "allows 1 to 2000 A")
        .refuses("setting.motor_flc", "40.5", "steps of 1 A");
    relay
        .refuses("setting.vt_primary", "95", "or 90 for not_used")
        .sends("setting.current_inhibit", "OFF", &[0, 101]);
    relay
        .refuses("setting.address", "5", "read-only")
        .refuses("setting.rtd_type", "1", "one of copper, pt100, ni120");
    relay
        .refuses("command.reset", "false", "write true")
        .refuses("setting.t7_level_1", "80", "setting.t7_t10_type");
    relay
        .holding(174, &[0xFF59])
        .sends("setting.fault.phase_loss.trip", "true", &[0xFF, 0xD9]);
}

/// 2000 A at low speed would be 2000 s in star.
#[test]
fn mps3000_shared_settings_wait_for_the_starting_method() {
    let mut relay = Device::new("mps3000", "");
    relay.refuses(
        "setting.low_speed_flc",
        "2000",
        "setting.starting_method, which is unread",
    );
    relay
        .holding(13, &[1])
        .refuses("setting.low_speed_flc", "2000", "not_applicable");
    relay
        .holding(13, &[3])
        .sends("setting.low_speed_flc", "2000", &[0x07, 0xD0]);
}

#[test]
fn mps3000_starting_method_changes_only_if_settings_15_and_16_fit_the_new_one() {
    let mut relay = Device::new("mps3000", "");
    let index = relay.index("setting.starting_method");
    let methods = relay.profile.tag(index).choices.clone();
    let words = [0, 1, 4, 5, 60, 61, 200, 201, 240, 241, 2000, 2001];
    for ((_, from), (name, to)) in methods.iter().flat_map(|from| methods.iter().map(move |to| (from, to))) {
        for (number, word) in [15, 16].into_iter().flat_map(|number| words.map(|word| (number, word))) {
            relay
                .holding(13, &[*from as i32, 30, 20])
                .holding(number - 1, &[word.into()]);
            let fits = mps3000_allows(number, *to == 3)
                .iter()
                .any(|(low, high)| (*low..=*high).contains(&word));
            let is_sent = relay.encode(index, &value(name)).is_ok();
            assert_eq!(
                is_sent,
                fits || from == to,
                "from {from} to {to}, with {word} in {number}"
            );
        }
    }
    relay.holding(13, &[3, 400, 20]);
    relay.refuses(
        "setting.starting_method",
        "star_delta",
        "first set setting.low_speed_flc to between 1 and 60",
    );
}

#[test]
fn mps3000_commands_are_the_manuals_words() {
    let profile = load("mps3000", "");
    for (name, word) in [
        ("stop", 0x5A01),
        ("start_a", 0x5A02),
        ("start_b", 0x5A04),
        ("reset", 0x5A80),
    ] {
        let writing = profile
            .tag(profile.find(&format!("command.{name}")).unwrap())
            .writing
            .as_ref()
            .unwrap();
        let Route::Frames(frames, _) = &writing.route else {
            panic!("{name} has no frames")
        };
        assert!(matches!(&frames[..], [frame] if frame.span.start == 752
            && matches!(frame.payload, Payload::Fixed(sent) if sent == word)));
    }
}

#[test]
fn mm453_keeps_al1_below_al2_within_the_cards_range() {
    let mut monitor = Device::new("mm453", "cards = ['pt100', 'pt1000', 'tck']");
    monitor
        .holding(25, &[0x11; 12])
        .refuses("ch1.al1_threshold", "100", "ch1.al2_threshold, which is unread");
    monitor.holding(73, &[250; 12]).holding(97, &[279; 12]);
    monitor
        .sends("ch1.al1_threshold", "118", &[1, 22])
        .refuses("ch1.al1_threshold", "119", "must stay below");
    monitor
        .refuses("ch1.al2_threshold", "90", "must stay above")
        .refuses("ch1.al0_threshold", "-1", "0 to 240 °C");
    monitor
        .refuses("ch5.al2_threshold", "301", "0 to 300 °C")
        .sends("ch9.al2_threshold", "1000", &[4, 136]);
    monitor.holding(25, &[0]).refuses("ch1.al0_threshold", "60", "absent");
}

#[test]
fn mpt91_sends_the_decimals_of_its_input() {
    let mut oven = Device::new("mpt91", "");
    oven.codes(&[
        ("IN", ">0004"),
        ("SC", ">0000"),
        ("PD", ">0002"),
        ("LI", "-40.0"),
        ("LS", "200.0"),
        ("T1", ">0000"),
    ]);
    oven.sends("setpoint", "150", b" 150.0")
        .sends("setpoint", "-5.6", b"  -5.6")
        .refuses("setpoint", "200.1", "-40 to 200");
    oven.refuses("input.offset", "20", "-19.9 to 19.9")
        .refuses("alarm1.value", "-1", "0 to 200");
    oven.codes(&[("T1", ">0001")]).sends("alarm1.value", "-200", b"-200.0");
    oven.codes(&[("IN", ">0000")])
        .sends("setpoint", "150", b"   150")
        .refuses("setpoint", "150.5", "steps of 1 °C");
    oven.codes(&[("IN", ">0007"), ("LI", "0.00"), ("LS", "19.99")])
        .sends("setpoint", "1.5", b"  1.50");
    oven.sends("control_mode", "off", b" >0002")
        .sends("ramp.run", "false", b" >0001");
    oven.sends("program2.step3.duration", "95", b" 01.35")
        .refuses("program2.step1.duration", "0", "1 to 5999 min");
}

#[test]
fn mpt91_modbus_writes_whole_fields() {
    let mut oven = Device::new("mpt91-modbus", "");
    oven.bytes(Coil, 0, &[0, 0, 1])
        .bytes(Coil, 8, &[0])
        .holding(0x109, &[-400, 2000]);
    oven.sends("setpoint", "-12.5", &(-125_i16).to_be_bytes())
        .refuses("setpoint", "-40.1", "-40 to 200 °C");
    oven.sends("input.type", "dc_0_20ma", &[0, 1, 1])
        .sends("alarm1.type", "relative", &[0, 1]);
}

#[test]
fn mrs01_floats_have_no_step() {
    let mut kiln = Device::new("mrs01", "");
    kiln.bytes(ByteTable(3), 0, &[4])
        .sends("setpoint", "-12.5", &[0xC1, 0x48, 0, 0]);
    kiln.sends("setpoint", "0.123456789", &0.123_456_79_f32.to_be_bytes())
        .refuses("setpoint", "9999.01", "-999 to 9999");
    kiln.sends("pid.sample_time", "1.4", &[0, 7])
        .refuses("pid.sample_time", "1.5", "steps of 0.2 s");
    let (span, _) = kiln.encode(kiln.index("setpoint"), &value("1")).unwrap();
    assert_eq!((span.space, span.start), (ByteTable(0), 0));
}

#[test]
fn mlc9000_limits_follow_the_loop() {
    let mut rack = Device::new("mlc9000", "modules = ['Z1301']");
    let rejection = rack.encode(rack.index("m1.loop1.setpoint"), &value("20")).unwrap_err();
    assert_eq!(rejection.kind, RejectionKind::Unavailable);
    rack.words(1, Holding, 1, &[8, 0, 4000, -500])
        .words(1, Holding, 0x300, &[0])
        .words(1, Holding, 0x401, &[3]);
    rack.sends("m1.loop1.setpoint", "400", &[0x0F, 0xA0])
        .refuses("m1.loop1.setpoint", "400.1", "-50 to 400 °C");
    rack.refuses("m1.loop1.input.scale_max", "-40.1", "at least 10 above")
        .refuses("m1.loop1.input.scale_max", "1373", "1372.9");
    rack.refuses("m1.loop1.alarm1.value", "-450.1", "-450 to 450")
        .refuses("m1.loop1.manual_power", "-1", "0 to 100");
    rack.words(1, Holding, 0x300, &[0x20])
        .sends("m1.loop1.manual_power", "-100", &[0xFF, 0x9C]);
    rack.sends("m1.loop1.pid.proportional_band", "on_off", &[0, 0]).refuses(
        "m1.loop1.pid.proportional_band",
        "0.4",
        "0.5",
    );
    // A reversed linear scale.
    rack.words(1, Holding, 1, &[42, 0, -100, 100])
        .refuses("m1.loop1.setpoint", "101", "-100 to 100");
    rack.refuses("m1.loop1.input.scale_min", "-100", "apart from").refuses(
        "m1.loop1.input.unit",
        "celsius",
        "not_applicable",
    );
}

#[test]
fn mlc9000_output_choices_suit_the_outputs_type() {
    let mut rack = Device::new("mlc9000", "modules = ['Z1300']");
    rack.words(1, Holding, 0x141, &[0])
        .refuses("m1.output3.cycle_time", "ms250", "see m1.output3.type");
    rack.refuses("m1.output3.usage", "retransmit_pv", "cannot be")
        .sends("m1.output3.usage", "alarm_direct", &[0, 3]);
    rack.words(1, Holding, 0x141, &[1])
        .sends("m1.output3.cycle_time", "ms250", &[0, 1]);
    rack.words(1, Holding, 0x141, &[4])
        .refuses("m1.output3.usage", "alarm_direct", "cannot be");
    rack.sends("m1.output3.usage", "retransmit_pv", &[0, 8]);
}

#[test]
fn a_range_is_known_before_its_unit() {
    let profile = load("mrs01", "");
    for name in ["setpoint", "alarm1.high"] {
        let meta = profile.first_meta(profile.find(name).unwrap());
        assert_eq!(
            (&meta.min, &meta.max),
            (&Some(Value::Int(-999)), &Some(Value::Int(9999))),
            "{name}"
        );
        assert!(meta.unit.is_none() && !meta.settled);
    }
    let profile = load("mpt91", "");
    let setpoint = profile.find("setpoint").unwrap();
    assert_eq!(
        (profile.tag(setpoint).value_type(), &profile.first_meta(setpoint).max),
        (ValueType::Number, &None)
    );
}
