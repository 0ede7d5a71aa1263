//! Raws that are held back until the tags that they depend on have been read after them.
//!
//! A scale that was the same before and after a raw was read is that raw's own scale. The same goes for a fault flag.
//! An alarm waits in the same way for its cause, but not for long. [`Checks`] says what each tag waits for.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Raw, TagDecoder};
use crate::model::{Quality, TagIndex, Value};
use crate::profile::{Checks, Profile};

/// Over time, a device gets one extra read for so many replies. A noisy value therefore cannot take over the line.
const REPLIES_PER_REREAD: u32 = 4;
/// So many extra reads can follow one another at once.
const MAX_REREAD_BURST: u32 = 32;
/// An alarm that has been read so many times more is shown without its cause.
const MAX_READS_WITHOUT_CAUSE: u8 = 2;

pub(super) struct Holding {
    /// The number of the latest reply. It takes the place of a clock.
    reply: u64,
    /// For each tag, the number of the reply that last held it. Empty if no tag of the profile has checks.
    read_in: Vec<u64>,
    values: BTreeMap<TagIndex, HeldValue>,
    alarms: BTreeMap<TagIndex, HeldAlarm>,
    /// Extra reads that wait for credit, oldest first, and the same as a set.
    rereads: VecDeque<Reread>,
    queued: BTreeSet<Reread>,
    /// In replies.
    credit: u32,
}

#[derive(Clone, Copy)]
struct HeldValue {
    raw: Raw,
    /// The reply that brought `raw`.
    reply: u64,
    jumped: bool,
    /// Differs from `raw` if another came while the checks were half done.
    newest: Raw,
}

struct HeldAlarm {
    raw: Raw,
    reply: u64,
    further_reads: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reread {
    /// This tag has jumped, so read its scale.
    ScaleOf(TagIndex),
    /// This scale has changed, so read the tags that it scales.
    ScaledBy(TagIndex),
}

impl Holding {
    pub(super) fn new(profile: &Profile) -> Self {
        let count = profile.all_tags().len();
        let has_checks = (0..count).any(|index| profile.checks(index).is_some());
        Self {
            reply: 0,
            read_in: vec![0; if has_checks { count } else { 0 }],
            values: BTreeMap::new(),
            alarms: BTreeMap::new(),
            rereads: VecDeque::new(),
            queued: BTreeSet::new(),
            credit: MAX_REREAD_BURST * REPLIES_PER_REREAD,
        }
    }

    /// Whether any tag of the profile depends on another's being fresh.
    pub(super) fn is_needed(&self) -> bool {
        !self.read_in.is_empty()
    }

    /// Whether there was a held value to drop.
    pub(super) fn drop_value(&mut self, index: TagIndex) -> bool {
        self.values.remove(&index).is_some()
    }

    /// The latest raw of each held value.
    pub(super) fn newest(&self) -> impl Iterator<Item = (TagIndex, Raw)> {
        self.values.iter().map(|(index, held)| (*index, held.newest))
    }

    pub(super) fn ask(&mut self, reread: Reread) {
        if self.is_needed() && self.queued.insert(reread) {
            self.rereads.push_back(reread);
        }
    }
}

impl HeldValue {
    fn checks<'a>(&self, checks: &'a Checks) -> impl Iterator<Item = TagIndex> + use<'a> {
        checks.always.iter().chain(if self.jumped { &checks.after_jump[..] } else { &[] }).copied()
    }
}

impl TagDecoder {
    /// Takes in the raws of one reply, and holds back those that must wait for other tags.
    pub(super) fn take_checked(&mut self, raws: &[(TagIndex, Raw)]) {
        let profile = self.profile.clone();
        let holding = &mut self.holding;
        holding.reply += 1;
        holding.credit = (holding.credit + 1).min(MAX_REREAD_BURST * REPLIES_PER_REREAD);
        for (index, _) in raws {
            holding.read_in[*index] = holding.reply;
        }
        // A released raw is decoded with the old scale and flags first. If this reply then changes one of them, the
        // raw is dropped again before anyone has seen it.
        let released = self.release_values(raws.iter().map(|(index, _)| *index));
        for &(index, raw) in raws {
            match profile.checks(index) {
                Some(checks) => self.check_value(index, raw, checks, !released),
                None => self.set(index, raw, true),
            }
        }
        self.evaluate_pending();
        self.release_alarms();
        self.grant_rereads();
    }

    /// Before a tag is forgotten: a value that was never checked is dropped, but an alarm is not.
    pub(super) fn drop_held(&mut self, index: TagIndex) {
        self.holding.values.remove(&index);
        if let Some(held) = self.holding.alarms.remove(&index) {
            self.raise_without_cause(index, held.raw);
        }
    }

    /// Stops waiting for tags whose reads have failed.
    pub(super) fn note_forgotten(&mut self, tags: Vec<TagIndex>) {
        self.release_values(tags.into_iter());
        self.release_alarms();
        self.grant_rereads();
    }

    /// As [`Self::drop_held`], for every tag.
    pub(super) fn end_holding(&mut self) {
        self.holding.values.clear();
        while let Some((index, held)) = self.holding.alarms.pop_first() {
            self.raise_without_cause(index, held.raw);
        }
    }

    /// Whether `input` is still to be read in or after this `reply`. One that cannot be read is not waited for: its
    /// quality already tells on the tags that depend on it.
    fn is_awaited(&self, input: TagIndex, reply: u64) -> bool {
        self.holding.read_in[input] < reply && matches!(self.raws[input], Ok(_) | Err(Quality::Unread))
    }

    /// `may_ask` is false in a reply that was itself a check, or two reads could keep asking for each other.
    fn check_value(&mut self, index: TagIndex, raw: Raw, checks: &Checks, may_ask: bool) {
        let reply = self.holding.reply;
        let read_in = &self.holding.read_in;
        if let Some(held) = self.holding.values.get_mut(&index)
            && (held.jumped && self.profile.tag(index).alarm
                || held.checks(checks).any(|input| (held.reply + 1..reply).contains(&read_in[input])))
        {
            // To start again with each new raw could take for ever, and could lose a short alarm.
            held.newest = raw;
            return;
        }
        let held = HeldValue { raw, reply, jumped: self.has_jumped(index, raw, checks), newest: raw };
        if !held.checks(checks).any(|input| self.is_awaited(input, reply)) {
            self.holding.values.remove(&index);
            return self.check_alarm(index, raw, reply);
        }
        self.holding.values.insert(index, held);
        if held.jumped {
            self.holding.ask(Reread::ScaleOf(index));
        }
        if may_ask {
            let awaited: Vec<_> = checks.always.iter().filter(|input| self.is_awaited(**input, reply)).collect();
            self.wanted.extend(awaited);
        }
    }

    fn has_jumped(&self, index: TagIndex, raw: Raw, checks: &Checks) -> bool {
        // A write of ours to the scale may have taken effect before it is read back.
        if checks.after_jump.iter().any(|scale| self.is_ours(*scale)) {
            return raw.is_ok();
        }
        // A write of ours to the tag itself has just read the scale, and explains the change.
        if checks.after_jump.is_empty() || self.readings[index] == Err(Quality::Unread) || self.is_ours(index) {
            return false;
        }
        match (self.raws[index], raw) {
            (Ok(old), Ok(new)) => self.profile.tag(index).jumps(old, new),
            (Err(_), Ok(_)) => true,
            (_, Err(_)) => false,
        }
    }

    /// Lets go of the held values that waited only for `inputs`, and says whether there were any.
    fn release_values(&mut self, inputs: impl Iterator<Item = TagIndex>) -> bool {
        if self.holding.values.is_empty() {
            return false;
        }
        let profile = self.profile.clone();
        let mut released = false;
        for &index in inputs.flat_map(|input| profile.readers(input)) {
            let Some((&held, checks)) = self.holding.values.get(&index).zip(profile.checks(index)) else { continue };
            if !held.checks(checks).any(|input| self.is_awaited(input, held.reply)) {
                self.holding.values.remove(&index);
                self.check_alarm(index, held.raw, held.reply);
                if held.newest != held.raw {
                    self.wanted.push(index);
                }
                released = true;
            }
        }
        self.evaluate_pending();
        released
    }

    /// Shows `raw`, unless it raises an alarm whose cause has not been read since `reply`.
    fn check_alarm(&mut self, index: TagIndex, raw: Raw, reply: u64) {
        let profile = self.profile.clone();
        let Some(checks) = profile.checks(index).filter(|checks| !checks.cause.is_empty()) else {
            return self.set(index, raw, true);
        };
        let active = Ok(Value::Bool(true));
        let raises = self.readings[index] != active && profile.evaluate(index, raw, &self.readings) == active;
        if let Some(mut held) = self.holding.alarms.remove(&index) {
            held.further_reads += 1;
            if raises && held.further_reads < MAX_READS_WITHOUT_CAUSE {
                self.holding.alarms.insert(index, held);
                return;
            }
            if self.awaits_cause(index, held.reply) {
                self.raise_without_cause(index, held.raw);
            } else {
                self.report_now(index, held.raw);
            }
        } else if raises && self.awaits_cause(index, reply) {
            self.holding.alarms.insert(index, HeldAlarm { raw, reply, further_reads: 0 });
            self.wanted.extend(checks.cause.iter().filter(|part| self.holding.read_in[**part] < reply));
            return;
        }
        self.set(index, raw, true);
    }

    fn awaits_cause(&self, alarm: TagIndex, reply: u64) -> bool {
        let mut parts = self.profile.checks(alarm).into_iter().flat_map(|checks| &checks.cause);
        parts.any(|part| self.is_awaited(*part, reply) || self.holding.values.contains_key(part))
    }

    fn release_alarms(&mut self) {
        let alarms = self.holding.alarms.iter().filter(|(index, held)| !self.awaits_cause(**index, held.reply));
        for (index, raw) in alarms.map(|(index, held)| (*index, held.raw)).collect::<Vec<_>>() {
            self.holding.alarms.remove(&index);
            self.set(index, raw, true);
        }
        self.evaluate_pending();
    }

    /// What is known of the cause dates from before the alarm, so it is marked `stale` and the event does not name it.
    fn raise_without_cause(&mut self, index: TagIndex, raw: Raw) {
        let profile = self.profile.clone();
        for &part in profile.checks(index).into_iter().flat_map(|checks| &checks.cause) {
            if self.holding.read_in[part] < self.holding.reply {
                self.set(part, Err(Quality::Stale), false);
            }
        }
        self.report_now(index, raw);
    }

    /// Turns queued rereads into `wanted` tags, as far as the credit goes.
    fn grant_rereads(&mut self) {
        while self.holding.credit >= REPLIES_PER_REREAD
            && let Some(reread) = self.holding.rereads.pop_front()
        {
            self.holding.queued.remove(&reread);
            let tags = self.still_to_read(reread);
            if !tags.is_empty() {
                self.holding.credit -= REPLIES_PER_REREAD;
                self.wanted.extend(tags);
            }
        }
    }

    fn still_to_read(&self, reread: Reread) -> Vec<TagIndex> {
        match reread {
            Reread::ScaleOf(index) => {
                let Some((held, checks)) = self.holding.values.get(&index).zip(self.profile.checks(index)) else {
                    return Vec::new();
                };
                held.checks(checks).filter(|input| self.is_awaited(*input, held.reply)).collect()
            }
            Reread::ScaledBy(scale) => {
                let scaled = self.profile.scaled_by(scale).iter().copied();
                scaled.filter(|index| self.raws[*index] == Err(Quality::Unread)).collect()
            }
        }
    }
}
