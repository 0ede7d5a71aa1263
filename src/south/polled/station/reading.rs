//! What a station makes of the answer to a read, or of its absence.

use std::time::{Duration, Instant};

use super::contact::Backoff;
use super::entries::{Rank, Record};
use super::holes::Miss;
use super::slots::Standing;
use super::{Intent, Outcome, Station, Turn, is_sample};
use crate::live::{Notice, Plant};
use crate::model::{Moment, Quality, Span, TagIndex};
use crate::profile::{MirrorCheck, Poll};
use crate::south::protocol::Reply;

/// A device that says it is busy is not asked again at once.
const BUSY_PAUSE: Duration = Duration::from_millis(200);
/// How often a slot with the wrong module in it is looked at.
const WRONG_MODULE_RETRY: Duration = Duration::from_secs(10);

impl Station {
    pub(super) fn settle_read(&mut self, span: Span, outcome: Outcome, turn: &Turn, now: Moment, line_blocks: u32) {
        let (answered, started) = (outcome.is_ok(), turn.started);
        let data = match outcome {
            // A sample's first byte says whether it is new.
            Ok(Reply::Data(data)) if !is_sample(span) || data.first() == Some(&1) => Ok(data),
            Ok(Reply::Refused(exception)) => Err(Miss::from(exception)),
            Ok(_) => Err(Miss::Mishap),
            Err(fault) => Err(Miss::from(fault)),
        };
        if answered && data == Err(Miss::Mishap) {
            self.gates.hold_until(now.instant + BUSY_PAUSE);
        }
        let Some(index) = self.agenda.entries.position(span) else {
            // A probe tells only that the device is there. A write's job may also want part of a block, or a word of none.
            if self.desk.wants(span) && answered && data != Err(Miss::Mishap) {
                if let (Ok(data), Some(part)) = (&data, self.block_to_read(span).filter(|part| part.span == span)) {
                    self.image.take(part.area(), data, &[]);
                    self.limit_unpolled(span, now.instant);
                }
                self.desk.reads.note(span, data.ok(), now.instant);
            }
            return;
        };
        let entry = &self.agenda.entries[index];
        if entry.group().is_long_shot(&self.slots) && entry.record != Record::OnTrial {
            match data {
                Ok(_) => self.long_shots = Backoff::new(now.instant),
                Err(_) => self.long_shots.fail(started),
            }
        }
        if !matches!(turn.intent, Intent::Job(_)) || self.agenda.entries[index].block.poll == Poll::Fast {
            self.agenda.count_turn(index, started, &self.slots);
        }
        self.agenda.served(index, started, &self.gates);
        match data {
            Ok(data) => {
                self.renew_block(index, started, (now.instant - started) * line_blocks);
                self.take_block(index, data, now);
            }
            Err(miss) => self.miss_block(index, miss, answered, now),
        }
    }

    /// `line_round` is about how long the line would take to read every device's live tags once.
    fn renew_block(&mut self, index: usize, started: Instant, line_round: Duration) {
        let entry = &self.agenda.entries[index];
        let span = entry.block.span;
        let Some(period) = self.agenda.period(index, &self.gates) else { return self.limit_unpolled(span, started) };
        if let (Poll::Fast, Some(before)) = (entry.block.poll, entry.polled) {
            let (interval, achieved) = (started - before, &mut self.device.state().achieved_interval);
            *achieved = Some(achieved.map_or(interval, |mean| (mean * 3 + interval) / 4));
        }
        let round = line_round.max(self.gates.slot(span) * self.agenda.entries.len() as u32);
        self.agenda.entries.update(index, |entry| self.expiry.renew(entry, period, round, started));
    }

    /// What is read only around a write may be changed at the panel at any time afterwards.
    fn limit_unpolled(&mut self, place: Span, now: Instant) {
        let is_unpolled = |index: &usize| self.agenda.entries[*index].block.poll == Poll::Demand;
        if let Some(index) = self.agenda.home(place).filter(is_unpolled) {
            let is_whole = self.agenda.entries[index].block.span == place;
            let expires = now + self.device.config.settings_interval;
            self.agenda.entries.update(index, |entry| {
                let expires = entry.expires.filter(|_| !is_whole).unwrap_or(expires);
                self.expiry.set(entry, expires);
            });
        }
    }

    pub(super) fn expire_block(&mut self, index: usize) {
        let (block, profile) = (&self.agenda.entries[index].block, self.device.profile());
        if !matches!(self.slots.standing(block.span.module), Standing::Right | Standing::Unchecked) {
            return;
        }
        let lives_on_in_a_mirror =
            |tag: &TagIndex| !block.mirrored && profile.tag(*tag).wire().is_some_and(|wire| wire.mirror.is_some());
        let quality = if block.poll == Poll::Demand { Quality::Unread } else { Quality::Stale };
        self.image.forget(block.tags.iter().copied().filter(|tag| !lives_on_in_a_mirror(tag)), quality);
    }

    fn take_block(&mut self, index: usize, data: Vec<u8>, now: Moment) {
        let entry = &self.agenda.entries[index];
        let span = entry.block.span;
        let verdict = if entry.block.mirrored { self.vet(index, &data, now) } else { MirrorCheck::default() };
        let block = &self.agenda.entries[index].block;
        self.image.take(block.area(), &data, &verdict.doubtful);
        self.desk.reads.note(span, Some(data), now.instant);
        let identified = self.agenda.entries[index].is_identity;
        self.agenda.answered(index, self.device.profile());
        if identified {
            self.judge_identity(span.module, now);
        }
    }

    fn miss_block(&mut self, index: usize, miss: Miss, answered: bool, now: Moment) {
        let entry = &self.agenda.entries[index];
        let (span, is_identity) = (entry.block.span, entry.is_identity);
        if answered && !is_identity && self.slots.standing(span.module) == Standing::Unchecked {
            // Another type of module lacks these addresses, so first see which this is.
            self.agenda.entries.update(index, |entry| {
                entry.hasten(now.instant);
                entry.rank = Rank::Scale;
            });
            return self.doubt_module(span.module, now);
        }
        if let Some(loss) = self.agenda.missed(index, miss, self.device.profile(), now.instant) {
            let fresh = loss.tags.iter().any(|tag| self.image.readings()[*tag] != Err(loss.quality));
            if fresh && loss.settled && !is_identity {
                tracing::warn!(device = %self.device.id(), "the tags at {span} are {}", loss.quality);
            }
            if answered || !is_identity {
                self.image.forget(loss.tags, loss.quality);
            }
            if loss.settled {
                self.desk.reads.note(span, None, now.instant);
            }
            if is_identity && loss.quality == Quality::Refused {
                self.judge_identity(span.module, now);
            }
        }
        if !answered {
            self.doubt_module(span.module, now);
        }
    }

    pub(super) fn settle_errand(&mut self, outcome: &Outcome, now: Moment, plant: &Plant) {
        match outcome {
            Ok(Reply::Data(data)) => {
                if let Some((name, text)) = self.errands.answered(self.device.profile(), data, now.time) {
                    self.device.state().identity.insert(name, text);
                    plant.announce(&Notice::Meta(self.device.clone()));
                }
            }
            Ok(_) => self.errands.missed("the instrument refuses the read"),
            Err(fault) => self.errands.missed(fault.explanation()),
        }
    }

    /// Acts on what a read of mirrors says about the modules behind them.
    fn vet(&mut self, index: usize, data: &[u8], now: Moment) -> MirrorCheck {
        let profile = self.device.config.profile.clone();
        let block = self.agenda.entries[index].block.clone();
        let verdict = profile.driver.check_mirrors(block.span, data);
        for module in &verdict.absent {
            self.set_standing(module.number, Standing::Blank, module.reason, now);
        }
        for wire in block.tags.iter().filter_map(|tag| profile.tag(*tag).wire()) {
            let doubtful = wire.mirror.is_some_and(|mirror| verdict.doubtful.contains(&mirror.place.start));
            if doubtful {
                self.agenda.hasten(wire.place, now.instant);
            } else if self.slots.standing(wire.place.module) == Standing::Blank {
                self.set_standing(wire.place.module, Standing::Unchecked, "", now);
            }
        }
        verdict
    }

    /// After a failed exchange, a module must show its identity before it is asked anything else.
    pub(super) fn doubt_module(&mut self, module: u8, now: Moment) {
        if self.slots.miss(module) {
            self.set_standing(module, Standing::Silent, "its slot does not answer", now);
        } else if self.slots.standing(module) != Standing::Silent {
            self.look_at_identity(module, now.instant);
        }
    }

    fn look_at_identity(&mut self, module: u8, by: Instant) {
        let wire = self.slots.identity(module).and_then(|identity| self.device.profile().tag(identity).wire());
        if let Some(wire) = wire {
            self.agenda.hasten(wire.place, by);
        }
    }

    fn judge_identity(&mut self, number: u8, now: Moment) {
        let Some(module) = self.device.profile().modules.iter().find(|module| module.number == number) else { return };
        let found = &self.image.readings()[module.identity];
        if found.as_ref() == Ok(&module.expected) {
            return self.set_standing(number, Standing::Right, "", now);
        }
        let found =
            found.as_ref().map_or_else(|_| "an unknown module".to_owned(), |name| name.to_string().to_uppercase());
        let expected = module.expected.to_string().to_uppercase();
        self.set_standing(
            number,
            Standing::Wrong,
            &format!("it is {found}, but {} says {expected}", module.config_key),
            now,
        );
        self.look_at_identity(number, now.instant + WRONG_MODULE_RETRY);
    }

    fn set_standing(&mut self, module: u8, standing: Standing, reason: &str, now: Moment) {
        let before = self.slots.standing(module);
        self.slots.set_standing(module, standing);
        if before == standing {
            return;
        }
        let just_shown = self.slots.identity(module).filter(|_| matches!(standing, Standing::Right | Standing::Wrong));
        let mut tags = self.image.tags_of(module);
        tags.retain(|tag| Some(*tag) != just_shown);
        match standing {
            Standing::Right if before == Standing::Unchecked => self.image.override_quality(module, None),
            Standing::Right | Standing::Unchecked => {
                tracing::info!(device = %self.device.id(), "module {module} is back");
                self.image.forget(tags, Quality::Unread);
                self.image.override_quality(module, (standing == Standing::Unchecked).then_some(Quality::Unread));
                self.agenda.start_afresh(self.device.profile(), |span| span.module == module, now.instant);
            }
            Standing::Wrong | Standing::Silent | Standing::Blank => {
                let message = format!("module {module} is absent: {reason}");
                tracing::warn!(device = %self.device.id(), "{message}");
                self.device.state().last_error = Some((now.time, message));
                self.image.override_quality(module, Some(Quality::Absent));
                self.image.forget(tags, Quality::Absent);
            }
        }
    }
}
