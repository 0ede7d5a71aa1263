//! The Mect MPT91 temperature controller, which speaks either its maker's ASCII protocol or Modbus.

pub mod mect;
mod parameters;
mod registers;

use std::collections::BTreeMap;
use std::time::Duration;

use super::common::{Arrival, Common, Rule};
use super::framing::Protocol;
use super::instrument::{Instrument, accepts_rtu, answer_rtu};
use super::modbus;
use super::plant::{Demand, Oven};

/// What the display shows in place of a temperature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeFault {
    High,
    Low,
    Broken,
}

/// One step of a ramp program.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Step {
    /// As displayed: 1.3 is an hour and thirty minutes.
    pub duration: f64,
    pub temperature: f64,
}

/// Under both protocols, parameters go by their two-letter codes and are held in engineering units, with choices
/// numbered as in the ASCII protocol. Two exist only under Modbus: `old_setpoint` and `keys_enabled`.
///
/// At first it reads 175 °C on a type J thermocouple, which is its set point, and the limits are 0 and 600 °C.
/// It stores ramp programs, but does not run them.
#[derive(Clone, Debug)]
pub struct Mpt91 {
    pub common: Common,
    pub programs: [[Step; 8]; 3],
    pub probe_fault: Option<ProbeFault>,
    /// The byte of function 7. A probe fault adds bit 7.
    pub status: u8,
    /// Send `  -5.6` in place of `-005.6`.
    pub pads_with_blanks: bool,
    values: BTreeMap<&'static str, f64>,
    protocol: Protocol,
    /// The data reply that a NAK would have repeated.
    last_reply: Option<Vec<u8>>,
    oven: Oven,
}

impl Mpt91 {
    pub fn mect(address: u8) -> Self {
        Self::new(address, Protocol::Mect)
    }

    pub fn modbus(address: u8) -> Self {
        Self::new(address, Protocol::Modbus)
    }

    fn new(address: u8, protocol: Protocol) -> Self {
        let mut program = [Step::default(); 8];
        program[0] = Step {
            duration: 0.3,
            temperature: 100.0,
        };
        Self {
            common: Common::new(address, Duration::ZERO),
            programs: [program; 3],
            probe_fault: None,
            status: 0,
            pads_with_blanks: false,
            values: parameters::DEFAULTS.iter().copied().collect(),
            protocol,
            last_reply: None,
            oven: Oven::at(175.0),
        }
    }

    /// A parameter's value. `X1` to `Y8` are those of the program that `RX` selects. Panics on an unknown code.
    pub fn get(&self, code: &str) -> f64 {
        match parameters::step(code) {
            Some((b'X', step)) => self.programs[self.selected_program()][step].duration,
            Some((_, step)) => self.programs[self.selected_program()][step].temperature,
            None => self.values[code],
        }
    }

    /// Sets any parameter, unchecked. Panics on an unknown code.
    pub fn set(&mut self, code: &str, value: f64) {
        let program = self.selected_program();
        match parameters::step(code) {
            Some((b'X', step)) => self.programs[program][step].duration = value,
            Some((_, step)) => self.programs[program][step].temperature = value,
            None => *self.values.get_mut(code).expect("an MPT91 code") = value,
        }
        if code == "TE" {
            self.oven.temperature = value;
        }
    }

    fn selected_program(&self) -> usize {
        (self.values["RX"] as usize).clamp(1, 3) - 1
    }

    /// Whether a master may write this value. Counts the broken rule if not.
    fn permits(&mut self, code: &str, value: f64) -> Result<(), Rule> {
        let (rule, detail) = match self.range(code) {
            // Both sides were read from decimal text or tenths, so allow for their rounding.
            Some((low, high)) if (low - 1e-6..=high + 1e-6).contains(&value) => return Ok(()),
            Some((low, high)) => (
                Rule::BadValue,
                format!("{value} is outside {low}..{high}, the range of {code}"),
            ),
            None => (Rule::ForbiddenAddress, format!("{code} is read-only")),
        };
        self.common.broken(rule, detail);
        Err(rule)
    }

    fn is_in_alarm(&self) -> bool {
        let (temperature, setpoint, alarm) = (self.get("TE"), self.get("SP"), self.get("A1"));
        let level = match self.get("T1") as u8 {
            parameters::RELATIVE => setpoint + alarm,
            parameters::PERCENT => setpoint * (1.0 + alarm / 100.0),
            parameters::THRESHOLD => return temperature > alarm,
            _ => alarm,
        };
        if level < setpoint {
            temperature < level
        } else {
            temperature > level
        }
    }
}

impl Instrument for Mpt91 {
    fn common(&self) -> &Common {
        &self.common
    }

    fn common_mut(&mut self) -> &mut Common {
        &mut self.common
    }

    fn owns_unit(&self, unit: u8) -> bool {
        self.protocol == Protocol::Modbus && unit == self.common.address
    }

    fn serve_pdu(&mut self, _unit: u8, pdu: &[u8], _arrival: Arrival) -> Option<Vec<u8>> {
        modbus::encode(pdu, self.serve_modbus(pdu))
    }

    fn accepts(&self, frame: &[u8]) -> bool {
        if self.protocol == Protocol::Mect {
            self.accepts_mect(frame)
        } else {
            accepts_rtu(self, frame)
        }
    }

    fn answer(&mut self, frame: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        if self.protocol == Protocol::Mect {
            self.answer_mect(frame, arrival)
        } else {
            answer_rtu(self, frame, arrival)
        }
    }

    fn overhear(&mut self) {
        self.last_reply = None;
    }

    fn advance(&mut self, now: Duration) {
        let Some(seconds) = self.common.plant_step(now) else {
            return;
        };
        let demand = match self.get("PO") as u8 {
            0 => Demand::Setpoint(self.get("SP")),
            1 => Demand::Percent(self.get("PM")),
            _ => Demand::Percent(0.0),
        };
        self.oven.run(demand, seconds);
        self.values.insert(
            "TE",
            self.oven.reading(now, self.common.address.into()) + self.get("OF"),
        );
        self.values.insert("PP", self.oven.percent);
        self.status = self.status & !1 | u8::from(self.is_in_alarm());
    }
}
