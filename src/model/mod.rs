//! The words that every layer shares.

mod backoff;
mod clock;
mod data_type;
mod event;
mod fault;
mod order;
mod protocol;
mod report;
mod role;
pub mod source;
mod span;
mod tag;
pub mod text;
mod time;
mod value;
mod write;

pub use backoff::Backoff;
pub use clock::{Clock, SystemClock, instant_now};
pub use data_type::DataType;
pub use event::{Event, EventKind};
pub use fault::{FaultCounts, FaultKind};
pub use order::{WriteOrder, WriteOutcome, WriteProgress};
pub use protocol::Protocol;
pub use report::{TagReading, TagReport};
pub use role::Role;
pub use span::{Service, Space, Span};
pub use tag::{Kind, Measure, Quality, Reading, TagIndex, TagMeta, ValueType};
pub use time::{Moment, Time, format_duration, parse_duration};
pub use value::{Scalar, Value};
pub use write::{MAX_REQUEST_DELAY, RejectionKind, WriteId, WriteMode, WriteRecord, WriteRejection, WriteState};

/// Declares an enum whose variants have the same fixed names in JSON, the database and messages.
macro_rules! named_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$meta])*
        #[derive(
            Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash,
            serde::Serialize, serde::Deserialize, utoipa::ToSchema,
        )]
        #[serde(rename_all = "snake_case")]
        pub enum $name {
            $($(#[$variant_meta])* $variant,)+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                Self::ALL.iter().copied().find(|known| known.name() == text).ok_or_else(|| {
                    let names: Vec<_> = Self::ALL.iter().map(|known| known.name()).collect();
                    format!("{text:?} is not one of {}", names.join(", "))
                })
            }
        }
    };
}
pub(crate) use named_enum;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_agree_with_json() {
        macro_rules! check {
            ($($name:ident),+) => {$(
                for variant in $name::ALL {
                    assert_eq!(serde_json::to_value(variant).unwrap(), variant.name());
                    assert_eq!(variant.name().parse(), Ok(*variant));
                }
            )+};
        }
        check!(EventKind, FaultKind, Kind, Measure, Quality, ValueType, WriteState);
    }
}
