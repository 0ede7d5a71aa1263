use std::time::Duration;

use super::{Master, rtu};
use crate::sim::mps3000::{CONTROL, SAVE_LOCK};
use crate::sim::{Mps3000, Rule};

/// The manual prints no CRCs.
#[test]
fn the_manuals_examples() {
    for (request, reply) in [
        ("12 04 00 00 00 03", "12 04 06 01 90 01 92 01 8E"),
        ("12 03 01 00 00 03", "12 03 06 01 90 01 92 01 8E"),
        ("60 03 00 30 00 03", "60 03 06 00 1E 00 0A 00 1E"),
        ("05 06 00 06 00 64", "05 06 00 06 00 64"),
        ("20 10 00 02 00 04 08 18 9C 00 6E 01 95 01 F4", "20 10 00 02 00 04"),
        ("05 06 02 F0 5A 80", "05 06 02 F0 5A 80"),
        ("0B 10 02 F0 00 01 02 5A 02", "0B 10 02 F0 00 01"),
        ("01 08 00 00 37 A5", "01 08 00 00 37 A5"),
        ("10 06 00 E6 00 64", "10 86 02"),
    ] {
        let mut master = Master::new(Mps3000::new(rtu(request)[0]));
        master.device.stop();
        master.device.actuals[1..=3].copy_from_slice(&[400, 402, 398]);
        master.device.settings[49] = 30;
        master.device.refuses_past_218 = true;
        assert_eq!(master.send(&rtu(request)), Some(rtu(reply)), "{request}");
        assert_eq!(master.broken(), [], "{request}");
    }
}

#[test]
fn a_frame_a_second_and_a_second_after_a_write() {
    let tiny = Duration::from_nanos(1);
    let mut master = Master::new(Mps3000::new(5));
    master.pause = Duration::from_millis(900);
    master.word(0);
    master.write(CONTROL, 0x5A80).unwrap();
    master.write(4, 120).unwrap();
    master.now += Duration::from_millis(100);
    master.write(251, 7).unwrap();
    assert_eq!(master.broken(), []);
    master.now += Duration::from_millis(100) - tiny;
    master.word(0);
    master.now -= tiny;
    master.word(0);
    assert_eq!(master.broken(), [Rule::RestAfterWrite, Rule::Gap]);
    assert_eq!(master.read(4, 115, 1), Ok(vec![7]));
}

#[test]
fn forbidden_requests_are_counted() {
    let mut master = Master::new(Mps3000::new(5));
    assert_eq!(master.read(4, 0, 120).unwrap().len(), 120);
    assert_eq!(master.read(4, 0, 121), Err(3));
    assert_eq!(master.call(0, 0x7057, 0xD600, &[]), Err(1));
    assert_eq!(master.write_many(4, &[100]), Err(6));
    assert_eq!(master.write(CONTROL, 0x5A03), Err(3));
    assert_eq!(
        master.broken(),
        [
            Rule::TooLong,
            Rule::UnsupportedFunction,
            Rule::WrongState,
            Rule::BadValue
        ]
    );
    assert_eq!(master.read(3, 237, 2), Err(2));
    assert_eq!(master.write_many(251, &[1, 2]), Err(2));
    assert_eq!(master.write(216, 9), Ok(()));
    assert_eq!(master.word(216), 5);
    assert_eq!(master.broken(), [Rule::ForbiddenAddress; 3]);
}

#[test]
fn a_value_out_of_range_is_stored_and_counted() {
    let mut master = Master::new(Mps3000::new(5));
    for (number, good, bad) in [(2, 50, 55), (3, 90, 95), (13, 101, 102), (15, 60, 61), (77, 150, 151)] {
        master.write(number - 1, good).unwrap();
        assert_eq!(master.broken(), [], "{number}");
        master.write(number - 1, bad).unwrap();
        assert_eq!(
            (master.word(number - 1), master.broken()),
            (bad, vec![Rule::BadValue]),
            "{number}"
        );
    }
    master.write(13, 3).unwrap();
    master.write(14, 2000).unwrap();
    assert_eq!(master.broken(), []);
}

#[test]
fn the_save_lock_makes_it_ignore_settings() {
    let mut master = Master::new(Mps3000::new(5));
    master.device.settings[SAVE_LOCK] = 1;
    master.write(4, 120).unwrap();
    assert_eq!(master.word(4), 100);
}

#[test]
fn a_trip_is_logged_and_holds_until_a_reset() {
    let mut master = Master::new(Mps3000::new(5));
    master.device.trip(15);
    master.device.end_fault(15);
    master.write(CONTROL, 0x5A02).unwrap();
    let actuals = master.device.actuals;
    assert_eq!(
        [1, 11, 45, 46, 47, 72].map(|number| actuals[number]),
        [0, 2, 15, 0x80, 80, 2]
    );
    assert_eq!(
        [161, 171, 181, 191, 201, 211].map(|number| actuals[number]),
        [15, 8, 30, 1, 5, 26]
    );
    master.write(CONTROL, 0x5A80).unwrap();
    master.write(CONTROL, 0x5A02).unwrap();
    assert_eq!(
        [1, 11, 46, 72].map(|number| master.device.actuals[number]),
        [80, 1, 0x12, 0]
    );
}

#[test]
fn the_plant_uses_energy_and_keeps_time() {
    let mut master = Master::new(Mps3000::new(5));
    let before = master.device.actuals[145];
    master.run_plant(16 * 3600);
    assert!((700..1200).contains(&(master.device.actuals[145] - before)));
    assert_eq!(master.device.actuals[116..=120], [0, 30, 1, 6, 26]);
}
