//! The documents of the HTTP API. The server writes them, and the command-line client reads them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::live::{BusStatus, DeviceStatus};
use crate::model::{Event, FaultKind, Kind, Quality, Role, Scalar, Time, ValueType, WriteMode, WriteRecord};

/// An error, as in RFC 9457.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    /// Always `about:blank`: the status says what kind of error it is.
    #[serde(rename = "type")]
    pub kind: String,
    pub title: String,
    pub status: u16,
    /// The cause, and how to fix it.
    pub detail: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub status: String,
}

/// The gateway itself, and who is asking.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct GatewayInfo {
    pub id: String,
    pub version: String,
    /// The gateway's clock, from which a client can work out the age of a tag.
    pub time: Time,
    pub uptime_seconds: u64,
    /// What `/readyz` says.
    pub ready: bool,
    /// Why it is not ready.
    pub problems: Vec<String>,
    pub pending_writes: usize,
    pub storage: StorageInfo,
    /// Null if no broker is configured.
    #[schema(required)]
    pub mqtt: Option<MqttInfo>,
    pub caller: Caller,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StorageInfo {
    pub size_bytes: u64,
    /// Why nothing can be stored just now.
    #[schema(required)]
    pub fault: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct MqttInfo {
    pub connected: bool,
    /// Changes from an outage are still being replayed.
    pub backfilling: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Caller {
    /// The token's name. Null if the gateway has no tokens.
    #[schema(required)]
    pub name: Option<String>,
    pub role: Role,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct DeviceInfo {
    pub id: String,
    /// Free text for people.
    pub name: String,
    pub profile: String,
    pub maker: String,
    pub model: String,
    /// What the instrument reports about itself, such as `firmware`.
    pub identity: BTreeMap<String, String>,
    pub bus: String,
    pub address: u8,
    pub status: DeviceStatus,
    /// When it last answered.
    #[schema(required)]
    pub last_seen: Option<Time>,
    #[schema(required)]
    pub offline_since: Option<Time>,
    pub counters: Counters,
    #[schema(required)]
    pub last_error: Option<LastError>,
    /// The configured interval.
    pub interval_ms: u64,
    /// The recent time between polls of its most urgent tags.
    #[schema(required)]
    pub achieved_interval_ms: Option<u64>,
    pub tag_count: usize,
    pub active_alarms: usize,
    /// The numbers of its ramp programs.
    pub programs: Vec<u8>,
    /// Whether it keeps a log of its own that can be downloaded.
    pub has_log: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct BusInfo {
    pub id: String,
    pub kind: BusKind,
    /// The port's path, or `host:port`.
    pub endpoint: String,
    /// Null on Modbus TCP.
    #[schema(required)]
    pub baud: Option<u32>,
    /// Such as `8E1`. Null on Modbus TCP.
    #[schema(required)]
    pub format: Option<String>,
    pub status: BusStatus,
    /// The share of recent time in which the bus was in use, from 0 to 1.
    pub load: f64,
    /// Its devices are polled less often than configured.
    pub overloaded: bool,
    pub counters: Counters,
    #[schema(required)]
    pub last_error: Option<LastError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BusKind {
    Serial,
    Tcp,
    SerialServer,
}

/// Counted since the gateway started, or since a reload changed the device or bus.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Counters {
    pub requests: u64,
    pub replies: u64,
    /// The sum of `faults`.
    pub errors: u64,
    pub faults: BTreeMap<FaultKind, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct LastError {
    pub time: Time,
    pub message: String,
}

/// A tag with its value. An optional field is left out where it does not apply, and a flag where it is false.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TagInfo {
    pub device: String,
    pub tag: String,
    pub kind: Kind,
    /// Null unless `quality` is `good`.
    #[schema(required)]
    pub value: Option<Scalar>,
    #[schema(required)]
    pub unit: Option<String>,
    pub quality: Quality,
    /// When the instrument last answered for it.
    #[schema(required)]
    pub time: Option<Time>,
    /// Whether the profile, the configuration and the instrument's present setup all allow a write.
    pub writable: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_good: Option<LastGood>,
    #[serde(rename = "type")]
    pub value_type: ValueType,
    pub description: String,
    /// The site's own name for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min: Option<Scalar>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max: Option<Scalar>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<Scalar>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub choices: Vec<String>,
    /// Named values that may be written although they lie outside `min` and `max`, such as `{"off": 101}`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub special: BTreeMap<String, Scalar>,
    /// One of the few tags to show first.
    #[serde(default, skip_serializing_if = "is_false")]
    pub primary: bool,
    /// `true` is an alarm.
    #[serde(default, skip_serializing_if = "is_false")]
    pub alarm: bool,
    /// A write can start a motor, a program or the like.
    #[serde(default, skip_serializing_if = "is_false")]
    pub hazardous: bool,
    /// Writing one of these values is hazardous, although the tag's other values are not.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hazardous_values: Vec<Scalar>,
    /// Left out for `verified`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_mode: Option<WriteMode>,
    /// It changes by itself, as a clock does, and has no place in a backup.
    #[serde(default, skip_serializing_if = "is_false")]
    pub volatile: bool,
    /// This command makes the settings permanent.
    #[serde(default, skip_serializing_if = "is_false")]
    pub saves: bool,
    /// It belongs in a backup of the settings: the instrument lets it be written, whatever `writable` says, and it is
    /// not a command, a push button, hazardous, volatile or another tag's second name.
    #[serde(default, skip_serializing_if = "is_false")]
    pub backup: bool,
    /// It is read only around a write, so a refresh skips it.
    #[serde(default, skip_serializing_if = "is_false")]
    pub on_demand: bool,
    /// The tags that set this one's scale or limits: write those first. Two tags that limit each other name each
    /// other. Given for every tag that the instrument lets be written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub depends_on: Vec<String>,
    /// The tags that the instrument may change when this one is written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub resets: Vec<String>,
    /// What other tags must hold before certain values may be written to this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub requires: Vec<Requirement>,
}

/// Before one of `values` is written, `tag` must lie within `min` and `max`, unless it is `not_applicable`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Requirement {
    pub values: Vec<Scalar>,
    pub tag: String,
    pub min: Scalar,
    pub max: Scalar,
    /// The tag that shows the same register after the write.
    pub becomes: String,
}

fn is_false(flag: &bool) -> bool {
    !flag
}

/// The last good value of a tag that has none now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct LastGood {
    pub value: Scalar,
    pub time: Time,
}

/// The body of a write.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum WriteBody {
    Bare(Scalar),
    Object { value: Scalar },
}

/// An alarm that is active.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Alarm {
    pub device: String,
    pub tag: String,
    pub since: Time,
    pub message: String,
    /// An alarm stays active while its tag cannot be read; this then says why it cannot.
    pub quality: Quality,
}

/// A stored event.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct EventRecord {
    /// For paging with `before`.
    pub id: i64,
    #[serde(flatten)]
    pub event: Event,
}

/// One change of a tag, or one step of its history.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct HistoryRow {
    pub time: Time,
    /// Only from `/api/v1/history`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    /// Only from `/api/v1/history`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    /// For a step: the mean over the time in which the tag was good, or for a choice the last good value.
    #[schema(required)]
    pub value: Option<Scalar>,
    pub quality: Quality,
    /// Only with `step` or `points`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min: Option<Option<Scalar>>,
    /// Only with `step` or `points`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max: Option<Option<Scalar>>,
}

/// One entry of an instrument's own log.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct LogRow {
    /// Counted back from the download. Null before a restart of the instrument, whose length nobody knows.
    #[schema(required)]
    pub time: Option<Time>,
    #[schema(required)]
    pub value: Option<Scalar>,
    pub quality: Quality,
}

/// The answer to a request to read a device's settings again.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Refresh {
    pub device: String,
    /// A setting whose `time` is no earlier than this has been read again.
    pub requested: Time,
}

/// A ramp program. What `GET` answers can be `PUT` as it is, to any program of any device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Program {
    /// The unit of the temperatures. If it is given, a `PUT` to a device that works in another is refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// From step 1 on. A `PUT` gives the instrument's remaining steps a duration of 0 and the last temperature.
    #[schema(min_items = 1)]
    pub steps: Vec<ProgramStep>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ProgramStep {
    /// In minutes.
    #[schema(value_type = f64)]
    pub duration: Scalar,
    #[schema(value_type = f64)]
    pub temperature: Scalar,
}

/// How far the writing of a program got. It stops at the first write that is not confirmed.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ProgramOutcome {
    /// The instrument holds the whole program.
    pub confirmed: bool,
    /// What went wrong.
    #[schema(required)]
    pub detail: Option<String>,
    pub steps: Vec<StepOutcome>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StepOutcome {
    /// From 1.
    pub step: usize,
    pub confirmed: bool,
    /// Empty for a step that was not reached.
    pub writes: Vec<WriteRecord>,
}

/// The stream's `snapshot` event: one device with its chosen tags. It replaces all that was known of that device, and
/// comes again whenever the device's units or limits change.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Snapshot {
    pub device: DeviceInfo,
    pub tags: Vec<TagInfo>,
}

/// The stream's `ready` event, which ends a round of snapshots.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Ready {
    /// The devices of this round. Any other is gone.
    pub devices: Vec<String>,
}

/// One item of the array in the stream's `tags` event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TagChange {
    pub device: String,
    pub tag: String,
    #[schema(required)]
    pub value: Option<Scalar>,
    pub quality: Quality,
    /// When it changed.
    pub time: Time,
}

/// The `lagged` event: the client read too slowly. On the tag stream, a round of snapshots follows.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Lagged {
    /// How many messages it missed.
    pub missed: u64,
}
