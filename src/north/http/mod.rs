//! The HTTP API and the console. They know tags, never registers.

mod access;
mod console;
mod counters;
mod devices;
mod health;
mod history;
mod metrics;
mod openapi;
mod problem;
mod programs;
mod records;
mod request;
mod selection;
mod server;
mod service;
mod sink;
mod stream;
mod table;
mod tags;
mod write;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::http::{HeaderValue, header};
use axum::{Router, middleware};
use tokio::sync::Semaphore;
use tower_http::set_header::SetResponseHeaderLayer;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use server::MAX_CONNECTIONS;
pub use service::HttpService;

use self::counters::NoticeCounters;
use crate::api::Problem;
use crate::live::{Bus, Device};
use crate::model::text;
use crate::north::Gateway;

/// What every handler works with.
struct App {
    gateway: Gateway,
    counters: Arc<NoticeCounters>,
    started: Instant,
    /// Only this machine can reach the listener.
    loopback: bool,
    streams: Arc<Semaphore>,
    history_queries: Arc<Semaphore>,
}

type Shared = State<Arc<App>>;

/// The routes that `openapi.yaml` describes.
fn described_routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new()
        .routes(routes!(health::healthz))
        .routes(routes!(health::readyz))
        .routes(routes!(health::get_gateway))
        .routes(routes!(metrics::get_metrics))
        .routes(routes!(openapi::get_openapi))
        .routes(routes!(devices::list_devices))
        .routes(routes!(devices::get_device))
        .routes(routes!(devices::refresh_device))
        .routes(routes!(devices::download_log))
        .routes(routes!(devices::list_buses))
        .routes(routes!(devices::get_bus))
        .routes(routes!(programs::get_program, programs::put_program))
        .routes(routes!(tags::list_tags))
        .routes(routes!(tags::list_device_tags))
        .routes(routes!(tags::get_tag, write::write_tag))
        .routes(routes!(tags::list_alarms))
        .routes(routes!(records::list_writes))
        .routes(routes!(records::get_write, write::cancel_write))
        .routes(routes!(records::list_events))
        .routes(routes!(history::get_history))
        .routes(routes!(history::get_tag_history))
        .routes(routes!(stream::stream_tags))
        .routes(routes!(stream::trace_bus))
}

/// A request passes through the layers from the last to the first.
fn router(app: &Arc<App>) -> Router {
    let by_default = |name, value| SetResponseHeaderLayer::if_not_present(name, HeaderValue::from_static(value));
    Router::from(described_routes())
        .merge(console::routes())
        .with_state(app.clone())
        .fallback(problem::no_such_route)
        .method_not_allowed_fallback(problem::no_such_method)
        .layer(middleware::from_fn(request::limit_time))
        .layer(middleware::from_fn_with_state(app.clone(), access::require_token))
        .layer(access::cors(app))
        .layer(middleware::from_fn_with_state(app.clone(), access::require_loopback))
        .layer(by_default(header::CACHE_CONTROL, "no-store"))
        .layer(by_default(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
}

impl App {
    fn new(gateway: Gateway, address: SocketAddr) -> Self {
        let counters = Arc::<NoticeCounters>::default();
        gateway.plant.listen(counters.clone());
        Self {
            gateway,
            counters,
            started: Instant::now(),
            loopback: address.ip().to_canonical().is_loopback(),
            streams: Arc::new(Semaphore::new(stream::MAX_STREAMS)),
            history_queries: Arc::new(Semaphore::new(history::MAX_CONCURRENT_QUERIES)),
        }
    }

    fn device(&self, id: &str) -> Result<Arc<Device>, Problem> {
        self.gateway.plant.device(id).ok_or_else(|| {
            let devices = self.gateway.plant.devices();
            let hint = text::did_you_mean(id, devices.iter().map(|device| device.id()));
            Problem::not_found(format_args!("device {id:?}"), &hint, "/api/v1/devices")
        })
    }

    fn bus(&self, id: &str) -> Result<Arc<Bus>, Problem> {
        self.gateway.plant.bus(id).ok_or_else(|| {
            let buses = self.gateway.plant.buses();
            let hint = text::did_you_mean(id, buses.iter().map(|bus| &*bus.config.id));
            Problem::not_found(format_args!("bus {id:?}"), &hint, "/api/v1/buses")
        })
    }
}
