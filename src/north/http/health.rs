//! How the gateway itself is doing.

use std::sync::atomic::Ordering;

use axum::extract::State;
use axum::{Extension, Json};

use super::access::Access;
use super::request::{NoParams, Params};
use super::{App, Shared};
use crate::api::{GatewayInfo, MqttInfo, Problem, Status, StorageInfo};
use crate::model::Time;

/// Whether the daemon serves
#[utoipa::path(get, path = "/healthz", tag = "gateway", responses(
    (status = 200, description = "It does", body = Status),
))]
pub async fn healthz() -> Json<Status> {
    Json(Status { status: "ok".to_owned() })
}

/// Whether the gateway can do all its work
///
/// It cannot while it is unable to store, or has no connection to a configured broker. Offline devices do not count.
#[utoipa::path(get, path = "/readyz", tag = "gateway", responses(
    (status = 200, description = "It can", body = Status),
    (status = 503, description = "It cannot, and `detail` says why"),
))]
pub async fn readyz(State(app): Shared) -> Result<Json<Status>, Problem> {
    match problems(&app) {
        problems if problems.is_empty() => Ok(Json(Status { status: "ready".to_owned() })),
        problems => Err(Problem::unavailable(problems.join(". "))),
    }
}

/// Describe the gateway and the caller
#[utoipa::path(get, path = "/api/v1/gateway", tag = "gateway", responses(
    (status = 200, description = "The gateway", body = GatewayInfo),
))]
pub async fn get_gateway(
    State(app): Shared,
    Extension(access): Extension<Access>,
    _: Params<NoParams>,
) -> Json<GatewayInfo> {
    let (problems, storage) = (problems(&app), app.gateway.store.health());
    Json(GatewayInfo {
        id: app.gateway.config.borrow().gateway.id.clone(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        time: Time::now(),
        uptime_seconds: app.started.elapsed().as_secs(),
        ready: problems.is_empty(),
        problems,
        pending_writes: app.gateway.writes.pending(),
        storage: StorageInfo { size_bytes: storage.size_bytes, fault: storage.fault },
        mqtt: app.mqtt.as_ref().map(|mqtt| MqttInfo {
            connected: mqtt.connected.load(Ordering::Relaxed),
            backfilling: mqtt.backfilling.load(Ordering::Relaxed),
        }),
        caller: access.caller,
    })
}

/// Why the gateway is not ready.
pub fn problems(app: &App) -> Vec<String> {
    let storage = app.gateway.store.health();
    let mut problems: Vec<String> = storage.fault.into_iter().chain(storage.oversize).collect();
    if app.mqtt.as_ref().is_some_and(|mqtt| !mqtt.connected.load(Ordering::Relaxed)) {
        problems.push("the MQTT broker is not connected; the log says why".to_owned());
    }
    if !app.gateway.writes.is_running() {
        problems.push("the write queue has stopped, so no write is taken".to_owned());
    }
    if *app.gateway.stopping.borrow() {
        problems.push("the gateway is stopping".to_owned());
    }
    problems
}
