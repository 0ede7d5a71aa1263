use std::time::Duration;

use super::{Master, rtu};
use crate::sim::mlc9000::{
    ALARM, CONTROL, Entry, HEATER, INPUT, actual_setpoint, alarm_active, place, primary_power, pv, sensor_break,
    setpoint,
};
use crate::sim::{Mlc9000, Rule};

/// Talks to the module in slot 1.
fn rack() -> Master<Mlc9000> {
    Master {
        unit: 97,
        ..Master::new(Mlc9000::new(96, &["Z4610", "", "Z1301", "Z3611"]))
    }
}

#[test]
fn the_manuals_example_and_an_empty_slot() {
    let mut master = rack();
    master.device.set_word(pv(3, 1), -56);
    assert_eq!(master.send(&rtu("63 03 00 19 00 01")), Some(rtu("63 03 02 FF C8")));
    assert_eq!(master.send(&rtu("62 03 00 19 00 01")), None);
    assert_eq!(master.broken(), []);
}

#[test]
fn each_type_has_its_identifier_and_instances() {
    let types = [
        ("Z1200", [1, 2, 2, 0]),
        ("Z1300", [1, 3, 2, 0]),
        ("Z1301", [1, 3, 2, 1]),
        ("Z3611", [3, 6, 6, 3]),
        ("Z3621", [3, 6, 6, 3]),
        ("Z4610", [4, 6, 8, 0]),
        ("Z4620", [4, 6, 8, 0]),
        ("Z3651", [3, 6, 6, 3]),
        ("Z4660", [4, 6, 8, 0]),
    ];
    for (identifier, (name, instances)) in (1..).zip(types) {
        let mut master = Master {
            unit: 97,
            ..Master::new(Mlc9000::new(96, &[name]))
        };
        assert_eq!(master.word(0xF07), identifier);
        let count = |class: u16| {
            (0..8)
                .filter(|instance| master.read(3, class + instance * 32 + 1, 1).is_ok())
                .count()
        };
        assert_eq!([0x000, 0x100, 0x400, 0x600].map(count), instances, "{name}");
    }
}

#[test]
fn the_gap_is_rack_wide_and_spares_the_bus_module() {
    let mut master = rack();
    master.pause = Duration::from_millis(100);
    for unit in [97, 96, 99, 96] {
        master.unit = unit;
        master.word(0xF07);
    }
    assert_eq!(master.broken(), []);
    master.now -= Duration::from_nanos(1);
    master.unit = 100;
    master.word(0xF07);
    assert_eq!(master.broken(), [Rule::Gap]);
}

#[test]
fn bad_requests_are_refused_and_counted() {
    let mut master = rack();
    assert_eq!(master.read(3, 1, 26), Err(2));
    master.device.refuses_unlisted = false;
    assert_eq!(master.read(3, 1, 31).unwrap()[24], 2000);
    assert_eq!(master.broken(), []);
    assert_eq!(master.read(3, 1, 32), Err(3));
    assert_eq!(master.read(3, 0, 65), Err(3));
    assert_eq!(master.call(15, 0x300, 2, &[1, 3]), Err(3));
    assert_eq!(master.write(0x203, 13730), Err(3));
    assert_eq!(
        master.broken(),
        [Rule::CrossesInstance, Rule::TooLong, Rule::TooLong, Rule::BadValue]
    );
    assert_eq!(master.write(25, 0), Err(2));
    assert_eq!(master.call(5, 18, 0xFF00, &[]), Err(2));
    assert_eq!(master.call(5, 0x310, 0xFF00, &[]), Err(2));
    assert_eq!(master.broken(), [Rule::ForbiddenAddress; 3]);
}

#[test]
fn bits_are_views_of_words() {
    let mut master = rack();
    master.call(5, 0x329, 0xFF00, &[]).unwrap();
    master.device.set_bit(sensor_break(1, 1), true);
    master.device.set_bit(alarm_active(1, 1, 2), true);
    assert_eq!(
        [0x320, 26, 0x43A, 0xF19].map(|address| master.word(address)),
        [0x200, 4, 1, 0x204]
    );
    assert_eq!(master.call(2, 16, 3, &[]), Ok(vec![1, 4]));
}

#[test]
fn a_new_input_type_or_unit_changes_other_parameters() {
    let mut master = rack();
    master.write(0x302, 55).unwrap();
    master.write(2, 1).unwrap();
    assert_eq!(
        [3, 25, 0x203, 0x219].map(|address| master.word(address)),
        [25032, 3920, 3920, 3920]
    );
    master.write(1, 1).unwrap();
    let words = [3, 4, 25, 0x203, 0x204, 0x302, 0x402].map(|address| master.word(address));
    assert_eq!(words, [3315, 212, 392, 212, 3020, 100, 3315]);
    assert_eq!((master.word(0x223), master.broken()), (2000, vec![]));
    master.device.set_word(place(4, HEATER, 1, 2), 200);
    assert_eq!(master.device.word(place(4, HEATER, 2, 4)), 200);
}

#[test]
fn the_read_assembly_shows_pulled_modules_as_ones() {
    let mut master = Master { unit: 96, ..rack() };
    let flags = Entry::Bits(vec![sensor_break(1, 1), sensor_break(1, 2), sensor_break(3, 1)]);
    master.device.read_assembly = vec![
        Entry::Word(pv(1, 1)),
        Entry::Unused,
        Entry::Word(pv(3, 1)),
        flags,
        Entry::Bits(vec![sensor_break(3, 1)]),
    ];
    master.device.set_bit(sensor_break(1, 2), true);
    assert_eq!(master.read(3, 0x600, 5), Ok(vec![2000, 0, 2000, 0b010, 0]));
    master.device.module(3).pulled = true;
    assert_eq!(master.read(3, 0x600, 5), Ok(vec![2000, 0, 0xFFFF, 0b110, 0xFFFF]));
    master.device.starting = true;
    assert_eq!(master.read(3, 0x600, 5), Ok(vec![0xFFFF; 5]));
    assert_eq!((master.read(3, 0x600, 6), master.call(1, 0, 1, &[])), (Err(2), Err(1)));
}

#[test]
fn the_write_assembly_owns_its_parameters() {
    let mut master = rack();
    let manual = place(1, CONTROL, 0, 0);
    master.device.write_assembly = vec![Entry::Word(setpoint(1, 1)), Entry::Bits(vec![manual])];
    master.write(0x203, 1800).unwrap();
    master.call(5, 0x300, 0xFF00, &[]).unwrap();
    master.call(5, 0x301, 0xFF00, &[]).unwrap();
    assert_eq!(
        (master.word(0x203), master.word(0x300), master.broken()),
        (2000, 2, vec![Rule::OwnedByAssembly; 2])
    );
    master.unit = 96;
    master.write_many(0x700, &[1800, 1]).unwrap();
    assert_eq!(master.read(3, 0x700, 2), Ok(vec![1800, 1]));
    assert_eq!(
        (master.device.word(actual_setpoint(1, 1)), master.device.bit(manual)),
        (1800, true)
    );
}

#[test]
fn each_zone_follows_its_own_set_point() {
    let mut master = rack();
    master.write(0x203, 2600).unwrap();
    master.write_many(0x221, &[3600, 1, 2600]).unwrap();
    master.device.set_word(place(1, ALARM, 0, 2), 2500);
    master.device.set_bit(place(1, CONTROL, 2, 9), true);
    master.run_plant(300);
    let rack = &master.device;
    assert!((rack.word(pv(1, 1)) - 2600).abs() < 10 && rack.bit(alarm_active(1, 1, 1)));
    assert_eq!(rack.word(actual_setpoint(1, 2)), 2300);
    assert!(rack.word(pv(1, 3)) < 600 && rack.word(primary_power(1, 3)) == 0);
    assert_eq!(rack.word(place(1, INPUT, 0, 26)), 0);
}
