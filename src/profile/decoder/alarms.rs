//! Keeps a new alarm back for a short time, until its cause has been read. The event can then name the right cause.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::read_log::ReadLog;
use super::table::TagTable;
use super::{Raw, TagRaw, Trigger};
use crate::model::{Quality, Reading, TagIndex, Value};
use crate::profile::Profile;

/// An alarm that has been read this many more times is shown without its cause.
const MAX_READS_WITHOUT_CAUSE: u8 = 2;

pub struct HeldAlarms {
    profile: Arc<Profile>,
    held: BTreeMap<TagIndex, HeldAlarm>,
}

struct HeldAlarm {
    raw: Raw,
    /// The number of the reply that brought `raw`.
    reply: u64,
    further_reads: u8,
}

impl HeldAlarms {
    pub fn new(profile: Arc<Profile>) -> Self {
        Self {
            profile,
            held: BTreeMap::new(),
        }
    }

    /// Shows `raw`, unless it raises an alarm whose cause has not been read since `reply`.
    pub fn show_or_hold(&mut self, table: &mut TagTable, log: &ReadLog, TagRaw { tag, raw }: TagRaw, reply: u64) {
        if self.cause(tag).is_empty() {
            return table.set(tag, raw, Trigger::Answer);
        }
        let active: Reading = Ok(Value::Bool(true));
        let raises = table.readings()[tag] != active && table.preview(tag, raw) == active;
        if let Some(mut held) = self.held.remove(&tag) {
            held.further_reads += 1;
            if raises && held.further_reads < MAX_READS_WITHOUT_CAUSE {
                self.held.insert(tag, held);
                return;
            }
            if self.awaits_cause(table, log, tag, held.reply) {
                self.mark_cause_stale(table, log, tag);
            }
            report(table, tag, held.raw);
        } else if raises && self.awaits_cause(table, log, tag, reply) {
            self.held.insert(
                tag,
                HeldAlarm {
                    raw,
                    reply,
                    further_reads: 0,
                },
            );
            table.rereads.want(
                self.cause(tag)
                    .iter()
                    .copied()
                    .filter(|part| log.last_read(*part) < reply),
            );
            return;
        }
        table.set(tag, raw, Trigger::Answer);
    }

    /// Shows the alarms whose causes have now been read.
    pub fn release(&mut self, table: &mut TagTable, log: &ReadLog) {
        let ready = self
            .held
            .iter()
            .filter(|(tag, held)| !self.awaits_cause(table, log, **tag, held.reply));
        let ready: Vec<TagRaw> = ready.map(|(&tag, held)| TagRaw { tag, raw: held.raw }).collect();
        for TagRaw { tag, raw } in ready {
            self.held.remove(&tag);
            table.set(tag, raw, Trigger::Answer);
        }
        table.evaluate_pending();
    }

    /// If this alarm is held, reports it without its cause. An alarm is never lost.
    pub fn give_up(&mut self, table: &mut TagTable, log: &ReadLog, tag: TagIndex) {
        if let Some(held) = self.held.remove(&tag) {
            self.mark_cause_stale(table, log, tag);
            report(table, tag, held.raw);
        }
    }

    pub fn give_up_all(&mut self, table: &mut TagTable, log: &ReadLog) {
        while let Some(&tag) = self.held.keys().next() {
            self.give_up(table, log, tag);
        }
    }

    /// The tags that make up the cause of this alarm.
    fn cause(&self, alarm: TagIndex) -> &[TagIndex] {
        self.profile.checks(alarm).map_or(&[], |checks| &checks.cause)
    }

    fn awaits_cause(&self, table: &TagTable, log: &ReadLog, alarm: TagIndex, reply: u64) -> bool {
        self.cause(alarm)
            .iter()
            .any(|&part| log.is_awaited(table, part, reply) || table.held(part).is_some())
    }

    /// What is known of the cause is older than the alarm, so the event must not name it.
    fn mark_cause_stale(&self, table: &mut TagTable, log: &ReadLog, alarm: TagIndex) {
        for &part in self
            .cause(alarm)
            .iter()
            .filter(|part| log.last_read(**part) < log.latest())
        {
            table.set(part, Err(Quality::Stale), Trigger::Indirect);
        }
    }
}

fn report(table: &mut TagTable, alarm: TagIndex, raw: Raw) {
    let reading = table.preview(alarm, raw);
    table.changes.note_alarm(alarm, reading);
}
