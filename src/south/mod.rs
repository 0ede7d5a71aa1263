//! Everything that talks to instruments.
//!
//! | Module | Job |
//! |---|---|
//! | `buses`, `driver` | Start a driver for each bus, and pass messages to it |
//! | `polled` | The driver for buses on which the gateway asks and a device answers |
//! | `instruments` | What is one instrument's own |
//! | `link` | Sends one request, and finds its reply |
//! | `protocol` | Requests and replies as bytes |
//! | `transport` | Serial ports and TCP connections |
//! | `scan` | Looks for devices on a bus |

mod buses;
mod driver;
pub mod instruments;
mod link;
mod polled;
pub mod protocol;
pub mod scan;
pub mod transport;

use std::sync::Arc;

pub use buses::Buses;
pub use polled::{Forecast, PlannedRead};
pub use transport::SystemConnector;

use crate::config::{BusConfig, DeviceConfig};

/// How a bus will fare with these devices, if they always answer.
pub fn forecast(bus: &Arc<BusConfig>, devices: &[Arc<DeviceConfig>]) -> Forecast {
    polled::forecast(bus, devices, instruments::dialect)
}
