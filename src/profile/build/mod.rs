//! Putting a profile together from its file.

mod data_type;
mod tag_builder;
mod validate;

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::addressing::{ReadRules, mect_code};
use super::expand::{Draft, expand};
use super::file::{Header, ProfileFile, ProtocolName};
use super::graph::{Graph, GraphError};
use super::name::{MAX_TAG_NAME_LENGTH, collision_key, is_tag_name};
use super::options::Options;
use super::{DriverKind, Hint, MAX_PROFILE_ERRORS, Profile, ProfileError, Site, Tag, driver, fit};
use crate::model::source::{ConfigError, Source};
use crate::model::{Protocol, Quality, Reading, TagIndex, TagMeta};
use tag_builder::TagBuilder;

/// Modbus reserves the addresses above this one.
const LAST_USUAL_ADDRESS: u8 = 247;

impl Profile {
    /// `file` must have been read from `source`, since errors point into it.
    pub fn build(
        source: &Source,
        file: &ProfileFile,
        site: &Site,
        drivers: &[DriverKind],
    ) -> Result<Self, Vec<ProfileError>> {
        let at = |offset: usize, cause: String| vec![ProfileError::InProfile(source.error_at(offset, cause))];
        let in_section = |name: &str, cause: String| at(source.text.find(&format!("[{name}]")).unwrap_or(0), cause);
        let header = &file.profile;
        validate::check_header(header).map_err(|cause| in_section("profile", cause))?;
        let driver_kind = driver::select(source, header, drivers)?;
        let options = Options::resolve(&file.option, &site.options)?;
        let reads = ReadRules::new(file).map_err(|cause| in_section("registers", cause))?;
        let protocol = protocol(file, &options).map_err(|cause| in_section("registers", cause))?;

        let mut drafts = expand(source, file, &options)?;
        if drafts.is_empty() && site.options.is_empty() {
            return Err(at(0, "there is no tag in it".to_owned()));
        }
        let mut errors = Errors {
            source,
            list: fit::fit(&mut drafts, site),
            faulty_tags: HashSet::new(),
        };
        if let Some(prepare) = driver_kind.and_then(|kind| kind.prepare) {
            errors.list.extend(prepare(&mut drafts, &options));
        }
        let index = index_names(&drafts, &mut errors);
        let builder = TagBuilder::new(file, &options, &reads, &index, &drafts);
        let tags = build_tags(&drafts, &mut errors, |draft| {
            validate::check_derived(&draft.spec, driver_kind, drivers)?;
            builder.tag(draft)
        });
        let hints = build_hints(file, &builder, &mut errors);
        if !errors.list.is_empty() {
            return Err(errors.list);
        }

        let mut profile = Self {
            maker: header.maker.clone(),
            model: header.model.clone(),
            description: header.description.clone(),
            is_built_in: super::built_in_names().any(|name| name == source.name),
            protocol,
            addresses: addresses(header),
            bauds: header.bauds.clone(),
            formats: header.formats.clone(),
            module_addresses: header.modules,
            timing: file.timing,
            reads,
            modules: Vec::new(),
            hints,
            warnings: sentinel_warnings(source, &drafts, &tags),
            driver: Box::new(driver::NoDriver),
            tags,
            shown: drafts.iter().filter(|draft| !draft.hidden).count(),
            index,
            graph: Graph::default(),
            first_metas: Vec::new(),
            fingerprint: fingerprint(source, site),
        };
        if let Some(kind) = driver_kind {
            profile.driver = driver::attach(kind, &mut profile, &options, source, header)?;
        }
        profile
            .build_graph()
            .map_err(|GraphError { tag, cause }| at(drafts[tag].offset, format!("{}: {cause}", drafts[tag].name)))?;
        data_type::follow_targets(&mut profile.tags);
        profile.first_metas = first_metas(&profile);
        Ok(profile)
    }
}

/// The errors that have been found so far.
struct Errors<'a> {
    source: &'a Source,
    list: Vec<ProfileError>,
    /// The offsets of the tags with an error. All repeats of a tag share an offset, and get only one error.
    faulty_tags: HashSet<usize>,
}

impl Errors<'_> {
    fn add(&mut self, offset: usize, cause: String) {
        self.list
            .push(ProfileError::InProfile(self.source.error_at(offset, cause)));
    }

    fn would_report(&self, draft: &Draft) -> bool {
        self.faulty_tags.len() < MAX_PROFILE_ERRORS && !self.faulty_tags.contains(&draft.offset)
    }

    fn add_for_tag(&mut self, draft: &Draft, cause: String) {
        if self.would_report(draft) {
            self.faulty_tags.insert(draft.offset);
            self.add(draft.offset, cause);
        }
    }
}

fn build_tags(drafts: &[Draft], errors: &mut Errors, build: impl Fn(&Draft) -> Result<Tag, String>) -> Vec<Tag> {
    let mut tags = Vec::with_capacity(drafts.len());
    for draft in drafts {
        if errors.would_report(draft) {
            match build(draft) {
                Ok(tag) => tags.push(tag),
                Err(cause) => errors.add_for_tag(draft, format!("{}: {cause}", draft.name)),
            }
        }
    }
    tags
}

fn build_hints(file: &ProfileFile, builder: &TagBuilder, errors: &mut Errors) -> Vec<Hint> {
    let no_tag = Draft::new(String::new(), Default::default(), 0);
    let mut hints = Vec::new();
    for hint in &file.hint {
        if errors.list.len() >= MAX_PROFILE_ERRORS {
            break;
        }
        match builder.condition(&no_tag, &hint.get_ref().when) {
            Ok(when) => hints.extend(when.map(|when| Hint {
                when,
                text: hint.get_ref().text.clone(),
            })),
            Err(cause) => errors.add(hint.span().start, cause),
        }
    }
    hints
}

/// One warning for each tag whose quality rules name a raw that it can never have.
fn sentinel_warnings(source: &Source, drafts: &[Draft], tags: &[Tag]) -> Vec<ConfigError> {
    let mut warned = HashSet::new();
    let warnings = drafts.iter().zip(tags).filter_map(|(draft, tag)| {
        let pattern = validate::unmatchable_sentinels(tag)
            .next()
            .filter(|_| warned.insert(draft.offset))?;
        let name = &tag.name;
        let cause =
            format!("{name}: raw is never {pattern}, since its type cannot hold that; check the type and the value");
        Some(source.error_at(draft.offset, cause))
    });
    warnings.take(MAX_PROFILE_ERRORS).collect()
}

fn addresses(header: &Header) -> RangeInclusive<u8> {
    let (first, last) = header.protocol.addresses().into_inner();
    let [lowest, highest] = header.addresses.unwrap_or([first, last.min(LAST_USUAL_ADDRESS)]);
    lowest..=highest
}

fn fingerprint(source: &Source, site: &Site) -> u64 {
    let mut hasher = DefaultHasher::new();
    source.text.hash(&mut hasher);
    site.hash(&mut hasher);
    hasher.finish()
}

fn protocol(file: &ProfileFile, options: &Options) -> Result<Protocol, String> {
    let registers = &file.registers;
    Ok(match file.profile.protocol {
        ProtocolName::Modbus if matches!(registers.write_function, 6 | 16) => Protocol::Modbus {
            function_6: registers.write_function == 6,
        },
        ProtocolName::Modbus => return Err(format!("write_function is 6 or 16, not {}", registers.write_function)),
        ProtocolName::Mect => Protocol::Mect {
            page_code: registers.page_code.as_deref().map(mect_code).transpose()?,
        },
        ProtocolName::Fdl => {
            let master = options
                .get("master_address")
                .and_then(|address| u8::try_from(address.as_integer()?).ok());
            Protocol::Apoelmos {
                master: master.unwrap_or(126),
            }
        }
    })
}

/// FreshnessChecks the tags' names, and maps each to its index.
fn index_names(drafts: &[Draft], errors: &mut Errors) -> HashMap<Arc<str>, TagIndex> {
    let mut taken = HashMap::new();
    for draft in drafts {
        let name = &draft.name;
        if !is_tag_name(name) {
            let rule = format!("use up to {MAX_TAG_NAME_LENGTH} of a-z, 0-9 and _, with . between groups");
            errors.add_for_tag(draft, format!("{name:?} is not a valid tag name: {rule}"));
        } else if let Some(other) = taken.insert(collision_key(name), name) {
            let how = if other == name {
                "is defined twice".to_owned()
            } else {
                format!("is too similar to {other}")
            };
            errors.add_for_tag(draft, format!("the tag {name} {how}; rename one"));
        }
    }
    drafts
        .iter()
        .enumerate()
        .map(|(index, draft)| (draft.name[..].into(), index))
        .collect()
}

/// Each tag's meta before anything is read. To save memory, neighbours share one if theirs are equal.
fn first_metas(profile: &Profile) -> Vec<Arc<TagMeta>> {
    let unread: Vec<Reading> = vec![Err(Quality::Unread); profile.tags.len()];
    let mut metas: Vec<Arc<TagMeta>> = Vec::with_capacity(unread.len());
    for index in 0..unread.len() {
        let meta = profile.meta(index, &unread);
        metas.push(
            metas
                .last()
                .filter(|last| ***last == meta)
                .cloned()
                .unwrap_or_else(|| Arc::new(meta)),
        );
    }
    metas
}
