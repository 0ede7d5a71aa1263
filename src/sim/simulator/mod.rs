//! The whole gateway in simulated time, against a site and faults that are drawn from one seed.
//!
//! ```text
//!  clients ──> gateway ──> line: network ─> relay ─> wire ──> site: the instruments of `crate::sim`
//!     │           │                          │
//!     │          disk                        │
//!     └───────────┴────────> judge <─────────┘
//! ```
//!
//! The `gateway` is the real buses and the real write queue, on a paused Tokio runtime that a kill simply drops. All
//! the rest is the `world`: plain state and a list of coming events, with no tasks. It outlives the gateway.
//!
//! A run is a storm of `faults`, and then a calm in which everything must recover. `bounds` has the limits beyond
//! which no gateway can keep the promises. `docs/development/testing.md` says how to run it.

mod bounds;
mod clients;
mod dice;
mod disk;
mod events;
mod faults;
mod gateway;
mod incidents;
mod judge;
mod line;
mod scene;
mod site;
mod story;
mod tests;
mod totals;
mod world;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::judge::Finding;
use self::story::Story;
use self::totals::Totals;
use self::world::World;

/// What came of one seed.
struct Run {
    /// The first broken promise, which ended the run.
    finding: Option<Finding>,
    totals: Totals,
    story: Story,
}

fn run(seed: u64, story: Story) -> Run {
    let world = Arc::new(Mutex::new(World::draw(seed, story)));
    while !world.lock().is_over() {
        gateway::run_process(&world);
        world.lock().pass_downtime();
    }
    world.lock().conclude()
}

const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
