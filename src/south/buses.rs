//! The running buses: starts a driver for each, and passes messages to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::driver::{BusMessage, DeviceMessage, DriverContext, Heartbeat};
use super::transport::Connector;
use super::{instruments, polled};
use crate::config::Endpoint;
use crate::live::{Bus, Device, Plant};
use crate::model::{Clock, WriteProgress, instant_now};
use crate::profile::LogSample;
use crate::writes::{Dispatcher, WriteMessage};

/// A sender that finds so many messages waiting for a bus waits for the exchange under way.
const MAX_WAITING_MESSAGES: usize = 1024;

#[derive(Clone)]
pub struct Buses {
    runtime: Handle,
    plant: Arc<Plant>,
    connector: Arc<dyn Connector>,
    clock: Arc<dyn Clock>,
    progress: mpsc::UnboundedSender<WriteProgress>,
    drivers: Arc<Mutex<BTreeMap<Arc<str>, RunningDriver>>>,
}

struct RunningDriver {
    messages: mpsc::Sender<BusMessage>,
    task: JoinHandle<()>,
    heartbeat: Heartbeat,
}

impl Buses {
    /// The drivers will run on `runtime`. The receiver gets the progress of every write.
    pub fn new(
        runtime: Handle,
        plant: Arc<Plant>,
        connector: Arc<dyn Connector>,
        clock: Arc<dyn Clock>,
    ) -> (Self, mpsc::UnboundedReceiver<WriteProgress>) {
        let (progress, receiver) = mpsc::unbounded_channel();
        (
            Self {
                runtime,
                plant,
                connector,
                clock,
                progress,
                drivers: Arc::default(),
            },
            receiver,
        )
    }

    /// Starts the bus's driver, which has no devices yet.
    pub fn open(&self, bus: Arc<Bus>) {
        let (messages, receiver) = mpsc::channel(MAX_WAITING_MESSAGES);
        let heartbeat = Heartbeat::new(instant_now());
        let context = DriverContext {
            bus: bus.clone(),
            plant: self.plant.clone(),
            clock: self.clock.clone(),
            messages: receiver,
            progress: self.progress.clone(),
            heartbeat: heartbeat.clone(),
        };
        let task = match bus.config.endpoint {
            Endpoint::Serial(_) | Endpoint::SerialServer(_) | Endpoint::Tcp(_) => self
                .runtime
                .spawn(polled::PolledBus::new(context, self.connector.clone(), instruments::dialect).run()),
        };
        self.drivers.lock().insert(
            bus.config.id.clone(),
            RunningDriver {
                messages,
                task,
                heartbeat,
            },
        );
    }

    /// Stops the buses whose ids `pick` accepts. Returns once their last exchanges are over and their ports are closed.
    pub async fn close(&self, pick: impl Fn(&str) -> bool) {
        let tasks: Vec<_> = self
            .drivers
            .lock()
            .extract_if(.., |id, _| pick(id))
            .map(|(_, driver)| driver.task)
            .collect();
        for task in tasks {
            let _ = task.await;
        }
    }

    pub async fn add(&self, devices: &[Arc<Device>]) {
        for (bus, devices) in by_bus(devices) {
            self.send(&bus, BusMessage::Add(devices)).await;
        }
    }

    /// Returns once no frame to these devices is under way.
    pub async fn remove(&self, devices: &[Arc<Device>]) {
        let mut answers = Vec::new();
        for (bus, devices) in by_bus(devices) {
            let (done, answer) = oneshot::channel();
            self.send(&bus, BusMessage::Remove(devices, done)).await;
            answers.push(answer);
        }
        for answer in answers {
            let _ = answer.await;
        }
    }

    /// Tells every driver that the configuration has been reloaded.
    pub async fn reloaded(&self) {
        let buses: Vec<_> = self.drivers.lock().keys().cloned().collect();
        for bus in buses {
            self.send(&bus, BusMessage::Reloaded).await;
        }
    }

    /// Whether every driver is running, and has woken when it said that it would.
    pub fn are_alive(&self, now: Instant) -> bool {
        self.drivers
            .lock()
            .values()
            .all(|driver| !driver.task.is_finished() && !driver.heartbeat.is_overdue(now))
    }

    /// Has every setting of the device read again. Returns at once; the tags' times tell when it is done.
    pub async fn refresh(&self, device: &Arc<Device>) {
        self.send_to_device(device, DeviceMessage::Refresh).await;
    }

    /// Downloads the instrument's own log, oldest sample first.
    pub async fn download_log(&self, device: &Arc<Device>) -> Result<Vec<LogSample>, String> {
        let (reply, log) = oneshot::channel();
        self.send_to_device(device, DeviceMessage::DownloadLog(reply)).await;
        log.await
            .unwrap_or_else(|_| Err("the device was reconfigured meanwhile; try again".to_owned()))
    }

    async fn send_to_device(&self, device: &Arc<Device>, message: DeviceMessage) -> bool {
        self.send(&device.config.bus, BusMessage::Device(device.clone(), message))
            .await
    }

    /// Returns false if the bus is not running.
    async fn send(&self, bus: &str, message: BusMessage) -> bool {
        let messages = self.drivers.lock().get(bus).map(|driver| driver.messages.clone());
        match messages {
            Some(messages) => messages.send(message).await.is_ok(),
            None => false,
        }
    }
}

impl Dispatcher for Buses {
    fn dispatch<'a>(&'a self, device: &'a Arc<Device>, message: WriteMessage) -> BoxFuture<'a, bool> {
        Box::pin(self.send_to_device(device, DeviceMessage::Write(message)))
    }
}

fn by_bus(devices: &[Arc<Device>]) -> BTreeMap<Arc<str>, Vec<Arc<Device>>> {
    let mut buses: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for device in devices {
        buses.entry(device.config.bus.clone()).or_default().push(device.clone());
    }
    buses
}
