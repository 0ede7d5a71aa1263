//! For every writable tag, in random states of its instrument: what is encoded decodes to itself, and lies in range.

use std::collections::BTreeSet;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::{Device, value};
use crate::model::{Kind, Quality, TagIndex, TagMeta, Value, ValueType};
use crate::profile::{BitField, Limits, Tag};

struct Trial {
    device: Device,
    random: TestRng,
}

fn number(value: &Option<Value>) -> Option<Decimal> {
    value.as_ref()?.as_decimal()
}

fn any_limits(tag: &Tag, test: fn(&Limits) -> bool) -> bool {
    tag.cases.iter().filter_map(|case| case.limits.as_deref()).any(test)
}

impl Trial {
    /// Every tag starts with its first choice, or 0.
    fn new(profile: &str, options: &str) -> Self {
        let mut device = Device::new(profile, options);
        for index in 0..device.values.len() {
            let tag = device.profile.tag(index);
            let Some(wire) = tag.wire().filter(|wire| device.data(wire.span).is_none()) else {
                continue;
            };
            let count = tag.choices.first().map_or(0, |(_, code)| *code);
            let data = wire
                .coding
                .store(wire.span, wire.coding.raw_of_count(count.into(), 0).unwrap_or(0));
            device.put(wire.span, &data);
        }
        Self {
            device,
            random: TestRng::deterministic_rng(RngAlgorithm::ChaCha),
        }
    }

    fn below(&mut self, count: usize) -> usize {
        self.random.next_u32() as usize % count
    }

    fn meta(&self, index: TagIndex) -> TagMeta {
        self.device.profile.meta(index, &self.device.values)
    }

    /// Values that the tag's meta offers: all of them, or both ends, the special ones and some between.
    fn offered(&mut self, index: TagIndex) -> Vec<Value> {
        let (meta, tag) = (self.meta(index), self.device.profile.tag(index));
        match tag.value_type() {
            ValueType::Boolean => return vec![Value::Bool(false), Value::Bool(true)],
            ValueType::Choice => return tag.choices.iter().map(|(name, _)| Value::Text(name.clone())).collect(),
            _ => {}
        }
        let (Some(min), Some(max)) = (number(&meta.min), number(&meta.max)) else {
            return Vec::new();
        };
        // Hundredths below 10,000 are all distinct as 32-bit floats.
        let step = number(&meta.step).unwrap_or(Decimal::new(1, 2));
        // A limit taken from another tag may have kept the decimals of an earlier input type.
        let (first, last) = ((min / step).ceil(), (max / step).floor());
        let Some(steps) = (last - first).to_usize().filter(|_| first <= last) else {
            return Vec::new();
        };
        let picks = [
            0,
            steps,
            self.below(steps + 1),
            self.below(steps + 1),
            self.below(steps + 1),
        ];
        let picks = picks.map(|pick| Value::decimal((first + Decimal::from(pick)) * step));
        picks
            .into_iter()
            .chain(meta.special.into_iter().map(|(_, special)| special))
            .collect()
    }

    /// Gives the tags that others depend on new values.
    fn scramble(&mut self) {
        for index in 0..self.device.profile.tags().len() {
            let profile = &self.device.profile;
            if profile.tag(index).writing.is_none()
                || profile.meta_dependents(index).len() + profile.dependents(index).len() == 0
            {
                continue;
            }
            let offered = self.offered(index);
            let pick = self.below(offered.len().max(1));
            if let Some(Ok((span, data))) = offered.get(pick).map(|value| self.device.encode(index, value)) {
                self.device.put(span, &data);
            }
        }
    }

    /// Whether any value went through.
    fn returns_what_is_offered(&mut self, index: TagIndex) -> bool {
        let mut any = false;
        for value in self.offered(index) {
            let Device { profile, values, .. } = &self.device;
            let tag = profile.tag(index);
            let (span, data) = match self.device.encode(index, &value) {
                Ok(written) => written,
                Err(rejection) => {
                    let has_rules = any_limits(tag, |limits| limits.rules.is_some() || limits.except.is_some())
                        || !tag.requirements().is_empty();
                    assert!(has_rules || values[index] == Err(Quality::NotApplicable), "{rejection}");
                    continue;
                }
            };
            let holder = profile.tag(profile.target(index, values).unwrap_or(index));
            let wire = holder.wire().unwrap();
            assert_eq!(data.len(), span.bytes(), "{} as {value}", tag.name);
            let raw = wire.coding.load(span.space, &data).unwrap();
            assert_eq!(holder.convert(wire, raw, values), Ok(value), "{}", tag.name);
            if let Some(BitField { lowest, bits }) = wire.coding.field {
                let old = wire.coding.load(span.space, &self.device.data(span).unwrap()).unwrap();
                assert_eq!(
                    (raw ^ old) & !(((1 << bits) - 1) << lowest),
                    0,
                    "{} changed its neighbours",
                    tag.name
                );
            }
            any = true;
        }
        any
    }

    fn refuses_the_rest(&mut self, index: TagIndex) {
        let meta = self.meta(index);
        let mut outside = ["", "no_such_choice", "1e30", "-1e300", "18446744073709551615"]
            .map(value)
            .to_vec();
        if self.device.profile.tag(index).value_type() != ValueType::Number {
            outside.extend([0, 1].map(Value::Int));
        } else if let (Some(min), Some(max)) = (number(&meta.min), number(&meta.max)) {
            let step = number(&meta.step).unwrap_or(Decimal::new(1, 6));
            let (far, wrap) = (
                step * Decimal::from(1 + self.below(100_000)),
                step * Decimal::from(1 << 16),
            );
            outside.extend([min - step, max + step, min - far, max + far, max + wrap].map(Value::decimal));
            outside.extend(
                meta.step
                    .iter()
                    .map(|_| Value::decimal((min / step).ceil() * step + step / Decimal::TWO)),
            );
            outside.push(Value::Bool(true));
        } else {
            outside.push(Value::Int(1));
        }
        for value in outside
            .iter()
            .filter(|value| meta.special.iter().all(|(_, special)| special != *value))
        {
            assert!(
                self.device.encode(index, value).is_err(),
                "{} took {value}",
                self.device.profile.tag(index).name
            );
        }
    }

    fn run(mut self, states: usize) {
        let tags = self.device.profile.tags().iter().enumerate();
        let writable: Vec<_> = tags
            .filter(|(_, tag)| tag.writing.is_some() && tag.kind != Kind::Command)
            .map(|(index, _)| index)
            .collect();
        let mut untried: BTreeSet<_> = writable
            .iter()
            .map(|index| self.device.profile.tag(*index).name.clone())
            .collect();
        assert!(!untried.is_empty());
        for _ in 0..states {
            self.scramble();
            for &index in &writable {
                if self.returns_what_is_offered(index) {
                    untried.remove(&self.device.profile.tag(index).name);
                }
                self.refuses_the_rest(index);
            }
        }
        assert!(untried.is_empty(), "never written: {untried:?}");
    }
}

#[test]
fn mps3000() {
    let mut trial = Trial::new("mps3000", "");
    // Settings 15 and 16 fit every starting method.
    trial.device.holding(14, &[30, 20]);
    trial.run(12);
}

#[test]
fn mm453() {
    for options in [
        "cards = ['pt100', 'pt1000', 'tck', 'tck', 'pt1000', 'pt100']",
        "counts_per_degree = 10",
    ] {
        let mut trial = Trial::new("mm453", options);
        trial
            .device
            .holding(25, &[0x11; 24])
            .holding(73, &[250; 24])
            .holding(97, &[279; 24]);
        trial.run(6);
    }
}

#[test]
fn mpt91() {
    Trial::new("mpt91", "").run(60);
    Trial::new("mpt91", "programs = true").run(10);
}

#[test]
fn mpt91_modbus() {
    Trial::new("mpt91-modbus", "").run(80);
}

#[test]
fn mrs01() {
    for variant in ["1xxx", "2xxx", "3xxx"] {
        Trial::new("mrs01", &format!("variant = '{variant}'")).run(4);
    }
}

#[test]
fn mlc9000() {
    for module in [
        "Z1200", "Z1300", "Z1301", "Z3611", "Z3621", "Z3651", "Z4610", "Z4620", "Z4660",
    ] {
        let options = format!("modules = ['{module}']\nlinear = {{ 'm1.loop1' = {{ scale = 0.25, unit = 'bar' }} }}");
        Trial::new("mlc9000", &options).run(12);
    }
}

#[test]
fn a_users_tags_of_every_type() {
    let types = ["u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64"];
    let tags = types.iter().enumerate().flat_map(|(at, wire_type)| {
        [("ABCD", 0.1), ("CDAB", -0.5), ("BADC", 0.125), ("DCBA", 1.0)]
            .into_iter()
            .enumerate()
            .map(move |(n, (order, scale))| {
                let address = 16 * at + 4 * n;
                let keys = format!("address = {address}\ntype = '{wire_type}'\norder = '{order}'");
                format!("[[tag]]\nname = 'x{address}'\n{keys}\nscale = {scale}\naccess = 'rw'\nmin = -500\nmax = 500\n")
            })
    });
    Trial::new(&tags.collect::<String>(), "").run(20);
}
