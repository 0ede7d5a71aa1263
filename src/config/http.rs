//! `[http]` and its tokens.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr};

use super::endpoint::HostPort;
use super::files::Files;
use super::section::Section;
use super::{HttpConfig, Secret, Token};
use crate::model::Role;

const DEFAULT_PORT: u16 = 8470;
const SECRET_LENGTHS: std::ops::RangeInclusive<usize> = 16..=1000;
const MAX_NAME_LENGTH: usize = 64;

pub fn read(section: &Section, files: &Files) -> HttpConfig {
    section.allow(&["listen", "token", "cert_file", "key_file", "cors_origins"]);
    let listen = section
        .parsed("listen", listen)
        .unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into());
    let entries = section.sections("token");
    if entries.is_empty() && !listen.ip().is_loopback() {
        let fix = "add an [[http.token]] (`tagwire token` prints one), or listen on 127.0.0.1";
        section.error(
            "listen",
            format!("listen {listen} would open the plant to anyone without a token; {fix}"),
        );
    }
    let origins = section.texts("cors_origins");
    HttpConfig {
        listen,
        tokens: tokens(&entries, files),
        tls: files.identity(section),
        cors_origins: origins
            .iter()
            .filter_map(|text| section.accept("cors_origins", origin(text)))
            .collect(),
    }
}

fn listen(text: &str) -> Result<SocketAddr, String> {
    let address = HostPort::parse(text, Some(DEFAULT_PORT)).and_then(|at| Some(SocketAddr::new(at.ip()?, at.port)));
    address.ok_or_else(|| format!("{text:?} is not an IP address and a port; write 127.0.0.1:8470, or 0.0.0.0:8470"))
}

/// The origin as a browser spells it.
fn origin(text: &str) -> Result<String, String> {
    let lower = text.trim_end_matches('/').to_ascii_lowercase();
    let origin = [("http://", 80), ("https://", 443)]
        .into_iter()
        .find_map(|(scheme, port)| {
            let at = HostPort::parse(lower.strip_prefix(scheme)?, Some(port))?.to_string();
            Some(format!(
                "{scheme}{}",
                at.strip_suffix(&format!(":{port}")).unwrap_or(&at)
            ))
        });
    origin.ok_or_else(|| {
        format!(
            "{text:?} in cors_origins is not an origin; name each in full and without a path, as in https://hmi.example"
        )
    })
}

fn tokens(entries: &[Section], files: &Files) -> Vec<Token> {
    let mut names = HashSet::new();
    let mut owners = HashMap::new();
    let mut token = |section: &Section| {
        section.allow(&["name", "secret", "secret_file", "role"]);
        section.require("name", "\"operator\"");
        let name = section.parsed("name", |name| {
            if name.is_empty() || name.chars().count() > MAX_NAME_LENGTH || name.contains(char::is_control) {
                Err(format!("takes 1 to {MAX_NAME_LENGTH} characters, on one line"))
            } else if !names.insert(name.to_owned()) {
                Err(format!(
                    "{name} is used twice; rename one, so that the write record tells them apart"
                ))
            } else {
                Ok(name.to_owned())
            }
        });
        let role = section.parsed("role", |role| match role.to_ascii_lowercase().as_str() {
            "read" => Ok(Role::Read),
            "write" => Ok(Role::Write),
            _ => Err("takes \"read\" or \"write\"".to_owned()),
        });
        let (key, secret) = secret(section, files)?;
        if let Some(owner) = owners.insert(secret.0.clone(), name.clone().unwrap_or_default()) {
            section.error(
                &key,
                format!("the token {owner} has the same secret; `tagwire token` makes a new one"),
            );
        }
        Some(Token {
            name: name?,
            secret,
            role: role.unwrap_or(Role::Read),
        })
    };
    entries.iter().filter_map(&mut token).collect()
}

fn secret(section: &Section, files: &Files) -> Option<(String, Secret)> {
    if !section.has("secret") && !section.has("secret_file") {
        section.error(
            "secret",
            "secret or secret_file is missing; `tagwire token` makes a secret",
        );
    }
    let (key, secret) = files.secret(section, "secret")?;
    let fault = if !secret.0.bytes().all(|c| c.is_ascii_graphic() || c == b' ') || secret.0.trim() != secret.0 {
        "must be plain ASCII with no blank at either end, to fit an HTTP header".to_owned()
    } else if !SECRET_LENGTHS.contains(&secret.0.len()) {
        format!(
            "must have at least {} characters, and at most {}",
            SECRET_LENGTHS.start(),
            SECRET_LENGTHS.end()
        )
    } else {
        return Some((key, secret));
    };
    section.error(&key, format!("the secret {fault}; `tagwire token` makes one"));
    None
}
