//! What the database holds: journal rows, chunks and last values.
//!
//! An input is a blob's body. It is given a correct checksum, because otherwise no code behind that check would run.

use crate::model::{Quality, Reading, Value};
use crate::store::format::chunk::{Chunk, Encoder};
use crate::store::format::journal::{self, Records};
use crate::store::format::{Aggregate, Point, Series, bytes};

const TAG_COUNT: usize = 300;

pub fn check(input: &[u8]) {
    let blob = bytes::wrap(|out| out.extend_from_slice(input));
    check_journal(&blob);
    check_chunk(&blob);
    if let Ok(value) = serde_json::from_slice::<Value>(input) {
        assert_eq!(
            serde_json::from_str::<Value>(&serde_json::to_string(&value).unwrap()).unwrap(),
            value
        );
        assert_eq!(Point::of(Ok(&value)).reading(), Ok(value.clone()));
    }
}

/// The store's clock starts above 0, never goes back, and is far from overflowing.
fn are_possible(ticks: &[i64]) -> bool {
    ticks.is_sorted() && ticks.iter().all(|tick| (0..1 << 60).contains(tick))
}

fn check_journal(blob: &[u8]) {
    let blobs = [blob.to_vec()];
    let mut changes = Vec::new();
    let outcome = journal::read(&blobs, TAG_COUNT, |tick, tag_number, point| {
        changes.push((tick, tag_number, point))
    });
    assert!(changes.iter().all(|(_, tag_number, _)| *tag_number < TAG_COUNT));
    if outcome.is_err() || !are_possible(&changes.iter().map(|(tick, ..)| *tick).collect::<Vec<_>>()) {
        return;
    }
    let mut records = Records::default();
    changes
        .iter()
        .for_each(|(tick, tag_number, point)| records.push(*tick, [(*tag_number, *point)].into_iter()));
    let (blobs, mut again) = ([records.blob()], Vec::new());
    journal::read(&blobs, TAG_COUNT, |tick, tag_number, point| {
        again.push((tick, tag_number, point))
    })
    .unwrap();
    assert_eq!(again, changes);
}

fn readings(series: &Series) -> Vec<(i64, Reading)> {
    series
        .intervals(Some(i64::MAX))
        .map(|(ticks, point)| (ticks.start, point.reading()))
        .collect()
}

fn check_chunk(blob: &[u8]) {
    let Ok(chunk) = Chunk::open(blob) else { return };
    if let Some(summary) = chunk.summary {
        let figures = [summary.min(), summary.mean(), summary.max()];
        assert!(
            figures
                .iter()
                .flatten()
                .all(|figure| figure.as_f64().is_some_and(f64::is_finite))
        );
    }
    let Ok(series) = chunk.decode() else { return };
    let samples = readings(&series);
    assert!(
        !samples.is_empty(),
        "a chunk begins with the sample that was in force before it"
    );
    if !are_possible(series.ticks()) {
        return;
    }
    if let Some(tally) = series
        .places()
        .and_then(|places| Aggregate::of_decimals(&series, places, &chunk.ticks))
    {
        assert!(tally.min().unwrap().as_f64() <= tally.max().unwrap().as_f64());
    }
    let again = Encoder::default().encode(&series, 0..=samples.len() - 1);
    assert_eq!(readings(&Chunk::open(&again).unwrap().decode().unwrap()), samples);
}

pub fn seeds() -> Vec<Vec<u8>> {
    let values = [
        Value::Float(23.9),
        Value::Uint(u64::MAX),
        Value::Float(1e-40),
        Value::Bool(true),
        Value::text("on"),
    ];
    let mixed: Vec<Reading> = values.iter().cloned().map(Ok).chain([Err(Quality::CommLost)]).collect();
    let long: Vec<Reading> = (0..100)
        .map(|number| Ok(Value::Int(25 * (number * number % 17))))
        .collect();
    let mut seeds: Vec<_> = values.iter().map(|value| serde_json::to_vec(value).unwrap()).collect();
    for readings in [mixed, long] {
        let (mut series, mut records) = (Series::default(), Records::default());
        for (number, reading) in readings.iter().enumerate() {
            let (tick, point) = (
                1000 * number as i64,
                Point::of(reading.as_ref().map_err(|quality| *quality)),
            );
            series.push(tick, point);
            records.push(tick, [(number % 3, point)].into_iter());
        }
        let blobs = [Encoder::default().encode(&series, 0..=readings.len()), records.blob()];
        seeds.extend(blobs.iter().map(|blob| bytes::body(blob).unwrap().to_vec()));
    }
    seeds
}
