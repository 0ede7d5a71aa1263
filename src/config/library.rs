//! The profiles that devices name. Each file is read once, and devices that agree share one profile.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use encoding_rs::Encoding;

use super::files::Files;
use super::read_source;
use super::section::{Report, Section};
use crate::model::source::{ConfigError, Source};
use crate::model::text;
use crate::profile::{self, DriverKind, Profile, ProfileError, ProfileFile, Site, register_map};

pub struct Library<'a> {
    report: &'a Report<'a>,
    files: &'a Files,
    in_memory: &'a [Source],
    drivers: &'a [DriverKind],
    opened: HashMap<(String, CodePage), Result<Rc<Opened>, ProfileError>>,
    /// By the profile's name and the site.
    built: HashMap<(String, String), Built>,
}

type CodePage = Option<&'static Encoding>;
type Built = Result<Arc<Profile>, Vec<ProfileError>>;

enum Opened {
    Toml(Source, Box<ProfileFile>),
    RegisterMap(Source),
}

impl<'a> Library<'a> {
    pub fn new(report: &'a Report<'a>, files: &'a Files, in_memory: &'a [Source], drivers: &'a [DriverKind]) -> Self {
        Self { report, files, in_memory, drivers, opened: HashMap::new(), built: HashMap::new() }
    }

    /// The profile `name`, fitted to `site`. What stands in the way is reported, at `device` if it is the device's fault.
    pub fn profile(&mut self, device: &Section, name: &str, site: &Site) -> Option<Arc<Profile>> {
        let built = self.fitted(name, site);
        for flaw in built.as_ref().err().into_iter().flatten() {
            match flaw {
                ProfileError::InProfile(mistake) => self.report.add(mistake.clone()),
                ProfileError::InDevice { key, cause } => {
                    device.complain_within(&key.iter().map(String::as_str).collect::<Vec<_>>(), cause)
                }
            }
        }
        built.ok()
    }

    /// The profile with its default options. Nothing is reported.
    pub fn plain(&mut self, name: &str) -> Option<Arc<Profile>> {
        self.fitted(name, &Site::default()).ok()
    }

    fn fitted(&mut self, name: &str, site: &Site) -> Built {
        let key = (name.to_owned(), format!("{site:?}"));
        let built = self.built.get(&key).cloned().unwrap_or_else(|| self.build(name, site).map(Arc::new));
        self.built.insert(key, built.clone());
        built
    }

    fn build(&mut self, name: &str, site: &Site) -> Result<Profile, Vec<ProfileError>> {
        let code_page = register_map::code_page(site).map_err(|flaw| vec![flaw])?;
        let key = (name.to_owned(), code_page);
        let opened = self.opened.get(&key).cloned().unwrap_or_else(|| self.open(name, code_page).map(Rc::new));
        self.opened.insert(key, opened.clone());
        let mut warnings = Vec::new();
        let profile = match &*opened.map_err(|flaw| vec![flaw])? {
            Opened::Toml(source, file) => Profile::build(source, file, site, self.drivers),
            Opened::RegisterMap(source) => register_map::read(source, site, &mut warnings),
        };
        warnings.extend(profile.iter().flat_map(|profile| profile.warnings.clone()));
        warnings.into_iter().for_each(|warning| self.report.warn(warning));
        profile
    }

    fn open(&self, name: &str, code_page: CodePage) -> Result<Opened, ProfileError> {
        let source = match profile::built_in(name) {
            Some(source) => source,
            None => self.read(name, code_page)?,
        };
        if register_map::is_named_so(name) {
            return Ok(Opened::RegisterMap(source));
        }
        let file = source.parse_toml().map_err(ProfileError::InProfile)?;
        Ok(Opened::Toml(source, file))
    }

    fn read(&self, name: &str, code_page: CodePage) -> Result<Source, ProfileError> {
        let at_profile = |cause| ProfileError::InDevice { key: vec!["profile".to_owned()], cause };
        if let Some(source) = self.in_memory.iter().find(|source| source.name == name) {
            return Ok(source.clone());
        }
        if !register_map::is_named_so(name) && !name.to_ascii_lowercase().ends_with(".toml") {
            let mend = match text::nearest(name, profile::built_in_names()) {
                Some(near) => format!("did you mean {near}?"),
                None => format!("name a .toml or .csv file, or one of {}", text::list(profile::built_in_names())),
            };
            return Err(at_profile(format!("there is no profile {name}; {mend}")));
        }
        let mut warnings = Vec::new();
        let source = read_source(&self.files.locate(name), code_page, &mut warnings);
        warnings.into_iter().for_each(|warning| self.report.warn(warning));
        source.map_err(|mistake| match mistake {
            ConfigError { file, line: None, cause } => {
                at_profile(format!("profile {file} {cause}; a relative path starts at this file's folder"))
            }
            within => ProfileError::InProfile(within),
        })
    }
}
