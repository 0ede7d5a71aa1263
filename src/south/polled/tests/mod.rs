//! The scheduler against the simulated instruments, in simulated time.

mod faults;
mod freshness;
mod limits;
mod links;
mod meaning;
mod polling;
mod replies;
mod rules;
mod writing;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::scheduler::{Next, Scheduler};
use crate::config::{self, Config, LineSettings};
use crate::live::{Device, DeviceStatus, Listener, Notice, Plant};
use crate::model::source::Source;
use crate::model::{Event, FaultKind, Moment, Time, Value, WriteId, WriteOrder, WriteOutcome, WriteProgress};
use crate::sim::{self, Arrival};
use crate::south::driver::DeviceMessage;
use crate::south::instruments::DRIVERS;
use crate::south::link::silence;
use crate::south::protocol::{Reply, ReplySearch, Request};
use crate::writes::{SendPermit, WriteMessage};

const TURNAROUND: Duration = Duration::from_millis(10);

fn secs(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

/// As a client would write it.
fn value(text: &str) -> Value {
    text.parse()
        .map(Value::Bool)
        .ok()
        .or_else(|| Value::parse_number(text))
        .unwrap_or_else(|| Value::text(text))
}

/// A device's table, with everything writable but the hazardous. More keys may follow it.
fn device(id: &str, profile: &str, address: u8) -> String {
    format!("[device.{id}]\nbus = \"line\"\nprofile = \"{profile}\"\naddress = {address}\nwritable = [\"*\"]\n")
}

/// One serial line at 9600 baud. The profile `map.csv` has a register `rN` for each of `registers`.
fn configure(format: &str, devices: &str, registers: &[u16]) -> Config {
    let rows: String = registers
        .iter()
        .map(|address| format!("r{address},{address},rw\n"))
        .collect();
    let text = format!("[bus.line]\nserial = \"/dev/null\"\nbaud = 9600\nformat = \"{format}\"\n{devices}");
    let map = Source::new("map.csv", format!("name,address,access\n{rows}"));
    config::parse(&Source::new("test.toml", text), &[map], DRIVERS).unwrap()
}

/// What becomes of one exchange.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Normal,
    Slow(Duration),
    RequestLost,
    ReplyLost,
    ReplyCorrupt,
    /// The last reply that seemed lost comes in place of this one, which then seems lost.
    Overtaken,
    /// A Mect instrument did not understand the request.
    Nak,
}

#[derive(Default)]
struct Heard {
    events: Mutex<Vec<Arc<Event>>>,
    /// Every change that was announced, as `device/tag` and what it showed.
    changes: Mutex<Vec<(String, String)>>,
}

impl Listener for Heard {
    fn notify(&self, notice: &Notice) {
        match notice {
            Notice::Event(event) => self.events.lock().push(event.clone()),
            Notice::Update(update) => self.changes.lock().extend(update.changes.iter().map(|(tag, reading)| {
                let name = format!("{}/{}", update.device.id(), update.device.profile().tag(*tag).name);
                (
                    name,
                    reading.as_ref().map_or_else(ToString::to_string, Value::to_string),
                )
            })),
            _ => {}
        }
    }
}

/// A line with its instruments, and a queue that clears every write at once.
struct Bench {
    scheduler: Scheduler,
    plant: Arc<Plant>,
    wire: sim::Bus,
    line: LineSettings,
    heard: Arc<Heard>,
    start: Instant,
    elapsed: Duration,
    fate: Box<dyn FnMut(&Request) -> Fate>,
    withheld: Option<Vec<u8>>,
    /// What the wall clock showed at the start, in milliseconds. Changing it steps that clock.
    epoch: i64,
    /// Every request, with its start.
    frames: Vec<(Duration, Request)>,
    orders: BTreeMap<WriteId, Arc<Device>>,
    endings: BTreeMap<WriteId, WriteOutcome>,
}

impl Bench {
    fn new(wire: sim::Bus, config: &Config) -> Self {
        let (start, line) = (Instant::now(), config.buses[0].line.unwrap());
        let (plant, heard) = (Arc::<Plant>::default(), Arc::<Heard>::default());
        let devices: Vec<_> = config
            .devices
            .iter()
            .map(|device| Arc::new(Device::new(device.clone())))
            .collect();
        plant.set_layout(&[], &devices);
        plant.listen(heard.clone());
        let mut scheduler = Scheduler::new(
            config.buses[0].clone(),
            plant.clone(),
            crate::south::instruments::dialect,
            start,
        );
        devices.into_iter().for_each(|device| scheduler.add(device, start));
        let (wire, fate) = (
            wire.serial(line.baud, &line.format()),
            Box::new(|_: &Request| Fate::Normal),
        );
        let (elapsed, withheld, frames, orders, endings) = Default::default();
        let epoch = 1_767_607_200_000;
        Self {
            scheduler,
            plant,
            wire,
            line,
            heard,
            start,
            elapsed,
            fate,
            withheld,
            epoch,
            frames,
            orders,
            endings,
        }
    }

    fn now(&self) -> Moment {
        Moment {
            instant: self.start + self.elapsed,
            time: Time(self.epoch + self.elapsed.as_millis() as i64),
        }
    }

    /// One exchange, or one wait that ends by `limit`.
    fn step(&mut self, limit: Duration) {
        let next = self.scheduler.next(self.now());
        let answered = self.answer_jobs();
        let pick = match next {
            Next::Send(pick) => pick,
            Next::Wait(_) if answered => return,
            Next::Wait(until) => {
                assert!(until > self.now().instant, "the scheduler would spin");
                self.elapsed = (until - self.start).min(limit);
                return;
            }
        };
        let request = &pick.turn.request;
        let (frame, fate) = (request.frame(), (self.fate)(request));
        self.frames.push((self.elapsed, request.clone()));
        let mut reply = if fate == Fate::RequestLost {
            None
        } else {
            self.wire.answer(&frame, Arrival::at(self.elapsed))
        };
        if fate == Fate::Nak {
            reply = Some(vec![0x15]);
        }
        if matches!(fate, Fate::ReplyLost | Fate::Overtaken) {
            std::mem::swap(&mut reply, &mut self.withheld);
        }
        self.elapsed += self.line.wire_time(frame.len());
        let outcome = match reply.filter(|_| fate != Fate::ReplyLost) {
            _ if request.is_broadcast() => Ok(Reply::Done),
            Some(reply) => {
                let delay = if let Fate::Slow(delay) = fate {
                    delay
                } else {
                    TURNAROUND
                };
                self.elapsed += delay + self.line.wire_time(reply.len());
                self.wire.reply_sent(self.elapsed);
                match request.find_reply(&reply) {
                    _ if fate == Fate::ReplyCorrupt => Err(FaultKind::Corrupt),
                    ReplySearch::Found(_, reply) | ReplySearch::Tentative(_, reply) => Ok(reply),
                    _ if fate == Fate::Overtaken => Err(FaultKind::Foreign),
                    other => panic!("{request} was answered with {reply:02X?}: {other:?}"),
                }
            }
            None => {
                self.elapsed += self.scheduler.stations[pick.station].device.config.timeout;
                Err(FaultKind::Timeout)
            }
        };
        self.scheduler.finish(&pick, outcome, pick.turn.started, self.now());
        self.elapsed += silence(self.line);
    }

    fn answer_jobs(&mut self) -> bool {
        let (progress, now) = (std::mem::take(&mut self.scheduler.progress), self.now().instant);
        for progress in &progress {
            match progress {
                WriteProgress::Ready { id, .. } => self.scheduler.station(&self.orders[id]).unwrap().handle(
                    DeviceMessage::Write(WriteMessage::Permit(SendPermit::without_a_queue(*id))),
                    now,
                ),
                WriteProgress::Ended(id, ending) => assert!(self.endings.insert(*id, ending.clone()).is_none()),
                WriteProgress::Returned(id) => panic!("write {id} came back"),
            }
        }
        !progress.is_empty()
    }

    fn run(&mut self, seconds: f64) {
        let end = self.elapsed + secs(seconds);
        while self.elapsed < end {
            self.step(end);
        }
    }

    /// Runs until `holds`, which must come within so many seconds.
    #[track_caller]
    fn run_until(&mut self, seconds: f64, holds: impl Fn(&Self) -> bool) {
        let end = self.elapsed + secs(seconds);
        while !holds(self) {
            assert!(self.elapsed < end, "not within {seconds} s");
            self.step(end);
        }
    }

    fn find(&self, tag: &str) -> (Arc<Device>, usize) {
        let (device, name) = tag.split_once('/').unwrap();
        let device = self.plant.device(device).unwrap();
        let index = device
            .profile()
            .find(name)
            .unwrap_or_else(|| panic!("there is no {tag}"));
        (device, index)
    }

    /// The value of `device/tag`, or else its quality.
    fn shown(&self, tag: &str) -> String {
        let (device, index) = self.find(tag);
        device.state().tags[index]
            .reading()
            .map_or_else(|quality| quality.to_string(), Value::to_string)
    }

    #[track_caller]
    fn expect(&mut self, seconds: f64, tag: &str, shown: &str) {
        let end = self.elapsed + secs(seconds);
        while self.shown(tag) != shown && self.elapsed < end {
            self.step(end);
        }
        assert_eq!(self.shown(tag), shown, "{tag} after {seconds} s");
    }

    /// All that `device/tag` has shown, in order.
    fn history(&self, tag: &str) -> Vec<String> {
        self.heard
            .changes
            .lock()
            .iter()
            .filter(|(name, _)| name == tag)
            .map(|(_, shown)| shown.clone())
            .collect()
    }

    fn status(&self, device: &str) -> DeviceStatus {
        self.plant.device(device).unwrap().state().status
    }

    fn events(&self) -> Vec<String> {
        let name = |event: &Arc<Event>| format!("{} {}", event.kind, event.tag.as_ref().unwrap_or(&event.device));
        self.heard.events.lock().iter().map(name).collect()
    }

    fn order(&mut self, tag: &str, value: Value) -> WriteId {
        self.order_with(tag, value, |_| {})
    }

    fn order_with(&mut self, tag: &str, value: Value, adjust: impl FnOnce(&mut WriteOrder)) -> WriteId {
        let ((device, tag), now, id) = (self.find(tag), self.now().instant, self.orders.len() as WriteId + 1);
        let urgent = device.profile().tag(tag).is_urgent(&value);
        let deadline = now + secs(if urgent { 5.0 } else { 30.0 });
        let mut order = WriteOrder {
            id,
            tag,
            value,
            urgent,
            deadline,
            since: now,
            attempts: 0,
            previous: None,
        };
        adjust(&mut order);
        self.scheduler
            .station(&device)
            .unwrap()
            .handle(DeviceMessage::Write(WriteMessage::Order(Box::new(order))), now);
        self.orders.insert(id, device);
        id
    }

    #[track_caller]
    fn ending(&mut self, id: WriteId) -> WriteOutcome {
        self.run_until(200.0, |bench| bench.endings.contains_key(&id));
        self.endings[&id].clone()
    }

    #[track_caller]
    fn write(&mut self, tag: &str, text: &str) -> WriteOutcome {
        let id = self.order(tag, value(text));
        self.ending(id)
    }

    /// The seconds between the requests picked, of those that began from `since` on.
    fn gaps(&self, since: f64, pick: impl Fn(&Request) -> bool) -> Vec<f64> {
        let picked = self
            .frames
            .iter()
            .filter(|(at, request)| *at >= secs(since) && pick(request));
        let times: Vec<_> = picked.map(|(at, _)| at.as_secs_f64()).collect();
        assert!(times.len() > 1, "only {} such requests", times.len());
        times.windows(2).map(|pair| pair[1] - pair[0]).collect()
    }
}

fn longest(gaps: &[f64]) -> f64 {
    gaps.iter().copied().fold(0.0, f64::max)
}

fn mean(gaps: &[f64]) -> f64 {
    gaps.iter().sum::<f64>() / gaps.len() as f64
}

/// So many plain devices `d1`, `d2`…, each with `registers` in its map and holding 1000 × its address + the register's.
fn meters(count: u8, registers: &[u16], keys: &str) -> (Bench, Vec<sim::Shared<sim::PlainModbus>>) {
    let meter = |address: u8| {
        let mut meter = sim::PlainModbus::new(address);
        meter.holding.extend(
            registers
                .iter()
                .map(|register| (*register, 1000 * u16::from(address) + register)),
        );
        sim::shared(meter)
    };
    let meters: Vec<_> = (1..=count).map(meter).collect();
    let devices: String = (1..=count)
        .map(|address| device(&format!("d{address}"), "map.csv", address) + keys)
        .collect();
    (
        Bench::new(
            meters.iter().fold(sim::Bus::new(), sim::Bus::with),
            &configure("8N1", &devices, registers),
        ),
        meters,
    )
}

/// One instrument, as the device `it`.
fn alone<T: sim::Instrument + 'static>(instrument: T, profile: &str, keys: &str) -> (Bench, sim::Shared<T>) {
    let table = device("it", profile, instrument.common().address);
    let table = if keys.contains("writable") {
        table.replace("writable = [\"*\"]\n", "")
    } else {
        table
    };
    let config = configure(if profile == "mpt91" { "8N1" } else { "8E1" }, &(table + keys), &[0]);
    let instrument = sim::shared(instrument);
    (Bench::new(sim::Bus::new().with(&instrument), &config), instrument)
}
