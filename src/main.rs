//! tagwire, a SCADA gateway. `docs/architecture.md` shows how the modules fit together.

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

fn main() -> std::process::ExitCode {
    cli::main()
}
