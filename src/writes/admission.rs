//! Whether a write may be queued, judged by what was last read. Its line checks it again just before sending.

use std::sync::Arc;
use std::time::Duration;

use super::request::Wish;
use crate::live::{Cell, Device, DeviceStatus, Plant};
use crate::model::RefusalKind::{Forbidden, Invalid, NoSuchTag, Unavailable};
use crate::model::{Quality, Refusal, TagIndex, Value, format_duration};
use crate::profile::Values;
use crate::text::did_you_mean;

/// The default and the longest ttl.
const VALUE_TTL: [Duration; 2] = [Duration::from_secs(30), Duration::from_hours(24)];
const URGENT_TTL: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(10)];

pub struct Admitted {
    pub device: Arc<Device>,
    pub tag: TagIndex,
    /// In the tag's own terms: a special value's number, a choice's own spelling.
    pub value: Value,
    pub ttl: Duration,
}

/// The live table, in which a device that has fallen silent still shows what it last said.
struct LastRead<'a>(&'a [Cell]);

impl Values for LastRead<'_> {
    fn get(&self, tag: TagIndex) -> Result<&Value, Quality> {
        let cell = &self.0[tag];
        cell.reading().or_else(|quality| match quality {
            Quality::CommLost | Quality::Stale => cell.last_read().ok_or(quality),
            _ => Err(quality),
        })
    }
}

/// The tag, if it may be written at all.
pub fn writable(plant: &Plant, device: &str, tag: &str) -> Result<(Arc<Device>, TagIndex), Refusal> {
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
    let refusal = match known.writing {
        _ if found.config.may_write(index) => return Ok((found, index)),
        None => format!("{tag} is read-only"),
        Some(_) if known.hazardous() => {
            format!("{tag} is hazardous; to allow it, add its exact name to the writable list of {device}")
        }
        Some(_) => format!("{tag} is not in the writable list of {device}; add it there to allow this"),
    };
    Err(Forbidden.because(refusal))
}

/// The value as it will be recorded.
pub fn check_value(device: &Device, tag: TagIndex, value: &Value) -> Result<Value, Refusal> {
    let encoded = device.profile().encode(tag, value, &LastRead(&device.state().cells))?;
    Ok(if matches!(value, Value::Text(_)) { encoded.value } else { value.clone() })
}

pub fn admit(device: Arc<Device>, tag: TagIndex, wish: &Wish) -> Result<Admitted, Refusal> {
    let value = check_value(&device, tag, &wish.value)?;
    let urgent = device.profile().tag(tag).is_urgent(&value);
    let [default, longest] = if urgent { URGENT_TTL } else { VALUE_TTL };
    let ttl = wish.ttl.unwrap_or(default);
    if ttl.is_zero() || ttl > longest {
        let what = if urgent { "a command or hazardous value" } else { "a value" };
        return Err(
            Invalid.because(format!("the ttl of {what} must be above 0 and at most {}", format_duration(longest)))
        );
    }
    let status = device.state().status;
    if urgent && status != DeviceStatus::Online {
        let id = device.id();
        return Err(Unavailable
            .because(format!("{id} is {status}, and a command or hazardous value never waits for its device")));
    }
    Ok(Admitted { device, tag, value, ttl })
}
