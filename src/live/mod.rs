//! The live table: what the plant looks like now. The buses write to it, and everything north of them reads it.

mod alarms;
mod bus;
mod deadband;
mod device;
mod locked;
mod tag;
mod update;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

pub use bus::{Bus, BusStatus, Direction, TraceFrame};
pub use device::{Device, DeviceState, DeviceStatus};
pub use tag::TagState;

use crate::model::{Event, Reading, TagIndex, Time, WriteRecord};

/// All devices and buses, and who wants to hear of their changes.
#[derive(Default)]
pub struct Plant {
    devices: RwLock<BTreeMap<Arc<str>, Arc<Device>>>,
    buses: RwLock<BTreeMap<Arc<str>, Arc<Bus>>>,
    listeners: RwLock<Vec<Arc<dyn Listener>>>,
}

/// Hears every notice, on the thread that makes it, after the live table has changed.
pub trait Listener: Send + Sync {
    /// Polling waits for this call. So put the notice into a bounded buffer, wake a task, and return.
    fn notify(&self, notice: &Notice);
}

#[derive(Clone)]
pub enum Notice {
    Update(Arc<Update>),
    /// The device's `status` changed.
    Status(Arc<Device>),
    /// Units, limits or identity texts of the device changed.
    Meta(Arc<Device>),
    Event(Arc<Event>),
    /// A write has its final record, `rejected` included.
    Write(Arc<WriteRecord>),
    /// A client that hears only notices has repeated the key of this final record.
    WriteRepeated(Arc<WriteRecord>),
    /// Devices were added, removed or replaced. An untouched device keeps its `Arc`.
    Layout,
}

/// The tags of one device that changed at one time, past their deadbands.
pub struct Update {
    pub device: Arc<Device>,
    pub time: Time,
    pub changes: Vec<(TagIndex, Reading)>,
}

impl Plant {
    pub fn listen(&self, listener: Arc<dyn Listener>) {
        self.listeners.write().push(listener);
    }

    pub fn announce(&self, notice: &Notice) {
        for listener in self.listeners.read().iter() {
            listener.notify(notice);
        }
    }

    pub fn device(&self, id: &str) -> Option<Arc<Device>> {
        self.devices.read().get(id).cloned()
    }

    /// In the order of their ids.
    pub fn devices(&self) -> Vec<Arc<Device>> {
        self.devices.read().values().cloned().collect()
    }

    pub fn bus(&self, id: &str) -> Option<Arc<Bus>> {
        self.buses.read().get(id).cloned()
    }

    /// In the order of their ids.
    pub fn buses(&self) -> Vec<Arc<Bus>> {
        self.buses.read().values().cloned().collect()
    }

    pub fn set_layout(&self, buses: &[Arc<Bus>], devices: &[Arc<Device>]) {
        *self.buses.write() = buses.iter().map(|bus| (bus.config.id.clone(), bus.clone())).collect();
        *self.devices.write() = devices
            .iter()
            .map(|device| (device.config.id.clone(), device.clone()))
            .collect();
        self.announce(&Notice::Layout);
    }
}
