//! How a bus will fare, from running its real scheduler in simulated time against devices that always answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dialect::{ChooseDialect, Dialect};
use super::plan::Block;
use super::scheduler::{Next, Scheduler};
use super::station::Station;
use super::stats::is_overload;
use crate::config::{BusConfig, DeviceConfig, LineSettings};
use crate::live::Device;
use crate::model::{Moment, Span, Time, Value};
use crate::profile::{Poll, Profile};
use crate::south::link::silence;
use crate::south::protocol::{Reply, Request};

/// How long a device is taken to think before it replies.
const TURNAROUND: Duration = Duration::from_millis(10);
const MAX_EXCHANGES: usize = 40_000;
/// The first reads of a block fall in the rush at the start.
const UNMEASURED_READS: u32 = 2;
const READS_WANTED: u32 = 5;

pub struct Forecast {
    /// The share of time in which the bus is in use, from 0 to 1.
    pub load: f64,
    /// The bus cannot poll its devices as often as they are configured for.
    pub overloaded: bool,
    /// For each device, in the order given, its reads.
    pub devices: Vec<Vec<PlannedRead>>,
    /// The devices whose reads all get replies of one shape, so that a late reply can be told only by its timing.
    pub without_fence: Vec<Arc<str>>,
}

pub struct PlannedRead {
    pub span: Span,
    pub poll: Poll,
    pub tags: usize,
    /// How old its tags get at most.
    pub age: Duration,
}

/// The reads of one block so far.
#[derive(Default)]
struct ReadTimes {
    count: u32,
    last: Duration,
    longest_gap: Duration,
}

impl ReadTimes {
    fn add(&mut self, time: Duration) {
        self.count += 1;
        let gap = time - std::mem::replace(&mut self.last, time);
        self.longest_gap = if self.count <= UNMEASURED_READS + 1 {
            gap
        } else {
            self.longest_gap.max(gap)
        };
    }
}

/// A scheduler whose devices always answer.
struct DryRun {
    scheduler: Scheduler,
    start: Instant,
    elapsed: Duration,
    first_frame: Option<Duration>,
    busy: Duration,
    exchanges: usize,
    delayed_polls: usize,
    /// By the position of the station, and the block.
    reads: BTreeMap<(usize, Span), ReadTimes>,
}

pub fn forecast(bus: &Arc<BusConfig>, devices: &[Arc<DeviceConfig>], choose_dialect: ChooseDialect) -> Forecast {
    let mut run = DryRun::new(bus, devices, choose_dialect);
    run.read_every_block(bus, choose_dialect);
    let load = run.load();
    let stations = &run.scheduler.stations;
    let lacks_fence = |it: &&Station| !bus.is_modbus_tcp() && it.fences().has_look_alikes && !it.fences().exist();
    Forecast {
        load,
        overloaded: is_overload(load, run.delayed_polls * 10 > run.exchanges),
        devices: (0..stations.len()).map(|station| run.planned_reads(station)).collect(),
        without_fence: stations
            .iter()
            .filter(lacks_fence)
            .map(|station| station.device.config.id.clone())
            .collect(),
    }
}

impl DryRun {
    fn new(bus: &Arc<BusConfig>, devices: &[Arc<DeviceConfig>], choose_dialect: ChooseDialect) -> Self {
        let start = Instant::now();
        let mut scheduler = Scheduler::new(bus.clone(), Arc::default(), choose_dialect, start);
        let mut reads = BTreeMap::new();
        for (index, config) in devices.iter().enumerate() {
            scheduler.add(Arc::new(Device::new(config.clone())), start);
            let polled = scheduler.stations[index]
                .blocks()
                .filter(|block| block.poll != Poll::Demand);
            reads.extend(polled.map(|block| ((index, block.span), ReadTimes::default())));
        }
        let zero = Duration::ZERO;
        Self {
            scheduler,
            start,
            elapsed: zero,
            first_frame: None,
            busy: zero,
            exchanges: 0,
            delayed_polls: 0,
            reads,
        }
    }

    fn now(&self) -> Moment {
        Moment {
            instant: self.start + self.elapsed,
            time: Time(0),
        }
    }

    /// Runs until every block has been read often enough to be measured.
    fn read_every_block(&mut self, bus: &BusConfig, choose_dialect: ChooseDialect) {
        let mut unfinished = self.reads.len();
        let max_exchanges = MAX_EXCHANGES.max(unfinished * READS_WANTED as usize);
        while unfinished > 0 && self.exchanges < max_exchanges && self.elapsed < Duration::from_hours(48) {
            let scheduled = match self.scheduler.next(self.now()) {
                Next::Send(scheduled) => scheduled,
                Next::Wait(until) => {
                    self.elapsed = until - self.start;
                    continue;
                }
            };
            let request = &scheduled.turn.request;
            self.first_frame.get_or_insert(self.elapsed);
            if let Some(reads) = self
                .reads
                .get_mut(&(scheduled.station, request.span))
                .filter(|_| request.write.is_none())
            {
                reads.add(self.elapsed);
                unfinished -= usize::from(reads.count == READS_WANTED);
            }
            let wire_time =
                |line: LineSettings| line.wire_time(request.frame().len() + request.reply_length()) + silence(line);
            let length = TURNAROUND + bus.line.map_or(Duration::ZERO, wire_time);
            self.elapsed += length;
            self.busy += length;
            self.exchanges += 1;
            self.delayed_polls += usize::from(scheduled.delayed);
            let profile = self.scheduler.stations[scheduled.station].device.profile();
            let reply = reply(profile, choose_dialect(profile), request);
            self.scheduler
                .finish(&scheduled, Ok(reply), scheduled.turn.started, self.now());
        }
    }

    fn load(&mut self) -> f64 {
        // The run stops just after a read, before the idle time that completes its last round.
        let end = match self.scheduler.next(self.now()) {
            Next::Wait(until) => until - self.start,
            Next::Send(_) => self.elapsed,
        };
        self.first_frame
            .map_or(0.0, |first| self.busy.div_duration_f64(end - first))
    }

    fn planned_reads(&self, station: usize) -> Vec<PlannedRead> {
        let config = &self.scheduler.stations[station].device.config;
        let planned = |block: &Block| {
            let reads = self.reads.get(&(station, block.span))?;
            let period = if block.poll == Poll::Settings && !block.watched {
                config.settings_interval
            } else {
                config.interval
            };
            let age = reads.longest_gap.max(self.elapsed - reads.last).max(period);
            let tags = block
                .tags
                .iter()
                .filter(|tag| **tag < config.profile.tags().len())
                .count();
            Some(PlannedRead {
                span: block.span,
                poll: block.poll,
                tags,
                age,
            })
        };
        self.scheduler.stations[station].blocks().filter_map(planned).collect()
    }
}

/// Zeros, or ones if the dialect would not accept those, and the right identity for each module.
fn reply(profile: &Profile, dialect: &dyn Dialect, request: &Request) -> Reply {
    if request.write.is_some() {
        return Reply::Done;
    }
    let span = request.span;
    let mut data = vec![0; span.bytes()];
    if !dialect.accepts(span, &data) {
        data.fill(1);
    }
    for module in profile.modules.iter().filter(|module| module.number == span.module) {
        let tag = profile.tag(module.identity);
        let code = tag
            .choices
            .iter()
            .find(|(name, _)| Value::Text(name.clone()) == module.expected);
        if let Some((wire, (_, code))) = tag.wire().filter(|wire| span.covers(wire.span)).zip(code) {
            let from = usize::from(wire.span.start - span.start) * span.space.width();
            data.splice(
                from..from + wire.span.bytes(),
                wire.coding.store(wire.span, *code as u64),
            );
        }
    }
    Reply::Data(data)
}
