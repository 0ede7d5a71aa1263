//! Bringing the running lines and devices into step with a configuration, at the start and at each reload.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::config::Config;
use crate::live::{Bus, Device, Plant};
use crate::south::polled::Buses;
use crate::store::Store;

/// Keeps the history of the devices that are polled. The simulator has one that needs no database.
pub trait Recorder {
    async fn attach(&self, devices: &[Arc<Device>]);

    async fn detach(&self, devices: &[Arc<Device>]);
}

impl Recorder for Store {
    async fn attach(&self, devices: &[Arc<Device>]) {
        self.devices.attach(devices).await;
    }

    async fn detach(&self, devices: &[Arc<Device>]) {
        self.devices.detach(devices);
    }
}

/// Leaves what has not changed running as it is. Returns how many devices were added, changed or removed.
pub async fn apply(config: &Config, plant: &Plant, store: &impl Recorder, lines: &Buses) -> usize {
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let wanted_buses: HashMap<&str, _> = config.buses.iter().map(|bus| (&*bus.id, bus)).collect();
    let kept_bus = |id: &str| plant.bus(id).filter(|bus| wanted_buses.get(id) == Some(&&bus.config));
    let buses: Vec<_> =
        config.buses.iter().map(|bus| kept_bus(&bus.id).unwrap_or_else(|| Arc::new(Bus::new(bus.clone())))).collect();
    let mut added = Vec::new();
    let mut devices = Vec::new();
    for wanted in &config.devices {
        let kept =
            plant.device(&wanted.id).filter(|device| device.config == *wanted && kept_bus(&wanted.bus).is_some());
        devices.push(kept.unwrap_or_else(|| {
            let device = Arc::new(Device::new(wanted.clone()));
            added.push(device.clone());
            device
        }));
    }
    let mut removed = plant.devices();
    let staying: HashSet<usize> = devices.iter().map(|device| Arc::as_ptr(device).addr()).collect();
    removed.retain(|old| !staying.contains(&Arc::as_ptr(old).addr()));

    // All that goes has gone before anything comes, so an instrument or a port never has two owners.
    lines.remove(&removed).await;
    lines.close(|id| kept_bus(id).is_none()).await;
    store.detach(&removed).await;
    store.attach(&added).await;
    for bus in buses.iter().filter(|bus| kept_bus(&bus.config.id).is_none()) {
        lines.open(bus.clone());
    }
    plant.set_layout(&buses, &devices);
    lines.add(&added).await;
    added.len() + removed.iter().filter(|old| plant.device(old.id()).is_none()).count()
}

/// `new`, with the running values of the keys that need a restart. Those that differ are named in the log.
pub fn keep_fixed_keys(mut new: Config, running: &Config) -> Result<Config, String> {
    if !running.http.listen.ip().is_loopback() && new.http.tokens.is_empty() {
        return Err(format!(
            "the gateway listens on {} until it is restarted, so it needs a token",
            running.http.listen
        ));
    }
    fn keep<T: Clone + PartialEq>(key: &str, new: &mut T, running: &T) {
        if new != running {
            tracing::warn!("{key} has changed, which takes effect only at a restart");
            new.clone_from(running);
        }
    }
    keep("gateway.id", &mut new.gateway.id, &running.gateway.id);
    keep("gateway.data_dir", &mut new.gateway.data_dir, &running.gateway.data_dir);
    keep("http.listen", &mut new.http.listen, &running.http.listen);
    keep("http.cert_file or http.key_file", &mut new.http.tls, &running.http.tls);
    match (&mut new.mqtt, &running.mqtt) {
        (Some(new), Some(running)) => {
            keep("mqtt.url", &mut (&new.host, new.port, new.tls), &(&running.host, running.port, running.tls));
            keep("mqtt.username", &mut new.username, &running.username);
            keep("mqtt.password", &mut new.password, &running.password);
            keep("mqtt.ca_file", &mut new.ca_file, &running.ca_file);
            keep("mqtt.cert_file or mqtt.key_file", &mut new.identity, &running.identity);
            keep("mqtt.prefix", &mut new.prefix, &running.prefix);
            keep("mqtt.writes", &mut new.writes, &running.writes);
            keep("mqtt.require_time", &mut new.require_time, &running.require_time);
            keep("mqtt.home_assistant", &mut new.home_assistant, &running.home_assistant);
            keep("mqtt.tag_topics", &mut new.tag_topics, &running.tag_topics);
            keep("mqtt.backfill", &mut new.backfill, &running.backfill);
            new.clone_from(running);
        }
        (new, running) => keep("the mqtt table", new, running),
    }
    Ok(new)
}
