//! The daemon under fire, held to its three promises: what the kill test and the soak share.
//!
//! The seed settles every choice, but not how the threads and processes interleave.

mod clients;
mod faults;
mod ledger;
mod plant;
mod truth;

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::Value;

use self::clients::Clients;
use self::faults::Faults;
use self::ledger::Delivery;
use self::plant::Plant;
use self::truth::Truth;
use crate::harness::mosquitto::Mosquitto;
use crate::harness::{Gateway, Outcome, wait_for};
use crate::sim;

/// The seconds that a loaded machine may put between a frame and the gateway's or the instrument's note of it.
const LAG: f64 = 3.0;

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| {
        text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number"))
    })
}

/// The time on the instruments' clock.
fn seconds() -> f64 {
    sim::now().as_secs_f64()
}

/// One of the gateway's time stamps, on the instruments' clock.
fn seconds_at(time: &Value) -> f64 {
    static START: LazyLock<Timestamp> = LazyLock::new(|| Timestamp::now() - sim::now());
    time.as_str()
        .unwrap()
        .parse::<Timestamp>()
        .unwrap()
        .duration_since(*START)
        .as_secs_f64()
}

pub struct Trial {
    pub kills: usize,
    gateway: Gateway,
    plant: Plant,
    faults: Option<Faults>,
    clients: Arc<Clients>,
    writer: Option<JoinHandle<()>>,
    watcher: Option<JoinHandle<()>>,
    rng: Rng,
    truth: Truth,
    deliveries: Vec<Delivery>,
    sensor_steps: usize,
    next_sensor_step: f64,
}

impl Trial {
    /// With a broker, the lines and the broker fail at random too.
    pub fn start(seed: u64, mean_pause_between_writes: Duration, broker: Option<Mosquitto>) -> Self {
        println!("seed {seed}");
        let (mut rng, plant) = (Rng::with_seed(seed), Plant::new());
        let mqtt = broker
            .as_ref()
            .map(|broker| format!("[mqtt]\nurl = \"{}\"\nprefix = \"trial\"\n", broker.url()));
        let gateway = Gateway::new(&(plant.config() + &mqtt.unwrap_or_default()));
        gateway.folder.write("skid.toml", include_str!("skid.toml"));
        let mut trial = Self {
            kills: 0,
            gateway,
            faults: broker.map(|broker| Faults::start(&plant, broker, rng.fork())),
            plant,
            clients: Arc::new(Clients {
                is_writing: true.into(),
                is_watching: true.into(),
                ..Clients::default()
            }),
            writer: None,
            watcher: None,
            rng: rng.fork(),
            truth: Truth::default(),
            deliveries: Vec::new(),
            sensor_steps: 0,
            next_sensor_step: 0.0,
        };
        for point in &trial.plant.points {
            trial.truth.note(
                &point.tag,
                0.0,
                point.values.as_ref().map(|values| values.initial.into()),
            );
        }
        trial.move_sensors(false);
        trial.run_gateway();
        let (clients, points) = (trial.clients.clone(), trial.plant.points.clone());
        trial.writer = Some(thread::spawn(move || {
            clients.write_at_random(&points, mean_pause_between_writes, rng)
        }));
        let clients = trial.clients.clone();
        trial.watcher = Some(thread::spawn(move || clients.watch()));
        trial
    }

    fn run_gateway(&mut self) {
        self.gateway.run();
        self.clients.url.lock().clone_from(&self.gateway.url);
    }

    pub fn run_for(&mut self, length: Duration) {
        self.run_until(length, |_| false);
    }

    /// Lets the gateway run for a random time, kills it, and starts it again.
    pub fn run_and_kill(&mut self, longest: Duration) {
        let length = longest.mul_f64(self.rng.f64());
        self.run_for(length);
        // Half of the kills wait for the worst moment: an instrument has a write, and its reply is still on the way.
        if self.rng.bool() {
            let before = self.deliveries.len();
            self.run_until(longest, |trial| trial.deliveries.len() > before);
        }
        self.gateway.kill();
        self.clients.url.lock().clear();
        self.kills += 1;
        self.run_gateway();
    }

    fn run_until(&mut self, longest: Duration, is_over: impl Fn(&Self) -> bool) {
        let end = seconds() + longest.as_secs_f64();
        while seconds() < end && !is_over(self) {
            thread::sleep(Duration::from_millis(4));
            assert!(self.gateway.is_running(), "the gateway ended by itself");
            assert!(
                !self.writer.iter().chain(&self.watcher).any(JoinHandle::is_finished),
                "a client failed"
            );
            if seconds() >= self.next_sensor_step {
                self.move_sensors(true);
            }
            if let Some(faults) = &mut self.faults {
                faults.advance(&self.plant);
            }
            self.collect_deliveries();
        }
    }

    /// Gives each sensor its next value. Those that can fail do so for ten steps in fifty.
    fn move_sensors(&mut self, may_fail: bool) {
        for sensor in &self.plant.sensors {
            let is_broken = may_fail && sensor.can_fail && self.sensor_steps % 50 >= 40;
            let value = (!is_broken).then(|| sensor.range.start + (self.sensor_steps % sensor.range.len()) as i32);
            self.truth.note(&sensor.tag, seconds(), value.map(f64::from));
            (sensor.set)(value);
        }
        self.sensor_steps += 1;
        self.next_sensor_step = seconds() + 1.0;
    }

    fn collect_deliveries(&mut self) {
        for (device, instrument) in &self.plant.instruments {
            let writes = instrument.lock().common_mut().writes.take();
            for write in writes {
                let mut points = self.plant.points.iter();
                let point = points.find(|point| point.tag.starts_with(device) && point.target == write.target);
                let point = point.unwrap_or_else(|| panic!("{device} received a stray {write:?}"));
                let value = point.values.as_ref().map(|values| (values.from_wire)(write.value));
                self.truth.note(&point.tag, write.at.as_secs_f64(), value);
                self.deliveries.push(Delivery {
                    tag: point.tag.clone(),
                    value,
                    time: write.at.as_secs_f64(),
                });
            }
        }
    }

    pub fn accepted(&self) -> usize {
        self.clients
            .submissions
            .lock()
            .iter()
            .filter(|submission| submission.id.is_some())
            .count()
    }

    pub fn has_a_write(&self, state: &str) -> bool {
        self.gateway
            .api(&format!("writes?state={state}&limit=1"))
            .get(0)
            .is_some()
    }

    /// The gateway's own memory, without the pages of its binary.
    pub fn memory_kib(&mut self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.gateway.process().pid())).unwrap();
        status
            .split_once("RssAnon:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Ends the trouble, sees everything recover, and judges the whole trial.
    pub fn finish(mut self) {
        self.clients.is_writing.store(false, Ordering::Relaxed);
        self.writer.take().unwrap().join().unwrap();
        let trouble = self.faults.as_mut().map(|faults| faults.end(&self.plant));
        self.move_sensors(false);
        self.wait_for_queue();
        let last_writes = self.write_every_value();
        self.wait_for_queue();
        self.collect_deliveries();
        self.wait_for_true_values();
        let trail = self.trail();
        self.clients.is_watching.store(false, Ordering::Relaxed);
        self.gateway.stop();
        self.watcher.take().unwrap().join().unwrap();

        let (submissions, observations) = (self.clients.submissions.lock(), self.clients.observations.lock());
        let mut states = BTreeMap::<_, usize>::new();
        trail
            .values()
            .for_each(|record| *states.entry(record["state"].as_str().unwrap()).or_default() += 1);
        println!(
            "{} kills, {}",
            self.kills,
            trouble.as_deref().unwrap_or("no other faults")
        );
        println!(
            "{} writes asked for, {} arrived; records: {states:?}",
            submissions.len(),
            self.deliveries.len()
        );
        println!("{} good values checked", observations.len());

        let mut faults = ledger::audit(&submissions, &self.deliveries, &trail);
        let failures = last_writes
            .iter()
            .map(|id| &trail[id])
            .filter(|record| record["state"] != "confirmed");
        faults.extend(failures.map(|record| format!("with every fault removed, a write ended as {record}")));
        faults.extend(self.truth.lies(&observations));
        let unseen = self
            .plant
            .sensors
            .iter()
            .filter(|sensor| !observations.iter().any(|seen| seen.tag == sensor.tag));
        faults.extend(unseen.map(|sensor| format!("{} never came on the stream", sensor.tag)));
        for (device, instrument) in &self.plant.instruments {
            faults.extend(
                instrument
                    .lock()
                    .common()
                    .violations
                    .iter()
                    .map(|rule| format!("{device}: {rule}")),
            );
        }
        assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
    }

    fn wait_for_queue(&self) {
        self.gateway
            .wait_for_api("gateway", |gateway| gateway["pending_writes"] == 0);
    }

    fn write_every_value(&self) -> Vec<i64> {
        let points = self.plant.points.iter().filter(|point| point.values.is_some());
        let write = |point: &plant::Point| {
            self.gateway.wait_for_quality(&point.tag, "good");
            wait_for(&point.tag, || {
                self.clients
                    .submit(point, Duration::from_secs(50))
                    .ok_or("it is refused")
            })
        };
        points.map(write).collect()
    }

    fn wait_for_true_values(&self) {
        let written = self
            .plant
            .points
            .iter()
            .filter(|point| point.values.is_some())
            .map(|point| &point.tag);
        let measured = self.plant.sensors.iter().map(|sensor| &sensor.tag);
        for tag in written.chain(measured.clone()) {
            self.gateway.wait_for_api(&format!("tags/{tag}"), |shown| {
                shown["value"].as_f64() == self.truth.latest(tag)
            });
        }
        let Some(Faults { broker, .. }) = &self.faults else {
            return;
        };
        for tag in measured {
            let (device, name) = tag.split_once('/').unwrap();
            let topic = format!("{}/trial/{device}/state", broker.url());
            wait_for(&topic, || {
                let text = Outcome::of(Command::new("mosquitto_sub").args(["-C", "1", "-W", "2", "-L", &topic])).stdout;
                let state: Value = serde_json::from_str(&text).unwrap_or_default();
                if state["values"][name].as_f64() == self.truth.latest(tag) {
                    Ok(())
                } else {
                    Err(text)
                }
            });
        }
    }

    fn trail(&self) -> BTreeMap<i64, Value> {
        let mut trail = BTreeMap::new();
        loop {
            let before = trail.keys().next().map_or(String::new(), |id| format!("&before={id}"));
            let page = self.gateway.api(&format!("writes?limit=500{before}"));
            let page = page.as_array().unwrap();
            if page.is_empty() {
                return trail;
            }
            trail.extend(
                page.iter()
                    .map(|record| (record["id"].as_i64().unwrap(), record.clone())),
            );
        }
    }
}

/// A trial that has failed leaves no thread asking for ever.
impl Drop for Trial {
    fn drop(&mut self) {
        self.clients.is_writing.store(false, Ordering::Relaxed);
        self.clients.is_watching.store(false, Ordering::Relaxed);
    }
}
