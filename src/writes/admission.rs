//! Decides whether a write may be queued, from the values that were last read. The bus checks it again just before
//! sending.

use std::sync::Arc;
use std::time::Duration;

use super::WriteRequest;
use crate::live::{Device, DeviceStatus, Plant, TagState};
use crate::model::RejectionKind::{Forbidden, Invalid, NoSuchTag, Unavailable};
use crate::model::text::did_you_mean;
use crate::model::{Kind, Quality, TagIndex, Time, Value, ValueType, WriteMode, WriteRejection, format_duration};
use crate::profile::{Profile, Tag, Values};

struct TtlRule {
    default: Duration,
    max: Duration,
    /// What it applies to, for messages.
    subject: &'static str,
}

const VALUE_TTL: TtlRule = TtlRule {
    default: Duration::from_secs(30),
    max: Duration::from_hours(24),
    subject: "a value",
};
const URGENT_TTL: TtlRule = TtlRule {
    default: Duration::from_secs(5),
    max: Duration::from_secs(10),
    subject: "a command or hazardous value",
};

/// A client's clock may be ahead of ours by this much. Beyond it, an old request could pass for a new one.
const MAX_CLOCK_LEAD_MS: i64 = 2000;

/// A view of the live table in which an offline device still has its last values.
struct LastRead<'a>(&'a [TagState]);

impl Values for LastRead<'_> {
    fn get(&self, tag: TagIndex) -> Result<&Value, Quality> {
        let state = &self.0[tag];
        state.reading().or_else(|quality| match quality {
            Quality::CommLost | Quality::Stale => state.last_read().ok_or(quality),
            _ => Err(quality),
        })
    }
}

/// The tag, if it may be written at all.
pub fn writable(plant: &Plant, device: &str, tag: &str) -> Result<(Arc<Device>, TagIndex), WriteRejection> {
    let found = plant.device(device).ok_or_else(|| {
        let devices = plant.devices();
        NoSuchTag.because(format!(
            "there is no device {device:?}{}",
            did_you_mean(device, devices.iter().map(|known| known.id()))
        ))
    })?;
    let names = || found.tags().iter().map(|known| &*known.name);
    let no_tag = || NoSuchTag.because(format!("{device} has no tag {tag:?}{}", did_you_mean(tag, names())));
    let index = found.profile().find(tag).ok_or_else(no_tag)?;
    let known = found.profile().tag(index);
    let rejection = match known.writing {
        _ if found.config.may_write(index) => return Ok((found, index)),
        None => format!("{tag} is read-only"),
        Some(_) if known.hazardous() => {
            format!("{tag} is hazardous; to allow it, add its exact name to the writable list of {device}")
        }
        Some(_) => format!("{tag} is not in the writable list of {device}; add it there to allow this"),
    };
    Err(Forbidden.because(rejection))
}

/// Checks the value against the tag's type and limits, and returns it as it will be recorded.
pub fn check_value(device: &Device, tag: TagIndex, value: &Value) -> Result<Value, WriteRejection> {
    let encoded = device.profile().encode(tag, value, &LastRead(&device.state().tags))?;
    Ok(if matches!(value, Value::Text(_)) {
        encoded.value
    } else {
        value.clone()
    })
}

/// How much longer the write may stay unsent, after the gateway has had it for `waited_ms`.
pub fn ttl_left_ms(
    request: &WriteRequest,
    tag: &Tag,
    value: &Value,
    waited_ms: i64,
    now: Time,
) -> Result<i64, WriteRejection> {
    let urgent = tag.is_urgent(value);
    let rule = if urgent { URGENT_TTL } else { VALUE_TTL };
    // A stop must outlast the pause that follows a lost reply, and an indirect write the reads that come before it.
    let needs_all_its_time = urgent && (is_stop(tag, value) || tag.is_written_indirectly());
    let ttl = request
        .ttl
        .unwrap_or(if needs_all_its_time { rule.max } else { rule.default });
    if ttl.is_zero() || ttl > rule.max {
        let max = format_duration(rule.max);
        return Err(Invalid.because(format!("the ttl of {} must be above 0 and at most {max}", rule.subject)));
    }
    let ttl_ms = ttl.as_millis() as i64;
    let issued = match request.issued {
        Some(issued) => issued,
        None if urgent && request.require_time => {
            return Err(
                Invalid.because("require_time is set, so a command or hazardous value needs a time in its body")
            );
        }
        None => return Ok(ttl_ms - waited_ms),
    };
    let age_ms = now.0.saturating_sub(issued.0);
    let fault = if age_ms < -MAX_CLOCK_LEAD_MS {
        "is in the future".to_owned()
    } else if age_ms >= ttl_ms {
        format!("is more than its ttl of {} ago", format_duration(ttl))
    } else {
        return Ok(ttl_ms - age_ms.max(waited_ms));
    };
    Err(Invalid.because(format!("its time, {issued}, {fault}; the gateway's clock shows {now}")))
}

pub fn check_online(device: &Device, tag: TagIndex, value: &Value) -> Result<(), WriteRejection> {
    let status = device.state().status;
    if device.profile().tag(tag).is_urgent(value) && status != DeviceStatus::Online {
        let id = device.id();
        return Err(Unavailable.because(format!(
            "{id} is {status}, and a command or hazardous value never waits for its device"
        )));
    }
    Ok(())
}

/// A command that cancels others, or a tag's `stop_value`.
pub fn is_stop(tag: &Tag, value: &Value) -> bool {
    tag.writing
        .as_ref()
        .is_some_and(|writing| !writing.cancels.is_empty() || writing.stop_value.as_ref() == Some(value))
}

/// Whether writing it twice makes the instrument do something twice.
fn is_action(tag: &Tag, value: &Value) -> bool {
    tag.is_urgent(value) || tag.write_mode() == WriteMode::Once
}

/// Whether it must not be sent again after a restart or reload. That includes every boolean, which may be a push
/// button.
pub fn is_sent_at_most_once(tag: &Tag, value: &Value) -> bool {
    is_action(tag, value) || tag.value_type() == ValueType::Boolean
}

/// Whether a client's automatic retry must be kept from the instrument if the write ends `unknown`.
pub fn needs_retry_guard(profile: &Profile, tag: &Tag, value: &Value) -> bool {
    // A boolean from a user's file may be a push button. Only `true` presses it.
    let may_press_button = !profile.is_built_in && *value == Value::Bool(true);
    (is_action(tag, value) || may_press_button) && !is_stop(tag, value)
}

/// Whether any value of the tag is urgent.
pub fn has_urgent_values(tag: &Tag) -> bool {
    tag.kind == Kind::Command || tag.hazardous() || !tag.hazardous_values().is_empty()
}
