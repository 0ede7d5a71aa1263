//! The MLC 9000+'s assemblies and the MRS 01's log.

use std::time::Duration;

use super::DRIVERS;
use crate::model::{Space, Span, Time, Value};
use crate::profile::driver::MirrorCheck;
use crate::profile::{Profile, Route, Site, built_in};

fn load(name: &str, options: &str) -> Profile {
    let site = Site {
        options: options.parse().unwrap(),
        ..Site::default()
    };
    Profile::from_toml(&built_in(name).unwrap(), &site, DRIVERS).unwrap()
}

const ASSEMBLIES: &str = "
    modules = ['Z4610', 'Z1200']
    read_assembly = ['m1.loop1.pv', 'm1.loop2.pv', '', 'm2.loop1.pv', ['m1.loop1.sensor_break', '', 'm2.loop1.manual']]
    write_assembly = ['', 'm1.loop2.setpoint']
";

#[test]
fn an_assembly_gives_its_tags_a_second_place() {
    let rack = load("mlc9000", ASSEMBLIES);
    let tag = |name| rack.tag(rack.find(name).unwrap());
    let mirror = |name| tag(name).wire().unwrap().mirror.map(|mirror| (mirror.span, mirror.bit));
    let word = |address| Span::new(Space::Holding, address, 1);
    assert_eq!(mirror("m2.loop1.pv"), Some((word(0x603), None)));
    assert_eq!(mirror("m2.loop1.manual"), Some((word(0x604), Some(2))));
    assert_eq!(mirror("m1.loop3.pv"), None);
    let route = &tag("m1.loop2.setpoint").writing.as_ref().unwrap().route;
    assert!(matches!(route, Route::Assembly(mirror) if mirror.span == word(0x701)));
}

#[test]
fn a_word_of_all_ones_is_a_value_only_beside_one_that_is_not() {
    let rack = load("mlc9000", ASSEMBLIES);
    let check = |words: [i16; 5]| {
        let MirrorCheck { absent, doubtful } = rack.driver.check_mirrors(
            Span::new(Space::Holding, 0x600, 5),
            &words.map(i16::to_be_bytes).concat(),
        );
        (absent.iter().map(|module| module.number).collect::<Vec<_>>(), doubtful)
    };
    assert_eq!(check([-1, 215, -1, 215, 0]), (vec![], vec![]));
    assert_eq!(check([-1, -1, 0, 215, -1]), (vec![1], vec![0x600, 0x601, 0x604]));
    // The second module has one word of its own, so only it can tell.
    assert_eq!(check([215, 215, 0, -1, -1]), (vec![], vec![0x603, 0x604]));
}

#[test]
fn the_log_is_timed_back_to_the_last_restart() {
    let kiln = load("mrs01", "");
    let reads = kiln.driver.log_reads();
    assert!(reads.iter().all(|span| kiln.reads.allow(*span)));

    let mut ring = [0.0_f32; 256];
    (ring[253], ring[255], ring[0], ring[1]) = (19.5, 20.1, 20.2, 20.3);
    let chart: Vec<u8> = [1]
        .into_iter()
        .chain(ring.iter().flat_map(|sample| sample.to_be_bytes()))
        .collect();
    let answer = |span: &Span| match span.space {
        Space::ByteTable(12) => chart[span.start.into()..][..span.bytes()].to_vec(),
        _ => 900_u16.to_be_bytes().to_vec(),
    };
    let now = Time::now();
    let log = kiln
        .driver
        .log(&reads.iter().map(answer).collect::<Vec<_>>(), now)
        .unwrap();
    let ago = |periods: u64| Some(now.minus(Duration::from_secs(900 * periods)));
    let expected = [(None, 19.5), (ago(2), 20.1), (ago(1), 20.2), (ago(0), 20.3)];
    let log: Vec<_> = log.into_iter().map(|sample| (sample.time, sample.reading)).collect();
    assert_eq!(log, expected.map(|(time, value)| (time, Ok(Value::Float(value)))));
}
