//! `[bus.ID]`.

use std::collections::HashMap;
use std::sync::Arc;

use super::endpoint::HostPort;
use super::files::Files;
use super::section::Section;
use super::{BusConfig, Endpoint, LineSettings};

const KINDS: [&str; 3] = ["serial", "tcp", "serial_server"];
const MODBUS_PORT: u16 = 502;

/// One `[bus.ID]` table.
pub struct BusEntry<'a> {
    pub id: &'a str,
    /// `None` if the table has an error that leaves the bus unknown.
    pub config: Option<Arc<BusConfig>>,
}

/// In the order of the file.
pub fn read_all<'a>(all: &Section<'a>, files: &Files) -> Vec<BusEntry<'a>> {
    let mut owners = HashMap::new();
    let mut buses = Vec::new();
    for (id, section) in all.members() {
        section.allow(&[&KINDS[..], &["baud", "format", "echo", "rs485"]].concat());
        let endpoint = endpoint(&section, files);
        if let Some((key, endpoint)) = &endpoint
            && let Some(owner) = owners.insert(port_key(endpoint), id)
        {
            let fix = format!("two masters would collide, so put these devices on bus {owner}");
            section.error(key, format!("{endpoint} is also the port of bus {owner}; {fix}"));
        }
        let config = read(id, &section, endpoint.map(|(_, endpoint)| endpoint)).map(Arc::new);
        buses.push(BusEntry { id, config });
    }
    buses
}

fn read(id: &str, section: &Section, endpoint: Option<Endpoint>) -> Option<BusConfig> {
    let [echo, rs485] = ["echo", "rs485"].map(|key| section.flag(key).unwrap_or(false));
    let line = line(section);
    let endpoint = endpoint?;
    if rs485 && endpoint.is_over_network() {
        section.error("rs485", "rs485 is for a serial port of this machine; remove it");
    }
    let line = match endpoint {
        Endpoint::Serial(_) | Endpoint::SerialServer(_) => Some(line?),
        Endpoint::Tcp(_) => {
            for key in ["baud", "format"]
                .into_iter()
                .filter(|key| section.has(key))
                .chain(echo.then_some("echo"))
            {
                let fix = "remove it, or for a transparent box write serial_server in place of tcp";
                section.error(key, format!("{key} has no meaning on Modbus TCP; {fix}"));
            }
            None
        }
    };
    Some(BusConfig {
        id: id.into(),
        endpoint,
        line,
        echo,
        rs485,
    })
}

fn line(section: &Section) -> Option<LineSettings> {
    let baud = if section.has("baud") {
        section.whole("baud", 50..=4_000_000)
    } else {
        Some(9600)
    };
    let parse = |format: &str| {
        LineSettings::new(baud.unwrap_or(9600), format).ok_or_else(|| {
            format!("{format:?} cannot be used; write 8 data bits, parity N, E or O, and 1 or 2 stop bits, as in 8E1")
        })
    };
    let line = if section.has("format") {
        section.parsed("format", parse)
    } else {
        parse("8E1").ok()
    };
    baud.and(line)
}

/// The endpoint, with the key that gives it.
fn endpoint(section: &Section, files: &Files) -> Option<(&'static str, Endpoint)> {
    let given: Vec<_> = KINDS.into_iter().filter(|key| section.has(key)).collect();
    let [key] = given[..] else {
        let cause =
            "a bus needs exactly one of serial (a port), tcp (Modbus TCP) and serial_server (a transparent box)";
        section.error(given.last().unwrap_or(&"serial"), cause);
        return None;
    };
    let address = |default_port: Option<u16>| {
        section.parsed(key, |text| {
            let address = HostPort::parse(text, default_port)
                .filter(|at| at.port != 0)
                .map(|at| at.to_string());
            let example = format!("192.0.2.10:{}", default_port.unwrap_or(4001));
            address.ok_or_else(|| format!("{text:?} is not a host and a port; write it like {example}"))
        })
    };
    let endpoint = match key {
        "serial" => Endpoint::Serial(files.path(section, key)?),
        "tcp" => Endpoint::Tcp(address(Some(MODBUS_PORT))?),
        _ => Endpoint::SerialServer(address(None)?),
    };
    Some((key, endpoint))
}

/// The same for two spellings of one port, as far as can be told without opening it.
fn port_key(endpoint: &Endpoint) -> String {
    match endpoint {
        Endpoint::Serial(path) => path.canonicalize().as_ref().unwrap_or(path).display().to_string(),
        Endpoint::Tcp(address) | Endpoint::SerialServer(address) => address
            .strip_prefix("localhost:")
            .map_or_else(|| address.clone(), |port| format!("127.0.0.1:{port}")),
    }
}
