//! Stand-ins for a real plant: simulated instruments, and the simulator that runs the whole gateway against them.

#[allow(dead_code, reason = "much of it serves only the tests")]
mod instruments;
#[cfg(test)]
mod simulator;

pub use instruments::*;
