//! From raws to readings, units and limits.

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
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Missing {
    pub tag: TagIndex,
    pub quality: Quality,
}

/// A tag's cases, applied to the present values.
pub(super) struct AppliedCases<'a> {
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
    /// A tag that must be known before a raw can be converted.
    pub meaning_unknown: Option<Missing>,
    /// A tag that must be known before a write can be checked.
    pub limits_unknown: Option<Missing>,
    /// The range is known, although the unit may not be.
    pub range_known: bool,
}

impl Condition {
    /// One false clause makes it false, even if the subject of another clause is unknown.
    pub(super) fn test(&self, raw: Option<(Coding, u64)>, values: &dyn Values) -> Result<bool, Missing> {
        let mut missing = None;
        for clause in &self.0 {
            let holds = match clause.subject.map(|subject| (subject, values.get(subject))) {
                None => {
                    raw.is_some_and(|(coding, raw)| clause.any_of.iter().any(|pattern| coding.matches(raw, pattern)))
                }
                Some((_, Ok(value))) => clause.any_of.contains(value),
                Some((subject, Err(quality))) => {
                    missing.get_or_insert(Missing { tag: subject, quality });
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
    pub(super) fn apply_cases(&self, values: &dyn Values) -> AppliedCases<'_> {
        let mut applied = AppliedCases {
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
                    applied.limits_unknown = Some(missing);
                    applied.range_known &= !case.moves_range();
                    applied.meaning_unknown = applied.meaning_unknown.or(case.converts().then_some(missing));
                    continue;
                }
            }
            applied.scale = case.scale.unwrap_or(applied.scale);
            applied.offset = case.offset.unwrap_or(applied.offset);
            applied.unit = case.unit.as_ref().or(applied.unit);
            applied.invert = case.invert.or(applied.invert);
            applied.target = case.target.or(applied.target);
            if let Some(limits) = &case.limits {
                applied.locked = limits.locked.unwrap_or(applied.locked);
                applied.decimals = limits.decimals.unwrap_or(applied.decimals);
                applied.min = limits.min.as_deref().unwrap_or(applied.min);
                applied.max = limits.max.as_deref().unwrap_or(applied.max);
                applied.step = limits.step.or(applied.step);
                applied.special = limits.special.as_deref().unwrap_or(applied.special);
                applied.rules = limits.rules.as_deref().unwrap_or(applied.rules);
                applied.except = limits.except.as_deref().unwrap_or(applied.except);
            }
        }
        match self.wire().and_then(|wire| wire.divisor) {
            Some(Operand::Fixed(divisor)) => applied.divisor = divisor,
            Some(Operand::Tag(tag)) => match decimal(values, tag) {
                Ok(divisor) => applied.divisor = divisor,
                Err(missing) => {
                    applied.meaning_unknown = Some(missing);
                    applied.limits_unknown = Some(missing);
                    applied.range_known = false;
                }
            },
            None => {}
        }
        applied
    }

    fn inverts(&self, wire: &Wire, values: &dyn Values) -> Result<bool, Quality> {
        if self.cases.iter().all(|case| case.invert.is_none()) {
            return Ok(wire.coding.invert);
        }
        let applied = self.apply_cases(values);
        applied
            .meaning_unknown
            .map_or(Ok(applied.invert.unwrap_or(wire.coding.invert)), |_| {
                Err(Quality::Unread)
            })
    }

    /// The value that `raw` stands for. The tag's quality rules are not applied.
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
                choice
                    .map(|(name, _)| Value::Text(name.clone()))
                    .ok_or(Quality::Invalid)
            }
            _ => {
                let applied = self.apply_cases(values);
                match applied.meaning_unknown {
                    Some(_) => Err(Quality::Unread),
                    None => applied.engineering(wire, number).ok_or(Quality::Invalid),
                }
            }
        }
    }
}

impl AppliedCases<'_> {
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
            scaled
                .checked_add(self.offset)?
                .checked_div(self.divisor)
                .map(Value::decimal)
        };
        // Only a float is ever too large or too small for a decimal.
        exactly().or_else(|| {
            let scaled = (float - wire.zero as f64) * self.scale.to_f64()?;
            let noisy = (scaled + self.offset.to_f64()?) / self.divisor.to_f64()?;
            Value::float(format!("{noisy:.14e}").parse().ok()?)
        })
    }

    /// The unscaled number for `count`. One count of Mect's decimal text is one in its last digit.
    fn counted(&self, wire: &Wire, count: i128) -> Option<Decimal> {
        let decimals = if wire.coding.wire_type == WireType::Decimal {
            self.decimals
        } else {
            0
        };
        Decimal::try_from_i128_with_scale(count, decimals.into()).ok()
    }

    /// The size of this many counts in engineering units.
    pub(super) fn size_of(&self, wire: &Wire, counts: i64) -> Option<Decimal> {
        self.counted(wire, counts.into())?
            .checked_mul(self.scale.abs())?
            .checked_div(self.divisor.abs())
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
            Bound::Tag(tag) => Some(
                values
                    .get(*tag)
                    .map_err(|quality| Missing { tag: *tag, quality })?
                    .clone(),
            ),
            Bound::Lower(tags) => pair(*tags).map(|(a, b)| Some(Value::decimal(a.min(b))))?,
            Bound::Higher(tags) => pair(*tags).map(|(a, b)| Some(Value::decimal(a.max(b))))?,
            Bound::Distance(tags, times) => {
                let (a, b) = pair(*tags)?;
                a.checked_sub(b)
                    .and_then(|span| span.abs().checked_mul(*times))
                    .map(Value::decimal)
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

/// Replaces `limit` by `other` if `other` compares to it as `tighter`.
fn narrow(limit: &mut Option<Value>, other: Option<Value>, tighter: Ordering) {
    if let Some(other) = other
        && limit.as_ref().is_none_or(|limit| other.compare(limit) == Some(tighter))
    {
        *limit = Some(other);
    }
}

pub(super) fn decimal(values: &dyn Values, tag: TagIndex) -> Result<Decimal, Missing> {
    values
        .get(tag)
        .and_then(|value| value.as_decimal().ok_or(Quality::Invalid))
        .map_err(|quality| Missing { tag, quality })
}

impl Profile {
    /// A tag's reading, from its `raw` if it is on the wire, and from the other tags.
    pub fn evaluate(&self, index: TagIndex, raw: Result<u64, Quality>, values: &dyn Values) -> Reading {
        let tag = self.tag(index);
        for rule in &tag.quality {
            let own = tag.wire().map(|wire| raw.map(|raw| (wire.coding, raw))).transpose()?;
            if rule.when.test(own, values).map_err(|missing| missing.quality)? {
                return Err(rule.quality);
            }
        }
        // A profile can give a date or a derived tag a type that its value does not have.
        let if_it_fits = |value: Value| {
            if tag.data_type.holds(&value) {
                Ok(value)
            } else {
                Err(Quality::Invalid)
            }
        };
        let reading = match &tag.origin {
            Origin::Wire(wire) => tag.convert(wire, raw?, values),
            Origin::Target => values.get(self.target(index, values).ok_or(Quality::Unread)?).cloned(),
            Origin::Date(parts) => date(parts, values).and_then(if_it_fits),
            Origin::Derived => self.driver.derive(index, values).and_then(if_it_fits),
            Origin::Limit(_) => Err(Quality::Unread),
            Origin::Command => Err(Quality::NotApplicable),
        };
        debug_assert!(
            reading.iter().all(|value| tag.data_type.holds(value)),
            "{}: {reading:?}",
            tag.name
        );
        if let (Some(plausible), Ok(value)) = (&tag.plausible, &reading) {
            plausible.check(tag, value, values)?;
        }
        reading
    }

    /// The other tag that this one's writes go to, if any, and if that is known yet.
    pub fn target(&self, index: TagIndex, values: &dyn Values) -> Option<TagIndex> {
        let applied = self.tag(index).apply_cases(values);
        applied.target.filter(|_| applied.meaning_unknown.is_none())
    }

    pub fn meta(&self, index: TagIndex, values: &dyn Values) -> TagMeta {
        let tag = self.tag(index);
        let applied = tag.apply_cases(values);
        let mut meta = match applied.target {
            Some(target) => self.meta(target, values),
            None => TagMeta {
                settled: true,
                ..TagMeta::default()
            },
        };
        meta.locked |= applied.locked;
        meta.settled &= applied.limits_unknown.is_none();
        if applied.meaning_unknown.is_none() && applied.unit.is_some() {
            meta.unit = applied.unit.filter(|unit| !unit.is_empty()).cloned();
        }
        let target_has_range = |target: TagIndex| {
            let applied = self.tag(target).apply_cases(values);
            applied.range_known && applied.range(self.tag(target), values).is_ok()
        };
        if tag.value_type() != ValueType::Number || !applied.range_known || !applied.target.is_none_or(target_has_range)
        {
            return meta;
        }
        let Ok([min, max]) = applied.range(tag, values) else {
            return TagMeta { settled: false, ..meta };
        };
        narrow(
            &mut meta.min,
            min.filter(|_| applied.target.is_none() || !applied.min.is_empty()),
            Ordering::Greater,
        );
        narrow(
            &mut meta.max,
            max.filter(|_| applied.target.is_none() || !applied.max.is_empty()),
            Ordering::Less,
        );
        if let Some(writing) = &tag.writing {
            narrow(&mut meta.min, writing.site_min.clone(), Ordering::Greater);
            narrow(&mut meta.max, writing.site_max.clone(), Ordering::Less);
            if applied.target.is_none() {
                let count = tag.wire().filter(|wire| !wire.coding.wire_type.is_float());
                meta.step = applied.step.or_else(|| applied.size_of(count?, 1)).map(Value::decimal);
                meta.special = applied.special.to_vec();
            }
        }
        meta
    }
}

fn date(parts: &[TagIndex; 5], values: &dyn Values) -> Reading {
    let mut numbers = [0; 5];
    for (number, part) in numbers.iter_mut().zip(parts) {
        let Value::Int(value @ 0..=9999) = *values.get(*part)? else {
            return Err(Quality::Invalid);
        };
        *number = value as i16;
    }
    let [year, rest @ ..] = numbers;
    let [month, day, hour, minute] = rest.map(|number| i8::try_from(number).unwrap_or(-1));
    let year = if year < 100 { year + 2000 } else { year };
    let date = jiff::civil::DateTime::new(year, month, day, hour, minute, 0, 0).map_err(|_| Quality::Invalid)?;
    Ok(Value::text(&date.strftime("%Y-%m-%dT%H:%M").to_string()))
}
