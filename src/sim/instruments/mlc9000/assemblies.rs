//! The bus module of an MLC 9000+: its descriptor and its two data assemblies.

use super::super::common::Rule;
use super::super::modbus::{self, Answer, Outcome, Query, Refusal};
use super::places::{Place, over_range, pv, sensor_break, under_range, word_of_bit};
use super::{MAX_WORDS, Mlc9000};

const READ_START: u16 = 0x600;
const DESCRIPTOR_START: u16 = 0xF01;

/// One word of an assembly.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Unused,
    Word(Place),
    /// From bit 0 on.
    Bits(Vec<Place>),
}

/// The element of `table` at an address.
fn find<T>(table: &[T], start: u16, at: u16) -> Option<&T> {
    table.get(usize::from(at.checked_sub(start)?))
}

impl Mlc9000 {
    /// Adds up to five loops, each a slot and a number, to the read assembly: a word for each `pv`, and then one word
    /// with each loop's sensor break, over-range and under-range flags.
    pub fn watch(&mut self, loops: &[(u8, u16)]) {
        let flags = |&(slot, n)| [sensor_break, over_range, under_range].map(|flag| flag(slot, n));
        self.read_assembly
            .extend(loops.iter().map(|&(slot, n)| Entry::Word(pv(slot, n))));
        self.read_assembly
            .push(Entry::Bits(loops.iter().flat_map(flags).collect()));
    }

    pub(super) fn serve_bus_module(&mut self, pdu: &[u8]) -> Outcome {
        match modbus::decode(&mut self.common, pdu, &[3, 4, 6, 8, 16])? {
            Query::ReadWords { start, count } => {
                modbus::limit(&mut self.common, count, MAX_WORDS)?;
                match modbus::span(start, count).map(|at| self.bus_word(at)).collect() {
                    Some(words) => Ok(Answer::Words(words)),
                    None => self.outside_assemblies(start, count.into()),
                }
            }
            Query::WriteWords { start, words } => {
                self.log_words(start, &words)?;
                let entry = |at| find(&self.write_assembly, self.write_assembly_start, at).cloned();
                let Some(entries) = modbus::span(start, words.len()).map(entry).collect::<Option<Vec<_>>>() else {
                    return self.outside_assemblies(start, words.len());
                };
                entries
                    .iter()
                    .zip(words)
                    .for_each(|(entry, word)| self.pass_on(entry, word));
                Ok(Answer::Done)
            }
            Query::Loopback => Ok(Answer::Done),
            _ => Err(Refusal::Function),
        }
    }

    fn outside_assemblies(&mut self, start: u16, count: usize) -> Outcome {
        let detail = format!("the bus module has no {count} words at {start:#X} for this request");
        Refusal::Address.because(&mut self.common, Rule::ForbiddenAddress, detail)
    }

    fn bus_word(&self, at: u16) -> Option<u16> {
        let entry =
            find(&self.read_assembly, READ_START, at).or(find(&self.write_assembly, self.write_assembly_start, at));
        match entry {
            Some(entry) => Some(self.collect(entry).filter(|_| !self.starting).unwrap_or(0xFFFF)),
            None => find(&self.descriptor, DESCRIPTOR_START, at).copied(),
        }
    }

    /// An entry's value, if any module of it is there. The bits of one that is not are ones.
    fn collect(&self, entry: &Entry) -> Option<u16> {
        match entry {
            Entry::Unused => Some(0),
            Entry::Word(place) => self.fitted(place.slot)?.read(place.address),
            Entry::Bits(places) => {
                let bits = places
                    .iter()
                    .map(|place| self.fitted(place.slot)?.read_bit(place.address));
                bits.clone().flatten().next()?;
                Some(
                    bits.rev()
                        .fold(0, |word, bit| word << 1 | u16::from(bit.unwrap_or(true))),
                )
            }
        }
    }

    /// The bus module acknowledges before the loop module has seen the value, so a refusal goes unreported.
    fn pass_on(&mut self, entry: &Entry, word: u16) {
        match entry {
            Entry::Unused => self
                .common
                .broken(Rule::ForbiddenAddress, "a write to an unused word of the assembly"),
            Entry::Word(place) => drop(self.write_word(*place, word)),
            Entry::Bits(places) => {
                for (bit, &place) in (0..16).zip(places) {
                    let _ = self.write_bit(place, word >> bit & 1 == 1);
                }
            }
        }
    }

    /// Whether the write assembly would undo a direct write that changes these bits of a word.
    pub(super) fn assembly_owns(&self, word: Place, changed: u16) -> bool {
        self.write_assembly.iter().any(|entry| match entry {
            Entry::Unused => false,
            Entry::Word(place) => *place == word,
            Entry::Bits(places) => places.iter().any(|place| {
                let (address, mask) = word_of_bit(place.address);
                Place { address, ..*place } == word && changed & mask != 0
            }),
        })
    }
}
