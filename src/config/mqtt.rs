//! `[mqtt]`.

use super::MqttConfig;
use super::endpoint::HostPort;
use super::files::Files;
use super::section::Section;
use crate::model::text::is_forbidden_in_topic;

const MAX_PREFIX_LENGTH: usize = 200;
const TLS_KEYS: [&str; 3] = ["ca_file", "cert_file", "key_file"];

pub fn read(section: &Section, gateway: &str, files: &Files) -> Option<MqttConfig> {
    let plain_keys = [
        "url",
        "prefix",
        "writes",
        "require_time",
        "home_assistant",
        "tag_topics",
        "backfill",
    ];
    section.allow(&[&plain_keys[..], &["username", "password", "password_file"], &TLS_KEYS].concat());
    section.require("url", "\"mqtt://127.0.0.1:1883\"");
    let url = section.parsed("url", url);
    if url.as_ref().is_some_and(|url| !url.tls) {
        for key in TLS_KEYS.into_iter().filter(|key| section.has(key)) {
            section.error(
                key,
                format!("{key} has no effect without TLS; start url with mqtts://, or remove it"),
            );
        }
    }
    if section.has("password") || section.has("password_file") {
        section.require("username", "\"tagwire\"");
    }
    let username = section.text("username");
    let password = files.secret(section, "password").map(|(_, password)| password);
    let ca_file = files.certificates(section, "ca_file").map(|(path, _)| path);
    let identity = files.identity(section);
    let prefix = section
        .parsed("prefix", prefix)
        .unwrap_or_else(|| format!("tagwire/{gateway}"));
    let [writes, require_time, home_assistant, tag_topics] =
        ["writes", "require_time", "home_assistant", "tag_topics"].map(|key| section.flag(key).unwrap_or(false));
    let backfill = section.flag("backfill").unwrap_or(true);
    let BrokerUrl {
        tls,
        address: HostPort { host, port },
    } = url?;
    Some(MqttConfig {
        host,
        port,
        tls,
        username,
        password,
        ca_file,
        identity,
        prefix,
        writes,
        require_time,
        home_assistant,
        tag_topics,
        backfill,
    })
}

struct BrokerUrl {
    tls: bool,
    address: HostPort,
}

/// An error never quotes the text, since it may hold a password.
fn url(text: &str) -> Result<BrokerUrl, String> {
    if text.contains('@') {
        return Err("must not hold a user or password; give them as username and password or password_file".to_owned());
    }
    let lower = text.trim_end_matches('/').to_ascii_lowercase();
    let schemes = [("mqtt://", false, 1883), ("mqtts://", true, 8883)];
    let broker = schemes.into_iter().find_map(|(scheme, tls, port)| {
        let address = HostPort::parse(lower.strip_prefix(scheme)?, Some(port)).filter(|at| at.port != 0)?;
        Some(BrokerUrl { tls, address })
    });
    broker.ok_or_else(|| "takes mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS".to_owned())
}

fn prefix(text: &str) -> Result<String, String> {
    let prefix = text.trim_end_matches('/');
    let fault = if prefix.contains(['+', '#']) {
        "holds a wildcard, + or #"
    } else if prefix.starts_with('$') {
        "starts with $, which brokers keep for themselves"
    } else if prefix == "homeassistant" {
        "would overwrite Home Assistant's own status topic"
    } else if prefix.is_empty() || prefix.len() > MAX_PREFIX_LENGTH || prefix.contains(is_forbidden_in_topic) {
        &format!("is not 1 to {MAX_PREFIX_LENGTH} bytes of printable text")
    } else {
        return Ok(prefix.to_owned());
    };
    Err(format!("{text:?} {fault}; use a plain topic such as tagwire/plant1"))
}
