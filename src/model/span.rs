//! Addresses inside an instrument.

use std::fmt;

/// A numbered space inside an instrument.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Space {
    Input,
    Holding,
    Coil,
    Discrete,
    /// The byte of Modbus function 7.
    Status,
    /// A table that is addressed by the byte. The APOELMOS protocol calls it a chart.
    ByteTable(u8),
    Service(Service),
    /// A Mect parameter. A `page` must be selected just before.
    Code {
        code: [u8; 2],
        page: Option<u8>,
    },
}

/// An APOELMOS service that takes no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Service {
    Identify,
    Version,
    /// The measured value and the relays.
    State,
    /// A write takes a sample, and a read returns it.
    Sample,
    Save,
}

impl Space {
    /// How many bytes of data one address stands for. A coil is one byte, 0 or 1.
    pub const fn width(self) -> usize {
        match self {
            Self::Input | Self::Holding => 2,
            Self::Coil | Self::Discrete | Self::Status | Self::ByteTable(_) | Self::Service(_) => 1,
            Self::Code { .. } => 6,
        }
    }

    pub const fn is_bits(self) -> bool {
        match self {
            Self::Coil | Self::Discrete => true,
            Self::Input | Self::Holding | Self::Status | Self::ByteTable(_) | Self::Service(_) | Self::Code { .. } => {
                false
            }
        }
    }
}

/// A run of addresses: what one request reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    /// Added to the device's address; 0 for the device itself.
    pub module: u8,
    pub space: Space,
    pub start: u16,
    pub count: u16,
}

impl Span {
    /// On the device itself.
    pub const fn new(space: Space, start: u16, count: u16) -> Self {
        Self {
            module: 0,
            space,
            start,
            count,
        }
    }

    /// One past the last address.
    pub const fn end(self) -> u32 {
        self.start as u32 + self.count as u32
    }

    pub const fn bytes(self) -> usize {
        self.count as usize * self.space.width()
    }

    /// Whether they share an address, on whichever module.
    pub fn overlaps(self, other: Self) -> bool {
        self.space == other.space && u32::from(self.start) < other.end() && u32::from(other.start) < self.end()
    }

    /// Whether every address of `inner` lies in this, on whichever module.
    pub fn covers(self, inner: Self) -> bool {
        self.space == inner.space && self.start <= inner.start && inner.end() <= self.end()
    }

    /// The part of this span's `data` that belongs to `inner`.
    pub fn slice(self, data: &[u8], inner: Self) -> Option<&[u8]> {
        let from = usize::from(inner.start.checked_sub(self.start)?) * self.space.width();
        data.get(from..from + inner.bytes())
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.module != 0 {
            write!(f, "module {} ", self.module)?;
        }
        match self.space {
            Space::Input => f.write_str("input")?,
            Space::Holding => f.write_str("holding")?,
            Space::Coil => f.write_str("coil")?,
            Space::Discrete => f.write_str("discrete")?,
            Space::ByteTable(table) => write!(f, "chart {table} byte")?,
            Space::Status => return f.write_str("status byte"),
            Space::Service(service) => return f.write_str(&format!("{service:?} service").to_lowercase()),
            Space::Code { code, page: None } => return write!(f, "code {}", code.escape_ascii()),
            Space::Code { code, page: Some(page) } => return write!(f, "code {} of page {page}", code.escape_ascii()),
        }
        match self.count {
            0 | 1 => write!(f, " {}", self.start),
            _ => write!(f, " {}..{}", self.start, self.end() - 1),
        }
    }
}
