//! A write happens once, on the instrument that it was meant for, and its outcome is told only when it is stored.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;

use super::{outcome, queue};
use crate::harness::{Gateway, Outcome, Reply, device, tcp_bus, wait_until};
use crate::sim::{Bus, Line, PlainModbus, Shared, shared};

/// A set point, a command that sends 1, and a stop that sends 2.
pub const DOSER: &str = r#"
[[tag]]
name = "setpoint"
address = 0
access = "rw"
[[tag]]
name = "command.dose"
kind = "command"
send = [{ address = 9, value = 1 }]
[[tag]]
name = "command.stop"
kind = "command"
cancels = ["command.dose"]
send = [{ address = 9, value = 2 }]
"#;

/// More tags for the doser: a coil that may be a push button, and a hazardous value with a stop.
const SWITCHES: &str = r#"
[[tag]]
name = "button"
table = "coil"
address = 1
access = "rw"
[[tag]]
name = "power"
address = 2
access = "rw"
hazardous = true
stop_value = 0
"#;

const GATEWAY_DELAY: Duration = Duration::from_secs(5);

/// Two dosers on one network bus. The first is the device `d`.
struct Site {
    gateway: Gateway,
    dosers: [Shared<PlainModbus>; 2],
    line: Line,
    /// It ends in the table of `d`.
    config: String,
}

impl Site {
    fn start() -> Self {
        Self::with_profile(DOSER, r#"["*"]"#)
    }

    fn with_switches() -> Self {
        Self::with_profile(&format!("{DOSER}{SWITCHES}"), r#"["*", "power"]"#)
    }

    fn with_profile(profile: &str, writable: &str) -> Self {
        let dosers = [1, 2].map(|address| shared(PlainModbus::filled(address, 10)));
        let line = Line::modbus_tcp(Bus::new().with(&dosers[0]).with(&dosers[1])).unwrap();
        let keys = format!("writable = {writable}\ntimeout = \"1s\"\n");
        let config = tcp_bus("eth", &line) + &device("d", "eth", "doser.toml", 1) + &keys;
        let gateway = Gateway::start_with(&config, &[("doser.toml", profile)]);
        gateway.wait_for_value("d/setpoint", 0);
        Self {
            gateway,
            dosers,
            line,
            config,
        }
    }

    fn received(&self, doser: usize) -> Vec<f64> {
        self.dosers[doser]
            .lock()
            .common
            .writes
            .iter()
            .map(|write| write.value)
            .collect()
    }

    /// The next write arrives, and gets no reply.
    fn lose_a_reply(&self) {
        let mut first = true;
        self.line.set_fault(move |exchange| {
            drop(
                exchange
                    .reply
                    .take_if(|_| exchange.request[7] > 4 && std::mem::take(&mut first)),
            );
        });
    }

    fn put(&self, tag: &str, value: &str, key: Option<&str>) -> Reply {
        let headers = Vec::from_iter(key.map(|key| ("Idempotency-Key", key)));
        self.gateway.request(
            "PUT",
            &format!("/api/v1/tags/d/{tag}?wait=50s&ttl=10s"),
            &headers,
            Some(value),
        )
    }
}

fn limit_file_size(pid: &str, bytes: &str) {
    Outcome::of(Command::new("prlimit").args(["--pid", pid, &format!("--fsize={bytes}:")])).success();
}

#[test]
fn an_outcome_is_told_only_when_the_disk_has_taken_it() {
    let mut site = Site::start();
    let pid = site.gateway.process().pid().to_string();
    let filled = pid.clone();
    site.line.set_fault(move |exchange| {
        if exchange.request[7] == 6 {
            limit_file_size(&filled, "0");
        }
    });
    let write = queue(&site.gateway, "d/setpoint", "7", "1m");
    site.gateway.wait_for_value("d/setpoint", 7);
    wait_until("the fault to show", || site.gateway.get("/readyz").status == 503);
    site.dosers[0].lock().set_holding(0, &[3]);
    site.gateway.wait_for_value("d/setpoint", 3);
    assert_eq!(site.gateway.api("gateway")["pending_writes"], 1);
    limit_file_size(&pid, "unlimited");
    assert_eq!(outcome(&site.gateway, &write), "confirmed");
    assert_eq!(site.received(0), [7.0]);
}

#[test]
fn a_queued_write_outlives_a_new_label_but_not_a_new_address_profile_or_register() {
    let mut site = Site::start();
    site.line.unplug();
    site.gateway.wait_for_status("d", "offline");
    let write = queue(&site.gateway, "d/setpoint", "7", "1h");
    site.gateway
        .reload(&(site.config.clone() + "tag.setpoint = { label = \"Dose\", max = 50 }"));
    site.gateway.wait_for_log("the configuration is reloaded");
    assert_eq!(site.gateway.api(&write)["state"], "queued");
    site.gateway.reload(&site.config.replace("address = 1", "address = 2"));
    assert_eq!(outcome(&site.gateway, &write), "cancelled");

    let moved = DOSER.replace("address = 0", "address = 1");
    for (name, profile) in [("doser.toml", DOSER), ("other.toml", DOSER), ("other.toml", &moved)] {
        let write = queue(&site.gateway, "d/setpoint", "7", "1h");
        site.gateway.kill();
        site.gateway.folder.write(name, profile);
        site.gateway.configure(&site.config.replace("doser.toml", name));
        site.gateway.run();
        assert_eq!(outcome(&site.gateway, &write), "cancelled", "{name}");
    }
}

#[test]
fn a_sent_write_does_not_follow_a_new_address_and_ends_only_when_it_cannot_arrive() {
    let mut site = Site::start();
    site.lose_a_reply();
    let write = queue(&site.gateway, "d/setpoint", "7", "1h");
    wait_until("the write's arrival", || site.received(0) == [7.0]);
    site.gateway.kill();
    let killed = Instant::now();
    site.gateway
        .configure(&site.config.replace("address = 1", "address = 2"));
    site.gateway.run();
    assert_eq!(outcome(&site.gateway, &write), "unknown");
    assert!(killed.elapsed() >= GATEWAY_DELAY);
    assert!(site.received(1).is_empty());
}

#[test]
fn a_retry_sends_nothing_across_restarts_while_a_stop_and_a_key_go_through() {
    let mut site = Site::start();
    site.lose_a_reply();
    let write = queue(&site.gateway, "d/command.dose", "true", "10s");
    wait_until("the command's arrival", || site.received(0) == [1.0]);
    site.gateway.kill();
    site.gateway.run();
    site.gateway.wait_for_status("d", "online");
    assert_eq!(site.put("command.stop", "true", None).status, 200);

    let early_retry = site.put("command.dose", "true", None);
    assert_eq!(
        (early_retry.status, early_retry.json()),
        (504, site.gateway.api(&write))
    );
    assert!(early_retry.body.contains("Idempotency-Key"));
    site.gateway.restart();
    assert_eq!(site.put("command.dose", "true", None).json(), early_retry.json());
    site.gateway.wait_for_status("d", "online");
    assert_eq!(site.put("command.dose", "true", Some("insist")).status, 200);
    assert_eq!(site.received(0), [1.0, 2.0, 1.0]);
}

#[test]
fn a_retry_that_comes_before_the_outcome_sends_nothing() {
    let site = Site::start();
    site.lose_a_reply();
    let writes = [(); 2].map(|()| queue(&site.gateway, "d/command.dose", "true", "10s"));
    assert_eq!(outcome(&site.gateway, &writes[0]), "unknown");
    assert_ne!(outcome(&site.gateway, &writes[1]), "acknowledged");
    assert_eq!(site.received(0), [1.0]);
}

#[test]
fn a_retry_does_not_press_a_button_twice_but_false_goes_through() {
    let site = Site::with_switches();
    // The button clears itself, and no write to it gets a reply.
    let doser = site.dosers[0].clone();
    doser.lock().coils.insert(1, false);
    site.line.set_fault(move |exchange| {
        if exchange.request[7] == 5 {
            exchange.reply = None;
            doser.lock().coils.insert(1, false);
        }
    });
    let first = site.put("button", "true", None);
    assert_eq!((first.status, &first.json()["state"]), (504, &json!("unknown")));
    assert_eq!(site.put("button", "true", None).json(), first.json());
    assert_eq!(site.received(0), [1.0]);

    // Now it is stuck, so that no read can confirm a release.
    let doser = site.dosers[0].clone();
    site.line.set_fault(move |exchange| {
        doser.lock().coils.insert(1, true);
        drop(exchange.reply.take_if(|_| exchange.request[7] == 5));
    });
    site.gateway.wait_for_value("d/button", true);
    for _ in 0..2 {
        assert_eq!(site.put("button", "false", None).json()["state"], "unknown");
    }
    assert_eq!(site.received(0), [1.0, 0.0, 0.0]);
}

#[test]
fn a_stop_waits_only_for_a_sent_write_to_its_own_tag_and_never_comes_late() {
    let site = Site::with_switches();
    // The first write gets exception 5, and never takes effect.
    let (doser, mut first) = (site.dosers[0].clone(), true);
    doser.lock().set_holding(2, &[10]);
    site.line.set_fault(move |exchange| {
        if exchange.request[7] == 6 && std::mem::take(&mut first) {
            exchange.reply = Some([&exchange.request[..4], &[0, 3, 1, 0x86, 5]].concat());
            doser.lock().set_holding(2, &[10]);
        }
    });
    let raise = queue(&site.gateway, "d/power", "50", "5s");
    wait_until("the value's arrival", || site.received(0) == [50.0]);
    let stop = queue(&site.gateway, "d/power", "0", "2s");
    // A stop for another tag waits for neither.
    assert_eq!(site.put("command.stop", "true", None).status, 200);
    assert_eq!(
        [raise, stop].map(|write| outcome(&site.gateway, &write)),
        ["unknown", "expired"]
    );
    assert_eq!(site.received(0), [50.0, 2.0]);
}

#[test]
fn a_stop_follows_a_command_that_a_gateway_may_still_hold() {
    // An instrument that needs a gap gets no request until the lost one can no longer arrive.
    let site = Site::with_profile(&format!("timing.after_write = \"100ms\"\n{DOSER}"), r#"["*"]"#);
    site.lose_a_reply();
    let dose = queue(&site.gateway, "d/command.dose", "true", "10s");
    wait_until("the command's arrival", || site.received(0) == [1.0]);
    let stop = queue(&site.gateway, "d/command.stop", "true", "10s");
    assert_eq!(
        [dose, stop].map(|write| outcome(&site.gateway, &write)),
        ["unknown", "acknowledged"]
    );
    assert_eq!(site.received(0), [1.0, 2.0]);
}

#[test]
fn a_key_stands_for_one_write() {
    let site = Site::start();
    let first = site.put("setpoint", "7", Some("k")).json();
    assert_eq!(first["key"], json!("k"));
    for (tag, value) in [("setpoint", "8"), ("command.dose", "true")] {
        assert_eq!(site.put(tag, value, Some("k")).status, 422);
    }
    assert_eq!(site.put("setpoint", r#"{"value": 7.0}"#, Some("k")).json(), first);
    assert_eq!(site.received(0), [7.0]);
}
