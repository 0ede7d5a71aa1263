//! History as bytes. No I/O. `docs/development/storage-formats.md` has the formats, which every later release must read.

mod aggregate;
pub mod bytes;
pub mod chunk;
pub mod journal;
mod point;
mod series;
#[cfg(test)]
mod tests;

pub use aggregate::Aggregate;
pub use point::Point;
pub use series::{PackedSeries, Series};

/// A tag's number within its device. Unlike a `TagIndex`, it never changes.
pub type TagNumber = usize;

/// Stored bytes are not what was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Corruption(pub &'static str);
