//! Devices and buses.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use utoipa::IntoParams;

use super::request::{NoParams, Params, Segments};
use super::table::{self, Format, Row};
use super::{Shared, sink};
use crate::api::{BusInfo, BusKind, Counters, DeviceInfo, LastError, LogRow, Problem, Refresh};
use crate::config::{Endpoint, LineSettings};
use crate::live::{Bus, Device};
use crate::model::{FaultCounts, Quality, Time, Value};
use crate::north::programs;

/// List devices
#[utoipa::path(get, path = "/api/v1/devices", tag = "devices", responses(
    (status = 200, description = "The devices, in the order of their ids", body = [DeviceInfo]),
))]
pub async fn list_devices(State(app): Shared, _: Params<NoParams>) -> Response {
    sink::json_array(app.gateway.plant.devices().into_iter().map(|device| describe(&device)))
}

/// Describe a device
#[utoipa::path(get, path = "/api/v1/devices/{device}", tag = "devices", responses(
    (status = 200, description = "The device", body = DeviceInfo),
    (status = 404, description = "No such device"),
))]
pub async fn get_device(
    State(app): Shared,
    Segments(device): Segments<String>,
    _: Params<NoParams>,
) -> Result<Json<DeviceInfo>, Problem> {
    Ok(Json(describe(&*app.device(&device)?)))
}

/// Read a device's settings again
///
/// Each is read in its turn, within the instrument's rules. A `read` token may ask for this.
#[utoipa::path(post, path = "/api/v1/devices/{device}/refresh", tag = "devices", responses(
    (status = 202, description = "The reads are planned", body = Refresh),
    (status = 404, description = "No such device"),
))]
pub async fn refresh_device(
    State(app): Shared,
    Segments(id): Segments<String>,
    _: Params<NoParams>,
) -> Result<(StatusCode, Json<Refresh>), Problem> {
    let (device, requested) = (app.device(&id)?, Time::now());
    app.gateway.buses.refresh(&device).await;
    Ok((StatusCode::ACCEPTED, Json(Refresh { device: id, requested })))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct LogParams {
    #[param(inline)]
    format: Option<Format>,
}

/// Download an instrument's own log
///
/// Unlike every other read, this one uses the bus, and takes a few seconds.
#[utoipa::path(get, path = "/api/v1/devices/{device}/log", tag = "devices", params(LogParams), responses(
    (status = 200, description = "The log, oldest first", content(([LogRow] = "application/json"), (String = "text/csv"))),
    (status = 404, description = "No such device, or it keeps no log"),
    (status = 502, description = "The instrument did not send its log"),
))]
pub async fn download_log(
    State(app): Shared,
    Segments(id): Segments<String>,
    Params(params): Params<LogParams>,
) -> Result<Response, Problem> {
    let device = app.device(&id)?;
    if !has_log(&device) {
        let detail = format!("{id} keeps no log of its own; the gateway's is at /api/v1/history");
        return Err(Problem::new(StatusCode::NOT_FOUND, detail));
    }
    let log = app.gateway.buses.download_log(&device).await;
    let rows = log
        .map_err(|cause| Problem::new(StatusCode::BAD_GATEWAY, cause))?
        .into_iter()
        .map(|sample| LogRow {
            time: sample.time,
            quality: Quality::of(&sample.reading),
            value: sample.reading.ok(),
        });
    Ok(table::respond(
        params.format.unwrap_or_default(),
        &format!("{id}-log"),
        &["time", "value", "quality"],
        rows,
    ))
}

impl Row for LogRow {
    fn cells(self) -> Vec<Option<Value>> {
        vec![
            self.time.map(|time| Value::text(&time.to_string())),
            self.value,
            Some(Value::text(self.quality.name())),
        ]
    }
}

/// List buses
#[utoipa::path(get, path = "/api/v1/buses", tag = "buses", responses(
    (status = 200, description = "The buses, in the order of their ids", body = [BusInfo]),
))]
pub async fn list_buses(State(app): Shared, _: Params<NoParams>) -> Response {
    sink::json_array(app.gateway.plant.buses().into_iter().map(|bus| describe_bus(&bus)))
}

/// Describe a bus
#[utoipa::path(get, path = "/api/v1/buses/{bus}", tag = "buses", responses(
    (status = 200, description = "The bus", body = BusInfo),
    (status = 404, description = "No such bus"),
))]
pub async fn get_bus(
    State(app): Shared,
    Segments(bus): Segments<String>,
    _: Params<NoParams>,
) -> Result<Json<BusInfo>, Problem> {
    Ok(Json(describe_bus(&*app.bus(&bus)?)))
}

pub fn describe(device: &Device) -> DeviceInfo {
    let (config, profile) = (&device.config, device.profile());
    let millis = |duration: Duration| duration.as_millis() as u64;
    let programs = programs::numbers(profile);
    let has_log = has_log(device);
    let state = device.state();
    DeviceInfo {
        id: config.id.to_string(),
        name: config.name.clone(),
        profile: config.profile_name.clone(),
        maker: profile.maker.clone(),
        model: profile.model.clone(),
        identity: state
            .identity
            .iter()
            .map(|(key, text)| ((*key).to_owned(), text.clone()))
            .collect(),
        bus: config.bus.to_string(),
        address: config.address,
        status: state.status,
        last_seen: state.last_seen,
        offline_since: state.offline_since,
        counters: counters(state.requests, state.replies, state.faults),
        last_error: state.last_error.clone().map(last_error),
        interval_ms: millis(config.interval),
        achieved_interval_ms: state.achieved_interval.map(millis),
        tag_count: device.tags().len(),
        active_alarms: state.alarms.active.len(),
        programs,
        has_log,
    }
}

pub fn describe_bus(bus: &Bus) -> BusInfo {
    let (config, state) = (&bus.config, bus.state().clone());
    BusInfo {
        id: config.id.to_string(),
        kind: match config.endpoint {
            Endpoint::Serial(_) => BusKind::Serial,
            Endpoint::Tcp(_) => BusKind::Tcp,
            Endpoint::SerialServer(_) => BusKind::SerialServer,
        },
        endpoint: config.endpoint.to_string(),
        baud: config.line.map(|line| line.baud),
        format: config.line.map(LineSettings::format),
        status: state.status,
        load: (state.load * 1000.0).round() / 1000.0,
        overloaded: state.overloaded,
        counters: counters(state.requests, state.replies, state.faults),
        last_error: state.last_error.map(last_error),
    }
}

fn has_log(device: &Device) -> bool {
    !device.profile().driver.log_reads().is_empty()
}

fn counters(requests: u64, replies: u64, faults: FaultCounts) -> Counters {
    Counters {
        requests,
        replies,
        errors: faults.iter().map(|(_, count)| count).sum(),
        faults: faults.iter().collect(),
    }
}

fn last_error((time, message): (Time, String)) -> LastError {
    LastError { time, message }
}
