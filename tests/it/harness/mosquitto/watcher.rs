//! A subscriber to everything.

use std::cell::Cell;

use serde_json::Value;

use super::{Mosquitto, client};
use crate::harness::{Outcome, Process, wait_for, wait_until};

const PROBE: &str = "probe";

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub topic: String,
    pub payload: String,
    /// It was on the broker before the watcher came.
    pub retained: bool,
    pub qos: u8,
}

pub struct Watcher {
    process: Process,
    port: u16,
    probes: Cell<u32>,
}

impl Watcher {
    pub(super) fn start(broker: &Mosquitto) -> Self {
        let process = Process::spawn(client("mosquitto_sub", broker.port).args(["-t", "#", "-F", "%r\t%q\t%t\t%p"]));
        let watcher = Self {
            process,
            port: broker.port,
            probes: Cell::new(0),
        };
        wait_until("the subscription", || {
            watcher.probe();
            watcher.process.log().contains(PROBE)
        });
        watcher.catch_up();
        watcher
    }

    /// Waits until it has everything that the broker had before this call.
    pub fn catch_up(&self) {
        let text = self.probe();
        wait_until("the watcher to catch up", || self.process.log().contains(&text));
    }

    fn probe(&self) -> String {
        self.probes.set(self.probes.get() + 1);
        let text = format!("<{} {}>", self.process.pid(), self.probes.get());
        Outcome::of(client("mosquitto_pub", self.port).args(["-t", PROBE, "-m", &text])).success();
        text
    }

    pub fn messages(&self) -> Vec<Message> {
        let log = self.process.log();
        let whole_lines = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let parse = |line: &str| {
            let [retained, qos, topic, payload] = *line.splitn(4, '\t').collect::<Vec<_>>() else {
                return None;
            };
            let (topic, payload) = (topic.to_owned(), payload.to_owned());
            Some(Message {
                topic,
                payload,
                retained: retained == "1",
                qos: qos.parse().ok()?,
            })
        };
        whole_lines
            .filter_map(parse)
            .filter(|message| message.topic != PROBE)
            .collect()
    }

    /// The payloads on one topic, oldest first.
    pub fn on(&self, topic: &str) -> Vec<String> {
        self.messages()
            .into_iter()
            .filter(|message| message.topic == topic)
            .map(|message| message.payload)
            .collect()
    }

    /// Leaves out empty payloads.
    pub fn json(&self, topic: &str) -> Vec<Value> {
        self.on(topic)
            .iter()
            .filter(|text| !text.is_empty())
            .map(|text| serde_json::from_str(text).unwrap())
            .collect()
    }

    /// Waits until this is the topic's latest payload.
    #[track_caller]
    pub fn wait_for(&self, topic: &str, payload: &str) {
        wait_for(&format!("{payload:?} on {topic}"), || match self.on(topic).pop() {
            Some(last) if last == payload => Ok(()),
            other => Err(other),
        });
    }

    /// Waits for a payload on the topic that satisfies `holds`, and gives the latest such.
    #[track_caller]
    pub fn wait_for_json(&self, topic: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(topic, || {
            let all = self.json(topic);
            all.iter().rfind(|json| holds(json)).cloned().ok_or(all.last().cloned())
        })
    }
}
