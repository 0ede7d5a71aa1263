//! The integration tests, as modules of one binary so that they link once.

#![allow(clippy::unwrap_used)]

mod harness;
mod profiles;
#[path = "../../src/sim/mod.rs"]
#[allow(dead_code)]
mod sim;
mod simulators;
