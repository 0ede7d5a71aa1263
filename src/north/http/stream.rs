//! Server-sent events: the changes of tags, and the frames on a bus.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::http::HeaderValue;
use axum::response::Response;
use serde::Serialize;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::Instant;

use super::access::Access;
use super::request::{NoParams, Params, Segments};
use super::selection::{Selection, SelectionParams};
use super::sink::{self, ClientGone, Sink};
use super::{App, Shared, devices, tags};
use crate::api::{Lagged, Problem, Ready, TagChange};
use crate::live::{Device, Notice, Plant, Update};
use crate::model::Quality;
use crate::north::subscription::{Backlog, Hub, Subscription};

/// Tag streams and traces together.
pub const MAX_STREAMS: usize = 64;
/// A client that falls more notices behind than this loses them, and is told so.
const MAX_BACKLOG: u64 = 2048;
/// A quiet stream gets a comment this often, so that either end can tell that the other is gone.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

/// Follow tags, events and writes
///
/// Server-sent events, each with one line of JSON:
///
/// | Event | Data | When |
/// |---|---|---|
/// | `snapshot` | `Snapshot` | For each device at the start, after `lagged` and after a reload; for one when its units or limits change |
/// | `ready` | `Ready` | After each round of snapshots |
/// | `tags` | array of `TagChange` | Values or qualities changed |
/// | `device` | `DeviceInfo` | A device's status changed |
/// | `event` | `Event` | An event happened |
/// | `write` | `WriteRecord` | A write is final |
/// | `lagged` | `Lagged` | The client read too slowly, and missed some of the above |
///
/// A quiet stream carries a comment every 5 seconds.
#[utoipa::path(get, path = "/api/v1/stream", tag = "tags", params(SelectionParams), responses(
    (status = 200, description = "The stream", content_type = "text/event-stream"),
    (status = 404, description = "No such device"),
    (status = 503, description = "Too many streams are open"),
))]
pub async fn stream_tags(
    State(app): Shared,
    Extension(access): Extension<Access>,
    Params(params): Params<SelectionParams>,
) -> Result<Response, Problem> {
    let stream = TagStream::new(
        app.gateway.plant.clone(),
        &app.gateway.hub,
        Selection::new(&app, params)?,
    );
    open(app, access, |events| stream.run(events))
}

/// Follow the frames on a bus
///
/// Server-sent events: `frame` with a `TraceFrame`, and `lagged` with a `Lagged`. The stream ends when a reload changes
/// the bus.
#[utoipa::path(get, path = "/api/v1/buses/{bus}/trace", tag = "buses", responses(
    (status = 200, description = "The stream", content_type = "text/event-stream"),
    (status = 404, description = "No such bus"),
    (status = 503, description = "Too many streams are open"),
))]
pub async fn trace_bus(
    State(app): Shared,
    Extension(access): Extension<Access>,
    Segments(bus): Segments<String>,
    _: Params<NoParams>,
) -> Result<Response, Problem> {
    let mut frames = app.bus(&bus)?.watch_frames();
    open(app, access, |mut events| async move {
        events.sink.text(":\n\n");
        loop {
            events.sink.pace().await?;
            if frames.is_empty() {
                events.sink.flush().await?;
            }
            match events.wait_for(frames.recv()).await? {
                Ok(frame) => events.send("frame", &frame),
                Err(RecvError::Lagged(missed)) => events.send("lagged", &Lagged { missed }),
                Err(RecvError::Closed) => return Err(ClientGone),
            }
        }
    })
}

/// A stream that runs until its client goes, its token is removed or the gateway stops.
fn open<F>(app: Arc<App>, access: Access, run: impl FnOnce(EventWriter) -> F) -> Result<Response, Problem>
where
    F: Future<Output = Result<Sink, ClientGone>> + Send + 'static,
{
    let permit = app.streams.clone().try_acquire_owned().map_err(|_| {
        Problem::unavailable(format!(
            "{MAX_STREAMS} streams are open already; close one, or follow the tags over MQTT"
        ))
    })?;
    let mut response = sink::respond("text/event-stream", |sink| {
        let running = run(EventWriter::new(sink));
        async move {
            let _permit = permit;
            tokio::select! {
                ended = running => ended,
                () = access.revoked(&app) => Err(ClientGone),
                () = app.gateway.stop_requested() => Err(ClientGone),
            }
        }
    });
    // Asks nginx, as a reverse proxy, to pass each event on at once.
    response
        .headers_mut()
        .insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

/// A sink that takes server-sent events.
struct EventWriter {
    sink: Sink,
    heartbeat_due: Instant,
}

impl EventWriter {
    fn new(sink: Sink) -> Self {
        Self {
            sink,
            heartbeat_due: Instant::now() + HEARTBEAT_INTERVAL,
        }
    }

    fn send(&mut self, name: &str, data: &impl Serialize) {
        self.begin(name);
        self.sink.json(data);
        self.end();
    }

    fn begin(&mut self, name: &str) {
        write!(self.sink, "event: {name}\ndata: ");
    }

    fn end(&mut self) {
        self.sink.text("\n\n");
        self.heartbeat_due = Instant::now() + HEARTBEAT_INTERVAL;
    }

    /// Sends heartbeats until `future` is ready.
    async fn wait_for<T>(&mut self, future: impl Future<Output = T>) -> Result<T, ClientGone> {
        let mut future = std::pin::pin!(future);
        loop {
            tokio::select! {
                biased;
                () = tokio::time::sleep_until(self.heartbeat_due) => {}
                output = &mut future => return Ok(output),
                () = self.sink.closed() => return Err(ClientGone),
            }
            self.sink.text(":");
            self.end();
            self.sink.flush().await?;
        }
    }
}

/// Sends one client the tags that it has selected.
struct TagStream {
    plant: Arc<Plant>,
    selection: Selection,
    subscription: Subscription,
}

impl TagStream {
    fn new(plant: Arc<Plant>, hub: &Hub, selection: Selection) -> Self {
        Self {
            plant,
            selection,
            subscription: hub.subscribe(Backlog::Notices(MAX_BACKLOG)),
        }
    }

    async fn run(mut self, mut events: EventWriter) -> Result<Sink, ClientGone> {
        self.send_snapshots(&mut events).await?;
        loop {
            events.sink.pace().await?;
            if let Some(notice) = self.subscription.pop() {
                self.send_notice(&mut events, notice).await?;
            } else if self.subscription.has_lagged() {
                events.send(
                    "lagged",
                    &Lagged {
                        missed: self.subscription.restart(),
                    },
                );
                self.send_snapshots(&mut events).await?;
            } else {
                events.sink.flush().await?;
                events.wait_for(self.subscription.wait()).await?;
            }
        }
    }

    async fn send_notice(&mut self, events: &mut EventWriter, notice: Notice) -> Result<(), ClientGone> {
        match notice {
            Notice::Update(update) => self.send_changes(events, &update),
            Notice::Status(device) => events.send("device", &devices::describe(&device)),
            Notice::Meta(device) => self.send_snapshot(events, device).await?,
            Notice::Event(event) if self.selection.has_name(&event.device, event.tag.as_deref()) => {
                events.send("event", &event);
            }
            Notice::Write(write) if self.selection.has_name(&write.device, Some(&write.tag)) => {
                events.send("write", &write);
            }
            Notice::Layout => self.send_snapshots(events).await?,
            Notice::Event(_) | Notice::Write(_) | Notice::WriteRepeated(_) => {}
        }
        Ok(())
    }

    async fn send_snapshots(&mut self, events: &mut EventWriter) -> Result<(), ClientGone> {
        self.subscription.retain_devices(|_| false);
        let devices = self.selection.devices(&self.plant);
        let ready = Ready {
            devices: devices.iter().map(|device| device.id().to_owned()).collect(),
        };
        for device in devices {
            self.send_snapshot(events, device).await?;
        }
        events.send("ready", &ready);
        Ok(())
    }

    /// Writes an [`api::Snapshot`](crate::api::Snapshot) a tag at a time, since a device may have very many.
    async fn send_snapshot(&mut self, events: &mut EventWriter, device: Arc<Device>) -> Result<(), ClientGone> {
        self.subscription.begin_snapshot(&device);
        events.begin("snapshot");
        let sink = &mut events.sink;
        sink.text(r#"{"device":"#);
        sink.json(&devices::describe(&device));
        sink.text(r#","tags":"#);
        sink.open_array();
        tags::write_items(sink, &device, &self.selection).await?;
        sink.close_array();
        sink.text("}");
        events.end();
        Ok(())
    }

    fn send_changes(&self, events: &mut EventWriter, Update { device, time, changes }: &Update) {
        let changes = changes
            .iter()
            .map(|(index, reading)| (device.profile().tag(*index), reading));
        let changes: Vec<_> = changes
            .filter(|(tag, _)| self.selection.has(device, tag))
            .map(|(tag, reading)| TagChange {
                device: device.id().to_owned(),
                tag: tag.name.to_string(),
                value: reading.clone().ok(),
                quality: Quality::of(reading),
                time: *time,
            })
            .collect();
        if !changes.is_empty() {
            events.send("tags", &changes);
        }
    }
}

#[cfg(test)]
mod tests;
