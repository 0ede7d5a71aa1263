//! Which instrument, and which register in it, a write is meant for.
//!
//! A write is stored with this as text. It is handed to a bus only while the configuration still gives the same text.

use std::fmt::Write;
use std::sync::Arc;

use crate::live::{Device, Plant};
use crate::model::TagIndex;
use crate::profile::Route;
use crate::store::StoredWrite;

pub struct Destination {
    pub device: Arc<Device>,
    pub tag: TagIndex,
    pub over_network: bool,
    pub text: String,
}

/// Why a write has no destination any more.
pub enum DestinationError {
    /// Its device or its tag has left the configuration.
    Removed,
    /// Its names now stand for another instrument or register.
    Changed,
}

impl Destination {
    pub fn of(plant: &Plant, device: Arc<Device>, tag: TagIndex) -> Self {
        let mut text = instrument(plant, &device);
        let known = device.profile().tag(tag);
        let mut places = Vec::from_iter(known.wire().map(|wire| wire.place));
        if let Some(Route::Frames(frames, _)) = known.writing.as_ref().map(|writing| &writing.route) {
            places.extend(frames.iter().map(|frame| frame.place));
        }
        for place in places {
            let _ = write!(text, " {place};");
        }
        let over_network = plant.bus(&device.config.bus).is_none_or(|bus| bus.config.endpoint.is_over_network());
        Self { device, tag, over_network, text }
    }

    /// A write that the first release stored names no destination, and goes by its device's id.
    pub fn find(plant: &Plant, write: &StoredWrite) -> Result<Self, DestinationError> {
        let device = plant.device(&write.record.device).ok_or(DestinationError::Removed)?;
        let stored = write.destination.as_deref();
        if stored.is_some_and(|stored| !stored.starts_with(&instrument(plant, &device))) {
            return Err(DestinationError::Changed);
        }
        let tag = device.profile().find(&write.record.tag).ok_or(DestinationError::Removed)?;
        let found = Self::of(plant, device, tag);
        if stored.is_some_and(|stored| stored != found.text) { Err(DestinationError::Changed) } else { Ok(found) }
    }
}

fn instrument(plant: &Plant, device: &Device) -> String {
    let config = &device.config;
    let endpoint = plant.bus(&config.bus).map(|bus| bus.config.endpoint.to_string()).unwrap_or_default();
    format!("bus {} at {endpoint}; address {}; profile {};", config.bus, config.address, config.profile_name)
}
