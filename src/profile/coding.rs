//! Between bytes on the wire and the number that they stand for.
//!
//! A *raw* is a span's bytes in one `u64`, most significant first whatever their order on the wire.

use rust_decimal::Decimal;
use serde::Deserialize;

use super::ascii;
use crate::model::{Quality, Space, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WireType {
    U8,
    U16,
    I16,
    U32,
    I32,
    U64,
    I64,
    F32,
    F64,
    /// Mect text such as `-5.6`.
    Decimal,
    /// Mect text such as `>0001`.
    Hex,
    /// Mect text such as `01.35`, for 95 minutes.
    Hhmm,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum ByteOrder {
    #[default]
    Abcd,
    Cdab,
    Badc,
    Dcba,
}

#[derive(Clone, Copy, Debug)]
pub struct Coding {
    pub wire_type: WireType,
    pub order: ByteOrder,
    /// The tag's own bits, if it is only a part of its word.
    pub field: Option<BitField>,
    pub invert: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BitField {
    pub lowest: u8,
    /// How many bits it has.
    pub bits: u8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    Whole(i128),
    Exact(Decimal),
    Float(f64),
}

impl WireType {
    pub const fn bytes(self) -> usize {
        match self {
            Self::U8 => 1,
            Self::U16 | Self::I16 | Self::Hex => 2,
            Self::U32 | Self::I32 | Self::F32 => 4,
            Self::U64 | Self::I64 | Self::F64 | Self::Decimal | Self::Hhmm => 8,
        }
    }

    pub const fn is_text(self) -> bool {
        matches!(self, Self::Decimal | Self::Hex | Self::Hhmm)
    }

    pub const fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }
}

impl ByteOrder {
    /// Converts between this order and big-endian, in either direction.
    fn arrange(self, bytes: &mut [u8]) {
        if matches!(self, Self::Cdab | Self::Dcba) {
            bytes.reverse();
        }
        if matches!(self, Self::Cdab | Self::Badc) {
            bytes.chunks_exact_mut(2).for_each(<[u8]>::reverse);
        }
    }
}

impl Coding {
    /// The raw in a span's `data`.
    pub fn load(self, space: Space, data: &[u8]) -> Result<u64, Quality> {
        if space.is_bits() {
            return Ok(data.iter().rev().fold(0, |raw, bit| raw << 1 | u64::from(*bit)));
        }
        match self.wire_type {
            WireType::Hex => ascii::read_hex(data).map(u64::from),
            WireType::Decimal => ascii::read_decimal(data).map(pack),
            WireType::Hhmm => ascii::read_minutes(data).map(u64::from),
            _ => {
                let mut bytes = [0; 8];
                let used = bytes
                    .get_mut(8_usize.wrapping_sub(data.len())..)
                    .ok_or(Quality::Invalid)?;
                used.copy_from_slice(data);
                self.order.arrange(used);
                Ok(u64::from_be_bytes(bytes))
            }
        }
    }

    /// The data that puts `raw` into `span`.
    pub fn store(self, span: Span, raw: u64) -> Vec<u8> {
        if span.space.is_bits() {
            return (0..span.count).map(|bit| (raw >> bit & 1) as u8).collect();
        }
        match self.wire_type {
            WireType::Hex => ascii::write_hex(raw as u16),
            WireType::Decimal => ascii::write_decimal(unpack(raw)),
            WireType::Hhmm => ascii::write_minutes(raw as u16),
            _ => {
                let mut bytes = raw.to_be_bytes()[8 - self.wire_type.bytes()..].to_vec();
                self.order.arrange(&mut bytes);
                bytes
            }
        }
    }

    pub fn number(self, raw: u64) -> Number {
        if let Some(BitField { lowest, .. }) = self.field {
            return Number::Whole(((raw & self.mask()) >> lowest).into());
        }
        match self.wire_type {
            WireType::I16 => Number::Whole((raw as i16).into()),
            WireType::I32 => Number::Whole((raw as i32).into()),
            WireType::I64 => Number::Whole((raw as i64).into()),
            // Converted through text, since widening an f32 would add digits that it never had.
            WireType::F32 => Number::Float(f32::from_bits(raw as u32).to_string().parse().unwrap_or(f64::NAN)),
            WireType::F64 => Number::Float(f64::from_bits(raw)),
            WireType::Decimal => Number::Exact(unpack(raw)),
            WireType::U8 | WireType::U16 | WireType::U32 | WireType::U64 | WireType::Hex | WireType::Hhmm => {
                Number::Whole(raw.into())
            }
        }
    }

    /// The lowest and highest count that fits. A count of Mect's decimal text is one in its last digit.
    pub fn counts(self, decimals: u8) -> Option<(i128, i128)> {
        let bits = self.field.map_or(8 * self.wire_type.bytes(), |field| field.bits.into());
        match self.wire_type {
            WireType::F32 | WireType::F64 => None,
            WireType::Decimal => Some(ascii::decimal_counts(decimals)),
            WireType::Hhmm => Some((0, ascii::MAX_MINUTES.into())),
            WireType::I16 | WireType::I32 | WireType::I64 if self.field.is_none() => {
                Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1))
            }
            WireType::I16 | WireType::I32 | WireType::I64 => Some((0, (1 << bits) - 1)),
            WireType::U8 | WireType::U16 | WireType::U32 | WireType::U64 | WireType::Hex => Some((0, (1 << bits) - 1)),
        }
    }

    /// The raw for a count, with zeros outside the field. `None` if it does not fit.
    pub fn raw_of_count(self, count: i128, decimals: u8) -> Option<u64> {
        self.counts(decimals)
            .filter(|(lowest, highest)| (lowest..=highest).contains(&&count))?;
        Some(match self.wire_type {
            WireType::Decimal => pack(Decimal::new(count as i64, decimals.into())),
            _ => (count as u64) << self.field.map_or(0, |field| field.lowest) & self.mask(),
        })
    }

    pub fn raw_of_float(self, number: f64) -> Option<u64> {
        match self.wire_type {
            WireType::F32 => Some(number as f32)
                .filter(|narrow| narrow.is_finite())
                .map(|narrow| narrow.to_bits().into()),
            _ => number.is_finite().then(|| number.to_bits()),
        }
    }

    /// `word` with this tag's part replaced by that of `raw`.
    pub fn merge(self, word: u64, raw: u64) -> u64 {
        word & !self.mask() | raw & self.mask()
    }

    fn mask(self) -> u64 {
        let whole = BitField {
            lowest: 0,
            bits: 8 * self.wire_type.bytes() as u8,
        };
        let BitField { lowest, bits } = self.field.unwrap_or(whole);
        u64::MAX >> (64 - bits) << lowest
    }
}

/// Six characters hold few enough digits to share a `u64` with their count of decimals.
fn pack(number: Decimal) -> u64 {
    ((number.mantissa() as i64) << 8 | i64::from(number.scale())) as u64
}

fn unpack(raw: u64) -> Decimal {
    Decimal::new(raw as i64 >> 8, (raw & 7) as u32)
}
