//! The files that a configuration names: where they are, and the secrets and certificates in them.

use std::path::{Path, PathBuf};

use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::CertificateDer;
use rustls::sign::CertifiedKey;

use super::section::Section;
use super::{Identity, Secret, pem, read_source};

/// In bytes. MQTT cannot carry a longer password.
const MAX_SECRET_LENGTH: usize = 65_535;

pub struct Files {
    /// Where relative paths start.
    folder: PathBuf,
    /// Where systemd has put the service's credentials.
    credentials: Option<PathBuf>,
}

impl Files {
    pub fn beside(configuration: &Path) -> Self {
        let configuration = std::path::absolute(configuration).unwrap_or_else(|_| configuration.to_owned());
        Self {
            folder: configuration.parent().unwrap_or(Path::new("/")).to_owned(),
            credentials: std::env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from),
        }
    }

    pub fn locate(&self, path: &str) -> PathBuf {
        self.folder.join(path).components().collect()
    }

    pub fn path(&self, section: &Section, key: &str) -> Option<PathBuf> {
        section.parsed(key, usable).map(|path| self.locate(&path))
    }

    /// The systemd credential of that name, or else the file. So the service and `tagwire check` can use one configuration.
    fn credential(&self, section: &Section, key: &str) -> Option<PathBuf> {
        let path = section.parsed(key, usable)?;
        let prefixes = ["$CREDENTIALS_DIRECTORY/", "${CREDENTIALS_DIRECTORY}/"];
        let name = prefixes
            .iter()
            .find_map(|prefix| path.strip_prefix(prefix))
            .unwrap_or(&path);
        let credential = self
            .credentials
            .as_ref()
            .map(|folder| folder.join(name))
            .filter(|path| path.exists());
        Some(credential.unwrap_or_else(|| self.locate(name)))
    }

    /// The secret under `key`, or in the file under `key_file`, with the key that gave it.
    pub fn secret(&self, section: &Section, key: &str) -> Option<(String, Secret)> {
        let file_key = format!("{key}_file");
        if !section.has(&file_key) {
            return Some((key.to_owned(), Secret(section.get(key, "text in quotes")?)));
        }
        if section.has(key) {
            section.error(&file_key, format!("{key} and {file_key} are both given; keep one"));
            return None;
        }
        // The path is not quoted: it may be the secret itself, under the wrong key.
        let text = read_source(&self.credential(section, &file_key)?, None, &mut Vec::new()).map_err(|error| {
            let folder = self.folder.display();
            format!(
                "{file_key} {}; a relative path starts at {folder}, or names a systemd credential",
                error.cause
            )
        });
        let secret = section.accept(&file_key, text)?.text.trim().to_owned();
        if secret.is_empty() || secret.contains('\n') {
            section.error(&file_key, format!("{file_key} must hold the {key} alone, on one line"));
            return None;
        }
        if secret.len() > MAX_SECRET_LENGTH {
            section.error(
                &file_key,
                format!("{file_key} is too long for a {key}; is it the right file?"),
            );
            return None;
        }
        Some((file_key, Secret(secret)))
    }

    /// A PEM file of one or more certificates.
    pub fn certificates(&self, section: &Section, key: &str) -> Option<(PathBuf, Vec<CertificateDer<'static>>)> {
        self.pem(section, key, pem::certificates)
    }

    /// `cert_file` and `key_file`.
    pub fn identity(&self, section: &Section) -> Option<Identity> {
        if section.has("cert_file") || section.has("key_file") {
            section.require("cert_file", "\"cert.pem\"");
            section.require("key_file", "\"key.pem\"");
        }
        let chain = self.certificates(section, "cert_file");
        let key = self.pem(section, "key_file", pem::private_key);
        let ((cert_file, chain), (key_file, key)) = (chain?, key?);
        let pair = any_supported_type(&key)
            .and_then(|key| CertifiedKey::new(chain, key).keys_match())
            .map_err(|error| {
                format!("cert_file and key_file cannot be used ({error}); give an X.509 v3 certificate and its own key")
            });
        section
            .accept("key_file", pair)
            .map(|()| Identity { cert_file, key_file })
    }

    fn pem<T>(&self, section: &Section, key: &str, read: fn(&Path) -> Result<T, String>) -> Option<(PathBuf, T)> {
        let path = self.credential(section, key)?;
        let content = read(&path).map_err(|cause| format!("{key} {cause}"));
        section.accept(key, content).map(|content| (path, content))
    }
}

fn usable(path: &str) -> Result<String, String> {
    let is_path = !path.is_empty() && !path.contains(char::is_control);
    is_path
        .then(|| path.to_owned())
        .ok_or_else(|| "takes a path, on one line".to_owned())
}
