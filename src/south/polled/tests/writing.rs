//! Write jobs on the line.

mod assembly;
mod exceptions;
mod modes;

use std::collections::VecDeque;

use super::*;
use crate::model::Space;
use crate::model::WriteState::{self, *};
use crate::sim::mlc9000::{Entry, setpoint};
use crate::sim::mps3000::CONTROL;
use crate::sim::{Mlc9000, Mm453, Mps3000, Mpt91, Target, mm453};
use crate::south::instruments::DRIVERS;

#[track_caller]
fn assert_ends(ending: &WriteOutcome, state: WriteState, detail: &str) {
    assert!(
        ending.state == state && ending.detail.as_deref().unwrap_or("").contains(detail),
        "{ending:?}"
    );
}

/// The next writes meet these fates.
fn doom_writes(bench: &mut Bench, fates: &[Fate]) {
    let mut fates = Vec::from(fates).into_iter();
    bench.fate = Box::new(move |request| {
        request
            .write
            .as_ref()
            .and_then(|_| fates.next())
            .unwrap_or(Fate::Normal)
    });
}

/// A plain device `it`, with 16 registers and coils at 0, whose profile is the user's file `name`.
fn with_file(name: &str, text: &str, keys: &str) -> (Bench, sim::Shared<Scripted>) {
    let writable = if text.contains("power") {
        "['*', 'power']"
    } else {
        "['*']"
    };
    let table = device("it", name, 1).replace("[\"*\"]", writable);
    let site = format!("[bus.line]\nserial = \"/dev/null\"\n{table}{keys}");
    let config = config::parse(&Source::new("test.toml", site), &[Source::new(name, text)], DRIVERS).unwrap();
    let plc = sim::shared(Scripted {
        plain: sim::PlainModbus::filled(1, 16),
        answers: VecDeque::new(),
        pending: None,
    });
    let mut bench = Bench::new(sim::Bus::new().with(&plc), &config);
    bench.run(3.0);
    (bench, plc)
}

/// What a device does with a write.
#[derive(Clone, Copy)]
struct Answer {
    exception: u8,
    /// After how many seconds it is carried out, if ever.
    done_after: Option<f64>,
}

/// A plain device whose next writes get exceptions, and whose coil 1 clears itself at once.
struct Scripted {
    plain: sim::PlainModbus,
    answers: VecDeque<Answer>,
    pending: Option<(Duration, Vec<u8>)>,
}

impl sim::Instrument for Scripted {
    fn common(&self) -> &sim::Common {
        &self.plain.common
    }

    fn common_mut(&mut self) -> &mut sim::Common {
        &mut self.plain.common
    }

    fn serve_pdu(&mut self, unit: u8, pdu: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        if let Some((_, write)) = self.pending.take_if(|(due, _)| *due <= arrival.latest) {
            self.plain.serve_pdu(unit, &write, arrival);
        }
        self.plain.coils.insert(1, false);
        let answer = matches!(pdu[0], 5 | 6 | 15 | 16)
            .then(|| self.answers.pop_front())
            .flatten();
        let Some(Answer { exception, done_after }) = answer else {
            return self.plain.serve_pdu(unit, pdu, arrival);
        };
        self.pending = done_after.map(|delay| (arrival.latest + secs(delay), pdu.to_vec()));
        Some(vec![pdu[0] | 0x80, exception])
    }

    fn advance(&mut self, _now: Duration) {}
}

fn writes(bench: &Bench) -> usize {
    bench
        .frames
        .iter()
        .filter(|(_, request)| request.write.is_some())
        .count()
}

#[test]
fn a_deadband_hides_no_write() {
    let (mut bench, meter) = alone(sim::PlainModbus::filled(1, 4), "map.csv", "tag.r0.deadband = 5");
    bench.expect(5.0, "it/r0", "0");
    meter.lock().set_holding(0, &[1]);
    bench.expect(5.0, "it/r0", "1");
    bench.write("it/r0", "3");
    meter.lock().set_holding(0, &[4]);
    bench.expect(5.0, "it/r0", "4");
    assert_eq!(bench.history("it/r0"), ["0", "3"]);
}

#[test]
fn a_write_that_would_change_nothing_is_skipped_only_after_a_fresh_read() {
    let (mut bench, meters) = meters(1, &[0], "interval = \"1h\"");
    bench.run(2.0);
    assert_ends(&bench.write("d1/r0", "1000"), Confirmed, "nothing was written");
    meters[0].lock().holding.insert(0, 5);
    assert_eq!(
        bench.write("d1/r0", "1000"),
        WriteOutcome {
            state: Confirmed,
            previous: Some(Value::Int(5)),
            detail: None
        }
    );
    assert_eq!(meters[0].lock().common.written(Target::Register(0)), [1000.0]);
}

#[test]
fn a_value_is_read_back_before_it_is_tried_again() {
    use Fate::{ReplyLost, RequestLost};
    for (fates, state, frames, arrived) in [
        (&[ReplyLost][..], Confirmed, 1, 1),
        (&[RequestLost, RequestLost], Confirmed, 3, 1),
        (&[RequestLost; 3], Failed, 3, 0),
    ] {
        let (mut bench, meters) = meters(1, &[0], "");
        bench.run(2.0);
        doom_writes(&mut bench, fates);
        assert_eq!(bench.write("d1/r0", "7").state, state);
        assert_eq!(
            (writes(&bench), meters[0].lock().common.writes.count()),
            (frames, arrived)
        );
        let kinds: String = bench
            .frames
            .iter()
            .map(|(_, request)| if request.write.is_some() { 'w' } else { 'r' })
            .collect();
        assert!(!kinds.contains("ww"), "{kinds}");
    }
}

#[test]
fn a_write_with_neither_reply_nor_read_back_is_unknown() {
    let (mut bench, _) = meters(1, &[0], "");
    bench.run(2.0);
    let mut dead = false;
    bench.fate = Box::new(move |request| {
        dead |= request.write.is_some();
        if dead { Fate::ReplyLost } else { Fate::Normal }
    });
    assert_ends(&bench.write("d1/r0", "7"), Unknown, "could not be read back");
    assert_eq!(writes(&bench), 1);
}

#[test]
fn nothing_is_written_to_an_offline_device_or_after_the_ttl() {
    let (mut bench, meters) = meters(1, &[0], "");
    meters[0].lock().common.alive = false;
    bench.run_until(10.0, |bench| bench.status("d1") == DeviceStatus::Offline);
    assert_eq!(bench.write("d1/r0", "7").state, Expired);
    let id = bench.order("d1/r0", value("8"));
    bench.run(10.0);
    assert_eq!(writes(&bench), 0);
    meters[0].lock().common.alive = true;
    assert_eq!(bench.ending(id).state, Confirmed);
    assert_eq!(meters[0].lock().common.written(Target::Register(0)), [8.0]);
}

#[test]
fn a_value_sent_before_a_restart_is_read_back_first() {
    // What the instrument holds, whether the ttl still runs, and what follows.
    for (held, in_time, state, frames) in [
        (7, true, Confirmed, 0),
        (7, false, Confirmed, 0),
        (1000, true, Confirmed, 1),
        (1000, false, Failed, 0),
        (5, true, Failed, 0),
    ] {
        let (mut bench, meters) = meters(1, &[0], "");
        meters[0].lock().holding.insert(0, held);
        let id = bench.order_with("d1/r0", value("7"), |order| {
            (order.attempts, order.previous) = (1, Some(Value::Int(1000)));
            order.deadline = if in_time { order.deadline } else { order.since };
        });
        assert_eq!(
            (bench.ending(id).state, writes(&bench)),
            (state, frames),
            "{held} {in_time}"
        );
    }
}

#[test]
fn a_command_is_never_repeated() {
    for fate in [Fate::ReplyLost, Fate::RequestLost, Fate::ReplyCorrupt] {
        let (mut bench, relay) = alone(Mps3000::new(5), "mps3000", "");
        bench.run(10.0);
        doom_writes(&mut bench, &[fate]);
        assert_ends(&bench.write("it/command.reset", "true"), Unknown, "never repeated");
        bench.run(30.0);
        assert_eq!(writes(&bench), 1);
        relay.lock().common.assert_no_violations();
    }
}

#[test]
fn a_stop_overtakes_values_and_the_setting_of_the_clock() {
    let (mut bench, relay) = alone(Mps3000::new(5), "mps3000", "");
    bench.run(10.0);
    let (setting, clock) = (
        bench.order("it/setting.motor_flc", value("405")),
        bench.order("it/command.set_clock", value("true")),
    );
    bench.run_until(5.0, |bench| writes(bench) == 1);
    let asked = bench.elapsed;
    assert_eq!(bench.write("it/command.stop", "true").state, Acknowledged);
    assert!(bench.elapsed - asked < secs(2.2));
    assert_eq!(
        [clock, setting].map(|id| bench.ending(id).state),
        [Acknowledged, Confirmed]
    );
    let targets: Vec<_> = relay.lock().common.writes.iter().map(|write| write.target).collect();
    assert_eq!(targets, [255, CONTROL, 253, 254, 251, 252, 4].map(Target::Register));
    assert_eq!(relay.lock().common.written(Target::Register(255)), [26.0]);
    relay.lock().common.assert_no_violations();
    assert_eq!(bench.events(), [""; 0]);
}

#[test]
fn writes_leave_every_third_frame_to_the_currents() {
    let (mut bench, relay) = alone(Mps3000::new(5), "mps3000", "");
    bench.run(10.0);
    bench.frames.clear();
    for amperes in 401..407 {
        assert_eq!(
            bench.write("it/setting.motor_flc", &amperes.to_string()).state,
            Confirmed
        );
    }
    let is_live = |(_, request): &(Duration, Request)| request.span.space == Space::Input && request.span.start == 0;
    assert!(
        bench.frames.windows(3).all(|three| three.iter().any(is_live)),
        "{:#?}",
        bench.frames
    );
    relay.lock().common.assert_no_violations();
}

#[test]
fn a_rule_is_checked_against_what_the_instrument_holds_when_its_turn_comes() {
    let (mut bench, monitor) = alone(Mm453::new(3), "mm453", "");
    bench.run(10.0);
    monitor.lock().registers[mm453::AL2 + 1] = mm453::OFFSET + 95;
    assert_ends(
        &bench.write("it/ch1.al1_threshold", "100"),
        Failed,
        "below ch1.al2_threshold, which is 95",
    );
    assert_eq!(writes(&bench), 0);
    assert_eq!(bench.events(), ["setting_changed ch1.al2_threshold"]);
}

#[test]
fn a_failure_says_what_was_asked_and_what_is_held() {
    let (mut bench, meters) = meters(1, &[0], "");
    bench.run(2.0);
    meters[0].lock().ignores_writes = true;
    assert_ends(
        &bench.write("d1/r0", "7"),
        Failed,
        "asked for 7, but the instrument holds 1000",
    );
    meters[0].lock().functions = vec![3];
    assert_ends(&bench.write("d1/r0", "7"), Failed, "refused 7 with exception 1");
    assert_eq!((writes(&bench), bench.history("d1/r0")), (2, vec!["1000".to_owned()]));
}

#[test]
fn a_bit_is_written_straight_after_its_word_is_read() {
    let (mut bench, relay) = alone(Mps3000::new(5), "mps3000", "");
    bench.run(10.0);
    let device = bench.plant.device("it").unwrap();
    let is_bit = |tag: &&crate::profile::Tag| {
        tag.writing.is_some()
            && tag
                .wire()
                .is_some_and(|wire| wire.coding.field == Some(crate::profile::BitField { lowest: 7, bits: 1 }))
    };
    let tag = device.tags().iter().find(is_bit).unwrap();
    let place = tag.wire().unwrap().span;
    for (others, text) in [(0b0101_0000, "true"), (0b1010_1000, "false"), (0b0110_0000, "true")] {
        relay.lock().settings[usize::from(place.start) + 1] = others;
        assert_eq!(bench.write(&format!("it/{}", tag.name), text).state, Confirmed);
        let written = bench
            .frames
            .iter()
            .rposition(|(_, request)| request.write.is_some())
            .unwrap();
        assert!(bench.frames[written - 1].1.span.covers(place));
        assert_eq!(relay.lock().settings[usize::from(place.start) + 1], others ^ 0x80);
    }
}

#[test]
fn a_ramp_step_s_program_is_selected_just_before_every_use() {
    let (mut bench, oven) = alone(Mpt91::mect(1), "mpt91", "");
    bench.run(10.0);
    assert_eq!(writes(&bench), 0);
    assert_eq!(bench.write("it/program2.step3.duration", "95").state, Confirmed);
    let paged = |request: &Request| matches!(request.span.space, Space::Code { page: Some(_), .. });
    let uses: Vec<_> = bench
        .frames
        .windows(2)
        .filter(|pair| paged(&pair[1].1))
        .map(|pair| pair[0].1.to_string())
        .collect();
    assert_eq!(uses, ["write \"2\" to code RX of address 1"; 3]);
    assert_eq!(bench.shown("it/program2.step3.duration"), "95");
    oven.lock().common.assert_no_violations();
}

#[test]
fn a_wrong_write_assembly_is_undone_and_then_barred() {
    let mut rack = Mlc9000::new(96, &["Z4610"]);
    rack.write_assembly = [setpoint(1, 1), setpoint(1, 3), setpoint(1, 4)]
        .map(Entry::Word)
        .to_vec();
    [(1, 1800), (2, 1800), (3, 900), (4, 1800)]
        .into_iter()
        .for_each(|(number, held)| rack.set_word(setpoint(1, number), held));
    let keys = "options.write_assembly = [\"m1.loop1.setpoint\", \"m1.loop4.setpoint\", \"m1.loop2.setpoint\"]";
    let (mut bench, rack) = alone(rack, "mlc9000", keys);
    bench.run(10.0);
    let held = || [1, 2, 3, 4].map(|number| rack.lock().word(setpoint(1, number)));
    assert_eq!(bench.write("it/m1.loop1.setpoint", "100").state, Confirmed);
    assert_ends(
        &bench.write("it/m1.loop4.setpoint", "100"),
        Failed,
        "nothing was written",
    );
    assert_ends(
        &bench.write("it/m1.loop2.setpoint", "100"),
        Failed,
        "the word was put back",
    );
    assert_ends(&bench.write("it/m1.loop1.setpoint", "110"), Failed, "fix it and reload");
    assert_eq!(held(), [1000, 1800, 900, 1800]);
    bench.scheduler.stations[0].reloaded();
    assert_eq!(bench.write("it/m1.loop1.setpoint", "110").state, Confirmed);
    rack.lock().common.assert_no_violations();
}

#[test]
fn a_wrong_write_assembly_is_undone_after_a_lost_reply_or_a_restart() {
    for restarted in [false, true] {
        let mut rack = Mlc9000::new(96, &["Z4610"]);
        rack.write_assembly = vec![Entry::Word(setpoint(1, 2))];
        rack.set_word(setpoint(1, 1), 1800);
        rack.set_word(setpoint(1, 2), if restarted { 1000 } else { 1800 });
        let (mut bench, rack) = alone(rack, "mlc9000", "options.write_assembly = [\"m1.loop1.setpoint\"]");
        bench.run(10.0);
        doom_writes(&mut bench, if restarted { &[] } else { &[Fate::ReplyLost] });
        let write = bench.order_with("it/m1.loop1.setpoint", value("100"), |order| {
            order.attempts = restarted.into()
        });
        assert_ends(&bench.ending(write), Failed, "the word was put back");
        assert_ends(&bench.write("it/m1.loop1.setpoint", "110"), Failed, "fix it and reload");
        assert_eq!([1, 2].map(|number| rack.lock().word(setpoint(1, number))), [1800, 1800]);
    }
}

#[test]
fn a_stream_of_writes_starves_no_live_value() {
    let (mut bench, _) = alone(Mps3000::new(5), "mps3000", "");
    bench.run(20.0);
    for amps in 200..260 {
        assert_eq!(bench.write("it/setting.motor_flc", &amps.to_string()).state, Confirmed);
    }
    let power = bench.gaps(20.0, |request| {
        request.span.space == Space::Input && request.span.start == 120
    });
    assert!(power.len() > 2 && longest(&power) < 50.0, "{power:?}");
}

#[test]
fn a_mismatch_names_a_lock_that_was_set_a_moment_ago() {
    let (mut bench, relay) = alone(Mps3000::new(5), "mps3000", "");
    relay.lock().settings[sim::mps3000::SAVE_LOCK] = 0;
    bench.run(20.0);
    relay.lock().settings[sim::mps3000::SAVE_LOCK] = 1;
    assert_ends(&bench.write("it/setting.motor_flc", "300"), Failed, "save lock");
}

#[test]
fn what_a_wanted_write_needs_is_read_first() {
    let (mut bench, _) = alone(
        Mlc9000::new(96, &["Z4610", "Z4610"]),
        "mlc9000",
        "options.modules = [\"Z4610\", \"Z4610\"]",
    );
    bench.run(10.0);
    assert_eq!(bench.shown("it/m2.loop4.alarm1.type"), "unread");
    let (_, tag) = bench.find("it/m2.loop4.alarm1.value");
    bench.scheduler.stations[0].handle(DeviceMessage::Write(WriteMessage::ReadLimits(tag)), bench.start);
    bench.run_until(2.0, |bench| bench.shown("it/m2.loop4.alarm1.type") != "unread");
}

#[test]
fn a_refused_page_fails_the_write() {
    let (mut bench, _) = alone(sim::Mpt91::mect(1), "mpt91", "options.programs = true");
    bench.run(30.0);
    bench.fate = Box::new(|request| {
        if request.write.is_some() {
            Fate::Nak
        } else {
            Fate::Normal
        }
    });
    let before = writes(&bench);
    assert_ends(
        &bench.write("it/program2.step1.duration", "7"),
        Failed,
        "refuses to select",
    );
    assert_eq!(writes(&bench) - before, 3);
}

#[test]
fn a_step_of_a_long_chart_is_read_alone() {
    let controller = sim::Mrs01::new(2, sim::mrs01::Variant::Programs);
    let (mut bench, _) = alone(controller, "mrs01", "options.variant = \"2xxx\"");
    bench.run(20.0);
    let start = bench.elapsed;
    for step in 1..=20 {
        let tag = format!("it/program3.step{step}.duration");
        assert_eq!(bench.write(&tag, "7").state, Confirmed);
        assert_eq!(bench.shown(&tag), "7");
    }
    assert!(bench.elapsed - start < secs(5.0), "{:?}", bench.elapsed - start);
    assert_eq!(bench.events(), [""; 0]);
}

#[test]
fn a_write_takes_three_frames_where_a_poll_serves_its_checks() {
    let (mut bench, _) = alone(sim::Mm453::new(3), "mm453", "");
    bench.run(20.0);
    let start = bench.elapsed;
    for channel in 1..=8 {
        assert_eq!(
            bench.write(&format!("it/ch{channel}.al0_threshold"), "70").state,
            Confirmed
        );
    }
    assert!(bench.elapsed - start < secs(8.0 * 4.2), "{:?}", bench.elapsed - start);
}
