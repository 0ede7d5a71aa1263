//! No value stays good without being read again.

use super::*;
use crate::model::{Quality, WriteState};

#[test]
fn on_a_line_that_falls_silent_every_value_ends_within_ten_intervals() {
    let (mut bench, meters) = meters(30, &[0], "");
    bench.run(10.0);
    meters.iter().for_each(|meter| meter.lock().common.alive = false);
    bench.run(11.0);
    assert!((1..=30).all(|address| ["stale", "comm_lost"].contains(&&*bench.shown(&format!("d{address}/r0")))));
}

#[test]
fn a_slow_line_is_judged_by_the_intervals_that_it_achieves() {
    let registers: Vec<u16> = (0..600).map(|index| index * 2).collect();
    let (mut bench, _) = meters(1, &registers, "");
    bench.run(120.0);
    assert!(mean(&bench.gaps(0.0, |request| request.span.start == 0)) > 15.0);
    assert_eq!(
        [bench.history("d1/r0"), bench.history("d1/r1198")],
        [["1000"], ["2198"]]
    );
}

#[test]
fn after_a_freeze_settings_are_stale_too_until_they_are_read_again() {
    let (mut bench, _) = alone(sim::Mm453::new(3), "mm453", "");
    bench.run(20.0);
    let threshold = bench.shown("it/ch1.al1_threshold");
    bench.elapsed += secs(12.0);
    bench.run(20.0);
    assert_eq!(
        bench.history("it/ch1.al1_threshold"),
        [&*threshold, "stale", &threshold]
    );
    assert_eq!(bench.events(), [""; 0]);
}

#[test]
fn readers_see_no_good_value_while_the_line_does_not_run() {
    let (mut bench, _) = meters(1, &[0], "");
    bench.run(3.0);
    let (device, tag) = bench.find("d1/r0");
    device.extend_lease(bench.start);
    assert_eq!(device.state().tags[tag].reading(), Err(Quality::Stale));
}

#[test]
fn a_setting_that_is_read_only_around_a_write_is_unread_again() {
    let (mut bench, _) = alone(sim::Mpt91::mect(1), "mpt91", "settings_interval = \"20s\"");
    bench.run(10.0);
    assert_eq!(
        bench.write("it/program2.step3.temperature", "150").state,
        WriteState::Confirmed
    );
    bench.run(19.0);
    assert_eq!(bench.shown("it/program2.step3.temperature"), "150");
    bench.expect(2.0, "it/program2.step3.temperature", "unread");
}
