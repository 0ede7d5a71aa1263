//! What the broker missed is replayed from history.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use crate::harness::mosquitto::Flow;
use crate::harness::{wait_for, wait_until};
use crate::mqtt::Site;

/// Waits until backfill has brought every one of these values of `r0`, and checks that they first came in this order.
#[track_caller]
fn replayed(site: &Site, values: impl IntoIterator<Item = u64>) {
    let values = Vec::from_iter(values);
    let firsts = wait_for("the backfill", || {
        let seen = site.r0_on("backfill");
        let firsts: Option<Vec<_>> = values
            .iter()
            .map(|value| seen.iter().position(|other| other == value))
            .collect();
        firsts.ok_or(seen)
    });
    assert!(firsts.is_sorted(), "{:?}", site.r0_on("backfill"));
}

#[test]
fn an_outage_is_replayed_with_its_own_times_and_never_as_state() {
    let site = Site::start("");
    site.cut();
    (1..=5).for_each(|value| site.step(value));
    site.restore_network();
    replayed(&site, 1..=5);
    assert!(
        site.r0_on("state").iter().all(|value| [0, 5].contains(value)),
        "{:?}",
        site.r0_on("state")
    );

    let history = site.gateway.api("history/m/r0");
    let sample = history
        .as_array()
        .unwrap()
        .iter()
        .find(|sample| sample["value"] == 3)
        .unwrap();
    assert_eq!(
        site.seen
            .wait_for_json("t/m/backfill", |message| message["values"]["r0"] == 3)["time"],
        sample["time"]
    );
    assert!(
        site.seen
            .messages()
            .iter()
            .all(|message| message.topic != "t/m/backfill" || message.qos == 1)
    );
    assert!(!site.retained_topics().contains(&"t/m/backfill".to_owned()));
}

#[test]
fn it_survives_a_restart_and_a_kill_without_ever_having_seen_the_broker() {
    let mut site = Site::new("");
    site.relay.set(Flow::Cut);
    site.gateway.run();
    (1..=2).for_each(|value| site.step(value));
    site.gateway.restart();
    (3..=4).for_each(|value| site.step(value));
    // A kill may cost what has not been flushed.
    let stored = || {
        let metrics = site.gateway.get("/metrics").body;
        metrics
            .lines()
            .find(|line| line.starts_with("tagwire_history_samples_total"))
            .unwrap()
            .to_owned()
    };
    for value in [100, 101] {
        let before = stored();
        site.step(value);
        wait_until("a flush", || stored() != before);
    }
    site.gateway.kill();
    site.gateway.run();
    (5..=6).for_each(|value| site.step(value));
    site.restore_network();
    replayed(&site, 1..=6);
}

#[test]
fn it_covers_the_time_in_which_a_dead_connection_was_not_noticed() {
    let site = Site::start("");
    site.relay.set(Flow::Lossy);
    (1..=3).for_each(|value| site.step(value));
    site.gateway.wait_for_log("the broker does not answer");
    site.step(4);
    site.relay.set(Flow::Open);
    replayed(&site, 1..=4);
}

#[test]
fn a_replay_that_is_broken_off_goes_on_without_a_hole() {
    let site = Site::start("");
    site.cut();
    (1..=40).for_each(|value| site.step(value));
    site.relay.set(Flow::CutAfter(1500));
    wait_until("the second cut", || site.relay.is_cut());
    site.seen.catch_up();
    assert!(site.r0_on("backfill").len() < 40);
    site.relay.set(Flow::Open);
    replayed(&site, 1..=40);
}

#[test]
fn what_was_delivered_before_a_clean_stop_is_not_replayed() {
    let mut site = Site::start("");
    (1..=3).for_each(|value| site.step(value));
    site.published(3);
    site.gateway.stop();
    site.relay.set(Flow::Cut);
    site.gateway.run();
    site.step(4);
    site.restore_network();
    replayed(&site, [4]);
    assert!(
        !site.r0_on("backfill").iter().any(|value| [1, 2].contains(value)),
        "{:?}",
        site.r0_on("backfill")
    );
}

#[test]
fn it_can_be_switched_off() {
    let site = Site::start("backfill = false");
    site.cut();
    (1..=3).for_each(|value| site.step(value));
    site.restore_network();
    for value in 4..=8 {
        site.step(value);
        site.published(value);
    }
    assert_eq!(site.seen.on("t/m/backfill"), [""; 0]);
}

#[test]
fn a_stalled_broker_delays_no_poll_and_what_state_skips_is_replayed() {
    let mut site = Site::new("");
    // Long names make each state large, so that the network's buffers soon fill.
    let padding: String = (1..125).map(|row| format!("{}{row},{row}\n", "x".repeat(60))).collect();
    site.gateway
        .folder
        .write("map.csv", format!("name,address\nr0,0\n{padding}"));
    site.gateway
        .configure(&site.config.replace("50ms", "10ms").replace("writable = [\"*\"]", ""));
    site.meter.lock().set_holding(0, &[0; 125]);
    site.run();

    site.relay.set(Flow::Stalled);
    let (meter, polls) = (site.meter.clone(), Arc::new(AtomicU16::new(0)));
    let counted = polls.clone();
    site.line.set_fault(move |_| {
        meter
            .lock()
            .set_holding(0, &[counted.fetch_add(1, Ordering::Relaxed) + 1])
    });
    wait_until("polls to go on", || polls.load(Ordering::Relaxed) >= 700);
    site.line.clear_fault();
    site.step(9999);
    site.relay.set(Flow::Open);
    site.published(9999);

    let live = site.r0_on("state");
    let skipped = Vec::from_iter((1..700).filter(|value| !live.contains(value)));
    assert!(live.is_sorted() && !skipped.is_empty(), "{live:?}");
    replayed(&site, skipped);
}
