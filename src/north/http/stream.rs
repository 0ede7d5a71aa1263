//! Server-sent events: the changes of tags, and the frames on a line.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::http::HeaderValue;
use axum::response::Response;
use serde::Serialize;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::Instant;

use super::access::Access;
use super::hub::Hub;
use super::request::{NoParams, Params, Segments};
use super::selection::{Selection, SelectionParams};
use super::sink::{self, Gone, Sink};
use super::{App, Shared, devices, tags};
use crate::api::{Lagged, Problem, Ready, TagChange};
use crate::live::{Device, Notice, Plant, Update};
use crate::model::Quality;

/// Of both kinds together.
pub const MAX_STREAMS: usize = 64;
/// A quiet stream gets a comment this often, so that either end can tell that the other is gone.
const HEARTBEAT: Duration = Duration::from_secs(5);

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
    let feed = Feed::new(app.gateway.plant.clone(), app.hub.clone(), Selection::new(&app, params)?);
    open(app, access, |events| feed.run(events))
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
            match events.next(&mut frames).await? {
                Ok(frame) => events.send("frame", &frame),
                Err(lagged) => events.send("lagged", &lagged),
            }
        }
    })
}

/// A stream that runs until its client goes, its token is withdrawn or the gateway stops.
fn open<F>(app: Arc<App>, access: Access, run: impl FnOnce(Events) -> F) -> Result<Response, Problem>
where
    F: Future<Output = Result<Sink, Gone>> + Send + 'static,
{
    let place = app.streams.clone().try_acquire_owned().map_err(|_| {
        Problem::unavailable(format!("{MAX_STREAMS} streams are open already; close one, or follow the tags over MQTT"))
    })?;
    let mut response = sink::respond("text/event-stream", |sink| {
        let running = run(Events::new(sink));
        async move {
            let _place = place;
            tokio::select! {
                ended = running => ended,
                () = access.revoked(&app) => Err(Gone),
                () = app.stopping() => Err(Gone),
            }
        }
    });
    // Asks nginx, as a reverse proxy, to pass each event on at once.
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

/// A sink that takes server-sent events.
struct Events {
    sink: Sink,
    heartbeat_due: Instant,
}

impl Events {
    fn new(sink: Sink) -> Self {
        Self { sink, heartbeat_due: Instant::now() + HEARTBEAT }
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
        self.heartbeat_due = Instant::now() + HEARTBEAT;
    }

    /// The next message, or how many were lost. Whatever is written goes out before this waits.
    async fn next<T: Clone>(&mut self, messages: &mut Receiver<T>) -> Result<Result<T, Lagged>, Gone> {
        loop {
            self.sink.pace().await?;
            if messages.is_empty() {
                self.sink.flush().await?;
            }
            tokio::select! {
                biased;
                () = tokio::time::sleep_until(self.heartbeat_due) => {}
                message = messages.recv() => return match message {
                    Ok(message) => Ok(Ok(message)),
                    Err(RecvError::Lagged(missed)) => Ok(Err(Lagged { missed })),
                    Err(RecvError::Closed) => Err(Gone),
                },
                () = self.sink.closed() => return Err(Gone),
            }
            self.sink.text(":");
            self.end();
            self.sink.flush().await?;
        }
    }
}

/// One client's view of the plant.
struct Feed {
    plant: Arc<Plant>,
    hub: Arc<Hub>,
    selection: Selection,
    notices: Receiver<(u64, Notice)>,
    /// For each device that the client knows, the first notice that its snapshot may not show. Sending an earlier one
    /// would take a value back in time.
    known: HashMap<Arc<str>, (Arc<Device>, u64)>,
}

impl Feed {
    fn new(plant: Arc<Plant>, hub: Arc<Hub>, selection: Selection) -> Self {
        Self { plant, notices: hub.subscribe(), hub, selection, known: HashMap::new() }
    }

    async fn run(mut self, mut events: Events) -> Result<Sink, Gone> {
        self.send_all(&mut events).await?;
        loop {
            match events.next(&mut self.notices).await? {
                Ok((number, notice)) => self.pass_on(&mut events, number, notice).await?,
                Err(Lagged { missed }) => {
                    // Going on from the oldest notice that is left would lag again at once.
                    events.send("lagged", &Lagged { missed: missed + self.notices.len() as u64 });
                    self.notices = self.notices.resubscribe();
                    self.send_all(&mut events).await?;
                }
            }
        }
    }

    async fn pass_on(&mut self, events: &mut Events, number: u64, notice: Notice) -> Result<(), Gone> {
        let is_news = |device: &Arc<Device>| {
            self.known.get(device.id()).is_some_and(|(known, first)| Arc::ptr_eq(known, device) && number >= *first)
        };
        match notice {
            Notice::Update(update) if is_news(&update.device) => self.send_changes(events, &update),
            Notice::Status(device) if is_news(&device) => events.send("device", &devices::describe(&device)),
            Notice::Meta(device) if is_news(&device) => self.send_snapshot(events, device).await?,
            Notice::Event(event) if self.selection.has_name(&event.device, event.tag.as_deref()) => {
                events.send("event", &event);
            }
            Notice::Write(write) if self.selection.has_name(&write.device, Some(&write.tag)) => {
                events.send("write", &write);
            }
            Notice::Layout => self.send_all(events).await?,
            _ => {}
        }
        Ok(())
    }

    async fn send_all(&mut self, events: &mut Events) -> Result<(), Gone> {
        self.known.clear();
        let devices = self.selection.devices(&self.plant);
        let ready = Ready { devices: devices.iter().map(|device| device.id().to_owned()).collect() };
        for device in devices {
            self.send_snapshot(events, device).await?;
        }
        events.send("ready", &ready);
        Ok(())
    }

    /// Writes an [`api::Snapshot`](crate::api::Snapshot) a tag at a time, since a device may have very many.
    async fn send_snapshot(&mut self, events: &mut Events, device: Arc<Device>) -> Result<(), Gone> {
        self.known.insert(device.config.id.clone(), (device.clone(), self.hub.next_number()));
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

    fn send_changes(&self, events: &mut Events, Update { device, time, changes }: &Update) {
        let changes = changes.iter().map(|(index, reading)| (device.profile().tag(*index), reading));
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
