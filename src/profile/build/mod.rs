//! Putting a profile together from its file.

mod data_type;
mod resolve;
mod sense;

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::expand::{Draft, expand};
use super::file::{ProfileFile, ProtocolName};
use super::graph::Graph;
use super::options::Options;
use super::places::{ReadRules, mect_code};
use super::{DriverKind, MAX_PROFILE_ERRORS, Profile, ProfileError, Site, driver, fit};
use crate::model::source::Source;
use crate::model::{Protocol, Quality, Reading, TagIndex, TagMeta};
use resolve::Resolver;

/// Long enough for any real name, and short enough for every consumer's topics and ids.
const MAX_NAME: usize = 100;
/// Modbus reserves those above it.
const LAST_USUAL_ADDRESS: u8 = 247;

impl Profile {
    /// The spans in `file` point into `source`.
    pub fn build(
        source: &Source,
        file: &ProfileFile,
        site: &Site,
        drivers: &[DriverKind],
    ) -> Result<Self, Vec<ProfileError>> {
        let at = |offset: usize, cause: String| ProfileError::InProfile(source.error_at(offset, cause));
        let in_section =
            |name: &str, cause: String| vec![at(source.text.find(&format!("[{name}]")).unwrap_or(0), cause)];
        sense::header_holds(&file.profile).map_err(|cause| in_section("profile", cause))?;
        let driver_kind = driver::select(source, &file.profile, drivers)?;
        let options = Options::resolve(&file.option, &site.options)?;
        let reads = ReadRules::new(file).map_err(|cause| in_section("registers", cause))?;
        let protocol = protocol(file, &options).map_err(|cause| in_section("registers", cause))?;

        let mut drafts = expand(source, file, &options)?;
        if drafts.is_empty() && site.options.is_empty() {
            return Err(vec![at(0, "there is no tag in it".to_owned())]);
        }
        let mut flaws = fit::fit(&mut drafts, site);
        if let Some(prepare) = driver_kind.and_then(|kind| kind.prepare) {
            flaws.extend(prepare(&mut drafts, &options));
        }
        // Every repeat of a tag has the same mistake; the first stands for all.
        let mut faulty = HashSet::new();
        let index = index(&drafts, |offset, cause| {
            if faulty.len() < MAX_PROFILE_ERRORS && faulty.insert(offset) {
                flaws.push(at(offset, cause));
            }
        });

        let resolver = Resolver::new(file, &options, &reads, &index, &drafts);
        let mut tags = Vec::with_capacity(drafts.len());
        for draft in &drafts {
            if faulty.len() >= MAX_PROFILE_ERRORS || faulty.contains(&draft.offset) {
                continue;
            }
            match sense::can_be_derived(&draft.spec, driver_kind, drivers).and_then(|()| resolver.tag(draft)) {
                Ok(tag) => tags.push(tag),
                Err(cause) => {
                    faulty.insert(draft.offset);
                    flaws.push(at(draft.offset, format!("{}: {cause}", draft.name)));
                }
            }
        }
        let mut hints = Vec::new();
        for hint in &file.hint {
            if flaws.len() >= MAX_PROFILE_ERRORS {
                break;
            }
            match resolver.condition(&Draft::new(String::new(), Default::default(), 0), &hint.get_ref().when) {
                Ok(when) => hints.extend(when.map(|when| (when, hint.get_ref().text.clone()))),
                Err(cause) => flaws.push(at(hint.span().start, cause)),
            }
        }
        if !flaws.is_empty() {
            return Err(flaws);
        }

        let mut warned = HashSet::new();
        let sentinels = drafts.iter().zip(&tags).filter_map(|(draft, tag)| {
            let pattern = sense::unmatchable_sentinels(tag).next().filter(|_| warned.insert(draft.offset))?;
            let cause = format!(
                "{}: raw is never {pattern}, since its type cannot hold that; check the type and the value",
                tag.name
            );
            Some(source.error_at(draft.offset, cause))
        });
        let warnings = sentinels.take(MAX_PROFILE_ERRORS).collect();

        let header = &file.profile;
        let (first, last) = header.protocol.addresses().into_inner();
        let [lowest, highest] = header.addresses.unwrap_or([first, last.min(LAST_USUAL_ADDRESS)]);
        let mut hasher = DefaultHasher::new();
        (&source.text, format!("{site:?}{:?}", file.registers)).hash(&mut hasher);
        let mut profile = Self {
            maker: header.maker.clone(),
            model: header.model.clone(),
            description: header.description.clone(),
            is_built_in: super::built_in_names().any(|name| name == source.name),
            protocol,
            addresses: lowest..=highest,
            bauds: header.bauds.clone(),
            formats: header.formats.clone(),
            module_addresses: header.modules,
            timing: file.timing,
            reads,
            modules: Vec::new(),
            hints,
            warnings,
            driver: Box::new(driver::NoDriver),
            tags,
            shown: drafts.iter().filter(|draft| !draft.hidden).count(),
            index,
            graph: Graph::default(),
            first_metas: Vec::new(),
            fingerprint: hasher.finish(),
        };
        if let Some(kind) = driver_kind {
            profile.driver = driver::attach(kind, &mut profile, &options, source, header)?;
        }
        profile
            .link()
            .map_err(|(tag, cause)| vec![at(drafts[tag].offset, format!("{}: {cause}", drafts[tag].name))])?;
        data_type::follow_targets(&mut profile.tags);
        profile.first_metas = first_metas(&profile);
        Ok(profile)
    }
}

fn protocol(file: &ProfileFile, options: &Options) -> Result<Protocol, String> {
    let registers = &file.registers;
    Ok(match file.profile.protocol {
        ProtocolName::Modbus if matches!(registers.write_function, 6 | 16) => {
            Protocol::Modbus { function_6: registers.write_function == 6 }
        }
        ProtocolName::Modbus => return Err(format!("write_function is 6 or 16, not {}", registers.write_function)),
        ProtocolName::Mect => Protocol::Mect { page_code: registers.page_code.as_deref().map(mect_code).transpose()? },
        ProtocolName::Fdl => {
            let master = options.get("master_address").and_then(|address| u8::try_from(address.as_integer()?).ok());
            Protocol::Apoelmos { master: master.unwrap_or(126) }
        }
    })
}

fn index(drafts: &[Draft], mut complain: impl FnMut(usize, String)) -> HashMap<Arc<str>, TagIndex> {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'_'));
    // Home Assistant's ids have no dots, so names must differ without them.
    let mut flattened = HashMap::new();
    for Draft { name, offset, .. } in drafts {
        if name.len() > MAX_NAME || !name.split('.').all(is_word) {
            complain(
                *offset,
                format!("{name:?} is no tag name: use up to {MAX_NAME} of a-z, 0-9 and _, with . between groups"),
            );
        } else if let Some(other) = flattened.insert(name.replace('.', "_"), name) {
            let how = if other == name { "is defined twice".to_owned() } else { format!("is too like {other}") };
            complain(*offset, format!("the tag {name} {how}; rename one"));
        }
    }
    drafts.iter().enumerate().map(|(index, draft)| (draft.name[..].into(), index)).collect()
}

/// Neighbours with equal forms share one.
fn first_metas(profile: &Profile) -> Vec<Arc<TagMeta>> {
    let unread: Vec<Reading> = vec![Err(Quality::Unread); profile.tags.len()];
    let mut metas: Vec<Arc<TagMeta>> = Vec::with_capacity(unread.len());
    for index in 0..unread.len() {
        let meta = profile.meta(index, &unread);
        metas.push(metas.last().filter(|last| ***last == meta).cloned().unwrap_or_else(|| Arc::new(meta)));
    }
    metas
}
