//! Whether a raw is one of the patterns that a profile gives for `raw`.

use super::coding::{Coding, Number, WireType};
use crate::model::Value;

impl Coding {
    /// A pattern matches the number that the tag's own bits stand for, or the bits of its whole span, signed or not.
    pub(super) fn matches(self, raw: u64, pattern: &Value) -> bool {
        let same_single = |number: f64| self.wire_type == WireType::F32 && number as f32 == f32::from_bits(raw as u32);
        self.number(raw).value().as_ref() == Some(pattern)
            || self.bit_pattern(pattern) == Some(raw)
            || pattern.as_f64().is_some_and(same_single)
    }

    /// Whether any raw matches `pattern`.
    pub(super) fn can_match(self, pattern: &Value) -> bool {
        match self.wire_type {
            WireType::F32 => pattern.as_f64().is_some_and(|number| (number as f32).is_finite()),
            WireType::F64 | WireType::Decimal => true,
            _ => self.holds_count(pattern) || self.bit_pattern(pattern).is_some(),
        }
    }

    fn holds_count(self, pattern: &Value) -> bool {
        pattern
            .as_integer()
            .zip(self.counts(0))
            .is_some_and(|(count, (lowest, highest))| (lowest..=highest).contains(&count))
    }

    /// `pattern` as the bits of the whole span. A pattern that fits the tag's field is about that field alone.
    fn bit_pattern(self, pattern: &Value) -> Option<u64> {
        if matches!(self.wire_type, WireType::Decimal | WireType::Hhmm) || self.holds_count(pattern) {
            return None;
        }
        let width = 8 * self.wire_type.bytes() as u32;
        let number = pattern
            .as_integer()
            .filter(|number| (-(1 << (width - 1))..1 << width).contains(number))?;
        Some(number as u64 & u64::MAX >> (64 - width))
    }
}

impl Number {
    /// `None` for NaN and the infinities.
    pub(super) fn value(self) -> Option<Value> {
        match self {
            Self::Whole(number) => Some(Value::integer(number)),
            Self::Exact(number) => Some(Value::decimal(number)),
            Self::Float(number) => Value::float(number),
        }
    }
}
