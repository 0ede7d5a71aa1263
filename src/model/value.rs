//! A tag's value in engineering units.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use serde::{Deserialize, Serialize, de};
use utoipa::openapi::RefOr;
use utoipa::openapi::schema::{ObjectBuilder, Schema, SchemaType, Type};

/// Every number has one form, so `==` compares values: build them with [`Value::float`], [`Value::integer`] or
/// [`Value::decimal`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Value {
    Bool(bool),
    Int(i64),
    /// Only for integers above `i64::MAX`.
    Uint(u64),
    /// Finite, and not a whole number that an `f64` holds exactly.
    Float(f64),
    /// The name of a choice, or a date.
    Text(Arc<str>),
}

/// Up to here an `f64` holds every integer.
const MAX_EXACT_INTEGER: i64 = 1 << 53;

impl Value {
    /// `None` for NaN and the infinities.
    pub fn float(number: f64) -> Option<Self> {
        let whole = number.fract() == 0.0 && number.abs() <= MAX_EXACT_INTEGER as f64;
        number.is_finite().then_some(if whole {
            Self::Int(number as i64)
        } else {
            Self::Float(number)
        })
    }

    pub fn integer(number: i128) -> Self {
        match (i64::try_from(number), u64::try_from(number)) {
            (Ok(signed), _) => Self::Int(signed),
            (_, Ok(unsigned)) => Self::Uint(unsigned),
            _ => Self::Float(number as f64),
        }
    }

    /// The value that prints as `number` does, with no float noise.
    pub fn decimal(number: Decimal) -> Self {
        let number = number.normalize();
        let (digits, places) = (number.mantissa(), number.scale());
        if places == 0 {
            Self::integer(digits)
        } else if digits.abs() <= i128::from(MAX_EXACT_INTEGER) && places <= 18 {
            // Both sides are exact, so the quotient is the nearest f64.
            Self::Float(digits as f64 / 10_i64.pow(places) as f64)
        } else {
            number
                .to_string()
                .parse()
                .ok()
                .and_then(Self::float)
                .unwrap_or(Self::Int(0))
        }
    }

    /// Reads a number as people and JSON write it. Integers stay exact, `13.0` included.
    pub fn parse_number(text: &str) -> Option<Self> {
        let plain = |c: u8| c.is_ascii_digit() || matches!(c, b'+' | b'-' | b'.' | b'e' | b'E');
        let float: f64 = text.bytes().all(plain).then(|| text.parse().ok())??;
        let has_digits = text
            .bytes()
            .take_while(|c| !matches!(c, b'e' | b'E'))
            .any(|c| matches!(c, b'1'..=b'9'));
        if float == 0.0 && has_digits {
            return None;
        }
        let whole = text
            .split_once('.')
            .filter(|(_, tail)| tail.bytes().all(|c| c == b'0'))
            .map_or(text, |cut| cut.0);
        whole.parse().ok().map(Self::integer).or_else(|| Self::float(float))
    }

    pub fn text(text: &str) -> Self {
        Self::Text(text.into())
    }

    /// `None` for booleans and text.
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Int(number) => Some(number as f64),
            Self::Uint(number) => Some(number as f64),
            Self::Float(number) => Some(number),
            Self::Bool(_) | Self::Text(_) => None,
        }
    }

    /// `None` for anything but an integer.
    pub fn as_integer(&self) -> Option<i128> {
        match *self {
            Self::Int(number) => Some(number.into()),
            Self::Uint(number) => Some(number.into()),
            Self::Float(_) | Self::Bool(_) | Self::Text(_) => None,
        }
    }

    /// The number as it prints, if a decimal can hold all of it.
    pub fn as_decimal(&self) -> Option<Decimal> {
        match *self {
            Self::Int(number) => Some(number.into()),
            Self::Uint(number) => Some(number.into()),
            Self::Float(number) => Decimal::from_str_exact(&number.to_string()).ok(),
            Self::Bool(_) | Self::Text(_) => None,
        }
    }

    /// Orders two numbers; integers exactly.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        let whole = |value: &Self| match *value {
            Self::Int(number) => Some(i128::from(number)),
            Self::Uint(number) => Some(i128::from(number)),
            Self::Float(number) if number.fract() == 0.0 => number.to_i128(),
            _ => None,
        };
        match (whole(self), whole(other)) {
            (Some(left), Some(right)) => Some(left.cmp(&right)),
            _ => self.as_f64()?.partial_cmp(&other.as_f64()?),
        }
    }
}

/// The bare value: as in JSON, but text has no quotes.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(state) => state.fmt(f),
            Self::Int(number) => number.fmt(f),
            Self::Uint(number) => number.fmt(f),
            Self::Float(number) if !(1e-6..1e21).contains(&number.abs()) => fmt::LowerExp::fmt(number, f),
            Self::Float(number) => number.fmt(f),
            Self::Text(text) => f.pad(text),
        }
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Value;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a number, true, false or a name")
            }

            fn visit_bool<E>(self, state: bool) -> Result<Value, E> {
                Ok(Value::Bool(state))
            }

            fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
                Ok(Value::Int(number))
            }

            fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
                Ok(Value::integer(number.into()))
            }

            fn visit_i128<E>(self, number: i128) -> Result<Value, E> {
                Ok(Value::integer(number))
            }

            fn visit_f64<E: de::Error>(self, number: f64) -> Result<Value, E> {
                Value::float(number).ok_or_else(|| E::custom("the number must be finite"))
            }

            fn visit_str<E>(self, text: &str) -> Result<Value, E> {
                Ok(Value::text(text))
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

impl utoipa::PartialSchema for Value {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new()
            .schema_type(SchemaType::from_iter([Type::Number, Type::Boolean, Type::String]))
            .description(Some(
                "A number in engineering units, a boolean, the name of a choice, or a date.",
            ))
            .into()
    }
}

impl utoipa::ToSchema for Value {}

/// [`Value`], for the documents of the API: utoipa takes any type of that name for arbitrary JSON.
pub type Scalar = Value;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tenths_print_without_noise() {
        for raw in 0..=u16::MAX {
            let exact = Decimal::new(raw.into(), 1);
            assert_eq!(
                serde_json::to_string(&Value::decimal(exact)).unwrap(),
                exact.normalize().to_string()
            );
        }
    }

    #[test]
    fn numbers_are_read_exactly() {
        assert_eq!(Value::parse_number("13.0"), Some(Value::Int(13)));
        assert_eq!(Value::parse_number("1e2"), Some(Value::Int(100)));
        assert_eq!(Value::parse_number("-0.5"), Some(Value::Float(-0.5)));
        assert_eq!(
            Value::parse_number("9007199254740993.00"),
            Some(Value::Int(9_007_199_254_740_993))
        );
        assert_eq!(Value::parse_number("18446744073709551615"), Some(Value::Uint(u64::MAX)));
        for text in ["", "nan", "inf", "1e999", "1e-999", "1,5", "0x10", "1_0", "--1", "."] {
            assert_eq!(Value::parse_number(text), None, "{text:?}");
        }
    }

    #[test]
    fn large_integers_compare_exactly() {
        assert_eq!(
            Value::Uint(u64::MAX).compare(&Value::Uint(u64::MAX - 1)),
            Some(Ordering::Greater)
        );
        assert_eq!(
            Value::Uint(u64::MAX).compare(&Value::integer(1 << 64)),
            Some(Ordering::Less)
        );
        assert_eq!(Value::Int(1).compare(&Value::Float(1.5)), Some(Ordering::Less));
        assert_eq!(Value::Int(1).compare(&Value::Bool(true)), None);
    }
}
