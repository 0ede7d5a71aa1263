//! The Tecsystem MM453 temperature monitor.

use std::time::Duration;

use super::common::{Arrival, Common, Rule, Target};
use super::instrument::Instrument;
use super::modbus::{self, Answer, Outcome, Query, Refusal};
use super::plant::drift;

/// Add a channel's number, from 1, to one of these to get a register's address.
pub const TEMPERATURE: usize = 0;
pub const STATE: usize = 24;
pub const AL0: usize = 48;
pub const AL1: usize = 72;
pub const AL2: usize = 96;

/// What is added to a temperature to make a register's value.
pub const OFFSET: u16 = 160;
pub const SENSOR_SHORT: u16 = 10;
pub const SENSOR_OPEN: u16 = 0x2800;

/// Bits of a state register.
pub const ENABLED: u16 = 1;
pub const AL0_ENABLED: u16 = 1 << 1;
pub const AL_RELAYS: u16 = 1 << 2;
pub const AUX_RELAYS: u16 = 1 << 3;
pub const PRESENT: u16 = 1 << 4;
pub const FAULT: u16 = 1 << 13;
const ALARMS: u16 = 0x1F00;

const CHANNELS: usize = 24;
const COMMAND: usize = 123;
const LAST: usize = 125;
const SECOND: Duration = Duration::from_secs(1);

/// An input card, which has four channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Card {
    Pt100,
    Pt1000,
    Tck,
}

impl Card {
    fn highest_threshold(self) -> u16 {
        match self {
            Self::Pt100 => 240,
            Self::Pt1000 => 300,
            Self::Tck => 1000,
        }
    }
}

/// At first channel n reads 20 + n °C, and its thresholds are 60, 90 and 119 °C.
#[derive(Clone, Debug)]
pub struct Mm453 {
    pub common: Common,
    /// By address on the wire; there is no register 0.
    pub registers: [u16; LAST + 1],
    /// Someone is in the programming menu, so it is silent.
    pub in_menu: bool,
    /// Whether the alarm bits follow the thresholds. Turn it off to set them in `registers`.
    pub alarms_follow: bool,
    /// How often the alarm log was cleared.
    pub log_resets: usize,
    cards: Vec<Card>,
}

impl Mm453 {
    /// A monitor with six Pt100 cards.
    pub fn new(address: u8) -> Self {
        Self::with_cards(address, &[Card::Pt100; 6])
    }

    pub fn with_cards(address: u8, cards: &[Card]) -> Self {
        let mut registers = [0; LAST + 1];
        for channel in 1..=CHANNELS {
            if channel <= cards.len() * 4 {
                registers[TEMPERATURE + channel] = OFFSET + 20 + channel as u16;
                registers[STATE + channel] = PRESENT | ENABLED | AL0_ENABLED | AL_RELAYS;
            }
            for (table, degrees) in [(AL0, 60), (AL1, 90), (AL2, 119)] {
                registers[table + channel] = OFFSET + degrees;
            }
        }
        registers[121] = u16::from_be_bytes([address, 0b10]); // 9600 baud; 122 says no parity
        let common = Common::new(address, SECOND);
        Self {
            common,
            registers,
            in_menu: false,
            alarms_follow: true,
            log_resets: 0,
            cards: cards.to_vec(),
        }
    }

    /// Gives a channel, from 1, a working sensor at this temperature.
    pub fn set_temperature(&mut self, channel: usize, degrees: i16) {
        self.registers[TEMPERATURE + channel] = OFFSET.saturating_add_signed(degrees);
        self.registers[STATE + channel] &= !FAULT;
    }

    /// Sets a channel's fault bit, and its temperature register to `code`, such as [`SENSOR_OPEN`].
    pub fn set_fault(&mut self, channel: usize, code: u16) {
        self.registers[TEMPERATURE + channel] = code;
        self.registers[STATE + channel] |= FAULT;
    }

    fn is_measuring(&self, channel: usize) -> bool {
        self.registers[STATE + channel] & (PRESENT | ENABLED | FAULT) == PRESENT | ENABLED
    }

    fn update_alarms(&mut self) {
        // In the order of the state bits: AL0, AL1, AL2, AUX1, AUX2.
        let alarms = [
            (AL0, AL0_ENABLED),
            (AL1, AL_RELAYS),
            (AL2, AL_RELAYS),
            (AL1, AUX_RELAYS),
            (AL2, AUX_RELAYS),
        ];
        for channel in 1..=CHANNELS {
            let mut state = self.registers[STATE + channel] & !ALARMS;
            for (bit, (table, enabled)) in (8..).zip(alarms) {
                let exceeded = self.registers[TEMPERATURE + channel] > self.registers[table + channel];
                state |= u16::from(exceeded && state & enabled != 0 && self.is_measuring(channel)) << bit;
            }
            self.registers[STATE + channel] = state;
        }
    }

    fn serve(&mut self, pdu: &[u8]) -> Outcome {
        match modbus::decode(&mut self.common, pdu, &[3, 16])? {
            Query::ReadWords { start, count } => self.read(start.into(), count.into()),
            Query::WriteWords { start, words } => self.write(start, &words),
            _ => Err(Refusal::Function),
        }
    }

    fn read(&mut self, start: usize, count: usize) -> Outcome {
        let last = start + count - 1;
        if start == 0 || last > LAST {
            let detail = format!("a read of {start}..{last}; the registers are 1..{LAST}");
            return Refusal::Address.because(&mut self.common, Rule::ForbiddenAddress, detail);
        }
        if self.alarms_follow {
            self.update_alarms();
        }
        Ok(Answer::Words(self.registers[start..=last].to_vec()))
    }

    fn write(&mut self, start: u16, words: &[u16]) -> Outcome {
        for (at, &word) in modbus::span(start, words.len()).zip(words) {
            self.common.wrote(Target::Register(at), word);
        }
        if modbus::limit(&mut self.common, words.len(), CHANNELS).is_err() {
            return Ok(Answer::Silence);
        }
        let (first, last) = (usize::from(start), usize::from(start) + words.len() - 1);
        match (first, words) {
            (COMMAND, [1]) => self.log_resets += 1,
            (COMMAND, [other]) => {
                return Refusal::Value.because(&mut self.common, Rule::BadValue, format!("{other} is no command"));
            }
            _ if first > AL0 && last <= AL2 + CHANNELS => self.store_thresholds(first, words),
            _ => {
                let detail = format!("a write to {first}..{last}; only 49..120 and 123 are writable");
                return Refusal::Address.because(&mut self.common, Rule::ForbiddenAddress, detail);
            }
        }
        self.common.rest(SECOND);
        Ok(Answer::Done)
    }

    /// Stores all of the thresholds, or none if that would leave an AL1 at or above its AL2.
    fn store_thresholds(&mut self, first: usize, words: &[u16]) {
        let mut changed = self.registers;
        changed[first..first + words.len()].copy_from_slice(words);
        for (at, word) in (first..).zip(words) {
            let channel = (at - 1) % CHANNELS + 1;
            let highest = self
                .cards
                .get((channel - 1) / 4)
                .unwrap_or(&Card::Tck)
                .highest_threshold();
            if !(OFFSET..=OFFSET + highest).contains(word) {
                self.common.broken(
                    Rule::BadValue,
                    format!("{word} in register {at} is outside 0..{highest} °C"),
                );
            }
            if at > AL1 && changed[AL1 + channel] >= changed[AL2 + channel] {
                self.common.broken(
                    Rule::BadValue,
                    format!("AL1 of channel {channel} must stay below its AL2"),
                );
                return;
            }
        }
        self.registers = changed;
    }
}

impl Instrument for Mm453 {
    fn common(&self) -> &Common {
        &self.common
    }

    fn common_mut(&mut self) -> &mut Common {
        &mut self.common
    }

    fn serve_pdu(&mut self, _unit: u8, pdu: &[u8], _arrival: Arrival) -> Option<Vec<u8>> {
        if self.in_menu {
            None
        } else {
            modbus::encode(pdu, self.serve(pdu))
        }
    }

    /// Each card watches a transformer: three windings that follow its load, and a cooler core.
    fn advance(&mut self, now: Duration) {
        if self.common.plant_step(now).is_none() {
            return;
        }
        for channel in 1..=CHANNELS {
            if self.is_measuring(channel) {
                let load = drift(now, (channel - 1) / 4, 600.0);
                let usual = if channel % 4 == 0 {
                    42.0 + 4.0 * load
                } else {
                    52.0 + 10.0 * load
                };
                self.set_temperature(channel, (usual + 2.0 * drift(now, channel, 45.0)).round() as i16);
            }
        }
    }
}
