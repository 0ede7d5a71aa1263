//! How the gateway itself is doing.

use axum::extract::State;
use axum::{Extension, Json};

use super::Shared;
use super::access::Access;
use super::request::{NoParams, Params};
use crate::api::{GatewayInfo, Problem, Status, StorageInfo};
use crate::model::Time;

/// Whether the daemon serves
#[utoipa::path(get, path = "/healthz", tag = "gateway", responses(
    (status = 200, description = "It does", body = Status),
))]
pub async fn healthz() -> Json<Status> {
    Json(Status {
        status: "ok".to_owned(),
    })
}

/// Whether the gateway can do all its work
///
/// It cannot while it is unable to store, or has no connection to a configured broker. Offline devices do not count.
#[utoipa::path(get, path = "/readyz", tag = "gateway", responses(
    (status = 200, description = "It can", body = Status),
    (status = 503, description = "It cannot, and `detail` says why"),
))]
pub async fn readyz(State(app): Shared) -> Result<Json<Status>, Problem> {
    match app.gateway.problems() {
        problems if problems.is_empty() => Ok(Json(Status {
            status: "ready".to_owned(),
        })),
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
    let problems = app.gateway.problems();
    let storage = app.gateway.store.health();
    let mut info = GatewayInfo {
        id: app.gateway.config.borrow().gateway.id.clone(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        time: Time::now(),
        uptime_seconds: app.started.elapsed().as_secs(),
        ready: problems.is_empty(),
        problems,
        pending_writes: app.gateway.writes.pending(),
        storage: StorageInfo {
            size_bytes: storage.size_bytes,
            fault: storage.fault,
        },
        mqtt: None,
        caller: access.caller,
    };
    for service in app.gateway.services.iter() {
        service.describe(&mut info);
    }
    Json(info)
}
