//! A loop module's parameters: which there are, their defaults and their ranges.

use std::collections::BTreeMap;

use super::super::plant::Oven;
use super::places::{ALARM, CONTROL, DESCRIPTOR, FLAGS, HEATER, INPUT, OUTPUT, SETPOINT, address, split, word_of_bit};

/// What a type of loop module is made of.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub name: &'static str,
    pub loops: u16,
    pub outputs: u16,
    /// The first outputs drive solid-state relays; the others are relays.
    solid_state: u16,
    pub measures_heater: bool,
}

const fn model(name: &'static str, loops: u16, outputs: u16, solid_state: u16, measures_heater: bool) -> Model {
    Model {
        name,
        loops,
        outputs,
        solid_state,
        measures_heater,
    }
}

/// In the order of their product identifiers, from 1.
pub const MODELS: [Model; 9] = [
    model("Z1200", 1, 2, 0, false),
    model("Z1300", 1, 3, 0, false),
    model("Z1301", 1, 3, 0, true),
    model("Z3611", 3, 6, 0, true),
    model("Z3621", 3, 6, 6, true),
    model("Z4610", 4, 6, 0, false),
    model("Z4620", 4, 6, 6, false),
    model("Z3651", 3, 6, 3, true),
    model("Z4660", 4, 6, 4, false),
];

/// A temperature input's code, its counts to a degree, and its range in counts, for °C and for °F.
type Sensor = (i32, i32, [(i32, i32); 2]);

const SENSORS: [Sensor; 11] = [
    (1, 1, [(100, 1824), (212, 3315)]),
    (4, 1, [(-250, 999), (-418, 1830)]),
    (7, 10, [(-2001, 12003), (-3282, 21925)]),
    (8, 10, [(-2401, 13729), (-4002, 25032)]),
    // The tops of L and N in °C are garbled in the manual, and are worked out from those in °F.
    (9, 10, [(-1, 7614), (316, 14025)]),
    (11, 10, [(0, 13996), (320, 25513)]),
    (13, 1, [(0, 1759), (32, 3198)]),
    (14, 1, [(0, 1759), (32, 3198)]),
    (15, 10, [(-2400, 4005), (-4000, 7529)]),
    (25, 10, [(-1999, 8003), (-3273, 14725)]),
    (30, 10, [(-800, 2400), (-1120, 4640)]),
];

pub const EXTERNAL_INPUT: i32 = 63;
const ANY: (i32, i32) = (i16::MIN as i32, i16::MAX as i32);

/// Parameter numbers and their first values.
type Words = &'static [(u16, i32)];

const INPUT_WORDS: Words = &[
    (1, 8),
    (2, 0),
    (3, 13729),
    (4, -2401),
    (5, 0),
    (6, 4),
    (24, 13729),
    (25, 2000),
    (26, 0),
];
const SETPOINT_WORDS: Words = &[(1, 0), (2, 1), (3, 2000), (4, 1500), (25, 2000)];
#[rustfmt::skip]
const CONTROL_WORDS: Words = &[
    (0, 0), (1, 100), (2, 100), (3, 100), (4, 300), (5, 75), (6, 0), (7, 25), (8, 5), (9, 0), (10, 0), (11, -2401),
    (12, 0), (13, 100), (24, 47), (25, 0), (26, 0),
];
const ALARM_WORDS: Words = &[(0, 0), (1, 0), (2, 13729), (3, 1), (26, 0)];
const HEATER_WORDS: Words = &[
    (0, 1),
    (1, 0),
    (2, 500),
    (3, 0),
    (4, 500),
    (5, 1),
    (23, 124),
    (24, 0),
    (25, 125),
    (26, 0),
];

/// At first every loop reads 200.0 °C on a type K thermocouple, which is its set point.
#[derive(Clone, Debug)]
pub struct Module {
    pub model: Model,
    /// Every word that the manual lists, by its address.
    pub words: BTreeMap<u16, u16>,
    /// It is out of its slot, and so silent. It keeps its settings.
    pub pulled: bool,
    pub(super) ovens: [Oven; 4],
}

impl Module {
    /// A module of a type such as `"Z4610"`, if there is such a type.
    pub fn new(name: &str) -> Option<Self> {
        let (identifier, model) = (1..).zip(MODELS).find(|(_, model)| model.name == name)?;
        let mut module = Self {
            model,
            words: BTreeMap::new(),
            pulled: false,
            ovens: [Oven::at(200.0); 4],
        };
        for index in 0..model.loops {
            module.add(INPUT, index, INPUT_WORDS);
            module.add(SETPOINT, index, SETPOINT_WORDS);
            module.add(CONTROL, index, CONTROL_WORDS);
            module.add(ALARM, 2 * index, ALARM_WORDS);
            module.add(ALARM, 2 * index + 1, ALARM_WORDS);
            if model.measures_heater {
                module.add(HEATER, index, HEATER_WORDS);
            }
        }
        for index in 0..model.outputs {
            // Each loop has one output for its heater, and the rest are for alarms.
            let (control_loop, usage) = if index < model.loops {
                (i32::from(index) + 1, 0)
            } else {
                (1, 3)
            };
            let kind = i32::from(index < model.solid_state);
            module.add(
                OUTPUT,
                index,
                &[(1, kind), (2, control_loop), (3, usage), (4, 8), (25, 0), (26, 0)],
            );
            (0..model.loops).for_each(|alarms| module.add(OUTPUT, index, &[(7 + alarms, 0)]));
            if module.can_be_linear(index) {
                module.add(OUTPUT, index, &[(5, 10000), (6, 0)]);
            }
        }
        let firmware = if model.loops == 1 { 1 } else { 2 << 10 | 1 };
        let serial_and_date = [(1, 0), (2, 12), (3, 3456), (4, 7890), (5, 0x1604), (6, 2007)];
        module.add(DESCRIPTOR, 0, &serial_and_date);
        module.add(DESCRIPTOR, 0, &[(7, identifier), (8, firmware), (25, 0)]);
        Some(module)
    }

    fn add(&mut self, class: u16, instance: u16, words: &[(u16, i32)]) {
        self.words.extend(
            words
                .iter()
                .map(|&(parameter, value)| (address(class, instance, parameter), value as u16)),
        );
    }

    /// A word as a signed number, or 0 if the module lacks it.
    pub(super) fn get(&self, class: u16, instance: u16, parameter: u16) -> i32 {
        self.words
            .get(&address(class, instance, parameter))
            .map_or(0, |word| word.cast_signed().into())
    }

    /// Sets a word, if the module has it.
    pub(super) fn put(&mut self, class: u16, instance: u16, parameter: u16, value: i32) {
        self.words
            .entry(address(class, instance, parameter))
            .and_modify(|word| *word = value.clamp(ANY.0, ANY.1) as u16);
    }

    /// A word as the bus sees it.
    pub(super) fn read(&self, at: u16) -> Option<u16> {
        if at == address(DESCRIPTOR, 0, 25) {
            Some(self.status_indicators())
        } else {
            self.words.get(&at).copied()
        }
    }

    pub(super) fn read_bit(&self, at: u16) -> Option<bool> {
        let (word, mask) = word_of_bit(at);
        self.read(word)
            .filter(|_| listed_bits(word) & mask != 0)
            .map(|word| word & mask != 0)
    }

    /// The flags of the first loop, and of the outputs.
    fn status_indicators(&self) -> u16 {
        let flags = |class, instance| self.get(class, instance, FLAGS) as u16;
        let self_tune = self.get(CONTROL, 0, 0) as u16 >> 2 & 1;
        let outputs: u16 = (0..6).map(|output| (flags(OUTPUT, output) & 1) << (10 + output)).sum();
        let heater = if self.model.loops == 1 { flags(HEATER, 0) & 7 } else { 0 };
        let alarms = flags(ALARM, 0) & 1 | (flags(ALARM, 1) & 1) << 1;
        flags(INPUT, 0) & 7 | (flags(CONTROL, 0) & 7) << 4 | self_tune << 7 | alarms << 8 | outputs | heater << 13
    }

    fn can_be_linear(&self, output: u16) -> bool {
        self.model.loops == 1 && output == 2
    }

    fn sensor(&self, index: u16) -> Option<Sensor> {
        SENSORS.into_iter().find(|sensor| sensor.0 == self.get(INPUT, index, 1))
    }

    /// The range of a temperature input, in its present unit. A linear input has none.
    pub(super) fn sensor_range(&self, index: u16) -> Option<(i32, i32)> {
        self.sensor(index)
            .map(|(_, _, ranges)| ranges[usize::from(self.get(INPUT, index, 2) == 1)])
    }

    pub(super) fn counts_per_unit(&self, index: u16) -> f64 {
        self.sensor(index).map_or(1.0, |(_, counts, _)| counts.into())
    }

    /// The lower and the upper end of a loop's scale, which a linear input may have reversed.
    pub(super) fn scale(&self, index: u16) -> (i32, i32) {
        let (top, bottom) = (self.get(INPUT, index, 3), self.get(INPUT, index, 4));
        (bottom.min(top), bottom.max(top))
    }

    /// Whether a word may take this value, or `None` if it is read-only or not there.
    pub(super) fn allows(&self, at: u16, word: u16) -> Option<bool> {
        self.words.get(&at)?;
        let (class, index, parameter) = split(at);
        let value = i32::from(word.cast_signed());
        let (bottom, top) = self.scale(if class == ALARM { index / 2 } else { index });
        let span = top - bottom;
        let own = |parameter| self.get(class, index, parameter);
        let (low, high) = match (class, parameter) {
            // The manual's last codes for linear inputs are garbled.
            (INPUT, 1) if matches!(value, 32 | 33 | 40..=49 | EXTERNAL_INPUT) => ANY,
            (INPUT, 1) => return Some(SENSORS.iter().any(|sensor| sensor.0 == value)),
            (INPUT, 2) => self.sensor(index).map(|_| (0, 1))?,
            (INPUT, 3 | 4) => match self.sensor_range(index) {
                Some((_, highest)) if parameter == 3 => (bottom + 100, highest),
                Some((lowest, _)) => (lowest, top - 100),
                None if value == own(7 - parameter) => return Some(false),
                None if own(1) == EXTERNAL_INPUT => ANY,
                None => (-32000, 32000),
            },
            (INPUT, 5) => (-span, span),
            (INPUT, 6) => (0, 200),
            (INPUT, 24) | (OUTPUT, 5 | 6) => ANY,

            (OUTPUT, 1) => (0, if self.can_be_linear(index) { 5 } else { 1 }),
            // The manual does not say whether loops count from 0 or from 1 here.
            (OUTPUT, 2) => (0, self.model.loops.into()),
            (OUTPUT, 3) if own(1) >= 2 => return Some(matches!(value, 0..=2 | 7 | 8)),
            (OUTPUT, 3) => (0, 4),
            (OUTPUT, 4) => (if own(1) == 0 { 2 } else { 0 }, 12),
            (OUTPUT, 7..=10) => (0, 0x3F),
            (OUTPUT, 25) | (CONTROL, 1 | 13) => (0, 100),

            (SETPOINT, 1) => (0, 9999),
            (SETPOINT, 2) => (1, 2),
            (SETPOINT, 3 | 4) | (CONTROL, 11) => (bottom, top),

            (CONTROL, 0 | FLAGS) | (ALARM | HEATER, 0) => return Some(word & !listed_bits(at) == 0),
            (CONTROL, 2 | 3) => return Some(matches!(value, 0 | 5..=9999)),
            (CONTROL, 4 | 5) => (0, 5999),
            (CONTROL, 6) => (-20, 20),
            (CONTROL, 7 | 9 | 10) => (if own(0) & 1 << 5 == 0 { 0 } else { -100 }, 100),
            (CONTROL, 8) => (1, 100),
            (CONTROL, 12) => (0, 60),

            (ALARM, 1) => (0, 3),
            (ALARM, 2) => match own(1) {
                2 => (1, span.min(32000)),
                3 => (-span.min(32000), span.min(32000)),
                _ => (bottom, top),
            },
            (ALARM, 3) => (1, 250),

            (HEATER, 1) => return Some(matches!((value, self.model.loops), (0 | 2, _) | (1, 1))),
            (HEATER, 2) => (100, 10000),
            (HEATER, 3 | 4 | 24) => (0, own(2)),
            (HEATER, 5) => (1, 15),
            _ => return None,
        };
        Some((low..=high).contains(&value))
    }
}

/// The bits of a word that are parameters of their own.
fn listed_bits(word: u16) -> u16 {
    match split(word) {
        (CONTROL, _, 0) => 0x3FF,
        (INPUT | CONTROL | HEATER, _, FLAGS) => 0b111,
        (ALARM | HEATER, _, 0) | (ALARM | OUTPUT, _, FLAGS) => 1,
        _ => 0,
    }
}
