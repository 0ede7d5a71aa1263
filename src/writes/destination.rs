//! Which instrument, and which register in it, a write is meant for.
//!
//! A write is stored with this as text. It is handed to a bus only while the configuration still gives the same text.
//!
//! The text is part of the database's format. If its encoding changed, an upgrade would cancel every queued write.

use std::sync::Arc;

use serde_json::json;

use crate::config::Endpoint;
use crate::live::{Device, Plant};
use crate::model::{Service, Space, Span, TagIndex};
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
        let known = device.profile().tag(tag);
        let mut spans = Vec::from_iter(known.wire().map(|wire| wire.span));
        if let Some(Route::Frames(frames, _)) = known.writing.as_ref().map(|writing| &writing.route) {
            spans.extend(frames.iter().map(|frame| frame.span));
        }
        let text = encode_instrument(plant, &device) + &spans.into_iter().map(encode_span).collect::<String>();
        let over_network = plant
            .bus(&device.config.bus)
            .is_none_or(|bus| bus.config.endpoint.is_over_network());
        Self {
            device,
            tag,
            over_network,
            text,
        }
    }

    /// A write that the first release stored names no destination, and goes by its device's id.
    pub fn find(plant: &Plant, write: &StoredWrite) -> Result<Self, DestinationError> {
        let device = plant.device(&write.record.device).ok_or(DestinationError::Removed)?;
        let stored = write.destination.as_deref();
        if stored.is_some_and(|stored| !stored.starts_with(&encode_instrument(plant, &device))) {
            return Err(DestinationError::Changed);
        }
        let tag = device
            .profile()
            .find(&write.record.tag)
            .ok_or(DestinationError::Removed)?;
        let found = Self::of(plant, device, tag);
        if stored.is_some_and(|stored| stored != found.text) {
            Err(DestinationError::Changed)
        } else {
            Ok(found)
        }
    }
}

/// A JSON array. So no name can run into the next field, and no instrument's text is the start of another's.
fn encode_instrument(plant: &Plant, device: &Device) -> String {
    let config = &device.config;
    let endpoint = plant.bus(&config.bus).map(|bus| match &bus.config.endpoint {
        Endpoint::Serial(path) => format!("serial:{}", path.to_string_lossy()),
        Endpoint::Tcp(address) => format!("tcp:{address}"),
        Endpoint::SerialServer(address) => format!("serial_server:{address}"),
    });
    json!([config.bus, endpoint, config.address, config.profile_name]).to_string()
}

fn encode_span(
    Span {
        module,
        space,
        start,
        count,
    }: Span,
) -> String {
    let space = match space {
        Space::Input => json!("input"),
        Space::Holding => json!("holding"),
        Space::Coil => json!("coil"),
        Space::Discrete => json!("discrete"),
        Space::Status => json!("status"),
        Space::ByteTable(table) => json!(["table", table]),
        Space::Service(Service::Identify) => json!("identify"),
        Space::Service(Service::Version) => json!("version"),
        Space::Service(Service::State) => json!("state"),
        Space::Service(Service::Sample) => json!("sample"),
        Space::Service(Service::Save) => json!("save"),
        Space::Code { code, page } => json!(["code", code, page]),
    };
    json!([module, space, start, count]).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::writes::tests::plant;

    #[test]
    fn the_stored_text_never_changes() {
        let plant = plant();
        let pump = plant.device("pump").unwrap();
        let stop = pump.profile().find("command.stop").unwrap();
        let text = Destination::of(&plant, pump, stop).text;
        assert_eq!(text, r#"["b","tcp:127.0.0.1:1",1,"mps3000"][0,"holding",752,1]"#);

        let spaces = [
            Space::ByteTable(3),
            Space::Service(Service::Save),
            Space::Code {
                code: *b"SP",
                page: None,
            },
        ];
        assert_eq!(
            spaces.map(|space| encode_span(Span {
                module: 2,
                space,
                start: 4,
                count: 6
            })),
            [
                r#"[2,["table",3],4,6]"#,
                r#"[2,"save",4,6]"#,
                r#"[2,["code",[83,80],null],4,6]"#
            ]
        );
    }
}
