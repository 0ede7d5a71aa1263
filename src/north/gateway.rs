//! What a service works with.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::watch;

use super::{Hub, ProgramLocks, Service};
use crate::config::Config;
use crate::live::{Device, Plant};
use crate::model::WriteRecord;
use crate::profile::LogSample;
use crate::store::Store;
use crate::writes::Writes;

/// The running gateway, as its services see it.
#[derive(Clone)]
pub struct Gateway {
    /// Follows reloads. Keys that need a restart keep the values that they started with.
    pub config: watch::Receiver<Arc<Config>>,
    pub plant: Arc<Plant>,
    pub hub: Arc<Hub>,
    pub store: Arc<Store>,
    pub writes: Writes,
    pub program_locks: ProgramLocks,
    pub buses: Arc<dyn BusRequests>,
    /// Every service, including those that are off.
    pub services: Arc<[Box<dyn Service>]>,
    /// Turns true when the daemon stops. Each service then finishes its work and returns.
    pub stopping: watch::Receiver<bool>,
}

/// All that a service may ask of a bus. Writes do not belong here: they go through the queue.
pub trait BusRequests: Send + Sync {
    /// Has every setting of the device read again. It does not wait for the reads.
    fn refresh<'a>(&'a self, device: &'a Arc<Device>) -> BoxFuture<'a, ()>;

    /// Downloads the instrument's own log, oldest first.
    fn download_log<'a>(&'a self, device: &'a Arc<Device>) -> BoxFuture<'a, Result<Vec<LogSample>, String>>;
}

impl Gateway {
    /// Returns once the gateway is stopping.
    pub async fn stop_requested(&self) {
        let _ = self.stopping.clone().wait_for(|stopping| *stopping).await;
    }

    /// The record once it is final, or as it stands after `wait` or when the gateway stops.
    pub async fn write_outcome(&self, record: WriteRecord, wait: Duration) -> WriteRecord {
        tokio::select! {
            record = self.writes.outcome(record.clone(), wait) => record,
            () = self.stop_requested() => self.writes.outcome(record, Duration::from_millis(1)).await,
        }
    }

    /// Why the gateway is not ready. It is ready if the list is empty.
    pub fn problems(&self) -> Vec<String> {
        let storage = self.store.health();
        let mut problems: Vec<String> = storage.fault.into_iter().chain(storage.oversize).collect();
        problems.extend(self.services.iter().filter_map(|service| service.problem()));
        if !self.writes.is_running() {
            problems.push("the write queue has stopped, so no write is taken".to_owned());
        }
        if *self.stopping.borrow() {
            problems.push("the gateway is stopping".to_owned());
        }
        problems
    }
}
