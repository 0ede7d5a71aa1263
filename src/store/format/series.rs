//! One tag's samples in memory, oldest first.

use std::ops::Range;

use super::bytes::{Input, put_signed};
use super::point::{MAX_PLACES, TEXT};
use super::{Corruption, Point};
use crate::store::timeline::Tick;

/// The first sample is the one that was in force before the others, so a series needs no other to be understood.
#[derive(Clone, Debug, Default)]
pub struct Series {
    pub(super) ticks: Vec<Tick>,
    pub(super) kinds: Vec<u8>,
    /// For text, an index into `texts`.
    pub(super) numbers: Vec<i64>,
    pub(super) texts: Vec<Box<str>>,
}

impl Series {
    pub fn ticks(&self) -> &[Tick] {
        &self.ticks
    }

    pub fn point(&self, index: usize) -> Point<'_> {
        match self.kinds[index] {
            TEXT => Point {
                kind: TEXT,
                number: 0,
                text: &self.texts[self.numbers[index] as usize],
            },
            kind => Point::plain(kind, self.numbers[index]),
        }
    }

    /// The decimal places of its samples, if all are numbers with the same.
    pub fn places(&self) -> Option<u8> {
        let first = *self.kinds.first()?;
        (first <= MAX_PLACES && self.kinds.iter().all(|kind| *kind == first)).then_some(first)
    }

    /// Appends a sample. A gap that directly follows another gap is left out.
    pub fn push(&mut self, tick: Tick, point: Point) {
        if self.ticks.is_empty() {
            self.append(tick, Point::NOTHING);
        }
        if !(point.is_blank() && self.point(self.ticks.len() - 1).is_blank()) {
            self.append(tick, point);
        }
    }

    fn append(&mut self, tick: Tick, point: Point) {
        self.ticks.push(tick);
        self.kinds.push(point.kind);
        if point.kind == TEXT {
            self.numbers.push(self.texts.len() as i64);
            self.texts.push(point.text.into());
        } else {
            self.numbers.push(point.number);
        }
    }

    /// Each sample with the ticks in which it was in force. The last one, whose end is not known here, counts only if
    /// it is given one.
    pub fn intervals(&self, end: Option<Tick>) -> impl Iterator<Item = (Range<Tick>, Point<'_>)> {
        let ends = self.ticks.iter().skip(1).copied().chain(end);
        self.ticks
            .iter()
            .zip(ends)
            .enumerate()
            .map(|(index, (start, end))| (*start..end, self.point(index)))
    }
}

/// A compact form of a series, at a few bytes for each sample. Compaction holds all samples of a device in this form.
#[derive(Clone, Default)]
pub struct PackedSeries {
    bytes: Vec<u8>,
    last: Tick,
}

impl PackedSeries {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn push(&mut self, tick: Tick, point: Point) {
        put_signed(
            &mut self.bytes,
            tick.wrapping_sub(std::mem::replace(&mut self.last, tick)),
        );
        point.put(&mut self.bytes);
    }

    pub fn append_to(&self, series: &mut Series) -> Result<(), Corruption> {
        let (mut input, mut tick) = (Input(&self.bytes), 0_i64);
        while !input.is_empty() {
            tick = tick.wrapping_add(input.signed()?);
            series.push(tick, Point::take(&mut input)?);
        }
        Ok(())
    }
}
