//! The MQTT client against a real Mosquitto.

mod access;
mod bridges;
mod publishing;
mod writing;

use serde_json::Value;

use crate::harness::mosquitto::{Flow, Mosquitto, Relay, Watcher};
use crate::harness::{Gateway, device, tcp_bus};
use crate::sim::{Bus, Line, PlainModbus, Shared, shared};

const MAP: &str = "name,address,access\nr0,0,rw\nr1,1,rw\nr2,2,rw\n";

/// A gateway with the prefix `t` and a writable meter `m`, whose registers `r0` to `r2` hold 0 at first.
pub struct Site {
    pub gateway: Gateway,
    pub meter: Shared<PlainModbus>,
    pub line: Line,
    pub seen: Watcher,
    pub relay: Relay,
    pub broker: Mosquitto,
    /// The configuration, which ends in the meter's table.
    pub config: String,
}

impl Site {
    /// Not yet running. `keys` go under `[mqtt]`.
    pub fn new(keys: &str) -> Self {
        let broker = Mosquitto::start();
        let (relay, meter) = (Relay::to(broker.port), shared(PlainModbus::new(1)));
        meter.lock().set_holding(0, &[0; 3]);
        let line = Line::modbus_tcp(Bus::new().with(&meter)).unwrap();
        let config = format!(
            "[history]\nflush = \"1s\"\n[mqtt]\nurl = \"{}\"\nprefix = \"t\"\n{keys}\n{}{}{}",
            relay.url(),
            tcp_bus("net", &line),
            device("m", "net", "map.csv", 1),
            "interval = \"50ms\"\ntimeout = \"5s\"\nwritable = [\"*\"]\n",
        );
        let gateway = Gateway::new(&config);
        gateway.folder.write("map.csv", MAP);
        Self {
            gateway,
            meter,
            line,
            seen: broker.watch(),
            relay,
            broker,
            config,
        }
    }

    /// Running, and published.
    pub fn start(keys: &str) -> Self {
        let mut site = Self::new(keys);
        site.run();
        site
    }

    pub fn run(&mut self) {
        self.gateway.run();
        self.seen.wait_for("t/status", "online");
        self.seen.wait_for("t/m/status", "online");
        self.seen
            .wait_for_json("t/m/state", |state| state["values"]["r0"].is_number());
    }

    /// Changes `r0`, and waits until the gateway has read it.
    pub fn step(&self, value: u16) {
        self.meter.lock().set_holding(0, &[value]);
        self.gateway.wait_for_value("m/r0", value);
    }

    /// Waits for a state with this `r0`.
    pub fn published(&self, value: u16) -> Value {
        self.seen
            .wait_for_json("t/m/state", |state| state["values"]["r0"] == value)
    }

    pub fn cut(&self) {
        self.relay.set(Flow::Cut);
        self.seen.wait_for("t/status", "offline");
    }

    pub fn restore_network(&self) {
        self.relay.set(Flow::Open);
        self.seen.wait_for("t/status", "online");
    }

    /// Every number that `r0` has had on `state` or `backfill`, in order.
    pub fn r0_on(&self, leaf: &str) -> Vec<u64> {
        self.seen
            .json(&format!("t/m/{leaf}"))
            .iter()
            .filter_map(|message| message["values"]["r0"].as_u64())
            .collect()
    }

    /// What a new subscriber is given, in the order of the names.
    pub fn retained_topics(&self) -> Vec<String> {
        let messages = self.broker.watch().messages().into_iter();
        let mut topics: Vec<_> = messages
            .filter(|message| message.retained)
            .map(|message| message.topic)
            .collect();
        topics.sort();
        topics
    }
}
