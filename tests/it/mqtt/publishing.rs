//! State, status, events, and what stays retained.

use serde_json::json;

use super::Site;
use crate::harness::mosquitto::{Flow, Mosquitto};
use crate::harness::{Gateway, device, serial_bus, wait_for, wait_until};
use crate::sim::{Bus, Line, Mm453, mm453, shared};

#[test]
fn an_instrument_has_state_settings_plain_topics_and_events() {
    let monitor = shared(Mm453::new(3));
    monitor.lock().set_temperature(1, 55);
    monitor.lock().set_fault(2, mm453::SENSOR_OPEN);
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&monitor)).unwrap();
    let broker = Mosquitto::start();
    let seen = broker.watch();
    let mqtt = format!(
        "[gateway]\nid = \"plant1\"\n[mqtt]\nurl = \"{}\"\ntag_topics = true\n",
        broker.url()
    );
    let _gateway = Gateway::start(&(mqtt + &serial_bus("line", &line) + &device("trafo", "line", "mm453", 3)));
    let topic = |leaf| format!("tagwire/plant1/trafo/{leaf}");

    let state = seen.wait_for_json(&topic("state"), |state| state["values"]["ch1.temperature"] == 55);
    assert_eq!(state["values"].get("ch2.temperature"), Some(&json!(null)));
    assert_eq!(state["quality"]["ch2.temperature"], "sensor_open");
    assert_eq!(
        (
            state["quality"].get("ch1.temperature"),
            state["values"].get("ch1.al1_threshold")
        ),
        (None, None)
    );
    let settings = seen.wait_for_json(&topic("settings"), |settings| {
        settings["values"]["ch1.al1_threshold"] == 90
    });
    assert_eq!(settings["values"].get("ch1.temperature"), None);
    seen.wait_for(&topic("ch1.temperature/value"), "55");
    seen.wait_for(&topic("ch2.temperature/value"), "null");
    seen.wait_for(&topic("ch1.al1_threshold/value"), "90");

    monitor.lock().alarms_follow = true;
    monitor.lock().set_temperature(1, 100);
    let event = seen.wait_for_json(&topic("event"), |event| event["tag"] == "ch1.al1");
    assert_eq!(
        (&event["kind"], &event["device"]),
        (&json!("alarm_raised"), &json!("trafo"))
    );
    assert_eq!(
        seen.on(&topic("ch1.al1_threshold/value"))
            .iter()
            .filter(|value| *value == "90")
            .count(),
        1
    );
}

#[test]
fn every_change_is_published_in_order_and_none_within_a_deadband() {
    let mut site = Site::new("");
    site.gateway
        .configure(&(site.config.clone() + "[device.m.tag.r1]\ndeadband = 100\n"));
    site.run();
    for value in 1..=20 {
        site.meter.lock().set_holding(1, &[value]);
        site.step(value);
    }
    assert_eq!(site.published(20)["values"]["r1"], 0);
    let mut values = site.r0_on("state");
    values.dedup();
    assert_eq!(values, Vec::from_iter(0..=20));
}

#[test]
fn a_lost_device_is_offline_and_has_no_values() {
    let site = Site::start("tag_topics = true");
    site.line.unplug();
    site.seen.wait_for("t/m/status", "offline");
    let state = site
        .seen
        .wait_for_json("t/m/state", |state| state["quality"]["r0"] == "comm_lost");
    assert_eq!(state["values"], json!({"r0": null, "r1": null, "r2": null}));
    site.seen.wait_for("t/m/r0/value", "null");
    site.seen
        .wait_for_json("t/m/event", |event| event["kind"] == "device_offline");
}

#[test]
fn the_status_goes_offline_once_after_a_stop_and_after_a_kill() {
    let mut site = Site::start("");
    site.gateway.stop();
    site.seen.catch_up();
    assert_eq!(site.seen.on("t/status"), ["online", "offline"]);
    site.run();
    site.gateway.kill();
    site.seen.wait_for("t/status", "offline");
    assert_eq!(site.broker.watch().on("t/status"), ["offline"]);
}

#[test]
fn it_polls_without_a_broker_and_gives_a_new_one_everything() {
    let mut site = Site::new("tag_topics = true");
    site.broker.kill();
    site.gateway.run();
    site.step(7);
    site.gateway.wait_for_log("cannot connect to the MQTT broker");
    let all = [
        "t/m/r0/value",
        "t/m/r1/value",
        "t/m/r2/value",
        "t/m/state",
        "t/m/status",
        "t/status",
    ];
    for _ in 0..2 {
        site.broker.run();
        let seen = site.broker.watch();
        seen.wait_for("t/status", "online");
        assert_eq!(site.retained_topics(), all);
        assert_eq!(seen.on("t/m/r0/value"), ["7"]);
        site.broker.kill();
    }
}

#[test]
fn online_comes_only_after_the_old_state_has_been_replaced() {
    let site = Site::start("");
    site.cut();
    site.step(5);
    site.restore_network();
    let messages = site.seen.messages();
    let online = messages
        .iter()
        .rposition(|message| message.topic == "t/status")
        .unwrap();
    let state = messages[..online]
        .iter()
        .rfind(|message| message.topic == "t/m/state")
        .unwrap();
    assert!(state.payload.contains(r#""r0":5"#), "{state:?}");
}

#[test]
fn an_event_that_a_dying_connection_swallowed_is_sent_again() {
    let mut site = Site::new("");
    site.gateway
        .configure(&(site.config.clone() + "[device.m.tag.r0]\nhigh = 10\n"));
    site.run();
    site.relay.set(Flow::Lossy);
    site.step(11);
    site.gateway
        .wait_for_api("events", |events| events[0]["kind"] == "alarm_raised");
    site.cut();
    site.step(0);
    site.restore_network();
    site.seen
        .wait_for_json("t/m/event", |event| event["kind"] == "alarm_cleared");
    let kinds: Vec<_> = site
        .seen
        .json("t/m/event")
        .iter()
        .map(|event| event["kind"].clone())
        .collect();
    assert_eq!(kinds, ["alarm_raised", "alarm_cleared"]);
}

#[test]
fn what_leaves_the_configuration_leaves_the_broker() {
    let mut site = Site::start("tag_topics = true");
    let expect = |site: &Site, topics: &[&str]| {
        wait_for("the retained topics", || {
            Some(site.retained_topics())
                .filter(|found| found != topics)
                .map_or(Ok(()), Err)
        });
    };
    site.gateway
        .reload(&(site.config.clone() + "exclude = [\"r1\", \"r2\"]\n"));
    expect(&site, &["t/m/r0/value", "t/m/state", "t/m/status", "t/status"]);
    site.step(3);
    assert_eq!(site.published(3)["values"], json!({"r0": 3}));

    site.gateway.stop();
    site.gateway.configure(
        &site
            .config
            .replace("device.m", "device.n")
            .replace("tag_topics = true", ""),
    );
    site.gateway.run();
    expect(&site, &["t/n/state", "t/n/status", "t/status"]);

    site.gateway.stop();
    site.gateway.configure(
        &site
            .config
            .replace("prefix = \"t\"", "prefix = \"u\"")
            .replace("tag_topics = true", ""),
    );
    site.gateway.run();
    expect(&site, &["u/m/state", "u/m/status", "u/status"]);
}

#[test]
fn a_status_that_something_else_overwrote_is_put_right() {
    let site = Site::start("");
    site.broker.retain("t/m/state", "");
    site.broker.retain("t/status", "offline");
    wait_until("online again", || {
        site.seen.on("t/status") == ["online", "offline", "online"]
    });
    assert_eq!(site.retained_topics(), ["t/m/state", "t/m/status", "t/status"]);
    assert!(!site.gateway.log().contains("another gateway"));
}
