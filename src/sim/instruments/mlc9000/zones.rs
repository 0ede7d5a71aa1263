//! The plant behind a loop module: one heated zone to a loop.

use std::time::Duration;

use super::super::plant::{Demand, drift};
use super::module::{EXTERNAL_INPUT, Module};
use super::places::{ALARM, CONTROL, FLAGS, HEATER, INPUT, OUTPUT, SETPOINT};

/// Bits of the control word.
const MANUAL: i32 = 1;
const DISABLED: i32 = 1 << 9;
/// A bit of the input's flags.
const SENSOR_BREAK: i32 = 1 << 2;

impl Module {
    pub(super) fn run_zones(&mut self, now: Duration, seconds: f64, seed: usize) {
        for index in 0..self.model.loops {
            let seed = seed * 4 + usize::from(index);
            self.ramp(index, now, seconds);
            self.heat(index, now, seconds, seed);
            self.raise_alarms(index);
            self.measure_heater(index, 125.0 + 3.0 * drift(now, seed, 50.0));
        }
        for output in 0..self.model.outputs {
            self.put(OUTPUT, output, FLAGS, self.is_output_on(output, now).into());
        }
    }

    fn ramp(&mut self, index: u16, now: Duration, seconds: f64) {
        let per_second = f64::from(self.get(SETPOINT, index, 1)) / 3600.0;
        // Counted from the start of time, so that many short steps do not each round to nothing.
        let counts_by = |time: f64| (time * per_second).floor();
        let most = (counts_by(now.as_secs_f64()) - counts_by(now.as_secs_f64() - seconds)) as i32;
        let actual = self.get(SETPOINT, index, 25);
        self.put(
            SETPOINT,
            index,
            25,
            actual + (self.selected_setpoint(index) - actual).min(most).max(-most),
        );
        self.follow_setpoint(index);
    }

    fn heat(&mut self, index: u16, now: Duration, seconds: f64, seed: usize) {
        let counts = self.counts_per_unit(index);
        let (control, broken) = (
            self.get(CONTROL, index, 0),
            self.get(INPUT, index, FLAGS) & SENSOR_BREAK,
        );
        let demand = if control & DISABLED != 0 {
            Demand::Percent(0.0)
        } else if control & MANUAL != 0 {
            Demand::Percent(self.get(CONTROL, index, 9).into())
        } else if broken != 0 {
            Demand::Percent(self.get(CONTROL, index, 10).into())
        } else {
            Demand::Setpoint(f64::from(self.get(SETPOINT, index, 25)) / counts)
        };
        self.ovens[usize::from(index)].run(demand, seconds);
        let oven = self.ovens[usize::from(index)];
        let measured = match self.get(INPUT, index, 1) {
            EXTERNAL_INPUT => self.get(INPUT, index, 24),
            _ => (oven.reading(now, seed) * counts).round() as i32,
        };
        let (pv, (bottom, top)) = (measured + self.get(INPUT, index, 5), self.scale(index));
        self.put(INPUT, index, 25, pv);
        self.put(
            INPUT,
            index,
            FLAGS,
            i32::from(pv > top) | i32::from(pv < bottom) << 1 | broken,
        );
        self.put(CONTROL, index, 24, oven.percent.round() as i32);
    }

    fn raise_alarms(&mut self, index: u16) {
        let pv = self.get(INPUT, index, 25);
        let deviation = pv - self.get(SETPOINT, index, 25);
        for alarm in [2 * index, 2 * index + 1] {
            let value = self.get(ALARM, alarm, 2);
            let is_active = match self.get(ALARM, alarm, 1) {
                0 => pv >= value,
                1 => pv <= value,
                2 => deviation.abs() > value,
                _ if value < 0 => deviation < value,
                _ => deviation > value,
            };
            self.put(
                ALARM,
                alarm,
                FLAGS,
                (is_active && self.get(CONTROL, index, 0) & DISABLED == 0).into(),
            );
        }
    }

    fn measure_heater(&mut self, index: u16, tenths: f64) {
        let current = tenths.round() as i32;
        let (low, high) = (self.get(HEATER, index, 3), self.get(HEATER, index, 4));
        self.put(HEATER, index, 25, current);
        self.put(HEATER, index, 23, self.get(HEATER, 0, 25));
        self.put(
            HEATER,
            index,
            FLAGS,
            i32::from(current < low) | i32::from(current > high) << 1,
        );
    }

    fn is_output_on(&self, output: u16, now: Duration) -> bool {
        let own = |parameter| self.get(OUTPUT, output, parameter);
        let cycle = 2f64.powi(own(4) - 3);
        let is_on_at = |percent: i32| (now.as_secs_f64() / cycle).fract() * 100.0 < percent.into();
        let in_alarm = (0..self.model.loops).any(|index| {
            own(7 + index) & (self.get(ALARM, 2 * index, FLAGS) | self.get(ALARM, 2 * index + 1, FLAGS) << 1) != 0
        });
        match own(3) {
            0 => is_on_at(self.get(CONTROL, own(2).clamp(1, 4) as u16 - 1, 24)),
            2 => is_on_at(own(25)),
            3 => in_alarm,
            4 => !in_alarm,
            _ => false,
        }
    }
}
