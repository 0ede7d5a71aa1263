//! Wiring: starts the parts, reloads them and stops them.

use std::sync::Arc;

use tokio::sync::watch;

use crate::bus::Lines;
use crate::config::Config;
use crate::live::Plant;
use crate::store::Store;
use crate::writes::Writes;

/// What the north side works with.
#[derive(Clone)]
pub struct Gateway {
    /// Follows reloads. Keys that need a restart keep the values that they started with.
    pub config: watch::Receiver<Arc<Config>>,
    pub plant: Arc<Plant>,
    pub store: Arc<Store>,
    pub writes: Writes,
    pub lines: Lines,
    /// Turns true when the daemon stops: a part then says goodbye and returns.
    pub stopping: watch::Receiver<bool>,
}
