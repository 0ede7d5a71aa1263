//! The rack speaks plain Modbus, but some of its tags must be written through the write assembly.

use super::write_assembly::WriteAssembly;
use crate::profile::Profile;
use crate::south::polled::Dialect;
use crate::south::polled::job::IndirectRoute;

pub struct RackDialect;

impl Dialect for RackDialect {
    fn indirect_route(&self, profile: &Profile) -> Option<Box<dyn IndirectRoute>> {
        Some(Box::new(WriteAssembly::new(profile)))
    }
}
