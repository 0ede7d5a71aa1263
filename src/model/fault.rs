//! What can go wrong on a bus.

use super::named_enum;

named_enum! {
    /// A kind of trouble on a bus. `noise`, `echo` and `late` need not spoil an exchange.
    FaultKind {
        Timeout = "timeout",
        Truncated = "truncated",
        Corrupt = "corrupt",
        Foreign = "foreign",
        Late = "late",
        Noise = "noise",
        Echo = "echo",
        Busy = "busy",
        Gateway = "gateway",
        Refused = "refused",
        Link = "link",
    }
}

impl FaultKind {
    /// What was seen, and what usually causes it.
    pub const fn explanation(self) -> &'static str {
        match self {
            Self::Timeout => "no reply; check the device's power, wiring, address, baud rate and parity",
            Self::Truncated => "a reply broke off; check the termination and the adapter's direction control",
            Self::Corrupt => "a reply was damaged; likely wrong parity or baud rate, or two devices on one address",
            Self::Foreign => "a frame did not answer our request; likely two masters on the line, or a slow device",
            Self::Late => "a reply came after its timeout and was dropped; raise the device's timeout",
            Self::Noise => "stray bytes around a frame; check the line's bias resistors and shield",
            Self::Echo => "the echo does not match the bus's echo setting; set echo = true only for an echoing adapter",
            Self::Busy => "the device says that it is busy",
            Self::Gateway => "the Modbus gateway cannot reach the device behind it; check its address and wiring",
            Self::Refused => "the device refused a request; check the addresses in its profile or register map",
            Self::Link => "the port or connection failed",
        }
    }
}

/// A count for each [`FaultKind`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FaultCounts([u64; FaultKind::ALL.len()]);

impl FaultCounts {
    pub fn add(&mut self, kind: FaultKind) {
        self.0[kind as usize] += 1;
    }

    pub fn iter(&self) -> impl Iterator<Item = (FaultKind, u64)> {
        FaultKind::ALL.iter().copied().zip(self.0)
    }
}
