//! The integration tests, as modules of one binary so that they link once.

#![allow(clippy::unwrap_used)]

mod backfill;
mod configuration;
mod demo;
mod discovery;
mod harness;
mod kill;
mod mqtt;
mod profiles;
mod reading;
mod register_maps;
mod reload;
#[path = "../../src/sim/mod.rs"]
#[allow(dead_code)]
mod sim;
mod simulators;
mod soak;
mod trial;
