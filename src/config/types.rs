//! A valid configuration.

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::model::source::ConfigError;
use crate::model::{Role, TagIndex};
use crate::profile::Profile;

#[derive(Debug)]
pub struct Config {
    pub gateway: GatewayConfig,
    pub http: HttpConfig,
    pub mqtt: Option<MqttConfig>,
    pub history: HistoryConfig,
    pub buses: Vec<Arc<BusConfig>>,
    pub devices: Vec<Arc<DeviceConfig>>,
    /// What is allowed, but perhaps not meant.
    pub warnings: Vec<ConfigError>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayConfig {
    pub id: String,
    pub data_dir: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpConfig {
    pub listen: SocketAddr,
    pub tokens: Vec<Token>,
    pub tls: Option<Identity>,
    /// Origins whose pages may call the API.
    pub cors_origins: Vec<String>,
}

/// A certificate chain and its private key, as PEM files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    pub name: String,
    pub secret: Secret,
    pub role: Role,
}

/// Text that never shows in a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MqttConfig {
    pub host: String,
    pub port: u16,
    pub tls: bool,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// Without it, the system's root certificates are used.
    pub ca_file: Option<PathBuf>,
    pub identity: Option<Identity>,
    pub prefix: String,
    pub writes: bool,
    /// Commands and hazardous values must say when they were made.
    pub require_time: bool,
    pub home_assistant: bool,
    pub tag_topics: bool,
    pub backfill: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HistoryConfig {
    pub retention: Duration,
    /// In bytes.
    pub max_size: u64,
    pub flush: Duration,
    pub write_retention: Duration,
    pub event_retention: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BusConfig {
    pub id: Arc<str>,
    pub endpoint: Endpoint,
    /// The settings of the serial line. Modbus TCP has none.
    pub line: Option<LineSettings>,
    /// The adapter receives what it sends.
    pub echo: bool,
    /// The kernel switches the transceiver's direction.
    pub rs485: bool,
}

impl BusConfig {
    pub fn is_modbus_tcp(&self) -> bool {
        match self.endpoint {
            Endpoint::Tcp(_) => true,
            Endpoint::Serial(_) | Endpoint::SerialServer(_) => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Serial(PathBuf),
    /// Modbus TCP at `host:port`.
    Tcp(String),
    SerialServer(String),
}

impl Endpoint {
    pub fn is_over_network(&self) -> bool {
        match self {
            Self::Tcp(_) | Self::SerialServer(_) => true,
            Self::Serial(_) => false,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(path) => path.display().fmt(f),
            Self::Tcp(address) | Self::SerialServer(address) => f.pad(address),
        }
    }
}

/// Speed and character format. All three protocols need eight data bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LineSettings {
    pub baud: u32,
    pub parity: Parity,
    pub stop_bits: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

impl LineSettings {
    /// `format` is written like `8E1`.
    pub fn new(baud: u32, format: &str) -> Option<Self> {
        let [b'8', parity, stop @ (b'1' | b'2')] = *format.as_bytes() else {
            return None;
        };
        let parity = match parity.to_ascii_uppercase() {
            b'N' => Parity::None,
            b'E' => Parity::Even,
            b'O' => Parity::Odd,
            _ => return None,
        };
        (baud > 0).then_some(Self {
            baud,
            parity,
            stop_bits: stop - b'0',
        })
    }

    pub fn format(self) -> String {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        format!("8{parity}{}", self.stop_bits)
    }

    /// How long this many bytes take on the wire.
    pub fn wire_time(self, bytes: usize) -> Duration {
        let bits = 9 + u64::from(self.parity != Parity::None) + u64::from(self.stop_bits);
        Duration::from_nanos(bytes as u64 * bits * 1_000_000_000 / u64::from(self.baud))
    }
}

#[derive(Debug)]
pub struct DeviceConfig {
    pub id: Arc<str>,
    /// Free text for people; the id if none is given.
    pub name: String,
    pub bus: Arc<str>,
    /// A built-in name or a path, as the configuration has it.
    pub profile_name: String,
    pub profile: Arc<Profile>,
    pub address: u8,
    pub interval: Duration,
    pub settings_interval: Duration,
    pub timeout: Duration,
    /// Silence after each of the device's replies, beyond what its profile asks.
    pub extra_gap: Duration,
    /// The tags that the patterns in `writable` allow.
    pub writable: BTreeSet<TagIndex>,
}

impl DeviceConfig {
    /// Whether both the profile and `writable` allow writes to this tag.
    pub fn may_write(&self, tag: TagIndex) -> bool {
        self.writable.contains(&tag)
    }
}

/// A reload leaves an equal device running as it is.
impl PartialEq for DeviceConfig {
    fn eq(&self, other: &Self) -> bool {
        let Self {
            id,
            name,
            bus,
            profile_name,
            profile,
            address,
            interval,
            settings_interval,
            timeout,
            extra_gap,
            writable,
        } = self;
        *id == other.id
            && *name == other.name
            && *bus == other.bus
            && *profile_name == other.profile_name
            && profile.same_as(&other.profile)
            && *address == other.address
            && *interval == other.interval
            && *settings_interval == other.settings_interval
            && *timeout == other.timeout
            && *extra_gap == other.extra_gap
            && *writable == other.writable
    }
}
