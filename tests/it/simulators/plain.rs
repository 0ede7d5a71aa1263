use std::time::Duration;

use super::{Master, hex, rtu};
use crate::sim::{Arrival, Bus, Instrument, PlainModbus, Rule, Target, shared};

#[test]
fn the_four_tables_are_separate() {
    let mut master = Master::new(PlainModbus::filled(1, 10));
    master.device.set_input(1, &[7]);
    master.device.discrete.insert(9, true);
    master.write_many(1, &[300, 301]).unwrap();
    master.call(15, 0, 9, &[2, 0b101, 1]).unwrap();
    master.call(5, 0, 0, &[]).unwrap();
    assert_eq!(master.read(3, 1, 2), Ok(vec![300, 301]));
    assert_eq!(master.read(4, 1, 2), Ok(vec![7, 0]));
    assert_eq!(master.call(1, 0, 10, &[]), Ok(vec![2, 0b100, 1]));
    assert_eq!(master.call(2, 0, 10, &[]), Ok(vec![2, 0, 0b10]));
    assert_eq!(master.device.common.written(Target::Coil(0)), [1.0, 0.0]);
    assert_eq!(master.broken(), []);
}

#[test]
fn a_hole_is_refused_or_met_with_silence() {
    let mut master = Master::new(PlainModbus::filled(1, 10));
    assert_eq!(master.read(3, 9, 2), Err(2));
    assert_eq!(master.write_many(9, &[1, 2]), Err(2));
    assert_eq!(master.word(9), 0);
    master.device.silent_on_holes = true;
    assert_eq!(master.send(&rtu("01 03 00 09 00 02")), None);
}

#[test]
fn bad_requests_are_counted() {
    let mut master = Master::new(PlainModbus::filled(1, 200));
    assert_eq!(master.read(3, 0, 126), Err(3));
    assert_eq!(master.read(3, 0, 0), Err(3));
    assert_eq!(master.call(23, 0, 1, &[]), Err(1));
    assert_eq!(master.send(&hex("01 03 00 00 00 01 00 00")), None);
    assert_eq!(
        master.broken(),
        [
            Rule::TooLong,
            Rule::Malformed,
            Rule::UnsupportedFunction,
            Rule::Malformed
        ]
    );
}

#[test]
fn a_dead_device_still_logs_requests_within_a_bound() {
    let mut master = Master::new(PlainModbus::filled(1, 1));
    master.device.common.alive = false;
    for _ in 0..5000 {
        assert_eq!(master.send(&rtu("01 06 00 00 00 01")), None);
    }
    let common = &master.device.common;
    assert_eq!(
        (
            common.requests.count(),
            common.requests.iter().count(),
            common.writes.count()
        ),
        (5000, 4096, 0)
    );
}

#[test]
fn an_arrival_noticed_late_accuses_nobody() {
    let mut device = PlainModbus::filled(1, 1);
    device.common.gap = Duration::from_secs(1);
    let mut violations_after = |earliest, latest| {
        let (earliest, latest) = (Duration::from_millis(earliest), Duration::from_millis(latest));
        device.answer(
            &rtu("01 03 00 00 00 01"),
            Arrival {
                earliest,
                latest,
                spread: Duration::ZERO,
            },
        );
        device.common.violations.count()
    };
    assert_eq!(violations_after(0, 700), 0);
    assert_eq!(violations_after(995, 1005), 0);
    assert_eq!(violations_after(1900, 1990), 1);
}

#[test]
fn the_silence_between_frames_counts_from_any_device() {
    let (first, second) = (shared(PlainModbus::filled(1, 1)), shared(PlainModbus::filled(2, 1)));
    let mut bus = Bus::new().serial(9600, "8E1").with(&first).with(&second);
    // 3.5 characters are 4,010 µs.
    for (start, request) in [
        (0, "01 03 00 00 00 01"),
        (54_011, "02 03 00 00 00 01"),
        (108_000, "01 03 00 00 00 01"),
    ] {
        bus.answer(&rtu(request), Arrival::at(Duration::from_micros(start)))
            .unwrap();
        bus.reply_sent(Duration::from_micros(start + 50_000));
    }
    second.lock().common.assert_no_violations();
    assert_eq!(
        first
            .lock()
            .common
            .violations
            .iter()
            .map(|broken| broken.rule)
            .collect::<Vec<_>>(),
        [Rule::LineSilence]
    );
}
