//! The MLC 9000+ rack: which module sits where, and its data assemblies.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::model::{Space, Span, TagIndex, Value, ValueType, WriteMode, text};
use crate::profile::driver::{
    AbsentModule, AttachError, Draft, Driver, DriverKind, MirrorCheck, Options, option_error,
};
use crate::profile::{BitField, Mirror, Module, Origin, Poll, Profile, ProfileError, Route, Tag};

pub const DRIVER: DriverKind = DriverKind {
    name: "mlc9000",
    derives_tags: false,
    prepare: Some(scale_linear_inputs),
    attach,
};

const READ_START: u16 = 0x600;
const WRITE_START: u16 = 0x700;
const MAX_WORDS: usize = 256;
const MAX_BIT_WORDS: usize = 8;
/// What a word holds while its module is missing or starting. It is also a real -0.1 °C.
const BLANK: [u8; 2] = [0xFF, 0xFF];

#[derive(Debug)]
struct Rack {
    /// By address, the words of the read assembly that are in use.
    words: BTreeMap<u16, Word>,
    advice: Vec<String>,
}

#[derive(Debug, Default)]
struct Word {
    modules: Vec<u8>,
    is_bits: bool,
}

fn attach(profile: &mut Profile, options: &Options) -> Result<Box<dyn Driver>, AttachError> {
    profile.modules = modules(profile, options)?;
    Ok(Box::new(Rack::new(profile, options).map_err(AttachError::Options)?))
}

fn modules(profile: &Profile, options: &Options) -> Result<Vec<Module>, AttachError> {
    let slots = (1..=profile.module_addresses).zip(options.list("modules"));
    slots
        .filter_map(|(number, name)| Some((number, name.as_str().filter(|name| !name.is_empty())?)))
        .map(|(number, name)| {
            let identity = profile.require(&format!("m{number}.product"))?;
            Ok(Module {
                number,
                identity,
                expected: Value::text(&name.to_lowercase()),
                config_key: "options.modules",
            })
        })
        .collect()
}

/// Gives the loops named in `options.linear` their scale and unit.
fn scale_linear_inputs(drafts: &mut [Draft], options: &Options) -> Vec<ProfileError> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Linear {
        scale: Option<Value>,
        unit: Option<String>,
    }

    let mut errors = Vec::new();
    for (group, wanted) in options
        .get("linear")
        .and_then(toml::Value::as_table)
        .into_iter()
        .flatten()
    {
        let usable = |linear: &Linear| {
            linear
                .scale
                .as_ref()
                .is_none_or(|scale| scale.as_f64().is_some_and(|scale| scale > 0.0))
        };
        let Some(linear) = wanted.clone().try_into().ok().filter(usable) else {
            errors.push(option_error("linear", format!("options.linear.\"{group}\" takes a scale above 0 and a unit, as in {{ scale = 0.1, unit = \"bar\" }}")));
            continue;
        };
        if !drafts.iter().any(|draft| draft.name == format!("{group}.pv")) {
            errors.push(option_error(
                "linear",
                format!("options.linear names {group}, which is not a loop of this rack, such as m1.loop1"),
            ));
        }
        for draft in drafts
            .iter_mut()
            .filter(|draft| draft.name.starts_with(&format!("{group}.")))
        {
            draft.override_case("linear", linear.scale.as_ref(), linear.unit.as_deref());
        }
    }
    errors
}

impl Rack {
    /// Gives the tags of the read assembly their mirrors, and those of the write assembly their route.
    fn new(profile: &mut Profile, options: &Options) -> Result<Self, Vec<ProfileError>> {
        let write_start = options
            .get("write_assembly_start")
            .and_then(|start| u16::try_from(start.as_integer()?).ok());
        let write_start = write_start.unwrap_or(WRITE_START);
        let [read, write] = ["read_assembly", "write_assembly"].map(|name| options.list(name));
        let bit_words = read.iter().chain(write).filter(|entry| entry.is_array()).count();
        let longer = if read.len() < write.len() {
            "write_assembly"
        } else {
            "read_assembly"
        };
        if read.len() + write.len() > MAX_WORDS || bit_words > MAX_BIT_WORDS {
            let cause = format!(
                "the two assemblies hold at most {MAX_WORDS} words together, {MAX_BIT_WORDS} of them bit words"
            );
            return Err(vec![option_error(longer, cause)]);
        }
        let [read_span, write_span] = [(READ_START, read), (write_start, write)]
            .map(|(start, list)| Span::new(Space::Holding, start, list.len() as u16));
        if !write.is_empty() && (write_span.end() > 1 << 16 || read_span.overlaps(write_span)) {
            return Err(vec![option_error(
                "write_assembly_start",
                "the write assembly must lie clear of the read assembly".to_owned(),
            )]);
        }

        profile.reads.readable.push(read_span);
        let mut errors = Vec::new();
        let mut words: BTreeMap<u16, Word> = BTreeMap::new();
        let mut read_members = members(profile, "read_assembly", read, READ_START, &mut errors);
        read_members.extend(flags_in_status_words(profile, &read_members));
        for (index, mirror) in read_members {
            let word = words.entry(mirror.span.start).or_default();
            word.is_bits = mirror.bit.is_some();
            if let Origin::Wire(wire) = &mut profile.tag_mut(index).origin {
                wire.mirror = Some(mirror);
                if !word.modules.contains(&wire.span.module) {
                    word.modules.push(wire.span.module);
                }
            }
        }
        for (index, mirror) in members(profile, "write_assembly", write, write_start, &mut errors) {
            let Tag { name, writing, .. } = profile.tag_mut(index);
            match writing {
                Some(writing) if writing.mode == WriteMode::Once => {
                    let cause = "only reading it back shows that the list is right, so its write_mode cannot be once";
                    errors.push(option_error(
                        "write_assembly",
                        format!("{name} is in the write assembly: {cause}"),
                    ));
                }
                Some(writing) => writing.route = Route::Assembly(mirror),
                None => errors.push(option_error(
                    "write_assembly",
                    format!("{name} is read-only, so no write assembly holds it"),
                )),
            }
        }
        if errors.is_empty() {
            Ok(Self {
                words,
                advice: advice(profile),
            })
        } else {
            Err(errors)
        }
    }
}

/// The tags in an assembly, each with its span there.
fn members(
    profile: &Profile,
    option: &str,
    list: &[toml::Value],
    start: u16,
    errors: &mut Vec<ProfileError>,
) -> Vec<(TagIndex, Mirror)> {
    let mut members: Vec<(TagIndex, Mirror)> = Vec::new();
    for (offset, entry) in (0..).zip(list) {
        let span = Span::new(Space::Holding, start + offset, 1);
        let names = entry.as_array().map_or(std::slice::from_ref(entry), Vec::as_slice);
        if names.len() > 16 {
            errors.push(option_error(
                option,
                format!("word {offset} of options.{option} has more than 16 bits"),
            ));
            continue;
        }
        for (bit, name) in (0..).zip(names).filter(|(_, name)| name.as_str() != Some("")) {
            match member(profile, name, entry.is_array()) {
                Ok((index, _)) if members.iter().any(|(other, _)| *other == index) => {
                    errors.push(option_error(option, format!("{name} is in options.{option} twice")))
                }
                // West's tool makes a bit word of any word that is given a bit.
                Ok((index, is_bit)) => members.push((
                    index,
                    Mirror {
                        span,
                        bit: is_bit.then_some(bit),
                    },
                )),
                Err(cause) => errors.push(option_error(option, format!("options.{option}: {cause}"))),
            }
        }
    }
    members
}

/// The input flags that are not `members` themselves, but are bits of a one-loop module's status word that is.
/// On other modules the manual does not say which loop those bits belong to.
fn flags_in_status_words(profile: &Profile, members: &[(TagIndex, Mirror)]) -> Vec<(TagIndex, Mirror)> {
    let span_of = |tag: TagIndex| {
        members
            .iter()
            .find(|(member, _)| *member == tag)
            .map(|(_, mirror)| mirror.span)
    };
    let mut flags = Vec::new();
    for module in &profile.modules {
        let find = |name: &str| profile.require(&format!("m{}.{name}", module.number)).ok();
        let Some(span) = find("status_word")
            .and_then(span_of)
            .filter(|_| find("loop2.pv").is_none())
        else {
            continue;
        };
        for (bit, name) in (0..).zip(["loop1.over_range", "loop1.under_range", "loop1.sensor_break"]) {
            let flag = find(name).filter(|flag| span_of(*flag).is_none());
            flags.extend(flag.map(|flag| (flag, Mirror { span, bit: Some(bit) })));
        }
    }
    flags
}

/// The tag, and whether it is one bit.
fn member(profile: &Profile, name: &toml::Value, among_bits: bool) -> Result<(TagIndex, bool), String> {
    let name = name.as_str().ok_or_else(|| format!("{name} is not a tag's name"))?;
    let known = || profile.tags().iter().map(|tag| &*tag.name);
    let index = profile
        .require(name)
        .map_err(|_| format!("this rack has no tag {name}{}", text::did_you_mean(name, known())))?;
    let wire = profile.tag(index).wire().filter(|wire| wire.span.count == 1);
    match wire
        .ok_or_else(|| format!("{name} is not one word or bit of the rack"))?
        .coding
        .field
    {
        Some(BitField { bits: 1, .. }) => Ok((index, true)),
        _ if among_bits => Err(format!("{name} is not a bit; give it a word of its own")),
        _ => Ok((index, false)),
    }
}

fn advice(profile: &Profile) -> Vec<String> {
    let urgent = || {
        profile
            .tags()
            .iter()
            .filter(|tag| tag.poll == Poll::Fast && tag.module() != 0)
    };
    let direct: Vec<_> = urgent()
        .filter(|tag| tag.wire().is_some_and(|wire| wire.mirror.is_none()))
        .collect();
    let mut advice = vec!["the manual means direct access to modules for set-up and diagnosis; tagwire also polls with it, and keeps the rack's gap".to_owned()];
    if direct.is_empty() {
        return advice;
    }
    let quoted = |bits: bool| {
        urgent()
            .filter(move |tag| (tag.value_type() == ValueType::Boolean) == bits)
            .map(|tag| format!("\"{}\"", tag.name))
    };
    let bits: Vec<_> = quoted(true).collect();
    let entries = quoted(false).chain(bits.chunks(16).map(|word| format!("[{}]", word.join(", "))));
    let late = if direct.iter().all(|tag| tag.value_type() == ValueType::Boolean) {
        "a sensor break shows only as late"
    } else {
        "pv and a sensor break show only as late"
    };
    advice.push(format!(
        "{late} as the plan says of the direct reads; set up this read assembly in West's tool to see every loop at each interval: \
         options.read_assembly = [{}]",
        text::list(entries)
    ));
    advice
}

impl Driver for Rack {
    /// A blank word counts as a value only if another word of this same reply shows that its module is there.
    fn check_mirrors(&self, span: Span, data: &[u8]) -> MirrorCheck {
        let words = (span.start..=u16::MAX).zip(data.chunks_exact(2));
        let words: Vec<_> = words
            .filter_map(|(address, bytes)| Some((address, self.words.get(&address)?, bytes == BLANK)))
            .collect();
        let of = |module: u8| words.iter().filter(move |(_, word, _)| word.modules.contains(&module));
        let shows = |module: u8| of(module).any(|(_, _, blank)| !blank);
        let mut check = MirrorCheck::default();
        for (address, word, _) in words.iter().filter(|(_, _, blank)| *blank) {
            if word.is_bits || !word.modules.iter().all(|module| shows(*module)) {
                check.doubtful.push(*address);
            }
            for &module in &word.modules {
                let own_words = of(module).filter(|(_, word, _)| word.modules.len() == 1).count();
                let absent = AbsentModule {
                    number: module,
                    reason: "its words in the read assembly are blank",
                };
                if own_words > 1 && !shows(module) && !check.absent.contains(&absent) {
                    check.absent.push(absent);
                }
            }
        }
        check
    }

    fn advice(&self) -> Vec<String> {
        self.advice.clone()
    }
}
