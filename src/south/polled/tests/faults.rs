//! Dead devices, lost frames, bad addresses and pulled modules.

use super::*;
use crate::model::Space;
use crate::sim::mlc9000::{Entry, input_type, pv};
use crate::sim::{Mlc9000, Mps3000, Mpt91};

const TWENTY: [u16; 20] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19];

/// The next requests meet these fates, and later ones none.
fn doom(bench: &mut Bench, fates: &[Fate]) {
    let mut fates = Vec::from(fates).into_iter();
    bench.fate = Box::new(move |_| fates.next().unwrap_or(Fate::Normal));
}

#[test]
fn dead_devices_are_probed_in_idle_time() {
    for (dead, from) in [([3, 6], 0.0), ([1, 2], 0.0), ([4, 8], 7.3), ([1, 5], 20.0)] {
        let (mut bench, meters) = meters(8, &TWENTY, "");
        bench.run(from);
        dead.iter()
            .for_each(|address| meters[address - 1].lock().common.alive = false);
        bench.run(130.0);
        for address in 1..=8 {
            let gaps = bench.gaps(from + 10.0, |request| usize::from(request.address) == address);
            if dead.contains(&address) {
                assert!(
                    mean(&gaps) > 8.0 && longest(&gaps) < 11.0,
                    "probes of {address}: {gaps:?}"
                );
            } else {
                assert!(
                    mean(&gaps) < 1.02 && longest(&gaps) < 1.25,
                    "{dead:?}: polls of {address}: {gaps:?}"
                );
            }
        }
        meters[dead[0] - 1].lock().common.alive = true;
        bench.expect(12.0, &format!("d{}/r0", dead[0]), &format!("{}000", dead[0]));
    }
}

#[test]
fn two_lost_frames_change_nothing_and_three_take_a_device_offline() {
    let (mut bench, _) = meters(1, &TWENTY, "");
    bench.run(3.0);
    for fates in [
        &[Fate::ReplyLost][..],
        &[Fate::ReplyCorrupt],
        &[Fate::RequestLost, Fate::ReplyCorrupt],
    ] {
        doom(&mut bench, fates);
        bench.run(10.0);
    }
    assert_eq!(bench.history("d1/r3"), ["1003"]);
    doom(&mut bench, &[Fate::ReplyLost; 3]);
    bench.run(10.0);
    assert_eq!(bench.history("d1/r3"), ["1003", "comm_lost", "1003"]);
    assert_eq!(bench.events(), ["device_offline d1", "device_online d1"]);
}

#[test]
fn a_refused_address_ends_up_alone_and_is_tried_again_rarely() {
    let (mut bench, meters) = meters(1, &TWENTY, "");
    meters[0].lock().holding.remove(&7);
    bench.expect(2.0, "d1/r7", "refused");
    bench.run(10.0);
    bench.frames.clear();
    bench.run(15.0);
    let spans: std::collections::BTreeSet<_> = bench
        .frames
        .iter()
        .map(|(_, request)| request.span.to_string())
        .collect();
    assert_eq!(Vec::from_iter(spans), ["holding 0..6", "holding 8..19"]);
    assert_eq!([bench.history("d1/r6"), bench.history("d1/r8")], [["1006"], ["1008"]]);
    meters[0].lock().holding.insert(7, 77);
    bench.expect(60.0, "d1/r7", "77");
}

#[test]
fn a_device_that_takes_only_short_reads_gets_them() {
    let (mut bench, meters) = meters(1, &TWENTY, "");
    meters[0].lock().max_read = 6;
    bench.run(20.0);
    assert!(
        TWENTY
            .iter()
            .all(|register| bench.history(&format!("d1/r{register}")) == [(1000 + register).to_string()])
    );
    bench.frames.clear();
    bench.run(20.0);
    assert!(bench.frames.iter().all(|(_, request)| request.span.count <= 6));
}

#[test]
fn silence_on_a_missing_address_never_takes_a_device_offline() {
    let scattered = [0, 1, 100, 200, 300, 400];
    for (registers, holes) in [
        (&TWENTY[..], &[7][..]),
        (&TWENTY, &[0]),
        (&TWENTY, &[0, 19]),
        (&scattered, &[100, 200, 300]),
    ] {
        let (mut bench, meters) = meters(1, registers, "");
        meters[0].lock().silent_on_holes = true;
        meters[0].lock().holding.retain(|register, _| !holes.contains(register));
        bench.run(40.0);
        for register in registers {
            let wanted = if holes.contains(register) {
                "stale".to_owned()
            } else {
                (1000 + register).to_string()
            };
            assert_eq!(bench.shown(&format!("d1/r{register}")), wanted, "{holes:?}");
        }
        bench.run(300.0);
        assert_eq!(bench.events(), [""; 0], "{holes:?}");
        let gaps = bench.gaps(100.0, |request| request.span.start <= 1 && request.span.end() > 1);
        assert!(mean(&gaps) < 1.1, "{holes:?}: {gaps:?}");
    }
}

#[test]
fn a_block_that_keeps_failing_is_stale_until_it_answers() {
    let (mut bench, _) = meters(1, &[0, 1, 100, 101], "");
    bench.run(3.0);
    bench.fate = Box::new(|request| {
        if request.span.start >= 100 {
            Fate::ReplyCorrupt
        } else {
            Fate::Normal
        }
    });
    bench.run(30.0);
    bench.fate = Box::new(|_| Fate::Normal);
    bench.run(5.0);
    assert_eq!(bench.history("d1/r100"), ["1100", "stale", "1100"]);
    assert_eq!(bench.history("d1/r0"), ["1000"]);
}

#[test]
fn an_mps3000_that_refuses_its_last_settings_keeps_the_others() {
    let (mut bench, relay) = alone(Mps3000::new(5), "mps3000", "");
    relay.lock().refuses_past_218 = true;
    bench.run(30.0);
    let device = bench.plant.device("it").unwrap();
    for (tag, cell) in device.tags().iter().zip(&device.state().tags) {
        let late = tag
            .wire()
            .is_some_and(|wire| wire.span.space == Space::Holding && wire.span.start >= 218);
        assert_eq!(cell.quality == crate::model::Quality::Refused, late, "{}", tag.name);
    }
    assert!(
        longest(&bench.gaps(0.0, |request| request.span.space == Space::Input
            && request.span.start == 0))
            < 2.1
    );
    relay.lock().common.assert_no_violations();
}

#[test]
fn a_value_is_not_shown_before_the_flag_that_vouches_for_it() {
    // The fault begins and ends at every point of the poll cycle.
    for offset in 0..12 {
        let (mut bench, oven) = alone(Mpt91::modbus(1), "mpt91-modbus", "");
        oven.lock().set("TE", 20.0);
        bench.run(5.0);
        for (temperature, fault, seconds) in [(99.0, Some(sim::mpt91::ProbeFault::Broken), 3.0), (21.0, None, 3.0)] {
            (0..offset).for_each(|_| bench.step(Duration::MAX));
            oven.lock().set("TE", temperature);
            oven.lock().probe_fault = fault;
            bench.run(seconds);
        }
        assert_eq!(bench.history("it/pv"), ["20", "sensor_fault", "21"], "{offset}");
    }
}

#[test]
fn a_value_read_under_an_old_scale_is_not_shown_under_the_new() {
    let keys = "options.modules = [\"Z1200\"]\nsettings_interval = \"5s\"";
    let (mut bench, rack) = alone(Mlc9000::new(96, &["Z1200"]), "mlc9000", keys);
    bench.run(30.0);
    let setpoint = bench.shown("it/m1.loop1.setpoint2");
    rack.lock()
        .set_word(sim::mlc9000::place(1, sim::mlc9000::SETPOINT, 0, 4), 500);
    bench.expect(30.0, "it/m1.loop1.setpoint2", "50");
    // Type S counts whole degrees, and the change resets the set points.
    assert_eq!(
        bench.write("it/m1.loop1.input.type", "tc_s").state,
        crate::model::WriteState::Confirmed
    );
    bench.run(30.0);
    let reset = rack
        .lock()
        .word(sim::mlc9000::place(1, sim::mlc9000::SETPOINT, 0, 4))
        .to_string();
    assert_eq!(
        bench.history("it/m1.loop1.setpoint2"),
        [&*setpoint, "50", "unread", &reset]
    );
    assert_eq!(rack.lock().word(input_type(1, 1)), 14);
    assert_eq!(bench.events(), ["setting_changed m1.loop1.setpoint2"]);
}

#[test]
fn a_missing_or_wrong_module_is_absent_and_the_rack_stays_online() {
    let keys = "options.modules = [\"Z1200\", \"Z4610\", \"Z1300\"]";
    let (mut bench, rack) = alone(Mlc9000::new(96, &["Z1200", "Z1301", ""]), "mlc9000", keys);
    rack.lock().set_word(pv(1, 1), 215);
    bench.run(30.0);
    let shown = |bench: &Bench| [1, 2, 3].map(|slot| bench.shown(&format!("it/m{slot}.loop1.pv")));
    assert_eq!(shown(&bench), ["21.5", "absent", "absent"]);
    assert_eq!(bench.history("it/m2.loop1.pv"), ["absent"]);
    assert_eq!(bench.shown("it/m2.product"), "z1301");

    rack.lock().module(1).pulled = true;
    bench.expect(8.0, "it/m1.loop1.pv", "absent");
    assert_eq!(
        bench.write("it/m1.loop1.setpoint", "30").state,
        crate::model::WriteState::Failed
    );
    rack.lock().module(1).pulled = false;
    bench.expect(25.0, "it/m1.loop1.pv", "21.5");
    assert_eq!(bench.events(), [""; 0]);

    rack.lock().common.alive = false;
    bench.expect(6.0, "it/m1.loop1.pv", "comm_lost");
    rack.lock().common.assert_no_violations();
}

#[test]
fn a_blank_assembly_word_is_never_taken_for_a_temperature() {
    let mut rack = Mlc9000::new(96, &["Z4610", "Z1200"]);
    rack.read_assembly = [pv(1, 1), pv(1, 2), pv(2, 1)].map(Entry::Word).to_vec();
    rack.starting = true;
    [pv(1, 1), pv(1, 2), pv(2, 1)]
        .into_iter()
        .for_each(|place| rack.set_word(place, 200));
    let assembly = "options.read_assembly = [\"m1.loop1.pv\", \"m1.loop2.pv\", \"m2.loop1.pv\"]";
    let (mut bench, rack) = alone(
        rack,
        "mlc9000",
        &format!("options.modules = [\"Z4610\", \"Z1200\"]\n{assembly}"),
    );
    bench.expect(3.0, "it/m1.loop1.pv", "absent");
    bench.run(5.0);
    rack.lock().starting = false;
    bench.expect(15.0, "it/m1.loop1.pv", "20");
    [1, 2]
        .into_iter()
        .for_each(|slot| rack.lock().module(slot).pulled = true);
    bench.run(15.0);
    assert_eq!(bench.history("it/m1.loop1.pv"), ["absent", "unread", "20", "absent"]);
    assert_eq!(bench.history("it/m2.loop1.pv"), ["20", "absent"]);

    // A real -0.1 °C, vouched for by the module's other word or by the module itself.
    [1, 2]
        .into_iter()
        .for_each(|slot| rack.lock().module(slot).pulled = false);
    [pv(1, 1), pv(2, 1)]
        .into_iter()
        .for_each(|place| rack.lock().set_word(place, -1));
    bench.expect(30.0, "it/m1.loop1.pv", "-0.1");
    bench.expect(30.0, "it/m2.loop1.pv", "-0.1");
    rack.lock().common.assert_no_violations();
}

#[test]
fn two_very_late_replies_in_a_row_land_under_no_other_name() {
    let (mut bench, meters) = meters(1, &[0, 1000], "");
    meters[0].lock().holding.extend([(0, 111), (1000, 222)]);
    bench.run_until(10.0, |bench| {
        bench
            .frames
            .last()
            .is_some_and(|(_, request)| request.span.start == 1000)
    });
    doom(&mut bench, &[Fate::ReplyLost, Fate::Overtaken, Fate::Overtaken]);
    bench.run(10.0);
    assert_eq!([bench.history("d1/r0"), bench.history("d1/r1000")], [["111"], ["222"]]);
}

#[test]
fn a_very_late_mect_reply_lands_under_no_other_device() {
    let ovens = [1, 2].map(|address| sim::shared(sim::Mpt91::mect(address)));
    ovens[1].lock().set("SP", 160.0);
    let config = configure("8N1", &(device("d1", "mpt91", 1) + &device("d2", "mpt91", 2)), &[0]);
    let mut bench = Bench::new(sim::Bus::new().with(&ovens[0]).with(&ovens[1]), &config);
    bench.run(20.0);
    let mut fates = vec![(2, Fate::Overtaken), (1, Fate::ReplyLost)];
    bench.fate = Box::new(move |request| {
        let is_its_turn = |(address, _): &mut _| request.to_string() == format!("read code SP of address {address}");
        fates.pop_if(is_its_turn).map_or(Fate::Normal, |(_, fate)| fate)
    });
    bench.run(10.0);
    assert!(
        bench
            .withheld
            .as_ref()
            .is_some_and(|reply| String::from_utf8_lossy(reply).contains("160"))
    );
    assert_eq!(
        [bench.history("d1/setpoint"), bench.history("d2/setpoint")],
        [["175"], ["160"]]
    );
}

#[test]
fn no_frame_goes_out_while_a_reply_to_the_last_run_may_come() {
    let (mut bench, _) = meters(1, &[0], "timeout = \"2s\"\n");
    bench.expect(5.0, "d1/r0", "1000");
    assert!(bench.frames[0].0 >= secs(4.0));
}

#[test]
fn a_device_that_is_silent_on_its_first_addresses_is_not_called_offline() {
    let (mut bench, meters) = meters(1, &[0, 100, 200], "");
    meters[0].lock().silent_on_holes = true;
    meters[0].lock().holding.retain(|address, _| *address == 200);
    bench.run(30.0);
    assert_eq!(
        (bench.shown("d1/r200"), bench.events()),
        ("1200".to_owned(), Vec::new())
    );
}

#[test]
fn a_stepping_wall_clock_breaks_no_gap_and_prolongs_no_ttl() {
    let (mut bench, relay) = alone(Mps3000::new(5), "mps3000", "");
    for epoch in [0, 4_000_000_000_000, 1_767_607_200_000] {
        bench.epoch = epoch;
        bench.run(20.0);
    }
    assert!(longest(&bench.gaps(0.0, |_| true)) < 1.1);
    bench.fate = Box::new(|_| Fate::RequestLost);
    bench.run(20.0);
    let (write, ordered) = (bench.order("it/setting.motor_flc", value("90")), bench.elapsed);
    bench.epoch -= 3_600_000;
    assert_eq!(bench.ending(write).state, crate::model::WriteState::Expired);
    assert!(bench.elapsed - ordered < secs(31.0));
    relay.lock().common.assert_no_violations();
}

#[test]
fn a_burst_of_naks_costs_a_value_for_seconds_only() {
    let (mut bench, _) = alone(sim::Mpt91::mect(1), "mpt91", "");
    bench.run(10.0);
    bench.fate = Box::new(|_| Fate::Nak);
    bench.expect(5.0, "it/pv", "refused");
    bench.fate = Box::new(|_| Fate::Normal);
    bench.expect(3.0, "it/pv", "175");
}
