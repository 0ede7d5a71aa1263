//! Everything that talks to instruments.

pub mod instruments;
pub mod link;
pub mod polled;
pub mod protocol;
pub mod scan;
