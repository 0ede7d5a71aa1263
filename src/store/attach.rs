//! Devices come and go, and each takes up where its namesake left off.

use std::collections::HashMap;
use std::sync::Arc;

use super::events::{OFFLINE, load_conditions};
use super::recorder::Recording;
use super::scan::Recent;
use super::{Store, StoreError, last_values};
use crate::live::Device;
use crate::model::{Time, Value};

/// What a device leaves to the next one with its id.
#[derive(Default)]
struct Legacy {
    last_good: HashMap<Arc<str>, (Value, Time)>,
    /// Active alarms, and [`OFFLINE`].
    conditions: Vec<(Arc<str>, Time)>,
}

impl Store {
    /// Registers new devices before they are polled, and restores their last values, active alarms and `offline_since`.
    /// A device whose id is already attached replaces that one.
    pub async fn attach(&self, devices: &[Arc<Device>]) {
        for device in devices {
            let (predecessor, is_known) = {
                let mut buffer = self.buffer.lock();
                let is_known = buffer.recorders.contains_key(device.id());
                let now = self.now();
                let tick = buffer.timeline.stamp(now.time, now);
                let recorder = buffer.recorder(&device.config.id);
                if recorder.records(device) {
                    continue;
                }
                if recorder.recording != Recording::Off {
                    recorder.stop(tick);
                }
                (recorder.attach(device), is_known)
            };
            let legacy = match predecessor {
                Some(predecessor) => Ok(Legacy::of(&predecessor)),
                None => self.load_legacy(device.id(), is_known).await,
            };
            match legacy {
                Ok(legacy) => self.restore(device, legacy),
                Err(error) => tracing::warn!("{}: its last values and alarms are not restored: {error}", device.id()),
            }
        }
        self.wake.flush.notify_one();
    }

    /// These devices are no longer polled: their history has a gap from now on.
    pub async fn detach(&self, devices: &[Arc<Device>]) {
        let mut buffer = self.buffer.lock();
        let now = self.now();
        let tick = buffer.timeline.stamp(now.time, now);
        for device in devices {
            if let Some(recorder) = buffer.recorders.get_mut(device.id()).filter(|recorder| recorder.records(device)) {
                recorder.stop(tick);
            }
        }
    }

    async fn load_legacy(&self, id: &str, is_known: bool) -> Result<Legacy, StoreError> {
        // An event may have been stored ahead of its device's row.
        let mut db = self.database.quick_reader().await?;
        let conditions = self.database.read(load_conditions(&mut db, id).await)?;
        drop(db);
        if !is_known {
            return Ok(Legacy { conditions, ..Legacy::default() });
        }
        let mut db = self.database.reader().await?;
        let (recent, eras) = {
            let buffer = self.buffer.lock();
            (Recent::of(&buffer, &buffer.recorders[id]), buffer.timeline.eras().clone())
        };
        let values = self.database.read(last_values::load(&mut db, &recent, eras).await)?;
        let named = recent.catalogue.names.iter().zip(values).filter_map(|(name, value)| Some((name.clone(), value?)));
        Ok(Legacy { last_good: named.collect(), conditions })
    }

    fn restore(&self, device: &Device, mut legacy: Legacy) {
        let mut state = device.state();
        for (tag, cell) in device.tags().iter().zip(&mut state.tags).filter(|(_, cell)| cell.last_good.is_none()) {
            cell.last_good = legacy.last_good.remove(&tag.name);
        }
        for (name, since) in legacy.conditions {
            if *name == *OFFLINE {
                state.offline_since = Some(since);
            } else if let Some(alarm) = device.profile().find(&name).filter(|tag| device.profile().tag(*tag).alarm) {
                state.alarms.active.insert(alarm, since);
            } else {
                self.buffer.lock().events.end_condition(&device.config.id, name);
            }
        }
    }
}

impl Legacy {
    fn of(device: &Device) -> Self {
        let state = device.state();
        let values = device.tags().iter().zip(&state.tags);
        let alarms = state.alarms.active.iter().map(|(tag, since)| (device.profile().tag(*tag).name.clone(), *since));
        Self {
            last_good: values.filter_map(|(tag, cell)| Some((tag.name.clone(), cell.last_good.clone()?))).collect(),
            conditions: alarms.chain(state.offline_since.map(|since| (OFFLINE.into(), since))).collect(),
        }
    }
}
