//! The one type that holds every value of a tag, for consumers that declare it once.

use super::Value;

/// It follows from the profile alone, so it stays the same whatever the instrument's settings are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataType {
    Boolean,
    Int32,
    UInt32,
    Int64,
    UInt64,
    /// A single-precision number that is shown as the instrument sends it.
    Float32,
    /// Any other number, and every number that is or may be scaled. An integer beyond 2^53 has to be rounded.
    Float64,
    /// The name of a choice, or a date.
    Text,
}

impl DataType {
    /// The smallest type for all integers from `lowest` to `highest`.
    pub fn for_integers(lowest: i128, highest: i128) -> Self {
        let fits = |candidate: &Self| {
            candidate
                .integers()
                .is_some_and(|[min, max]| min <= lowest && highest <= max)
        };
        [Self::Int32, Self::UInt32, Self::Int64, Self::UInt64]
            .into_iter()
            .find(fits)
            .unwrap_or(Self::Float64)
    }

    /// The smallest type for the values of both. Two different types must both be numbers.
    pub fn union(self, other: Self) -> Self {
        match (self.integers(), other.integers()) {
            _ if self == other => self,
            (Some([min, max]), Some([other_min, other_max])) => {
                Self::for_integers(min.min(other_min), max.max(other_max))
            }
            _ => Self::Float64,
        }
    }

    pub fn holds(self, value: &Value) -> bool {
        match self {
            Self::Boolean => matches!(value, Value::Bool(_)),
            Self::Text => matches!(value, Value::Text(_)),
            Self::Float64 => value.as_f64().is_some(),
            // A `Value` has the digits that the `f32` prints, so the comparison goes through text.
            Self::Float32 => value
                .as_f64()
                .is_some_and(|number| (number as f32).to_string().parse() == Ok(number)),
            Self::Int32 | Self::UInt32 | Self::Int64 | Self::UInt64 => value
                .as_integer()
                .zip(self.integers())
                .is_some_and(|(number, [min, max])| (min..=max).contains(&number)),
        }
    }

    /// The lowest and the highest value of an integer type.
    fn integers(self) -> Option<[i128; 2]> {
        match self {
            Self::Int32 => Some([i32::MIN.into(), i32::MAX.into()]),
            Self::UInt32 => Some([0, u32::MAX.into()]),
            Self::Int64 => Some([i64::MIN.into(), i64::MAX.into()]),
            Self::UInt64 => Some([0, u64::MAX.into()]),
            Self::Boolean | Self::Float32 | Self::Float64 | Self::Text => None,
        }
    }
}
