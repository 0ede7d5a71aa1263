//! A gateway whose broker has a bridge to a central one, which replays retained messages and queues others.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::harness::mosquitto::{Flow, Mosquitto, Relay, Watcher};
use crate::harness::{Folder, Gateway, device, tcp_bus, wait_until};
use crate::sim::{Bus, Line, PlainModbus, Shared, shared};
use crate::writes::promises::DOSER;

const SET: &str = "t/d/command.dose/set";
const RESULT: &str = "t/d/command.dose/result";

struct Site {
    _gateway: Gateway,
    doser: Shared<PlainModbus>,
    _line: Line,
    seen: Watcher,
    bridge: Relay,
    _local: Mosquitto,
    central: Mosquitto,
}

impl Site {
    /// `keys` go under `[mqtt]`.
    fn start(qos: u8, keys: &str) -> Self {
        let central = Mosquitto::start();
        let (seen, bridge) = (central.watch(), Relay::to(central.port));
        let address = bridge.url().replace("mqtt://", "");
        let more = format!(
            "connection up\naddress {address}\nrestart_timeout 1\nnotification_topic bridge\ntopic t/# both {qos}\n"
        );
        let local = Mosquitto::start_with(Folder::new(), &more);
        let doser = shared(PlainModbus::filled(1, 10));
        let line = Line::modbus_tcp(Bus::new().with(&doser)).unwrap();
        let mqtt = format!(
            "[mqtt]\nurl = \"{}\"\nprefix = \"t\"\nwrites = true\n{keys}\n",
            local.url()
        );
        let config = mqtt + &tcp_bus("eth", &line) + &device("d", "eth", "doser.toml", 1) + "writable = [\"*\"]";
        let gateway = Gateway::start_with(&config, &[("doser.toml", DOSER)]);
        seen.wait_for("t/status", "online");
        seen.wait_for("t/d/status", "online");
        Self {
            _gateway: gateway,
            doser,
            _line: line,
            seen,
            bridge,
            _local: local,
            central,
        }
    }

    fn set_bridge(&self, flow: Flow) {
        self.bridge.set(flow);
        self.seen.wait_for("bridge", if flow == Flow::Open { "1" } else { "0" });
    }

    /// The result of the command that `publish` sends.
    fn result(&self, publish: impl FnOnce()) -> Value {
        let before = self.seen.json(RESULT).len();
        publish();
        wait_until("a result", || self.seen.json(RESULT).len() > before);
        self.seen.json(RESULT).remove(before)
    }

    fn dose(&self, body: &Value) -> Value {
        self.result(|| self.central.publish(SET, &body.to_string()))
    }

    fn received(&self) -> Vec<f64> {
        self.doser
            .lock()
            .common
            .writes
            .iter()
            .map(|write| write.value)
            .collect()
    }
}

fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

#[test]
fn a_retained_command_runs_once() {
    let site = Site::start(0, "");
    assert_eq!(
        site.result(|| site.central.retain(SET, "true"))["state"],
        "acknowledged"
    );
    site.seen.wait_for(SET, "");
    site.set_bridge(Flow::Cut);
    site.set_bridge(Flow::Open);
    // A replay would come ahead of this value.
    wait_until("a value to pass the bridge", || {
        site.central.publish("t/d/setpoint/set", "7");
        site.received().contains(&7.0)
    });
    assert_eq!(site.received(), [1.0, 7.0]);
}

#[test]
fn an_id_runs_once_and_each_repeat_gets_the_result() {
    let site = Site::start(1, "");
    let body = json!({"value": true, "id": "batch-17"});
    site.central.publish_lines(SET, &format!("{body}\n{body}\n"));
    wait_until("both results", || site.seen.json(RESULT).len() == 2);
    let first = site.dose(&body);
    assert_eq!([&first["state"], &first["key"]], ["acknowledged", "batch-17"]);
    assert_eq!(site.seen.json(RESULT), vec![first; 3]);
    assert_eq!(site.received(), [1.0]);
}

#[test]
fn a_command_needs_a_time_that_is_neither_old_nor_in_the_future() {
    let site = Site::start(1, "require_time = true");
    let assert_rejected = |result: Value, words: &str| {
        assert!(
            result["state"] == "rejected" && result["detail"].as_str().unwrap().contains(words),
            "{result}"
        );
    };
    assert_rejected(site.dose(&json!({"value": true})), "require_time");
    assert_rejected(
        site.dose(&json!({"value": true, "time": now_ms() + 3_600_000})),
        "future",
    );
    assert_eq!(
        site.dose(&json!({"value": true, "time": now_ms(), "ttl": "10s"}))["state"],
        "acknowledged"
    );

    site.set_bridge(Flow::Cut);
    site.central.publish(
        SET,
        &json!({"value": true, "time": now_ms() - 1000, "ttl": "1s"}).to_string(),
    );
    site.set_bridge(Flow::Open);
    let late = site
        .seen
        .wait_for_json(RESULT, |result| result["detail"].to_string().contains("ago"));
    assert_rejected(late, "ttl of 1s");
    assert_eq!(site.received(), [1.0]);
}
