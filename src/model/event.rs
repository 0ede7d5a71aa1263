//! Things that happened in the plant.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Time, named_enum};

named_enum! {
    /// What happened. `setting_changed` is a change made at the instrument, not through the gateway.
    EventKind {
        AlarmRaised = "alarm_raised",
        AlarmCleared = "alarm_cleared",
        DeviceOffline = "device_offline",
        DeviceOnline = "device_online",
        SettingChanged = "setting_changed",
    }
}

/// Something that happened to a device or to one of its tags.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Event {
    pub time: Time,
    #[schema(value_type = String)]
    pub device: Arc<str>,
    /// Null for an event of the whole device.
    #[schema(value_type = Option<String>, required)]
    pub tag: Option<Arc<str>>,
    pub kind: EventKind,
    pub message: String,
}
