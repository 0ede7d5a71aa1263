//! Finds where a request ends in a stream that may carry several protocols.

use std::time::Duration;

use super::modbus;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Modbus,
}

impl Protocol {
    const ALL: [Self; 1] = [Self::Modbus];

    /// The length of the whole, sound request with which `bytes` starts.
    fn request_length(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::Modbus => modbus::request_length(bytes),
        }
    }

    /// False only for a sound request of another protocol, which may well start with a byte that suits this one.
    pub fn may_own(self, frame: &[u8]) -> bool {
        let is_sound = |protocol: Self| protocol.request_length(frame) == Some(frame.len());
        is_sound(self) || !Self::ALL.into_iter().any(is_sound)
    }
}

/// The length of the whole, sound request with which `bytes` starts, in any protocol.
pub fn request_length(bytes: &[u8]) -> Option<usize> {
    Protocol::ALL.into_iter().find_map(|protocol| protocol.request_length(bytes))
}

/// How long to wait for the rest of an unfinished request.
pub fn patience(_bytes: &[u8]) -> Duration {
    Duration::from_millis(50)
}
