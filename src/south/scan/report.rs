//! What a scan found, as a configuration. Whatever cannot be used as it stands is in comments.

use std::cmp::Reverse;

use super::identify::{Identity, USUAL_FDL_MASTER};
use super::{BAUDS, FORMATS, FoundDevice, Scan, protocol_name, settings};
use crate::config::{Endpoint, LineSettings};
use crate::model::text;
use crate::profile::file::ProtocolName;
use crate::south::instruments::mrs01;

pub const BUS: &str = "line1";

impl Scan {
    /// `None` if nothing answered.
    pub fn configuration(&self) -> Option<String> {
        // A device that was understood at one setting may have seemed garbled at another.
        let is_understood = |finding: &FoundDevice| {
            self.findings
                .iter()
                .any(|other| other.is_at(finding) && other.identity != Identity::Garbled)
        };
        let findings = self
            .findings
            .iter()
            .filter(|it| it.identity != Identity::Garbled || !is_understood(it));
        let line = self.best_line();
        let devices: Vec<_> = findings.map(|finding| self.device(finding, line)).collect();
        (!devices.is_empty()).then(|| format!("{}\n{}", self.bus(line), devices.join("\n")))
    }

    /// What the line showed that the configuration does not say.
    pub fn remarks(&self) -> Vec<&'static str> {
        let remarks = [
            (
                self.heard.echo,
                "the adapter hears its own transmission, so its bus needs echo = true",
            ),
            (
                self.heard.late_reply,
                "replies came out of turn; if a device is missing, scan with a longer --timeout",
            ),
            (
                self.ignores_unit,
                "the server answers alike for any unit, so only the first such unit is listed",
            ),
        ];
        remarks
            .into_iter()
            .filter(|(holds, _)| *holds)
            .map(|(_, remark)| remark)
            .collect()
    }

    /// The setting that serves the most instruments, and then the most other devices. Of equals, the first tried.
    fn best_line(&self) -> Option<LineSettings> {
        let first = *self.plan.lines.first()?;
        let usual = [first.baud]
            .into_iter()
            .chain(BAUDS)
            .flat_map(|baud| FORMATS.map(|it| LineSettings::new(baud, it)));
        let merit = |line: &LineSettings| {
            let served = || self.findings.iter().filter(|finding| self.serves(*line, finding));
            (
                served().filter(|finding| finding.identity.profile().is_some()).count(),
                served().count(),
            )
        };
        self.plan
            .lines
            .iter()
            .copied()
            .chain(usual.flatten())
            .min_by_key(|line| Reverse(merit(line)))
    }

    fn serves(&self, line: LineSettings, finding: &FoundDevice) -> bool {
        let allows = |line: &LineSettings| {
            finding
                .identity
                .profile()
                .is_none_or(|it| self.catalogue.allows(it, *line))
        };
        // Only a real port of our own shows what a device is set to.
        let is_measured = matches!(self.plan.endpoint, Endpoint::Serial(_)) && finding.lines.iter().any(allows);
        allows(&line) && (!is_measured || finding.lines.contains(&line))
    }

    fn bus(&self, line: Option<LineSettings>) -> String {
        let (key, remark) = match self.plan.endpoint {
            Endpoint::Serial(_) => ("serial", ""),
            Endpoint::Tcp(_) => ("tcp", ""),
            Endpoint::SerialServer(_) => (
                "serial_server",
                " # with format, as the server is set: a scan cannot tell",
            ),
        };
        let mut table = format!(
            "[bus.{BUS}]\n{key} = {}\n",
            toml::Value::from(self.plan.endpoint.to_string())
        );
        if let Some(line) = line {
            table += &format!("baud = {}{remark}\nformat = \"{}\"\n", line.baud, line.format());
        }
        for (_, key) in [(self.heard.echo, "echo"), (self.plan.rs485, "rs485")]
            .iter()
            .filter(|(is_set, _)| *is_set)
        {
            table += &format!("{key} = true\n");
        }
        table
    }

    fn device(&self, finding: &FoundDevice, line: Option<LineSettings>) -> String {
        let FoundDevice {
            identity,
            protocol,
            address,
            lines,
        } = finding;
        let mut heading = format!("# {finding}\n");
        let is_served = line.is_none_or(|line| self.serves(line, finding));
        if !is_served {
            let at = text::list(lines.iter().copied().map(settings));
            heading += &match self.plan.endpoint {
                Endpoint::Serial(_) => format!("# It answers at {at}. Set it to the bus's settings, or move it.\n"),
                _ => "# Its manual rules out the settings that the others need, so move it.\n".to_owned(),
            };
        }
        let stem = identity
            .profile()
            .map_or_else(|| protocol_name(*protocol).to_lowercase(), str::to_owned);
        let id = format!("{stem}-{address}");
        let table =
            |profile: &str| format!("[device.{id}]\nbus = \"{BUS}\"\nprofile = \"{profile}\"\naddress = {address}\n");
        let body = match (identity, identity.profile()) {
            (_, Some(profile)) if is_served => return heading + &table(profile) + &self.options(identity),
            (_, Some(profile)) => table(profile) + &self.options(identity),
            (Identity::Garbled, _) => {
                "Likely two devices on one address, another parity or speed, or a line without termination.\n"
                    .to_owned()
            }
            (Identity::OtherModbus, _) => format!(
                "List its registers in {id}.csv beside this file, one a row, and uncomment the table:\n  \
                 name,table,address,type,scale,unit\n  temperature,holding,0,i16,0.1,°C\n{}",
                table(&format!("{id}.csv"))
            ),
            _ => format!(
                "Describe it in a profile, {id}.toml, and uncomment the table:\n{}",
                table(&format!("{id}.toml"))
            ),
        };
        heading + &body.lines().map(|line| format!("# {line}\n")).collect::<String>()
    }

    fn options(&self, identity: &Identity) -> String {
        match identity {
            Identity::Mm453 { cards } => {
                let cards: Vec<_> = cards.iter().map(|fitted| if *fitted { "pt100" } else { "" }).collect();
                let cards = toml::Value::from(cards);
                format!("options.cards = {cards} # it does not tell their kind: pt100, pt1000 or tck\n")
            }
            Identity::Mlc9000 { modules } => format!("options.modules = {}\n", toml::Value::from(modules.clone())),
            Identity::Mrs01 { name } => {
                let variant = match mrs01::identify::variant(name) {
                    Some(digit) => format!("options.variant = \"{digit}xxx\"\n"),
                    None => "options.variant = \"1xxx\" # or 2xxx or 3xxx: see its label\n".to_owned(),
                };
                let is_free = |address: &u8| {
                    !self
                        .findings
                        .iter()
                        .any(|other| (other.protocol, other.address) == (ProtocolName::Fdl, *address))
                };
                match (0..=USUAL_FDL_MASTER)
                    .rev()
                    .find(is_free)
                    .filter(|master| *master != USUAL_FDL_MASTER)
                {
                    Some(master) => format!("{variant}options.master_address = {master}\n"),
                    None => variant,
                }
            }
            _ => String::new(),
        }
    }
}
