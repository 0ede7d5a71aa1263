//! A value: check it against what the instrument holds now, send it, and read it back.

use std::time::{Duration, Instant};

use super::reads::Seen;
use super::{Action, Ending, Order, Step, Surroundings, denial};
use crate::model::{FaultKind, RefusalKind, Value, WriteState};
use crate::profile::{Encoded, Mirror, Profile, Route, Tag, Wire};
use crate::protocol::{Reply, Span};

const MOST_ATTEMPTS: u8 = 3;
/// Some devices show a new value only a moment after they have accepted it.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(250);

pub struct ValueJob {
    pub ending: Option<Ending>,
    /// The places of the tags that its checks depend on, those that scale others first.
    inputs: Vec<Span>,
    inputs_since: Instant,
    started: Instant,
    rechecked: bool,
    /// What the next frame would put where.
    draft: Option<Draft>,
    stage: Stage,
}

#[derive(Clone)]
struct Draft {
    encoded: Encoded,
    /// The word of a write assembly that it goes through, and what that held before.
    undo: Option<(Span, Vec<u8>)>,
}

enum Stage {
    Checking,
    /// `answered` says that the instrument accepted the frame. Only reads from `since` on count.
    ReadingBack {
        answered: bool,
        looks: u8,
        since: Instant,
    },
    /// Putting a word of the write assembly back, before it ends like this.
    Undoing {
        ending: Ending,
        tries: u8,
    },
}

/// The tag that takes the write, with its place on the wire.
#[derive(Clone, Copy)]
struct Target<'a> {
    tag: &'a Tag,
    wire: &'a Wire,
    route: &'a Route,
}

impl ValueJob {
    pub fn new(order: &Order, profile: &Profile, now: Instant) -> Self {
        let mut inputs = profile.write_inputs(order.tag);
        inputs.sort_by_key(|input| profile.depth(*input));
        Self {
            ending: None,
            inputs: inputs.into_iter().filter_map(|input| Some(profile.tag(input).wire()?.place)).collect(),
            inputs_since: order.since,
            started: now,
            rechecked: false,
            draft: None,
            stage: Stage::Checking,
        }
    }

    pub fn next(&mut self, order: &mut Order, cleared: bool, around: &mut Surroundings) -> Result<Step, Ending> {
        let now = around.now.instant;
        match (&self.stage, self.draft.clone()) {
            (&Stage::ReadingBack { answered, looks, since }, Some(draft)) => {
                let target = Target::of(&around.config.profile, &draft.encoded)?;
                let held = match around.reads.since(target.wire.place, since) {
                    Seen::NotYet => {
                        return Ok(Step { not_before: since, ..Step::new(target.wire.place, Action::Read, now) });
                    }
                    seen => target.load(seen).ok_or_else(|| unreadable(target.tag))?,
                };
                if target.holds(held, &draft.encoded, around) {
                    around.assemblies.proven.extend(draft.undo.map(|_| draft.encoded.tag));
                    return Err(WriteState::Confirmed.plainly());
                }
                self.stage = if looks < 2 + u8::from(draft.undo.is_some()) {
                    Stage::ReadingBack { answered, looks: looks + 1, since: now + LOOK_AGAIN_AFTER }
                } else if draft.undo.is_some() {
                    around.assemblies.barred |= answered;
                    Stage::Undoing { ending: target.did_not_follow(order, held, answered, around), tries: 0 }
                } else if answered {
                    return Err(target.mismatch(order, held, around));
                } else {
                    Stage::Checking
                };
                self.next(order, cleared, around)
            }
            (Stage::Undoing { .. }, Some(Draft { encoded, undo: Some((word, data)) })) => {
                Ok(Step::new(word, Action::Write { tag: encoded.tag, data, rest: Duration::ZERO }, now))
            }
            _ => self.check(order, cleared, around),
        }
    }

    fn check(&mut self, order: &mut Order, cleared: bool, around: &Surroundings) -> Result<Step, Ending> {
        let (profile, now) = (&*around.config.profile, around.now.instant);
        let read = |place| Step::new(place, Action::Read, now);
        if let Some(input) =
            self.inputs.iter().find(|input| around.reads.since(**input, self.inputs_since) == Seen::NotYet)
        {
            return Ok(read(*input));
        }
        let encoded = match profile.encode(order.tag, &order.value, around.values) {
            Ok(encoded) => encoded,
            // A scale that has just changed leaves the limits that were read before it unknown.
            Err(refusal) if refusal.kind == RefusalKind::Unavailable && !self.rechecked && !self.inputs.is_empty() => {
                (self.rechecked, self.inputs_since) = (true, now + Duration::from_nanos(1));
                return Ok(read(self.inputs[0]));
            }
            Err(refusal) if order.attempts == 0 => {
                return Err(WriteState::Failed.because(format!("when its turn came, {refusal}")));
            }
            Err(refusal) => return Err(WriteState::Unknown.because(format!("it was sent, but now {refusal}"))),
        };
        let target = Target::of(profile, &encoded)?;
        let (place, carrier) = (target.wire.place, target.carrier());

        let mut own = around.reads.since(place, self.started);
        if own == Seen::NotYet && carrier.is_none() && order.attempts == 0 {
            // Where frames are scarce, a recent read will do to show that the write is needed.
            let recent = now.checked_sub(profile.timing.spacing * 5 / 2).map(|since| around.reads.since(place, since));
            own = recent
                .filter(|seen| target.load(*seen).is_some_and(|held| !target.holds(held, &encoded, around)))
                .unwrap_or(own);
        }
        if own == Seen::NotYet {
            return Ok(Step { leads_pair: carrier == Some(place), ..read(place) });
        }
        let held = target.load(own);
        if order.attempts == 0 {
            order.previous = held.and_then(|held| target.shown(held, around));
        }
        if held.is_some_and(|held| target.holds(held, &encoded, around)) {
            let skipped =
                WriteState::Confirmed.because("the instrument already held this value, so nothing was written");
            return Err(if order.attempts == 0 { skipped } else { WriteState::Confirmed.plainly() });
        }
        if order.attempts > 0 {
            target.may_try_again(order, held.ok_or_else(|| unreadable(target.tag))?, around)?;
        }

        let word = match carrier.map(|carrier| (carrier, around.reads.just_now(carrier, self.started))) {
            None => None,
            Some((carrier, Seen::NotYet)) => return Ok(Step { leads_pair: true, ..read(carrier) }),
            Some((_, Seen::Holding(data))) => Some(data),
            Some((carrier, Seen::Unreadable)) => {
                return Err(WriteState::Failed.because(format!("{carrier} cannot be read first")));
            }
        };
        let (span, data) = target.frame(&encoded, word, held, around)?;
        let undo = word.filter(|_| matches!(target.route, Route::Assembly(_))).map(|word| (span, word.to_vec()));
        let action = match cleared {
            true => Action::Write { tag: encoded.tag, data, rest: Duration::ZERO },
            false => Action::Ask { previous: order.previous.clone() },
        };
        self.draft = Some(Draft { encoded, undo });
        Ok(Step { pinned: word.is_some(), ..Step::new(span, action, now) })
    }

    pub fn wrote(&mut self, order: &Order, outcome: &Result<Reply, FaultKind>, now: Instant) {
        let accepted = matches!(outcome, Ok(Reply::Done));
        match (&mut self.stage, denial(outcome)) {
            (Stage::Undoing { ending, tries }, _) => {
                *tries += 1;
                if accepted || *tries == MOST_ATTEMPTS {
                    let word = if accepted { "; the word was put back" } else { "; the word could not be put back" };
                    self.ending =
                        Some(Ending { detail: ending.detail.take().map(|detail| detail + word), ..ending.clone() });
                }
            }
            (_, Some(denial)) => {
                let held = order.previous.as_ref().map(|held| format!(", and still holds {held}")).unwrap_or_default();
                let detail = format!("the instrument refused {} with {denial}{held}", order.value);
                self.ending = Some(WriteState::Failed.because(detail));
            }
            (stage, None) => *stage = Stage::ReadingBack { answered: accepted, looks: 1, since: now },
        }
    }
}

fn unreadable(tag: &Tag) -> Ending {
    WriteState::Unknown.because(format!("it was sent, but the instrument does not let {} be read back", tag.name))
}

impl<'a> Target<'a> {
    fn of(profile: &'a Profile, encoded: &Encoded) -> Result<Self, Ending> {
        let tag = profile.tag(encoded.tag);
        let target = || Some(Self { tag, wire: tag.wire()?, route: &tag.writing.as_ref()?.route });
        target().ok_or_else(|| WriteState::Failed.because(format!("{} cannot be written", tag.name)))
    }

    /// The word that must be read just before the write, since that replaces all of it.
    fn carrier(self) -> Option<Span> {
        match self.route {
            Route::Assembly(mirror) => Some(mirror.place),
            Route::Direct if self.wire.coding.field.is_some() && !self.wire.place.space.is_bits() => {
                Some(self.wire.place)
            }
            _ => None,
        }
    }

    fn load(self, seen: Seen) -> Option<u64> {
        let Seen::Holding(data) = seen else { return None };
        self.wire.coding.load(self.wire.place.space, data).ok()
    }

    fn shown(self, raw: u64, around: &Surroundings) -> Option<Value> {
        self.tag.convert(self.wire, raw, around.values).ok()
    }

    fn spell(self, raw: u64, around: &Surroundings) -> String {
        self.shown(raw, around).map_or_else(|| "something else".to_owned(), |value| value.to_string())
    }

    fn holds(self, raw: u64, encoded: &Encoded, around: &Surroundings) -> bool {
        let coding = self.wire.coding;
        coding.number(raw) == coding.number(encoded.raw) || self.shown(raw, around).as_ref() == Some(&encoded.value)
    }

    /// Where the write goes, and its data. `word` is what the carrier holds, and `held` what the tag does.
    fn frame(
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
        let own_bit = |raw: u64| raw >> coding.field.map_or(0, |(lowest, _)| lowest) & 1;
        match (self.route, word) {
            (Route::Coil(coil), _) => Ok((*coil, vec![own_bit(encoded.raw) as u8])),
            (Route::Assembly(_), _) if around.assemblies.barred => Err(failed(
                "an earlier write showed that options.write_assembly does not match the rack; mend it and reload"
                    .to_owned(),
            )),
            (Route::Assembly(Mirror { place: through, bit }), Some(word)) => {
                let with = |raw: u64| bit.map_or(raw, |bit| word & !(1 << bit) | own_bit(raw) << bit);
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

    /// After a write whose reply was lost, and which the read-back does not show.
    fn may_try_again(self, order: &Order, held: u64, around: &Surroundings) -> Result<(), Ending> {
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

    fn mismatch(self, order: &Order, held: u64, around: &Surroundings) -> Ending {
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

    fn did_not_follow(self, order: &Order, held: u64, answered: bool, around: &Surroundings) -> Ending {
        let reason = match answered {
            true => {
                "options.write_assembly does not match the rack, so no more assembly writes are made until a reload"
            }
            false => "no reply came to the write",
        };
        let (asked, held) = (&order.value, self.spell(held, around));
        WriteState::Failed.because(format!(
            "asked for {asked} through the write assembly, but {} holds {held}: {reason}",
            self.tag.name
        ))
    }
}
