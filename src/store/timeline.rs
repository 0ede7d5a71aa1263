//! The store's own clock, which neither steps nor counts the time in which the gateway was not running.
//!
//! History is ordered and aged by it, so a wrong wall clock can mislabel samples but never reorder or expire them.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::Cursor;
use crate::model::{Moment, Time};

/// Milliseconds of running time since the database was created.
pub type Tick = i64;

/// The wall clock counts as stepped when it differs from the monotonic clock by more than this many milliseconds.
const MAX_CLOCK_DRIFT_MS: u64 = 1000;

pub fn ticks(duration: Duration) -> Tick {
    duration.as_millis().try_into().unwrap_or(Tick::MAX)
}

/// A period of running time with no restart and no step of the wall clock. It is a row of the table `eras`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::FromRow)]
pub struct ClockPeriod {
    pub first_tick: Tick,
    pub last_tick: Tick,
    pub first_time: i64,
}

impl ClockPeriod {
    /// A tick plus this is a time.
    fn offset(&self) -> i64 {
        self.first_time - self.first_tick
    }
}

/// Oldest first; the last is the present one.
#[derive(Clone, Debug)]
pub struct ClockPeriods(Vec<ClockPeriod>);

/// The part of a range of times that lies in one period.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeriodRange {
    pub ticks: Range<Tick>,
    /// A tick plus this is a time.
    pub offset: i64,
}

impl ClockPeriods {
    pub fn time_of(&self, tick: Tick) -> Time {
        let period = self.0[self
            .0
            .partition_point(|period| period.first_tick <= tick)
            .saturating_sub(1)];
        Time(tick + period.offset())
    }

    /// The ticks at which the wall clock showed `times`, oldest first. Ticks before `expired_before` are left out.
    pub fn ranges(&self, times: Range<i64>, expired_before: Tick) -> Vec<PeriodRange> {
        let range = |period: &ClockPeriod| {
            let start = times
                .start
                .saturating_sub(period.offset())
                .max(period.first_tick)
                .max(expired_before);
            let end = times
                .end
                .saturating_sub(period.offset())
                .min(period.last_tick.saturating_add(1));
            PeriodRange {
                ticks: start..end,
                offset: period.offset(),
            }
        };
        self.0
            .iter()
            .map(range)
            .filter(|range| !range.ticks.is_empty())
            .collect()
    }

    /// The periods that end at or after `tick`.
    pub fn since(&self, tick: Tick) -> &[ClockPeriod] {
        &self.0[self.0.partition_point(|period| period.last_tick < tick)..]
    }

    /// As if the present period went on for ever.
    pub fn endless(mut self) -> Self {
        self.present().last_tick = Tick::MAX;
        self
    }

    fn present(&mut self) -> &mut ClockPeriod {
        let last = self.0.len() - 1;
        &mut self.0[last]
    }
}

pub struct Timeline {
    periods: ClockPeriods,
    /// When the present period began.
    began: Instant,
    /// The tick of the newest sample.
    newest: Tick,
    /// No future sample gets a tick before this one.
    min_next_tick: Tick,
}

impl Timeline {
    /// Begins a period after the `past` ones, and after every tick up to `used`.
    pub fn new(mut past: Vec<ClockPeriod>, used: Tick, now: Moment) -> Self {
        let first_tick = past.last().map_or(0, |period| period.last_tick).max(used) + 1;
        past.push(ClockPeriod {
            first_tick,
            last_tick: first_tick,
            first_time: now.time.0,
        });
        Self {
            periods: ClockPeriods(past),
            began: now.instant,
            newest: first_tick - 1,
            min_next_tick: first_tick,
        }
    }

    pub fn periods(&self) -> &ClockPeriods {
        &self.periods
    }

    /// The present tick. A step of the wall clock begins a new period.
    pub fn advance(&mut self, now: Moment) -> Tick {
        let period = self.periods.present();
        let by_wall = now.time.0 - period.offset();
        let by_monotonic = period.first_tick + ticks(now.instant.saturating_duration_since(self.began));
        if by_wall.abs_diff(by_monotonic) <= MAX_CLOCK_DRIFT_MS {
            period.last_tick = period.last_tick.max(by_wall);
            return period.last_tick;
        }
        period.last_tick = period.last_tick.max(by_monotonic);
        self.min_next_tick = period.last_tick + 1;
        self.began = now.instant;
        self.periods.0.push(ClockPeriod {
            first_tick: self.min_next_tick,
            last_tick: self.min_next_tick,
            first_time: now.time.0,
        });
        self.min_next_tick
    }

    /// The tick for a sample that was read at `time`, just now. It never goes back.
    pub fn stamp(&mut self, time: Time, now: Moment) -> Tick {
        let present = self.advance(now);
        self.newest = time
            .0
            .saturating_sub(self.periods.present().offset())
            .min(present)
            .max(self.min_next_tick);
        self.min_next_tick = self.newest;
        self.newest
    }

    pub fn cursor(&mut self, now: Moment) -> Cursor {
        if self.advance(now) == self.newest {
            return Cursor::within(self.newest);
        }
        self.min_next_tick = self.min_next_tick.max(self.newest + 1);
        Cursor::before(self.min_next_tick)
    }

    /// Forgets the periods that ended before `expired_before`, except the last of them, in which a gap may have begun. Returns
    /// the first tick of those that are left.
    pub fn forget_before(&mut self, expired_before: Tick) -> Tick {
        let ended = self.periods.0.len() - self.periods.since(expired_before).len();
        self.periods.0.drain(..ended.saturating_sub(1));
        self.periods.0[0].first_tick
    }
}

/// A cursor counts half ticks: an even one lies between two ticks, and an odd one inside a tick. A range that starts or
/// ends inside a tick includes that whole tick. So a sample may be replayed twice, but none is skipped.
impl Cursor {
    pub(super) fn before(tick: Tick) -> Self {
        Self(tick.saturating_mul(2))
    }

    fn within(tick: Tick) -> Self {
        Self(tick * 2 + 1)
    }

    pub(super) fn ticks_until(self, until: Self) -> Range<Tick> {
        self.0 / 2..until.0 / 2 + until.0 % 2
    }
}
