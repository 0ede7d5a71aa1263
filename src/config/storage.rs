//! `[gateway]` and `[history]`.

use std::time::Duration;

use super::files::Files;
use super::section::{Section, is_id};
use super::{GatewayConfig, HistoryConfig};

const DAY: Duration = Duration::from_hours(24);
/// About the size of an empty database.
const MIN_SIZE: u64 = 64_000;

pub fn gateway(section: &Section, files: &Files) -> GatewayConfig {
    section.allow(&["id", "data_dir"]);
    let id = section.parsed("id", |id| match is_id(&id.to_ascii_lowercase()) {
        true => Ok(id.to_owned()),
        false => Err(format!(
            "{id:?} cannot be part of a topic; use up to 64 letters, digits, _ and -"
        )),
    });
    GatewayConfig {
        id: id.unwrap_or_else(|| "tagwire".to_owned()),
        data_dir: files
            .path(section, "data_dir")
            .unwrap_or_else(|| "/var/lib/tagwire".into()),
    }
}

pub fn history(section: &Section) -> HistoryConfig {
    section.allow(&["retention", "max_size", "flush", "write_retention", "event_retention"]);
    let retention = |key, days| {
        section
            .duration(key, Duration::from_secs(1)..=Duration::MAX)
            .unwrap_or(DAY * days)
    };
    let flush = section.duration("flush", Duration::from_millis(10)..=Duration::from_hours(1));
    HistoryConfig {
        retention: retention("retention", 90),
        max_size: section.parsed("max_size", size).unwrap_or(2_000_000_000),
        flush: flush.unwrap_or(Duration::from_secs(5)),
        write_retention: retention("write_retention", 365),
        event_retention: retention("event_retention", 365),
    }
}

/// Reads `500MB`, `1.5 GB` or `2GiB`.
fn size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(text.len()),
    );
    let unit = unit.trim().to_ascii_lowercase();
    let factor = (1..)
        .zip(["k", "m", "g", "t"])
        .find_map(|(power, prefix)| match unit.strip_prefix(prefix)? {
            "b" => Some(1000_f64.powi(power)),
            "ib" => Some(1024_f64.powi(power)),
            _ => None,
        });
    match number
        .parse::<f64>()
        .ok()
        .zip(factor)
        .map(|(number, factor)| (number * factor).round() as u64)
    {
        Some(bytes) if bytes >= MIN_SIZE => Ok(bytes.min(i64::MAX.unsigned_abs())),
        Some(_) => Err(format!("{text} is too small; use at least {}kB", MIN_SIZE / 1000)),
        None => Err(format!(
            "{text:?} is not a size; write a number and a unit, as in 500MB, 2GB or 2GiB"
        )),
    }
}
