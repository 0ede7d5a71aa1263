//! The Solcon MPS3000 motor protection relay.

mod motor;
mod settings;

use std::time::Duration;

pub use self::motor::{CONTACTOR_A, CONTACTOR_B};
use super::common::{Arrival, Common, Rule, Target};
use super::instrument::Instrument;
use super::modbus::{self, Answer, Outcome, Query, Refusal};

/// The control word's address on the wire.
pub const CONTROL: u16 = 752;
/// The number of the setting that makes the relay ignore writes to the others.
pub const SAVE_LOCK: usize = 218;

/// The number of the first of five actuals: hour, minute, month, day, year.
const CLOCK: usize = 116;
const CLOCK_RANGES: [(u16, u16); 5] = [(0, 23), (0, 59), (1, 12), (1, 31), (0, 99)];
const SECOND: Duration = Duration::from_secs(1);

/// Both tables go by the manual's parameter numbers, which are one more than the addresses on the wire.
///
/// At first the motor runs, at 80, 81 and 79 A, and the settings are the factory's, but for the save lock, which is off.
#[derive(Clone, Debug)]
pub struct Mps3000 {
    pub common: Common,
    pub actuals: [u16; 257],
    pub settings: [u16; settings::COUNT],
    /// The -C model, which can start and stop its motor. On at first.
    pub controls_motor: bool,
    /// Some units have no settings past 218.
    pub refuses_past_218: bool,
    motor: motor::Motor,
}

impl Mps3000 {
    pub fn new(address: u8) -> Self {
        let mut settings = settings::defaults();
        settings[216] = 96;
        settings[217] = address.into();
        let mut relay = Self {
            common: Common::new(address, SECOND),
            actuals: [0; 257],
            settings,
            controls_motor: true,
            refuses_past_218: false,
            motor: motor::Motor::default(),
        };
        relay.commission();
        relay
    }

    fn serve(&mut self, pdu: &[u8]) -> Outcome {
        match modbus::decode(&mut self.common, pdu, &[3, 4, 6, 8, 16])? {
            Query::ReadWords { start, count } => {
                modbus::limit(&mut self.common, count, 120)?;
                let words = modbus::span(start, count).map(|at| self.read(pdu[0], usize::from(at) + 1));
                words.collect::<Result<_, _>>().map(Answer::Words)
            }
            Query::WriteWords { start, words } => self.write(pdu[0], start, &words).map(|()| Answer::Done),
            Query::Loopback => Ok(Answer::Done),
            _ => Err(Refusal::Function),
        }
    }

    fn read(&mut self, function: u8, number: usize) -> Result<u16, Refusal> {
        match (function, number) {
            (4, 1..=256) => Ok(self.actual(number)),
            (3, 257..=512) => Ok(self.actual(number - 256)),
            (3, 219..=238) if self.refuses_past_218 => Err(Refusal::Address),
            (3, 1..=238) => Ok(self.settings[number]),
            _ => {
                let detail = format!("parameter {number} must not be read with function {function}");
                Refusal::Address.because(&mut self.common, Rule::ForbiddenAddress, detail)
            }
        }
    }

    /// The last twenty actuals repeat those that settings 219..238 choose.
    fn actual(&self, number: usize) -> u16 {
        let number = if number >= 237 {
            self.settings[number - 237 + 219].into()
        } else {
            number
        };
        self.actuals.get(number).copied().unwrap_or(0)
    }

    fn write(&mut self, function: u8, start: u16, words: &[u16]) -> Result<(), Refusal> {
        for (at, &word) in modbus::span(start, words.len()).zip(words) {
            self.common.wrote(Target::Register(at), word);
        }
        let first = usize::from(start) + 1;
        match (first, words) {
            (_, &[word]) if start == CONTROL => return self.control(word),
            (252..=256, &[word]) => self.set_clock(first - 252, word),
            _ => self.store(function, first, words)?,
        }
        self.common.rest(SECOND);
        Ok(())
    }

    fn control(&mut self, word: u16) -> Result<(), Refusal> {
        match word {
            0x5A01 | 0x5A02 | 0x5A04 if !self.controls_motor => {}
            0x5A01 => self.stop(),
            0x5A02 => self.start(CONTACTOR_A),
            0x5A04 => self.start(CONTACTOR_B),
            0x5A80 => self.reset(),
            _ => {
                let detail = format!("the control word {word:#06X} is not 0x5A and one command bit");
                return Refusal::Value.because(&mut self.common, Rule::BadValue, detail);
            }
        }
        Ok(())
    }

    fn set_clock(&mut self, field: usize, value: u16) {
        let (low, high) = CLOCK_RANGES[field];
        if !(low..=high).contains(&value) {
            self.common.broken(
                Rule::BadValue,
                format!("{value} is out of range for parameter {}", 252 + field),
            );
        }
        self.actuals[CLOCK + field] = value;
    }

    /// Like the real relay, this takes any value. It only counts those out of range.
    fn store(&mut self, function: u8, first: usize, words: &[u16]) -> Result<(), Refusal> {
        let numbers = first..first + words.len();
        if let Some(number) = numbers.clone().find(|&number| !settings::is_writable(number)) {
            self.common.broken(
                Rule::ForbiddenAddress,
                format!("parameter {number} must not be written this way"),
            );
            // Reserved and communication settings are acknowledged and ignored.
            return if numbers.end <= settings::COUNT {
                Ok(())
            } else {
                Err(Refusal::Address)
            };
        }
        if self.refuses_past_218 && numbers.end > 219 {
            return Err(Refusal::Address);
        }
        if function == 16 && self.is_running() {
            return Refusal::Busy.because(&mut self.common, Rule::WrongState, "function 16 while the motor runs");
        }
        let mut changed = self.settings;
        changed[numbers.clone()].copy_from_slice(words);
        for number in numbers.filter(|&number| !settings::is_allowed(&changed, number)) {
            self.common.broken(
                Rule::BadValue,
                format!("{} is out of range for setting {number}", changed[number]),
            );
        }
        if self.settings[SAVE_LOCK] == 0 {
            self.settings = changed;
        }
        Ok(())
    }
}

impl Instrument for Mps3000 {
    fn common(&self) -> &Common {
        &self.common
    }

    fn common_mut(&mut self) -> &mut Common {
        &mut self.common
    }

    fn serve_pdu(&mut self, _unit: u8, pdu: &[u8], _arrival: Arrival) -> Option<Vec<u8>> {
        modbus::encode(pdu, self.serve(pdu))
    }

    fn advance(&mut self, now: Duration) {
        if let Some(seconds) = self.common.plant_step(now) {
            self.run_motor(now, seconds);
        }
    }
}
