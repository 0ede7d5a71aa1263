//! What a tag is, apart from where its bytes come from.

use std::sync::Arc;

use super::{Value, named_enum};

/// A tag's position in its device's profile. It holds until that device is reconfigured.
pub type TagIndex = usize;

/// A good value, or the reason why there is none. The error is never [`Quality::Good`].
pub type Reading = Result<Value, Quality>;

named_enum! {
    /// How a tag is used.
    Kind {
        Live = "live",
        Setting = "setting",
        Command = "command",
    }
}

named_enum! {
    /// Whether a value can be trusted, and if not, why. Only `good` comes with a value.
    Quality {
        Good = "good",
        Unread = "unread",
        CommLost = "comm_lost",
        Stale = "stale",
        Refused = "refused",
        SensorOpen = "sensor_open",
        SensorShort = "sensor_short",
        SensorFault = "sensor_fault",
        OverRange = "over_range",
        UnderRange = "under_range",
        Disabled = "disabled",
        Absent = "absent",
        NotApplicable = "not_applicable",
        Invalid = "invalid",
    }
}

impl Quality {
    pub fn of(reading: &Reading) -> Self {
        reading.as_ref().err().copied().unwrap_or(Self::Good)
    }
}

named_enum! {
    /// The type of a tag's values.
    ValueType {
        Number = "number",
        Boolean = "boolean",
        Choice = "choice",
        Text = "text",
    }
}

named_enum! {
    /// What a number stands for, where its unit does not tell.
    Measure {
        Level = "level",
        Difference = "difference",
        Total = "total",
    }
}

/// The part of a tag's description that may follow other tags, as a unit follows the °C/°F setting.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TagMeta {
    pub unit: Option<Arc<str>>,
    pub min: Option<Value>,
    pub max: Option<Value>,
    pub step: Option<Value>,
    /// Named values that may be written although they lie outside `min..=max`.
    pub special: Vec<(Arc<str>, Value)>,
    /// The instrument, as it is set up now, takes no write to this tag.
    pub locked: bool,
    /// Everything that the above depends on has been read.
    pub settled: bool,
}
