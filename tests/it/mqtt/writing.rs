//! `set` and `result`.

use serde_json::{Value, json};

use super::Site;
use crate::harness::mosquitto::Flow;
use crate::harness::wait_until;

/// Writes `r2`, and waits for the result: every earlier message has then been dealt with.
fn settle(site: &Site, value: u16) {
    wait_until("a write to go through", || {
        let before = site.seen.json("t/m/r2/result").len();
        site.broker.publish("t/m/r2/set", &value.to_string());
        wait_until("its result", || site.seen.json("t/m/r2/result").len() > before);
        site.seen.json("t/m/r2/result")[before]["state"] == "confirmed"
    });
}

fn written(site: &Site) -> Vec<f64> {
    site.meter
        .lock()
        .common
        .writes
        .iter()
        .map(|write| write.value)
        .collect()
}

fn result(site: &Site, tag: &str) -> Value {
    site.seen.wait_for_json(&format!("t/{tag}/result"), |_| true)
}

#[test]
fn a_write_is_confirmed_after_the_state_that_shows_it() {
    let site = Site::start("writes = true");
    site.broker.publish("t/m/r0/set", r#"{"value": 77.0, "ttl": "1m"}"#);
    let record = result(&site, "m/r0");
    assert_eq!(
        [&record["state"], &record["source"], &record["value"]],
        [&json!("confirmed"), &json!("mqtt"), &json!(77)]
    );
    assert_eq!(record, site.gateway.api(&format!("writes/{}", record["id"])));
    let messages = site.seen.messages();
    let before = messages.iter().take_while(|message| message.topic != "t/m/r0/result");
    assert!(
        before
            .filter(|message| message.topic == "t/m/state")
            .any(|state| state.payload.contains(r#""r0":77"#))
    );
    assert_eq!(written(&site), [77.0]);
}

#[test]
fn every_rejection_has_a_result_and_costs_no_connection() {
    let site = Site::start("writes = true");
    let huge = "1".repeat(1_000_000);
    for (tag, body) in [("m/r0", "70000"), ("m/r1", &huge), ("m/größe", "1"), ("nobody/r0", "1")] {
        site.broker.publish(&format!("t/{tag}/set"), body);
        assert_eq!(result(&site, tag)["state"], "rejected", "{tag}");
    }
    for tag in ["%23", "%2B", "a%00b", "%EF%BF%BF"] {
        assert_eq!(site.gateway.put(&format!("/api/v1/tags/m/{tag}"), "1").status, 404);
    }
    settle(&site, 9);
    assert_eq!(written(&site), [9.0]);
    assert_eq!(site.seen.on("t/status"), ["online"]);
}

#[test]
fn retained_and_empty_messages_and_those_sent_while_away_are_never_executed() {
    let mut site = Site::new("writes = true");
    site.broker.retain("t/m/r0/set", "666");
    site.broker.retain("t/m/r1/set", &"6".repeat(1_000_000));
    site.run();
    site.broker.publish("t/m/r1/set", "");
    settle(&site, 1);
    site.cut();
    site.broker.publish("t/m/r1/set", "667");
    site.restore_network();
    settle(&site, 2);
    assert_eq!(written(&site), [1.0, 2.0]);
    assert_eq!(
        site.seen.on("t/m/r0/result").len() + site.seen.on("t/m/r1/result").len(),
        0
    );
    assert_eq!(site.gateway.log().matches("ignoring the retained message").count(), 1);
}

#[test]
fn a_message_that_a_stalled_network_held_up_is_rejected() {
    let site = Site::start("writes = true");
    site.relay.set(Flow::Stalled);
    site.broker.publish("t/m/r0/set", "5");
    // The delay is the fault under test.
    std::thread::sleep(std::time::Duration::from_millis(5500));
    site.relay.set(Flow::Open);
    let record = result(&site, "m/r0");
    assert!(
        record["state"] == "rejected" && record["detail"].as_str().unwrap().contains("held up"),
        "{record}"
    );
    settle(&site, 1);
    assert_eq!(written(&site), [1.0]);
}

#[test]
fn a_burst_keeps_its_order() {
    let site = Site::start("writes = true");
    site.broker.publish_lines(
        "t/m/r0/set",
        &(1..=30).map(|value| format!("{value}\n")).collect::<String>(),
    );
    wait_until("every result", || site.seen.on("t/m/r0/result").len() == 30);
    let mut records = site.seen.json("t/m/r0/result");
    records.sort_by_key(|record| record["id"].as_i64());
    assert_eq!(
        Vec::from_iter(records.iter().map(|record| record["value"].as_u64().unwrap())),
        Vec::from_iter(1..=30)
    );
    assert!(
        written(&site).is_sorted() && written(&site).last() == Some(&30.0),
        "{:?}",
        written(&site)
    );
}

#[test]
fn without_writes_a_message_does_nothing_but_results_are_still_published() {
    let site = Site::start("");
    site.broker.publish("t/m/r0/set", "5");
    assert_eq!(site.gateway.put("/api/v1/tags/m/r1", "6").status, 200);
    assert_eq!(result(&site, "m/r1")["source"], "http");
    assert_eq!(written(&site), [6.0]);
    assert_eq!(site.gateway.api("writes").as_array().unwrap().len(), 1);
}

#[test]
fn every_message_of_a_large_burst_gets_a_result() {
    const COUNT: usize = 6000;
    let site = Site::start("writes = true");
    site.broker
        .publish_lines("t/m/r0/set", &"1\nnonsense\n".repeat(COUNT / 2));
    // Each write is synced to disk, so the time for all of them depends on the machine. Only a standstill is a failure.
    let mut count = 0;
    while count < COUNT {
        let before = count;
        wait_until(&format!("result {} of {COUNT}", before + 1), || {
            count = site.seen.on("t/m/r0/result").len();
            count > before
        });
        // Counting reads the whole log, and without a pause would take a processor away from the gateway.
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    assert_eq!(count, COUNT);
}
