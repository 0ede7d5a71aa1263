//! When each of a device's blocks is due, and which of them gets the next frame.

use std::time::{Duration, Instant};

use super::entries::{Entries, Entry, Group, Lineage, Queued, Rank, Record};
use super::gates::Gates;
use super::slots::{Access, Slots};
use crate::config::DeviceConfig;
use crate::model::{Span, TagIndex};
use crate::profile::{Poll, Profile};
use crate::south::polled::plan::plan;

/// Where frames are scarce, a slow block asks for no more than one in so many.
const SLOTS_A_SLOW_POLL: u32 = 4;
/// While writes leave only every third frame, it goes to a less urgent block only once that is this late.
const MAX_NEGLECT: Duration = Duration::from_secs(30);
/// How often a watched setting is due. It keeps the rank of a setting, and so takes only the frames left for those.
const WATCH_INTERVAL: Duration = Duration::from_secs(5);
/// In blocks.
const LONG_ROUND: usize = 5;

/// The block of one rank that is due first.
#[derive(Clone, Copy)]
struct Candidate {
    first: Queued,
    /// How many blocks its rank has.
    blocks: usize,
}

/// The block that should have a lane's next frame.
#[derive(Clone, Copy, Debug)]
pub struct Choice {
    pub span: Span,
    pub rank: Rank,
    pub at: Instant,
    /// Since when a fast block has been due, if one is.
    pub fast_since: Option<Instant>,
}

pub struct Agenda {
    pub entries: Entries,
    interval: Duration,
    settings_interval: Duration,
    /// By lane and rank, the frames taken in a row while a lower rank was waiting.
    streaks: [[u8; Rank::ALL.len()]; 2],
}

/// A device's own address and its modules have separate gaps, and so separate budgets.
pub fn lane(span: Span) -> usize {
    usize::from(span.module != 0)
}

impl Group {
    /// Its rank as its module stands, if it takes part in the ordinary polling.
    fn standing_rank(self, slots: &Slots) -> Option<Rank> {
        match slots.access(self.module, self.is_identity) {
            _ if self.is_long_shot(slots) => None,
            Access::Open => Some(self.rank),
            Access::ScaleOnly => Some(self.rank).filter(|rank| *rank == Rank::Scale),
            Access::Awaited if slots.is_doubted(self.module) => Some(Rank::Scale),
            Access::Awaited => Some(Rank::Identity),
            Access::LongShot | Access::Closed => None,
        }
    }

    /// Whether a read of it will probably go unanswered.
    pub fn is_long_shot(self, slots: &Slots) -> bool {
        match slots.access(self.module, self.is_identity) {
            Access::Open => matches!(self.record, Record::OnTrial | Record::Silent),
            access => access == Access::LongShot,
        }
    }
}

impl Agenda {
    pub fn new(config: &DeviceConfig, now: Instant) -> Self {
        let entry = |block| Entry::new(block, Record::Untried, Lineage::Planned, &config.profile);
        let mut agenda = Self {
            entries: Entries::new(plan(&config.profile).into_iter().map(entry).collect()),
            interval: config.interval,
            settings_interval: config.settings_interval,
            streaks: Default::default(),
        };
        agenda.start_afresh(&config.profile, |_| true, now);
        agenda
    }

    /// Has these blocks read as at the start. What is known of bad addresses is kept, and tried again.
    pub fn start_afresh(&mut self, profile: &Profile, pick: impl Fn(Span) -> bool, now: Instant) {
        self.entries.update_all(|entry| {
            if !pick(entry.block.span) {
                return;
            }
            entry.due = None;
            entry.polled = None;
            entry.expires = None;
            entry.is_new = true;
            if entry.record != Record::Silent {
                entry.failures = 0;
            }
            entry.wake(profile, now);
        });
    }

    /// The position of the block that reads `place` itself, and not a mirror of it.
    pub fn home(&self, place: Span) -> Option<usize> {
        self.entries.covering(place).find(|index| !self.entries[*index].block.mirrored)
    }

    /// The block that reads `place` itself.
    pub fn covering(&self, place: Span) -> Option<&Entry> {
        Some(&self.entries[self.home(place)?])
    }

    /// Makes the block that reads `place` itself due by then.
    pub fn hasten(&mut self, place: Span, by: Instant) {
        if let Some(index) = self.home(place) {
            self.entries.update(index, |entry| entry.hasten(by));
        }
    }

    /// Has the blocks that poll these tags read again soon.
    pub fn read_again(&mut self, profile: &Profile, tags: &[TagIndex], now: Instant) {
        for index in self.holding(profile, tags) {
            // Where every frame is spaced, a higher rank would push the live values further apart.
            let kept_rank = (!profile.timing.spacing.is_zero()).then_some(self.entries[index].rank);
            self.entries.update(index, |entry| {
                entry.wake(profile, now);
                entry.rank = kept_rank.unwrap_or(entry.rank);
            });
        }
    }

    /// Has the blocks that hold these tags read before any other, unless they have had their first turn.
    pub fn read_first(&mut self, profile: &Profile, tags: &[TagIndex]) {
        for index in self.holding(profile, tags) {
            if self.entries[index].is_new && self.entries[index].due.is_some() {
                self.entries.update(index, |entry| entry.rank = Rank::Scale);
            }
        }
    }

    /// The positions of the blocks that read these tags, at their own places or at their mirrors.
    fn holding(&self, profile: &Profile, tags: &[TagIndex]) -> Vec<usize> {
        let holders = |tag: &TagIndex| {
            let wire = profile.tag(*tag).wire();
            let places = wire.map(|wire| wire.place).into_iter().chain(wire.and_then(|wire| Some(wire.mirror?.place)));
            let tag = *tag;
            places.filter_map(move |place| {
                self.entries.covering(place).find(|index| self.entries[*index].block.tags.contains(&tag))
            })
        };
        let mut positions: Vec<_> = tags.iter().flat_map(holders).collect();
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// `amid_writes` says that the lane's last frame served a write.
    pub fn choose(&self, lane: usize, opens: Instant, slots: &Slots, amid_writes: bool) -> Option<Choice> {
        let candidates = self.candidates(lane, slots);
        let first_due = candidates.iter().flatten().map(|candidate| candidate.first.due).min()?;
        let at = opens.max(first_due);
        let due = |rank: Rank| candidates[rank as usize].filter(|candidate| candidate.first.due <= at);
        let counts = |rank: &Rank| {
            let neglected = |candidate: Candidate| at.duration_since(candidate.first.due) > MAX_NEGLECT;
            let yields = amid_writes && *rank > Rank::Fast && due(Rank::Fast).is_some();
            due(*rank).is_some_and(|candidate| !yields || neglected(candidate))
        };
        let is_new = |rank: &Rank| due(*rank).is_some_and(|candidate| self.is_new(candidate.first.span));
        let has_share_left = |rank: &Rank| {
            let blocks = due(*rank).map_or(0, |candidate| candidate.blocks);
            // Tags that have no value yet get every other frame, and need not wait for a long round of slow ones.
            let share = match Rank::ALL[*rank as usize + 1..].iter().any(is_new) {
                true if *rank == Rank::Slow && blocks >= LONG_ROUND => 0,
                true => blocks.min(1),
                false => blocks.min(2),
            };
            *rank < Rank::Fast || is_new(rank) || usize::from(self.streaks[lane][*rank as usize]) < share
        };
        let waiting = || Rank::ALL.into_iter().filter(counts);
        let rank = waiting().find(has_share_left).or_else(|| waiting().next_back())?;
        Some(Choice { span: due(rank)?.first.span, rank, at, fast_since: due(Rank::Fast).map(|fast| fast.first.due) })
    }

    /// By rank.
    fn candidates(&self, lane: usize, slots: &Slots) -> [Option<Candidate>; Rank::ALL.len()] {
        let mut candidates = [None; Rank::ALL.len()];
        for (group, first, blocks) in self.entries.groups().filter(|(_, first, _)| self::lane(first.span) == lane) {
            let Some(rank) = group.standing_rank(slots) else { continue };
            let candidate = candidates[rank as usize].get_or_insert(Candidate { first, blocks: 0 });
            *candidate = Candidate { first: candidate.first.min(first), blocks: candidate.blocks + blocks };
        }
        candidates
    }

    fn is_new(&self, span: Span) -> bool {
        self.entries.position(span).is_some_and(|index| self.entries[index].is_new)
    }

    /// The long shot that is due first.
    pub fn long_shot(&self, slots: &Slots, rested: Instant) -> Option<(Instant, Span)> {
        let shots = self.entries.groups().filter(|(group, ..)| group.is_long_shot(slots));
        let timed = shots.map(|(group, Queued { due, span, .. }, _)| {
            (if group.record == Record::OnTrial { due } else { due.max(rested) }, due, span)
        });
        timed.min().map(|(at, _, span)| (at, span))
    }

    /// Notes that a block has had a frame of the polls' own, begun at `started`.
    pub fn count_turn(&mut self, index: usize, started: Instant, slots: &Slots) {
        let entry = &self.entries[index];
        let lane = lane(entry.block.span);
        if let Some(served) = entry.group().standing_rank(slots).filter(|rank| *rank >= Rank::Fast) {
            let lower = &self.candidates(lane, slots)[served as usize + 1..];
            let passed_over = lower.iter().flatten().any(|candidate| candidate.first.due <= started);
            let streaks = &mut self.streaks[lane];
            streaks[..served as usize].fill(0);
            streaks[served as usize] = if passed_over { streaks[served as usize].saturating_add(1) } else { 0 };
        }
    }

    /// How often a block should be read; `None` if only on demand.
    pub fn period(&self, index: usize, gates: &Gates) -> Option<Duration> {
        let block = &self.entries[index].block;
        match block.poll {
            Poll::Fast => Some(self.interval),
            Poll::Slow => Some(self.interval.max(gates.slot(block.span) * SLOTS_A_SLOW_POLL)),
            Poll::Settings if block.watched => Some(self.settings_interval.min(self.interval.max(WATCH_INTERVAL))),
            Poll::Settings => Some(self.settings_interval),
            Poll::Demand => None,
        }
    }

    /// Sets when a block that has had a frame, begun at `started`, is due next.
    pub fn served(&mut self, index: usize, started: Instant, gates: &Gates) {
        let period = self.period(index, gates);
        self.entries.update(index, |entry| {
            entry.rank = Rank::of(entry.block.poll);
            entry.is_new = false;
            // A short delay is made up for, so that the mean interval holds. A long one is not: nothing comes in a burst.
            let due = entry.due.map_or(started, |due| due.min(started));
            entry.due = period.map(|period| (due + period).max(started + period * 9 / 10));
        });
    }
}
