//! What a number is, in Home Assistant's words.

use crate::model::{Kind, Measure};
use crate::profile::Tag;

/// Home Assistant rejects a sensor whose unit does not suit its class, so only pairs that it has long known are here.
pub fn device_class(tag: &Tag, unit: Option<&str>) -> Option<&'static str> {
    let Some(unit) = unit else {
        return tag.name.ends_with("power_factor").then_some("power_factor");
    };
    Some(match unit {
        // A band of 10 °C would be converted to 50 °F.
        "°C" | "°F" | "K" if tag.measure == Measure::Difference => return None,
        "°C" | "°F" | "K" => "temperature",
        "A" | "mA" => "current",
        "V" | "mV" | "kV" => "voltage",
        "W" | "kW" | "MW" => "power",
        "var" => "reactive_power",
        "VA" => "apparent_power",
        "Wh" | "kWh" | "MWh" => "energy",
        "Hz" | "kHz" => "frequency",
        "ms" | "s" | "min" | "h" | "d" => "duration",
        "Pa" | "hPa" | "kPa" | "bar" | "mbar" | "psi" => "pressure",
        "m³/h" | "L/min" => "volume_flow_rate",
        _ => return None,
    })
}

/// How statistics are kept of a sensor. Settings get none.
pub fn state_class(tag: &Tag, device_class: Option<&str>) -> Option<&'static str> {
    match (tag.measure, device_class) {
        _ if tag.kind != Kind::Live => None,
        (Measure::Total, None | Some("energy" | "duration")) => Some("total_increasing"),
        // Energy is never a measurement, and a register map cannot say that it only grows.
        (_, Some("energy")) => Some("total"),
        _ => Some("measurement"),
    }
}
