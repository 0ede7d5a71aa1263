//! tagwire, a SCADA gateway. `docs/architecture.md` shows how the modules fit together.
//!
//! The library exists for the binary, the tests and the fuzzers. It offers no API to other programs.

mod bus;
mod cli;
mod client;
mod config;
mod daemon;
mod demo;
mod http;
mod live;
mod model;
mod mqtt;
mod profile;
mod protocol;
mod scan;
mod settings;
#[allow(dead_code, reason = "much of it serves only the tests")]
mod sim;
mod source;
mod store;
mod text;
mod writes;

#[doc(hidden)]
pub use cli::main;
