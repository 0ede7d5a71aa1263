//! Makes the running buses and devices match a configuration, at the start and at each reload.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::config::Config;
use crate::live::{Bus, Device, Plant};
use crate::south::Buses;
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
pub async fn apply(config: &Config, plant: &Plant, store: &impl Recorder, buses: &Buses) -> usize {
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let wanted_buses: HashMap<&str, _> = config.buses.iter().map(|bus| (&*bus.id, bus)).collect();
    let kept_bus = |id: &str| plant.bus(id).filter(|bus| wanted_buses.get(id) == Some(&&bus.config));
    let new_buses: Vec<_> = config
        .buses
        .iter()
        .map(|bus| kept_bus(&bus.id).unwrap_or_else(|| Arc::new(Bus::new(bus.clone()))))
        .collect();
    let mut added = Vec::new();
    let mut devices = Vec::new();
    for wanted in &config.devices {
        let kept = plant
            .device(&wanted.id)
            .filter(|device| device.config == *wanted && kept_bus(&wanted.bus).is_some());
        devices.push(kept.unwrap_or_else(|| {
            let device = Arc::new(Device::new(wanted.clone()));
            added.push(device.clone());
            device
        }));
    }
    let mut removed = plant.devices();
    let staying: HashSet<usize> = devices.iter().map(|device| Arc::as_ptr(device).addr()).collect();
    removed.retain(|old| !staying.contains(&Arc::as_ptr(old).addr()));

    // Everything old is removed before anything new is added, so an instrument or a port never has two owners.
    buses.remove(&removed).await;
    buses.close(|id| kept_bus(id).is_none()).await;
    store.detach(&removed).await;
    store.attach(&added).await;
    for bus in new_buses.iter().filter(|bus| kept_bus(&bus.config.id).is_none()) {
        buses.open(bus.clone());
    }
    plant.set_layout(&new_buses, &devices);
    buses.add(&added).await;
    added.len() + removed.iter().filter(|old| plant.device(old.id()).is_none()).count()
}
