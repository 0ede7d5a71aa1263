//! A reading as a kind and a 64-bit number, which is what compresses well.

use super::Corruption;
use super::bytes::{Input, MALFORMED, put_bytes, put_signed};
use crate::model::{Quality, Reading, Value};

/// A kind up to this is a count of decimal places, and the number holds the digits.
pub const MAX_PLACES: u8 = 15;
const UNSIGNED: u8 = 16;
const FLOAT: u8 = 17;
const BOOLEAN: u8 = 18;
pub const TEXT: u8 = 19;
/// What a tag held before its first sample. From here on, a kind has no number.
const NOTHING: u8 = 31;
/// The first of [`QUALITIES`].
const UNREAD: u8 = 32;

/// Their order is stored: add only to the end.
const QUALITIES: [Quality; 13] = [
    Quality::Unread,
    Quality::CommLost,
    Quality::Stale,
    Quality::Refused,
    Quality::SensorOpen,
    Quality::SensorShort,
    Quality::SensorFault,
    Quality::OverRange,
    Quality::UnderRange,
    Quality::Disabled,
    Quality::Absent,
    Quality::NotApplicable,
    Quality::Invalid,
];

/// Up to here an `f64` holds every integer, so dividing by a power of ten gives the nearest `f64`.
const EXACT: u64 = 1 << 53;
const POWERS: [f64; MAX_PLACES as usize + 1] = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point<'a> {
    pub kind: u8,
    pub number: i64,
    /// Empty unless the kind is text.
    pub text: &'a str,
}

impl<'a> Point<'a> {
    pub const NOTHING: Self = Self::plain(NOTHING, 0);
    /// Marks the start of a time in which the tag was not recorded.
    pub const GAP: Self = Self::plain(UNREAD, 0);

    pub const fn plain(kind: u8, number: i64) -> Self {
        Self { kind, number, text: "" }
    }

    pub fn of(reading: Result<&'a Value, Quality>) -> Self {
        match reading {
            Ok(Value::Int(number)) => Self::plain(0, *number),
            Ok(Value::Float(number)) => Self::float(*number),
            Ok(Value::Bool(state)) => Self::plain(BOOLEAN, (*state).into()),
            Ok(Value::Uint(number)) => Self::plain(UNSIGNED, number.cast_signed()),
            Ok(Value::Text(text)) => Self {
                kind: TEXT,
                number: 0,
                text,
            },
            Err(quality) => Self::plain(
                UNREAD + QUALITIES.iter().position(|known| *known == quality).unwrap_or(0) as u8,
                0,
            ),
        }
    }

    /// As the shortest decimal that reads back exactly, or else as its bits.
    fn float(number: f64) -> Self {
        for places in 1..=MAX_PLACES {
            let power = POWERS[usize::from(places)];
            let digits = (number * power + 0.5_f64.copysign(number)) as i64;
            if digits.unsigned_abs() > EXACT {
                break;
            }
            if digits as f64 / power == number {
                return Self::plain(places, digits);
            }
        }
        Self::plain(FLOAT, number.to_bits().cast_signed())
    }

    pub fn reading(self) -> Reading {
        match self.kind {
            0 => Ok(Value::Int(self.number)),
            UNSIGNED => Ok(Value::Uint(self.number.cast_unsigned())),
            BOOLEAN => Ok(Value::Bool(self.number != 0)),
            TEXT => Ok(Value::text(self.text)),
            NOTHING => Err(Quality::Unread),
            UNREAD.. => Err(QUALITIES
                .get(usize::from(self.kind - UNREAD))
                .copied()
                .unwrap_or(Quality::Invalid)),
            _ => self.as_f64().and_then(Value::float).ok_or(Quality::Invalid),
        }
    }

    /// Numbers, and booleans as 0 and 1.
    pub fn as_f64(self) -> Option<f64> {
        match self.kind {
            0..=MAX_PLACES => Some(self.number as f64 / POWERS[usize::from(self.kind)]),
            UNSIGNED => Some(self.number.cast_unsigned() as f64),
            FLOAT => Some(f64::from_bits(self.number.cast_unsigned())),
            BOOLEAN => Some(self.number as f64),
            _ => None,
        }
    }

    /// The integer itself, which an `f64` may only come close to.
    pub fn as_integer(self) -> Option<i128> {
        match self.kind {
            0 => Some(self.number.into()),
            UNSIGNED => Some(self.number.cast_unsigned().into()),
            _ => None,
        }
    }

    pub fn is_good(self) -> bool {
        self.kind < NOTHING
    }

    pub fn is_text(self) -> bool {
        self.kind == TEXT
    }

    /// A gap, or the time before the first sample.
    pub fn is_blank(self) -> bool {
        matches!(self.kind, NOTHING | UNREAD)
    }

    /// The same value with that many decimal places, if it can have them.
    pub fn with_places(self, places: u8) -> Self {
        if self.kind >= places {
            return self;
        }
        let digits = self.number.checked_mul(POWERS[usize::from(places - self.kind)] as i64);
        digits
            .filter(|digits| digits.unsigned_abs() <= EXACT)
            .map_or(self, |digits| Self::plain(places, digits))
    }

    pub fn put(self, out: &mut Vec<u8>) {
        out.push(self.kind);
        self.put_content(out);
    }

    pub fn put_content(self, out: &mut Vec<u8>) {
        match self.kind {
            TEXT => put_bytes(out, self.text.as_bytes()),
            NOTHING.. => {}
            _ => put_signed(out, self.number),
        }
    }

    pub fn take(input: &mut Input<'a>) -> Result<Self, Corruption> {
        Self::take_content(input.byte()?, input)
    }

    pub fn take_content(kind: u8, input: &mut Input<'a>) -> Result<Self, Corruption> {
        match kind {
            ..TEXT => Ok(Self::plain(kind, input.signed()?)),
            TEXT => Ok(Self {
                kind,
                number: 0,
                text: input.text()?,
            }),
            NOTHING.. => Ok(Self::plain(kind, 0)),
            _ => Err(MALFORMED),
        }
    }
}
