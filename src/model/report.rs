//! What a bus has learnt about a device's tags, on its way to the live table.

use std::sync::Arc;

use super::{Reading, TagIndex, TagMeta};

/// What a bus has learnt about a device's tags from one exchange.
#[derive(Default)]
pub struct TagReport {
    pub readings: Vec<TagReading>,
    pub metas: Vec<(TagIndex, Arc<TagMeta>)>,
}

pub struct TagReading {
    pub tag: TagIndex,
    pub reading: Reading,
    /// The instrument has just answered for this tag itself.
    pub answered: bool,
    /// If it has changed, a write of ours did that.
    pub ours: bool,
}
