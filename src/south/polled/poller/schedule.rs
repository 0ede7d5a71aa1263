//! When each of a device's blocks is due, and which of them gets the next frame.

use std::time::{Duration, Instant};

use super::blocks::{BlockHealth, Blocks, Group, Queued, Rank, ScheduledBlock, SplitOrigin};
use super::modules::{BlockAccess, Modules};
use super::shares::{DueRank, Shares};
use crate::config::DeviceConfig;
use crate::model::{Span, TagIndex};
use crate::profile::{Poll, Profile};
use crate::south::polled::plan::plan;
use crate::south::polled::turn::RateBudget;

/// On a device with a gap between frames, a slow block is due once in so many frames at most.
const FRAMES_PER_SLOW_POLL: u32 = 4;
/// While writes leave only every third frame to polls, a less urgent block gets one only when it is this late.
const MAX_DELAY_AMID_WRITES: Duration = Duration::from_secs(30);
/// How often a watched setting is due. It keeps the rank of a setting, and so takes only the frames left for those.
const WATCH_INTERVAL: Duration = Duration::from_secs(5);

pub struct PollSchedule {
    pub blocks: Blocks,
    interval: Duration,
    settings_interval: Duration,
    /// By rate budget.
    shares: [Shares; RateBudget::ALL.len()],
}

/// The block that should get the next frame.
#[derive(Clone, Copy, Debug)]
pub struct NextPoll {
    pub span: Span,
    pub rank: Rank,
    pub due: Instant,
    pub not_before: Instant,
    /// Since when a block of live values has been due, if one is.
    pub fast_since: Option<Instant>,
}

/// The blocks of one rank.
#[derive(Clone, Copy)]
struct RankQueue {
    first: Queued,
    blocks: usize,
}

impl Group {
    /// Its rank given the state of its module; `None` if it takes no part in the ordinary polling.
    fn current_rank(self, modules: &Modules) -> Option<Rank> {
        match modules.access(self.module, self.is_identity) {
            _ if self.is_probe(modules) => None,
            BlockAccess::Open => Some(self.rank),
            BlockAccess::ScaleOnly => Some(self.rank).filter(|rank| *rank == Rank::Prerequisite),
            BlockAccess::Awaited if modules.has_failed(self.module) => Some(Rank::Prerequisite),
            BlockAccess::Awaited => Some(Rank::Identity),
            BlockAccess::Probe | BlockAccess::Closed => None,
        }
    }

    /// Whether a read of it will probably go unanswered.
    pub fn is_probe(self, modules: &Modules) -> bool {
        match modules.access(self.module, self.is_identity) {
            BlockAccess::Open => matches!(self.health, BlockHealth::Suspect | BlockHealth::Silent),
            access => access == BlockAccess::Probe,
        }
    }
}

impl PollSchedule {
    pub fn new(config: &DeviceConfig, now: Instant) -> Self {
        let planned = |block| ScheduledBlock::new(block, BlockHealth::Untried, SplitOrigin::Planned, &config.profile);
        let mut schedule = Self {
            blocks: Blocks::new(plan(&config.profile).into_iter().map(planned).collect()),
            interval: config.interval,
            settings_interval: config.settings_interval,
            shares: Default::default(),
        };
        schedule.restart(&config.profile, |_| true, now);
        schedule
    }

    /// Has the blocks that `pick` accepts read as at the start. Splits around bad addresses are kept.
    pub fn restart(&mut self, profile: &Profile, pick: impl Fn(Span) -> bool, now: Instant) {
        self.blocks.update_all(|scheduled| {
            if !pick(scheduled.block.span) {
                return;
            }
            scheduled.due = None;
            scheduled.polled = None;
            scheduled.achieved_interval = None;
            scheduled.clear_expiry();
            scheduled.is_new = true;
            // Reads of a bad address may be what takes the device offline, so their count must outlast that.
            if !matches!(scheduled.health, BlockHealth::Suspect | BlockHealth::Silent) {
                scheduled.failures = 0;
            }
            // For the same reason those that have been given up go last, or the others would never get a turn.
            let is_given_up = scheduled.health == BlockHealth::Silent;
            scheduled.wake(profile, now + Duration::from_millis(is_given_up.into()));
        });
    }

    /// Makes the block that reads `span` directly due by then.
    pub fn hasten(&mut self, span: Span, by: Instant) {
        if let Some(index) = self.blocks.reading_directly(span) {
            self.blocks.update(index, |scheduled| scheduled.hasten(by));
        }
    }

    /// Has the blocks that poll these tags read again soon.
    pub fn read_again(&mut self, profile: &Profile, tags: &[TagIndex], now: Instant) {
        for index in self.blocks.holding(profile, tags) {
            // Where every frame is spaced, a higher rank would push the live values further apart.
            let kept_rank = (!profile.timing.spacing.is_zero()).then_some(self.blocks[index].rank);
            self.blocks.update(index, |scheduled| {
                scheduled.wake(profile, now);
                scheduled.rank = kept_rank.unwrap_or(scheduled.rank);
            });
        }
    }

    /// Has the blocks that hold these tags read before any other, unless they have been read already.
    pub fn read_first(&mut self, profile: &Profile, tags: &[TagIndex]) {
        for index in self.blocks.holding(profile, tags) {
            if self.blocks[index].is_new && self.blocks[index].due.is_some() {
                self.blocks
                    .update(index, |scheduled| scheduled.rank = Rank::Prerequisite);
            }
        }
    }

    /// The next poll within `budget`, whose gaps allow a frame from `opens` on. `amid_writes` says that the budget's
    /// last frame served a write.
    pub fn next_poll(
        &self,
        budget: RateBudget,
        opens: Instant,
        modules: &Modules,
        amid_writes: bool,
    ) -> Option<NextPoll> {
        let queues = self.queues(budget, modules);
        let not_before = opens.max(queues.iter().flatten().map(|queue| queue.first.due).min()?);
        let due_queue = |rank: Rank| queues[rank as usize].filter(|queue| queue.first.due <= not_before);
        let fast_since = due_queue(Rank::Fast).map(|queue| queue.first.due);
        let due_ranks = Rank::ALL.map(|rank| {
            let RankQueue { first, blocks } = due_queue(rank)?;
            let can_wait = rank > Rank::Fast && not_before - first.due <= MAX_DELAY_AMID_WRITES;
            let is_new = self
                .blocks
                .position(first.span)
                .is_some_and(|index| self.blocks[index].is_new);
            Some(DueRank {
                rank,
                blocks,
                is_new,
                gives_way: amid_writes && fast_since.is_some() && can_wait,
            })
        });
        let rank = self.shares[budget as usize].choose(&due_ranks)?;
        let Queued { span, due, .. } = due_queue(rank)?.first;
        Some(NextPoll {
            span,
            rank,
            due,
            not_before,
            fast_since,
        })
    }

    /// The probe that is due first, and when. A block that has been given up waits until `paused_until`.
    pub fn next_probe(&self, modules: &Modules, paused_until: Instant) -> Option<(Instant, Span)> {
        let probes = self.blocks.groups().filter(|(group, ..)| group.is_probe(modules));
        let timed = probes.map(|(group, first, _)| {
            (
                if group.health == BlockHealth::Suspect {
                    first.due
                } else {
                    first.due.max(paused_until)
                },
                first,
            )
        });
        timed.min().map(|(due, first)| (due, first.span))
    }

    /// Charges a frame that began at `started` to the share of a block's rank.
    pub fn count_frame(&mut self, index: usize, started: Instant, modules: &Modules) {
        let scheduled = &self.blocks[index];
        let budget = RateBudget::of(scheduled.block.span);
        if let Some(rank) = scheduled
            .group()
            .current_rank(modules)
            .filter(|rank| *rank >= Rank::Fast)
        {
            let lower = &self.queues(budget, modules)[rank as usize + 1..];
            self.shares[budget as usize].count_frame(rank, lower.iter().flatten().any(|it| it.first.due <= started));
        }
    }

    /// How often a block should be read; `None` if only on demand. `spacing` is the least time between two frames.
    pub fn period(&self, index: usize, spacing: Duration) -> Option<Duration> {
        let block = &self.blocks[index].block;
        match block.poll {
            Poll::Fast => Some(self.interval),
            Poll::Slow => Some(self.interval.max(spacing * FRAMES_PER_SLOW_POLL)),
            Poll::Settings if block.watched => Some(self.settings_interval.min(self.interval.max(WATCH_INTERVAL))),
            Poll::Settings => Some(self.settings_interval),
            Poll::Demand => None,
        }
    }

    /// Sets when a block is due next, after a frame that began at `started`.
    pub fn reschedule(&mut self, index: usize, period: Option<Duration>, started: Instant) {
        self.blocks.update(index, |scheduled| {
            scheduled.rank = Rank::of(scheduled.block.poll);
            scheduled.is_new = false;
            // A delay of up to a tenth of the period is made up for, so that the mean interval holds. A longer one is
            // not, so that no burst of polls follows a stall.
            let due = scheduled.due.map_or(started, |due| due.min(started));
            scheduled.due = period.map(|period| (due + period).max(started + period * 9 / 10));
        });
    }

    /// By rank.
    fn queues(&self, budget: RateBudget, modules: &Modules) -> [Option<RankQueue>; Rank::ALL.len()] {
        let mut queues = [None; Rank::ALL.len()];
        for (group, first, blocks) in self
            .blocks
            .groups()
            .filter(|(_, first, _)| RateBudget::of(first.span) == budget)
        {
            let Some(rank) = group.current_rank(modules) else {
                continue;
            };
            let queue = queues[rank as usize].get_or_insert(RankQueue { first, blocks: 0 });
            *queue = RankQueue {
                first: queue.first.min(first),
                blocks: queue.blocks + blocks,
            };
        }
        queues
    }
}
