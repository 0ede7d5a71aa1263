//! The tag that takes a value: the frame that writes it, and what to make of what it then holds.

use super::reads::Seen;
use super::{Ending, Order, Surroundings};
use crate::model::{Value, WriteState};
use crate::profile::{Encoded, Mirror, Profile, Route, Tag, Wire};
use crate::protocol::Span;

pub const MOST_ATTEMPTS: u8 = 3;

/// The tag that takes the write, with its place on the wire.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub tag: &'a Tag,
    pub wire: &'a Wire,
    pub route: &'a Route,
}

impl<'a> Target<'a> {
    pub fn of(profile: &'a Profile, encoded: &Encoded) -> Result<Self, Ending> {
        let tag = profile.tag(encoded.tag);
        let target = || Some(Self { tag, wire: tag.wire()?, route: &tag.writing.as_ref()?.route });
        target().ok_or_else(|| WriteState::Failed.because(format!("{} cannot be written", tag.name)))
    }

    /// The word that must be read just before the write, since that replaces all of it.
    pub fn carrier(self) -> Option<Span> {
        match self.route {
            Route::Assembly(mirror) => Some(mirror.place),
            Route::Direct if self.wire.coding.field.is_some() && !self.wire.place.space.is_bits() => {
                Some(self.wire.place)
            }
            _ => None,
        }
    }

    pub fn load(self, seen: Seen) -> Option<u64> {
        let Seen::Holding(data) = seen else { return None };
        self.wire.coding.load(self.wire.place.space, data).ok()
    }

    pub fn shown(self, raw: u64, around: &Surroundings) -> Option<Value> {
        self.tag.convert(self.wire, raw, around.values).ok()
    }

    fn spell(self, raw: u64, around: &Surroundings) -> String {
        self.shown(raw, around).map_or_else(|| "something else".to_owned(), |value| value.to_string())
    }

    pub fn holds(self, raw: u64, encoded: &Encoded, around: &Surroundings) -> bool {
        let coding = self.wire.coding;
        coding.number(raw) == coding.number(encoded.raw) || self.shown(raw, around).as_ref() == Some(&encoded.value)
    }

    /// Where the write goes, and its data. `word` is what the carrier holds, and `held` what the tag does.
    pub fn frame(
        self,
        encoded: &Encoded,
        word: Option<&[u8]>,
        held: Option<u64>,
        around: &Surroundings,
    ) -> Result<(Span, Vec<u8>), Ending> {
        let Wire { place, coding, .. } = *self.wire;
        let failed = |detail: String| WriteState::Failed.because(detail);
        let word = word
            .map(|word| self.load(Seen::Holding(word)).ok_or_else(|| failed(format!("{place} holds nonsense"))))
            .transpose()?;
        match (self.route, word) {
            (Route::Coil(coil), _) => Ok((*coil, vec![self.own_bit(encoded.raw) as u8])),
            (Route::Assembly(_), _) if around.assemblies.barred => Err(failed(
                "an earlier write showed that options.write_assembly does not match the rack; mend it and reload"
                    .to_owned(),
            )),
            (Route::Assembly(mirror @ Mirror { place: through, .. }), Some(word)) => {
                let with = |raw| self.in_assembly(mirror, word, raw);
                if !around.assemblies.proven.contains(&encoded.tag) && held.map(with) != Some(word) {
                    return Err(failed(format!(
                        "{through} does not hold the value of {}, so nothing was written; check options.write_assembly against the rack",
                        self.tag.name
                    )));
                }
                Ok((*through, coding.store(place, with(encoded.raw))))
            }
            (_, word) => {
                Ok((place, coding.store(place, word.map_or(encoded.raw, |word| coding.merge(word, encoded.raw)))))
            }
        }
    }

    fn own_bit(self, raw: u64) -> u64 {
        raw >> self.wire.coding.field.map_or(0, |(lowest, _)| lowest) & 1
    }

    /// `word` of the write assembly, with `raw` in the tag's part of it.
    fn in_assembly(self, mirror: &Mirror, word: u64, raw: u64) -> u64 {
        mirror.bit.map_or(raw, |bit| word & !(1 << bit) | self.own_bit(raw) << bit)
    }

    /// The write that puts `word` of the assembly back, if that has taken a value which the tag has not.
    pub fn misdirected(self, encoded: &Encoded, word: &[u8], held: u64) -> Option<(Span, Vec<u8>)> {
        let (Route::Assembly(mirror), word) = (self.route, self.load(Seen::Holding(word))?) else { return None };
        let before = self.wire.coding.store(self.wire.place, self.in_assembly(mirror, word, held));
        (self.in_assembly(mirror, word, encoded.raw) == word).then_some((mirror.place, before))
    }

    /// After a write whose reply was lost, and which the read-back does not show.
    pub fn may_try_again(self, order: &Order, held: u64, around: &Surroundings) -> Result<(), Ending> {
        let why_not = if order.urgent {
            "a hazardous value is never sent twice"
        } else if order.previous.is_some() && self.shown(held, around) != order.previous {
            "that is not what it held before, so it was not tried again"
        } else if order.attempts >= MOST_ATTEMPTS {
            "it was tried three times"
        } else if around.now.instant >= order.deadline {
            "its ttl ran out before it could be tried again"
        } else if !around.config.may_write(order.tag) {
            "the tag is no longer writable"
        } else {
            return Ok(());
        };
        let (asked, held) = (&order.value, self.spell(held, around));
        Err(WriteState::Failed
            .because(format!("no reply came to the write of {asked}, and the instrument holds {held}; {why_not}")))
    }

    pub fn mismatch(self, order: &Order, held: u64, around: &Surroundings) -> Ending {
        let hints = around.config.profile.hints.iter().filter(|(when, _)| when.holds(around.values));
        let mut reasons: Vec<_> = hints.map(|(_, text)| text.as_str()).collect();
        if reasons.is_empty() {
            reasons.push(match self.shown(held, around) == order.previous {
                true => "it may be locked against writes, or in a mode that ignores this one",
                false => "it may have limits or a step of its own, or something else has changed it",
            });
        }
        let (asked, held, reasons) = (&order.value, self.spell(held, around), reasons.join("; "));
        WriteState::Failed
            .because(format!("asked for {asked}, but the instrument holds {held} after accepting the write: {reasons}"))
    }

    /// The tag has not followed its word of the write assembly, so that word is another's.
    pub fn did_not_follow(self, order: &Order, held: u64, around: &Surroundings) -> Ending {
        let (asked, name, held) = (&order.value, &self.tag.name, self.spell(held, around));
        WriteState::Failed.because(format!(
            "asked for {asked} through the write assembly, but {name} holds {held}: options.write_assembly does not \
             match the rack, so no more assembly writes are made until a reload"
        ))
    }
}
