//! One tag's samples as compressed columns, behind a summary that spares long queries from decoding them.

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};

use pco::{ChunkConfig, DeltaSpec, ModeSpec};

use super::bytes::{self, Input, MALFORMED, put_bytes, put_signed, put_unsigned};
use super::point::{MAX_PLACES, TEXT};
use super::{Aggregate, Corruption, Series};
use crate::store::timeline::Tick;

/// No chunk holds more samples.
pub const MAX_SAMPLES: usize = 4096;
/// Below this, pco's header costs more than it saves.
const MIN_PCO_COLUMN: usize = 48;
/// pco's higher levels take twice as long, and gain next to nothing on columns this short.
const PCO_LEVEL: usize = 3;

const PLAIN: u8 = 0;
const PCO: u8 = 1;

/// A chunk whose columns have not been decoded.
pub struct Chunk<'a> {
    /// From its first sample to its last, which is also the next chunk's first.
    pub ticks: Range<Tick>,
    /// The aggregate over all of `ticks`. `None` if the chunk holds text, or no number.
    pub summary: Option<Aggregate>,
    samples: usize,
    columns: Input<'a>,
}

impl<'a> Chunk<'a> {
    pub fn open(blob: &'a [u8]) -> Result<Self, Corruption> {
        let mut input = Input(bytes::body(blob)?);
        let samples = input.count(MAX_SAMPLES)?;
        if samples == 0 {
            return Err(MALFORMED);
        }
        let first = input.unsigned()?;
        let ticks = first.cast_signed()..first.wrapping_add(input.unsigned()?).cast_signed();
        Ok(Self {
            ticks,
            summary: Aggregate::take(&mut input)?,
            samples,
            columns: input,
        })
    }

    pub fn decode(&self) -> Result<Series, Corruption> {
        let mut input = self.columns;
        let ticks = take_column(&mut input, self.samples)?;
        let numbers = take_column(&mut input, self.samples)?;
        let mut kinds = Vec::with_capacity(self.samples);
        while kinds.len() < self.samples {
            let (kind, run) = (input.byte()?, input.count(self.samples - kinds.len())?);
            kinds.resize(kinds.len() + run, kind);
        }
        let mut texts = Vec::new();
        while !input.is_empty() {
            texts.push(input.text()?.into());
        }
        let dangles = |(kind, number): (&u8, &i64)| *kind == TEXT && number.cast_unsigned() >= texts.len() as u64;
        if kinds.contains(&TEXT) && kinds.iter().zip(&numbers).any(dangles) {
            return Err(MALFORMED);
        }
        Ok(Series {
            ticks,
            kinds,
            numbers,
            texts,
        })
    }
}

/// Remembers the last column of ticks, since tags that are read together often change together.
#[derive(Default)]
pub struct Encoder {
    ticks: Vec<Tick>,
    tick_column: Vec<u8>,
}

impl Encoder {
    /// A chunk of the samples at these positions.
    pub fn encode(&mut self, series: &Series, part: RangeInclusive<usize>) -> Vec<u8> {
        let ticks = &series.ticks[part.clone()];
        if self.ticks != ticks {
            ticks.clone_into(&mut self.ticks);
            self.tick_column.clear();
            put_column(&mut self.tick_column, ticks);
        }

        // Give all numbers the same decimal places, so that 23.9, 24 and 24.1 become 239, 240 and 241, which compress
        // well.
        let places = series.kinds[part.clone()]
            .iter()
            .copied()
            .filter(|kind| *kind <= MAX_PLACES)
            .max()
            .unwrap_or(0);
        let mut kinds = Vec::with_capacity(ticks.len());
        let mut numbers = Vec::with_capacity(ticks.len());
        let (mut texts, mut text_column) = (HashMap::new(), Vec::new());
        let first_good = part
            .clone()
            .map(|index| series.point(index))
            .find(|point| point.is_good());
        let first_number = first_good.map_or(0, |point| point.with_places(places).number);
        let mut summary = None;
        for (position, index) in part.enumerate() {
            let point = series.point(index);
            let millis = ticks.get(position + 1).map_or(0, |next| next - ticks[position]);
            if let Some(aggregate) = Aggregate::of(point, millis).filter(|_| millis > 0) {
                aggregate.add_to(&mut summary);
            }
            let point = point.with_places(places);
            kinds.push(point.kind);
            numbers.push(if point.kind == TEXT {
                let unused = texts.len() as i64;
                *texts.entry(point.text).or_insert_with(|| {
                    put_bytes(&mut text_column, point.text.as_bytes());
                    unused
                })
            } else if point.is_good() {
                point.number
            } else {
                // A bad quality has no number. Repeat the previous one, because that compresses best.
                numbers.last().copied().unwrap_or(first_number)
            });
        }

        bytes::wrap(|out| {
            put_unsigned(out, ticks.len() as u64);
            put_unsigned(out, ticks[0].cast_unsigned());
            put_unsigned(out, (ticks[ticks.len() - 1] - ticks[0]).cast_unsigned());
            Aggregate::put(summary.filter(|_| texts.is_empty()), out);
            out.extend_from_slice(&self.tick_column);
            put_column(out, &numbers);
            for run in kinds.chunk_by(|a, b| a == b) {
                out.push(run[0]);
                put_unsigned(out, run.len() as u64);
            }
            out.extend_from_slice(&text_column);
        })
    }
}

fn put_column(out: &mut Vec<u8>, numbers: &[i64]) {
    if let Some(compressed) = compress(numbers) {
        out.push(PCO);
        put_bytes(out, &compressed);
    } else {
        out.push(PLAIN);
        let mut previous = 0;
        for &number in numbers {
            put_signed(out, number.wrapping_sub(std::mem::replace(&mut previous, number)));
        }
    }
}

/// The mode is chosen here, because pco's own search for it would take several times as long.
fn compress(numbers: &[i64]) -> Option<Vec<u8>> {
    if numbers.len() < MIN_PCO_COLUMN {
        return None;
    }
    let mode = match common_step(numbers) {
        step @ 2.. => ModeSpec::TryIntMult(step),
        _ => ModeSpec::Classic,
    };
    let config = ChunkConfig::default()
        .with_compression_level(PCO_LEVEL)
        .with_mode_spec(mode)
        .with_delta_spec(DeltaSpec::TryConsecutive(1));
    pco::standalone::simple_compress(numbers, &config).ok()
}

/// The greatest common divisor of the differences: 25 for a sensor that resolves 0.25.
fn common_step(numbers: &[i64]) -> u64 {
    let mut step = 0;
    for pair in numbers.windows(2) {
        let mut difference = pair[0].abs_diff(pair[1]);
        while step != 0 {
            (difference, step) = (step, difference % step);
        }
        step = difference;
        if step == 1 {
            break;
        }
    }
    step
}

fn take_column(input: &mut Input, samples: usize) -> Result<Vec<i64>, Corruption> {
    let mut numbers = vec![0_i64; samples];
    match input.byte()? {
        PLAIN => {
            let mut previous = 0_i64;
            for number in &mut numbers {
                previous = previous.wrapping_add(input.signed()?);
                *number = previous;
            }
        }
        PCO => {
            let progress = pco::standalone::simple_decompress_into(input.bytes()?, &mut numbers);
            progress
                .ok()
                .filter(|progress| progress.n_processed == samples)
                .ok_or(MALFORMED)?;
        }
        _ => return Err(MALFORMED),
    }
    Ok(numbers)
}
