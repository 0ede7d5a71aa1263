//! Home Assistant's discovery messages. `tests/consumers` gives them to the real program.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::mosquitto::{Mosquitto, Watcher};
use crate::harness::{Gateway, device, serial_bus, wait_for, wait_until};
use crate::mqtt::Site;
use crate::sim::{Bus, Line, Mm453, Mpt91, shared};

/// The configurations in force, under names such as `sensor/m-r0`.
fn entities(seen: &Watcher) -> BTreeMap<String, Value> {
    let mut found = BTreeMap::new();
    for message in seen.messages() {
        if let ["homeassistant", component, _, object, "config"] = message.topic.split('/').collect::<Vec<_>>()[..] {
            match serde_json::from_str(&message.payload) {
                Ok(config) => found.insert(format!("{component}/{object}"), config),
                Err(_) => found.remove(&format!("{component}/{object}")),
            };
        }
    }
    found
}

#[track_caller]
fn entity(seen: &Watcher, name: &str, holds: impl Fn(&Value) -> bool) -> Value {
    wait_for(name, || match entities(seen).remove(name) {
        Some(config) if holds(&config) => Ok(config),
        other => Err(other),
    })
}

#[track_caller]
fn wait_for_entities(seen: &Watcher, names: &[&str]) {
    wait_for("the entities", || {
        let found = Vec::from_iter(entities(seen).into_keys());
        if found == names { Ok(()) } else { Err(found) }
    });
}

#[track_caller]
fn assert_has(config: &Value, expected: Value) {
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&config[key], value, "{key} in {config:#}");
    }
}

fn start(broker: &Mosquitto, line: &Line, device: &str) -> Gateway {
    let mqtt = format!(
        "[mqtt]\nurl = \"{}\"\nhome_assistant = true\nwrites = true\n",
        broker.url()
    );
    Gateway::start(&format!(
        "[gateway]\nid = \"plant1\"\n{mqtt}{}{device}",
        serial_bus("line", line)
    ))
}

#[test]
fn a_monitor_has_sensors_and_just_the_controls_that_may_be_used() {
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&shared(Mm453::new(3)))).unwrap();
    let broker = Mosquitto::start();
    let seen = broker.watch();
    let keys = "name = \"Transformer\"\noptions.cards = [\"pt100\"]\ntag.ch1.label = \"Winding U\"\n\
                writable = [\"ch1.al1_threshold\", \"command.*\"]";
    let _gateway = start(&broker, &line, &(device("trafo", "line", "mm453", 3) + keys));

    let sensor = entity(&seen, "sensor/trafo-ch1_temperature", |_| true);
    assert_has(
        &sensor,
        json!({
            "name": "Winding U temperature",
            "unique_id": "tagwire-plant1:trafo-ch1_temperature",
            "default_entity_id": "sensor.plant1_trafo_ch1_temperature",
            "enabled_by_default": true,
            "availability": [{"topic": "tagwire/plant1/status"}, {"topic": "tagwire/plant1/trafo/status"}],
            "availability_mode": "all",
            "state_topic": "tagwire/plant1/trafo/state",
            "value_template": "{{ value_json['values'].get('ch1.temperature') }}",
            "device_class": "temperature",
            "unit_of_measurement": "°C",
            "state_class": "measurement",
            "expire_after": 180,
        }),
    );
    let device = json!({"identifiers": ["tagwire-plant1:trafo"], "name": "Transformer", "manufacturer": "Tecsystem"});
    assert_has(&sensor["device"], device);
    assert_has(
        &entity(&seen, "binary_sensor/trafo-ch2_al1", |_| true),
        json!({"device_class": "problem"}),
    );
    assert_has(
        &entity(&seen, "number/trafo-ch1_al1_threshold", |_| true),
        json!({
            "state_topic": "tagwire/plant1/trafo/settings",
            "command_topic": "tagwire/plant1/trafo/ch1.al1_threshold/set",
            "min": 0, "max": 240, "step": 1.0, "entity_category": "config", "enabled_by_default": false,
        }),
    );
    assert_has(
        &entity(&seen, "sensor/trafo-ch4_al2_threshold", |_| true),
        json!({"name": "Ch4 al2 threshold", "entity_category": "diagnostic", "state_class": null, "expire_after": null}),
    );
    let button = entity(&seen, "button/trafo-command_reset_log", |_| true);
    let template = button["command_template"].as_str().unwrap();
    assert!(
        template.contains(r#""id": "#) && !template.contains(r#""time": "#),
        "{template}"
    );
    let controls = entities(&seen)
        .into_iter()
        .filter(|(_, config)| config.to_string().contains("/set\""));
    assert_eq!(controls.count(), 2);
}

#[test]
fn a_loop_is_a_climate_entity_that_follows_the_instruments_limits() {
    let controller = shared(Mpt91::modbus(7));
    controller.lock().set("SP", 100.0);
    controller.lock().set("LS", 150.0);
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&controller)).unwrap();
    let broker = Mosquitto::start();
    let seen = broker.watch();
    let oven = device("oven", "line", "mpt91-modbus", 7);
    let gateway = start(&broker, &line, &(oven + "writable = [\"setpoint*\", \"control_mode\"]"));

    let climate = entity(&seen, "climate/oven-setpoint", |_| true);
    assert_has(
        &climate,
        json!({
            "default_entity_id": "climate.plant1_oven_loop",
            "temperature_command_topic": "tagwire/plant1/oven/setpoint/set",
            "temperature_unit": "C", "max_temp": 150, "modes": ["heat"],
        }),
    );
    assert!(
        entity(&seen, "select/oven-control_mode", |_| true)["options"]
            .as_array()
            .unwrap()
            .contains(&json!("auto"))
    );
    assert_eq!(gateway.put("/api/v1/tags/oven/setpoint_max", "140").status, 200);
    entity(&seen, "climate/oven-setpoint", |config| config["max_temp"] == 140);
    entity(&seen, "number/oven-setpoint", |config| config["max"] == 140);
}

#[test]
fn limits_are_widened_to_a_value_outside_them() {
    let mut site = Site::new("home_assistant = true\nwrites = true");
    site.gateway.configure(&(site.config.clone() + "tag.r0.max = 50\n"));
    site.run();
    entity(&site.seen, "number/m-r0", |config| config["max"] == 50);
    site.step(70);
    entity(&site.seen, "number/m-r0", |config| config["max"] == 70);
    site.step(10);
    entity(&site.seen, "number/m-r0", |config| config["max"] == 50);
}

#[test]
fn entities_follow_the_configuration_across_reloads_and_restarts() {
    let mut site = Site::start("home_assistant = true\nwrites = true");
    wait_for_entities(&site.seen, &["number/m-r0", "number/m-r1", "number/m-r2"]);
    site.gateway
        .reload(&(site.config.replace("[\"*\"]", "[\"r0\"]") + "exclude = [\"r2\"]\n"));
    wait_for_entities(&site.seen, &["number/m-r0", "sensor/m-r1"]);

    site.gateway.kill();
    site.gateway
        .configure(&site.config.replace("device.m", "device.n").replace("writes = true", ""));
    site.gateway.run();
    wait_for_entities(&site.seen, &["sensor/n-r0", "sensor/n-r1", "sensor/n-r2"]);
    site.seen.wait_for("t/m/state", "");
    let blanked = site
        .seen
        .messages()
        .into_iter()
        .filter(|message| message.payload.is_empty());
    let after_the_state = blanked.skip_while(|message| message.topic != "t/m/state");
    assert_eq!(
        after_the_state
            .filter(|message| message.topic.ends_with("/config"))
            .count(),
        0
    );

    site.gateway.stop();
    site.gateway
        .configure(&site.config.replace("home_assistant = true", ""));
    site.gateway.run();
    wait_for_entities(&site.seen, &[]);
}

#[test]
fn an_entity_is_announced_again_only_when_home_assistant_starts() {
    let site = Site::start("home_assistant = true\nwrites = true");
    let announcements = || site.seen.on("homeassistant/number/tagwire-tagwire/m-r0/config").len();
    for value in 1..=5 {
        site.step(value);
        site.published(value);
    }
    assert_eq!(announcements(), 1);
    site.broker.publish("homeassistant/status", "online");
    wait_until("a second announcement", || announcements() == 2);
}
