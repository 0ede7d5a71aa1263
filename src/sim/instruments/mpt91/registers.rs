//! The MPT91's parameters as Modbus bits and words.

use super::super::common::{Rule, Target};
use super::super::modbus::{self, Answer, Outcome, Query, Refusal};
use super::super::plant::signed_word;
use super::Mpt91;

/// The address of a field's low bit, its width, and its code. Other bits up to `LAST_BIT` are free.
#[rustfmt::skip]
const FIELDS: [(u16, u16, &str); 14] = [
    (0x00, 3, "IN"), (0x05, 1, "CO"), (0x06, 2, "OA"), (0x08, 1, "SC"), (0x09, 1, "C1"), (0x0C, 2, "OU"),
    (0x0E, 1, "B1"), (0x14, 1, "TR"), (0x15, 1, "RP"), (0x16, 1, "FR"), (0x17, 1, "keys_enabled"), (0x18, 2, "T1"),
    (0x1D, 1, "TC"), (0x1E, 2, "PO"),
];
const LAST_BIT: u16 = 0x1F;

/// The codes of the words from `FIRST_WORD` on. An empty one is free.
const WORDS: [&str; 21] = [
    "TE",
    "SP",
    "old_setpoint",
    "A1",
    "",
    "",
    "I1",
    "",
    "OF",
    "LI",
    "LS",
    "IS",
    "KP",
    "KI",
    "KD",
    "CB",
    "CI",
    "SS",
    "IT",
    "FT",
    "PR",
];
const FIRST_WORD: u16 = 0x100;

fn counts_per_unit(code: &str) -> f64 {
    if matches!(code, "KI" | "KD" | "CI" | "PR") {
        1.0
    } else {
        10.0
    }
}

/// The two protocols number the relative and the percentage alarm the other way round.
fn renumber(code: &str, choice: u16) -> u16 {
    if code == "T1" && matches!(choice, 1 | 2) {
        3 - choice
    } else {
        choice
    }
}

impl Mpt91 {
    pub(super) fn serve_modbus(&mut self, pdu: &[u8]) -> Outcome {
        match modbus::decode(&mut self.common, pdu, &[1, 2, 3, 4, 5, 6, 7, 15, 16])? {
            Query::ReadBits { start, count } => modbus::span(start, count)
                .map(|at| self.read_bit(at))
                .collect::<Result<_, _>>()
                .map(Answer::Bits),
            Query::ReadWords { start, count } => modbus::span(start, count)
                .map(|at| self.read_word(at))
                .collect::<Result<_, _>>()
                .map(Answer::Words),
            Query::WriteBits { start, bits } => self.write_bits(start, &bits),
            Query::WriteWords { start, words } => self.write_words(start, &words),
            Query::ReadStatus => Ok(Answer::Status(self.status | u8::from(self.probe_fault.is_some()) << 7)),
            Query::Loopback => Err(Refusal::Function),
        }
    }

    fn read_bit(&mut self, at: u16) -> Result<bool, Refusal> {
        if at > LAST_BIT {
            return Refusal::Address.because(
                &mut self.common,
                Rule::ForbiddenAddress,
                format!("there is no bit {at:#X}"),
            );
        }
        let field = FIELDS
            .into_iter()
            .find(|&(low, width, _)| (low..low + width).contains(&at));
        Ok(field.is_some_and(|(low, _, code)| renumber(code, self.get(code) as u16) >> (at - low) & 1 == 1))
    }

    fn word_code(&mut self, at: u16) -> Result<&'static str, Refusal> {
        match at
            .checked_sub(FIRST_WORD)
            .and_then(|index| WORDS.get(usize::from(index)))
        {
            Some(code) => Ok(code),
            None => Refusal::Address.because(
                &mut self.common,
                Rule::ForbiddenAddress,
                format!("there is no word {at:#X}"),
            ),
        }
    }

    fn read_word(&mut self, at: u16) -> Result<u16, Refusal> {
        let code = self.word_code(at)?;
        Ok(if code.is_empty() {
            0
        } else {
            signed_word(self.get(code) * counts_per_unit(code))
        })
    }

    fn write_bits(&mut self, start: u16, bits: &[bool]) -> Outcome {
        for (at, &bit) in modbus::span(start, bits.len()).zip(bits) {
            self.common.wrote(Target::Coil(at), bit);
        }
        let (mut at, mut rest, mut changes) = (start, bits, Vec::new());
        while !rest.is_empty() {
            let field = FIELDS
                .into_iter()
                .find(|&(low, width, _)| low == at && usize::from(width) <= rest.len());
            let Some((_, width, code)) = field else {
                let detail = format!("a write at bit {at:#X} is not of one whole field");
                return Refusal::Address.because(&mut self.common, Rule::ForbiddenAddress, detail);
            };
            let (field, after) = rest.split_at(width.into());
            let choice = field.iter().rev().fold(0, |choice, &bit| choice << 1 | u16::from(bit));
            changes.push((code, renumber(code, choice).into()));
            (at, rest) = (at + width, after);
        }
        self.store(&changes)
    }

    fn write_words(&mut self, start: u16, words: &[u16]) -> Outcome {
        let mut changes = Vec::new();
        for (at, &word) in modbus::span(start, words.len()).zip(words) {
            self.common.wrote(Target::Register(at), word);
            let code = self.word_code(at)?;
            if code.is_empty() {
                return Refusal::Address.because(
                    &mut self.common,
                    Rule::ForbiddenAddress,
                    format!("word {at:#X} is free"),
                );
            }
            changes.push((code, f64::from(word.cast_signed()) / counts_per_unit(code)));
        }
        self.store(&changes)
    }

    /// Stores all of the changes, or none.
    fn store(&mut self, changes: &[(&str, f64)]) -> Outcome {
        for &(code, value) in changes {
            let refusal = |rule| {
                if rule == Rule::BadValue {
                    Refusal::Value
                } else {
                    Refusal::Negative
                }
            };
            self.permits(code, value).map_err(refusal)?;
        }
        changes.iter().for_each(|&(code, value)| self.set(code, value));
        Ok(Answer::Done)
    }
}
