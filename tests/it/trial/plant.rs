//! The instruments of a trial, and the tags in them that it writes and moves.

use std::ops::Range;

use crate::harness::{device, serial_bus, tcp_bus};
use crate::sim::mlc9000::{self, Entry};
use crate::sim::mm453::{self, Card};
use crate::sim::mpt91::ProbeFault;
use crate::sim::mrs01::{self, Variant};
use crate::sim::{
    Bus, Instrument, Line, Mlc9000, Mm453, Mps3000, Mpt91, Mrs01, PlainModbus, Shared, Target, mps3000, shared,
};

/// Tags that hold what a sensor does, at another address.
pub const COPIES: [(&str, &str); 1] = [("pump/group.value1", "pump/current.l1")];

/// Tags that follow a point or a sensor. Any other tag that is neither must never change.
pub const FOLLOWERS: [&str; 7] = [
    "bath/actual_setpoint",
    "bath/fixed_setpoint",
    "bath/sensor_fault",
    "dryer/previous_setpoint",
    "rack/m1.loop1.actual_setpoint",
    "rack/m1.loop2.actual_setpoint",
    "trafo/ch2.fault",
];

/// A tag that is written. Like every tag here, it is named as in a URL: `oven/setpoint`.
#[derive(Clone)]
pub struct Point {
    pub tag: String,
    pub target: Target,
    /// `None` for a command.
    pub values: Option<Values>,
}

#[derive(Clone)]
pub struct Values {
    pub initial: i32,
    /// Written in turn, so that a value on the wire tells which write it is.
    pub range: Range<i32>,
    pub from_wire: fn(f64) -> f64,
}

/// A measurement. No two have a value in common, so one shown under another's name is noticed.
pub struct Sensor {
    pub tag: String,
    pub range: Range<i32>,
    pub can_fail: bool,
    /// `None` breaks the sensor.
    pub set: Box<dyn Fn(Option<i32>)>,
}

pub struct Plant {
    /// By device id.
    pub instruments: Vec<(&'static str, Shared<dyn Instrument>)>,
    pub serial_lines: [Line; 3],
    pub modbus_tcp: Line,
    pub points: Vec<Point>,
    pub sensors: Vec<Sensor>,
}

impl Plant {
    pub fn new() -> Self {
        let pump = shared(Mps3000::new(5));
        let trafo = shared(Mm453::with_cards(3, &[Card::Pt100]));
        let bath = shared(Mrs01::new(2, Variant::Basic));
        let (oven, dryer) = (shared(Mpt91::mect(1)), shared(Mpt91::modbus(7)));
        let skids = [8, 9].map(|address| shared(PlainModbus::filled(address, 30)));
        let rack = shared(Mlc9000::new(96, &["Z4610"]));
        rack.lock().watch(&[(1, 1), (1, 2)]);
        rack.lock().write_assembly.push(Entry::Word(mlc9000::setpoint(1, 1)));

        let mut sensors = vec![
            sensor("pump/current.l1", 600..700, &pump, |relay, amps| {
                relay.actuals[1] = amps as u16
            }),
            sensor("trafo/ch1.temperature", 0..28, &trafo, |unit, to| {
                unit.set_temperature(1, to as i16)
            }),
            failing("trafo/ch2.temperature", 30..58, &trafo, |unit, to| match to {
                Some(degrees) => unit.set_temperature(2, degrees as i16),
                None => unit.set_fault(2, mm453::SENSOR_OPEN),
            }),
            failing("bath/pv", 700..800, &bath, |unit, to| {
                unit.set(mrs01::LIVE, mrs01::SENSOR_FAULT, to.is_none().into());
                unit.set_pv(to.unwrap_or(0) as f32);
            }),
            failing("oven/pv", 400..500, &oven, |unit, to| {
                unit.probe_fault = to.is_none().then_some(ProbeFault::Broken);
                unit.set("TE", to.unwrap_or(0).into());
            }),
            sensor("dryer/pv", 500..600, &dryer, |unit, to| unit.set("TE", to.into())),
            sensor("rack/m1.loop1.pv", 800..900, &rack, |rack, to| {
                rack.set_word(mlc9000::pv(1, 1), 10 * to as i16)
            }),
            sensor("rack/m1.loop2.pv", 900..999, &rack, |rack, to| {
                rack.set_word(mlc9000::pv(1, 2), 10 * to as i16)
            }),
        ];
        let levels = [
            ("skid1/level1", 0, 0),
            ("skid1/level2", 0, 10),
            ("skid2/level1", 1, 0),
            ("skid2/level2", 1, 10),
        ];
        for ((tag, skid, at), low) in levels.into_iter().zip((2000..).step_by(1000)) {
            sensors.push(sensor(tag, low..low + 1000, &skids[skid], move |skid, to| {
                skid.set_input(at, &[to as u16])
            }));
        }

        let line = |format| Bus::new().serial(9600, format);
        Self {
            serial_lines: [
                Line::pty(line("8E1").with(&pump).with(&trafo).with(&bath)).unwrap(),
                Line::pty(line("8N1").with(&oven).with(&dryer).with(&skids[0])).unwrap(),
                Line::serial_server(line("8E1").with(&skids[1])).unwrap(),
            ],
            modbus_tcp: Line::modbus_tcp(Bus::new().with(&rack)).unwrap(),
            instruments: vec![
                ("pump", pump),
                ("trafo", trafo),
                ("bath", bath),
                ("oven", oven),
                ("dryer", dryer),
                ("rack", rack),
                ("skid1", skids[0].clone()),
                ("skid2", skids[1].clone()),
            ],
            points: points(),
            sensors,
        }
    }

    pub fn lines(&self) -> impl Iterator<Item = &Line> {
        self.serial_lines.iter().chain([&self.modbus_tcp])
    }

    pub fn config(&self) -> String {
        let [switchroom, ovens, yard] = &self.serial_lines;
        let buses = [
            serial_bus("switchroom", switchroom),
            serial_bus("ovens", ovens).replace("8E1", "8N1"),
            format!(
                "[bus.yard]\nserial_server = \"{}\"\nbaud = 9600\nformat = \"8E1\"\n",
                yard.address()
            ),
            tcp_bus("rack", &self.modbus_tcp),
        ];
        let devices = [
            device("pump", "switchroom", "mps3000", 5),
            device("trafo", "switchroom", "mm453", 3) + "options.cards = [\"pt100\"]\n",
            device("bath", "switchroom", "mrs01", 2),
            device("oven", "ovens", "mpt91", 1),
            device("dryer", "ovens", "mpt91-modbus", 7),
            device("rack", "rack", "mlc9000", 96) + RACK_OPTIONS,
            device("skid1", "ovens", "skid.toml", 8),
            device("skid2", "yard", "skid.toml", 9),
        ];
        buses.concat() + &devices.map(|table| table + "writable = [\"*\"]\n").concat()
    }
}

const RACK_OPTIONS: &str = r#"options.write_assembly = ["m1.loop1.setpoint"]
options.read_assembly = ["m1.loop1.pv", "m1.loop2.pv", [
  "m1.loop1.sensor_break", "m1.loop1.over_range", "m1.loop1.under_range",
  "m1.loop2.sensor_break", "m1.loop2.over_range", "m1.loop2.under_range",
]]
"#;

fn points() -> Vec<Point> {
    let value = |tag: &str, target, initial, range, from_wire| Point {
        tag: tag.to_owned(),
        target,
        values: Some(Values {
            initial,
            range,
            from_wire,
        }),
    };
    let command = |tag: &str, target| Point {
        tag: tag.to_owned(),
        target,
        values: None,
    };
    let whole: fn(f64) -> f64 = |wire| wire;
    let tenths: fn(f64) -> f64 = |wire| wire / 10.0;
    let direct = Target::Register(mlc9000::setpoint(1, 2).address);
    let mut points = vec![
        value("pump/setting.motor_flc", Target::Register(4), 100, 101..400, whole),
        command("pump/command.reset", Target::Register(mps3000::CONTROL)),
        value("trafo/ch1.al0_threshold", Target::Register(49), 60, 61..240, |wire| {
            wire - f64::from(mm453::OFFSET)
        }),
        command("trafo/command.reset_log", Target::Register(123)),
        value(
            "bath/setpoint",
            Target::Chart { chart: 0, offset: 0 },
            60,
            1000..2000,
            whole,
        ),
        command("bath/command.save", Target::Save),
        value("oven/setpoint", Target::Code("SP"), 175, 200..400, whole),
        value("dryer/setpoint", Target::Register(0x101), 175, 10..170, tenths),
        value("rack/m1.loop1.setpoint", Target::Register(0x700), 200, 201..400, tenths),
        value("rack/m1.loop2.setpoint", direct, 200, 400..600, tenths),
    ];
    for (skid, first) in [("skid1", 10_000), ("skid2", 20_000)] {
        for n in 1..=4 {
            let low = first + 1000 * i32::from(n);
            points.push(value(
                &format!("{skid}/limit{n}"),
                Target::Register(n),
                0,
                low..low + 1000,
                whole,
            ));
            points.push(command(&format!("{skid}/command.pulse{n}"), Target::Register(20 + n)));
        }
    }
    points
}

fn failing<T: 'static>(
    tag: &str,
    range: Range<i32>,
    instrument: &Shared<T>,
    set: impl Fn(&mut T, Option<i32>) + 'static,
) -> Sensor {
    let instrument = instrument.clone();
    Sensor {
        tag: tag.to_owned(),
        range,
        can_fail: true,
        set: Box::new(move |to| set(&mut instrument.lock(), to)),
    }
}

fn sensor<T: 'static>(
    tag: &str,
    range: Range<i32>,
    instrument: &Shared<T>,
    set: impl Fn(&mut T, i32) + 'static,
) -> Sensor {
    Sensor {
        can_fail: false,
        ..failing(tag, range, instrument, move |unit, to| set(unit, to.unwrap()))
    }
}
