//! Mect MPT91. On Modbus it needs no code of its own.

mod dialect;
pub mod identify;

pub(super) use dialect::PagedDialect;
