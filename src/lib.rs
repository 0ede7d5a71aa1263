//! tagwire, a SCADA gateway. `docs/development/architecture.md` shows how the modules fit together.
//!
//! The library exists for the binary, the tests and the fuzzers. It offers no API to other programs.

// cargo-fuzz sets `fuzzing`. Without `main`, it compiles only the code that its targets reach.
#![cfg_attr(fuzzing, allow(dead_code, unused_imports))]

mod api;
mod cli;
mod config;
mod daemon;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod live;
mod model;
mod north;
mod profile;
mod sim;
mod south;
mod store;
mod writes;

#[cfg(not(fuzzing))]
#[doc(hidden)]
pub use cli::main;
