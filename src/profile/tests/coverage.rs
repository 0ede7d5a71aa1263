//! The manuals' lists of parameters. A profile has a tag for each, and for nothing else.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::{Device, code, load};
use crate::model::{Service, Space, Span};
use crate::profile::{Profile, Route};

/// Every single address that a tag is read from or a command is sent to.
fn covered(profile: &Profile) -> BTreeSet<Span> {
    let mut spans = Vec::new();
    for tag in profile.all_tags() {
        spans.extend(tag.wire().map(|wire| wire.span));
        if let Some(Route::Frames(frames, _)) = tag.writing.as_ref().map(|writing| &writing.route) {
            spans.extend(frames.iter().map(|frame| frame.span));
        }
    }
    spans.into_iter().flat_map(Device::cells).collect()
}

fn listed(space: Space, first: u16, numbers: &[RangeInclusive<u16>]) -> BTreeSet<Span> {
    numbers
        .iter()
        .cloned()
        .flatten()
        .map(|number| Span::new(space, number - first, 1))
        .collect()
}

fn hazardous(profile: &Profile) -> Vec<&str> {
    let names = profile
        .tags()
        .iter()
        .filter(|tag| tag.hazardous())
        .map(|tag| &*tag.name);
    Vec::from_iter(names.collect::<BTreeSet<_>>())
}

#[test]
fn mps3000() {
    let actuals = [
        1..=31,
        33..=55,
        58..=109,
        116..=124,
        145..=146,
        149..=154,
        161..=221,
        237..=256,
    ];
    let settings = [
        1..=30,
        39..=44,
        49..=64,
        69..=80,
        89..=96,
        103..=124,
        129..=153,
        161..=212,
        216..=238,
        252..=256,
        753..=753,
    ];
    let profile = load("mps3000", "");
    assert_eq!(
        covered(&profile),
        &listed(Space::Input, 1, &actuals) | &listed(Space::Holding, 1, &settings)
    );
    assert_eq!(hazardous(&profile), ["command.start_a", "command.start_b"]);
    assert!(!profile.reads.allow(Span::new(Space::Input, 0, 121)));
    assert!((238..=250).all(|address| !profile.reads.allow(Span::new(Space::Holding, address, 1))));
}

#[test]
fn mm453() {
    assert_eq!(
        covered(&load("mm453", "")),
        listed(Space::Holding, 0, &[1..=122, 123..=123])
    );
    let profile = load("mm453", "cards = ['', 'tck']");
    let second_card = [5..=8, 29..=32, 53..=56, 77..=80, 101..=104, 121..=123];
    assert_eq!(covered(&profile), listed(Space::Holding, 0, &second_card));
}

#[test]
fn mpt91() {
    let table_14 = "SC OU CO IN OA PD IT FT B1 CI OF A1 C1 I1 T1 TV BM BR KP KI KD SP S2 LI LS SS CB TE IS SW SR PR FR \
                    TR RP IP RX PP TC PO PM";
    let mut expected: BTreeSet<_> = table_14.split(' ').map(code).collect();
    for (page, step) in (1..=3).flat_map(|page| (b'1'..=b'8').map(move |step| (Some(page), step))) {
        expected.extend([b'X', b'Y'].map(|axis| {
            Span::new(
                Space::Code {
                    code: [axis, step],
                    page,
                },
                0,
                1,
            )
        }));
    }
    let profile = load("mpt91", "");
    assert_eq!(covered(&profile), expected);
    assert_eq!(
        hazardous(&profile),
        ["manual_power", "ramp.program", "ramp.run", "self_tuning", "status_word"]
    );
}

#[test]
fn mpt91_modbus() {
    let bits = listed(Space::Coil, 0, &[0..=2, 5..=9, 0xC..=0xE, 0x14..=0x19, 0x1D..=0x1F]);
    let mut expected = &bits | &listed(Space::Holding, 0, &[0x100..=0x103, 0x106..=0x106, 0x108..=0x114]);
    expected.insert(Span::new(Space::Status, 0, 1));
    let profile = load("mpt91-modbus", "");
    assert_eq!(covered(&profile), expected);
    assert_eq!(hazardous(&profile), ["ramp.program"]);
}

#[test]
fn the_two_mpt91_profiles_name_things_alike() {
    let (ascii, modbus) = (load("mpt91", ""), load("mpt91-modbus", ""));
    let mut modbus_only = Vec::new();
    for tag in modbus.tags() {
        let choices = |tag: &crate::profile::Tag| tag.choices.iter().map(|(name, _)| name.clone()).collect();
        match ascii.find(&tag.name).map(|index| ascii.tag(index)) {
            Some(twin) => {
                assert_eq!(
                    (twin.value_type(), choices(twin)),
                    (tag.value_type(), choices(tag) as BTreeSet<_>)
                )
            }
            None if tag.wire().unwrap().span.space != Space::Status => modbus_only.push(&*tag.name),
            None => {}
        }
    }
    assert_eq!(modbus_only, ["previous_setpoint", "ramp.start_keys_enabled"]);
}

/// Chart 12 is the log, which is a download.
#[test]
fn mrs01() {
    let common = [
        (1, 14),
        (2, 14),
        (3, 15),
        (4, 13),
        (5, 13),
        (6, 20),
        (7, 10),
        (8, 4),
        (9, 14),
        (10, 3),
        (11, 17),
    ];
    for (variant, own) in [
        ("1xxx", &[(0, 4)][..]),
        ("2xxx", &[(0, 40), (14, 4), (16, 2), (17, 800), (18, 400)]),
        ("3xxx", &[(0, 40), (14, 7), (15, 7), (16, 2), (17, 800), (18, 400)]),
    ] {
        let charts = common
            .iter()
            .chain(own)
            .map(|(chart, length)| Span::new(Space::ByteTable(*chart), 0, *length));
        let password = Span::new(Space::ByteTable(9), 8, 2);
        let profile = load("mrs01", &format!("variant = '{variant}'"));
        assert_eq!(
            covered(&profile),
            charts
                .flat_map(Device::cells)
                .filter(|cell| !password.covers(*cell))
                .collect()
        );
        assert!(!profile.reads.allow(Span::new(Space::ByteTable(9), 0, 14)));
        assert!(profile.tag(profile.find("address").unwrap()).writing.is_none());
    }
    let starts = [
        "pid.autotune",
        "ramp.run",
        "ramp.start_day",
        "ramp.start_hour",
        "ramp.start_minute",
    ];
    assert_eq!(hazardous(&load("mrs01", "variant = '3xxx'")), starts);
    let synchronous = load("mrs01", "synchronous = true");
    let pv = synchronous.tag(synchronous.find("pv").unwrap()).wire().unwrap();
    assert_eq!(pv.span, Span::new(Space::Service(Service::Sample), 1, 4));
}

#[test]
fn mlc9000() {
    for (module, loops, outputs, heaters) in [
        ("Z1200", 1, 2, 0),
        ("Z1300", 1, 3, 0),
        ("Z1301", 1, 3, 1),
        ("Z3611", 3, 6, 3),
        ("Z3621", 3, 6, 3),
        ("Z3651", 3, 6, 3),
        ("Z4610", 4, 6, 0),
        ("Z4620", 4, 6, 0),
        ("Z4660", 4, 6, 0),
    ] {
        let mut expected = listed(Space::Holding, 0, &[0xF01..=0xF08, 0xF09..=0xF09]);
        let mut add = |class: u16, instances: std::ops::Range<u16>, parameters: &[RangeInclusive<u16>]| {
            for (instance, word) in instances.flat_map(|at| parameters.iter().cloned().flatten().map(move |p| (at, p)))
            {
                expected.insert(Span {
                    module: 2,
                    ..Span::new(Space::Holding, class * 256 + instance * 32 + word, 1)
                });
            }
        };
        add(0, 0..loops, &[1..=6, 24..=26]);
        add(1, 0..outputs, &[1..=4, 7..=6 + loops, 25..=26]);
        add(1, if outputs == 3 { 2..3 } else { 0..0 }, &[5..=5, 6..=6]);
        add(2, 0..loops, &[1..=4, 25..=25]);
        add(3, 0..loops, &[0..=13, 24..=26]);
        add(4, 0..2 * loops, &[0..=3, 26..=26]);
        add(6, 0..heaters, &[0..=if heaters == 3 { 5 } else { 4 }, 23..=26]);
        add(15, 0..1, &[1..=8, 25..=25]);
        let profile = load("mlc9000", &format!("modules = ['', '{module}']"));
        assert_eq!(covered(&profile), expected, "{module}");

        // A bit's coil is its number in word 0 of the instance, or 16 more in word 26.
        for tag in profile.tags() {
            if let (Some(wire), Some(Route::Coil(coil))) = (tag.wire(), tag.writing.as_ref().map(|it| &it.route)) {
                let (word, bit) = (wire.span.start, u16::from(wire.coding.field.unwrap().lowest));
                let expected = word / 32 * 32 + bit + if word % 32 == 26 { 16 } else { 0 };
                assert_eq!((coil.module, coil.start), (2, expected), "{}", tag.name);
            }
        }
    }
}

#[test]
fn mlc9000_hazards() {
    let profile = load("mlc9000", "modules = ['Z1301']");
    let last_words: BTreeSet<_> = hazardous(&profile)
        .iter()
        .map(|name| name.splitn(3, '.').last().unwrap())
        .collect();
    let expected = [
        "bus_power",
        "heater.bus_value",
        "input.external_value",
        "manual_power",
        "tuning.continuous",
        "tuning.easy",
        "tuning.easy_at_power_on",
        "tuning.pre",
        "tuning.pre_at_power_on",
    ];
    assert_eq!(last_words, expected.into());
}

#[test]
fn only_the_switch_to_manual_is_hazardous() {
    for (profile, name, manual, automatic) in [
        ("mpt91", "control_mode", "manual", "auto"),
        ("mpt91-modbus", "control_mode", "manual", "auto"),
        ("mlc9000", "m1.loop2.manual", "true", "false"),
    ] {
        let profile = load(profile, "");
        let tag = profile.tag(profile.find(name).unwrap());
        let [manual, automatic] = [manual, automatic].map(super::value);
        assert!(
            tag.is_urgent(&manual) && !tag.is_urgent(&automatic) && !tag.hazardous(),
            "{name}"
        );
        assert!(
            tag.supersedes(&manual, &automatic) && tag.supersedes(&automatic, &manual),
            "{name}"
        );
        assert!(!tag.supersedes(&manual, &manual), "{name}");
    }
}

#[test]
fn timing_rules() {
    for (name, expected) in [
        ("mps3000", [1000, 1000, 0]),
        ("mm453", [1000, 1000, 0]),
        ("mlc9000", [0, 0, 300]),
    ] {
        let timing = load(name, "").timing;
        assert_eq!(
            [timing.spacing, timing.after_write, timing.module_gap].map(|time| time.as_millis()),
            expected
        );
    }
}
