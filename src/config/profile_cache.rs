//! The profiles that devices name. Each file is read once, and devices that agree share one profile.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use encoding_rs::Encoding;

use super::files::Files;
use super::read_source;
use super::section::{Diagnostics, Section};
use crate::model::source::{ConfigError, Source};
use crate::model::text;
use crate::profile::{self, DriverKind, Profile, ProfileError, ProfileFile, Site, register_map};

pub struct ProfileCache<'a> {
    diagnostics: &'a Diagnostics<'a>,
    files: &'a Files,
    in_memory: &'a [Source],
    drivers: &'a [DriverKind],
    opened: HashMap<FileKey, Result<Rc<Opened>, ProfileError>>,
    built: HashMap<ProfileKey, Built>,
}

#[derive(PartialEq, Eq, Hash)]
struct FileKey {
    name: String,
    code_page: CodePage,
}

#[derive(PartialEq, Eq, Hash)]
struct ProfileKey {
    name: String,
    site: Site,
}

type CodePage = Option<&'static Encoding>;
type Built = Result<Arc<Profile>, Vec<ProfileError>>;

enum Opened {
    Toml(Source, Box<ProfileFile>),
    RegisterMap(Source),
}

impl<'a> ProfileCache<'a> {
    pub fn new(
        diagnostics: &'a Diagnostics<'a>,
        files: &'a Files,
        in_memory: &'a [Source],
        drivers: &'a [DriverKind],
    ) -> Self {
        Self {
            diagnostics,
            files,
            in_memory,
            drivers,
            opened: HashMap::new(),
            built: HashMap::new(),
        }
    }

    /// The profile `name`, fitted to `site`. An error in the device's own keys is reported at `device`.
    pub fn profile(&mut self, device: &Section, name: &str, site: &Site) -> Option<Arc<Profile>> {
        let built = self.fitted(name, site);
        for error in built.as_ref().err().into_iter().flatten() {
            match error {
                ProfileError::InProfile(error) => self.diagnostics.add(error.clone()),
                ProfileError::InDevice { key, cause } => {
                    device.error_within(&key.iter().map(String::as_str).collect::<Vec<_>>(), cause)
                }
            }
        }
        built.ok()
    }

    /// The profile with its default options. Nothing is reported.
    pub fn with_defaults(&mut self, name: &str) -> Option<Arc<Profile>> {
        self.fitted(name, &Site::default()).ok()
    }

    fn fitted(&mut self, name: &str, site: &Site) -> Built {
        let key = ProfileKey {
            name: name.to_owned(),
            site: site.clone(),
        };
        let built = self
            .built
            .get(&key)
            .cloned()
            .unwrap_or_else(|| self.build(name, site).map(Arc::new));
        self.built.insert(key, built.clone());
        built
    }

    fn build(&mut self, name: &str, site: &Site) -> Result<Profile, Vec<ProfileError>> {
        let code_page = register_map::code_page(site).map_err(|error| vec![error])?;
        let key = FileKey {
            name: name.to_owned(),
            code_page,
        };
        let opened = self
            .opened
            .get(&key)
            .cloned()
            .unwrap_or_else(|| self.open(name, code_page).map(Rc::new));
        self.opened.insert(key, opened.clone());
        let mut warnings = Vec::new();
        let profile = match &*opened.map_err(|error| vec![error])? {
            Opened::Toml(source, file) => Profile::build(source, file, site, self.drivers),
            Opened::RegisterMap(source) => register_map::read(source, site, &mut warnings),
        };
        warnings.extend(profile.iter().flat_map(|profile| profile.warnings.clone()));
        warnings.into_iter().for_each(|warning| self.diagnostics.warn(warning));
        profile
    }

    fn open(&self, name: &str, code_page: CodePage) -> Result<Opened, ProfileError> {
        let source = match profile::built_in(name) {
            Some(source) => source,
            None => self.read(name, code_page)?,
        };
        if register_map::is_map_file(name) {
            return Ok(Opened::RegisterMap(source));
        }
        let file = source.parse_toml().map_err(ProfileError::InProfile)?;
        Ok(Opened::Toml(source, file))
    }

    fn read(&self, name: &str, code_page: CodePage) -> Result<Source, ProfileError> {
        let at_profile = |cause| ProfileError::InDevice {
            key: vec!["profile".to_owned()],
            cause,
        };
        if let Some(source) = self.in_memory.iter().find(|source| source.name == name) {
            return Ok(source.clone());
        }
        if !register_map::is_map_file(name) && !name.to_ascii_lowercase().ends_with(".toml") {
            let fix = match text::nearest(name, profile::built_in_names()) {
                Some(near) => format!("did you mean {near}?"),
                None => format!(
                    "name a .toml or .csv file, or one of {}",
                    text::list(profile::built_in_names())
                ),
            };
            return Err(at_profile(format!("there is no profile {name}; {fix}")));
        }
        let mut warnings = Vec::new();
        let source = read_source(&self.files.locate(name), code_page, &mut warnings);
        warnings.into_iter().for_each(|warning| self.diagnostics.warn(warning));
        source.map_err(|error| match error {
            ConfigError {
                file,
                line: None,
                cause,
            } => at_profile(format!(
                "profile {file} {cause}; a relative path starts at this file's folder"
            )),
            within => ProfileError::InProfile(within),
        })
    }
}
