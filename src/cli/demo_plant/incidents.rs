//! What happens in the factory over time, beyond each instrument's own drift.

use std::time::Duration;

use super::factory::Factory;
use crate::sim::plant::{drift, signed_word};
use crate::sim::{Mps3000, PlainModbus, mps3000};

const PHASE_LOSS: usize = 15;

/// Brings the factory to this second of the demo. Every second must be played, in order.
pub fn play(factory: &Factory, second: u64) {
    trip_pump(&mut factory.pump.lock(), second);
    run_cooling(&mut factory.cooling.lock(), second);
}

/// Every ten minutes the pump loses a phase, and a minute later someone resets it and starts it again.
fn trip_pump(relay: &mut Mps3000, second: u64) {
    match second % 600 {
        180 if relay.is_running() => relay.trip(PHASE_LOSS),
        200 => relay.end_fault(PHASE_LOSS),
        240 if relay.is_tripped() => {
            relay.reset();
            relay.start(mps3000::CONTACTOR_A);
        }
        _ => {}
    }
}

/// Every two minutes the strainer clogs for a while. The addresses are those of `cooling.csv`.
fn run_cooling(skid: &mut PlainModbus, second: u64) {
    let swing = |seed, period| drift(Duration::from_secs(second), seed, period);
    let is_clogged = (15..45).contains(&(second % 120));
    let share = match (skid.coils[&0], is_clogged) {
        (false, _) => 0.0,
        (true, true) => 0.45,
        (true, false) => 1.0,
    };
    let flow = (((42.0 + 2.0 * swing(0, 40.0)) * share * 10.0).round() / 10.0) as f32;
    let supply = f64::from(skid.holding[&0].cast_signed()) + 4.0 * swing(1, 90.0);
    let back = supply + 130.0 - 60.0 * share + 8.0 * swing(2, 70.0);
    let pressure = 340.0 - 40.0 * share + 6.0 * swing(3, 25.0);
    let flow_words = [flow.to_bits() as u16, (flow.to_bits() >> 16) as u16];
    skid.set_input(0, &flow_words);
    skid.set_input(2, &[supply, back, pressure].map(signed_word));
    skid.discrete.insert(0, is_clogged);
}
