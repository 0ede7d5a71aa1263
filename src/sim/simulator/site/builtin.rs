//! The instruments that have built-in profiles. Of each, a few tags of every sort are watched.

use std::convert::identity;

use super::point::BOOLEAN;
use super::point::Role::{Command, Live, OnDemand, Sensor, Setting, Stop};
use super::unit::{Builder, Protocol, Unit};
use crate::sim::Target::{self, Chart, Code, Coil, Register};
use crate::sim::mlc9000::{self, Entry};
use crate::sim::simulator::dice::Dice;
use crate::sim::simulator::{millis, secs};
use crate::sim::{Mlc9000, Mm453, Mps3000, Mpt91, Mrs01, mm453, mps3000, mrs01};

fn tenths(wire: f64) -> f64 {
    wire / 10.0
}

pub fn mps3000(address: u8, dice: &mut Dice) -> Unit {
    const POWER: usize = 121;
    const MULTIPLIER: usize = 123;
    let mut relay = Builder::new("mps3000", Mps3000::new(address), dice);
    relay.point(
        "voltage.l1",
        Sensor,
        200..700,
        |it| it.actuals[5].into(),
        |it, to| it.actuals[5] = to as u16,
    );
    relay
        .point(
            "power",
            Sensor,
            300..900,
            |it| f64::from(it.actuals[POWER]) / f64::from(it.actuals[MULTIPLIER]),
            |it, to| it.actuals[POWER] = to as u16 * it.actuals[MULTIPLIER],
        )
        .slower(3);
    relay.scale(Live, |it| {
        let (old, new) = (it.actuals[MULTIPLIER], 10 / it.actuals[MULTIPLIER]);
        (it.actuals[POWER], it.actuals[MULTIPLIER]) = (it.actuals[POWER] / old * new, new);
    });
    relay
        .point(
            "setting.motor_flc",
            Setting,
            50..900,
            |it| it.settings[5].into(),
            |it, to| it.settings[5] = to as u16,
        )
        .written(Register(4), identity)
        .resting(secs(1));
    relay
        .command("command.start_a", Command)
        .sends(Register(mps3000::CONTROL), 0x5A02);
    relay
        .command("command.stop", Stop)
        .sends(Register(mps3000::CONTROL), 0x5A01);
    relay.unit
}

pub fn mm453(address: u8, dice: &mut Dice) -> Unit {
    let degrees = |wire: f64| wire - f64::from(mm453::OFFSET);
    let mut monitor = Builder::new("mm453", Mm453::with_cards(address, &[mm453::Card::Pt100]), dice);
    monitor.unit.profile.keys = "options.cards = [\"pt100\"]\n".to_owned();
    let mut register = |tag, role, at: usize| {
        let get = move |it: &Mm453| degrees(it.registers[at].into());
        let point = monitor.point(tag, role, 10..200, get, move |it, to| {
            it.registers[at] = mm453::OFFSET + to as u16
        });
        if role == Setting {
            point.written(Register(at as u16), degrees).resting(secs(1));
        }
    };
    register("ch1.temperature", Sensor, mm453::TEMPERATURE + 1);
    register("ch1.al0_threshold", Setting, mm453::AL0 + 1);
    register("ch2.al0_threshold", Setting, mm453::AL0 + 2);
    monitor
        .command("command.reset_log", Command)
        .sends(Register(123), 1)
        .resting(secs(1));
    monitor.breakdown("in its menu", |it, on| it.in_menu = on);
    monitor.unit
}

pub fn mpt91(address: u8, dice: &mut Dice) -> Unit {
    let mut oven = Builder::new("mpt91", Mpt91::mect(address), dice);
    oven.unit.protocol = Protocol::Mect;
    add_mpt91_points(&mut oven, [Code("SP"), Code("KI"), Code("PR")], identity);
    oven.point(
        "program2.step3.temperature",
        OnDemand,
        20..590,
        |it| it.programs[1][2].temperature,
        |it, to| it.programs[1][2].temperature = to.into(),
    )
    .written(Code("Y3"), identity);
    oven.unit
}

pub fn mpt91_modbus(address: u8, dice: &mut Dice) -> Unit {
    let mut oven = Builder::new("mpt91-modbus", Mpt91::modbus(address), dice);
    add_mpt91_points(&mut oven, [0x101, 0x10D, 0x114].map(Register), tenths);
    oven.unit
}

fn add_mpt91_points(oven: &mut Builder<Mpt91>, [setpoint, integral, program]: [Target; 3], degrees: fn(f64) -> f64) {
    let get = |code| move |it: &Mpt91| it.get(code);
    let set = |code| move |it: &mut Mpt91, to: i32| it.set(code, to.into());
    oven.point("pv", Sensor, 20..590, get("TE"), set("TE"));
    oven.point("setpoint", Live, 20..590, get("SP"), set("SP"))
        .written(setpoint, degrees);
    oven.point("pid.integral_time", Setting, 1000..6000, get("KI"), set("KI"))
        .written(integral, identity);
    oven.point("ramp.program", Setting, 0..4, get("PR"), set("PR"))
        .named(&["off", "program1", "program2", "program3"])
        .written(program, identity)
        .once();
}

pub fn mrs01(address: u8, dice: &mut Dice) -> Unit {
    let mut bath = Builder::new("mrs01", Mrs01::new(address, mrs01::Variant::Basic), dice);
    bath.unit.protocol = Protocol::Fdl;
    let fields = [
        ("pv", Sensor, mrs01::LIVE, mrs01::PV),
        ("setpoint", Live, 0, 0),
        ("alarm1.high", Setting, 1, 4),
        ("alarm2.high", Setting, 2, 4),
    ];
    for (tag, role, chart, offset) in fields {
        let get = move |it: &Mrs01| it.get(chart, offset).into();
        let point = bath.point(tag, role, 100..5000, get, move |it, to| {
            it.set(chart, offset, to as f32)
        });
        if role != Sensor {
            point.written(Chart { chart, offset }, identity);
        }
    }
    bath.command("command.save", Command)
        .sends(Target::Save, 1)
        .resting(secs(2));
    bath.unit
}

/// Two modules that are polled directly.
pub fn mlc9000(address: u8, dice: &mut Dice) -> Unit {
    let mut rack = rack(address, &["Z1200", "", "Z1200"], 3, 1, dice);
    add_setpoint(&mut rack, Register(mlc9000::setpoint(1, 1).address));
    add_enabled(&mut rack, 1, Coil(disabled(1).address), 0);
    rack.unit
}

/// One module that is read and written through the assemblies.
pub fn mlc9000_with_assemblies(address: u8, dice: &mut Dice) -> Unit {
    let mut rack = rack(address, &["Z3611"], 1, 2, dice);
    rack.unit.profile.keys += r#"options.read_assembly = ["m1.loop1.pv", "m1.loop2.pv", [
  "m1.loop1.sensor_break", "m1.loop1.over_range", "m1.loop1.under_range",
  "m1.loop2.sensor_break", "m1.loop2.over_range", "m1.loop2.under_range"]]
options.write_assembly = ["m1.loop1.setpoint", ["m1.loop1.enabled", "m1.loop2.enabled", "m1.loop3.enabled"]]
"#;
    rack.instrument.lock().watch(&[(1, 1), (1, 2)]);
    rack.instrument.lock().write_assembly = vec![
        Entry::Word(mlc9000::setpoint(1, 1)),
        Entry::Bits((1..=3).map(disabled).collect()),
    ];
    add_setpoint(&mut rack, Register(0x700));
    for control_loop in 1..=3 {
        add_enabled(&mut rack, control_loop, Register(0x701), control_loop - 1);
    }
    rack.breakdown("starting", |it, on| it.starting = on);
    rack.unit
}

/// The input type of the loop named changes between one with tenths and one with whole degrees.
fn rack<'a>(address: u8, modules: &[&str], slot: u8, control_loop: u16, dice: &'a mut Dice) -> Builder<'a, Mlc9000> {
    const TYPE_K: i16 = 8;
    const TYPE_S: i16 = 14;
    let mut rack = Builder::new("mlc9000", Mlc9000::new(address, modules), dice);
    rack.unit.profile.keys = format!("options.modules = {modules:?}\n");
    rack.unit.pacing.between_modules = millis(300);
    for (slot, control_loop) in [(1, 1), (slot, control_loop)] {
        let (pv, input) = (mlc9000::pv(slot, control_loop), mlc9000::input_type(slot, control_loop));
        let counts = move |it: &Mlc9000| if it.word(input) == TYPE_K { 10 } else { 1 };
        rack.point(
            &format!("m{slot}.loop{control_loop}.pv"),
            Sensor,
            300..1300,
            move |it| f64::from(it.word(pv)) / f64::from(counts(it)),
            move |it, to| it.set_word(pv, to as i16 * counts(it)),
        );
    }
    let input = mlc9000::input_type(slot, control_loop);
    rack.scale(Setting, move |it| {
        it.set_word(input, if it.word(input) == TYPE_K { TYPE_S } else { TYPE_K })
    });
    rack.breakdown("without a module", move |it, on| it.module(slot).pulled = on);
    rack
}

fn add_setpoint(rack: &mut Builder<Mlc9000>, target: Target) {
    let place = mlc9000::setpoint(1, 1);
    let get = move |it: &Mlc9000| tenths(it.word(place).into());
    rack.point("m1.loop1.setpoint", Setting, 100..900, get, move |it, to| {
        it.set_word(place, to as i16 * 10)
    })
    .written(target, tenths)
    .not_at_panel();
}

fn disabled(control_loop: u16) -> mlc9000::Place {
    mlc9000::place(1, mlc9000::CONTROL, control_loop - 1, 9)
}

fn add_enabled(rack: &mut Builder<Mlc9000>, control_loop: u16, target: Target, bit: u16) {
    let (tag, place) = (format!("m1.loop{control_loop}.enabled"), disabled(control_loop));
    rack.point(
        &tag,
        Setting,
        0..2,
        move |it| (!it.bit(place)).into(),
        move |it, to| it.set_bit(place, to == 0),
    )
    .named(BOOLEAN)
    .written(target, move |wire| (wire as u16 >> bit & 1 == 0).into())
    .not_at_panel();
}
