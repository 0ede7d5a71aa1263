//! A West MLC 9000+ rack: a bus module, and up to eight loop modules at the addresses after it.

mod assemblies;
mod effects;
mod module;
mod places;
mod zones;

use std::time::Duration;

pub use self::{assemblies::Entry, module::Module, places::*};
use super::common::{Arrival, Common, Rule, Target};
use super::instrument::Instrument;
use super::modbus::{self, Answer, Outcome, Query, Refusal};

const SLOTS: usize = 8;
const MAX_WORDS: usize = 64;
const MAX_BITS: usize = 32;
const DIRECT_GAP: Duration = Duration::from_millis(300);

/// Broadcasts and function 23, which the gateway never sends, are not simulated.
#[derive(Clone, Debug)]
pub struct Mlc9000 {
    pub common: Common,
    /// Slot 1 comes first.
    pub slots: [Option<Module>; SLOTS],
    pub read_assembly: Vec<Entry>,
    /// Its words read as the parameters that they stand for.
    pub write_assembly: Vec<Entry>,
    pub write_assembly_start: u16,
    /// Just after power-up, when every word of the assemblies is 0xFFFF.
    pub starting: bool,
    /// Refuse a read of a word or bit that the manual does not list, as it does at first. Otherwise it is zero.
    pub refuses_unlisted: bool,
    /// The bus module's words from 0xF01.
    pub descriptor: [u16; 9],
    /// The last direct request's start, and then the end of its reply.
    last_direct: Option<Duration>,
    is_answering_directly: bool,
}

impl Mlc9000 {
    /// `modules` names the type in each slot, such as `"Z4610"`, or `""` for none. Panics on an unknown type.
    pub fn new(address: u8, modules: &[&str]) -> Self {
        let name = |slot: usize| modules.get(slot).filter(|name| !name.is_empty());
        Self {
            common: Common::new(address, Duration::ZERO),
            slots: std::array::from_fn(|slot| name(slot).map(|name| Module::new(name).expect("a type of loop module"))),
            read_assembly: Vec::new(),
            write_assembly: Vec::new(),
            write_assembly_start: 0x700,
            starting: false,
            refuses_unlisted: true,
            descriptor: [0, 12, 3456, 7000, 0x1604, 2007, 1, 1, 1],
            last_direct: None,
            is_answering_directly: false,
        }
    }

    /// The module in a slot, from 1. Panics if the slot is empty.
    pub fn module(&mut self, slot: u8) -> &mut Module {
        self.slots[usize::from(slot) - 1]
            .as_mut()
            .expect("a module in the slot")
    }

    /// A word, signed and unscaled. Like the three that follow, it panics if the module lacks the place.
    pub fn word(&self, place: Place) -> i16 {
        self.slot(place.slot)
            .and_then(|module| module.read(place.address))
            .expect("a listed word")
            .cast_signed()
    }

    pub fn bit(&self, place: Place) -> bool {
        self.slot(place.slot)
            .and_then(|module| module.read_bit(place.address))
            .expect("a listed bit")
    }

    /// Sets any word, unchecked, with the effects that a write has on other parameters.
    pub fn set_word(&mut self, place: Place, value: i16) {
        if self.word(place) != value {
            let module = self.module(place.slot);
            module.store(place.address, value.cast_unsigned());
            module.words.insert(place.address, value.cast_unsigned());
            if let (INPUT, index, 25) = split(place.address) {
                module.ovens[usize::from(index)].temperature = f64::from(value) / module.counts_per_unit(index);
            }
        }
    }

    pub fn set_bit(&mut self, place: Place, value: bool) {
        if self.bit(place) != value {
            let (address, mask) = word_of_bit(place.address);
            let word = Place { address, ..place };
            self.set_word(word, self.word(word) ^ mask.cast_signed());
        }
    }

    fn slot(&self, slot: u8) -> Option<&Module> {
        self.slots.get(usize::from(slot).checked_sub(1)?)?.as_ref()
    }

    fn fitted(&self, slot: u8) -> Option<&Module> {
        self.slot(slot).filter(|module| !module.pulled)
    }

    fn serve_module(&mut self, slot: u8, pdu: &[u8]) -> Outcome {
        if self.fitted(slot).is_none() {
            return Ok(Answer::Silence);
        }
        match modbus::decode(&mut self.common, pdu, &[1, 2, 3, 4, 5, 6, 8, 15, 16])? {
            Query::ReadBits { start, count } => self
                .read(slot, start, count, MAX_BITS, Module::read_bit)
                .map(Answer::Bits),
            Query::ReadWords { start, count } => self
                .read(slot, start, count, MAX_WORDS, Module::read)
                .map(Answer::Words),
            Query::WriteBits { start, bits } => {
                modbus::limit(&mut self.common, bits.len(), 1)?;
                self.common.wrote(Target::Coil(start), bits[0]);
                let (address, mask) = word_of_bit(start);
                if !self.is_undone(Place { slot, address }, mask) {
                    self.write_bit(Place { slot, address: start }, bits[0])?;
                }
                Ok(Answer::Done)
            }
            Query::WriteWords { start, words } => {
                self.log_words(start, &words)?;
                self.within_instance(start, words.len())?;
                for (address, word) in modbus::span(start, words.len()).zip(words) {
                    let old = self.module(slot).read(address).unwrap_or(word);
                    if !self.is_undone(Place { slot, address }, old ^ word) {
                        self.write_word(Place { slot, address }, word)?;
                    }
                }
                Ok(Answer::Done)
            }
            Query::Loopback => Ok(Answer::Done),
            Query::ReadStatus => Err(Refusal::Function),
        }
    }

    fn within_instance(&mut self, start: u16, count: usize) -> Result<(), Refusal> {
        if usize::from(start % INSTANCE) + count > INSTANCE.into() {
            let detail = format!("{count} items from {start:#X} cross the end of an instance");
            return Refusal::Value.because(&mut self.common, Rule::CrossesInstance, detail);
        }
        Ok(())
    }

    fn read<T: Default>(
        &mut self,
        slot: u8,
        start: u16,
        count: u16,
        most: usize,
        item: fn(&Module, u16) -> Option<T>,
    ) -> Result<Vec<T>, Refusal> {
        modbus::limit(&mut self.common, count, most)?;
        self.within_instance(start, count.into())?;
        let module = self.fitted(slot).ok_or(Refusal::Address)?;
        let first = start - start % INSTANCE;
        let pads = !self.refuses_unlisted && module.words.range(first..=first + (INSTANCE - 1)).next().is_some();
        modbus::span(start, count)
            .map(|at| item(module, at).or(pads.then(T::default)).ok_or(Refusal::Address))
            .collect()
    }

    fn log_words(&mut self, start: u16, words: &[u16]) -> Result<(), Refusal> {
        for (at, &word) in modbus::span(start, words.len()).zip(words) {
            self.common.wrote(Target::Register(at), word);
        }
        modbus::limit(&mut self.common, words.len(), MAX_WORDS)
    }

    /// Counts a direct write that the write assembly undoes at once.
    fn is_undone(&mut self, word: Place, changed: u16) -> bool {
        let is_owned = self.assembly_owns(word, changed);
        if is_owned {
            let detail = format!(
                "a direct write to {:#X} in slot {}, which is in the write assembly",
                word.address, word.slot
            );
            self.common.broken(Rule::OwnedByAssembly, detail);
        }
        is_owned
    }

    fn write_word(&mut self, place: Place, word: u16) -> Result<(), Refusal> {
        let Place { slot, address } = place;
        match self.fitted(slot).ok_or(Refusal::Address)?.allows(address, word) {
            Some(true) => {
                self.module(slot).store(address, word);
                Ok(())
            }
            Some(false) => {
                let detail = format!("{} is out of range for {address:#X} in slot {slot}", word.cast_signed());
                Refusal::Value.because(&mut self.common, Rule::BadValue, detail)
            }
            None => self.not_writable(place),
        }
    }

    fn write_bit(&mut self, place: Place, bit: bool) -> Result<(), Refusal> {
        let module = self.fitted(place.slot).ok_or(Refusal::Address)?;
        let (address, mask) = word_of_bit(place.address);
        // In writable words, bit 8 of the control word is reserved and the loop alarm's state is read-only.
        let is_writable =
            module.read_bit(place.address).is_some() && !matches!(split(place.address), (CONTROL, _, 8 | 16));
        match module.read(address).filter(|_| is_writable) {
            Some(word) => self.write_word(Place { address, ..place }, if bit { word | mask } else { word & !mask }),
            None => self.not_writable(place),
        }
    }

    fn not_writable(&mut self, Place { slot, address }: Place) -> Result<(), Refusal> {
        let detail = format!("{address:#X} in slot {slot} cannot be written");
        Refusal::Address.because(&mut self.common, Rule::ForbiddenAddress, detail)
    }
}

impl Instrument for Mlc9000 {
    fn common(&self) -> &Common {
        &self.common
    }

    fn common_mut(&mut self) -> &mut Common {
        &mut self.common
    }

    fn owns_unit(&self, unit: u8) -> bool {
        unit.checked_sub(self.common.address)
            .is_some_and(|slot| usize::from(slot) <= SLOTS)
    }

    fn answer_pdu(&mut self, unit: u8, pdu: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        let is_alive = self.common.receive(unit, pdu, arrival);
        let slot = unit.wrapping_sub(self.common.address);
        self.is_answering_directly = slot > 0;
        if slot > 0
            && let Some(last) = self.last_direct.replace(arrival.earliest)
        {
            self.common
                .require_wait(Rule::Gap, last, DIRECT_GAP, "the rack's last direct exchange");
        }
        let outcome = is_alive.then(|| {
            if slot == 0 {
                self.serve_bus_module(pdu)
            } else {
                self.serve_module(slot, pdu)
            }
        })?;
        modbus::encode(pdu, outcome)
    }

    fn reply_sent(&mut self, now: Duration) {
        self.common.reply_sent(now);
        if std::mem::take(&mut self.is_answering_directly) {
            self.last_direct = Some(now);
        }
    }

    fn advance(&mut self, now: Duration) {
        if let Some(seconds) = self.common.plant_step(now) {
            self.slots
                .iter_mut()
                .flatten()
                .zip(0..)
                .for_each(|(module, seed)| module.run_zones(now, seconds, seed));
        }
    }
}
