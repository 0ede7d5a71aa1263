//! A profile as it is written. `docs/profiles.md` explains every key.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};
use toml::Spanned;

use super::coding::{ByteOrder, WireType};
use super::tag::{ClockField, Poll};
use crate::model::{Kind, Measure, Quality, Value, ValueType, WriteMode, parse_duration};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProfileFile {
    pub profile: Header,
    pub timing: Timing,
    pub registers: Registers,
    pub hint: Vec<Spanned<HintSpec>>,
    pub option: BTreeMap<String, OptionSpec>,
    pub repeat: BTreeMap<String, RepeatSpec>,
    pub choices: BTreeMap<String, ChoicesSpec>,
    pub shape: BTreeMap<String, TagSpec>,
    pub tag: Vec<Spanned<TagSpec>>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Header {
    pub maker: String,
    pub model: String,
    pub description: String,
    pub protocol: ProtocolName,
    pub addresses: Option<[u8; 2]>,
    pub bauds: Vec<u32>,
    pub formats: Vec<String>,
    pub modules: u8,
    pub driver: Option<Spanned<String>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProtocolName {
    #[default]
    Modbus,
    Mect,
    Fdl,
}

impl ProtocolName {
    pub const fn has_modules(self) -> bool {
        match self {
            Self::Modbus => true,
            Self::Mect | Self::Fdl => false,
        }
    }

    /// The addresses that a device on a serial line can have.
    pub const fn addresses(self) -> RangeInclusive<u8> {
        match self {
            Self::Modbus => 1..=255,
            Self::Mect => 1..=99,
            Self::Fdl => 0..=126,
        }
    }
}

/// An instrument's timing rules.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timing {
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    /// From the start of one request to the start of the next.
    #[serde(deserialize_with = "duration")]
    pub spacing: Duration,
    #[serde(deserialize_with = "duration")]
    pub after_write: Duration,
    /// From any module's reply to the next request to a module.
    #[serde(deserialize_with = "duration")]
    pub module_gap: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        let none = Duration::ZERO;
        Self {
            timeout: Duration::from_millis(500),
            spacing: none,
            after_write: none,
            module_gap: none,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Registers {
    pub first: u16,
    pub max_words: u16,
    pub max_bits: u16,
    pub boundary: Option<u16>,
    pub max_gap: u16,
    pub readable: Vec<RangeSpec>,
    pub forbidden: Vec<RangeSpec>,
    pub all_or_none: Vec<RangeSpec>,
    pub write_function: u8,
    pub page_code: Option<String>,
}

impl Default for Registers {
    fn default() -> Self {
        Self {
            first: 0,
            max_words: 125,
            max_bits: 2000,
            boundary: None,
            max_gap: 0,
            readable: Vec::new(),
            forbidden: Vec::new(),
            all_or_none: Vec::new(),
            write_function: 6,
            page_code: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RangeSpec {
    pub table: Option<Table>,
    pub chart: Option<u8>,
    pub from: u32,
    pub to: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Table {
    #[default]
    Holding,
    Input,
    Coil,
    Discrete,
    Status,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ServiceName {
    Sample,
    Save,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HintSpec {
    #[serde(default)]
    pub when: When,
    pub text: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OptionSpec {
    pub default: toml::Value,
    #[serde(default)]
    pub description: String,
    #[serde(default)]
    pub choices: Vec<toml::Value>,
    pub min: Option<f64>,
    pub max: Option<f64>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "{ from, to } or a list of [name, description] pairs"
)]
pub enum RepeatSpec {
    Named(Vec<[String; 2]>),
    Counted {
        from: u16,
        to: u16,
        option: Option<String>,
        per: Option<u16>,
    },
    ByOption {
        from: u16,
        by: String,
        to: BTreeMap<String, u16>,
    },
}

#[derive(Clone, Debug, Deserialize)]
#[serde(
    untagged,
    expecting = "a list of names, a table of name = code, or the name of an entry of [choices]"
)]
pub enum ChoicesSpec {
    Shared(String),
    Listed(Vec<String>),
    Coded(BTreeMap<String, i64>),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "a value of the kind that this key takes, or a list of them")]
pub enum OneOrMany<T> {
    Many(Vec<T>),
    One(T),
}

impl<T> OneOrMany<T> {
    pub fn as_slice(&self) -> &[T] {
        match self {
            Self::Many(items) => items,
            Self::One(item) => std::slice::from_ref(item),
        }
    }
}

/// Each subject with the values that it may have.
pub type When = BTreeMap<String, OneOrMany<Value>>;

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "a number, or a table with a number for each repeat")]
pub enum Stride {
    Every(u16),
    Each(BTreeMap<String, u16>),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "a number, a tag's name, { counts } or { span, times }"
)]
pub enum BoundSpec {
    /// A number, or as text a tag's name.
    Plain(Value),
    Counts {
        counts: i64,
    },
    Distance {
        span: [String; 2],
        times: Option<Value>,
    },
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleSpec {
    pub below: Option<String>,
    pub above: Option<String>,
    pub apart_from: Option<String>,
    pub by: Option<BoundSpec>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RequirementSpec {
    pub values: Vec<Value>,
    pub tag: String,
    pub min: Value,
    pub max: Value,
    pub becomes: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QualitySpec {
    pub when: When,
    pub is: Quality,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ValidSpec {
    #[serde(default)]
    pub when: When,
    pub min: Option<Value>,
    pub max: Option<Value>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SaturationSpec {
    pub between: [String; 2],
    pub margin: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum TagAccess {
    #[serde(rename = "r")]
    Read,
    #[serde(rename = "rw")]
    ReadWrite,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DateSpec {
    pub year: String,
    pub month: String,
    pub day: String,
    pub hour: String,
    pub minute: String,
}

/// The keys that give an address: a tag's own, the one that it is written at, or that of a command's frame.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AddressSpec {
    pub table: Option<Table>,
    pub chart: Option<u8>,
    pub service: Option<ServiceName>,
    pub code: Option<String>,
    pub address: Option<u32>,
    #[serde(rename = "type")]
    pub wire_type: Option<WireType>,
    pub value: Option<i64>,
    pub clock: Option<ClockField>,
}

/// What may differ with other tags' values. A tag's own keys are a case that always holds.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CaseSpec {
    pub name: Option<String>,
    pub when: When,
    pub scale: Option<Value>,
    pub offset: Option<Value>,
    pub unit: Option<String>,
    pub invert: Option<bool>,
    pub decimals: Option<u8>,
    pub access: Option<TagAccess>,
    pub target: Option<String>,
    pub min: Option<OneOrMany<BoundSpec>>,
    pub max: Option<OneOrMany<BoundSpec>>,
    pub between: Option<[String; 2]>,
    pub step: Option<Value>,
    pub special: Option<BTreeMap<String, Value>>,
    pub rules: Option<Vec<RuleSpec>>,
    pub except: Option<Vec<String>>,
}

/// Declares [`TagSpec`] along with the merging of a shape into it, so that no key can be forgotten there.
macro_rules! tag_spec {
    (single { $($(#[$meta:meta])* $key:ident: $kind:ty,)+ } lists { $($list:ident: $item:ty,)+ }) => {
        #[derive(Clone, Debug, Default, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct TagSpec {
            $($(#[$meta])* pub $key: Option<$kind>,)+
            $(pub $list: Vec<$item>,)+
        }

        impl TagSpec {
            /// Takes from `shape` what this tag leaves open.
            pub fn inherit(&mut self, shape: &Self) {
                $(if self.$key.is_none() {
                    self.$key.clone_from(&shape.$key);
                })+
                $(self.$list.splice(0..0, shape.$list.iter().cloned());)+
            }
        }
    };
}

tag_spec! {
    single {
        name: String,
        description: String,
        kind: Kind,
        when: When,
        like: OneOrMany<String>,
        poll: Poll,
        watch: bool,
        primary: bool,
        alarm: bool,
        cause: String,
        measure: Measure,
        volatile: bool,
        hidden: bool,
        derived: bool,
        table: Table,
        chart: u8,
        service: ServiceName,
        code: String,
        address: u32,
        stride: Stride,
        page: String,
        module: String,
        #[serde(rename = "type")]
        wire_type: WireType,
        order: ByteOrder,
        bit: u8,
        bits: [u8; 2],
        boolean: bool,
        invert: bool,
        choices: ChoicesSpec,
        date: DateSpec,
        zero: i64,
        scale: Value,
        offset: Value,
        divide_by: String,
        unit: String,
        saturates: SaturationSpec,
        decimals: u8,
        access: TagAccess,
        write_mode: WriteMode,
        hazardous: bool,
        hazardous_values: Vec<Value>,
        requires: Vec<RequirementSpec>,
        stop_value: Value,
        min: OneOrMany<BoundSpec>,
        max: OneOrMany<BoundSpec>,
        between: [String; 2],
        step: Value,
        special: BTreeMap<String, Value>,
        rules: Vec<RuleSpec>,
        write: AddressSpec,
        target: String,
        rest: String,
        saves: bool,
    }
    lists {
        quality: QualitySpec,
        valid: ValidSpec,
        case: CaseSpec,
        resets: String,
        send: AddressSpec,
        cancels: String,
    }
}

impl TagSpec {
    /// The tag's own keys, as the case that all others build on.
    pub fn base_case(&self) -> CaseSpec {
        let Self {
            scale,
            offset,
            unit,
            decimals,
            access,
            target,
            min,
            max,
            between,
            step,
            special,
            rules,
            ..
        } = self;
        CaseSpec {
            name: None,
            when: When::new(),
            scale: scale.clone(),
            offset: offset.clone(),
            unit: unit.clone(),
            invert: None,
            decimals: *decimals,
            access: *access,
            target: target.clone(),
            min: min.clone(),
            max: max.clone(),
            between: between.clone(),
            step: step.clone(),
            special: special.clone(),
            rules: rules.clone(),
            except: None,
        }
    }

    pub fn value_type(&self) -> ValueType {
        let one_coil = matches!(self.table, Some(Table::Coil | Table::Discrete)) && self.bits.is_none();
        if self.choices.is_some() {
            ValueType::Choice
        } else if self.kind == Some(Kind::Command) || self.bit.is_some() || self.boolean == Some(true) || one_coil {
            ValueType::Boolean
        } else if self.date.is_some() || self.derived == Some(true) {
            ValueType::Text
        } else {
            ValueType::Number
        }
    }

    /// The keys that say where the tag is.
    pub fn address_spec(&self) -> AddressSpec {
        let &Self {
            table,
            chart,
            service,
            address,
            wire_type,
            ..
        } = self;
        AddressSpec {
            table,
            chart,
            service,
            code: self.code.clone(),
            address,
            wire_type,
            value: None,
            clock: None,
        }
    }
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    parse_duration(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}
