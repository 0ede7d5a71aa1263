//! The integration tests, as modules of one binary so that they link once.

#![allow(clippy::unwrap_used)]

#[path = "../../src/sim/instruments/mod.rs"]
#[allow(dead_code)]
mod sim;

mod access;
mod backfill;
mod client;
mod configuration;
mod connections;
mod demo;
mod discovery;
mod faults;
mod harness;
mod http;
mod kill;
mod layout;
mod limits;
mod mqtt;
mod profiles;
mod programs;
mod reading;
mod register_maps;
mod reload;
mod scan;
mod service;
mod settings;
mod simulators;
mod soak;
mod storage;
mod stream;
mod trial;
mod writes;
