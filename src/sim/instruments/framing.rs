//! Finds where a request ends in a stream that may carry several protocols.

use std::time::Duration;

use super::modbus;
use super::mpt91::mect;
use super::mrs01::fdl;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Modbus,
    Mect,
    Fdl,
}

impl Protocol {
    const ALL: [Self; 3] = [Self::Modbus, Self::Mect, Self::Fdl];

    /// The length of the whole, valid request with which `bytes` starts.
    fn request_length(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::Modbus => modbus::request_length(bytes),
            Self::Mect => mect::request_length(bytes),
            Self::Fdl => fdl::open_frame(bytes).map(|telegram| telegram.length),
        }
    }

    /// False only for a valid request of another protocol, which may well start with a byte that suits this one.
    pub fn may_own(self, frame: &[u8]) -> bool {
        let is_valid = |protocol: Self| protocol.request_length(frame) == Some(frame.len());
        is_valid(self) || !Self::ALL.into_iter().any(is_valid)
    }
}

/// The length of the whole, valid request with which `bytes` starts. A request's first bytes can pass for a shorter
/// one of another protocol, so the longest counts.
pub fn request_length(bytes: &[u8]) -> Option<usize> {
    Protocol::ALL
        .into_iter()
        .filter_map(|protocol| protocol.request_length(bytes))
        .max()
}

/// How long to wait for the rest of an unfinished request.
pub fn timeout(bytes: &[u8]) -> Duration {
    if mect::address(bytes).is_some() {
        mect::TIME_LIMIT
    } else {
        Duration::from_millis(50)
    }
}
