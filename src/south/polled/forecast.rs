//! How a line will fare, from running its real scheduler in simulated time against devices that always answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::scheduler::{Next, Scheduler};
use super::station::Station;
use super::tally::is_overload;
use crate::config::{BusConfig, DeviceConfig};
use crate::live::Device;
use crate::model::{Moment, Service, Space, Span, Time, Value};
use crate::profile::{Poll, Profile};
use crate::south::link::silence;
use crate::south::protocol::{Reply, Request};

/// How long a device is taken to think before it replies.
const TURNAROUND: Duration = Duration::from_millis(10);
const MAX_EXCHANGES: usize = 40_000;
/// The first two reads of a block fall in the rush at the start, and are not measured.
const READS_WANTED: u32 = 5;

pub struct Forecast {
    /// The share of time in which the line is in use, from 0 to 1.
    pub load: f64,
    /// The line cannot poll its devices as often as they are configured for.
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

#[derive(Default)]
struct Reads {
    count: u32,
    last: Duration,
    longest_gap: Duration,
}

pub fn forecast(bus: &Arc<BusConfig>, devices: &[Arc<DeviceConfig>]) -> Forecast {
    let start = Instant::now();
    let at = |elapsed| Moment { instant: start + elapsed, time: Time(0) };
    let mut scheduler = Scheduler::new(bus.clone(), Arc::default(), start);
    let mut blocks = BTreeMap::new();
    for (index, config) in devices.iter().enumerate() {
        scheduler.add(Arc::new(Device::new(config.clone())), start);
        let polled = scheduler.stations[index].blocks().filter(|block| block.poll != Poll::Demand);
        blocks.extend(polled.map(|block| ((index, block.span), Reads::default())));
    }

    let (mut elapsed, mut busy, mut delays, mut exchanges) = (Duration::ZERO, Duration::ZERO, 0, 0);
    let (mut unfinished, mut first_frame) = (blocks.len(), None);
    while unfinished > 0
        && exchanges < MAX_EXCHANGES.max(blocks.len() * READS_WANTED as usize)
        && elapsed < Duration::from_hours(48)
    {
        let pick = match scheduler.next(at(elapsed)) {
            Next::Send(pick) => pick,
            Next::Wait(until) => {
                elapsed = until - start;
                continue;
            }
        };
        let request = &pick.turn.request;
        first_frame.get_or_insert(elapsed);
        if let Some(reads) = blocks.get_mut(&(pick.station, request.span)).filter(|_| request.write.is_none()) {
            reads.count += 1;
            let gap = elapsed - std::mem::replace(&mut reads.last, elapsed);
            reads.longest_gap = if reads.count <= 3 { gap } else { reads.longest_gap.max(gap) };
            unfinished -= usize::from(reads.count == READS_WANTED);
        }
        let wire = |line: crate::config::LineSettings| {
            line.wire_time(request.frame().len() + request.reply_length()) + silence(line)
        };
        let length = TURNAROUND + bus.line.map_or(Duration::ZERO, wire);
        (elapsed, busy, exchanges) = (elapsed + length, busy + length, exchanges + 1);
        delays += usize::from(pick.delayed);
        let reply = reply(&devices[pick.station].profile, request);
        scheduler.settle(&pick, Ok(reply), pick.turn.started, at(elapsed));
    }

    let planned = |(index, station): (usize, &Station)| {
        let config = &devices[index];
        let read = |block: &super::plan::Block| {
            let reads = blocks.get(&(index, block.span))?;
            let period =
                if block.poll == Poll::Settings && !block.watched { config.settings_interval } else { config.interval };
            let age = reads.longest_gap.max(elapsed - reads.last).max(period);
            let tags = block.tags.iter().filter(|tag| **tag < config.profile.tags().len()).count();
            Some(PlannedRead { span: block.span, poll: block.poll, tags, age })
        };
        station.blocks().filter_map(read).collect()
    };
    // The run stops just after a read, short of the idle time that completes its last round.
    let rest = match scheduler.next(at(elapsed)) {
        Next::Wait(until) => until - start - elapsed,
        Next::Send(_) => Duration::ZERO,
    };
    let load = first_frame.map_or(0.0, |first| busy.div_duration_f64(elapsed + rest - first));
    let devices = scheduler.stations.iter().enumerate().map(planned).collect();
    let lacks_fence =
        |station: &&Station| bus.line.is_some() && station.fences.has_look_alikes && !station.fences.exist();
    let without_fence = scheduler.stations.iter().filter(lacks_fence).map(|it| it.device.config.id.clone()).collect();
    Forecast { load, overloaded: is_overload(load, delays * 10 > exchanges), devices, without_fence }
}

/// Zeros, but for what would make a module absent or a sample old.
fn reply(profile: &Profile, request: &Request) -> Reply {
    if request.write.is_some() {
        return Reply::Done;
    }
    let span = request.span;
    let mut data = vec![u8::from(span.space == Space::Service(Service::Sample)); span.bytes()];
    for module in profile.modules.iter().filter(|module| module.number == span.module) {
        let tag = profile.tag(module.identity);
        let code = tag.choices.iter().find(|(name, _)| Value::Text(name.clone()) == module.expected);
        if let Some((wire, (_, code))) = tag.wire().filter(|wire| span.covers(wire.place)).zip(code) {
            let from = usize::from(wire.place.start - span.start) * span.space.width();
            data.splice(from..from + wire.place.bytes(), wire.coding.store(wire.place, *code as u64));
        }
    }
    Reply::Data(data)
}
