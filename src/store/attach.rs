//! Starts and stops the recording of devices. A new device inherits the state of the last one that had its id.

use std::collections::HashMap;
use std::sync::Arc;

use super::buffer::SharedBuffer;
use super::database::Database;
use super::events::{EventLog, OFFLINE};
use super::recorder::Recording;
use super::scan::Recent;
use super::signals::Signals;
use super::{StoreError, last_values};
use crate::live::Device;
use crate::model::{Time, Value};

/// The state that a new device inherits, from the device that it replaces or from the database.
#[derive(Default)]
struct RestoredState {
    last_good: HashMap<Arc<str>, (Value, Time)>,
    /// The active alarms and [`OFFLINE`], each with the time at which it began.
    conditions: Vec<(Arc<str>, Time)>,
}

/// Decides which devices have their history recorded.
pub struct RecordedDevices {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    events: Arc<EventLog>,
    signals: Arc<Signals>,
}

impl RecordedDevices {
    pub(super) fn new(
        database: Arc<Database>,
        buffer: Arc<SharedBuffer>,
        events: Arc<EventLog>,
        signals: Arc<Signals>,
    ) -> Self {
        Self {
            database,
            buffer,
            events,
            signals,
        }
    }

    /// Registers new devices before they are polled, and restores their last values, active alarms and `offline_since`.
    /// A device whose id is already attached replaces that one.
    pub async fn attach(&self, devices: &[Arc<Device>]) {
        for device in devices {
            let (predecessor, is_known) = {
                let mut buffer = self.buffer.lock();
                let is_known = buffer.recorders.contains_key(device.id());
                let now = self.buffer.now();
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
            let restored = match predecessor {
                Some(predecessor) => Ok(RestoredState::of(&predecessor)),
                None => self.load_state(device.id(), is_known).await,
            };
            match restored {
                Ok(restored) => self.restore(device, restored),
                Err(error) => tracing::warn!("{}: its last values and alarms are not restored: {error}", device.id()),
            }
        }
        self.signals.flush.notify_one();
    }

    /// These devices are no longer polled: their history has a gap from now on.
    pub fn detach(&self, devices: &[Arc<Device>]) {
        let mut buffer = self.buffer.lock();
        let now = self.buffer.now();
        let tick = buffer.timeline.stamp(now.time, now);
        for device in devices {
            if let Some(recorder) = buffer
                .recorders
                .get_mut(device.id())
                .filter(|recorder| recorder.records(device))
            {
                recorder.stop(tick);
            }
        }
    }

    async fn load_state(&self, id: &str, is_known: bool) -> Result<RestoredState, StoreError> {
        // Even an unknown device may have conditions, because an event can be stored before its device's row.
        let conditions = self.events.conditions(id).await?;
        if !is_known {
            return Ok(RestoredState {
                conditions,
                ..RestoredState::default()
            });
        }
        let mut db = self.database.reader().await?;
        let (recent, periods) = {
            let buffer = self.buffer.lock();
            (
                Recent::of(&buffer, &buffer.recorders[id]),
                buffer.timeline.periods().clone(),
            )
        };
        let values = self.database.read(last_values::load(&mut db, &recent, periods).await)?;
        let named = recent
            .catalog
            .names
            .iter()
            .zip(values)
            .filter_map(|(name, value)| Some((name.clone(), value?)));
        Ok(RestoredState {
            last_good: named.collect(),
            conditions,
        })
    }

    fn restore(&self, device: &Device, mut restored: RestoredState) {
        device.restore_last_good(|name| restored.last_good.remove(name));
        for (name, since) in restored.conditions {
            if *name == *OFFLINE {
                device.restore_outage(since);
            } else if let Some(alarm) = device
                .profile()
                .find(&name)
                .filter(|tag| device.profile().tag(*tag).alarm)
            {
                device.restore_alarm(alarm, since);
            } else {
                self.events.end_condition(&device.config.id, name);
            }
        }
    }
}

impl RestoredState {
    fn of(device: &Device) -> Self {
        let state = device.state();
        let values = device.tags().iter().zip(&state.tags);
        let alarms = state
            .alarms
            .active
            .iter()
            .map(|(tag, since)| (device.profile().tag(*tag).name.clone(), *since));
        Self {
            last_good: values
                .filter_map(|(tag, tag_state)| Some((tag.name.clone(), tag_state.last_good.clone()?)))
                .collect(),
            conditions: alarms
                .chain(state.offline_since.map(|since| (OFFLINE.into(), since)))
                .collect(),
        }
    }
}
