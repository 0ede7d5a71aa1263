use std::time::Duration;

use super::{Master, rtu};
use crate::sim::mm453::{Card, SENSOR_OPEN};
use crate::sim::{Mm453, Rule};

#[test]
fn states_follow_cards_sensors_and_thresholds() {
    let mut master = Master::new(Mm453::with_cards(3, &[Card::Pt100]));
    master.device.set_temperature(2, 91);
    master.device.set_fault(3, SENSOR_OPEN);
    master.device.set_temperature(4, -10);
    assert_eq!(master.read(3, 1, 4), Ok(vec![181, 251, 0x2800, 150]));
    assert_eq!(master.read(3, 25, 5), Ok(vec![0x0017, 0x0317, 0x2017, 0x0017, 0]));
    master.write_many(74, &[160 + 91]).unwrap();
    assert_eq!(master.word(26), 0x0117);
    assert_eq!(master.broken(), []);
}

#[test]
fn a_crossing_write_is_acknowledged_and_ignored() {
    let mut master = Master::new(Mm453::new(3));
    master.write_many(73, &[160 + 119]).unwrap();
    master.write_many(97, &[160 + 90]).unwrap();
    assert_eq!((master.word(73), master.word(97)), (160 + 90, 160 + 119));
    assert_eq!(master.broken(), [Rule::BadValue; 2]);
}

#[test]
fn a_thresholds_range_is_its_cards() {
    let mut master = Master::new(Mm453::with_cards(3, &[Card::Pt100, Card::Tck]));
    master.write_many(52, &[160 + 240, 160 + 1000]).unwrap();
    assert_eq!(master.broken(), []);
    master.write_many(52, &[160 + 241]).unwrap();
    assert_eq!(master.broken(), [Rule::BadValue]);
}

#[test]
fn forbidden_requests_are_counted() {
    let mut master = Master::new(Mm453::new(3));
    assert_eq!(master.write(49, 200), Err(1));
    assert_eq!(master.write_many(48, &[200]), Err(2));
    assert_eq!(
        master.send(&rtu(&format!("03 10 00 31 00 19 32 {}", "00 C8 ".repeat(25)))),
        None
    );
    assert_eq!(
        master.broken(),
        [Rule::UnsupportedFunction, Rule::ForbiddenAddress, Rule::TooLong]
    );
    master.pause = Duration::from_millis(800);
    master.write_many(123, &[1]).unwrap();
    master.word(1);
    assert_eq!(
        (master.device.log_resets, master.broken()),
        (1, vec![Rule::Gap, Rule::RestAfterWrite])
    );
}

#[test]
fn it_is_silent_in_its_menu() {
    let mut master = Master::new(Mm453::new(3));
    master.device.in_menu = true;
    assert_eq!(master.send(&rtu("03 03 00 01 00 01")), None);
}
