//! Mect MPT91. On Modbus it needs no code of its own.

mod dialect;

pub use dialect::PagedDialect;
