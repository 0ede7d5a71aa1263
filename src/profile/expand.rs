//! From the tags as written to one draft for each tag that the device has.

use std::rc::Rc;

use super::budget::Budget;
use super::file::{ProfileFile, RepeatSpec, Stride, TagSpec, When};
use super::options::{self, Options};
use super::{AlarmLimit, MAX_PROFILE_ERRORS, ProfileError, TagOverride};
use crate::model::source::Source;
use crate::model::{Value, text};

/// Far more than any instrument has. It stops a repeat that was written wrongly.
const MAX_TAGS: usize = 100_000;
const MAX_REPEATS_IN_NAME: usize = 8;

/// A tag whose references to others are still names.
#[derive(Clone)]
pub struct Draft {
    pub name: String,
    pub(super) spec: Rc<TagSpec>,
    /// Where its table starts in the file.
    pub(super) offset: usize,
    bindings: Vec<Binding>,
    pub(super) hidden: bool,
    pub(super) label: Option<String>,
    pub(super) overrides: TagOverride,
    /// For a site's alarm tag, whose `cause` is the tag that it watches.
    pub(super) limit: Option<AlarmLimit>,
}

/// One entry of a repeat.
#[derive(Clone)]
struct Binding {
    repeat: Rc<str>,
    /// From 0.
    position: u16,
    word: Rc<str>,
    title: Rc<str>,
    /// The list option that this repeat walks, and its entry here.
    entry: Option<(Rc<str>, Value)>,
}

impl Draft {
    pub(super) fn new(name: String, spec: Rc<TagSpec>, offset: usize) -> Self {
        let hidden = spec.hidden == Some(true);
        Self {
            name,
            spec,
            offset,
            bindings: Vec::new(),
            hidden,
            label: None,
            overrides: TagOverride::default(),
            limit: None,
        }
    }

    /// Replaces the scale and the unit, where they are given, in the tag's cases of this name.
    pub fn override_case(&mut self, name: &str, scale: Option<&Value>, unit: Option<&str>) {
        for case in Rc::make_mut(&mut self.spec)
            .case
            .iter_mut()
            .filter(|case| case.name.as_deref() == Some(name))
        {
            case.scale = scale.cloned().or(case.scale.take());
            case.unit = unit.map(str::to_owned).or(case.unit.take());
        }
    }

    /// `text` with this tag's repeats filled in.
    pub(super) fn fill(&self, text: &str) -> String {
        self.replace(text, |binding| &binding.word)
    }

    pub(super) fn description(&self) -> String {
        self.replace(self.spec.description.as_deref().unwrap_or(""), |binding| &binding.title)
    }

    fn replace(&self, text: &str, with: impl Fn(&Binding) -> &str) -> String {
        let mut pieces = text.split('{');
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let placeholder = piece.split_once('}').and_then(|(repeat, rest)| {
                self.bindings
                    .iter()
                    .find(|binding| *binding.repeat == *repeat)
                    .map(|binding| [with(binding), rest])
            });
            filled.extend(placeholder.unwrap_or(["{", piece]));
        }
        filled
    }

    /// The number that `repeat` has in this tag.
    pub(super) fn number(&self, repeat: &str) -> Result<u8, String> {
        let binding = self.bindings.iter().find(|binding| *binding.repeat == *repeat);
        binding
            .and_then(|binding| binding.word.parse().ok())
            .ok_or_else(|| format!("the name must hold {{{repeat}}}, a repeat of numbers up to 255"))
    }

    /// How far the repeats move this tag from the first one's address. Without a stride, each step is its `width`.
    pub(super) fn shift(&self, width: u16) -> Result<u32, String> {
        let stride = |binding: &Binding| match &self.spec.stride {
            Some(Stride::Each(strides)) => Ok(strides.get(&*binding.repeat).copied().unwrap_or(0)),
            Some(Stride::Every(_)) | None if self.bindings.len() > 1 => {
                Err("with several repeats, stride is a table with a figure for each")
            }
            Some(Stride::Every(stride)) => Ok(*stride),
            None => Ok(width),
        };
        self.bindings.iter().try_fold(0, |shift: u32, binding| {
            Ok(shift.saturating_add(u32::from(binding.position) * u32::from(stride(binding)?)))
        })
    }

    /// The value of a subject such as `options.variant`; `None` if the subject is no option.
    pub(super) fn option(&self, subject: &str, options: &Options) -> Option<Result<Value, String>> {
        let name = subject.strip_prefix("options.")?;
        let entry = self
            .bindings
            .iter()
            .filter_map(|binding| binding.entry.as_ref())
            .find(|(option, _)| **option == *name);
        let value = entry
            .map(|(_, value)| value.clone())
            .or_else(|| options::plain(options.get(name)?));
        Some(value.ok_or_else(|| format!("{subject} is not a declared option with a single value")))
    }

    /// Whether the clauses of `when` that concern options hold.
    pub(super) fn options_allow(&self, when: &When, options: &Options) -> Result<bool, String> {
        for (subject, any_of) in when {
            if self
                .option(subject, options)
                .transpose()?
                .is_some_and(|value| !any_of.as_slice().contains(&value))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

pub fn expand(source: &Source, file: &ProfileFile, options: &Options) -> Result<Vec<Draft>, Vec<ProfileError>> {
    let mut errors: Vec<_> = file
        .repeat
        .values()
        .filter_map(|repeat| overlong_list(repeat, options))
        .collect();
    let mut drafts = Vec::new();
    let mut run = 0;
    let mut previous_repeat = None;
    let mut budget = Budget::new(file);
    for written in &file.tag {
        let offset = written.span().start;
        if errors.len() >= MAX_PROFILE_ERRORS || budget.is_spent() {
            break;
        }
        match expand_one(
            file,
            options,
            written.get_ref(),
            offset,
            MAX_TAGS - drafts.len(),
            &mut budget,
        ) {
            Ok(made) => {
                // Neighbours with the same first repeat are listed together: all of ch1, then all of ch2.
                let first = written
                    .get_ref()
                    .name
                    .as_deref()
                    .and_then(|name| placeholders(name).next());
                run += usize::from(first.is_none() || first != previous_repeat);
                previous_repeat = first;
                drafts.extend(made.into_iter().map(|draft| (run, draft)));
            }
            Err(cause) => errors.push(ProfileError::InProfile(source.error_at(offset, cause))),
        }
    }
    drafts.sort_by_key(|(run, draft)| (*run, draft.bindings.first().map(|binding| binding.position)));
    if errors.is_empty() {
        Ok(drafts.into_iter().map(|(_, draft)| draft).collect())
    } else {
        Err(errors)
    }
}

fn expand_one(
    file: &ProfileFile,
    options: &Options,
    written: &TagSpec,
    offset: usize,
    room: usize,
    budget: &mut Budget,
) -> Result<Vec<Draft>, String> {
    let spec = Rc::new(with_shapes(file, written, 0, budget)?);
    let name = spec.name.clone().ok_or("a tag needs a name")?;
    let too_many = || format!("{name} takes the profile past {MAX_TAGS} tags");
    if placeholders(&name).count() > MAX_REPEATS_IN_NAME {
        return Err(format!("a name takes at most {MAX_REPEATS_IN_NAME} repeats"));
    }
    let mut drafts = vec![Draft::new(name.clone(), spec.clone(), offset)];
    for repeat in placeholders(&name) {
        let known = || file.repeat.keys().map(String::as_str);
        let rule = file
            .repeat
            .get(repeat)
            .ok_or_else(|| format!("[repeat] has no {repeat}{}", text::did_you_mean(repeat, known())))?;
        let mut grown = Vec::new();
        for draft in &drafts {
            for binding in entries(repeat.into(), rule, draft, options)? {
                let mut draft = draft.clone();
                draft.bindings.push(binding);
                grown.push(draft);
            }
            if grown.len() > room {
                return Err(too_many());
            }
        }
        budget.spend_on_copies(&spec, grown.len())?;
        drafts = grown;
    }

    let always = When::new();
    let when = spec.when.as_ref().unwrap_or(&always);
    if let Some(subject) = when.keys().find(|subject| !subject.starts_with("options.")) {
        return Err(format!(
            "whether {name} exists can depend only on options, not on {subject}; use quality or case"
        ));
    }
    let mut kept = Vec::new();
    for mut draft in drafts {
        if draft.options_allow(when, options)? {
            draft.name = draft.fill(&name);
            kept.push(draft);
        }
    }
    if kept.len() > room { Err(too_many()) } else { Ok(kept) }
}

fn with_shapes(file: &ProfileFile, written: &TagSpec, depth: usize, budget: &mut Budget) -> Result<TagSpec, String> {
    const MAX_DEPTH: usize = 4;
    const MAX_SHAPES: usize = 8;
    const MAX_LIST_LENGTH: usize = 100;
    let names = written.like.as_ref().map_or(&[][..], |like| like.as_slice());
    if names.len() > MAX_SHAPES || !names.is_empty() && depth == MAX_DEPTH {
        return Err(format!(
            "like takes at most {MAX_SHAPES} shapes, nested at most {MAX_DEPTH} deep"
        ));
    }
    let mut spec = written.clone();
    for name in names.iter().rev() {
        let known = || file.shape.keys().map(String::as_str);
        let shape = file
            .shape
            .get(name)
            .ok_or_else(|| format!("there is no [shape.{name}]{}", text::did_you_mean(name, known())))?;
        budget.spend_on_copies(shape, 1)?;
        spec.inherit(&with_shapes(file, shape, depth + 1, budget)?);
    }
    let lists = [
        spec.quality.len(),
        spec.valid.len(),
        spec.case.len(),
        spec.resets.len(),
        spec.send.len(),
        spec.cancels.len(),
    ];
    if lists.iter().any(|length| *length > MAX_LIST_LENGTH) {
        return Err(format!(
            "quality, valid, case, resets, send and cancels each take at most {MAX_LIST_LENGTH} entries"
        ));
    }
    Ok(spec)
}

fn placeholders(name: &str) -> impl Iterator<Item = &str> {
    name.split('{').skip(1).filter_map(|rest| Some(rest.split_once('}')?.0))
}

fn entries(repeat: Rc<str>, rule: &RepeatSpec, within: &Draft, options: &Options) -> Result<Vec<Binding>, String> {
    let numbered = |from: u16, number: u16, entry| {
        let word: Rc<str> = number.to_string().into();
        Binding {
            repeat: repeat.clone(),
            position: number - from,
            title: word.clone(),
            word,
            entry,
        }
    };
    Ok(match rule {
        RepeatSpec::Named(pairs) => (0..=u16::MAX)
            .zip(pairs)
            .map(|(position, [word, title])| Binding {
                repeat: repeat.clone(),
                position,
                word: word[..].into(),
                title: title[..].into(),
                entry: None,
            })
            .collect(),
        RepeatSpec::Counted {
            from, to, option: None, ..
        } => (*from..=*to).map(|number| numbered(*from, number, None)).collect(),
        RepeatSpec::Counted {
            from,
            to,
            option: Some(option),
            per,
        } => {
            let each = options
                .list(option)
                .iter()
                .flat_map(|entry| std::iter::repeat_n(options::plain(entry), per.unwrap_or(1).into()));
            let fitted = (*from..=*to)
                .zip(each)
                .filter_map(|(number, entry)| Some((number, entry.filter(|entry| *entry != Value::text(""))?)));
            fitted
                .map(|(number, entry)| numbered(*from, number, Some((option[..].into(), entry))))
                .collect()
        }
        RepeatSpec::ByOption { from, by, to } => {
            let entry = within.option(&format!("options.{by}"), options).transpose()?;
            let last = entry.and_then(|entry| to.get(&entry.to_string()));
            last.into_iter()
                .flat_map(|last| *from..=*last)
                .map(|number| numbered(*from, number, None))
                .collect()
        }
    })
}

fn overlong_list(rule: &RepeatSpec, options: &Options) -> Option<ProfileError> {
    let RepeatSpec::Counted {
        from,
        to,
        option: Some(option),
        per,
    } = rule
    else {
        return None;
    };
    let max = (*from..=*to).len() / usize::from(per.unwrap_or(1).max(1));
    let given = options.list(option).len();
    (given > max).then(|| {
        options::option_error(
            option,
            format!("options.{option} has {given} entries; the instrument takes at most {max}"),
        )
    })
}
