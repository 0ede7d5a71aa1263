//! The APOELMOS MRS 01 controller.

mod dialect;
mod driver;

pub use dialect::SamplingDialect;
pub use driver::DRIVER;
