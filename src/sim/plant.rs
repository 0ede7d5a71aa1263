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
