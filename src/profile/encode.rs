//! From a value that someone asks for to a raw, or to the reason why not. Nothing is rounded or clamped.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::coding::WireType;
use super::decode::{AppliedCases, Missing, Values};
use super::{Profile, QualityRule, Relation, Requirement, Rule, Tag, Wire};
use crate::model::RejectionKind::{Forbidden, Invalid, Unavailable};
use crate::model::{Kind, Quality, TagIndex, Value, ValueType, WriteRejection, text};

/// A value that may be written.
#[derive(Clone, Debug, PartialEq)]
pub struct Encoded {
    /// The tag that takes it: the one asked for, or that one's target.
    pub tag: TagIndex,
    /// Zero outside the tag's own bits.
    pub raw: u64,
    /// What the tag shows once the instrument holds it.
    pub value: Value,
}

impl Profile {
    /// FreshnessChecks `value` against everything that the profile and the site say, given the other tags' `values`.
    pub fn encode(&self, index: TagIndex, value: &Value, values: &dyn Values) -> Result<Encoded, WriteRejection> {
        let tag = self.tag(index);
        let name = &tag.name;
        let writing = tag
            .writing
            .as_ref()
            .ok_or_else(|| Forbidden.because(format!("{name} is read-only")))?;
        if tag.kind == Kind::Command {
            return match value {
                Value::Bool(true) => Ok(Encoded {
                    tag: index,
                    raw: 0,
                    value: value.clone(),
                }),
                _ => Err(Invalid.because(format!("{name} is a command; write true to it, not {value}"))),
            };
        }
        let value = &typed(tag, value)?;
        let applied = tag.apply_cases(values);
        let unit = applied.unit.map(|unit| format!(" {unit}")).unwrap_or_default();
        within(
            name,
            value,
            [&writing.site_min, &writing.site_max],
            unit.trim_end(),
            "this site's configuration",
        )?;
        if let Some(missing) = applied.limits_unknown {
            return Err(self.unknown_input(tag, missing));
        }
        if applied.locked {
            return Err(Forbidden.because(format!("{name} is read-only as the instrument is set up now")));
        }
        if let Some(quality) = self.out_of_use(index, values)? {
            return Err(Invalid.because(format!(
                "{name} is {quality} as the instrument is fitted and set up now"
            )));
        }
        if applied.except.contains(value) {
            let causes = tag
                .cases
                .iter()
                .flat_map(|case| case.when.subjects())
                .map(|subject| &self.tag(subject).name);
            let causes = text::list(causes.collect::<BTreeSet<_>>());
            let fix = if causes.is_empty() {
                String::new()
            } else {
                format!("; see {causes}")
            };
            return Err(Invalid.because(format!("{name} cannot be {value} as the instrument is set up now{fix}")));
        }
        if tag.value_type() == ValueType::Number && !applied.special.iter().any(|(_, special)| special == value) {
            self.check_number(tag, &applied, value, values, unit.trim_end())?;
        }
        if values.get(index) != Ok(value) {
            let mut requirements = writing
                .requires
                .iter()
                .filter(|requirement| requirement.values.contains(value));
            requirements.try_for_each(|requirement| self.check_requirement(tag, requirement, value, values))?;
        }
        if let Some(target) = applied.target {
            return self.encode(target, value, values);
        }
        let unfit = || Invalid.because(format!("{name} cannot hold exactly {value}"));
        let wire = tag.wire().ok_or_else(unfit)?;
        let raw = raw(tag, wire, &applied, value).ok_or_else(unfit)?;
        Ok(Encoded {
            tag: index,
            raw,
            value: tag.convert(wire, raw, values).map_err(|_| unfit())?,
        })
    }

    /// Whether the whole `word` is a code for "no value", according to the tag's quality rules.
    pub fn is_sentinel(&self, index: TagIndex, word: u64, values: &dyn Values) -> bool {
        let tag = self.tag(index);
        let Some(coding) = tag.wire().map(|wire| wire.coding) else {
            return false;
        };
        // A code that concerns only the tag's own bits says nothing about the other bits.
        let is_of_field = |rule: &QualityRule| {
            coding.field.is_some() && rule.when.test(Some((coding, coding.merge(!word, word))), values) == Ok(true)
        };
        let mut of_raw = tag
            .quality
            .iter()
            .filter(|rule| rule.when.0.iter().any(|clause| clause.subject.is_none()));
        word != 0 && of_raw.any(|rule| rule.when.test(Some((coding, word)), values) == Ok(true) && !is_of_field(rule))
    }

    /// The quality of a tag that is absent or not applicable. The rules are tested too, since the tag may be unread.
    fn out_of_use(&self, index: TagIndex, values: &dyn Values) -> Result<Option<Quality>, WriteRejection> {
        let tag = self.tag(index);
        for rule in &tag.quality {
            match (rule.quality, rule.when.test(None, values)) {
                (Quality::Absent | Quality::NotApplicable, Ok(true)) => return Ok(Some(rule.quality)),
                // Its address may mean something else now, with other limits.
                (Quality::NotApplicable, Err(missing)) => return Err(self.unknown_input(tag, missing)),
                _ => {}
            }
        }
        Ok(values
            .get(index)
            .err()
            .filter(|quality| matches!(quality, Quality::Absent | Quality::NotApplicable)))
    }

    fn check_number(
        &self,
        tag: &Tag,
        applied: &AppliedCases,
        value: &Value,
        values: &dyn Values,
        unit: &str,
    ) -> Result<(), WriteRejection> {
        let name = &tag.name;
        let [min, max] = applied
            .range(tag, values)
            .map_err(|missing| self.unknown_input(tag, missing))?;
        within(name, value, [&min, &max], unit, "the instrument").map_err(|mut rejection| {
            for (meaning, special) in applied.special {
                rejection.detail += &format!(", or {special} for {meaning}");
            }
            rejection
        })?;

        let counted = tag
            .wire()
            .filter(|wire| !wire.coding.wire_type.is_float() && applied.target.is_none());
        let off_step =
            |step: &Decimal| value.as_decimal().and_then(|exact| exact.checked_rem(*step)) != Some(Decimal::ZERO);
        let too_fine = counted
            .filter(|wire| count(wire, applied, value).is_none())
            .and_then(|wire| applied.size_of(wire, 1));
        if let Some(step) = applied.step.filter(off_step).or(too_fine) {
            let step = step.normalize();
            return Err(Invalid.because(format!(
                "{name} goes in steps of {step}{unit}; {value} falls between two"
            )));
        }
        applied
            .rules
            .iter()
            .try_for_each(|rule| self.check_rule(tag, applied, rule, value, values))
    }

    fn check_rule(
        &self,
        tag: &Tag,
        applied: &AppliedCases,
        rule: &Rule,
        value: &Value,
        values: &dyn Values,
    ) -> Result<(), WriteRejection> {
        let other = values.get(rule.other).map_err(|quality| {
            self.unknown_input(
                tag,
                Missing {
                    tag: rule.other,
                    quality,
                },
            )
        })?;
        let least = rule
            .by
            .as_ref()
            .map(|by| applied.bound(tag.wire(), by, values))
            .transpose();
        let least = least.map_err(|missing| self.unknown_input(tag, missing))?.flatten();
        let (side, words) = match rule.relation {
            Relation::Below => (Some(Ordering::Less), "below"),
            Relation::Above => (Some(Ordering::Greater), "above"),
            Relation::ApartFrom => (None, "apart from"),
        };
        let on_its_side = value
            .compare(other)
            .is_some_and(|order| order.is_ne() && side.is_none_or(|side| side == order));
        let far_enough = least.as_ref().is_none_or(|least| {
            let distance = || Some(value.as_decimal()?.checked_sub(other.as_decimal()?)?.abs() >= least.as_decimal()?);
            distance().unwrap_or(false)
        });
        if on_its_side && far_enough {
            return Ok(());
        }
        let by = least.map(|least| format!("at least {least} ")).unwrap_or_default();
        let other_name = &self.tag(rule.other).name;
        Err(Invalid.because(format!(
            "{} must stay {by}{words} {other_name}, which is {other}; {value} is not",
            tag.name
        )))
    }

    /// A tag that is not in use has no value to judge, so a requirement of it is met.
    fn check_requirement(
        &self,
        tag: &Tag,
        requirement: &Requirement,
        value: &Value,
        values: &dyn Values,
    ) -> Result<(), WriteRejection> {
        let Requirement { min, max, becomes, .. } = requirement;
        let held = match values.get(requirement.tag) {
            Ok(held) => held,
            Err(Quality::NotApplicable) => return Ok(()),
            Err(quality) => {
                return Err(self.unknown_input(
                    tag,
                    Missing {
                        tag: requirement.tag,
                        quality,
                    },
                ));
            }
        };
        if held.compare(min).is_some_and(Ordering::is_ge) && held.compare(max).is_some_and(Ordering::is_le) {
            return Ok(());
        }
        let other = &self.tag(requirement.tag).name;
        let misfit = becomes
            .map(|it| format!(", which would not fit as {}", self.tag(it).name))
            .unwrap_or_default();
        Err(Invalid.because(format!(
            "{} cannot be {value} while {other} is {held}{misfit}; first set {other} to between {min} and {max}",
            tag.name
        )))
    }

    fn unknown_input(&self, tag: &Tag, Missing { tag: missing, quality }: Missing) -> WriteRejection {
        let name = &tag.name;
        let missing = &self.tag(missing).name;
        match quality {
            Quality::Absent => Invalid.because(format!("{name} is absent as the instrument is fitted now")),
            _ => Unavailable.because(format!(
                "the limits of {name} depend on {missing}, which is {quality}; try again once it is read"
            )),
        }
    }
}

/// `value` in the tag's own type.
fn typed(tag: &Tag, value: &Value) -> Result<Value, WriteRejection> {
    let name = &tag.name;
    let given = value.to_string();
    let wrong = |wanted: String| Invalid.because(format!("{name} takes {wanted}, not {given:?}"));
    match (tag.value_type(), value) {
        (ValueType::Boolean, Value::Bool(_)) => Ok(value.clone()),
        (ValueType::Boolean, _) => Err(wrong("true or false".to_owned())),
        (ValueType::Choice, _) => match tag
            .choices
            .iter()
            .find(|(choice, _)| choice.eq_ignore_ascii_case(&given))
        {
            Some((choice, _)) => Ok(Value::Text(choice.clone())),
            None => Err(wrong(format!(
                "one of {}",
                text::list(tag.choices.iter().map(|(choice, _)| choice))
            ))),
        },
        _ if value.as_f64().is_some() => Ok(value.clone()),
        _ => {
            let mut special = tag
                .cases
                .iter()
                .filter_map(|case| case.limits.as_ref()?.special.as_ref())
                .flatten();
            let named = special.find(|(meaning, _)| meaning.eq_ignore_ascii_case(&given));
            named
                .map(|(_, number)| number.clone())
                .ok_or_else(|| wrong("a number".to_owned()))
        }
    }
}

fn within(
    name: &str,
    value: &Value,
    [min, max]: [&Option<Value>; 2],
    unit: &str,
    whose: &str,
) -> Result<(), WriteRejection> {
    let beyond = |limit: &Option<Value>, side| limit.as_ref().is_some_and(|limit| value.compare(limit) == Some(side));
    if !beyond(min, Ordering::Less) && !beyond(max, Ordering::Greater) {
        return Ok(());
    }
    let allowed = match (min, max) {
        (Some(min), Some(max)) => format!("{min} to {max}"),
        (Some(min), None) => format!("no less than {min}"),
        (None, max) => format!("no more than {}", text::list(max)),
    };
    Err(Invalid.because(format!(
        "{value} is out of range for {name}: {whose} allows {allowed}{unit}"
    )))
}

fn raw(tag: &Tag, wire: &Wire, applied: &AppliedCases, value: &Value) -> Option<u64> {
    let count = match (tag.value_type(), value) {
        (ValueType::Boolean, Value::Bool(state)) => i128::from(*state != applied.invert.unwrap_or(wire.coding.invert)),
        (ValueType::Choice, Value::Text(name)) => tag.choices.iter().find(|(choice, _)| choice == name)?.1.into(),
        _ if wire.coding.wire_type.is_float() => {
            let exactly = unscaled(wire, applied, value).and_then(|exact| Value::decimal(exact).as_f64());
            let roughly = || {
                let scaled = value.as_f64()? * applied.divisor.to_f64()? - applied.offset.to_f64()?;
                Some(scaled / applied.scale.to_f64()? + wire.zero as f64)
            };
            return wire
                .coding
                .raw_of_float(exactly.filter(|_| !applied.is_plain(wire)).or_else(roughly)?);
        }
        _ => count(wire, applied, value)?,
    };
    wire.coding.raw_of_count(count, applied.decimals)
}

/// The number on the wire for `value`.
fn unscaled(wire: &Wire, applied: &AppliedCases, value: &Value) -> Option<Decimal> {
    let scaled = value
        .as_decimal()?
        .checked_mul(applied.divisor)?
        .checked_sub(applied.offset)?;
    scaled.checked_div(applied.scale)?.checked_add(wire.zero.into())
}

/// The whole number of counts that `value` is, if it is one.
fn count(wire: &Wire, applied: &AppliedCases, value: &Value) -> Option<i128> {
    let decimals = if wire.coding.wire_type == WireType::Decimal {
        applied.decimals
    } else {
        0
    };
    let counts = unscaled(wire, applied, value)?.checked_mul(10_i64.pow(decimals.into()).into())?;
    counts.is_integer().then(|| counts.to_i128())?
}
