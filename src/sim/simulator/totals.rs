//! How much has happened, so that a run that tested nothing cannot pass for a good one.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::faults::Fault;
use crate::model::WriteState;

#[derive(Debug, Default, PartialEq)]
pub struct Totals {
    pub runs: u64,
    pub simulated: Duration,
    pub exchanges: u64,
    pub good_values: u64,
    pub faults: BTreeMap<Fault, u64>,
    pub outcomes: BTreeMap<WriteState, u64>,
    /// By transport, by profile, and by exception code.
    pub met: BTreeMap<String, u64>,
}

impl Totals {
    pub fn add(&mut self, other: Self) {
        fn merge<K: Ord>(sum: &mut BTreeMap<K, u64>, more: BTreeMap<K, u64>) {
            more.into_iter()
                .for_each(|(key, count)| *sum.entry(key).or_default() += count);
        }
        self.runs += other.runs;
        self.simulated += other.simulated;
        self.exchanges += other.exchanges;
        self.good_values += other.good_values;
        merge(&mut self.faults, other.faults);
        merge(&mut self.outcomes, other.outcomes);
        merge(&mut self.met, other.met);
    }

    pub fn meet(&mut self, what: impl Into<String>) {
        *self.met.entry(what.into()).or_default() += 1;
    }

    pub fn count(&self, faults: &[Fault]) -> u64 {
        faults.iter().filter_map(|fault| self.faults.get(fault)).sum()
    }

    pub fn damaged_exchanges(&self) -> u64 {
        self.count(Fault::OF_EXCHANGES)
    }

    pub fn kills(&self) -> u64 {
        self.count(&[Fault::Kill, Fault::Reboot])
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn list(counts: &BTreeMap<impl fmt::Display, u64>) -> String {
            counts
                .iter()
                .map(|(what, count)| format!("{what} {count}"))
                .collect::<Vec<_>>()
                .join(", ")
        }
        writeln!(
            f,
            "{} seeds, {:.1} simulated hours",
            self.runs,
            self.simulated.as_secs_f64() / 3600.0
        )?;
        writeln!(
            f,
            "{} exchanges, {} of them damaged",
            self.exchanges,
            self.damaged_exchanges()
        )?;
        writeln!(f, "{} kills, {} good values judged", self.kills(), self.good_values)?;
        writeln!(f, "faults: {}", list(&self.faults))?;
        writeln!(f, "writes: {}", list(&self.outcomes))?;
        write!(f, "met: {}", list(&self.met))
    }
}
