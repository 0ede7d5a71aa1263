//! Finding the instruments on one port or endpoint. It only reads, and keeps the rules of all five at every address.

mod catalogue;
mod identify;
mod occupied;
mod prober;
mod report;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use crate::config::{BusConfig, Endpoint, LineSettings};
use crate::profile::file::ProtocolName;
use crate::south::protocol::Reply;
use catalogue::Catalogue;
use identify::Identity;
use prober::{ProbeResult, Prober};

/// The likeliest first: the instruments' own, and then those of other Modbus devices.
pub const BAUDS: [u32; 8] = [9600, 19200, 4800, 2400, 1200, 38400, 57600, 115_200];
pub const FORMATS: [&str; 4] = ["8E1", "8N1", "8O1", "8N2"];
pub const PROTOCOLS: [ProtocolName; 3] = [ProtocolName::Modbus, ProtocolName::Fdl, ProtocolName::Mect];

/// Modbus reserves it, so a server that answers for it answers for any unit.
const RESERVED_UNIT: u8 = 248;

/// What to try.
pub struct ScanPlan {
    pub endpoint: Endpoint,
    pub rs485: bool,
    /// The line settings to try, grouped by speed. A serial server has one, and Modbus TCP none.
    pub lines: Vec<LineSettings>,
    /// Try the other speeds even once something has answered at one.
    pub every_baud: bool,
    pub protocols: Vec<ProtocolName>,
    pub addresses: BTreeSet<u8>,
    /// For the first reply from an address.
    pub timeout: Duration,
}

/// One protocol's addresses at one setting of the line.
pub struct Pass {
    line: Option<LineSettings>,
    protocol: ProtocolName,
    addresses: Vec<u8>,
}

/// Something that answered.
pub struct FoundDevice {
    identity: Identity,
    protocol: ProtocolName,
    address: u8,
    /// The settings at which it did.
    lines: Vec<LineSettings>,
}

pub enum ScanProgress<'a> {
    Begun(&'a Pass),
    Asked(u8),
    Found(&'a FoundDevice),
}

/// A scan and what it has learnt, which outlasts a run that fails or is dropped.
pub struct Scan {
    plan: ScanPlan,
    catalogue: Catalogue,
    findings: Vec<FoundDevice>,
    heard: prober::LineFindings,
    /// A Modbus TCP server gave the same answer for every unit.
    ignores_unit: bool,
}

/// What one pass has learnt.
#[derive(Default)]
struct PassState {
    /// Addresses that need no more questions: a device's own, and a rack's slots.
    settled: BTreeSet<u8>,
    /// Addresses known to be no rack's bus module.
    no_rack: BTreeSet<u8>,
    /// How a Modbus TCP server answers for a unit that it cannot have.
    for_any_unit: Option<Reply>,
}

impl Scan {
    pub fn new(plan: ScanPlan) -> Result<Self, String> {
        let catalogue = Catalogue::new()?;
        let scan = Self {
            plan,
            catalogue,
            findings: Vec::new(),
            heard: Default::default(),
            ignores_unit: false,
        };
        if scan.passes().is_empty() {
            return Err(
                "that leaves nothing to try: Modbus has the addresses 1 to 255; Mect 1 to 99, at 1200 to 9600 \
                        baud and 8N1; FDL 0 to 126, at 9600 baud and 8E1; and --tcp is Modbus alone"
                    .to_owned(),
            );
        }
        Ok(scan)
    }

    /// How many addresses it asks at most.
    pub fn length(&self) -> usize {
        self.passes().iter().map(|pass| pass.addresses.len()).sum()
    }

    fn passes(&self) -> Vec<Pass> {
        let ScanPlan {
            endpoint,
            lines,
            protocols,
            addresses,
            ..
        } = &self.plan;
        let lines: Vec<_> = if lines.is_empty() {
            vec![None]
        } else {
            lines.iter().copied().map(Some).collect()
        };
        let pass = |line: Option<LineSettings>, protocol: ProtocolName| {
            let is_spoken = match (endpoint, line) {
                (Endpoint::Serial(_), Some(line)) => self.catalogue.is_spoken(protocol, line),
                (Endpoint::SerialServer(_), _) => true,
                _ => protocol == ProtocolName::Modbus,
            };
            let addresses: Vec<u8> = addresses.range(protocol.addresses()).copied().collect();
            (is_spoken && !addresses.is_empty()).then_some(Pass {
                line,
                protocol,
                addresses,
            })
        };
        let protocols = || PROTOCOLS.into_iter().filter(|protocol| protocols.contains(protocol));
        lines
            .into_iter()
            .flat_map(|line| protocols().filter_map(move |protocol| pass(line, protocol)))
            .collect()
    }

    pub async fn run(&mut self, on_progress: &dyn Fn(ScanProgress)) -> Result<(), String> {
        occupied::refuse_if_connected(&self.plan.endpoint)?;
        let mut baud = None;
        for passes in self.passes().chunk_by(|a, b| a.line == b.line) {
            let line = passes[0].line;
            let is_new_speed = std::mem::replace(&mut baud, line.map(|line| line.baud)) != baud;
            let has_found = self
                .findings
                .iter()
                .any(|finding| finding.identity != Identity::Garbled);
            if is_new_speed && has_found && !self.plan.every_baud {
                break;
            }
            let ScanPlan {
                endpoint,
                rs485,
                timeout,
                ..
            } = &self.plan;
            let bus = BusConfig {
                id: report::BUS.into(),
                endpoint: endpoint.clone(),
                line,
                echo: false,
                rs485: *rs485,
            };
            let mut prober = Prober::open(bus, self.catalogue.strictest(), *timeout).await?;
            for pass in passes {
                on_progress(ScanProgress::Begun(pass));
                self.sweep(&mut prober, pass, on_progress).await?;
            }
            prober.close().await;
        }
        Ok(())
    }

    /// In ascending order, so that a rack is known before its slots come up.
    async fn sweep(
        &mut self,
        prober: &mut Prober,
        pass: &Pass,
        on_progress: &dyn Fn(ScanProgress<'_>),
    ) -> Result<(), String> {
        let mut sweep = PassState::default();
        let mut previous = None;
        for &address in &pass.addresses {
            let first = self
                .examine(prober, pass, &mut sweep, address, false, on_progress)
                .await?;
            if Some(&address) == pass.addresses.last() {
                prober.wait_for_late_replies().await?;
            }
            // A slow device's reply lands in the next address's turn.
            if prober.take_out_of_turn() || first == Some(Identity::Garbled) {
                for address in previous.into_iter().chain([address]) {
                    self.examine(prober, pass, &mut sweep, address, true, on_progress)
                        .await?;
                }
                prober.take_out_of_turn();
            }
            self.heard.add(prober.heard);
            previous = Some(address);
            on_progress(ScanProgress::Asked(address));
        }
        Ok(())
    }

    /// Asks one address who it is. Only on the `second_try` is a garbled answer final.
    async fn examine(
        &mut self,
        prober: &mut Prober,
        pass: &Pass,
        sweep: &mut PassState,
        address: u8,
        second_try: bool,
        on_progress: &dyn Fn(ScanProgress<'_>),
    ) -> Result<Option<Identity>, String> {
        if sweep.settled.contains(&address) {
            return Ok(None);
        }
        let slots = self.catalogue.rack_slots();
        let could_be_its_rack = |base: u8| base > 0 && !sweep.no_rack.contains(&base);
        let may_be_a_slot =
            pass.protocol == ProtocolName::Modbus && (address.saturating_sub(slots)..address).any(could_be_its_rack);
        let timeout = if second_try {
            prober.long_timeout()
        } else {
            prober.timeout
        };
        let identity = match prober
            .ask(&identify::first_request(pass.protocol, address), timeout, may_be_a_slot)
            .await?
        {
            ProbeResult::Silence => None,
            ProbeResult::Garbled => Some(Identity::Garbled),
            ProbeResult::Reply(reply) if self.is_for_any_unit(prober, sweep, &reply).await? => None,
            ProbeResult::Reply(reply) => Some(match self.found_at_this_speed(pass, address) {
                Some(identity) => identity.clone(),
                None => identify::identify(prober, &self.catalogue, pass.protocol, address, reply).await?,
            }),
        };
        match &identity {
            None => sweep.no_rack.extend([address]),
            Some(Identity::Garbled) if !second_try => {}
            Some(identity) => {
                let last = address.saturating_add(if matches!(identity, Identity::Mlc9000 { .. }) {
                    slots
                } else {
                    0
                });
                sweep.settled.extend(address..=last);
                sweep.no_rack.remove(&address);
                sweep
                    .no_rack
                    .extend((address..=last).filter(|_| identity.profile().is_some()));
                self.record(identity.clone(), pass, address, on_progress);
            }
        }
        Ok(identity)
    }

    /// An instrument that also answers in another format need not be identified again.
    fn found_at_this_speed(&self, pass: &Pass, address: u8) -> Option<&Identity> {
        let is_there = |finding: &&FoundDevice| {
            (finding.protocol, finding.address) == (pass.protocol, address)
                && finding
                    .lines
                    .iter()
                    .any(|line| Some(line.baud) == pass.line.map(|line| line.baud))
        };
        self.findings
            .iter()
            .filter(is_there)
            .map(|finding| &finding.identity)
            .find(|identity| identity.profile().is_some())
    }

    /// Many Modbus TCP devices ignore the unit. So after an unknown device is found, a reserved unit is asked too.
    async fn is_for_any_unit(
        &mut self,
        prober: &mut Prober,
        sweep: &mut PassState,
        reply: &Reply,
    ) -> Result<bool, String> {
        let follows_unknown_device = self
            .findings
            .last()
            .is_some_and(|finding| finding.identity == Identity::OtherModbus);
        if self.plan.lines.is_empty() && follows_unknown_device && sweep.for_any_unit.is_none() {
            let first_request = identify::first_request(ProtocolName::Modbus, RESERVED_UNIT);
            if let ProbeResult::Reply(reply) = prober.ask(&first_request, prober.long_timeout(), true).await? {
                sweep.for_any_unit = Some(reply);
                self.ignores_unit = true;
            }
        }
        // A register's value may move from one question to the next.
        Ok(match (&sweep.for_any_unit, reply) {
            (Some(Reply::Data(_)), Reply::Data(_)) => true,
            (usual, reply) => usual.as_ref() == Some(reply),
        })
    }

    fn record(&mut self, identity: Identity, pass: &Pass, address: u8, on_progress: &dyn Fn(ScanProgress)) {
        let finding = FoundDevice {
            identity,
            protocol: pass.protocol,
            address,
            lines: Vec::from_iter(pass.line),
        };
        let is_same = |known: &&mut FoundDevice| known.is_at(&finding) && known.identity == finding.identity;
        match self.findings.iter_mut().find(is_same) {
            Some(known) => known.lines.extend(pass.line),
            None => {
                on_progress(ScanProgress::Found(&finding));
                self.findings.push(finding);
            }
        }
    }
}

impl FoundDevice {
    fn is_at(&self, other: &Self) -> bool {
        (self.protocol, self.address) == (other.protocol, other.address)
    }
}

fn settings(line: LineSettings) -> String {
    format!("{} {}", line.baud, line.format())
}

const fn protocol_name(protocol: ProtocolName) -> &'static str {
    match protocol {
        ProtocolName::Modbus => "Modbus",
        ProtocolName::Mect => "Mect",
        ProtocolName::Fdl => "FDL",
    }
}

impl fmt::Display for Pass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at = self
            .line
            .map(|line| format!(" at {}", settings(line)))
            .unwrap_or_default();
        write!(f, "{}{at}", protocol_name(self.protocol))
    }
}

impl fmt::Display for FoundDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} address {}: {}",
            protocol_name(self.protocol),
            self.address,
            self.identity
        )
    }
}
