//! A value: check it against what the instrument holds now, send it, and read it back.

use std::time::{Duration, Instant};

use super::reads::Seen;
use super::target::{MOST_ATTEMPTS, Target};
use super::{Action, Ending, Order, Step, Surroundings, denial};
use crate::model::{FaultKind, RefusalKind, WriteState};
use crate::profile::{Encoded, Profile, Route, Tag};
use crate::protocol::{Reply, Span};

/// Some devices show a new value only a moment after they have accepted it.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(250);
const RECENT: Duration = Duration::from_secs(1);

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

impl Stage {
    /// Also bars the write assembly.
    fn undoing(target: Target, order: &Order, held: u64, around: &mut Surroundings) -> Self {
        around.assemblies.barred = true;
        Self::Undoing { ending: target.did_not_follow(order, held, around), tries: 0 }
    }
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
                } else if !answered {
                    Stage::Checking
                } else if draft.undo.is_some() {
                    Stage::undoing(target, order, held, around)
                } else if let Some(place) = unread_hint(around, since) {
                    return Ok(Step::new(place, Action::Read, now));
                } else {
                    return Err(target.mismatch(order, held, around));
                };
                self.next(order, cleared, around)
            }
            (Stage::Undoing { .. }, Some(Draft { encoded, undo: Some((word, data)) })) => {
                let action = match cleared {
                    true => Action::Write { tag: encoded.tag, data, rest: Duration::ZERO },
                    false => Action::Ask { previous: order.previous.clone() },
                };
                Ok(Step::new(word, action, now))
            }
            _ => self.check(order, cleared, around),
        }
    }

    fn check(&mut self, order: &mut Order, cleared: bool, around: &mut Surroundings) -> Result<Step, Ending> {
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
            // A recent read will do to show that the write is needed.
            let age = (profile.timing.spacing * 5 / 2).max(RECENT);
            let recent = now.checked_sub(age).map(|since| around.reads.since(place, since));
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
        let word = match carrier.map(|carrier| (carrier, around.reads.just_now(carrier, self.started))) {
            None => None,
            Some((carrier, Seen::NotYet)) => return Ok(Step { leads_pair: true, ..read(carrier) }),
            Some((_, Seen::Holding(data))) => Some(data),
            Some((_, Seen::Unreadable)) if order.attempts > 0 => return Err(unreadable(target.tag)),
            Some((carrier, Seen::Unreadable)) => {
                return Err(WriteState::Failed.because(format!("{carrier} cannot be read first")));
            }
        };
        if order.attempts > 0 {
            let held = held.ok_or_else(|| unreadable(target.tag))?;
            if let Some(undo) = word.and_then(|word| target.misdirected(&encoded, word, held)) {
                self.stage = Stage::undoing(target, order, held, around);
                self.draft = Some(Draft { encoded, undo: Some(undo) });
                return self.next(order, cleared, around);
            }
            target.may_try_again(order, held, around)?;
        }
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
            (stage, None) => *stage = Stage::ReadingBack { answered: outcome.is_ok(), looks: 1, since: now },
        }
    }
}

fn unreadable(tag: &Tag) -> Ending {
    WriteState::Unknown.because(format!("it was sent, but the instrument does not let {} be read back", tag.name))
}

/// The place of a tag that may explain a mismatch, and has not been read since the write.
fn unread_hint(around: &Surroundings, since: Instant) -> Option<Span> {
    let profile = &around.config.profile;
    let tags = profile.hints.iter().flat_map(|(when, _)| when.subjects());
    let mut places = tags.filter_map(|tag| Some(profile.tag(tag).wire()?.place));
    places.find(|place| around.reads.since(*place, since) == Seen::NotYet)
}
