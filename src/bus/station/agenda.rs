//! When each of a device's blocks is due, and which of them gets the next frame.

use std::time::{Duration, Instant};

use super::gates::Gates;
use super::slots::{Access, Slots};
use crate::bus::plan::{Block, plan};
use crate::config::DeviceConfig;
use crate::model::TagIndex;
use crate::profile::{Poll, Profile};
use crate::protocol::Span;

/// Where frames are scarce, a slow block asks for no more than one in so many.
const SLOTS_A_SLOW_POLL: u32 = 4;
/// While writes leave only every third frame, it goes to a less urgent block only once that is this late.
const LONGEST_NEGLECT: Duration = Duration::from_secs(30);
/// How often a watched setting is due. It keeps the rank of a setting, and so takes only the frames left for those.
const WATCH_INTERVAL: Duration = Duration::from_secs(5);
/// In blocks.
const LONG_ROUND: u8 = 5;

/// Most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Not yet read, and no live value can be shown without it.
    Scale,
    /// Tells whether a module is the right one.
    Identity,
    Fast,
    Slow,
    Settings,
}

const RANKS: [Rank; 5] = [Rank::Scale, Rank::Identity, Rank::Fast, Rank::Slow, Rank::Settings];

/// What a device has made of a block so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    Untried,
    Answered,
    /// A part of a block that went unanswered: it may hold the address that the device lacks.
    OnTrial,
    Silent,
    Refused,
}

pub struct Entry {
    pub block: Block,
    /// `None` while it is read only on demand.
    pub due: Option<Instant>,
    pub rank: Rank,
    pub record: Record,
    /// Failed reads in a row.
    pub failures: u8,
    /// When its last answered poll began.
    pub polled: Option<Instant>,
    pub lineage: Lineage,
    /// It has had no frame since its device or module appeared.
    is_new: bool,
}

/// The block of one rank that is due first.
#[derive(Clone, Copy)]
struct Candidate {
    due: Instant,
    span: Span,
    is_new: bool,
    /// How many blocks its rank has.
    blocks: u8,
}

/// How a block came about, where the plan did not make it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lineage {
    Planned,
    /// Split from the planned block that starts at this address.
    Part(u16),
    Rejoined(u16),
    /// Its parts were joined once, and failed together.
    KeptApart,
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
    pub entries: Vec<Entry>,
    interval: Duration,
    settings_interval: Duration,
    /// By lane and rank, the frames taken in a row while a lower rank was waiting.
    streaks: [[u8; RANKS.len()]; 2],
}

/// A device's own address and its modules have separate gaps, and so separate budgets.
pub fn lane(span: Span) -> usize {
    usize::from(span.module != 0)
}

fn rank(poll: Poll) -> Rank {
    match poll {
        Poll::Fast | Poll::Demand => Rank::Fast,
        Poll::Slow => Rank::Slow,
        Poll::Settings => Rank::Settings,
    }
}

impl Entry {
    pub fn new(block: Block, record: Record, lineage: Lineage) -> Self {
        Self { rank: rank(block.poll), block, due: None, record, failures: 0, polled: None, lineage, is_new: false }
    }

    /// Makes it due, as when nothing of it is known.
    pub fn wake(&mut self, profile: &Profile, now: Instant) {
        if self.block.poll == Poll::Demand {
            return;
        }
        self.hasten(now);
        let is_identity = |tag: &TagIndex| profile.modules.iter().any(|module| module.identity == *tag);
        if self.block.tags.iter().any(|tag| profile.is_prerequisite(*tag) && !is_identity(tag)) {
            self.rank = Rank::Scale;
        }
    }

    pub fn hasten(&mut self, now: Instant) {
        self.due = Some(self.due.map_or(now, |due| due.min(now)));
    }

    /// Its rank as its module stands, if it takes part in the ordinary polling.
    fn standing_rank(&self, slots: &Slots) -> Option<Rank> {
        match slots.access(&self.block) {
            _ if self.is_long_shot(slots) => None,
            Access::Open => Some(self.rank),
            Access::ScaleOnly => Some(self.rank).filter(|rank| *rank == Rank::Scale),
            Access::Awaited if slots.is_doubted(self.block.span.module) => Some(Rank::Scale),
            Access::Awaited => Some(Rank::Identity),
            Access::LongShot | Access::Closed => None,
        }
    }

    /// Whether a read of it will probably go unanswered.
    pub fn is_long_shot(&self, slots: &Slots) -> bool {
        match slots.access(&self.block) {
            Access::Open => matches!(self.record, Record::OnTrial | Record::Silent),
            access => access == Access::LongShot,
        }
    }
}

impl Agenda {
    pub fn new(config: &DeviceConfig, now: Instant) -> Self {
        let entry = |block| Entry::new(block, Record::Untried, Lineage::Planned);
        let mut agenda = Self {
            entries: plan(&config.profile).into_iter().map(entry).collect(),
            interval: config.interval,
            settings_interval: config.settings_interval,
            streaks: Default::default(),
        };
        agenda.start_afresh(&config.profile, |_| true, now);
        agenda
    }

    /// Has these blocks read as at the start. What is known of bad addresses is kept, and tried again.
    pub fn start_afresh(&mut self, profile: &Profile, pick: impl Fn(Span) -> bool, now: Instant) {
        for entry in self.entries.iter_mut().filter(|entry| pick(entry.block.span)) {
            (entry.due, entry.polled, entry.is_new) = (None, None, true);
            if entry.record != Record::Silent {
                entry.failures = 0;
            }
            entry.wake(profile, now);
        }
    }

    pub fn position(&self, span: Span) -> Option<usize> {
        self.entries.iter().position(|entry| entry.block.span == span)
    }

    /// The block that reads `place` itself, and not a mirror of it.
    pub fn covering(&mut self, place: Span) -> Option<&mut Entry> {
        let covers = |block: &Block| !block.mirrored && block.span.module == place.module && block.span.covers(place);
        self.entries.iter_mut().find(|entry| covers(&entry.block))
    }

    /// Has the blocks that poll these tags read again soon.
    pub fn read_again(&mut self, profile: &Profile, tags: &[TagIndex], now: Instant) {
        let mut tags = tags.to_vec();
        tags.sort_unstable();
        for entry in &mut self.entries {
            if entry.block.tags.iter().any(|tag| tags.binary_search(tag).is_ok()) {
                let rank = entry.rank;
                entry.wake(profile, now);
                // Where every frame is spaced, a higher rank would push the live values further apart.
                if !profile.timing.spacing.is_zero() {
                    entry.rank = rank;
                }
            }
        }
    }

    /// Has the blocks that hold these tags read before any other, unless they have had their first turn.
    pub fn read_first(&mut self, tags: &[TagIndex]) {
        let holds_one = |entry: &Entry| entry.block.tags.iter().any(|tag| tags.contains(tag));
        for entry in self.entries.iter_mut().filter(|entry| entry.is_new && entry.due.is_some() && holds_one(entry)) {
            entry.rank = Rank::Scale;
        }
    }

    /// `amid_writes` says that the lane's last frame served a write.
    pub fn choose(&self, lane: usize, opens: Instant, slots: &Slots, amid_writes: bool) -> Option<Choice> {
        let candidates = self.candidates(lane, slots);
        let first_due = candidates.iter().flatten().map(|candidate| candidate.due).min()?;
        let at = opens.max(first_due);
        let due = |rank: Rank| candidates[rank as usize].filter(|candidate| candidate.due <= at);
        let counts = |rank: &Rank| {
            let neglected = |candidate: Candidate| at.duration_since(candidate.due) > LONGEST_NEGLECT;
            let yields = amid_writes && *rank > Rank::Fast && due(Rank::Fast).is_some();
            due(*rank).is_some_and(|candidate| !yields || neglected(candidate))
        };
        let is_new = |rank: &Rank| due(*rank).is_some_and(|candidate| candidate.is_new);
        let has_share_left = |rank: &Rank| {
            let blocks = due(*rank).map_or(0, |candidate| candidate.blocks);
            // Tags that have no value yet get every other frame, and need not wait for a long round of slow ones.
            let share = match RANKS[*rank as usize + 1..].iter().any(is_new) {
                true if *rank == Rank::Slow && blocks >= LONG_ROUND => 0,
                true => blocks.min(1),
                false => blocks.min(2),
            };
            *rank < Rank::Fast || is_new(rank) || self.streaks[lane][*rank as usize] < share
        };
        let waiting = || RANKS.into_iter().filter(counts);
        let rank = waiting().find(has_share_left).or_else(|| waiting().next_back())?;
        Some(Choice { span: due(rank)?.span, rank, at, fast_since: due(Rank::Fast).map(|fast| fast.due) })
    }

    /// By rank.
    fn candidates(&self, lane_wanted: usize, slots: &Slots) -> [Option<Candidate>; RANKS.len()] {
        let mut candidates = [None; RANKS.len()];
        for entry in self.entries.iter().filter(|entry| lane(entry.block.span) == lane_wanted) {
            let (Some(due), Some(rank)) = (entry.due, entry.standing_rank(slots)) else { continue };
            let this = Candidate { due, span: entry.block.span, is_new: entry.is_new, blocks: 0 };
            let first = candidates[rank as usize].get_or_insert(this);
            *first =
                Candidate { blocks: first.blocks.saturating_add(1), ..if due < first.due { this } else { *first } };
        }
        candidates
    }

    /// The long shot that is due first.
    pub fn long_shot(&self, slots: &Slots, rested: Instant) -> Option<(Instant, Span)> {
        let shots = self.entries.iter().filter(|entry| entry.is_long_shot(slots));
        let timed = shots.filter_map(|entry| {
            let due = entry.due?;
            Some((if entry.record == Record::OnTrial { due } else { due.max(rested) }, due, entry.block.span))
        });
        timed.min().map(|(at, _, span)| (at, span))
    }

    /// Notes that a block has had a frame of the polls' own, begun at `started`.
    pub fn count_turn(&mut self, index: usize, started: Instant, slots: &Slots) {
        let span = self.entries[index].block.span;
        if let Some(served) = self.entries[index].standing_rank(slots).filter(|rank| *rank >= Rank::Fast) {
            let lower = &self.candidates(lane(span), slots)[served as usize + 1..];
            let passed_over = lower.iter().flatten().any(|candidate| candidate.due <= started);
            let streaks = &mut self.streaks[lane(span)];
            streaks[..served as usize].fill(0);
            streaks[served as usize] = if passed_over { streaks[served as usize].saturating_add(1) } else { 0 };
        }
    }

    /// Sets when a block that has had a frame, begun at `started`, is due next.
    pub fn served(&mut self, index: usize, started: Instant, gates: &Gates) {
        let entry = &mut self.entries[index];
        let span = entry.block.span;
        let period = match entry.block.poll {
            Poll::Fast => Some(self.interval),
            Poll::Slow => Some(self.interval.max(gates.slot(span) * SLOTS_A_SLOW_POLL)),
            Poll::Settings if entry.block.watched => {
                Some(self.settings_interval.min(self.interval.max(WATCH_INTERVAL)))
            }
            Poll::Settings => Some(self.settings_interval),
            Poll::Demand => None,
        };
        (entry.rank, entry.is_new) = (rank(entry.block.poll), false);
        // A short delay is made up for, so that the mean interval holds. A long one is not: nothing comes in a burst.
        let due = entry.due.map_or(started, |due| due.min(started));
        entry.due = period.map(|period| (due + period).max(started + period * 9 / 10));
    }
}
