//! The lowest and highest allowed value of every writable tag goes to its simulator and is read back.

use super::*;
use crate::model::{Kind, Quality, Reading, ValueType, WriteState};
use crate::sim::mrs01::Variant;
use crate::sim::{Instrument, Mlc9000, Mm453, Mps3000, Mpt91, Mrs01, mm453};

/// What the instrument holds now, as a write would be checked against it.
fn readings(device: &Device) -> Vec<Reading> {
    device.state().tags.iter().map(|cell| cell.reading().cloned()).collect()
}

/// The ends of a tag's range, moved inwards as far as the rules between tags demand. Every choice is an end.
fn extremes(device: &Device, index: usize) -> Vec<Value> {
    let (profile, values) = (device.profile(), readings(device));
    let (tag, meta) = (profile.tag(index), profile.meta(index, &values));
    let allowed = |value: &Value| profile.encode(index, value, &values).is_ok();
    let candidates = match (tag.value_type(), meta.min.as_ref().zip(meta.max.as_ref())) {
        (ValueType::Boolean, _) => vec![Value::Bool(true), Value::Bool(false)],
        (ValueType::Choice, _) => tag.choices.iter().map(|(name, _)| Value::Text(name.clone())).collect(),
        (_, None) => Vec::new(),
        (_, Some((min, max))) => {
            let step = meta.step.as_ref().map_or(Some(1.into()), Value::as_decimal).unwrap();
            let inwards = |end: &Value, step: rust_decimal::Decimal| {
                let end = end.as_decimal().unwrap();
                (0..70_000)
                    .map(|steps: i32| Value::decimal(end + step * rust_decimal::Decimal::from(steps)))
                    .find(allowed)
            };
            [inwards(min, step), inwards(max, -step)]
                .into_iter()
                .flatten()
                .chain(meta.special.into_iter().map(|(_, special)| special))
                .collect()
        }
    };
    candidates.into_iter().filter(allowed).collect()
}

/// Returns the writable tags that took no value as the instrument is set up.
fn write_extremes<T: Instrument + Clone + 'static>(fresh: T, profile: &str, options: &str) -> Vec<String> {
    let all = alone(fresh.clone(), profile, options).0.plant.device("it").unwrap();
    let writable = |tag: &&crate::profile::Tag| tag.writing.is_some() && tag.kind != Kind::Command;
    let names: Vec<_> = all.tags().iter().filter(writable).map(|tag| &*tag.name).collect();
    let (mut bench, instrument) = alone(fresh.clone(), profile, &format!("writable = {names:?}\n{options}"));
    let device = bench.plant.device("it").unwrap();
    let settle = |bench: &mut Bench| {
        let awaited = |(tag, cell): (&crate::profile::Tag, &crate::live::TagState)| {
            cell.quality == Quality::Unread && tag.poll != crate::profile::Poll::Demand
        };
        bench.run_until(900.0, |_| !device.tags().iter().zip(&device.state().tags).any(awaited));
    };
    settle(&mut bench);
    let mut unwritten = Vec::new();
    for name in names {
        let (path, index) = (format!("it/{name}"), device.profile().find(name).unwrap());
        let before = readings(&device)[index].clone();
        let values = extremes(&device, index);
        if values.is_empty() {
            unwritten.push(name.to_owned());
        }
        // The first value goes back last, so that every tag meets the same set-up.
        let back = before
            .ok()
            .filter(|value| device.profile().encode(index, value, &readings(&device)).is_ok());
        for value in values.into_iter().chain(back) {
            let id = bench.order(&path, value.clone());
            let ending = bench.ending(id);
            assert_eq!(
                ending.state,
                WriteState::Confirmed,
                "{profile}: {value} to {name}: {ending:?}"
            );
            settle(&mut bench);
            bench.expect(3.0, &path, &value.to_string());
        }
        bench.frames.clear();
    }
    instrument.lock().common().assert_no_violations();
    unwritten
}

#[test]
fn mps3000() {
    let mut two_speeds = Mps3000::new(5);
    two_speeds.settings[14] = 3;
    let unwritten = write_extremes(two_speeds, "mps3000", "");
    let with_one_speed = write_extremes(Mps3000::new(5), "mps3000", "");
    assert!(
        !unwritten.iter().any(|name| with_one_speed.contains(name)),
        "{unwritten:?} {with_one_speed:?}"
    );
}

#[test]
fn mm453() {
    let monitor = Mm453::with_cards(
        3,
        &[mm453::Card::Pt100, mm453::Card::Pt1000, mm453::Card::Tck].repeat(2),
    );
    let cards = format!("options.cards = {:?}", ["pt100", "pt1000", "tck"].repeat(2));
    assert_eq!(write_extremes(monitor, "mm453", &cards), [""; 0]);
}

#[test]
fn mpt91() {
    assert_eq!(
        write_extremes(Mpt91::mect(1), "mpt91", "options.programs = true"),
        [""; 0]
    );
    assert_eq!(write_extremes(Mpt91::modbus(1), "mpt91-modbus", ""), [""; 0]);
}

#[test]
fn mrs01() {
    for (variant, name) in [
        (Variant::Basic, "1xxx"),
        (Variant::Programs, "2xxx"),
        (Variant::Clock, "3xxx"),
    ] {
        assert_eq!(
            write_extremes(
                Mrs01::new(2, variant),
                "mrs01",
                &format!("options.variant = \"{name}\"")
            ),
            [""; 0]
        );
    }
}

#[test]
fn mlc9000() {
    for module in [
        "Z1200", "Z1300", "Z1301", "Z3611", "Z3621", "Z3651", "Z4610", "Z4620", "Z4660",
    ] {
        let unwritten = write_extremes(
            Mlc9000::new(96, &[module]),
            "mlc9000",
            &format!("options.modules = [\"{module}\"]"),
        );
        assert_eq!(unwritten, [""; 0], "{module}");
    }
}
