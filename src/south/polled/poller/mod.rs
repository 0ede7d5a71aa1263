//! Reading one device: which block is next, and what each read means for its tags. No I/O, and no clock.

mod block_split;
mod blocks;
mod expiry;
mod module_watch;
mod modules;
mod schedule;
mod shares;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use blocks::{BlockHealth, Blocks};
pub use expiry::MIN_LIFETIME;

use self::blocks::{Rank, ScheduledBlock};
use self::expiry::{Expired, Expiry};
use self::module_watch::ModuleWatch;
use self::modules::{ModuleState, Modules};
use self::schedule::PollSchedule;
use super::job::ModuleStatus;
use super::plan::Block;
use super::probe_timer::ProbeTimer;
use super::turn::{Offer, Priority, Purpose, RateBudget};
use crate::live::{Device, Plant};
use crate::model::{Moment, Quality, Span, TagIndex};
use crate::profile::{Poll, TagDecoder};
use crate::south::protocol::ReadFailure;

pub struct Poller {
    device: Arc<Device>,
    schedule: PollSchedule,
    decoder: TagDecoder,
    modules: Modules,
    expiry: Expiry,
    /// How many blocks of live values the plan has.
    live_blocks: u32,
    /// Spaces the reads of blocks and modules that have been given up.
    probe_timer: ProbeTimer,
}

/// A read that has ended.
pub struct Read {
    pub data: Result<Vec<u8>, ReadFailure>,
    /// The device replied, if only with a refusal.
    pub was_answered: bool,
    pub is_for_a_write: bool,
    pub started: Instant,
    /// The least time between two frames to this address.
    pub spacing: Duration,
    /// About how long the bus would take to read the live values of all its devices once.
    pub bus_round: Duration,
}

/// What a read has shown of its span, for the writes that wait for it.
pub enum Finding {
    Data(Vec<u8>),
    Unreadable,
    Nothing,
}

impl Poller {
    pub fn new(device: Arc<Device>, now: Instant) -> Self {
        let schedule = PollSchedule::new(&device.config, now);
        Self {
            live_blocks: schedule
                .blocks
                .iter()
                .filter(|scheduled| scheduled.block.poll <= Poll::Slow)
                .count() as u32,
            schedule,
            decoder: TagDecoder::new(device.config.profile.clone()),
            modules: Modules::new(device.profile()),
            expiry: Expiry::default(),
            probe_timer: ProbeTimer::new(now),
            device,
        }
    }

    pub fn blocks(&self) -> &Blocks {
        &self.schedule.blocks
    }

    pub fn decoder(&self) -> &TagDecoder {
        &self.decoder
    }

    pub fn module_status(&self, module: u8) -> ModuleStatus {
        self.modules.status_for_writes(module)
    }

    /// Whether a read of this block is expected to go unanswered.
    pub fn is_probe(&self, span: Span) -> bool {
        self.blocks()
            .get(span)
            .is_some_and(|scheduled| scheduled.group().is_probe(&self.modules))
    }

    /// The next poll within `budget`, whose gaps allow a frame from `opens` on.
    pub fn poll_offer(
        &self,
        budget: RateBudget,
        opens: Instant,
        amid_writes: bool,
        last_frame: Instant,
        now: Instant,
    ) -> Option<Offer> {
        let next = self
            .schedule
            .next_poll(budget, opens.max(now), &self.modules, amid_writes)?;
        // Overdue settings count as waiting only since the device's last frame, so they hold up no other device.
        let due = if next.rank == Rank::Fast {
            next.due
        } else {
            next.due.max(last_frame)
        };
        Some(Offer {
            priority: Priority::Poll,
            not_before: next.not_before,
            waiting_since: next.fast_since.unwrap_or(due).max(opens),
            purpose: Purpose::Read(next.span),
        })
    }

    /// The read that is due first among those that will probably go unanswered, and when.
    pub fn next_probe(&self) -> Option<(Instant, Span)> {
        self.schedule.next_probe(&self.modules, self.probe_timer.next())
    }

    /// Takes in a read of the block at `index`.
    pub fn take_read(&mut self, index: usize, read: Read, now: Moment) -> Finding {
        let scheduled = &self.schedule.blocks[index];
        if scheduled.group().is_probe(&self.modules) && scheduled.health != BlockHealth::Suspect {
            match read.data {
                Ok(_) => self.probe_timer = ProbeTimer::new(now.instant),
                Err(_) => self.probe_timer.failed(read.started),
            }
        }
        // A write's read of live values is as good as their poll.
        if !read.is_for_a_write || scheduled.block.poll == Poll::Fast {
            self.schedule.count_frame(index, read.started, &self.modules);
        }
        let period = self.schedule.period(index, read.spacing);
        self.schedule.reschedule(index, period, read.started);
        if read.data.is_ok() {
            self.renew(index, period, &read, now.instant);
        }
        match read.data {
            Ok(data) => {
                self.decode(index, &data, now);
                Finding::Data(data)
            }
            Err(failure) => self.take_failure(index, failure, read.was_answered, now),
        }
    }

    /// What a write reads to learn `span`: the whole block, which also serves as its poll, unless that has more than
    /// `max_length` addresses.
    pub fn block_around(&self, span: Span, max_length: u16) -> Option<Block> {
        let block = &self.blocks()[self.blocks().reading_directly(span)?].block;
        if block.span.count <= max_length {
            return Some(block.clone());
        }
        let profile = self.device.profile();
        let lies_there = |tag: &TagIndex| profile.tag(*tag).wire().is_some_and(|wire| span.covers(wire.span));
        Some(Block {
            span,
            tags: block.tags.iter().copied().filter(lies_there).collect(),
            ..*block
        })
    }

    /// Takes in the data of a part of a block.
    pub fn take_part(&mut self, part: &Block, data: &[u8], now: Instant) {
        self.decoder.take_reply(part.area(), data, &[]);
        if let Some(index) = self.blocks().reading_directly(part.span) {
            let expires = now + self.device.config.settings_interval;
            self.schedule.blocks.update(index, |scheduled| {
                if scheduled.block.poll == Poll::Demand && scheduled.expires.is_none() {
                    self.expiry.set(scheduled, expires);
                }
            });
        }
    }

    /// A write may have changed the tags `changed`, and has reset the tags `reset`. Their changes make no event, and
    /// they are read again unless the write's own read-back covers them.
    pub fn expect_changes(&mut self, mut changed: Vec<TagIndex>, reset: Vec<TagIndex>, read_back: Option<Block>) {
        let profile = self.device.profile();
        changed.extend(&reset);
        self.decoder.expect_change(changed.clone());
        self.decoder.forget(
            reset.into_iter().filter(|tag| profile.tag(*tag).wire().is_some()),
            Quality::Unread,
        );
        changed.retain(|tag| read_back.as_ref().is_none_or(|block| !block.tags.contains(tag)));
        self.decoder.want(changed);
    }

    /// No write is under way any more.
    pub fn end_expected_changes(&mut self) {
        self.decoder.end_expected_change();
    }

    /// Has the tags that a write to `tag` is checked against read before any other.
    pub fn read_limits_first(&mut self, tag: TagIndex) {
        let profile = self.device.profile();
        self.schedule.read_first(profile, &profile.write_inputs(tag));
    }

    /// Has everything that is not polled at the device's interval read again.
    pub fn refresh(&mut self, now: Instant) {
        self.schedule.blocks.update_all(|scheduled| {
            if matches!(scheduled.block.poll, Poll::Slow | Poll::Settings) {
                scheduled.hasten(now);
            }
        });
    }

    pub fn hasten(&mut self, span: Span, by: Instant) {
        self.schedule.hasten(span, by);
    }

    pub fn go_offline(&mut self, now: Instant) {
        self.modules = Modules::new(self.device.profile());
        self.probe_timer = ProbeTimer::new(now);
        self.schedule.blocks.update_all(ScheduledBlock::clear_expiry);
        self.decoder.forget_all(Quality::CommLost);
    }

    /// The device is back after an outage, and everything is read as at the start.
    pub fn restart(&mut self, now: Instant) {
        self.decoder.forget_all(Quality::Unread);
        self.schedule.restart(self.device.profile(), |_| true, now);
    }

    /// Makes every value stale, and has everything read as at the start.
    pub fn expire_all(&mut self, now: Instant) {
        let (profile, readings) = (self.device.profile(), self.decoder.readings());
        let is_there = |tag: &TagIndex| profile.tag(*tag).wire().is_some() && readings[*tag] != Err(Quality::Absent);
        let (unread, read): (Vec<_>, Vec<_>) = (0..readings.len())
            .filter(is_there)
            .partition(|tag| readings[*tag] == Err(Quality::Unread));
        self.decoder.forget(unread, Quality::Unread);
        self.decoder.forget(read, Quality::Stale);
        self.schedule.restart(profile, |_| true, now);
    }

    /// Ends the values that are too old. Returns whether there were any.
    pub fn expire_old(&mut self, now: Instant) -> bool {
        let profile = self.device.profile();
        let expired = self.expiry.take_expired(&mut self.schedule.blocks, now);
        for &Expired { index, only_held_tags } in &expired {
            let block = &self.schedule.blocks[index].block;
            let tags: Vec<_> = if only_held_tags {
                self.decoder.held(&block.tags).collect()
            } else {
                block.tags.clone()
            };
            let is_renewed_by_a_mirror =
                |tag: &TagIndex| !block.mirrored && profile.tag(*tag).wire().is_some_and(|wire| wire.mirror.is_some());
            let quality = if block.poll == Poll::Demand {
                Quality::Unread
            } else {
                Quality::Stale
            };
            if !self.modules.state(block.span.module).is_absent() {
                self.decoder
                    .forget(tags.into_iter().filter(|tag| !is_renewed_by_a_mirror(tag)), quality);
            }
        }
        !expired.is_empty()
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.expiry.next_search
    }

    /// Passes what has been learnt to the live table, and schedules the reads that the decoder asks for.
    pub fn publish(&mut self, plant: &Plant, now: Moment) {
        let wanted = self.decoder.take_wanted();
        if !wanted.is_empty() {
            self.schedule.read_again(self.device.profile(), &wanted, now.instant);
        }
        self.device.apply(plant, self.decoder.report(), now);
    }

    /// An exchange with this module has failed.
    pub fn doubt_module(&mut self, module: u8, now: Moment) {
        self.watch(now).doubt(module);
    }

    /// Sets when the values of a block that has brought data will expire.
    fn renew(&mut self, index: usize, period: Option<Duration>, read: &Read, now: Instant) {
        let round = read.bus_round.max(read.spacing * self.live_blocks);
        self.schedule.blocks.update(index, |scheduled| {
            if let (Poll::Fast, Some(before)) = (scheduled.block.poll, scheduled.polled) {
                self.device.measure_interval(now - before);
            }
            // If this read is held back, its tags go on showing the last read that was not.
            if self.decoder.held(&scheduled.block.tags).next().is_none() || scheduled.held_expires.is_none() {
                scheduled.held_expires = scheduled.expires.filter(|_| self.decoder.can_hold());
            }
            match period {
                // A watched setting is read more often only where the bus has room, so it lasts as long as any other.
                Some(_) if scheduled.block.poll == Poll::Settings => self.expiry.renew(
                    scheduled,
                    self.device.config.settings_interval,
                    round,
                    read.started..now,
                ),
                Some(period) => self.expiry.renew(scheduled, period, round, read.started..now),
                // It is read only around a write, and may be changed at the panel at any time afterwards.
                None => self
                    .expiry
                    .set(scheduled, read.started + self.device.config.settings_interval),
            }
        });
    }

    fn decode(&mut self, index: usize, data: &[u8], now: Moment) {
        let doubtful = if self.blocks()[index].block.mirrored {
            self.watch(now).check_mirrors(index, data)
        } else {
            Vec::new()
        };
        let scheduled = &self.schedule.blocks[index];
        let identified = scheduled.is_identity.then_some(scheduled.block.span.module);
        self.decoder.take_reply(scheduled.block.area(), data, &doubtful);
        self.schedule.blocks.read_succeeded(index, self.device.profile());
        if let Some(module) = identified {
            self.watch(now).check_identity(module);
        }
    }

    fn take_failure(&mut self, index: usize, failure: ReadFailure, was_answered: bool, now: Moment) -> Finding {
        let (span, is_identity) = (self.blocks()[index].block.span, self.blocks()[index].is_identity);
        if was_answered && !is_identity && self.modules.state(span.module) == ModuleState::Unchecked {
            // Another type of module may lack these addresses, so find out first which type this is.
            self.schedule.blocks.update(index, |scheduled| {
                scheduled.hasten(now.instant);
                scheduled.rank = Rank::Prerequisite;
            });
            self.doubt_module(span.module, now);
            return Finding::Nothing;
        }
        let lost = self
            .schedule
            .blocks
            .read_failed(index, failure, self.device.profile(), now.instant);
        let finding = if lost.as_ref().is_some_and(|lost| lost.is_final) {
            Finding::Unreadable
        } else {
            Finding::Nothing
        };
        if let Some(lost) = lost.filter(|_| was_answered || !is_identity) {
            let is_news = lost
                .tags
                .iter()
                .any(|tag| self.decoder.readings()[*tag] != Err(lost.quality));
            if is_news && lost.is_final && !is_identity {
                tracing::warn!(device = %self.device.id(), "the tags at {span} are {}", lost.quality);
            }
            self.decoder.forget(lost.tags, lost.quality);
            if is_identity && lost.quality == Quality::Refused {
                self.watch(now).check_identity(span.module);
            }
        }
        if !was_answered {
            self.doubt_module(span.module, now);
        }
        finding
    }

    fn watch(&mut self, now: Moment) -> ModuleWatch<'_> {
        let Self {
            device,
            modules,
            schedule,
            decoder,
            ..
        } = self;
        ModuleWatch {
            device,
            modules,
            schedule,
            decoder,
            now,
        }
    }
}
