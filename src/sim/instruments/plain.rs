//! A Modbus device with no rules but those of the protocol.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::common::{Arrival, Common, Target};
use super::instrument::Instrument;
use super::modbus::{self, Answer, Outcome, Query, Refusal};
use super::plant::drift;

/// Four tables, keyed by the address on the wire. An address that is not in its table is a hole.
#[derive(Clone, Debug)]
pub struct PlainModbus {
    pub common: Common,
    pub coils: BTreeMap<u16, bool>,
    pub discrete: BTreeMap<u16, bool>,
    pub holding: BTreeMap<u16, u16>,
    pub input: BTreeMap<u16, u16>,
    /// Meet a request that touches a hole with silence, instead of exception 2.
    pub silent_on_holes: bool,
    /// Meet a read of only a part of a run of addresses as if it touched a hole.
    pub whole_blocks_only: bool,
    /// Coils that are off again by the time that they are read.
    pub push_buttons: BTreeSet<u16>,
    /// Acknowledge writes without storing them.
    pub ignores_writes: bool,
    /// The functions that it knows.
    pub functions: Vec<u8>,
    /// The most registers in one read.
    pub max_read: usize,
}

impl PlainModbus {
    /// A device whose tables are empty.
    pub fn new(address: u8) -> Self {
        Self {
            common: Common::new(address, Duration::ZERO),
            coils: BTreeMap::new(),
            discrete: BTreeMap::new(),
            holding: BTreeMap::new(),
            input: BTreeMap::new(),
            silent_on_holes: false,
            whole_blocks_only: false,
            push_buttons: BTreeSet::new(),
            ignores_writes: false,
            functions: vec![1, 2, 3, 4, 5, 6, 8, 15, 16],
            max_read: 125,
        }
    }

    /// A device with addresses `0..count` in every table, all zero.
    pub fn filled(address: u8, count: u16) -> Self {
        let bits: BTreeMap<u16, bool> = (0..count).map(|at| (at, false)).collect();
        let words: BTreeMap<u16, u16> = (0..count).map(|at| (at, 0)).collect();
        Self {
            coils: bits.clone(),
            discrete: bits,
            holding: words.clone(),
            input: words,
            ..Self::new(address)
        }
    }

    pub fn set_holding(&mut self, start: u16, words: &[u16]) {
        self.holding.extend((start..=u16::MAX).zip(words.iter().copied()));
    }

    pub fn set_input(&mut self, start: u16, words: &[u16]) {
        self.input.extend((start..=u16::MAX).zip(words.iter().copied()));
    }

    fn serve(&mut self, pdu: &[u8]) -> Outcome {
        let (common, whole) = (&mut self.common, self.whole_blocks_only);
        self.coils.extend(self.push_buttons.iter().map(|&at| (at, false)));
        match modbus::decode(common, pdu, &self.functions)? {
            Query::ReadBits { start, count } => {
                modbus::limit(common, count, 2000)?;
                read(
                    if pdu[0] == 1 { &self.coils } else { &self.discrete },
                    start,
                    count,
                    whole,
                )
                .map(Answer::Bits)
            }
            Query::ReadWords { start, count } => {
                modbus::limit(common, count, self.max_read)?;
                read(
                    if pdu[0] == 3 { &self.holding } else { &self.input },
                    start,
                    count,
                    whole,
                )
                .map(Answer::Words)
            }
            Query::WriteBits { start, bits } => {
                modbus::limit(common, bits.len(), 1968)?;
                write(common, &mut self.coils, Target::Coil, start, &bits, self.ignores_writes)
            }
            Query::WriteWords { start, words } => {
                modbus::limit(common, words.len(), 123)?;
                write(
                    common,
                    &mut self.holding,
                    Target::Register,
                    start,
                    &words,
                    self.ignores_writes,
                )
            }
            Query::ReadStatus => Ok(Answer::Status(0)),
            Query::Loopback => Ok(Answer::Done),
        }
    }
}

fn read<T: Copy>(table: &BTreeMap<u16, T>, start: u16, count: u16, whole: bool) -> Result<Vec<T>, Refusal> {
    let neighbours = [start.checked_sub(1), start.checked_add(count)];
    if whole && neighbours.iter().flatten().any(|at| table.contains_key(at)) {
        return Err(Refusal::Address);
    }
    modbus::span(start, count)
        .map(|at| table.get(&at).copied().ok_or(Refusal::Address))
        .collect()
}

fn write<T: Copy + Into<u16>>(
    common: &mut Common,
    table: &mut BTreeMap<u16, T>,
    target: fn(u16) -> Target,
    start: u16,
    values: &[T],
    ignore: bool,
) -> Outcome {
    let values = modbus::span(start, values.len()).zip(values.iter().copied());
    values
        .clone()
        .for_each(|(at, value)| common.wrote(target(at), value.into()));
    if values.clone().any(|(at, _)| !table.contains_key(&at)) {
        return Err(Refusal::Address);
    }
    if !ignore {
        table.extend(values);
    }
    Ok(Answer::Done)
}

impl Instrument for PlainModbus {
    fn common(&self) -> &Common {
        &self.common
    }

    fn common_mut(&mut self) -> &mut Common {
        &mut self.common
    }

    fn serve_pdu(&mut self, _unit: u8, pdu: &[u8], _arrival: Arrival) -> Option<Vec<u8>> {
        match self.serve(pdu) {
            Err(Refusal::Address) if self.silent_on_holes => None,
            outcome => modbus::encode(pdu, outcome),
        }
    }

    /// Input registers drift between 400 and 600, and discrete inputs change now and then.
    fn advance(&mut self, now: Duration) {
        if self.common.plant_step(now).is_some() {
            for (&at, word) in &mut self.input {
                *word = (500.0 + 100.0 * drift(now, at.into(), 120.0)) as u16;
            }
            for (&at, bit) in &mut self.discrete {
                *bit = drift(now, at.into(), 90.0) > 0.0;
            }
        }
    }
}
