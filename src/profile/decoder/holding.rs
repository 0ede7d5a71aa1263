//! Keeps a raw back until the tags that it depends on have been read after it.
//!
//! If a scale was the same before and after a raw was read, it is that raw's scale. The same goes for a fault flag.
//! [`FreshnessChecks`] says what each tag waits for.

use std::sync::Arc;

use super::alarms::HeldAlarms;
use super::read_log::ReadLog;
use super::rereads::Reread;
use super::table::{HeldRaw, TagTable};
use super::{Raw, TagRaw, Trigger};
use crate::model::{Quality, TagIndex};
use crate::profile::{FreshnessChecks, Profile};

pub struct Holding {
    profile: Arc<Profile>,
    log: ReadLog,
    alarms: HeldAlarms,
}

impl Holding {
    /// `None` if no tag of the profile ever waits.
    pub fn new(profile: &Arc<Profile>) -> Option<Self> {
        let count = profile.all_tags().len();
        (0..count).any(|tag| profile.checks(tag).is_some()).then(|| Self {
            profile: profile.clone(),
            log: ReadLog::new(count),
            alarms: HeldAlarms::new(profile.clone()),
        })
    }

    /// Passes the raws of one reply to the table, except those that must wait for other tags.
    pub fn take_reply(&mut self, table: &mut TagTable, raws: &[TagRaw]) {
        self.log.add_reply(raws);
        table.rereads.count_reply();
        // A released raw is decoded with the old scale and flags first. If this reply then changes one of them, the
        // raw is dropped again before anyone has seen it.
        let released_any = self.release(table, raws.iter().map(|raw| raw.tag));
        let profile = self.profile.clone();
        for &TagRaw { tag, raw } in raws {
            match profile.checks(tag) {
                Some(checks) => self.show_or_hold(table, TagRaw { tag, raw }, checks, !released_any),
                None => table.set(tag, raw, Trigger::Answer),
            }
        }
        table.evaluate_pending();
        self.alarms.release(table, &self.log);
        self.grant_rereads(table);
    }

    /// Call this before a tag is forgotten. A held value is dropped, but a held alarm is reported.
    pub fn give_up(&mut self, table: &mut TagTable, tag: TagIndex) {
        table.drop_held(tag);
        self.alarms.give_up(table, &self.log, tag);
    }

    /// Call this before the table is reset, which drops the held values.
    pub fn give_up_all(&mut self, table: &mut TagTable) {
        self.alarms.give_up_all(table, &self.log);
    }

    /// Releases what waited only for these tags, whose reads have failed.
    pub fn stop_waiting_for(&mut self, table: &mut TagTable, tags: &[TagIndex]) {
        self.release(table, tags.iter().copied());
        self.alarms.release(table, &self.log);
        self.grant_rereads(table);
    }

    /// `may_ask` is false in a reply that released a raw. Otherwise two reads could keep asking for each other.
    fn show_or_hold(
        &mut self,
        table: &mut TagTable,
        TagRaw { tag, raw }: TagRaw,
        checks: &FreshnessChecks,
        may_ask: bool,
    ) {
        if let Some(held) = table.held(tag).filter(|held| self.must_finish(tag, *held, checks)) {
            return table.hold(tag, HeldRaw { newest: raw, ..held });
        }
        let reply = self.log.latest();
        let held = HeldRaw {
            raw,
            reply,
            jumped: self.has_jumped(table, tag, raw, checks),
            newest: raw,
        };
        if self.awaited(table, held, checks).next().is_none() {
            table.drop_held(tag);
            return self.alarms.show_or_hold(table, &self.log, TagRaw { tag, raw }, reply);
        }
        table.hold(tag, held);
        if held.jumped {
            table.rereads.request(Reread::ScaleOf(tag));
        }
        if may_ask {
            let awaited = checks
                .always
                .iter()
                .copied()
                .filter(|input| self.log.is_awaited(table, *input, reply));
            let awaited: Vec<TagIndex> = awaited.collect();
            table.rereads.want(awaited);
        }
    }

    /// Whether a held raw stays although a newer one has come. To start again with each new raw could take for
    /// ever, and could lose a short alarm.
    fn must_finish(&self, tag: TagIndex, held: HeldRaw, checks: &FreshnessChecks) -> bool {
        let was_read_since = |input: TagIndex| (held.reply + 1..self.log.latest()).contains(&self.log.last_read(input));
        held.jumped && self.profile.tag(tag).alarm || inputs(held, checks).any(was_read_since)
    }

    fn has_jumped(&self, table: &TagTable, tag: TagIndex, raw: Raw, checks: &FreshnessChecks) -> bool {
        // A write of ours to the scale may have taken effect before it is read back.
        if checks.after_jump.iter().any(|scale| table.changes.is_expected(*scale)) {
            return raw.is_ok();
        }
        // A write of ours to the tag itself has just read the scale, and explains the change.
        if checks.after_jump.is_empty()
            || table.readings()[tag] == Err(Quality::Unread)
            || table.changes.is_expected(tag)
        {
            return false;
        }
        match (table.raw(tag), raw) {
            (Ok(old), Ok(new)) => self.profile.tag(tag).jumps(old, new),
            (Err(_), Ok(_)) => true,
            (_, Err(_)) => false,
        }
    }

    /// The tags that a held raw is still waiting for.
    fn awaited(&self, table: &TagTable, held: HeldRaw, checks: &FreshnessChecks) -> impl Iterator<Item = TagIndex> {
        inputs(held, checks).filter(move |input| self.log.is_awaited(table, *input, held.reply))
    }

    /// Passes on the held raws that waited only for `inputs`. Returns whether there were any.
    fn release(&mut self, table: &mut TagTable, inputs: impl Iterator<Item = TagIndex>) -> bool {
        if !table.holds_any() {
            return false;
        }
        let mut released_any = false;
        for &tag in inputs.flat_map(|input| self.profile.dependents(input)) {
            let Some((held, checks)) = table.held(tag).zip(self.profile.checks(tag)) else {
                continue;
            };
            if self.awaited(table, held, checks).next().is_none() {
                table.drop_held(tag);
                self.alarms
                    .show_or_hold(table, &self.log, TagRaw { tag, raw: held.raw }, held.reply);
                if held.newest != held.raw {
                    table.rereads.want([tag]);
                }
                released_any = true;
            }
        }
        table.evaluate_pending();
        released_any
    }

    fn grant_rereads(&self, table: &mut TagTable) {
        while let Some(reread) = table.rereads.next_affordable() {
            let tags = self.still_to_read(table, reread);
            table.rereads.grant(tags);
        }
    }

    fn still_to_read(&self, table: &TagTable, reread: Reread) -> Vec<TagIndex> {
        match reread {
            Reread::ScaleOf(tag) => match table.held(tag).zip(self.profile.checks(tag)) {
                Some((held, checks)) => self.awaited(table, held, checks).collect(),
                None => Vec::new(),
            },
            Reread::ScaledBy(scale) => {
                let scaled = self.profile.scaled_by(scale).iter().copied();
                scaled.filter(|tag| table.raw(*tag) == Err(Quality::Unread)).collect()
            }
        }
    }
}

/// The tags that must be read with a held raw, or after it.
fn inputs(held: HeldRaw, checks: &FreshnessChecks) -> impl Iterator<Item = TagIndex> {
    checks
        .always
        .iter()
        .chain(if held.jumped { &checks.after_jump[..] } else { &[] })
        .copied()
}
