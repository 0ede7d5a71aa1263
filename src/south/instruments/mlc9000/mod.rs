//! The MLC 9000+, a rack of loop controllers.

mod driver;

pub use driver::DRIVER;
