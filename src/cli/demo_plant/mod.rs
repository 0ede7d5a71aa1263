//! A simulated factory for `tagwire demo`: instruments on real ptys and loopback ports, and their configuration.

#[cfg_attr(not(feature = "broker"), path = "no_broker.rs")]
mod broker;
mod factory;
mod incidents;

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

pub use self::broker::Broker;
use self::factory::Factory;
use crate::sim::Line;

pub const TOPIC_PREFIX: &str = "tagwire/demo";

/// Dropping it stops the instruments and removes the folder.
pub struct Demo {
    factory: Factory,
    _clock: mpsc::Sender<()>,
    _lines: [Line; 4],
    folder: TempDir,
}

impl Demo {
    pub fn start(listen: SocketAddr, mqtt_url: Option<&str>) -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix("tagwire-demo-").tempdir()?;
        let factory = Factory::new();
        let [switchroom, ovens, extruder, yard] = factory.buses();
        let switchroom = Line::pty_at(switchroom, &folder.path().join("switchroom"))?;
        let ovens = Line::pty_at(ovens, &folder.path().join("ovens"))?;
        let (extruder, yard) = (Line::modbus_tcp(extruder)?, Line::serial_server(yard)?);

        let blanks = [
            ("listen", listen.to_string()),
            ("switchroom", switchroom.path().display().to_string()),
            ("ovens", ovens.path().display().to_string()),
            ("extruder", extruder.address().to_string()),
            ("yard", yard.address().to_string()),
        ];
        let mut config = blanks
            .iter()
            .fold(include_str!("tagwire.toml").to_owned(), |config, (name, text)| {
                config.replacen(&format!("\"<{name}>\""), &quoted(text), 1)
            });
        if let Some(url) = mqtt_url {
            config += &format!(
                "\n[mqtt]\nurl = {}\nwrites = true\nhome_assistant = true\n",
                quoted(url)
            );
        }

        let lines = [switchroom, ovens, extruder, yard];
        let demo = Self {
            _clock: start_clock(factory.clone())?,
            factory,
            _lines: lines,
            folder,
        };
        fs::write(demo.config_path(), config)?;
        fs::write(demo.folder.path().join("cooling.csv"), include_str!("cooling.csv"))?;
        Ok(demo)
    }

    pub fn config_path(&self) -> PathBuf {
        self.folder.path().join("tagwire.toml")
    }

    /// How many requests the instruments received, and which of their rules the gateway broke.
    pub fn summary(&self) -> String {
        let (mut requests, mut broken, mut details) = (0, 0, String::new());
        for instrument in self.factory.instruments() {
            let instrument = instrument.lock();
            let common = instrument.common();
            requests += common.requests.count();
            broken += common.violations.count();
            details.extend(
                common
                    .violations
                    .iter()
                    .map(|rule| format!("address {} {rule}\n", common.address)),
            );
        }
        format!("{details}Requests: {requests}. Rules broken: {broken}.\n")
    }
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// Advances the incidents once a second, until the sender is dropped.
fn start_clock(factory: Factory) -> io::Result<mpsc::Sender<()>> {
    let (sender, stop) = mpsc::channel();
    let had_terminal = io::stdout().is_terminal();
    incidents::play(&factory, 0);
    thread::Builder::new().name("demo clock".into()).spawn(move || {
        for second in (1..).take_while(|_| stop.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout))
        {
            incidents::play(&factory, second);
            // Stop when the terminal closes. The daemon treats that SIGHUP as a reload, and would keep running unseen.
            if had_terminal && !io::stdout().is_terminal() {
                let _ = kill(Pid::this(), Signal::SIGTERM);
                break;
            }
        }
    })?;
    Ok(sender)
}
