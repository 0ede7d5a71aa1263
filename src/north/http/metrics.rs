//! Prometheus's text format, version 0.0.4, written as it is sent: there may be a series for each of 100,000 tags.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use nix::time::{ClockId, clock_gettime};

use super::request::{NoParams, Params};
use super::sink::{self, ClientGone, Sink};
use super::{App, Shared, devices};
use crate::api::{BusInfo, Counters, DeviceInfo};
use crate::live::{BusStatus, Device, DeviceStatus, TagState};
use crate::model::{EventKind, Quality, Value, ValueType, WriteState};
use crate::profile::Tag;

/// Tag values and the gateway's health, for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "gateway", responses(
    (status = 200, description = "Prometheus's text format", body = String, content_type = "text/plain"),
))]
pub async fn get_metrics(State(app): Shared, _: Params<NoParams>) -> Response {
    let gateway = app.gateway.config.borrow().gateway.id.clone();
    sink::respond("text/plain; version=0.0.4; charset=utf-8", |sink| async move {
        let mut page = Page {
            sink,
            gateway,
            family: String::new(),
        };
        let devices = app.gateway.plant.devices();
        gateway_health(&mut page, &app);
        bus_health(&mut page, &app).await?;
        device_health(&mut page, &devices).await?;
        tags(&mut page, &devices).await?;
        Ok(page.sink)
    })
}

struct Page {
    sink: Sink,
    /// A label on every series, so that those of two gateways never collide.
    gateway: String,
    family: String,
}

impl Page {
    /// Begins a family, whose samples must follow together. A name that ends in `_total` is a counter's.
    fn family(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        write!(
            self.sink,
            "# HELP tagwire_{name} {help}\n# TYPE tagwire_{name} {kind}\n"
        );
        self.family = format!("tagwire_{name}{{");
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.sink.text(&self.family);
        for (name, text) in labels {
            label(&mut self.sink, name, text);
            self.sink.text(",");
        }
        label(&mut self.sink, "gateway", &self.gateway);
        writeln!(self.sink, "}} {value}");
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help);
        self.sample(&[], value);
    }

    /// A family with the samples that `write` gives for each item.
    async fn each<T>(
        &mut self,
        name: &str,
        help: &str,
        items: &[T],
        write: impl Fn(&mut Self, &T),
    ) -> Result<(), ClientGone> {
        self.family(name, help);
        for item in items {
            write(self, item);
            self.sink.pace().await?;
        }
        Ok(())
    }

    /// A family with the samples that `write` gives for each tag that is `wanted`.
    async fn each_tag(
        &mut self,
        (name, help): (&str, &str),
        devices: &[Arc<Device>],
        wanted: fn(&Tag) -> bool,
        write: fn(&mut Self, [(&str, &str); 2], &Tag, &TagState),
    ) -> Result<(), ClientGone> {
        /// This many tags are copied each time the device's lock is taken.
        const BATCH: usize = 64;
        self.family(name, help);
        for device in devices {
            for (first, tags) in (0..).step_by(BATCH).zip(device.tags().chunks(BATCH)) {
                if tags.iter().any(wanted) {
                    let states = device.state().tags[first..][..tags.len()].to_vec();
                    for (tag, state) in tags.iter().zip(&states).filter(|(tag, _)| wanted(tag)) {
                        write(self, [("device", device.id()), ("tag", &tag.name)], tag, state);
                    }
                }
                self.sink.pace().await?;
            }
        }
        Ok(())
    }

    /// The counters of devices or of buses, as `subject` says.
    async fn counters(&mut self, subject: &str, all: &[(&str, &Counters)]) -> Result<(), ClientGone> {
        let name = |counted| format!("{subject}_{counted}_total");
        self.each(&name("requests"), "Requests sent.", all, |page, (id, counters)| {
            page.sample(&[(subject, id)], counters.requests);
        })
        .await?;
        self.each(
            &name("replies"),
            "Requests that were answered.",
            all,
            |page, (id, counters)| {
                page.sample(&[(subject, id)], counters.replies);
            },
        )
        .await?;
        self.each(
            &name("faults"),
            "Faults on the line, by kind.",
            all,
            |page, (id, counters)| {
                counters
                    .faults
                    .iter()
                    .for_each(|(kind, count)| page.sample(&[(subject, id), ("kind", kind.name())], count));
            },
        )
        .await
    }
}

fn label(sink: &mut Sink, name: &str, text: &str) {
    sink.text(name);
    sink.text("=\"");
    if text.contains(['\\', '"', '\n']) {
        sink.text(&text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"));
    } else {
        sink.text(text);
    }
    sink.text("\"");
}

fn gateway_health(page: &mut Page, app: &App) {
    page.family("info", "The gateway's version; always 1.");
    page.sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.single(
        "ready",
        "1 if /readyz answers 200.",
        u8::from(app.gateway.problems().is_empty()),
    );
    page.single(
        "uptime_seconds",
        "Time since the gateway started.",
        app.started.elapsed().as_secs(),
    );
    if let Ok(time) = clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID) {
        page.single(
            "cpu_seconds_total",
            "Processor time used.",
            Duration::from(time).as_secs_f64(),
        );
    }
    if let Some(bytes) = resident_bytes() {
        page.single("resident_memory_bytes", "Memory in use.", bytes);
    }

    let storage = app.gateway.store.health();
    page.single(
        "storage_up",
        "1 while the database can be written.",
        u8::from(storage.fault.is_none()),
    );
    page.single("storage_size_bytes", "Size of the database.", storage.size_bytes);
    page.single(
        "history_samples_total",
        "Samples stored in history.",
        storage.samples_stored,
    );
    page.single(
        "history_dropped_samples_total",
        "Samples that could not be stored.",
        storage.samples_dropped,
    );

    page.single(
        "writes_pending",
        "Writes that are queued or sent.",
        app.gateway.writes.pending(),
    );
    page.family("writes_total", "Finished writes, by state.");
    for state in WriteState::ALL.iter().filter(|state| state.is_final()) {
        page.sample(&[("state", state.name())], app.counters.writes(*state));
    }
    page.family("events_total", "Events, by kind.");
    for kind in EventKind::ALL {
        page.sample(&[("kind", kind.name())], app.counters.events(*kind));
    }

    for metric in app.gateway.services.iter().flat_map(|service| service.metrics()) {
        page.single(metric.name, metric.help, metric.value);
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<u64>().ok()? * 1024)
}

async fn bus_health(page: &mut Page, app: &App) -> Result<(), ClientGone> {
    type Gauge = (&'static str, &'static str, fn(&BusInfo) -> f64);
    const GAUGES: [Gauge; 3] = [
        ("bus_up", "1 while the port or connection is open.", |bus| {
            (bus.status == BusStatus::Online).into()
        }),
        (
            "bus_load_ratio",
            "Share of recent time in which the line was in use.",
            |bus| bus.load,
        ),
        (
            "bus_overloaded",
            "1 while its devices are polled less often than configured.",
            |bus| bus.overloaded.into(),
        ),
    ];
    let buses: Vec<_> = app
        .gateway
        .plant
        .buses()
        .iter()
        .map(|bus| devices::describe_bus(bus))
        .collect();
    for (name, help, value) in GAUGES {
        page.each(name, help, &buses, |page, bus| {
            page.sample(&[("bus", &bus.id)], value(bus))
        })
        .await?;
    }
    page.counters(
        "bus",
        &buses.iter().map(|bus| (&*bus.id, &bus.counters)).collect::<Vec<_>>(),
    )
    .await
}

async fn device_health(page: &mut Page, devices: &[Arc<Device>]) -> Result<(), ClientGone> {
    type Gauge = (&'static str, &'static str, fn(&DeviceInfo) -> Option<f64>);
    const GAUGES: [Gauge; 4] = [
        ("device_up", "1 while the device is online.", |device| {
            Some((device.status == DeviceStatus::Online).into())
        }),
        ("device_active_alarms", "Alarms that are active.", |device| {
            Some(device.active_alarms as f64)
        }),
        ("device_interval_seconds", "The configured interval.", |device| {
            Some(device.interval_ms as f64 / 1000.0)
        }),
        (
            "device_achieved_interval_seconds",
            "How far apart its polls have lately been.",
            |device| Some(device.achieved_interval_ms? as f64 / 1000.0),
        ),
    ];
    let mut all = Vec::new();
    for device in devices {
        all.push(devices::describe(device));
        page.sink.pace().await?;
    }
    page.each(
        "device_info",
        "What a device is; always 1.",
        &all,
        |page,
         DeviceInfo {
             id, name, profile, bus, ..
         }| {
            page.sample(&[("device", id), ("name", name), ("profile", profile), ("bus", bus)], 1);
        },
    )
    .await?;
    for (name, help, value) in GAUGES {
        page.each(name, help, &all, |page, device| {
            if let Some(value) = value(device) {
                page.sample(&[("device", &device.id)], value);
            }
        })
        .await?;
    }
    page.counters(
        "device",
        &all.iter()
            .map(|device| (&*device.id, &device.counters))
            .collect::<Vec<_>>(),
    )
    .await?;
    page.each(
        "alarm_active",
        "1 for each active alarm, even while its tag cannot be read.",
        devices,
        |page, device| {
            let active: Vec<_> = device.state().alarms.active.keys().copied().collect();
            for alarm in active {
                page.sample(
                    &[("device", device.id()), ("tag", &device.profile().tag(alarm).name)],
                    1,
                );
            }
        },
    )
    .await
}

/// A tag that is not good has no sample, so that a graph shows a gap and never an old value.
async fn tags(page: &mut Page, devices: &[Arc<Device>]) -> Result<(), ClientGone> {
    let family = ("tag_value", "Value of each good numeric tag, in the unit of its label.");
    page.each_tag(
        family,
        devices,
        |tag| tag.value_type() == ValueType::Number,
        |page, [device, tag], _, state| {
            if let Some(number) = state.value().filter(|value| value.as_f64().is_some()) {
                page.sample(
                    &[device, tag, ("unit", state.meta.unit.as_deref().unwrap_or_default())],
                    number,
                );
            }
        },
    )
    .await?;
    let family = ("tag_state", "Value of each good boolean tag, as 0 or 1.");
    page.each_tag(
        family,
        devices,
        |tag| tag.value_type() == ValueType::Boolean,
        |page, labels, _, state| {
            if let Some(Value::Bool(value)) = state.value() {
                page.sample(&labels, u8::from(*value));
            }
        },
    )
    .await?;
    let family = ("tag_choice", "1 for the present choice of each good enumeration.");
    page.each_tag(
        family,
        devices,
        |tag| tag.value_type() == ValueType::Choice,
        |page, [device, tag], _, state| {
            if let Some(Value::Text(choice)) = state.value() {
                page.sample(&[device, tag, ("choice", choice)], 1);
            }
        },
    )
    .await?;
    let family = (
        "tag_fault",
        "1 for each tag whose own fault keeps it from having a value.",
    );
    page.each_tag(
        family,
        devices,
        |_| true,
        |page, [device, tag], _, state| {
            use Quality::{Absent, CommLost, Disabled, Good, NotApplicable, Unread};
            if !matches!(
                state.quality,
                Good | Unread | CommLost | Disabled | Absent | NotApplicable
            ) {
                page.sample(&[device, tag, ("quality", state.quality.name())], 1);
            }
        },
    )
    .await?;
    let family = (
        "tag_primary",
        "1 for each tag that is shown first, with its label or else its name.",
    );
    page.each_tag(
        family,
        devices,
        |tag| tag.primary,
        |page, [device, name], tag, _| {
            page.sample(&[device, name, ("label", tag.title())], 1);
        },
    )
    .await
}
