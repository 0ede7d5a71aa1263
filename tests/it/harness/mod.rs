//! What the integration tests share: the real binary, its files, and waiting for things.
//!
//! ```ignore
//! let relay = shared(Mps3000::new(5));
//! let line = Line::pty(Bus::new().serial(9600, "8E1").with(&relay)).unwrap();
//! let mut gateway = Gateway::start(&(serial_bus("line", &line) + &device("pump", "line", "mps3000", 5)));
//! gateway.wait_for_value("pump/setting.motor_flc", 100);
//! assert_eq!(gateway.put("/api/v1/tags/pump/setting.motor_flc", "405").status, 403);
//! gateway.kill();
//! gateway.run();
//! ```

mod command;
mod gateway;
mod http;
pub mod mosquitto;

use std::fmt::Debug;
use std::net::TcpListener;
use std::time::{Duration, Instant};

pub use self::command::{Folder, Outcome, Process, tagwire};
pub use self::gateway::Gateway;
pub use self::http::{Reply, request};
use crate::sim::Line;

/// Only a failing test waits this long, so it can be generous to a loaded machine.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Waits until `probe` succeeds. Its last error is shown if it never does.
#[track_caller]
pub fn wait_for<T, E: Debug>(what: &str, mut probe: impl FnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match probe() {
            Ok(found) => return found,
            Err(last) => assert!(
                start.elapsed() < TIMEOUT,
                "gave up waiting for {what}; last seen: {last:?}"
            ),
        }
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()).ok_or(false));
}

/// A loopback port that was free a moment ago, for a server that cannot be given port 0.
pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// The table of a bus on a pty, at 9600 baud and 8E1. More keys may follow it.
pub fn serial_bus(id: &str, line: &Line) -> String {
    format!(
        "[bus.{id}]\nserial = {:?}\nbaud = 9600\nformat = \"8E1\"\n",
        line.path()
    )
}

/// The table of a Modbus TCP bus.
pub fn tcp_bus(id: &str, line: &Line) -> String {
    format!("[bus.{id}]\ntcp = \"{}\"\n", line.address())
}

/// The table of a device. More keys may follow it.
pub fn device(id: &str, bus: &str, profile: &str, address: u8) -> String {
    format!("[device.{id}]\nbus = \"{bus}\"\nprofile = \"{profile}\"\naddress = {address}\n")
}
