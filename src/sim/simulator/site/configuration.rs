//! The gateway's configuration file, and the edits that lead to a reload.

use std::sync::Arc;

use super::{BAUD, Site, Transport};
use crate::config::{self, Config};
use crate::model::source::Source;
use crate::sim::simulator::dice::Dice;
use crate::south::instruments::DRIVERS;

pub struct Configuration {
    site: Arc<Site>,
    pub devices: Vec<Entry>,
    /// By line. Another number gives the same port another name, so that the line is opened again.
    aliases: Vec<u32>,
    /// The file as the gateway's own code has read it, unless it was edited since.
    parsed: Option<Arc<Config>>,
}

/// One device's table.
pub struct Entry {
    pub id: String,
    pub unit: usize,
    pub is_listed: bool,
    interval_ms: u32,
    timeout_ms: u32,
    settings_interval_s: u32,
}

impl Entry {
    fn draw(site: &Site, id: String, unit: usize, dice: &mut Dice) -> Self {
        // The built-in instruments have long replies.
        let is_drawn = site.units[unit].profile.file.is_some();
        Self {
            id,
            unit,
            is_listed: true,
            interval_ms: dice.pick(if is_drawn {
                &[500, 1000, 1000, 2000]
            } else {
                &[1000, 1000, 2000]
            }),
            timeout_ms: dice.pick(if is_drawn { &[200, 300, 500, 1000] } else { &[500, 1000] }),
            settings_interval_s: dice.pick(&[30, 60]),
        }
    }
}

impl Configuration {
    pub fn draw(site: Arc<Site>, dice: &mut Dice) -> Self {
        let devices = (0..site.units.len())
            .map(|unit| Entry::draw(&site, format!("dev{unit}"), unit, dice))
            .collect();
        Self {
            devices,
            aliases: vec![0; site.lines.len()],
            parsed: None,
            site,
        }
    }

    pub fn listed(&self) -> impl Iterator<Item = &Entry> {
        self.devices.iter().filter(|entry| entry.is_listed)
    }

    /// Changes a device's times, takes it out or puts it back, or renames a port. Says which.
    pub fn edit(&mut self, dice: &mut Dice) -> String {
        self.parsed = None;
        let index = dice.below(self.devices.len());
        let entry = &mut self.devices[index];
        match dice.below(5) {
            0 => {
                let line = self.site.units[entry.unit].line;
                self.aliases[line] += 1;
                format!("with another name for the port of line{line}")
            }
            1 if entry.is_listed && index > 0 => {
                entry.is_listed = false;
                format!("without {}", entry.id)
            }
            _ => {
                *entry = Entry::draw(&self.site, entry.id.clone(), entry.unit, dice);
                format!(
                    "with {} every {} ms, timeout {} ms",
                    entry.id, entry.interval_ms, entry.timeout_ms
                )
            }
        }
    }

    /// Lets two devices with one profile change instruments, if there are such. Says which.
    pub fn swap_twins(&mut self, dice: &mut Dice) -> Option<String> {
        let profile = |index: usize| &self.site.units[self.devices[index].unit].profile;
        let pairs = (0..self.devices.len()).flat_map(|one| (0..one).map(move |other| [other, one]));
        let are_twins = |&[one, other]: &[usize; 2]| {
            profile(one).name == profile(other).name && profile(one).keys == profile(other).keys
        };
        let pair = dice.choose(pairs.filter(are_twins))?;
        let [one, other] = self.devices.get_disjoint_mut(pair).ok()?;
        std::mem::swap(&mut one.unit, &mut other.unit);
        self.parsed = None;
        Some(format!("{} and {} change instruments", one.id, other.id))
    }

    pub fn parsed(&mut self) -> Arc<Config> {
        if self.parsed.is_none() {
            let profiles = self.site.units.iter().map(|unit| &unit.profile);
            let files: Vec<_> = profiles
                .filter_map(|profile| Some(Source::new(&profile.name, profile.file.clone()?)))
                .collect();
            let config = config::parse(&Source::new("tagwire.toml", self.text()), &files, DRIVERS);
            self.parsed = Some(Arc::new(
                config.unwrap_or_else(|errors| panic!("{errors:#?}\n{}", self.text())),
            ));
        }
        self.parsed.clone().unwrap()
    }

    /// No port is ever opened and no name resolved: the simulator's connector goes by the bus's id.
    pub fn text(&self) -> String {
        let mut text = String::new();
        for (line, alias) in self.site.lines.iter().zip(&self.aliases) {
            let (name, settings) = (&line.name, format!("baud = {BAUD}\nformat = \"{}\"\n", line.format));
            text += &format!("[bus.{name}]\n");
            text += &match line.transport {
                Transport::Serial => {
                    format!(
                        "serial = \"/simulated/{name}-{alias}\"\n{settings}echo = {}\n",
                        line.echo
                    )
                }
                Transport::SerialServer => format!("serial_server = \"{name}-{alias}.invalid:4001\"\n{settings}"),
                Transport::TcpGateway | Transport::Tcp => format!("tcp = \"{name}-{alias}.invalid\"\n"),
            };
        }
        for Entry {
            id,
            unit,
            interval_ms,
            timeout_ms,
            settings_interval_s,
            ..
        } in self.listed()
        {
            let unit = &self.site.units[*unit];
            let writable: Vec<_> = unit
                .points
                .iter()
                .filter(|it| it.is_writable())
                .map(|it| &it.tag)
                .collect();
            text += &format!(
                "[device.{id}]\nbus = \"line{}\"\nprofile = \"{}\"\naddress = {}\ninterval = \"{interval_ms}ms\"\n\
                 timeout = \"{timeout_ms}ms\"\nsettings_interval = \"{settings_interval_s}s\"\n\
                 writable = {writable:?}\n{}",
                unit.line, unit.profile.name, unit.address, unit.profile.keys
            );
        }
        text
    }
}
