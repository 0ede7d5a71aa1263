//! From raws to readings and forms.

use std::cmp::Ordering;
use std::sync::Arc;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::coding::{Coding, Number, WireType};
use super::{Bound, Condition, Operand, Origin, Profile, Rule, Tag, Wire};
use crate::model::{Quality, Reading, TagIndex, TagMeta, Value, ValueType};

/// The present values of a device's tags.
pub trait Values {
    fn get(&self, tag: TagIndex) -> Result<&Value, Quality>;
}

impl Values for Vec<Reading> {
    fn get(&self, tag: TagIndex) -> Result<&Value, Quality> {
        self[tag].as_ref().map_err(|quality| *quality)
    }
}

/// A tag that is needed and has no value, and why.
pub(super) type Missing = (TagIndex, Quality);

/// A tag's cases, applied to the present values.
pub(super) struct Setup<'a> {
    pub scale: Decimal,
    pub offset: Decimal,
    pub divisor: Decimal,
    pub unit: Option<&'a Arc<str>>,
    pub invert: Option<bool>,
    pub target: Option<TagIndex>,
    pub locked: bool,
    pub decimals: u8,
    pub min: &'a [Bound],
    pub max: &'a [Bound],
    pub step: Option<Decimal>,
    pub special: &'a [(Arc<str>, Value)],
    pub rules: &'a [Rule],
    pub except: &'a [Value],
    /// What keeps a raw from being understood.
    pub meaning_unknown: Option<Missing>,
    /// What keeps a write from being checked.
    pub limits_unknown: Option<Missing>,
    /// Whatever is still unknown bears on the unit alone.
    pub range_known: bool,
}

impl Condition {
    /// A clause that is false settles it, even if another's subject is unknown.
    pub(super) fn test(&self, raw: Option<(Coding, u64)>, values: &dyn Values) -> Result<bool, Missing> {
        let mut missing = None;
        for clause in &self.0 {
            let holds = match clause.subject.map(|subject| (subject, values.get(subject))) {
                None => {
                    raw.is_some_and(|(coding, raw)| clause.any_of.iter().any(|pattern| coding.matches(raw, pattern)))
                }
                Some((_, Ok(value))) => clause.any_of.contains(value),
                Some((subject, Err(quality))) => {
                    missing.get_or_insert((subject, quality));
                    true
                }
            };
            if !holds {
                return Ok(false);
            }
        }
        missing.map_or(Ok(true), Err)
    }

    pub fn holds(&self, values: &dyn Values) -> bool {
        self.test(None, values) == Ok(true)
    }
}

impl Tag {
    pub(super) fn setup(&self, values: &dyn Values) -> Setup<'_> {
        let mut setup = Setup {
            scale: Decimal::ONE,
            offset: Decimal::ZERO,
            divisor: Decimal::ONE,
            unit: None,
            invert: None,
            target: None,
            locked: false,
            decimals: 0,
            min: &[],
            max: &[],
            step: None,
            special: &[],
            rules: &[],
            except: &[],
            meaning_unknown: None,
            limits_unknown: None,
            range_known: true,
        };
        for case in &self.cases {
            match case.when.test(None, values) {
                Ok(true) => {}
                Ok(false) => continue,
                Err(missing) => {
                    setup.limits_unknown = Some(missing);
                    setup.range_known &= !case.moves_range();
                    setup.meaning_unknown = setup.meaning_unknown.or(case.converts().then_some(missing));
                    continue;
                }
            }
            setup.scale = case.scale.unwrap_or(setup.scale);
            setup.offset = case.offset.unwrap_or(setup.offset);
            setup.unit = case.unit.as_ref().or(setup.unit);
            setup.invert = case.invert.or(setup.invert);
            setup.target = case.target.or(setup.target);
            if let Some(limits) = &case.limits {
                setup.locked = limits.locked.unwrap_or(setup.locked);
                setup.decimals = limits.decimals.unwrap_or(setup.decimals);
                setup.min = limits.min.as_deref().unwrap_or(setup.min);
                setup.max = limits.max.as_deref().unwrap_or(setup.max);
                setup.step = limits.step.or(setup.step);
                setup.special = limits.special.as_deref().unwrap_or(setup.special);
                setup.rules = limits.rules.as_deref().unwrap_or(setup.rules);
                setup.except = limits.except.as_deref().unwrap_or(setup.except);
            }
        }
        match self.wire().and_then(|wire| wire.divisor) {
            Some(Operand::Fixed(divisor)) => setup.divisor = divisor,
            Some(Operand::Tag(tag)) => match decimal(values, tag) {
                Ok(divisor) => setup.divisor = divisor,
                Err(missing) => {
                    (setup.meaning_unknown, setup.limits_unknown) = (Some(missing), Some(missing));
                    setup.range_known = false;
                }
            },
            None => {}
        }
        setup
    }

    fn inverts(&self, wire: &Wire, values: &dyn Values) -> Result<bool, Quality> {
        if self.cases.iter().all(|case| case.invert.is_none()) {
            return Ok(wire.coding.invert);
        }
        let setup = self.setup(values);
        setup.meaning_unknown.map_or(Ok(setup.invert.unwrap_or(wire.coding.invert)), |_| Err(Quality::Unread))
    }

    /// What `raw` stands for, whatever the tag's quality rules make of it.
    pub fn convert(&self, wire: &Wire, raw: u64, values: &dyn Values) -> Reading {
        let number = wire.coding.number(raw);
        match (self.value_type(), number) {
            (ValueType::Boolean, _) => {
                let is_set = number.value().ok_or(Quality::Invalid)? != Value::Int(0);
                Ok(Value::Bool(is_set != self.inverts(wire, values)?))
            }
            (ValueType::Choice, _) => {
                let code = number.value();
                let choice = self.choices.iter().find(|(_, known)| Some(Value::Int(*known)) == code);
                choice.map(|(name, _)| Value::Text(name.clone())).ok_or(Quality::Invalid)
            }
            _ => {
                let setup = self.setup(values);
                match setup.meaning_unknown {
                    Some(_) => Err(Quality::Unread),
                    None => setup.engineering(wire, number).ok_or(Quality::Invalid),
                }
            }
        }
    }
}

impl Setup<'_> {
    pub(super) fn is_plain(&self, wire: &Wire) -> bool {
        wire.zero == 0 && self.offset.is_zero() && self.scale == Decimal::ONE && self.divisor == Decimal::ONE
    }

    pub(super) fn engineering(&self, wire: &Wire, number: Number) -> Option<Value> {
        let plain = number.value()?;
        if self.is_plain(wire) {
            return Some(plain);
        }
        let float = plain.as_f64()?;
        let exactly = || {
            // A decimal has 28 places, too few for the digits of a tiny float.
            let scaled = plain
                .as_decimal()
                .filter(|_| float == 0.0 || float.abs() >= 1e-9)?
                .checked_sub(wire.zero.into())?
                .checked_mul(self.scale)?;
            scaled.checked_add(self.offset)?.checked_div(self.divisor).map(Value::decimal)
        };
        // Only a float is ever too large or too small for a decimal.
        exactly().or_else(|| {
            let scaled = (float - wire.zero as f64) * self.scale.to_f64()?;
            let noisy = (scaled + self.offset.to_f64()?) / self.divisor.to_f64()?;
            Value::float(format!("{noisy:.14e}").parse().ok()?)
        })
    }

    /// What `count` counts on the wire are as a number there.
    fn counted(&self, wire: &Wire, count: i128) -> Option<Decimal> {
        let decimals = if wire.coding.wire_type == WireType::Decimal { self.decimals } else { 0 };
        Decimal::try_from_i128_with_scale(count, decimals.into()).ok()
    }

    /// The size of so many counts in engineering units.
    pub(super) fn size_of(&self, wire: &Wire, counts: i64) -> Option<Decimal> {
        self.counted(wire, counts.into())?.checked_mul(self.scale.abs())?.checked_div(self.divisor.abs())
    }

    pub(super) fn bound(
        &self,
        wire: Option<&Wire>,
        bound: &Bound,
        values: &dyn Values,
    ) -> Result<Option<Value>, Missing> {
        let pair = |[a, b]: [TagIndex; 2]| Ok((decimal(values, a)?, decimal(values, b)?));
        Ok(match bound {
            Bound::Fixed(value) => Some(value.clone()),
            Bound::Counts(counts) => wire.and_then(|wire| self.size_of(wire, *counts)).map(Value::decimal),
            Bound::Tag(tag) => Some(values.get(*tag).map_err(|quality| (*tag, quality))?.clone()),
            Bound::Lower(tags) => pair(*tags).map(|(a, b)| Some(Value::decimal(a.min(b))))?,
            Bound::Higher(tags) => pair(*tags).map(|(a, b)| Some(Value::decimal(a.max(b))))?,
            Bound::Span(tags, times) => {
                let (a, b) = pair(*tags)?;
                a.checked_sub(b).and_then(|span| span.abs().checked_mul(*times)).map(Value::decimal)
            }
        })
    }

    /// The instrument's own limits: the profile's, and for a writable tag what its type can hold.
    pub(super) fn range(&self, tag: &Tag, values: &dyn Values) -> Result<[Option<Value>; 2], Missing> {
        let mut range = [None, None];
        if let Some(wire) = tag.wire().filter(|_| tag.writing.is_some())
            && let Some((lowest, highest)) = wire.coding.counts(self.decimals)
        {
            range = [lowest, highest].map(|count| self.engineering(wire, Number::Exact(self.counted(wire, count)?)));
            if self.scale.is_sign_negative() != self.divisor.is_sign_negative() {
                range.reverse();
            }
        }
        for bound in self.min {
            narrow(&mut range[0], self.bound(tag.wire(), bound, values)?, Ordering::Greater);
        }
        for bound in self.max {
            narrow(&mut range[1], self.bound(tag.wire(), bound, values)?, Ordering::Less);
        }
        Ok(range)
    }
}

/// Replaces `limit` by `other` if that lies on the side `tighter` of it.
fn narrow(limit: &mut Option<Value>, other: Option<Value>, tighter: Ordering) {
    if let Some(other) = other
        && limit.as_ref().is_none_or(|limit| other.compare(limit) == Some(tighter))
    {
        *limit = Some(other);
    }
}

pub(super) fn decimal(values: &dyn Values, tag: TagIndex) -> Result<Decimal, Missing> {
    values.get(tag).and_then(|value| value.as_decimal().ok_or(Quality::Invalid)).map_err(|quality| (tag, quality))
}

impl Profile {
    /// A tag's reading, from its `raw` if it is on the wire, and from the other tags.
    pub fn evaluate(&self, index: TagIndex, raw: Result<u64, Quality>, values: &dyn Values) -> Reading {
        let tag = self.tag(index);
        for rule in &tag.quality {
            let own = tag.wire().map(|wire| raw.map(|raw| (wire.coding, raw))).transpose()?;
            if rule.when.test(own, values).map_err(|(_, quality)| quality)? {
                return Err(rule.quality);
            }
        }
        // A profile can give a date or a derived tag a type that its value does not have.
        let if_it_fits = |value: Value| if tag.data_type.holds(&value) { Ok(value) } else { Err(Quality::Invalid) };
        let reading = match &tag.origin {
            Origin::Wire(wire) => tag.convert(wire, raw?, values),
            Origin::Target => values.get(self.target(index, values).ok_or(Quality::Unread)?).cloned(),
            Origin::Date(parts) => date(parts, values).and_then(if_it_fits),
            Origin::Derived => self.driver.derive(index, values).and_then(if_it_fits),
            Origin::Limit(_) => Err(Quality::Unread),
            Origin::Command => Err(Quality::NotApplicable),
        };
        debug_assert!(reading.iter().all(|value| tag.data_type.holds(value)), "{}: {reading:?}", tag.name);
        if let (Some(plausible), Ok(value)) = (&tag.plausible, &reading) {
            plausible.check(tag, value, values)?;
        }
        reading
    }

    /// The other tag that this one's writes go to, if any, and if that is known yet.
    pub fn target(&self, index: TagIndex, values: &dyn Values) -> Option<TagIndex> {
        let setup = self.tag(index).setup(values);
        setup.target.filter(|_| setup.meaning_unknown.is_none())
    }

    pub fn meta(&self, index: TagIndex, values: &dyn Values) -> TagMeta {
        let tag = self.tag(index);
        let setup = tag.setup(values);
        let mut meta = match setup.target {
            Some(target) => self.meta(target, values),
            None => TagMeta { settled: true, ..TagMeta::default() },
        };
        meta.locked |= setup.locked;
        meta.settled &= setup.limits_unknown.is_none();
        if setup.meaning_unknown.is_none() && setup.unit.is_some() {
            meta.unit = setup.unit.filter(|unit| !unit.is_empty()).cloned();
        }
        let target_has_range = |target: TagIndex| {
            let setup = self.tag(target).setup(values);
            setup.range_known && setup.range(self.tag(target), values).is_ok()
        };
        if tag.value_type() != ValueType::Number || !setup.range_known || !setup.target.is_none_or(target_has_range) {
            return meta;
        }
        let Ok([min, max]) = setup.range(tag, values) else { return TagMeta { settled: false, ..meta } };
        narrow(&mut meta.min, min.filter(|_| setup.target.is_none() || !setup.min.is_empty()), Ordering::Greater);
        narrow(&mut meta.max, max.filter(|_| setup.target.is_none() || !setup.max.is_empty()), Ordering::Less);
        if let Some(writing) = &tag.writing {
            narrow(&mut meta.min, writing.site_min.clone(), Ordering::Greater);
            narrow(&mut meta.max, writing.site_max.clone(), Ordering::Less);
            if setup.target.is_none() {
                let count = tag.wire().filter(|wire| !wire.coding.wire_type.is_float());
                meta.step = setup.step.or_else(|| setup.size_of(count?, 1)).map(Value::decimal);
                meta.special = setup.special.to_vec();
            }
        }
        meta
    }
}

fn date(parts: &[TagIndex; 5], values: &dyn Values) -> Reading {
    let mut numbers = [0; 5];
    for (number, part) in numbers.iter_mut().zip(parts) {
        let Value::Int(value @ 0..=9999) = *values.get(*part)? else { return Err(Quality::Invalid) };
        *number = value as i16;
    }
    let [year, rest @ ..] = numbers;
    let [month, day, hour, minute] = rest.map(|number| i8::try_from(number).unwrap_or(-1));
    let year = if year < 100 { year + 2000 } else { year };
    let date = jiff::civil::DateTime::new(year, month, day, hour, minute, 0, 0).map_err(|_| Quality::Invalid)?;
    Ok(Value::text(&date.strftime("%Y-%m-%dT%H:%M").to_string()))
}
