//! SIGHUP applies a changed configuration.

use nix::sys::signal::Signal;

use crate::harness::{Gateway, device, serial_bus, tcp_bus, wait_until};
use crate::sim::{Bus, Line, Mm453, PlainModbus, Shared, Target, shared};

const MAP: &str = "name,address,access\nlevel,0,r\nlimit,1,rw\nmode,2,rw\nspeed,3,rw\n";

/// A device whose `level` is 100 times its address.
fn meter(address: u8) -> Shared<PlainModbus> {
    let meter = shared(PlainModbus::filled(address, 4));
    meter.lock().set_holding(0, &[100 * u16::from(address), 0, 0, 0]);
    meter
}

fn meter_table(id: &str, address: u8) -> String {
    device(id, "line", "map.csv", address) + "interval = \"50ms\"\n"
}

fn start(config: &str) -> Gateway {
    Gateway::start_with(config, &[("map.csv", MAP)])
}

fn wait_for_polls(meter: &Shared<PlainModbus>, more: usize) {
    let goal = meter.lock().common.requests.count() + more;
    wait_until("further polls", || meter.lock().common.requests.count() >= goal);
}

#[test]
fn devices_come_and_go_while_an_untouched_one_is_left_alone() {
    let (kept, dropped, added) = (meter(1), meter(2), meter(3));
    let line = Line::modbus_tcp(Bus::new().with(&kept).with(&dropped).with(&added)).unwrap();
    // Polled only once within this test, so a second request would be the reload's doing.
    let untouched =
        tcp_bus("line", &line) + &device("kept", "line", "map.csv", 1) + "interval = \"1h\"\ntimeout = \"9s\"\n";
    let gateway = start(&(untouched.clone() + &meter_table("dropped", 2) + "timeout = \"9s\""));
    let before = gateway.wait_for_value("kept/level", 100);
    gateway.wait_for_value("dropped/level", 200);

    gateway.reload(&(untouched + &meter_table("added", 3) + "timeout = \"9s\""));
    gateway.wait_for_value("added/level", 300);
    assert_eq!(gateway.get("/api/v1/devices/dropped").status, 404);
    let polls_of_dropped = dropped.lock().common.requests.count();
    wait_for_polls(&added, 5);
    assert_eq!(dropped.lock().common.requests.count(), polls_of_dropped);
    assert_eq!(gateway.api("tags/kept/level"), before);
    assert_eq!((kept.lock().common.requests.count(), line.connections()), (1, 1));
}

#[test]
fn gaps_hold_whatever_changes() {
    let monitor = shared(Mm453::new(3));
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&monitor)).unwrap();
    let config = |bus: &str, id: &str, more: &str| serial_bus(bus, &line) + &device(id, bus, "mm453", 3) + more;
    let gateway = Gateway::start(&config("line", "a", ""));
    gateway.wait_for_quality("a/ch1.temperature", "good");
    for (bus, id, name) in [
        ("line", "a", "changed"),
        ("line", "b", "renamed"),
        ("other", "b", "moved"),
    ] {
        let heard = || monitor.lock().common.requests.count();
        let before = heard();
        // Just after a request, the whole gap is still to come.
        wait_until("a request", || heard() > before);
        gateway.reload(&config(bus, id, &format!("name = \"{name}\"")));
        gateway.wait_for_api(&format!("devices/{id}"), |device| {
            device["name"] == name && device["status"] == "online"
        });
        gateway.wait_for_quality(&format!("{id}/ch1.temperature"), "good");
    }
    monitor.lock().common.assert_no_violations();
}

#[test]
fn a_changed_map_and_a_changed_endpoint_take_effect() {
    let (first, second) = (meter(1), meter(1));
    second.lock().set_holding(0, &[777]);
    let [here, there] = [&first, &second].map(|meter| Line::modbus_tcp(Bus::new().with(meter)).unwrap());
    let gateway = start(&(tcp_bus("line", &here) + &meter_table("d", 1)));
    gateway.wait_for_value("d/level", 100);

    gateway
        .folder
        .write("map.csv", "name,address,scale\nextra,1\nlevel,0,0.1\n");
    gateway.signal(Signal::SIGHUP);
    gateway.wait_for_value("d/level", 10);
    assert_eq!(gateway.get("/api/v1/tags/d/limit").status, 404);

    gateway.reload(&(tcp_bus("line", &there) + &meter_table("d", 1)));
    gateway.wait_for_value("d/level", 77.7);
    wait_until("the old connection to close", || here.open_connections() == 0);
}

#[test]
fn queued_writes_meet_the_new_rules() {
    let (meter, leaving) = (meter(1), meter(2));
    let line = Line::modbus_tcp(Bus::new().with(&meter).with(&leaving)).unwrap();
    let config = |more: &str| tcp_bus("line", &line) + &meter_table("d", 1) + more;
    let all = "writable = [\"*\"]\n";
    let gateway = start(&config(&format!("{all}{}{all}", meter_table("gone", 2))));
    for (id, instrument) in [("d", &meter), ("gone", &leaving)] {
        gateway.wait_for_value(&format!("{id}/limit"), 0);
        instrument.lock().common.alive = false;
        gateway.wait_for_status(id, "offline");
    }
    let [too_high, forbidden, allowed, orphan] = ["d/limit", "d/mode", "d/speed", "gone/limit"].map(|tag| {
        let record = gateway.put(&format!("/api/v1/tags/{tag}?wait=0&ttl=5m"), "90").json();
        assert_eq!(record["state"], "queued", "{record}");
        format!("writes/{}", record["id"])
    });

    gateway.reload(&config(
        "writable = [\"limit\", \"speed\"]\n[device.d.tag.limit]\nmax = 50",
    ));
    gateway.wait_for_api("tags/d/mode", |tag| tag["writable"] == false);
    meter.lock().common.alive = true;
    leaving.lock().common.alive = true;
    let outcome = |write: &str| gateway.wait_for_api(write, |record| !record["finished"].is_null());
    assert_eq!(outcome(&allowed)["state"], "confirmed");
    for (write, reason) in [(too_high, "50"), (forbidden, "writable")] {
        let record = outcome(&write);
        assert!(
            record["state"] == "failed" && record["detail"].as_str().unwrap().contains(reason),
            "{record}"
        );
    }
    assert!(matches!(
        outcome(&orphan)["state"].as_str(),
        Some("failed" | "cancelled")
    ));
    assert_eq!(meter.lock().common.written(Target::Register(3)), [90.0]);
    assert_eq!(
        [&meter, &leaving].map(|instrument| instrument.lock().common.writes.count()),
        [1, 0]
    );
}

#[test]
fn an_invalid_file_changes_nothing() {
    let meter = meter(1);
    let line = Line::modbus_tcp(Bus::new().with(&meter)).unwrap();
    let valid = tcp_bus("line", &line) + &meter_table("d", 1);
    let gateway = start(&valid);
    gateway.wait_for_value("d/level", 100);

    gateway.reload(&format!(
        "{valid}name = \"New\"\n{}timeuot = \"1s\"",
        meter_table("e", 2)
    ));
    gateway.wait_for_log("unknown key timeuot");
    gateway.folder.write("tagwire.toml", "");
    gateway.signal(Signal::SIGHUP);
    gateway.wait_for_log("the file is empty");
    std::fs::remove_file(gateway.config_file()).unwrap();
    gateway.signal(Signal::SIGHUP);
    gateway.wait_for_log("cannot be read");

    meter.lock().set_holding(0, &[101]);
    gateway.wait_for_value("d/level", 101);
    assert_eq!(gateway.api("devices/d")["name"], "d");
    assert_eq!(gateway.get("/api/v1/devices/e").status, 404);

    gateway.reload(&format!("{valid}name = \"New\""));
    gateway.wait_for_api("devices/d", |device| device["name"] == "New");
}

#[test]
fn keys_that_need_a_restart_are_named_and_the_rest_is_applied() {
    let line = Line::modbus_tcp(Bus::new().with(&meter(1))).unwrap();
    let gateway = start(&tcp_bus("line", &line));
    let fixed = "[gateway]\ndata_dir = \"elsewhere\"\n[http]\nlisten = \"127.0.0.2:0\"\n";
    gateway.reload(&format!("{fixed}{}{}", tcp_bus("line", &line), meter_table("d", 1)));
    gateway.wait_for_value("d/level", 100);
    for key in ["data_dir", "listen"] {
        wait_until(key, || {
            gateway
                .log()
                .lines()
                .any(|line| line.contains(key) && line.contains("restart"))
        });
    }
    assert!(!gateway.folder.path().join("elsewhere").exists());
}

#[test]
fn a_replaced_secret_stops_working_and_a_warning_reaches_the_log() {
    let line = Line::modbus_tcp(Bus::new().with(&meter(1))).unwrap();
    let token = "writable = [\"level\"]\n[[http.token]]\nname = \"a\"\nsecret_file = \"secret\"";
    let config = tcp_bus("line", &line) + &meter_table("d", 1) + token;
    let [old, new] = ["the-old-secret-0123", "the-new-secret-0123"];
    let mut gateway = Gateway::start_with(&config, &[("map.csv", MAP), ("secret", old)]);
    gateway.wait_for_log("level in writable allows nothing");
    gateway.token = Some(old.to_owned());
    gateway.wait_for_value("d/level", 100);

    gateway.folder.write("secret", new);
    gateway.signal(Signal::SIGHUP);
    wait_until("the old secret to be refused", || {
        gateway.get("/api/v1/devices").status == 401
    });
    gateway.token = Some(new.to_owned());
    gateway.wait_for_value("d/level", 100);
    assert!(!gateway.log().contains("secret-0123"));
}
