//! The driver for buses on which the gateway asks and one device answers.
//!
//! Only `task` does I/O. Everything that decides takes the time as an argument, so it also runs in simulated time.
//!
//! | Module | Decides |
//! |---|---|
//! | `scheduler`, `arbiter` | Which device gets the next frame. `docs/development/scheduler.md` has the policy |
//! | `station` | What one device sends next and when, and whether it is online |
//! | `poller`, `plan` | Which of a device's blocks is read next, and how tags are joined into blocks |
//! | `job` | The steps of one write |
//! | `unanswered` | Whose reply a reply is |
//! | `reconnect` | When the port or connection is opened |

mod arbiter;
mod dialect;
mod forecast;
pub mod job;
mod plan;
mod poller;
mod probe_timer;
mod reconnect;
mod scheduler;
mod station;
mod stats;
mod task;
#[cfg(test)]
mod tests;
mod turn;
mod unanswered;

pub use dialect::{Dialect, PlainDialect};
pub use forecast::{Forecast, PlannedRead, forecast};
pub use task::PolledBus;
