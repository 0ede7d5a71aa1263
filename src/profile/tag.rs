//! A tag with every name in it resolved.

use std::sync::Arc;
use std::time::Duration;

use rust_decimal::Decimal;
use serde::Deserialize;

use super::coding::Coding;
use super::plausible::Plausible;
use crate::model::{DataType, Kind, Measure, Quality, Span, TagIndex, Value, ValueType, WriteMode};

#[derive(Debug)]
pub struct Tag {
    pub name: Arc<str>,
    pub description: Box<str>,
    /// The site's own name for it.
    pub label: Option<Box<str>>,
    pub kind: Kind,
    /// Holds every value that the tag can ever have.
    pub data_type: DataType,
    /// Names with their codes, in the order of the codes.
    pub choices: Arc<[(Arc<str>, i64)]>,
    pub primary: bool,
    pub alarm: bool,
    /// The tag whose value tells why this alarm is raised.
    pub cause: Option<TagIndex>,
    pub measure: Measure,
    /// It changes by itself, so it raises no `setting_changed` event and is left out of backups.
    pub volatile: bool,
    /// Smaller changes are neither published nor stored.
    pub deadband: Option<f64>,
    pub poll: Poll,
    /// A setting that is read every few seconds, if the bus has time for it.
    pub watched: bool,
    pub origin: Origin,
    /// The first always holds; the others apply in order.
    pub cases: Box<[Case]>,
    pub quality: Box<[QualityRule]>,
    pub plausible: Option<Box<Plausible>>,
    /// `None` for a tag that is read-only whatever the configuration says.
    pub writing: Option<Box<Writing>>,
}

/// How often a tag is read. The most frequent comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Poll {
    Fast,
    Slow,
    Settings,
    Demand,
}

/// Where a tag's value comes from.
#[derive(Debug)]
pub enum Origin {
    Wire(Wire),
    /// The value of the tag that its writes go to.
    Target,
    /// From the tags for year, month, day, hour and minute.
    Date([TagIndex; 5]),
    /// Worked out by the profile's driver.
    Derived,
    /// Whether another tag has passed one of the site's alarm limits.
    Limit(AlarmLimit),
    Command,
}

#[derive(Debug)]
pub struct Wire {
    pub span: Span,
    pub coding: Coding,
    pub zero: i64,
    pub divisor: Option<Operand>,
    /// A second address that holds the same value and is quicker to read.
    pub mirror: Option<Mirror>,
}

/// A word, or one bit of it, in a data assembly.
#[derive(Clone, Copy, Debug)]
pub struct Mirror {
    pub span: Span,
    pub bit: Option<u8>,
}

/// A limit on the tag that is its alarm's `cause`.
#[derive(Clone, Copy, Debug)]
pub struct AlarmLimit {
    pub high: bool,
    pub limit: f64,
    pub hysteresis: f64,
    pub delay: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Operand {
    Fixed(Decimal),
    Tag(TagIndex),
}

/// Holds if every clause does.
#[derive(Clone, Debug, Default)]
pub struct Condition(pub Box<[Clause]>);

#[derive(Clone, Debug)]
pub struct Clause {
    /// `None` is the tag's own raw number.
    pub subject: Option<TagIndex>,
    pub any_of: Box<[Value]>,
}

#[derive(Debug)]
pub struct QualityRule {
    pub when: Condition,
    pub quality: Quality,
}

#[derive(Debug, Default)]
pub struct Case {
    pub when: Condition,
    pub scale: Option<Decimal>,
    pub offset: Option<Decimal>,
    /// Empty for none.
    pub unit: Option<Arc<str>>,
    /// For a boolean.
    pub invert: Option<bool>,
    pub target: Option<TagIndex>,
    pub limits: Option<Box<Limits>>,
}

/// What a case says about writing. `None` keeps what an earlier case said.
#[derive(Debug, Default)]
pub struct Limits {
    pub locked: Option<bool>,
    pub decimals: Option<u8>,
    pub min: Option<Vec<Bound>>,
    pub max: Option<Vec<Bound>>,
    pub step: Option<Decimal>,
    pub special: Option<Vec<(Arc<str>, Value)>>,
    pub rules: Option<Vec<Rule>>,
    /// Choices that may not be written.
    pub except: Option<Vec<Value>>,
}

#[derive(Clone, Debug)]
pub enum Bound {
    Fixed(Value),
    /// This many steps of the number on the wire.
    Counts(i64),
    Tag(TagIndex),
    Lower([TagIndex; 2]),
    Higher([TagIndex; 2]),
    /// The distance between two tags, times a factor.
    Distance([TagIndex; 2], Decimal),
}

/// A rule between the value to be written and another tag.
#[derive(Debug)]
pub struct Rule {
    pub relation: Relation,
    pub other: TagIndex,
    /// The minimum distance, if there is one.
    pub by: Option<Bound>,
}

#[derive(Clone, Copy, Debug)]
pub enum Relation {
    Below,
    Above,
    ApartFrom,
}

#[derive(Debug)]
pub struct Writing {
    pub mode: WriteMode,
    /// Every value is hazardous, and no pattern in `writable` covers the tag.
    pub hazardous: bool,
    /// Only these values are hazardous. A pattern in `writable` covers the tag, with a warning.
    pub hazardous_values: Vec<Value>,
    pub requires: Vec<Requirement>,
    /// Writing this withdraws the tag's queued writes.
    pub stop_value: Option<Value>,
    pub route: Route,
    /// The site's limits, on top of the instrument's.
    pub site_min: Option<Value>,
    pub site_max: Option<Value>,
    /// Tags that the instrument may change along with this one.
    pub resets: Vec<TagIndex>,
    /// Tags whose queued writes this command withdraws.
    pub cancels: Vec<TagIndex>,
    /// This command makes the settings permanent.
    pub saves: bool,
}

/// A range in which another tag must lie before one of `values` may be written.
#[derive(Debug)]
pub struct Requirement {
    pub values: Vec<Value>,
    pub tag: TagIndex,
    pub min: Value,
    pub max: Value,
    /// The tag that shows the same register after the write.
    pub becomes: Option<TagIndex>,
}

/// Where a write goes.
#[derive(Debug, Default)]
pub enum Route {
    /// Where the tag is read.
    #[default]
    Direct,
    Coil(Span),
    /// Through a data assembly, which would overwrite a direct write.
    Assembly(Mirror),
    /// A command's frames, and the silence after the last.
    Frames(Vec<CommandFrame>, Duration),
}

#[derive(Debug)]
pub struct CommandFrame {
    pub span: Span,
    pub coding: Coding,
    pub payload: Payload,
}

#[derive(Clone, Copy, Debug)]
pub enum Payload {
    Empty,
    Fixed(i64),
    Clock(ClockField),
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClockField {
    Year,
    Month,
    Day,
    Weekday,
    Hour,
    Minute,
    Second,
}

impl Tag {
    /// The type as users see it.
    pub fn value_type(&self) -> ValueType {
        use DataType::*;
        match self.data_type {
            Boolean => ValueType::Boolean,
            Text if self.choices.is_empty() => ValueType::Text,
            Text => ValueType::Choice,
            Int32 | UInt32 | Int64 | UInt64 | Float32 | Float64 => ValueType::Number,
        }
    }

    pub fn wire(&self) -> Option<&Wire> {
        match &self.origin {
            Origin::Wire(wire) => Some(wire),
            _ => None,
        }
    }

    /// The module that holds it; 0 for the device itself.
    pub fn module(&self) -> u8 {
        self.wire().map_or(0, |wire| wire.span.module)
    }

    pub fn hazardous(&self) -> bool {
        self.writing.as_ref().is_some_and(|writing| writing.hazardous)
    }

    pub fn hazardous_values(&self) -> &[Value] {
        self.writing.as_ref().map_or(&[], |writing| &writing.hazardous_values)
    }

    pub fn write_mode(&self) -> WriteMode {
        self.writing
            .as_ref()
            .map_or(WriteMode::Verified, |writing| writing.mode)
    }

    pub fn requirements(&self) -> &[Requirement] {
        self.writing.as_ref().map_or(&[], |writing| &writing.requires)
    }

    /// Whether a write of `value` is sent at most once, promptly, and ahead of ordinary values.
    pub fn is_urgent(&self, value: &Value) -> bool {
        self.kind == Kind::Command || self.hazardous() || self.hazardous_values().contains(value)
    }

    /// Whether it is written through another address than its own.
    pub fn is_written_indirectly(&self) -> bool {
        self.writing
            .as_ref()
            .is_some_and(|writing| matches!(writing.route, Route::Assembly(_)))
    }

    /// Whether a write of `new` takes the place of a queued write of `old`. Two presses of a button are two presses,
    /// and urgent writes keep their order. An urgent write overtakes an ordinary one, so of those two only the newer
    /// may stay.
    pub fn supersedes(&self, new: &Value, old: &Value) -> bool {
        self.write_mode() != WriteMode::Once && !(self.is_urgent(new) && self.is_urgent(old))
    }

    /// The site's label, or else the name.
    pub fn title(&self) -> &str {
        self.label.as_deref().unwrap_or(&self.name)
    }
}

impl Condition {
    pub fn subjects(&self) -> impl Iterator<Item = TagIndex> {
        self.0.iter().filter_map(|clause| clause.subject)
    }
}

impl Case {
    /// Whether it affects what a value read means, and not only on what may be written.
    pub fn converts(&self) -> bool {
        self.scale.is_some()
            || self.offset.is_some()
            || self.unit.is_some()
            || self.invert.is_some()
            || self.target.is_some()
    }

    /// Whether it sets more than the unit.
    pub fn moves_range(&self) -> bool {
        self.scale.is_some() || self.offset.is_some() || self.target.is_some() || self.limits.is_some()
    }
}

impl Limits {
    pub fn is_empty(&self) -> bool {
        let Self {
            locked,
            decimals,
            min,
            max,
            step,
            special,
            rules,
            except,
        } = self;
        matches!(
            (locked, decimals, min, max, step, special, rules, except),
            (None, None, None, None, None, None, None, None)
        )
    }
}

impl Bound {
    pub fn tags(&self) -> &[TagIndex] {
        match self {
            Self::Fixed(_) | Self::Counts(_) => &[],
            Self::Tag(tag) => std::slice::from_ref(tag),
            Self::Lower(pair) | Self::Higher(pair) | Self::Distance(pair, _) => pair,
        }
    }
}
