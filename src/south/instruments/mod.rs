//! Code that only one instrument needs, in one folder for each instrument.
//!
//! A *profile driver* adds to what the bytes mean. A *dialect* adds to how they are asked for.

pub(super) mod mlc9000;
pub(super) mod mm453;
pub(super) mod mps3000;
pub(super) mod mpt91;
pub(super) mod mrs01;
#[cfg(test)]
mod tests;

use super::polled::{Dialect, PlainDialect};
use crate::model::Protocol;
use crate::profile::Profile;
use crate::profile::driver::DriverKind;

/// Every driver that a profile can name.
pub const DRIVERS: &[DriverKind] = &[mps3000::DRIVER, mrs01::DRIVER, mlc9000::DRIVER];

/// The dialect in which a device with this profile is spoken to.
pub(super) fn dialect(profile: &Profile) -> &'static dyn Dialect {
    match profile.protocol {
        Protocol::Modbus { .. } if profile.modules.is_empty() => &PlainDialect,
        Protocol::Modbus { .. } => &mlc9000::RackDialect,
        Protocol::Mect { .. } => &mpt91::PagedDialect,
        Protocol::Apoelmos { .. } => &mrs01::SamplingDialect,
    }
}
