//! The store's own clock, which neither steps nor counts the time in which the gateway was not running.
//!
//! History is ordered and aged by it, so a wrong wall clock can mislabel samples but never reorder or expire them.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::Cursor;
use crate::model::{Moment, Time};

/// Milliseconds of running time since the database was created.
pub type Tick = i64;

/// The wall clock has stepped once it is this many milliseconds off the monotonic one.
const STEP: u64 = 1000;

pub fn ticks(duration: Duration) -> Tick {
    duration.as_millis().try_into().unwrap_or(Tick::MAX)
}

/// Running time with no restart and no step of the wall clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::FromRow)]
pub struct Era {
    pub first_tick: Tick,
    pub last_tick: Tick,
    pub first_time: i64,
}

impl Era {
    /// A tick plus this is a time.
    fn offset(&self) -> i64 {
        self.first_time - self.first_tick
    }
}

/// Oldest first; the last is the present one.
#[derive(Clone, Debug)]
pub struct Eras(Vec<Era>);

/// The part of a range of times that lies in one era.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stretch {
    pub ticks: Range<Tick>,
    /// A tick plus this is a time.
    pub offset: i64,
}

impl Eras {
    pub fn time_of(&self, tick: Tick) -> Time {
        let era = self.0[self.0.partition_point(|era| era.first_tick <= tick).saturating_sub(1)];
        Time(tick + era.offset())
    }

    /// When the wall clock showed `times`, in the order of the ticks. Nothing before `horizon` counts.
    pub fn stretches(&self, times: Range<i64>, horizon: Tick) -> Vec<Stretch> {
        let stretch = |era: &Era| {
            let start = times.start.saturating_sub(era.offset()).max(era.first_tick).max(horizon);
            let end = times.end.saturating_sub(era.offset()).min(era.last_tick.saturating_add(1));
            Stretch { ticks: start..end, offset: era.offset() }
        };
        self.0.iter().map(stretch).filter(|stretch| !stretch.ticks.is_empty()).collect()
    }

    /// Those that reach `tick`.
    pub fn since(&self, tick: Tick) -> &[Era] {
        &self.0[self.0.partition_point(|era| era.last_tick < tick)..]
    }

    /// As if the present era went on for ever.
    pub fn endless(mut self) -> Self {
        self.present().last_tick = Tick::MAX;
        self
    }

    fn present(&mut self) -> &mut Era {
        let last = self.0.len() - 1;
        &mut self.0[last]
    }
}

pub struct Timeline {
    eras: Eras,
    /// When the present era began.
    began: Instant,
    /// Of the newest sample.
    newest: Tick,
    /// No sample to come lies before this.
    floor: Tick,
}

impl Timeline {
    /// Begins an era after the `past` ones, and after every tick up to `used`.
    pub fn new(mut past: Vec<Era>, used: Tick, now: Moment) -> Self {
        let first_tick = past.last().map_or(0, |era| era.last_tick).max(used) + 1;
        past.push(Era { first_tick, last_tick: first_tick, first_time: now.time.0 });
        Self { eras: Eras(past), began: now.instant, newest: first_tick - 1, floor: first_tick }
    }

    pub fn eras(&self) -> &Eras {
        &self.eras
    }

    /// The present tick. A step of the wall clock begins a new era.
    pub fn advance(&mut self, now: Moment) -> Tick {
        let era = self.eras.present();
        let by_wall = now.time.0 - era.offset();
        let by_monotonic = era.first_tick + ticks(now.instant.saturating_duration_since(self.began));
        if by_wall.abs_diff(by_monotonic) <= STEP {
            era.last_tick = era.last_tick.max(by_wall);
            return era.last_tick;
        }
        era.last_tick = era.last_tick.max(by_monotonic);
        self.floor = era.last_tick + 1;
        self.began = now.instant;
        self.eras.0.push(Era { first_tick: self.floor, last_tick: self.floor, first_time: now.time.0 });
        self.floor
    }

    /// The tick for a sample that was read at `time`, just now. It never goes back.
    pub fn stamp(&mut self, time: Time, now: Moment) -> Tick {
        let present = self.advance(now);
        self.newest = time.0.saturating_sub(self.eras.present().offset()).min(present).max(self.floor);
        self.floor = self.newest;
        self.newest
    }

    pub fn cursor(&mut self, now: Moment) -> Cursor {
        if self.advance(now) == self.newest {
            return Cursor::within(self.newest);
        }
        self.floor = self.floor.max(self.newest + 1);
        Cursor::before(self.floor)
    }

    /// Forgets the eras that ended before `horizon`, but for the last of them: a gap may have begun in it. Returns
    /// the first tick of those that are left.
    pub fn forget_before(&mut self, horizon: Tick) -> Tick {
        let ended = self.eras.0.len() - self.eras.since(horizon).len();
        self.eras.0.drain(..ended.saturating_sub(1));
        self.eras.0[0].first_tick
    }
}

/// A cursor counts half ticks. One within a tick has samples of that tick on both sides, so a range that it bounds
/// takes in the whole tick: a sample may be replayed needlessly, but none is skipped.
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
