//! The APOELMOS MRS 01 controller.

mod dialect;
mod driver;
pub mod identify;

pub(super) use dialect::SamplingDialect;
pub(super) use driver::DRIVER;
