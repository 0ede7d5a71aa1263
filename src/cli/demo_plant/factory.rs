//! The instruments that `tagwire.toml` describes, as the demo finds them at its start.

use crate::sim::mlc9000::{self, Entry};
use crate::sim::mm453::{self, Card};
use crate::sim::mpt91::Step;
use crate::sim::mrs01::Variant;
use crate::sim::{Bus, Instrument, Mlc9000, Mm453, Mps3000, Mpt91, Mrs01, PlainModbus, Shared, shared};

#[derive(Clone)]
pub struct Factory {
    pub pump: Shared<Mps3000>,
    trafo: Shared<Mm453>,
    bath: Shared<Mrs01>,
    oven: Shared<Mpt91>,
    dryer: Shared<Mpt91>,
    extruder: Shared<Mlc9000>,
    pub cooling: Shared<PlainModbus>,
}

impl Factory {
    pub fn new() -> Self {
        Self {
            pump: moving(Mps3000::new(5)),
            trafo: moving(trafo()),
            bath: moving(bath()),
            oven: moving(oven()),
            dryer: moving(dryer()),
            extruder: moving(extruder()),
            cooling: shared(cooling()),
        }
    }

    /// The switchroom, the ovens, the extruder and the yard.
    pub fn buses(&self) -> [Bus; 4] {
        [
            Bus::new()
                .serial(9600, "8E1")
                .with(&self.pump)
                .with(&self.trafo)
                .with(&self.bath),
            Bus::new().serial(9600, "8N1").with(&self.oven).with(&self.dryer),
            Bus::new().with(&self.extruder),
            Bus::new().serial(19200, "8E1").with(&self.cooling),
        ]
    }

    pub fn instruments(&self) -> [Shared<dyn Instrument>; 7] {
        let Self {
            pump,
            trafo,
            bath,
            oven,
            dryer,
            extruder,
            cooling,
        } = self.clone();
        [pump, trafo, bath, oven, dryer, extruder, cooling]
    }
}

fn moving<T: Instrument>(mut instrument: T) -> Shared<T> {
    instrument.common_mut().plant = true;
    shared(instrument)
}

fn trafo() -> Mm453 {
    let mut monitor = Mm453::with_cards(3, &[Card::Pt100; 2]);
    monitor.set_fault(8, mm453::SENSOR_OPEN);
    monitor
}

fn bath() -> Mrs01 {
    const TEMPERATURES: u8 = 17;
    const MINUTES: u8 = 18;
    let mut controller = Mrs01::new(2, Variant::Clock);
    for (step, (degrees, minutes)) in [(45.0, 10.0), (60.0, 15.0), (60.0, 90.0), (30.0, 40.0)]
        .into_iter()
        .enumerate()
    {
        controller.set(TEMPERATURES, 4 * step, degrees);
        controller.set(MINUTES, 2 * step, minutes);
    }
    // Its own log shows it warming up.
    for sample in 0..200_u8 {
        controller.record((600.0 - 380.0 * (f32::from(sample) / -30.0).exp()).round() / 10.0);
    }
    controller
}

fn oven() -> Mpt91 {
    let mut controller = Mpt91::mect(1);
    let cure = [(0.2, 120.0), (0.3, 120.0), (0.15, 180.0), (1.3, 180.0), (0.45, 60.0)];
    for (step, (duration, temperature)) in controller.programs[0].iter_mut().zip(cure) {
        *step = Step { duration, temperature };
    }
    controller.set("TE", 140.0);
    controller
}

fn dryer() -> Mpt91 {
    let mut controller = Mpt91::modbus(7);
    for (code, value) in [("SP", 85.0), ("TE", 85.0), ("A1", 110.0), ("LS", 150.0)] {
        controller.set(code, value);
    }
    controller
}

fn extruder() -> Mlc9000 {
    let zones = [(1, 1), (1, 2), (1, 3), (1, 4), (2, 1)];
    let mut rack = Mlc9000::new(96, &["Z4610", "Z1301"]);
    rack.watch(&zones);
    rack.read_assembly
        .extend(zones.map(|(slot, n)| Entry::Word(mlc9000::primary_power(slot, n))));
    rack.write_assembly
        .extend(zones.map(|(slot, n)| Entry::Word(mlc9000::setpoint(slot, n))));
    for ((slot, n), tenths) in zones.into_iter().zip([1700, 1850, 2000, 2100, 2150]) {
        rack.set_word(mlc9000::setpoint(slot, n), tenths);
        rack.set_word(mlc9000::pv(slot, n), tenths);
    }
    rack
}

/// `incidents` fills in its measurements.
fn cooling() -> PlainModbus {
    let mut skid = PlainModbus::new(1);
    skid.set_holding(0, &[180]);
    skid.coils.insert(0, true);
    skid
}
