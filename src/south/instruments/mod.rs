//! Code that only one instrument needs, in one folder for each instrument.

mod mlc9000;
mod mps3000;
mod mrs01;
#[cfg(test)]
mod tests;

use crate::profile::driver::DriverKind;

/// Every driver that a profile can name.
pub const DRIVERS: &[DriverKind] = &[mps3000::DRIVER, mrs01::DRIVER, mlc9000::DRIVER];
