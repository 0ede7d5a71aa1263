//! `tagwire demo`, as a user runs it.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::mosquitto::Mosquitto;
use crate::harness::{Folder, Outcome, Process, request, tagwire, wait_for};

struct Demo {
    process: Process,
    temporary: Folder,
    url: String,
    mqtt: String,
}

impl Demo {
    fn start(args: &[&str]) -> Self {
        let temporary = Folder::new();
        let mut command = tagwire(&["demo", "--listen", "127.0.0.1:0"]);
        let mut process = Process::spawn(command.args(args).env("TMPDIR", temporary.path()));
        let [url, mqtt] = ["Console:", "MQTT:  "].map(|name| process.wait_for_line(name).trim().to_owned());
        Self {
            process,
            temporary,
            url,
            mqtt,
        }
    }

    #[track_caller]
    fn wait_for(&self, route: &str, holds: impl Fn(&Value) -> bool) {
        wait_for(route, || {
            let reply = request("GET", &format!("{}api/v1/{route}", self.url), &[], None).unwrap();
            if reply.status == 200 && holds(&reply.json()) {
                Ok(())
            } else {
                Err(reply.body)
            }
        });
    }

    /// Waits until a new subscriber's first message on these topics holds `text`.
    #[track_caller]
    fn wait_for_message(&self, topics: &str, text: &str) {
        let url = format!("{}/{topics}", self.mqtt);
        wait_for(topics, || {
            let message = Outcome::of(Command::new("mosquitto_sub").args(["-C", "1", "-W", "2", "-L", &url])).stdout;
            if message.contains(text) { Ok(()) } else { Err(message) }
        });
    }

    fn expect_mqtt(&self) {
        self.wait_for_message("tagwire/demo/trafo/state", r#""ch8.temperature":"sensor_open""#);
        self.wait_for_message("homeassistant/climate/#", "temperature_command_topic");
        let url = format!("{}/tagwire/demo/cooling/supply_setpoint/set", self.mqtt);
        self.wait_for("tags/cooling/supply_setpoint", |tag| tag["quality"] == "good");
        Outcome::of(Command::new("mosquitto_pub").args(["-q", "1", "-m", "12.5", "-L", &url])).success();
        self.wait_for("tags/cooling/supply_setpoint", |tag| tag["value"] == 12.5);
    }

    fn stop(mut self, signal: Signal) {
        self.process.signal(signal);
        assert!(self.process.wait().success());
        assert!(self.process.log().contains("Rules broken: 0."));
        assert_eq!(std::fs::read_dir(self.temporary.path()).unwrap().count(), 0);
    }
}

#[test]
fn it_shows_a_working_factory_and_leaves_nothing_behind() {
    let broker = Mosquitto::start();
    let demo = Demo::start(&["--mqtt", &broker.url()]);
    for tag in [
        "pump/current.l1",
        "trafo/ch1.temperature",
        "bath/pv",
        "dryer/pv",
        "extruder/m2.loop1.pv",
    ] {
        demo.wait_for(&format!("tags/{tag}"), |tag| tag["value"].as_f64() > Some(30.0));
    }
    demo.wait_for("tags/oven/pv", |tag| tag["value"].as_f64() > Some(142.0)); // it starts at 140
    demo.wait_for("devices/oven/programs/1", |program| {
        program["steps"][3]["duration"] == 90
    });
    demo.wait_for("devices/bath/programs/0", |program| {
        program["steps"][2]["duration"] == 90
    });
    demo.expect_mqtt();

    let log = demo.process.log();
    let suggestions: Vec<_> = log.lines().filter_map(|line| line.strip_prefix("  curl ")).collect();
    assert!(suggestions.len() >= 3);
    for arguments in suggestions {
        Outcome::of(Command::new("sh").args(["-c", &format!("curl --fail --noproxy '*' {arguments}")])).success();
    }
    demo.wait_for("tags/oven/setpoint", |tag| tag["value"] == 180);
    demo.wait_for("events?device=cooling&kind=alarm_raised", |events| {
        events[0]["tag"] == "flow.low_alarm"
    });
    demo.stop(Signal::SIGINT);
}

#[cfg(feature = "broker")]
#[test]
fn it_brings_its_own_broker() {
    let demo = Demo::start(&["--broker-port", "0"]);
    demo.expect_mqtt();
    demo.stop(Signal::SIGTERM);
}

#[cfg(not(feature = "broker"))]
#[test]
fn without_a_broker_it_runs_and_says_how_to_get_one() {
    let demo = Demo::start(&[]);
    assert!(
        demo.mqtt.starts_with("off") && demo.mqtt.contains("--features broker"),
        "{}",
        demo.mqtt
    );
    demo.wait_for("tags/cooling/flow", |tag| tag["quality"] == "good");
    demo.stop(Signal::SIGTERM);
}

#[test]
fn a_port_in_use_is_refused_and_leaves_nothing_behind() {
    let (taken, temporary) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), Folder::new());
    let (address, broker) = (taken.local_addr().unwrap().to_string(), Mosquitto::start());
    let mut command = tagwire(&["demo", "--listen", &address, "--mqtt", &broker.url()]);
    let message = Outcome::of(command.env("TMPDIR", temporary.path())).failure();
    assert!(message.contains(&address), "{message}");
    assert_eq!(std::fs::read_dir(temporary.path()).unwrap().count(), 0);
}
