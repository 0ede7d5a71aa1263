//! Hosts and ports as users write them. No name is resolved.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub struct HostPort {
    /// In lower case, and an IPv6 address without its brackets.
    pub host: String,
    pub port: u16,
}

impl HostPort {
    /// Reads `host:port` or `[IPv6]:port`. The port may be left out if it has a default.
    pub fn parse(text: &str, default_port: Option<u16>) -> Option<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()?),
            _ => (text, default_port?),
        };
        let host = match host.strip_prefix('[') {
            Some(inner) => inner.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_string(),
            // A resolver would read 192.168.001.010 as octal, and reach another device.
            None if host.bytes().all(|c| c.is_ascii_digit() || c == b'.') => host.parse::<Ipv4Addr>().ok()?.to_string(),
            None if host.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c)) => host.to_lowercase(),
            None => return None,
        };
        Some(Self { host, port })
    }

    /// The address, if it is known without a DNS lookup.
    pub fn ip(&self) -> Option<IpAddr> {
        if self.host == "localhost" {
            Some(Ipv4Addr::LOCALHOST.into())
        } else {
            self.host.parse().ok().map(|ip: IpAddr| ip.to_canonical())
        }
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}
