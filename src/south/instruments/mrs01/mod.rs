//! The MRS 01 controller.

mod driver;

pub use driver::DRIVER;
