//! The MPS 3000 motor protection relay.

mod driver;
pub mod identify;

pub(super) use driver::DRIVER;
