//! From an instrument's registers to tags over HTTP.

mod pymodbus;

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::{Gateway, device, serial_bus, tcp_bus, wait_until};
use crate::sim::mm453::{self, Card};
use crate::sim::{Bus, Line, Mm453, Mps3000, PlainModbus, Shared, Target, shared};

#[test]
fn an_mps3000_is_read_with_its_sentinels_and_dependent_scales() {
    let relay = shared(Mps3000::new(5));
    for (number, raw) in [
        (14, 64_000),
        (28, 412),
        (121, 2345),
        (123, 10),
        (145, 0x5678),
        (146, 0x12),
    ] {
        relay.lock().actuals[number] = raw;
    }
    relay.lock().settings[104] = 1;
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&relay)).unwrap();
    let gateway = Gateway::start(&(serial_bus("line", &line) + &device("pump", "line", "mps3000", 5)));

    assert_eq!(gateway.wait_for_value("pump/current.l2", 81)["unit"], "A");
    assert_eq!(
        gateway.wait_for_quality("pump/time_to_trip", "not_applicable")["value"],
        Value::Null
    );
    // The first good value must already have the scale of a thermistor.
    let thermistor = gateway.wait_for_quality("pump/t7", "good");
    assert_eq!(
        (&thermistor["value"], &thermistor["unit"]),
        (&json!(4.12), &json!("kΩ"))
    );
    assert_eq!(gateway.wait_for_quality("pump/power", "good")["value"], 234.5);
    gateway.wait_for_value("pump/energy", 0x12_5678);
    gateway.wait_for_value("pump/drive_status", "running");
    gateway.wait_for_api("tags/pump", |tags| {
        tags.as_array().unwrap().iter().all(|tag| tag["quality"] != "unread")
    });

    relay.lock().actuals[123] = 1;
    gateway.wait_for_value("pump/power", 2345);
    relay.lock().common.assert_no_violations();
    assert_eq!(relay.lock().common.writes.count(), 0);
}

#[test]
fn an_mm453_never_shows_a_fault_as_a_temperature() {
    let monitor = shared(Mm453::with_cards(3, &[Card::Pt100, Card::Tck]));
    {
        let mut monitor = monitor.lock();
        monitor.set_temperature(1, -12);
        monitor.set_fault(2, mm453::SENSOR_OPEN);
        monitor.set_fault(3, mm453::SENSOR_SHORT);
        monitor.registers[mm453::STATE + 4] &= !mm453::ENABLED;
        monitor.set_temperature(5, 864);
        monitor.set_fault(6, 1024);
        monitor.set_fault(7, 300);
    }
    let line = Line::serial_server(Bus::new().serial(9600, "8E1").with(&monitor)).unwrap();
    let bus = format!("[bus.box]\nserial_server = \"{}\"\n", line.address());
    let cards = "options.cards = [\"pt100\", \"tck\", \"pt100\"]";
    let gateway = Gateway::start(&(bus + &device("trafo", "box", "mm453", 3) + cards));

    gateway.wait_for_value("trafo/ch1.temperature", -12);
    gateway.wait_for_value("trafo/ch5.temperature", 864);
    for (channel, quality) in [
        (2, "sensor_open"),
        (3, "sensor_short"),
        (4, "disabled"),
        (6, "sensor_open"),
        (7, "sensor_fault"),
        (9, "absent"),
    ] {
        let tag = gateway.api(&format!("tags/trafo/ch{channel}.temperature"));
        assert_eq!(
            (&tag["quality"], &tag["value"]),
            (&json!(quality), &Value::Null),
            "{tag}"
        );
    }
    assert_eq!(gateway.get("/api/v1/tags/trafo/ch13.temperature").status, 404);

    monitor.lock().set_fault(1, mm453::SENSOR_OPEN);
    assert_eq!(
        gateway.wait_for_quality("trafo/ch1.temperature", "sensor_open")["last_good"]["value"],
        -12
    );
    monitor.lock().common.assert_no_violations();
}

const MAP: &str = "name,address,scale,access,max\ntank.level,0,0.1\ntank.limit,1,,rw,100\nspare,3\nfar,5\n";

/// The device `d` with [`MAP`] and these further keys, polled quickly.
fn tank(keys: &str) -> (Gateway, Shared<PlainModbus>, Line) {
    let tank = shared(PlainModbus::filled(1, 10));
    tank.lock().set_holding(0, &[500, 60]);
    let line = Line::modbus_tcp(Bus::new().with(&tank)).unwrap();
    let config = tcp_bus("eth", &line) + &device("d", "eth", "map.csv", 1) + "interval = \"50ms\"\ntimeout = \"5s\"\n";
    (Gateway::start_with(&(config + keys), &[("map.csv", MAP)]), tank, line)
}

/// The first address and the count of every read of holding registers so far.
fn reads(instrument: &Shared<PlainModbus>) -> Vec<(u8, u8)> {
    let instrument = instrument.lock();
    let reads = instrument
        .common
        .requests
        .iter()
        .filter(|request| request.bytes[0] == 3);
    reads
        .map(|request| (request.bytes[2], request.bytes[4]))
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}

#[test]
fn a_read_spans_only_the_gaps_that_the_options_allow() {
    for (keys, expected) in [
        ("", &[(0, 2), (3, 1), (5, 1)][..]),
        ("options.max_gap = 1", &[(0, 6)]),
        ("options = { max_gap = 1, max_words = 4 }", &[(0, 4), (5, 1)]),
        ("exclude = [\"spare\", \"tank.limit\"]", &[(0, 1), (5, 1)]),
    ] {
        let (gateway, instrument, _line) = tank(keys);
        gateway.wait_for_api("tags/d", |tags| {
            tags.as_array().unwrap().iter().all(|tag| tag["quality"] == "good")
        });
        assert_eq!(reads(&instrument), expected, "{keys}");
        assert_eq!(
            gateway.get("/api/v1/tags/d/spare").status,
            if keys.starts_with("exclude") { 404 } else { 200 }
        );
    }
}

#[test]
fn a_site_labels_tags_and_narrows_their_limits() {
    let tables =
        "[device.d.tag.tank]\nlabel = \"Tank 4\"\n[device.d.tag.tank.limit]\nlabel = \"Cut-off\"\nmin = 50\nmax = 200";
    let (gateway, instrument, _line) = tank(&format!(
        "writable = [\"tank.limit\"]\noptions.write_function = 16\n{tables}"
    ));
    assert_eq!(gateway.wait_for_value("d/tank.level", 50)["label"], "Tank 4 level");
    let limit = gateway.wait_for_value("d/tank.limit", 60);
    assert_eq!(
        [&limit["label"], &limit["min"], &limit["max"]],
        [&json!("Cut-off"), &json!(50), &json!(100)]
    );
    for (value, status) in [("49", 422), ("101", 422), ("50", 200)] {
        assert_eq!(
            gateway.put("/api/v1/tags/d/tank.limit", value).status,
            status,
            "{value}"
        );
    }
    assert_eq!(instrument.lock().common.written(Target::Register(1)), [50.0]);
    assert!(
        instrument
            .lock()
            .common
            .requests
            .iter()
            .all(|request| request.bytes[0] != 6)
    );
}

#[test]
fn a_deadband_keeps_small_changes_out_of_history() {
    let (gateway, instrument, _line) = tank("[device.d.tag.tank.level]\ndeadband = 1\n[history]\nflush = \"100ms\"");
    for (raw, shown) in [
        (500, json!(50)),
        (504, json!(50.4)),
        (509, json!(50.9)),
        (510, json!(51)),
        (300, json!(30)),
    ] {
        instrument.lock().set_holding(0, &[raw]);
        gateway.wait_for_value("d/tank.level", shown);
    }
    let values = |rows: &Value| Vec::from_iter(rows.as_array().unwrap().iter().filter_map(|row| row["value"].as_f64()));
    let history = gateway.wait_for_api("history/d/tank.level", |rows| values(rows).contains(&30.0));
    assert_eq!(values(&history), [50.0, 51.0, 30.0]);
}

#[test]
fn a_sites_alarm_has_its_limit_hysteresis_and_delay() {
    let tables = "[device.d.tag.tank.level]\nhigh = 80\nlow = 10\nhysteresis = 5\n[device.d.tag.far]\nlow = 1000\ndelay = \"1h\"";
    let (gateway, instrument, _line) = tank(tables);
    for (level, high, low) in [
        (80, false, false),
        (81, true, false),
        (76, true, false),
        (75, false, false),
        (9, false, true),
    ] {
        instrument.lock().set_holding(0, &[10 * level]);
        gateway.wait_for_value("d/tank.level", level);
        let states =
            ["high", "low"].map(|side| gateway.api(&format!("tags/d/tank.level.{side}_alarm"))["value"].clone());
        assert_eq!(states, [high, low], "at {level}");
    }
    gateway.wait_for_value("d/far.low_alarm", false);
    let alarms = gateway.api("alarms");
    assert_eq!(
        Vec::from_iter(alarms.as_array().unwrap().iter().map(|alarm| &alarm["tag"])),
        ["tank.level.low_alarm"]
    );
    wait_until("the alarms' events", || {
        let events = gateway.api("events");
        let kinds = events
            .as_array()
            .unwrap()
            .iter()
            .filter_map(|event| event["kind"].as_str()?.strip_prefix("alarm_"));
        kinds.eq(["raised", "cleared", "raised"])
    });
}
