//! The pieces from which the plant models are made.

use std::f64::consts::TAU;
use std::time::Duration;

/// A smooth drift within ±1 that takes about `period` seconds a swing and does not repeat. Each seed has its own.
pub fn drift(now: Duration, seed: usize, period: f64) -> f64 {
    let (turns, phase) = (TAU * now.as_secs_f64() / period, seed as f64 * 2.4);
    0.6 * (turns + phase).sin() + 0.3 * (turns * 2.37 + phase * 1.7).sin() + 0.1 * (turns * 7.13 + phase * 3.1).sin()
}

/// Moves `value` towards `target` for `seconds`, as a first-order lag does.
pub fn lag(value: f64, target: f64, seconds: f64, time_constant: f64) -> f64 {
    target + (value - target) * (-seconds / time_constant).exp()
}

/// The nearest signed 16-bit value, as a register holds it.
pub fn signed_word(value: f64) -> u16 {
    (value.round() as i16).cast_unsigned()
}

/// What a controller asks of its heater.
#[derive(Clone, Copy, Debug)]
pub enum Demand {
    Setpoint(f64),
    Percent(f64),
}

/// A heated mass that loses heat to the room, under a well-tuned controller.
#[derive(Clone, Copy, Debug)]
pub struct Oven {
    pub temperature: f64,
    /// The heater's power, from 0 to 100.
    pub percent: f64,
}

impl Oven {
    const ROOM: f64 = 22.0;
    const TIME_CONSTANT: f64 = 150.0;
    const GAIN: f64 = 8.0;
    /// It has settled by then, so a longer run need not be followed step by step.
    const MAX_RUN: f64 = 1800.0;

    pub fn at(temperature: f64) -> Self {
        Self {
            temperature,
            percent: 0.0,
        }
    }

    /// The heater is sized to hold 400 degrees at full power, or half as much again as a set point above that.
    pub fn run(&mut self, demand: Demand, seconds: f64) {
        let reach = match demand {
            Demand::Setpoint(setpoint) => (1.5 * setpoint).max(400.0),
            Demand::Percent(_) => 400.0,
        } - Self::ROOM;
        let seconds = seconds.min(Self::MAX_RUN);
        let steps = seconds.ceil().max(1.0);
        for _ in 0..steps as usize {
            let percent = match demand {
                Demand::Setpoint(to) => 100.0 * (to - Self::ROOM + Self::GAIN * (to - self.temperature)) / reach,
                Demand::Percent(percent) => percent,
            };
            self.percent = percent.clamp(0.0, 100.0);
            let settles_at = Self::ROOM + reach * self.percent / 100.0;
            self.temperature = lag(self.temperature, settles_at, seconds / steps, Self::TIME_CONSTANT);
        }
    }

    /// What a sensor in it reads.
    pub fn reading(&self, now: Duration, seed: usize) -> f64 {
        self.temperature + 0.6 * drift(now, seed, 30.0)
    }
}
