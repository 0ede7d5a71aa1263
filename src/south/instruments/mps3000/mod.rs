//! The MPS 3000 motor protection relay.

mod driver;

pub use driver::DRIVER;
