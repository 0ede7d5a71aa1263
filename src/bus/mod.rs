//! The lines: one task owns each, and alone frames and times it.

use std::sync::Arc;
use std::time::Duration;

use crate::config::{BusConfig, DeviceConfig};
use crate::live::Device;
use crate::profile::{LogSample, Poll};
use crate::protocol::Span;

/// The way in to the tasks that own the lines.
#[derive(Clone)]
pub struct Lines {}

#[allow(unused_variables)]
impl Lines {
    /// Has every setting of the device read again, in its turn. Returns at once; the tags' times tell when it is done.
    pub async fn refresh(&self, device: &Device) {}

    /// Downloads the instrument's own log, oldest first. It has one if its driver's `log_reads` are not empty.
    pub async fn download_log(&self, device: &Device) -> Result<Vec<LogSample>, String> {
        unimplemented!()
    }
}

/// How a line will fare, from running its scheduler in simulated time against devices that always answer.
pub struct Forecast {
    /// The share of time in which the line is in use, from 0 to 1.
    pub load: f64,
    /// The line cannot poll its devices as often as they are configured for.
    pub overloaded: bool,
    /// For each device, in the order given, its reads.
    pub devices: Vec<Vec<PlannedRead>>,
}

pub struct PlannedRead {
    pub span: Span,
    pub poll: Poll,
    pub tags: usize,
    /// How old its tags get at most.
    pub age: Duration,
}

#[allow(unused_variables)]
pub fn forecast(bus: &BusConfig, devices: &[Arc<DeviceConfig>]) -> Forecast {
    unimplemented!()
}
