//! One tag's history, step by step.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::StoreError;
use super::format::chunk::Chunk;
use super::format::{Aggregate, Point, Series};
use super::history::Query;
use super::timeline::{ClockPeriods, PeriodRange, Tick, ticks};
use crate::model::{Quality, Time, Value};

/// This limit protects memory. Callers set lower limits of their own.
const MAX_BUCKETS: u64 = 1_000_000;

/// One step of history. Numbers and booleans (as 0 and 1) are averaged over the time in which they were good; for text,
/// `value` is the last good one. `quality` is good if any of the step was, and otherwise the last one in it.
#[derive(Clone, Debug, PartialEq)]
pub struct Bucket {
    pub time: Time,
    pub quality: Quality,
    pub value: Option<Value>,
    pub min: Option<Value>,
    pub max: Option<Value>,
}

/// The ticks of one period that fall into one step.
struct Piece {
    ticks: Range<Tick>,
    step: usize,
}

fn pieces(range: &PeriodRange, from: Time, step: i64) -> impl Iterator<Item = Piece> {
    let origin = from.0 - range.offset;
    let Range { start, end } = range.ticks;
    ((start - origin) / step..=(end - 1 - origin) / step).map(move |index| {
        let step_start = origin + index * step;
        Piece {
            ticks: step_start.max(start)..step_start.saturating_add(step).min(end),
            step: index as usize,
        }
    })
}

#[derive(Clone, Default)]
struct Total {
    numbers: Option<Aggregate>,
    text: Option<Arc<str>>,
    bad_quality: Option<Quality>,
}

impl Total {
    fn add(&mut self, point: Point, millis: i64) {
        match Aggregate::of(point, millis) {
            Some(aggregate) => aggregate.add_to(&mut self.numbers),
            None => match point.reading() {
                Ok(Value::Text(text)) => self.text = Some(text),
                reading => self.bad_quality = reading.err(),
            },
        }
    }

    fn bucket(self, time: Time) -> Bucket {
        let empty = Bucket {
            time,
            quality: Quality::Good,
            value: None,
            min: None,
            max: None,
        };
        match (self.numbers, self.text) {
            (Some(numbers), _) => Bucket {
                value: numbers.mean(),
                min: numbers.min(),
                max: numbers.max(),
                ..empty
            },
            (None, Some(text)) => Bucket {
                value: Some(Value::Text(text)),
                ..empty
            },
            (None, None) => Bucket {
                quality: self.bad_quality.unwrap_or(Quality::Unread),
                ..empty
            },
        }
    }
}

/// A range of times, divided into steps of equal length. The last step may be shorter.
pub struct Grid {
    times: Range<i64>,
    step_ms: i64,
    count: usize,
}

impl Grid {
    pub fn new(from: Time, to: Time, step: Duration) -> Result<Self, StoreError> {
        let step_ms = ticks(step).max(1);
        let times = from.0..to.0.max(from.0.saturating_add(1));
        let count = times.end.abs_diff(times.start).div_ceil(step_ms.cast_unsigned());
        if count > MAX_BUCKETS {
            return Err(StoreError(format!(
                "{count} steps are more than {MAX_BUCKETS}; ask for a longer step"
            )));
        }
        Ok(Self {
            times,
            step_ms,
            count: count as usize,
        })
    }
}

/// The query that adds up a tag's samples, step by step.
pub struct Steps {
    grid: Grid,
    /// In the order of their ticks.
    pieces: Vec<Piece>,
    /// How many of the pieces end before the next sample.
    passed: usize,
    totals: Vec<Total>,
}

impl Steps {
    pub fn new(grid: Grid, periods: &ClockPeriods, expired_before: Tick) -> Self {
        let ranges = periods.ranges(grid.times.clone(), expired_before);
        let pieces = ranges
            .iter()
            .flat_map(|range| pieces(range, Time(grid.times.start), grid.step_ms))
            .collect();
        Self {
            pieces,
            passed: 0,
            totals: vec![Total::default(); grid.count],
            grid,
        }
    }

    pub fn into_buckets(self) -> Vec<Bucket> {
        let start_of = |index: i64| Time(self.grid.times.start + index * self.grid.step_ms);
        self.totals
            .into_iter()
            .zip(0..)
            .map(|(total, index)| total.bucket(start_of(index)))
            .collect()
    }

    fn pass(&mut self, tick: Tick) {
        while self
            .pieces
            .get(self.passed)
            .is_some_and(|piece| piece.ticks.end <= tick)
        {
            self.passed += 1;
        }
    }
}

impl Query for Steps {
    fn ticks(&self) -> Range<Tick> {
        self.pieces
            .first()
            .zip(self.pieces.last())
            .map_or(0..0, |(first, last)| first.ticks.start..last.ticks.end)
    }

    fn take(&mut self, in_force: Range<Tick>, point: Point) {
        self.pass(in_force.start);
        for piece in self.pieces[self.passed..]
            .iter()
            .take_while(|piece| piece.ticks.start < in_force.end)
        {
            let millis = piece.ticks.end.min(in_force.end) - piece.ticks.start.max(in_force.start);
            if millis > 0 {
                self.totals[piece.step].add(point, millis);
            }
        }
    }

    fn take_summary(&mut self, chunk: &Chunk) -> bool {
        self.pass(chunk.ticks.start);
        let Some(piece) = self
            .pieces
            .get(self.passed)
            .filter(|piece| piece.ticks.start < chunk.ticks.end)
        else {
            return true;
        };
        let within = piece.ticks.start <= chunk.ticks.start && chunk.ticks.end <= piece.ticks.end;
        let summary = chunk.summary.filter(|_| within);
        summary
            .inspect(|summary| summary.add_to(&mut self.totals[piece.step].numbers))
            .is_some()
    }

    fn take_series(&mut self, series: &Series) -> bool {
        let Some((places, &end)) = series.places().zip(series.ticks().last()) else {
            return false;
        };
        for piece in self.pieces[self.passed..]
            .iter()
            .take_while(|piece| piece.ticks.start < end)
        {
            if let Some(aggregate) = Aggregate::of_decimals(series, places, &piece.ticks) {
                aggregate.add_to(&mut self.totals[piece.step].numbers);
            }
        }
        true
    }
}
