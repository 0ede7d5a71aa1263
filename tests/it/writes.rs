//! The write queue: order, bounds, commands, and what a restart does to it.

pub mod promises;

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Gateway, Outcome, device, serial_bus, tcp_bus, wait_until};
use crate::sim::{Bus, Line, Mps3000, PlainModbus, Shared, Target, mps3000, shared};

/// One more than may wait for a device.
const REGISTERS: u16 = 257;

/// The device `d`, with the writable tags `r0` and so on.
struct Site {
    gateway: Gateway,
    meter: Shared<PlainModbus>,
    line: Line,
}

impl Site {
    fn start() -> Self {
        let meter = shared(PlainModbus::filled(1, REGISTERS));
        let line = Line::modbus_tcp(Bus::new().with(&meter)).unwrap();
        let map: String = (0..REGISTERS).map(|at| format!("r{at},{at},rw\n")).collect();
        let config = tcp_bus("eth", &line) + &device("d", "eth", "map.csv", 1) + "writable = [\"*\"]\ntimeout = \"5s\"";
        let gateway = Gateway::start_with(&config, &[("map.csv", &format!("name,address,access\n{map}"))]);
        gateway.wait_for_value("d/r0", 0);
        Self { gateway, meter, line }
    }

    fn offline() -> Self {
        let site = Self::start();
        site.line.unplug();
        site.gateway.wait_for_status("d", "offline");
        site
    }

    fn received(&self) -> Value {
        let meter = self.meter.lock();
        meter
            .common
            .writes
            .iter()
            .map(|write| format!("{:?} {}", write.target, write.value))
            .collect()
    }
}

/// Returns the route of its record.
#[track_caller]
fn queue(gateway: &Gateway, tag: &str, value: &str, ttl: &str) -> String {
    let reply = gateway.put(&format!("/api/v1/tags/{tag}?wait=0&ttl={ttl}"), value);
    assert_eq!(reply.status, 202, "{}", reply.body);
    format!("writes/{}", reply.json()["id"])
}

fn outcome(gateway: &Gateway, write: &str) -> Value {
    gateway.wait_for_api(write, |record| !record["finished"].is_null())["state"].clone()
}

#[test]
fn values_wait_for_their_device_and_only_the_newest_for_a_tag_is_sent() {
    let site = Site::offline();
    let writes = [("d/r1", "1"), ("d/r2", "2"), ("d/r1", "3")].map(|(tag, to)| queue(&site.gateway, tag, to, "1h"));
    site.line.plug_in().unwrap();
    assert_eq!(
        writes.map(|write| outcome(&site.gateway, &write)),
        ["superseded", "confirmed", "confirmed"]
    );
    assert_eq!(site.received(), json!(["Register(2) 2", "Register(1) 3"]));
}

#[test]
fn a_full_queue_refuses_more_but_takes_a_replacement() {
    let site = Site::offline();
    for at in 1..REGISTERS {
        queue(&site.gateway, &format!("d/r{at}"), "1", "1h");
    }
    let refused = site.gateway.put("/api/v1/tags/d/r0", "1");
    assert!(refused.status == 429 && refused.body.contains("256"), "{refused:?}");
    let last = queue(&site.gateway, "d/r1", "2", "1h");
    site.line.plug_in().unwrap();
    assert_eq!(outcome(&site.gateway, &last), "confirmed");
    assert_eq!(site.meter.lock().common.writes.count(), usize::from(REGISTERS) - 1);
}

#[test]
fn a_key_that_met_a_full_queue_can_be_tried_again() {
    let site = Site::offline();
    let writes: Vec<_> = (1..REGISTERS)
        .map(|at| queue(&site.gateway, &format!("d/r{at}"), "1", "1h"))
        .collect();
    let put = || {
        site.gateway.request(
            "PUT",
            "/api/v1/tags/d/r0?wait=0",
            &[("Idempotency-Key", "k")],
            Some("1"),
        )
    };
    assert_eq!(put().status, 429);
    assert_eq!(
        site.gateway
            .request("DELETE", &format!("/api/v1/{}", writes[0]), &[], None)
            .status,
        200
    );
    let taken = put();
    assert_eq!((taken.status, taken.json()), (202, put().json()));
}

#[test]
fn restoring_a_backup_repeats_no_write() {
    let mut site = Site::offline();
    let write = queue(&site.gateway, "d/r1", "1", "1h");
    site.gateway.tagwire(&["db", "backup", "copy.db"]).success();
    site.line.plug_in().unwrap();
    assert_eq!(outcome(&site.gateway, &write), "confirmed");
    assert_eq!(site.gateway.put("/api/v1/tags/d/r1?wait=1m", "2").status, 200);
    site.gateway.stop();

    std::fs::remove_dir_all(site.gateway.data_dir()).unwrap();
    site.gateway.folder.write(
        "data/tagwire.db",
        std::fs::read(site.gateway.folder.path().join("copy.db")).unwrap(),
    );
    site.gateway.run();
    assert_eq!(outcome(&site.gateway, &write), "unknown");
    assert_eq!(site.gateway.put("/api/v1/tags/d/r2?wait=1m", "3").status, 200);
    assert_eq!(
        site.received(),
        json!(["Register(1) 1", "Register(1) 2", "Register(2) 3"])
    );
}

#[test]
fn a_queued_value_outlives_a_kill_while_its_ttl_runs() {
    let mut site = Site::offline();
    let (patient, hasty) = (
        queue(&site.gateway, "d/r1", "1", "1h"),
        queue(&site.gateway, "d/r2", "2", "300ms"),
    );
    site.gateway.kill();
    site.gateway.run();
    assert_eq!(outcome(&site.gateway, &hasty), "expired");
    site.line.plug_in().unwrap();
    assert_eq!(outcome(&site.gateway, &patient), "confirmed");
    assert_eq!(site.received(), json!(["Register(1) 1"]));
}

#[test]
fn a_queued_value_expires_in_a_reboot() {
    let mut site = Site::offline();
    let write = queue(&site.gateway, "d/r1", "1", "1h");
    site.gateway.kill();
    let database = site.gateway.data_dir().join("tagwire.db");
    Outcome::of(
        Command::new("sqlite3")
            .arg(database)
            .arg("UPDATE writes SET boot_id = 'an earlier boot'"),
    )
    .success();
    site.line.plug_in().unwrap();
    site.gateway.run();
    assert_eq!(outcome(&site.gateway, &write), "expired");
    assert_eq!(site.gateway.put("/api/v1/tags/d/r2?wait=1m", "2").status, 200);
    assert_eq!(site.received(), json!(["Register(2) 2"]));
}

#[test]
fn a_value_that_was_under_way_at_a_kill_is_read_back_and_not_sent_again() {
    let mut site = Site::start();
    site.line
        .set_fault(|exchange| drop(exchange.reply.take_if(|_| exchange.request[7] == 6)));
    let write = queue(&site.gateway, "d/r1", "1", "1h");
    wait_until("the write's arrival", || site.meter.lock().common.writes.count() == 1);
    site.gateway.kill();
    site.gateway.run();
    assert_eq!(outcome(&site.gateway, &write), "confirmed");
    assert_eq!(site.received(), json!(["Register(1) 1"]));
}

/// The relay `pump`, online. Its long timeout keeps the line busy when a reply is withheld.
fn relay(writable: &str) -> (Gateway, Shared<Mps3000>, Line) {
    let relay = shared(Mps3000::new(5));
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&relay)).unwrap();
    let keys = format!("writable = {writable}\ntimeout = \"2s\"");
    let gateway = Gateway::start(&(serial_bus("line", &line) + &device("pump", "line", "mps3000", 5) + &keys));
    gateway.wait_for_status("pump", "online");
    (gateway, relay, line)
}

fn commands(relay: &Shared<Mps3000>) -> Vec<f64> {
    relay.lock().common.written(Target::Register(mps3000::CONTROL))
}

/// Returns just after a request that gets no reply, so that the next frame is seconds away.
fn stall(relay: &Shared<Mps3000>, line: &Line) {
    let mut first = true;
    line.set_fault(move |exchange| drop(exchange.reply.take_if(|_| std::mem::take(&mut first))));
    let before = relay.lock().common.requests.count();
    wait_until("a request", || relay.lock().common.requests.count() > before);
}

#[test]
fn a_pattern_never_allows_a_start() {
    let (gateway, relay, _line) = relay(r#"["*", "command.start*", "command.start_b"]"#);
    let start = |contactor| gateway.put(&format!("/api/v1/tags/pump/command.start_{contactor}?ttl=10s"), "true");
    assert_eq!(start("a").status, 403);
    assert_eq!(start("b").json()["state"], "acknowledged");
    assert_eq!(commands(&relay), [f64::from(0x5A04)]);
}

#[test]
fn a_stop_cancels_a_queued_start() {
    let (gateway, relay, line) = relay(r#"["command.stop", "command.start_a"]"#);
    stall(&relay, &line);
    let writes = ["start_a", "stop"].map(|command| queue(&gateway, &format!("pump/command.{command}"), "true", "10s"));
    assert_eq!(
        writes.map(|write| outcome(&gateway, &write)),
        ["cancelled", "acknowledged"]
    );
    assert_eq!(commands(&relay), [f64::from(0x5A01)]);
}

#[test]
fn a_command_neither_waits_for_an_offline_device_nor_outlives_a_restart() {
    let (mut gateway, relay, line) = relay(r#"["command.start_a"]"#);
    let start = "pump/command.start_a";
    stall(&relay, &line);
    let before_a_kill = queue(&gateway, start, "true", "10s");
    gateway.kill();
    gateway.run();
    assert_eq!(outcome(&gateway, &before_a_kill), "cancelled");

    gateway.wait_for_status("pump", "online");
    stall(&relay, &line);
    let before_an_outage = queue(&gateway, start, "true", "10s");
    line.unplug();
    assert_eq!(outcome(&gateway, &before_an_outage), "cancelled");
    assert_eq!(gateway.put(&format!("/api/v1/tags/{start}"), "true").status, 503);
    assert!(commands(&relay).is_empty());
}

#[test]
fn a_command_that_was_under_way_at_a_kill_is_unknown() {
    let (mut gateway, relay, line) = relay(r#"["command.start_a"]"#);
    line.set_fault(|exchange| drop(exchange.reply.take_if(|_| exchange.request[1] > 4)));
    let write = queue(&gateway, "pump/command.start_a", "true", "10s");
    wait_until("the command's arrival", || !commands(&relay).is_empty());
    gateway.kill();
    gateway.run();
    assert_eq!(outcome(&gateway, &write), "unknown");
    gateway.wait_for_quality("pump/current.l1", "good");
    assert_eq!(commands(&relay).len(), 1);
    relay.lock().common.assert_no_violations();
}
