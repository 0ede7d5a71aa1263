//! From a draft to a tag: names become indices, and every key is checked.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use rust_decimal::Decimal;

use super::data_type;
use super::validate::{check_keys, check_values};
use crate::model::{
    Kind, Measure, Quality, Service, Space, Span, TagIndex, Value, ValueType, WriteMode, parse_duration, text,
};
use crate::profile::addressing::{ReadRules, SpanBuilder};
use crate::profile::coding::{BitField, Coding};
use crate::profile::expand::Draft;
use crate::profile::file::{
    AddressSpec, BoundSpec, CaseSpec, ChoicesSpec, OneOrMany, ProfileFile, RequirementSpec, RuleSpec, TagAccess, When,
};
use crate::profile::name::is_word;
use crate::profile::options::Options;
use crate::profile::plausible::{Plausible, Saturation, ValidRange};
use crate::profile::tag::*;

type Choices = Arc<[(Arc<str>, i64)]>;

/// How many names all patterns together may be tried against. A full MLC 9000+ rack needs under a million.
const MAX_NAMES_SEARCHED: usize = 10_000_000;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ChoicesOwner {
    /// An entry of `[choices]`.
    Shared(String),
    /// A tag as written, with all its repeats.
    Tag { offset: usize },
}

pub struct TagBuilder<'a> {
    file: &'a ProfileFile,
    options: &'a Options,
    reads: &'a ReadRules,
    index: &'a HashMap<Arc<str>, TagIndex>,
    drafts: &'a [Draft],
    /// Each list is read once, however many tags have it.
    choices: RefCell<BTreeMap<ChoicesOwner, Choices>>,
    no_choices: Choices,
    searched: Cell<usize>,
}

impl<'a> TagBuilder<'a> {
    pub fn new(
        file: &'a ProfileFile,
        options: &'a Options,
        reads: &'a ReadRules,
        index: &'a HashMap<Arc<str>, TagIndex>,
        drafts: &'a [Draft],
    ) -> Self {
        Self {
            file,
            options,
            reads,
            index,
            drafts,
            choices: RefCell::default(),
            no_choices: Arc::new([]),
            searched: Cell::new(0),
        }
    }

    pub fn tag(&self, draft: &Draft) -> Result<Tag, String> {
        let spec = &*draft.spec;
        let kind = spec.kind.unwrap_or(Kind::Live);
        check_keys(spec, self.file)?;
        let base = spec.base_case();
        let cases = [&base]
            .into_iter()
            .chain(&spec.case)
            .filter_map(|case| self.case(draft, case).transpose());
        let cases: Box<[Case]> = cases.collect::<Result<_, _>>()?;
        let mut quality = Vec::new();
        for rule in &spec.quality {
            if matches!(rule.is, Quality::Good | Quality::CommLost) {
                return Err(format!("a quality rule cannot make a tag {}", rule.is));
            }
            quality.extend(
                self.condition(draft, &rule.when)?
                    .map(|when| QualityRule { when, quality: rule.is }),
            );
        }
        let origin = self.origin(draft, kind, &cases)?;
        let tag = Tag {
            name: self
                .index
                .get_key_value(draft.name.as_str())
                .map_or_else(|| draft.name[..].into(), |(name, _)| name.clone()),
            description: draft.description().into(),
            label: draft.label.as_deref().map(Box::from),
            kind,
            data_type: data_type::of(spec.value_type(), &origin, &cases),
            choices: self.choices(draft)?,
            primary: spec.primary == Some(true),
            alarm: spec.alarm == Some(true),
            cause: spec.cause.as_ref().map(|cause| self.find(draft, cause)).transpose()?,
            measure: spec.measure.unwrap_or(Measure::Level),
            volatile: spec.volatile == Some(true),
            deadband: draft.overrides.deadband.filter(|deadband| *deadband > 0.0),
            poll: spec
                .poll
                .unwrap_or(if kind == Kind::Live { Poll::Fast } else { Poll::Settings }),
            watched: spec.watch == Some(true),
            plausible: self.plausible(draft)?.map(Box::new),
            writing: self.writing(draft, &origin, &cases)?.map(Box::new),
            origin,
            cases,
            quality: quality.into(),
        };
        check_values(&tag)?;
        Ok(tag)
    }

    fn plausible(&self, draft: &Draft) -> Result<Option<Plausible>, String> {
        let limit = |limit: &Option<Value>| {
            let number = |limit: &Value| {
                limit
                    .as_f64()
                    .ok_or_else(|| format!("valid takes numbers, not {limit}"))
            };
            limit.as_ref().map(number).transpose()
        };
        let mut valid = Vec::new();
        for range in &draft.spec.valid {
            let (min, max) = (limit(&range.min)?, limit(&range.max)?);
            if range.when.contains_key("raw") || min.zip(max).is_some_and(|(min, max)| min > max) {
                return Err("an entry of valid cannot depend on raw, or have its min above its max".to_owned());
            }
            valid.extend(
                self.condition(draft, &range.when)?
                    .map(|when| ValidRange { when, min, max }),
            );
        }
        let saturation = match &draft.spec.saturates {
            Some(spec) => Some(Saturation {
                ends: self.find_pair(draft, &spec.between)?,
                margin: exact("margin", &spec.margin)?,
            }),
            None => None,
        };
        Ok((!valid.is_empty() || saturation.is_some()).then_some(Plausible { valid, saturation }))
    }

    fn find(&self, draft: &Draft, name: &str) -> Result<TagIndex, String> {
        let name = draft.fill(name);
        let known = || self.drafts.iter().map(|draft| draft.name.as_str());
        self.index
            .get(name.as_str())
            .copied()
            .ok_or_else(|| format!("there is no tag {name}{}", text::did_you_mean(&name, known())))
    }

    fn find_number(&self, draft: &Draft, name: &str) -> Result<TagIndex, String> {
        let found = self.find(draft, name)?;
        let is_number = self.drafts[found].spec.value_type() == ValueType::Number;
        if is_number {
            Ok(found)
        } else {
            Err(format!("{} is not a number", self.drafts[found].name))
        }
    }

    fn find_pair(&self, draft: &Draft, [a, b]: &[String; 2]) -> Result<[TagIndex; 2], String> {
        Ok([self.find_number(draft, a)?, self.find_number(draft, b)?])
    }

    fn matching(&self, draft: &Draft, patterns: &[String]) -> Result<Vec<TagIndex>, String> {
        let mut found = BTreeSet::new();
        for pattern in patterns {
            if !pattern.contains('*') {
                found.insert(self.find(draft, pattern)?);
                continue;
            }
            let pattern = draft.fill(pattern);
            let searched = self.searched.get() + self.drafts.len();
            if searched > MAX_NAMES_SEARCHED {
                return Err("too many tags have a * in resets or cancels; name the tags in full".to_owned());
            }
            self.searched.set(searched);
            let all = 0..self.drafts.len();
            let mut matches = all
                .filter(|index| text::matches(&pattern, &self.drafts[*index].name))
                .peekable();
            matches.peek().ok_or_else(|| format!("{pattern} matches no tag"))?;
            found.extend(matches);
        }
        Ok(found.into_iter().collect())
    }

    /// `None` if the options rule it out.
    pub fn condition(&self, draft: &Draft, when: &When) -> Result<Option<Condition>, String> {
        if !draft.options_allow(when, self.options)? {
            return Ok(None);
        }
        let mut clauses = Vec::new();
        for (subject, any_of) in when.iter().filter(|(subject, _)| !subject.starts_with("options.")) {
            let subject = (subject != "raw").then(|| self.find(draft, subject)).transpose()?;
            for value in any_of.as_slice() {
                let (name, spec) = subject.map_or(("raw", None), |tag| {
                    (&self.drafts[tag].name, Some(&self.drafts[tag].spec))
                });
                let possible = match (spec.map_or(ValueType::Number, |spec| spec.value_type()), value) {
                    (ValueType::Choice, Value::Text(choice)) => {
                        let choices = subject.map(|tag| self.choices(&self.drafts[tag])).transpose()?;
                        choices.is_some_and(|choices| choices.iter().any(|(name, _)| name == choice))
                    }
                    (ValueType::Boolean, Value::Bool(_)) | (ValueType::Text, Value::Text(_)) => true,
                    (value_type, value) => value_type == ValueType::Number && value.as_f64().is_some(),
                };
                if !possible {
                    return Err(format!("{name} is never {value}"));
                }
            }
            clauses.push(Clause {
                subject,
                any_of: any_of.as_slice().into(),
            });
        }
        Ok(Some(Condition(clauses.into())))
    }

    fn choices(&self, draft: &Draft) -> Result<Choices, String> {
        let Some(spec) = &draft.spec.choices else {
            return Ok(self.no_choices.clone());
        };
        let owner = match spec {
            ChoicesSpec::Shared(name) => ChoicesOwner::Shared(name.clone()),
            ChoicesSpec::Listed(_) | ChoicesSpec::Coded(_) => ChoicesOwner::Tag { offset: draft.offset },
        };
        if let Some(choices) = self.choices.borrow().get(&owner) {
            return Ok(choices.clone());
        }
        let choices: Choices = self.read_choices(spec)?.into();
        self.choices.borrow_mut().insert(owner, choices.clone());
        Ok(choices)
    }

    fn read_choices(&self, spec: &ChoicesSpec) -> Result<Vec<(Arc<str>, i64)>, String> {
        let spec = match spec {
            ChoicesSpec::Shared(name) => self
                .file
                .choices
                .get(name)
                .ok_or_else(|| format!("[choices] has no {name}"))?,
            own => own,
        };
        let mut choices: Vec<(Arc<str>, i64)> = match spec {
            ChoicesSpec::Shared(name) => return Err(format!("an entry of [choices] cannot stand for another, {name}")),
            ChoicesSpec::Listed(names) => names.iter().map(|name| name[..].into()).zip(0..).collect(),
            ChoicesSpec::Coded(codes) => codes.iter().map(|(name, code)| (name[..].into(), *code)).collect(),
        };
        choices.sort();
        if let Some((name, _)) = choices.iter().find(|(name, _)| !is_word(name)) {
            return Err(format!("the choice {name:?} must be made of a-z, 0-9 and _"));
        }
        let same_name = choices.windows(2).any(|pair| pair[0].0 == pair[1].0);
        choices.sort_by_key(|(_, code)| *code);
        if same_name || choices.is_empty() || choices.windows(2).any(|pair| pair[0].1 == pair[1].1) {
            return Err("choices needs at least one entry, and no name or code twice".to_owned());
        }
        Ok(choices)
    }

    fn case(&self, draft: &Draft, spec: &CaseSpec) -> Result<Option<Case>, String> {
        let Some(when) = self.condition(draft, &spec.when)? else {
            return Ok(None);
        };
        if spec.when.contains_key("raw") {
            return Err("a case cannot depend on raw".to_owned());
        }
        let between = spec
            .between
            .as_ref()
            .map(|pair| self.find_pair(draft, pair))
            .transpose()?;
        let side = |bounds: &Option<OneOrMany<BoundSpec>>, of_pair: fn([TagIndex; 2]) -> Bound| {
            let written = bounds
                .iter()
                .flat_map(OneOrMany::as_slice)
                .map(|bound| self.bound(draft, bound));
            let all = written
                .chain(between.map(|pair| Ok(of_pair(pair))))
                .collect::<Result<Vec<_>, String>>()?;
            Ok::<_, String>((bounds.is_some() || between.is_some()).then_some(all))
        };
        if spec.decimals.is_some_and(|decimals| decimals > 4) {
            return Err("six characters hold at most 4 decimals".to_owned());
        }
        let limits = Limits {
            locked: spec.access.map(|access| access == TagAccess::Read),
            decimals: spec.decimals,
            min: side(&spec.min, Bound::Lower)?,
            max: side(&spec.max, Bound::Higher)?,
            step: spec.step.as_ref().map(|step| factor("step", step)).transpose()?,
            special: spec.special.as_ref().map(|special| {
                special
                    .iter()
                    .map(|(name, value)| (name[..].into(), value.clone()))
                    .collect()
            }),
            rules: spec
                .rules
                .as_ref()
                .map(|rules| rules.iter().map(|rule| self.rule(draft, rule)).collect())
                .transpose()?,
            except: spec
                .except
                .as_ref()
                .map(|names| names.iter().map(|name| Value::text(name)).collect()),
        };
        let says_nothing = limits.is_empty();
        Ok(Some(Case {
            when,
            scale: spec.scale.as_ref().map(|scale| factor("scale", scale)).transpose()?,
            offset: spec.offset.as_ref().map(|offset| exact("offset", offset)).transpose()?,
            unit: spec.unit.as_deref().map(Arc::from),
            invert: spec.invert,
            target: spec
                .target
                .as_ref()
                .map(|target| self.find(draft, target))
                .transpose()?,
            limits: (!says_nothing).then(|| Box::new(limits)),
        }))
    }

    fn bound(&self, draft: &Draft, spec: &BoundSpec) -> Result<Bound, String> {
        Ok(match spec {
            BoundSpec::Plain(Value::Text(name)) => Bound::Tag(self.find_number(draft, name)?),
            BoundSpec::Plain(Value::Bool(state)) => return Err(format!("{state} is not a limit")),
            BoundSpec::Plain(number) => Bound::Fixed(number.clone()),
            BoundSpec::Counts { counts } => Bound::Counts(*counts),
            BoundSpec::Distance { span, times } => Bound::Distance(
                self.find_pair(draft, span)?,
                times.as_ref().map_or(Ok(Decimal::ONE), |times| exact("times", times))?,
            ),
        })
    }

    fn rule(&self, draft: &Draft, spec: &RuleSpec) -> Result<Rule, String> {
        let (relation, other) = match (&spec.below, &spec.above, &spec.apart_from) {
            (Some(other), None, None) => (Relation::Below, other),
            (None, Some(other), None) => (Relation::Above, other),
            (None, None, Some(other)) => (Relation::ApartFrom, other),
            _ => return Err("a rule has exactly one of below, above and apart_from".to_owned()),
        };
        let by = spec.by.as_ref().map(|by| self.bound(draft, by)).transpose()?;
        Ok(Rule {
            relation,
            other: self.find_number(draft, other)?,
            by,
        })
    }

    fn span(&self, draft: &Draft, written: &AddressSpec, bits: Option<[u8; 2]>) -> Result<(Span, Coding), String> {
        let spec = &draft.spec;
        let module = spec.module.as_deref().map_or(Ok(0), |repeat| draft.number(repeat))?;
        if module > self.file.profile.modules {
            return Err(format!("module {module} lies beyond the profile's modules"));
        }
        let page = spec.page.as_deref().map(|repeat| draft.number(repeat)).transpose()?;
        if page.is_some() && self.file.registers.page_code.is_none() {
            return Err("page needs page_code under [registers]".to_owned());
        }
        let filled = AddressSpec {
            code: written.code.as_deref().map(|code| draft.fill(code)),
            ..written.clone()
        };
        let shift = &|width| draft.shift(width);
        SpanBuilder {
            spec: &filled,
            shift,
            module,
            page,
            order: spec.order.unwrap_or_default(),
            bits,
        }
        .resolve(self.file, self.reads)
    }

    fn origin(&self, draft: &Draft, kind: Kind, cases: &[Case]) -> Result<Origin, String> {
        let spec = &*draft.spec;
        let unplaced = spec.address.is_none() && spec.code.is_none() && spec.service.is_none();
        if let Some(limit) = draft.limit {
            return Ok(Origin::Limit(limit));
        } else if kind == Kind::Command {
            return Ok(Origin::Command);
        } else if spec.derived == Some(true) {
            return Ok(Origin::Derived);
        } else if let Some(date) = &spec.date {
            let [year, month] = self.find_pair(draft, &[date.year.clone(), date.month.clone()])?;
            let [hour, minute] = self.find_pair(draft, &[date.hour.clone(), date.minute.clone()])?;
            return Ok(Origin::Date([
                year,
                month,
                self.find_number(draft, &date.day)?,
                hour,
                minute,
            ]));
        } else if unplaced && cases.iter().any(|case| case.target.is_some()) {
            return Ok(Origin::Target);
        }
        let (span, coding) = self.span(
            draft,
            &spec.address_spec(),
            spec.bit.map(|bit| [bit, bit]).or(spec.bits),
        )?;
        if span.space == Space::Service(Service::Save) {
            return Err("the save service cannot be read".to_owned());
        }
        let divisor = spec
            .divide_by
            .as_deref()
            .map(|name| match draft.option(name, self.options) {
                Some(value) => factor(name, &value?).map(Operand::Fixed),
                None => self.find_number(draft, name).map(Operand::Tag),
            });
        let coding = Coding {
            invert: spec.invert == Some(true),
            ..coding
        };
        Ok(Origin::Wire(Wire {
            span,
            coding,
            zero: spec.zero.unwrap_or(0),
            divisor: divisor.transpose()?,
            mirror: None,
        }))
    }

    fn writing(&self, draft: &Draft, origin: &Origin, cases: &[Case]) -> Result<Option<Writing>, String> {
        let spec = &*draft.spec;
        let unlocked = cases
            .iter()
            .any(|case| case.limits.as_ref().is_some_and(|limits| limits.locked == Some(false)));
        let redirected = cases.iter().any(|case| case.target.is_some());
        let route = match (origin, &spec.write) {
            (Origin::Command, _) => self.frames(draft)?,
            _ if !unlocked => return Ok(None),
            _ if spec.access.is_none() => {
                return Err("a tag that a case makes writable needs an access of its own".to_owned());
            }
            _ if redirected => Route::Direct,
            (Origin::Wire(wire), None) if takes_writes(wire.span) => Route::Direct,
            (Origin::Wire(wire), Some(write)) => match self.span(draft, write, None)? {
                (coil @ Span { space: Space::Coil, .. }, _)
                    if matches!(wire.coding.field, Some(BitField { bits: 1, .. })) =>
                {
                    Route::Coil(coil)
                }
                _ => return Err("write names a coil, for a tag that is one bit".to_owned()),
            },
            _ => return Err("this address cannot be written; make its access r".to_owned()),
        };
        Ok(Some(Writing {
            mode: draft
                .overrides
                .write_mode
                .or(spec.write_mode)
                .unwrap_or(WriteMode::Verified),
            hazardous: spec.hazardous == Some(true),
            hazardous_values: spec.hazardous_values.clone().unwrap_or_default(),
            requires: spec
                .requires
                .iter()
                .flatten()
                .map(|it| self.requirement(draft, it))
                .collect::<Result<_, _>>()?,
            stop_value: spec.stop_value.clone(),
            route,
            site_min: draft.overrides.min.clone(),
            site_max: draft.overrides.max.clone(),
            resets: self.matching(draft, &spec.resets)?,
            cancels: self.matching(draft, &spec.cancels)?,
            saves: spec.saves == Some(true),
        }))
    }

    fn requirement(&self, draft: &Draft, spec: &RequirementSpec) -> Result<Requirement, String> {
        if exact("min", &spec.min)? > exact("max", &spec.max)? {
            return Err(format!("in requires, min {} lies above max {}", spec.min, spec.max));
        }
        Ok(Requirement {
            values: spec.values.clone(),
            tag: self.find_number(draft, &spec.tag)?,
            min: spec.min.clone(),
            max: spec.max.clone(),
            becomes: spec
                .becomes
                .as_ref()
                .map(|name| self.find_number(draft, name))
                .transpose()?,
        })
    }

    fn frames(&self, draft: &Draft) -> Result<Route, String> {
        let frame = |spec: &AddressSpec| {
            let (span, coding) = self.span(draft, spec, None)?;
            let payload = match (spec.value, spec.clock) {
                (None, None) if span.space == Space::Service(Service::Save) => Payload::Empty,
                _ if !takes_writes(span) => return Err(format!("{span} cannot be written")),
                (Some(value), None) if coding.raw_of_count(value.into(), 0).is_some() => Payload::Fixed(value),
                (None, Some(field)) if coding.raw_of_count(99, 0).is_some() => Payload::Clock(field),
                _ => {
                    return Err("each entry of send needs either clock or a whole value that fits its type".to_owned());
                }
            };
            Ok(CommandFrame { span, coding, payload })
        };
        if draft.spec.send.is_empty() {
            return Err("a command needs send".to_owned());
        }
        let rest = draft.spec.rest.as_deref().map(parse_duration).transpose()?;
        Ok(Route::Frames(
            draft.spec.send.iter().map(frame).collect::<Result<_, _>>()?,
            rest.unwrap_or_default(),
        ))
    }
}

fn takes_writes(span: Span) -> bool {
    match span.space {
        Space::Holding | Space::Coil | Space::ByteTable(_) | Space::Code { .. } => true,
        Space::Input | Space::Discrete | Space::Status | Space::Service(_) => false,
    }
}

fn exact(key: &str, value: &Value) -> Result<Decimal, String> {
    value
        .as_decimal()
        .ok_or_else(|| format!("{key} must be a number of at most 28 digits, not {value}"))
}

fn factor(key: &str, value: &Value) -> Result<Decimal, String> {
    exact(key, value).and_then(|number| {
        if number.is_zero() {
            Err(format!("{key} cannot be 0"))
        } else {
            Ok(number)
        }
    })
}
