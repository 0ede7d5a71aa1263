//! The minimum, maximum and time-weighted mean of a tag's numbers over some time.

use std::ops::Range;

use super::bytes::{Input, put_unsigned};
use super::{Corruption, Point, Series};
use crate::model::Value;
use crate::store::timeline::Tick;

#[derive(Clone, Copy, Debug)]
pub struct Aggregate {
    /// For how long the tag held a number.
    millis: i64,
    /// Each number times the milliseconds for which it held.
    integral: f64,
    min: Extreme,
    max: Extreme,
}

#[derive(Clone, Copy, Debug)]
struct Extreme {
    number: f64,
    point: Point<'static>,
}

impl Extreme {
    fn of(point: Point) -> Option<Self> {
        Some(Self {
            number: point.as_f64()?,
            point: Point::plain(point.kind, point.number),
        })
    }

    fn is_below(&self, other: &Self) -> bool {
        let exactly = || {
            self.point
                .as_integer()
                .zip(other.point.as_integer())
                .is_some_and(|(a, b)| a < b)
        };
        self.number < other.number || self.number == other.number && exactly()
    }

    fn value(&self) -> Option<Value> {
        self.point
            .as_integer()
            .map(Value::integer)
            .or_else(|| Value::float(self.number))
    }
}

impl Aggregate {
    /// The aggregate of one number or boolean that held for `millis`. `None` for any other point.
    pub fn of(point: Point, millis: i64) -> Option<Self> {
        let both = Extreme::of(point)?;
        Some(Self {
            millis,
            integral: both.number * millis as f64,
            min: both,
            max: both,
        })
    }

    /// The aggregate of a series within `ticks`, or `None` if it has no sample there. All samples must have this many
    /// decimal `places`.
    pub fn of_decimals(series: &Series, places: u8, ticks: &Range<Tick>) -> Option<Self> {
        let first = series
            .ticks
            .partition_point(|tick| *tick <= ticks.start)
            .saturating_sub(1);
        let end = series
            .ticks
            .partition_point(|tick| *tick < ticks.end)
            .min(series.ticks.len().checked_sub(1)?);
        let (mut millis, mut digits_by_millis, mut min, mut max) = (0, 0.0, i64::MAX, i64::MIN);
        for index in first..end {
            let held = series.ticks[index + 1].min(ticks.end) - series.ticks[index].max(ticks.start);
            if held > 0 {
                let digits = series.numbers[index];
                millis += held;
                digits_by_millis += digits as f64 * held as f64;
                (min, max) = (min.min(digits), max.max(digits));
            }
        }
        let extreme = |digits| Extreme::of(Point::plain(places, digits));
        let integral = digits_by_millis / 10_f64.powi(places.into());
        (millis > 0).then_some(Self {
            millis,
            integral,
            min: extreme(min)?,
            max: extreme(max)?,
        })
    }

    pub fn add_to(&self, total: &mut Option<Self>) {
        let Some(total) = total else {
            return *total = Some(*self);
        };
        total.millis = total.millis.saturating_add(self.millis);
        total.integral += self.integral;
        if self.min.is_below(&total.min) {
            total.min = self.min;
        }
        if total.max.is_below(&self.max) {
            total.max = self.max;
        }
    }

    pub fn min(&self) -> Option<Value> {
        self.min.value()
    }

    pub fn max(&self) -> Option<Value> {
        self.max.value()
    }

    /// Weighted by time, and rounded to twelve digits so that the sum's float noise does not show.
    pub fn mean(&self) -> Option<Value> {
        let mean: f64 = format!("{:.11e}", self.integral / self.millis as f64).parse().ok()?;
        if mean >= self.max.number {
            self.max()
        } else if mean > self.min.number {
            Value::float(mean)
        } else {
            self.min()
        }
    }

    pub fn put(aggregate: Option<Self>, out: &mut Vec<u8>) {
        let Some(aggregate) = aggregate else { return out.push(0) };
        put_unsigned(out, aggregate.millis.cast_unsigned());
        put_unsigned(out, aggregate.integral.to_bits());
        aggregate.min.point.put(out);
        aggregate.max.point.put(out);
    }

    pub fn take(input: &mut Input) -> Result<Option<Self>, Corruption> {
        let millis = input.unsigned()?.cast_signed();
        if millis == 0 {
            return Ok(None);
        }
        let integral = f64::from_bits(input.unsigned()?);
        let (min, max) = (Extreme::of(Point::take(input)?), Extreme::of(Point::take(input)?));
        Ok(min.zip(max).map(|(min, max)| Self {
            millis,
            integral,
            min,
            max,
        }))
    }
}
