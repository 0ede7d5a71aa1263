//! Tags, devices, alarms, metrics and health.

use serde_json::json;

use super::{Site, assert_problem, column};
use crate::harness::{Gateway, device, free_port, serial_bus};
use crate::sim::{Bus, Line, Mm453, shared};

#[test]
fn a_tag_shows_a_value_only_while_it_is_good() {
    let site = Site::start();
    let mut tag = site.gateway.api("tags/tank/limit");
    assert!(tag["time"].take().as_str().unwrap().ends_with('Z'));
    let expected = json!({
        "device": "tank", "tag": "limit", "kind": "live", "value": 20, "unit": "%", "quality": "good", "time": null,
        "writable": true, "type": "number", "description": "", "min": 0, "max": 100, "step": 1, "backup": true,
        "primary": true,
    });
    assert_eq!(tag, expected);
    assert_eq!(site.gateway.api("tags/tank/locked")["writable"], false);

    site.unplug();
    let lost = site.gateway.wait_for_quality("tank/limit", "comm_lost");
    assert_eq!(
        (&lost["value"], &lost["last_good"]["value"]),
        (&json!(null), &json!(20))
    );
    assert!(site.gateway.api("devices/tank")["last_error"]["message"].is_string());
}

#[test]
fn tags_are_filtered() {
    let site = Site::start();
    for (route, tags) in [
        ("tags?match=l*t", json!(["limit"])),
        ("tags?match=locked,t*/level", json!(["level", "locked"])),
        ("tags?device=x*", json!([])),
        ("tags?kind=setting", json!([])),
        ("tags/tank?match=*alarm", json!(["level.high_alarm"])),
    ] {
        assert_eq!(column(&site.gateway.api(route), "tag"), tags, "{route}");
    }
}

#[test]
fn devices_and_buses_count_their_exchanges() {
    let site = Site::start();
    let (device, bus) = (&site.gateway.api("devices")[0], &site.gateway.api("buses")[0]);
    let described = ["id", "name", "profile", "bus", "status"].map(|field| device[field].as_str().unwrap());
    assert_eq!(described, ["tank", "Tank \"A\"", "map.csv", "net", "online"]);
    assert_eq!(
        (&bus["id"], &bus["kind"], &bus["status"]),
        (&json!("net"), &json!("tcp"), &json!("online"))
    );
    for route in ["devices/tank", "buses/net"] {
        site.gateway
            .wait_for_api(route, |found| found["counters"]["replies"].as_u64() > Some(3));
    }
}

#[test]
fn every_error_is_a_problem_document() {
    let site = Site::start();
    for (path, status, words) in [
        ("/nothing", 404, "/openapi.yaml"),
        ("/api/v1/tags/tnak", 404, "did you mean tank?"),
        ("/api/v1/tags/tank/levle", 404, "did you mean level?"),
        ("/api/v1/tags/%FF", 400, "UTF-8"),
        ("/api/v1/tags?device=pump", 404, "/api/v1/devices"),
        ("/api/v1/tags?macth=x", 400, "did you mean match?"),
        ("/api/v1/tags?match=a&match=b", 400, "twice"),
        ("/api/v1/tags?match=", 400, "parameter match"),
        ("/api/v1/tags?kind=dead", 400, "setting"),
        ("/api/v1/devices?limit=1", 400, "takes none"),
        ("/api/v1/devices/tank/log", 404, "keeps no log"),
        ("/api/v1/devices/tank/programs/1", 404, "no ramp programs"),
        ("/api/v1/buses/line/trace", 404, "/api/v1/buses"),
        ("/api/v1/writes/first", 404, "/api/v1/writes"),
        ("/api/v1/writes?limit=0", 400, "1 to 10000"),
        ("/api/v1/events?limit=many", 400, "parameter limit"),
        ("/api/v1/events?from=yesterday", 400, "-15m"),
    ] {
        assert_problem(&site.gateway.get(path), status, words);
    }
    for (path, allowed) in [("/api/v1/tags/tank/limit", "GET,HEAD,PUT"), ("/", "GET,HEAD")] {
        let reply = site.gateway.request("POST", path, &[], Some("1"));
        assert_problem(&reply, 405, "POST");
        assert_eq!(reply.header("allow"), allowed);
    }
}

#[test]
fn an_alarm_is_listed_while_it_is_active_and_leaves_events() {
    let site = Site::start();
    assert_eq!(site.gateway.api("alarms"), json!([]));
    site.set_level(60);
    let alarms = site.gateway.api("alarms");
    assert_eq!(column(&alarms, "tag"), json!(["level.high_alarm"]));
    assert_eq!(site.gateway.api("alarms?match=limit*"), json!([]));
    site.set_level(10);
    assert_eq!(site.gateway.api("alarms"), json!([]));

    let events = site
        .gateway
        .wait_for_api("events?device=tank&from=-1h", |events| events[1].is_object());
    assert_eq!(column(&events, "kind"), json!(["alarm_cleared", "alarm_raised"]));
    assert_eq!(events[1]["time"], alarms[0]["since"]);
    for query in ["kind=alarm_raised".to_owned(), format!("before={}", events[0]["id"])] {
        assert_eq!(site.gateway.api(&format!("events?{query}")), json!([events[1]]));
    }
}

#[test]
fn metrics_hold_good_values_and_escape_labels() {
    let mut site = Site::new("[gateway]\nid = 'plant1'");
    site.run();
    site.set_level(60);
    assert_eq!(site.gateway.put("/api/v1/tags/tank/limit", "101").status, 422);
    let reply = site.gateway.get("/metrics");
    assert!(reply.header("content-type").starts_with("text/plain; version=0.0.4"));
    for line in [
        r#"tagwire_tag_value{device="tank",tag="level",unit="in\"H2O",gateway="plant1"} 60"#,
        r#"tagwire_tag_state{device="tank",tag="level.high_alarm",gateway="plant1"} 1"#,
        r#"tagwire_alarm_active{device="tank",tag="level.high_alarm",gateway="plant1"} 1"#,
        r#"tagwire_device_info{device="tank",name="Tank \"A\"",profile="map.csv",bus="net",gateway="plant1"} 1"#,
        r#"tagwire_writes_total{state="rejected",gateway="plant1"} 1"#,
    ] {
        assert!(
            reply.body.lines().any(|found| found == line),
            "no {line} in\n{}",
            reply.body
        );
    }
    assert!(
        reply
            .body
            .lines()
            .all(|line| line.starts_with('#') || line.contains(r#"gateway="plant1"}"#))
    );

    site.unplug();
    site.gateway.wait_for_quality("tank/level", "comm_lost");
    let metrics = site.gateway.get("/metrics").body;
    assert!(metrics.contains(r#"tagwire_device_up{device="tank",gateway="plant1"} 0"#));
    assert!(
        !metrics.contains("tagwire_tag_value{") && metrics.contains("tagwire_alarm_active{"),
        "{metrics}"
    );
}

#[test]
fn readiness_names_a_missing_broker_and_ignores_devices() {
    let site = Site::start();
    site.unplug();
    assert_eq!(site.gateway.get("/readyz").status, 200);
    assert_eq!(
        site.gateway.get("/openapi.yaml").body,
        include_str!("../../../openapi.yaml")
    );

    let gateway = Gateway::start(&format!("[mqtt]\nurl = 'mqtt://127.0.0.1:{}'", free_port()));
    assert_eq!(gateway.get("/healthz").status, 200);
    assert_problem(&gateway.get("/readyz"), 503, "broker");
    let info = gateway.api("gateway");
    assert_eq!(
        (&info["ready"], &info["caller"]),
        (&json!(false), &json!({"name": null, "role": "write"}))
    );
}

#[test]
fn a_refresh_reads_the_settings_again() {
    let monitor = shared(Mm453::new(1));
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&monitor)).unwrap();
    let keys = "settings_interval = '1h'\noptions.cards = ['pt100']\n";
    let gateway = Gateway::start(&(serial_bus("line", &line) + &device("trafo", "line", "mm453", 1) + keys));
    let threshold = gateway.wait_for_value("trafo/ch1.al1_threshold", 90);
    assert!(
        threshold["depends_on"]
            .as_array()
            .unwrap()
            .contains(&json!("ch1.al2_threshold")),
        "{threshold}"
    );

    monitor.lock().registers[crate::sim::mm453::AL1 + 1] += 1;
    let reply = gateway.request("POST", "/api/v1/devices/trafo/refresh", &[], Some(""));
    assert_eq!(reply.status, 202);
    let threshold = gateway.wait_for_value("trafo/ch1.al1_threshold", 91);
    assert!(threshold["time"].as_str() >= reply.json()["requested"].as_str());
}
