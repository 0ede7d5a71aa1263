//! "At most once", as a type.

use crate::model::WriteId;

/// Permission to send one frame of one write.
///
/// Only the queue can make one, and it does so after it has stored the write as `sent`. A permit cannot be cloned, and
/// sending the frame consumes it. So each frame that changes an instrument was first counted on disk.
#[derive(Debug)]
pub struct SendPermit {
    write: WriteId,
}

impl SendPermit {
    pub(super) fn new(write: WriteId) -> Self {
        Self { write }
    }

    #[cfg(test)]
    pub fn without_a_queue(write: WriteId) -> Self {
        Self { write }
    }

    pub fn write(&self) -> WriteId {
        self.write
    }
}
