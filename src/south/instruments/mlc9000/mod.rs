//! The West MLC 9000+, a rack of loop controllers.

mod dialect;
mod driver;
pub mod identify;
mod write_assembly;

pub(super) use dialect::RackDialect;
pub(super) use driver::DRIVER;
