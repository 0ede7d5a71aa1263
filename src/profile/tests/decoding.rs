//! From bytes to readings: sentinels, scales that follow other tags, word orders and floats.

use super::{Device, value};
use crate::model::Space::{ByteTable, Coil, Holding, Input, Status};

/// The MPS3000's parameters by their numbers in the manual.
trait Relay {
    fn actual(&mut self, number: u16, words: &[i32]) -> &mut Self;
    fn setting(&mut self, number: u16, words: &[i32]) -> &mut Self;
}

impl Relay for Device {
    fn actual(&mut self, number: u16, words: &[i32]) -> &mut Self {
        self.words(0, Input, number - 1, words)
    }

    fn setting(&mut self, number: u16, words: &[i32]) -> &mut Self {
        self.holding(number - 1, words)
    }
}

#[test]
fn mps3000_measurements() {
    let mut relay = Device::new("mps3000", "");
    relay
        .actual(1, &[400, 402, 398])
        .shows(&[("current.l1", "400 A"), ("current.l3", "398 A")]);
    relay
        .actual(20, &[499, 1, -53])
        .shows(&[("frequency", "49.9 Hz"), ("t1", "-5.3 °C")]);
    relay.actual(145, &[0x5678, 0x0012]).shows(&[("energy", "1201784 kWh")]);
    relay.actual(14, &[64000]).shows(&[("time_to_trip", "not_applicable")]);
    relay.actual(14, &[63999]).shows(&[("time_to_trip", "63999 s")]);
    relay
        .actual(11, &[1])
        .shows(&[("drive_status", "running")])
        .actual(11, &[3])
        .shows(&[("drive_status", "invalid")]);
}

#[test]
fn mps3000_bits() {
    let mut relay = Device::new("mps3000", "");
    relay
        .actual(45, &[15, 0x80])
        .shows(&[("trip_cause", "phase_loss"), ("tripped", "true"), ("alarm", "false")]);
    relay.actual(72, &[2]).shows(&[
        ("fault.phase_loss.active", "false"),
        ("fault.phase_loss.latched", "true"),
    ]);
    relay.actual(34, &[0x20]).shows(&[
        ("input.start_a", "true"),
        ("input.stop", "true"),
        ("input.local", "false"),
    ]);
    relay.setting(212, &[0x58]);
    relay.shows(&[
        ("setting.fault.analog_in4.trip", "false"),
        ("setting.fault.analog_in4.alarm", "true"),
    ]);
}

/// The list of names and the list of registers are written apart, and must stay in step.
#[test]
fn mps3000_fault_numbers_name_their_own_registers() {
    let mut relay = Device::new("mps3000", "");
    for number in 1..=52 {
        relay
            .actual(45, &[number.into()])
            .actual(57 + number, &[1])
            .setting(160 + number, &[0x80]);
        let fault = relay.values[relay.index("trip_cause")].clone().unwrap();
        relay.shows(&[
            (&format!("fault.{fault}.active"), "true"),
            (&format!("setting.fault.{fault}.trip"), "true"),
        ]);
    }
}

#[test]
fn mps3000_power_waits_for_its_multiplier() {
    let mut relay = Device::new("mps3000", "");
    relay.actual(121, &[2345, -120]).shows(&[("power", "unread")]);
    relay.actual(123, &[10, -875]);
    relay.shows(&[
        ("power", "234.5 kW"),
        ("reactive_power", "-12 kvar"),
        ("power_factor", "-0.875"),
    ]);
    relay.actual(123, &[1]).shows(&[("power", "2345 kW")]);
    relay.actual(123, &[0]).shows(&[("power", "invalid")]);
}

#[test]
fn mps3000_settings_change_what_other_registers_mean() {
    let mut relay = Device::new("mps3000", "");
    relay
        .actual(28, &[412])
        .setting(117, &[80])
        .shows(&[("t7", "unread"), ("setting.t7_level_1", "unread")]);
    relay
        .setting(104, &[0])
        .shows(&[("t7", "41.2 °C"), ("setting.t7_level_1", "80 °C")]);
    relay
        .setting(104, &[2])
        .shows(&[("t7", "4.12 kΩ"), ("setting.t7_level_1", "8 kΩ")]);
    relay.setting(14, &[1, 10, 20]);
    relay.shows(&[
        ("setting.transition_time", "0.2 s"),
        ("setting.low_speed_flc", "not_applicable"),
    ]);
    relay.setting(14, &[3]).shows(&[
        ("setting.transition_time", "not_applicable"),
        ("setting.low_speed_flc", "10 A"),
    ]);
    relay.setting(4, &[90]).shows(&[("setting.vt_secondary", "90 V")]);
}

#[test]
fn mps3000_clock_and_trip_log() {
    let mut relay = Device::new("mps3000", "");
    relay
        .actual(116, &[9, 5, 2, 28, 26])
        .shows(&[("clock", "2026-02-28T09:05")]);
    relay
        .actual(120, &[2026])
        .shows(&[("clock", "2026-02-28T09:05")])
        .actual(119, &[30])
        .shows(&[("clock", "invalid")]);

    relay
        .actual(45, &[15])
        .actual(161, &[0; 9])
        .shows(&[("trip1.cause", "unread")]);
    relay.actual(170, &[0; 52]).shows(&[("trip1.cause", "not_applicable")]);
    // The ring has wrapped: its first slot is the newer.
    for (number, first, second) in [
        (161, 15, 9),
        (171, 0, 23),
        (181, 1, 59),
        (191, 1, 12),
        (201, 1, 31),
        (211, 26, 25),
    ] {
        relay.actual(number, &[first, second]);
    }
    relay.shows(&[("trip1.cause", "phase_loss"), ("trip1.time", "2026-01-01T00:01")]);
    relay.shows(&[("trip2.cause", "thermal_level_2"), ("trip2.time", "2025-12-31T23:59")]);
    relay.shows(&[("trip3.cause", "not_applicable"), ("trip10.time", "not_applicable")]);
}

#[test]
fn mm453_sentinels() {
    const IN_USE: i32 = 0x11;
    const FAULT: i32 = 0x2000;
    let mut monitor = Device::new("mm453", "");
    monitor.holding(3, &[183]).shows(&[("ch3.temperature", "unread")]);
    for (raw, state, expected) in [
        (183, IN_USE, "23 °C"),
        (120, IN_USE, "-40 °C"),
        (10, IN_USE, "sensor_short"),
        (10, IN_USE | FAULT, "sensor_short"),
        (0x2800, IN_USE, "sensor_open"),
        (1024, IN_USE | FAULT, "sensor_open"),
        (1024, IN_USE, "sensor_open"),
        (0, IN_USE, "invalid"),
        (0xFFFF, IN_USE, "invalid"),
        (400, IN_USE, "240 °C"),
        (183, IN_USE | FAULT, "sensor_fault"),
        (0x2800, 0x10 | FAULT, "disabled"),
        (0, 0x01, "absent"),
        (0, 0, "absent"),
    ] {
        monitor
            .holding(3, &[raw])
            .holding(27, &[state])
            .shows(&[("ch3.temperature", expected)]);
    }
    monitor
        .holding(27, &[IN_USE | 0x0A00])
        .shows(&[("ch3.al0", "false"), ("ch3.al1", "true"), ("ch3.aux1", "true")]);
    monitor.holding(121, &[0x0C02, 0x0100]);
    monitor.shows(&[
        ("setting.address", "12"),
        ("setting.baud_rate", "baud_9600"),
        ("setting.parity", "even"),
    ]);

    let mut furnace = Device::new("mm453", "cards = ['tck']");
    furnace
        .holding(1, &[1024])
        .holding(25, &[IN_USE])
        .shows(&[("ch1.temperature", "864 °C")]);
    furnace
        .holding(25, &[IN_USE | FAULT])
        .shows(&[("ch1.temperature", "sensor_open")]);

    let mut tenths = Device::new("mm453", "counts_per_degree = 10");
    tenths
        .holding(1, &[394])
        .holding(25, &[IN_USE])
        .shows(&[("ch1.temperature", "23.4 °C")]);
}

#[test]
fn mpt91_units_follow_the_input() {
    let mut oven = Device::new("mpt91", "");
    oven.codes(&[("TE", "-005.6"), ("A1", "15.0"), ("T1", ">0001")])
        .shows(&[("pv", "unread")]);
    oven.codes(&[("IN", ">0004"), ("SC", ">0000")])
        .shows(&[("pv", "-5.6 °C"), ("alarm1.type", "relative")]);
    oven.codes(&[("SC", ">0001")])
        .shows(&[("pv", "-5.6 °F"), ("alarm1.value", "15 °F")]);
    oven.codes(&[("T1", ">0002")]).shows(&[("alarm1.value", "15 %")]);
    oven.codes(&[("IN", ">0007")]).shows(&[("pv", "-5.6")]);
    for (text, quality) in [
        ("HI", "over_range"),
        ("LO", "under_range"),
        ("Err", "sensor_fault"),
        ("1 2", "invalid"),
    ] {
        oven.codes(&[("TE", text)]).shows(&[("pv", quality)]);
    }
    oven.codes(&[("SR", ">0001"), ("SW", ">0020"), ("IP", "01.23")]);
    oven.shows(&[("ramp.run", "false"), ("self_tuning", "true"), ("ramp.delay", "83 min")]);
}

#[test]
fn mpt91_modbus_fields_start_at_their_low_bit() {
    let mut oven = Device::new("mpt91-modbus", "");
    oven.bytes(Coil, 0, &[0; 32])
        .bytes(Coil, 0, &[0, 0, 1])
        .bytes(Coil, 0x18, &[1, 0])
        .bytes(Coil, 0x1E, &[0, 1]);
    oven.shows(&[
        ("input.type", "pt100_200"),
        ("alarm1.type", "percent"),
        ("control_mode", "off"),
    ]);
    oven.holding(0x100, &[-56])
        .bytes(Status, 0, &[0x01])
        .shows(&[("pv", "-5.6 °C"), ("alarm", "true")]);
    oven.bytes(Status, 0, &[0x80])
        .shows(&[("pv", "sensor_fault"), ("alarm", "false")]);
    oven.bytes(Coil, 0x1E, &[1, 1]).shows(&[("control_mode", "invalid")]);
}

#[test]
fn mrs01_live_chart() {
    let live = |pv: f32, fault: u8| {
        [
            &pv.to_be_bytes()[..],
            &[0b0101],
            &[0xC1, 0x48, 0, 0],
            &[0x02, 0x8F],
            &25.5_f32.to_be_bytes(),
            &[1, fault],
        ]
        .concat()
    };
    let mut kiln = Device::new("mrs01", "");
    kiln.bytes(ByteTable(3), 0, &[4])
        .bytes(ByteTable(11), 0, &live(23.4, 0));
    kiln.shows(&[
        ("pv", "23.4 °C"),
        ("setpoint", "-12.5 °C"),
        ("output", "65.5 %"),
        ("terminal_temperature", "25.5 °C"),
    ]);
    kiln.shows(&[("relay1", "true"), ("relay2", "false"), ("relay3", "true")]);
    kiln.bytes(ByteTable(3), 0, &[12])
        .shows(&[("pv", "23.4"), ("input.type", "invalid")]);
    kiln.bytes(ByteTable(11), 0, &live(23.4, 0xFF))
        .shows(&[("pv", "sensor_fault")]);
    kiln.bytes(ByteTable(11), 0, &live(f32::NAN, 0))
        .shows(&[("pv", "invalid")]);
    kiln.bytes(ByteTable(5), 7, &[0, 7])
        .shows(&[("pid.sample_time", "1.4 s")]);
}

#[test]
fn mrs01_setpoint_is_that_of_the_selected_program() {
    let mut kiln = Device::new("mrs01", "variant = '2xxx'");
    kiln.bytes(ByteTable(3), 0, &[4])
        .bytes(ByteTable(0), 12, &80.1_f32.to_be_bytes())
        .shows(&[("setpoint", "unread")]);
    kiln.bytes(ByteTable(16), 1, &[3]).shows(&[("setpoint", "80.1 °C")]);
    kiln.bytes(ByteTable(18), 2 * (3 * 20 + 1), &[1, 4])
        .shows(&[("program3.step2.duration", "260 min")]);
}

#[test]
fn mlc9000_scales_follow_the_input_type() {
    const PV: &str = "m1.loop2.pv";
    let mut rack = Device::new("mlc9000", "");
    rack.words(1, Holding, 35, &[3000, -1000])
        .words(1, Holding, 57, &[-1, 0])
        .shows(&[(PV, "unread")]);
    for (input, unit, expected) in [
        (8, 0, "-0.1 °C"),
        (25, 1, "-0.1 °F"),
        (14, 0, "-1 °C"),
        (42, 0x5555, "-1"),
        (8, 0x5555, "unread"),
        (2, 0, "unread"),
    ] {
        rack.words(1, Holding, 33, &[input, unit]).shows(&[(PV, expected)]);
    }
    rack.words(1, Holding, 33, &[8, 0]);
    for (raw, flags, expected) in [
        (3199, 1, "319.9 °C"),
        (3200, 1, "over_range"),
        (-1199, 2, "-119.9 °C"),
        (-1200, 2, "under_range"),
        (215, 4, "sensor_fault"),
        (3200, 5, "sensor_fault"),
    ] {
        rack.words(1, Holding, 57, &[raw, flags]).shows(&[(PV, expected)]);
    }
    rack.words(1, Holding, 0x320, &[0x201])
        .shows(&[("m1.loop2.enabled", "false"), ("m1.loop2.manual", "true")]);

    let mut scaled = Device::new("mlc9000", "linear = { 'm1.loop2' = { scale = 0.01, unit = 'bar' } }");
    scaled
        .words(1, Holding, 33, &[42, 0, 0, 1000])
        .words(1, Holding, 57, &[435, 0])
        .shows(&[(PV, "4.35 bar")]);
}

fn one_tag(keys: &str) -> Device {
    Device::new(&format!("[[tag]]\nname = 'x'\naddress = 0\naccess = 'rw'\n{keys}"), "")
}

#[test]
fn every_word_order_in_both_directions() {
    for (order, two, four) in [
        ("ABCD", [1, 2], [1, 2, 3, 4, 5, 6, 7, 8]),
        ("CDAB", [1, 2], [7, 8, 5, 6, 3, 4, 1, 2]),
        ("BADC", [2, 1], [2, 1, 4, 3, 6, 5, 8, 7]),
        ("DCBA", [2, 1], [8, 7, 6, 5, 4, 3, 2, 1]),
    ] {
        let low_half: Vec<u8> = four.into_iter().filter(|byte| *byte <= 4).collect();
        for (wire_type, data, number) in [
            ("u16", &two[..], 0x0102_u64),
            ("u32", &low_half, 0x0102_0304),
            ("u64", &four, 0x0102_0304_0506_0708),
        ] {
            let (mut device, number) = (
                one_tag(&format!("type = '{wire_type}'\norder = '{order}'")),
                number.to_string(),
            );
            let span = device.profile.tag(0).wire().unwrap().span;
            device
                .put(span, data)
                .shows(&[("x", &number)])
                .sends("x", &number, data);
        }
    }
}

#[test]
fn the_ends_of_every_integer_type_are_exact() {
    let ends = [
        ("i16", i128::from(i16::MIN), i128::from(i16::MAX)),
        ("u32", 0, u32::MAX.into()),
        ("i32", i32::MIN.into(), i32::MAX.into()),
        ("u64", 0, u64::MAX.into()),
        ("i64", i64::MIN.into(), i64::MAX.into()),
    ];
    for (wire_type, lowest, highest) in ends {
        let mut device = one_tag(&format!("type = '{wire_type}'"));
        let span = device.profile.tag(0).wire().unwrap().span;
        for (end, beyond) in [(lowest, lowest - 1), (highest, highest + 1)] {
            let data = &end.to_be_bytes()[16 - span.bytes()..];
            device
                .put(span, data)
                .shows(&[("x", &end.to_string())])
                .sends("x", &end.to_string(), data);
            assert!(
                device.encode(0, &value(&beyond.to_string())).is_err(),
                "{wire_type} took {beyond}"
            );
        }
    }
}

#[test]
fn scaled_values_and_floats_have_no_noise() {
    let mut tenths = one_tag("scale = 0.1\noffset = -0.3");
    for raw in (3..=65535).step_by(7) {
        let expected = format!("{}.{}", (raw - 3) / 10, (raw - 3) % 10);
        tenths
            .holding(0, &[raw])
            .shows(&[("x", expected.strip_suffix(".0").unwrap_or(&expected))]);
    }
    for (keys, number, expected) in [
        ("", 23.4, "23.4"),
        ("", -0.0, "0"),
        ("", 1.1e-10, "1.1e-10"),
        ("", f32::INFINITY, "invalid"),
        ("scale = 0.1", 23.4, "2.34"),
        ("scale = 1.8\noffset = 32", 36.6, "97.88"),
        ("scale = 2", f32::MAX, "6.805647e38"),
        ("scale = 0.1", 3.3e30, "3.3e29"),
        ("scale = 0.1", 1.1e-27, "1.1e-28"),
    ] {
        let mut device = one_tag(&format!("type = 'f32'\n{keys}"));
        let span = device.profile.tag(0).wire().unwrap().span;
        device.put(span, &number.to_be_bytes()).shows(&[("x", expected)]);
    }
}

#[test]
fn a_repeat_steps_by_the_length_of_its_tag() {
    let mut device = Device::new(
        "repeat.n = { from = 1, to = 3 }\n[[tag]]\nname = 'x{n}'\naddress = 10\ntype = 'u32'",
        "",
    );
    device
        .holding(10, &[0, 1, 0, 2, 0, 3])
        .shows(&[("x1", "1"), ("x2", "2"), ("x3", "3")]);
}
