//! The West MLC 9000+, a rack of loop controllers.

mod dialect;
mod driver;
mod write_assembly;

pub use dialect::RackDialect;
pub use driver::DRIVER;
