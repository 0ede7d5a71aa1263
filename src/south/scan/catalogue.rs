//! What the built-in profiles say about their instruments, so that a scan states no rule a second time.

use crate::config::LineSettings;
use crate::profile::file::ProtocolName;
use crate::profile::{self, Profile, Site, Timing};
use crate::south::instruments::DRIVERS;

pub struct Catalogue(Vec<(String, Profile)>);

impl Catalogue {
    pub fn new() -> Result<Self, String> {
        let load = |source: crate::model::source::Source| match Profile::from_toml(&source, &Site::default(), DRIVERS) {
            Ok(profile) => Ok((source.name, profile)),
            Err(errors) => Err(format!("the built-in profile {} is broken: {errors:?}", source.name)),
        };
        profile::built_in_names()
            .filter_map(profile::built_in)
            .map(load)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    fn get(&self, name: &str) -> Option<&Profile> {
        self.0
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, profile)| profile)
    }

    /// Timing that suits every instrument, with the longest timeout that the gateway would allow one.
    pub fn strictest(&self) -> Timing {
        self.0
            .iter()
            .fold(Timing::default(), |all, (_, Profile { timing, .. })| Timing {
                timeout: all.timeout.max(timing.timeout),
                spacing: all.spacing.max(timing.spacing),
                after_write: all.after_write.max(timing.after_write),
                module_gap: all.module_gap.max(timing.module_gap),
            })
    }

    /// Whether the instrument can be set to `line`.
    pub fn allows(&self, name: &str, line: LineSettings) -> bool {
        self.get(name)
            .is_some_and(|profile| profile.bauds.contains(&line.baud) && profile.formats.contains(&line.format()))
    }

    pub fn is_spoken(&self, protocol: ProtocolName, line: LineSettings) -> bool {
        match protocol {
            ProtocolName::Modbus => true,
            ProtocolName::Mect => self.allows("mpt91", line),
            ProtocolName::Fdl => self.allows("mrs01", line),
        }
    }

    pub fn rack_slots(&self) -> u8 {
        self.get("mlc9000").map_or(0, |rack| rack.module_addresses)
    }

    /// The loop module with this product identifier, as `options.modules` names it.
    pub fn loop_module(&self, product: u16) -> Option<String> {
        let rack = self.get("mlc9000")?;
        let choices = &rack.tag(rack.find("m1.product")?).choices;
        choices
            .iter()
            .find(|(_, code)| *code == i64::from(product))
            .map(|(name, _)| name.to_uppercase())
    }
}
