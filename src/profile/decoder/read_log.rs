//! The order in which tags were read. Replies are numbered, and their numbers serve as a clock.

use super::TagRaw;
use super::table::TagTable;
use crate::model::{Quality, TagIndex};

pub struct ReadLog {
    latest: u64,
    /// For each tag, the last reply that contained it.
    read_in: Vec<u64>,
}

impl ReadLog {
    pub fn new(tags: usize) -> Self {
        Self {
            latest: 0,
            read_in: vec![0; tags],
        }
    }

    pub fn add_reply(&mut self, raws: &[TagRaw]) {
        self.latest += 1;
        for raw in raws {
            self.read_in[raw.tag] = self.latest;
        }
    }

    pub fn latest(&self) -> u64 {
        self.latest
    }

    pub fn last_read(&self, tag: TagIndex) -> u64 {
        self.read_in[tag]
    }

    /// Whether `input` still has to be read in or after this `reply`. Nothing waits for a tag that cannot be read,
    /// since its bad quality already reaches the tags that depend on it.
    pub fn is_awaited(&self, table: &TagTable, input: TagIndex, reply: u64) -> bool {
        self.read_in[input] < reply && matches!(table.raw(input), Ok(_) | Err(Quality::Unread))
    }
}
