//! What a bus driver is given. It gets devices and write orders, and it reports to the live table and the write queue.
//!
//! A driver is a task that owns one bus, on a thread of its choice. It runs until its messages' sender is dropped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::live::{Bus, Device, Plant};
use crate::model::{Clock, WriteProgress};
use crate::profile::LogSample;
use crate::writes::WriteMessage;

pub struct DriverContext {
    /// For the bus's status, counters and trace. Readings and a device's health go to its [`Device`].
    pub bus: Arc<Bus>,
    pub plant: Arc<Plant>,
    pub clock: Arc<dyn Clock>,
    pub messages: mpsc::Receiver<BusMessage>,
    /// A bus never waits for the queue. The channel holds only a few messages for each write that is with a bus.
    pub progress: mpsc::UnboundedSender<WriteProgress>,
    pub heartbeat: Heartbeat,
}

pub enum BusMessage {
    Add(Vec<Arc<Device>>),
    /// Answered once no frame to these devices is under way.
    Remove(Vec<Arc<Device>>, oneshot::Sender<()>),
    /// The configuration has been reloaded, so whatever was blocked until a reload may be tried again.
    Reloaded,
    Device(Arc<Device>, DeviceMessage),
}

pub enum DeviceMessage {
    Write(WriteMessage),
    /// Read every setting again.
    Refresh,
    DownloadLog(LogReply),
}

pub type LogReply = oneshot::Sender<Result<Vec<LogSample>, String>>;

/// How a driver shows the watchdog that it is alive: before each wait, it says when that will end.
#[derive(Clone)]
pub struct Heartbeat(Arc<Mutex<Instant>>);

impl Heartbeat {
    /// Allows for wire time at 1200 baud, for closing a port, and for a busy machine.
    const GRACE: Duration = Duration::from_secs(35);

    pub fn new(now: Instant) -> Self {
        Self(Arc::new(Mutex::new(now)))
    }

    pub fn next_by(&self, instant: Instant) {
        *self.0.lock() = instant;
    }

    pub fn is_overdue(&self, now: Instant) -> bool {
        now >= *self.0.lock() + Self::GRACE
    }
}
