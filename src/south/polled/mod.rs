//! The lines: one task owns each, and alone frames and times it.
//!
//! `task` does the I/O through a `link`. Everything that decides is free of I/O and clocks: the `scheduler` chooses
//! among the `station`s, one for each device, and each of those polls the blocks of its `plan`.

mod forecast;
mod job;
mod plan;
mod reconnect;
mod scheduler;
mod station;
mod tally;
mod task;
#[cfg(test)]
mod tests;
mod unanswered;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

pub use forecast::{Forecast, PlannedRead, forecast};
pub use task::DeviceMessage;

use self::task::{Command, LineTask};
use crate::live::{Bus, Device, Plant};
use crate::model::{Clock, WriteProgress, instant_now};
use crate::profile::LogSample;
use crate::south::link::Connector;

/// A sender that finds a line's channel full waits for the exchange under way.
const COMMAND_BACKLOG: usize = 1024;
/// Beyond the wait that a task announces: wire time at 1200 baud, a port's closing, a busy machine.
const LATENESS_ALLOWED: Duration = Duration::from_secs(35);

/// The way in to the tasks that own the lines.
#[derive(Clone)]
pub struct Buses {
    runtime: Handle,
    plant: Arc<Plant>,
    connector: Arc<dyn Connector>,
    clock: Arc<dyn Clock>,
    /// A line never waits for the queue. The channel holds a few messages for each write that the queue has handed over.
    progress: mpsc::UnboundedSender<WriteProgress>,
    lines: Arc<Mutex<BTreeMap<Arc<str>, Line>>>,
}

struct Line {
    commands: mpsc::Sender<Command>,
    task: JoinHandle<()>,
    back_by: Arc<Mutex<Instant>>,
}

impl Buses {
    /// The tasks will run on `runtime`, and tell the receiver how writes fare.
    pub fn new(
        runtime: Handle,
        plant: Arc<Plant>,
        connector: Arc<dyn Connector>,
        clock: Arc<dyn Clock>,
    ) -> (Self, mpsc::UnboundedReceiver<WriteProgress>) {
        let (progress, reports) = mpsc::unbounded_channel();
        (Self { runtime, plant, connector, clock, progress, lines: Arc::default() }, reports)
    }

    /// Starts a line's task, as yet without devices.
    pub fn open(&self, bus: Arc<Bus>) {
        let (commands, inbox) = mpsc::channel(COMMAND_BACKLOG);
        let (id, back_by) = (bus.config.id.clone(), Arc::new(Mutex::new(instant_now())));
        let task = LineTask::new(
            bus,
            self.plant.clone(),
            self.connector.clone(),
            self.clock.clone(),
            inbox,
            self.progress.clone(),
            back_by.clone(),
        );
        self.lines.lock().insert(id, Line { commands, task: self.runtime.spawn(task.run()), back_by });
    }

    /// Returns once the exchanges under way on the lines picked are over, and their ports are closed.
    pub async fn close(&self, pick: impl Fn(&str) -> bool) {
        let tasks: Vec<_> = self.lines.lock().extract_if(.., |id, _| pick(id)).map(|(_, line)| line.task).collect();
        for task in tasks {
            let _ = task.await;
        }
    }

    pub async fn add(&self, devices: &[Arc<Device>]) {
        for (bus, devices) in by_bus(devices) {
            self.send(&bus, Command::Add(devices)).await;
        }
    }

    /// Returns once no frame to these devices is under way.
    pub async fn remove(&self, devices: &[Arc<Device>]) {
        let mut answers = Vec::new();
        for (bus, devices) in by_bus(devices) {
            let (done, answer) = oneshot::channel();
            self.send(&bus, Command::Remove(devices, done)).await;
            answers.push(answer);
        }
        for answer in answers {
            let _ = answer.await;
        }
    }

    /// Lifts what is barred until a reload.
    pub async fn reloaded(&self) {
        let buses: Vec<_> = self.lines.lock().keys().cloned().collect();
        for bus in buses {
            self.send(&bus, Command::Reloaded).await;
        }
    }

    /// Whether every task is running, and has come round when it said it would.
    pub fn are_alive(&self, now: Instant) -> bool {
        self.lines.lock().values().all(|line| !line.task.is_finished() && now < *line.back_by.lock() + LATENESS_ALLOWED)
    }

    /// Whether the device's line has taken the task.
    pub async fn assign(&self, device: &Arc<Device>, task: DeviceMessage) -> bool {
        self.send(&device.config.bus, Command::For(device.clone(), task)).await
    }

    /// Has every setting of the device read again, in its turn. Returns at once; the tags' times tell when it is done.
    pub async fn refresh(&self, device: &Arc<Device>) {
        self.assign(device, DeviceMessage::Refresh).await;
    }

    /// Downloads the instrument's own log, oldest first. It has one if its driver's `log_reads` are not empty.
    pub async fn download_log(&self, device: &Arc<Device>) -> Result<Vec<LogSample>, String> {
        let (reply, log) = oneshot::channel();
        self.assign(device, DeviceMessage::DownloadLog(reply)).await;
        log.await.unwrap_or_else(|_| Err("the device was reconfigured meanwhile; try again".to_owned()))
    }

    async fn send(&self, bus: &str, command: Command) -> bool {
        let commands = self.lines.lock().get(bus).map(|line| line.commands.clone());
        match commands {
            Some(commands) => commands.send(command).await.is_ok(),
            None => false,
        }
    }
}

fn by_bus(devices: &[Arc<Device>]) -> BTreeMap<Arc<str>, Vec<Arc<Device>>> {
    let mut buses: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for device in devices {
        buses.entry(device.config.bus.clone()).or_default().push(device.clone());
    }
    buses
}
