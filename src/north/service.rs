//! What the daemon, `/readyz` and `/metrics` need from a service.

use futures_util::future::BoxFuture;

use super::Gateway;
use crate::api::GatewayInfo;
use crate::config::Config;

/// Runs a service until the gateway stops. If it ends earlier, the daemon exits with an error.
pub type ServiceTask = BoxFuture<'static, ()>;

/// One way for clients to reach the tags. A service that is off has no task, no problem and no metrics.
pub trait Service: Send + Sync {
    /// For messages, such as `the MQTT client`.
    fn name(&self) -> &'static str;

    /// Called once. Returns `None` if the service is off. The error says what to fix.
    fn start(&self, gateway: &Gateway) -> Result<Option<ServiceTask>, String>;

    /// Called at a reload. Gives `new` the running values of the keys that need a restart. An error refuses the reload.
    fn keep_restart_keys(&self, new: &mut Config, running: &Config) -> Result<(), String>;

    /// Why the service cannot do its work now. The gateway is then not ready.
    fn problem(&self) -> Option<String> {
        None
    }

    fn metrics(&self) -> Vec<Metric> {
        Vec::new()
    }

    /// Fills in the service's own part of the gateway's description, if it has one.
    fn describe(&self, _info: &mut GatewayInfo) {}
}

/// One series of `/metrics`.
pub struct Metric {
    /// Without the prefix `tagwire_`. A counter's name ends in `_total`.
    pub name: &'static str,
    pub help: &'static str,
    pub value: u64,
}

/// Puts the running value of a key back, and warns if the new one differed.
pub fn keep_until_restart<T: Clone + PartialEq>(key: &str, new: &mut T, running: &T) {
    if new != running {
        tracing::warn!("{key} has changed, which takes effect only at a restart");
        new.clone_from(running);
    }
}
