//! The configuration, read and validated. Nothing later checks it again.

mod types;

pub use types::*;

/// Reads and validates a configuration file, with the profiles and secrets that it names.
pub fn load(_path: &std::path::Path) -> Result<Config, Vec<crate::source::Mistake>> {
    unimplemented!()
}
