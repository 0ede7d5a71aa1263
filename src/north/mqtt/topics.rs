//! Every name that the gateway uses on a broker.

use crate::model::Kind;
use crate::model::text::is_forbidden_in_topic;

pub const ONLINE: &[u8] = b"online";
pub const OFFLINE: &[u8] = b"offline";

/// Where Home Assistant says that it has started.
pub const HOME_ASSISTANT_STATUS: &str = "homeassistant/status";

/// Longer than any device id or tag name.
const MAX_LEVEL_LENGTH: usize = 256;

pub struct Topics {
    prefix: String,
    gateway: String,
}

impl Topics {
    pub fn new(prefix: &str, gateway: &str) -> Self {
        Self {
            prefix: prefix.to_owned(),
            gateway: gateway.to_owned(),
        }
    }

    pub fn gateway(&self) -> &str {
        &self.gateway
    }

    pub fn client_id(&self) -> String {
        format!("tagwire-{}", self.gateway)
    }

    pub fn status(&self) -> String {
        [&self.prefix, "status"].join("/")
    }

    pub fn device(&self, device: &str, leaf: &str) -> String {
        [&self.prefix, device, leaf].join("/")
    }

    /// The topic that carries a device's tags of this kind.
    pub fn values(&self, device: &str, kind: Kind) -> String {
        self.device(device, if kind == Kind::Setting { "settings" } else { "state" })
    }

    pub fn tag(&self, device: &str, tag: &str, leaf: &str) -> String {
        [&self.prefix, device, tag, leaf].join("/")
    }

    /// The device and tag that a `set` topic names.
    pub fn parse_set<'a>(&self, topic: &'a str) -> Option<(&'a str, &'a str)> {
        let names = topic
            .strip_prefix(&self.prefix)?
            .strip_prefix('/')?
            .strip_suffix("/set")?;
        names.split_once('/').filter(|(_, tag)| !tag.contains('/'))
    }
}

/// Whether text from outside can stand as one level of a topic. A broker disconnects a client that gets this wrong.
pub fn is_level(text: &str) -> bool {
    (1..=MAX_LEVEL_LENGTH).contains(&text.len())
        && !text.contains(|c: char| matches!(c, '/' | '+' | '#') || is_forbidden_in_topic(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_set_topic_under_the_prefix_names_a_tag() {
        let topics = Topics::new("werk/süd", "a");
        assert_eq!(
            topics.parse_set("werk/süd/oven/alarm1.value/set"),
            Some(("oven", "alarm1.value"))
        );
        for other in [
            "werk/süd2/oven/pv/set",
            "werk/süd/oven/set",
            "werk/süd/a/b/c/set",
            "werk/süd/oven/pv/result",
        ] {
            assert_eq!(topics.parse_set(other), None, "{other}");
        }
    }

    #[test]
    fn text_that_a_broker_would_refuse_is_no_level() {
        assert!(is_level("ch1.temperature") && is_level("größe"));
        for text in [
            "",
            "a/b",
            "+",
            "a#",
            "a\0",
            "a\n",
            "\u{85}",
            "\u{FFFF}",
            "\u{1FFFE}",
            "\u{FDD0}",
            &"x".repeat(257),
        ] {
            assert!(!is_level(text), "{text:?}");
        }
    }
}
