//! Reads, at the start, where the previous run stopped.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::SqliteConnection;

use super::buffer::{Buffer, Journal};
use super::format::Corruption;
use super::recorder::{Recorder, TagCatalog};
use super::sql::{LOW_BITS, LOW_MASK, tag_ids, tag_number_of};
use super::timeline::{ClockPeriod, Tick, Timeline};
use crate::config::HistoryConfig;
use crate::model::Moment;

/// The positions at which the last run stopped.
#[derive(sqlx::FromRow)]
struct Counters {
    /// The latest tick at which a service saved its state.
    last_saved_tick: Tick,
    last_event_id: i64,
    last_compacted_batch: i64,
    first_batch: Option<i64>,
    last_batch: Option<i64>,
    journal_since: Option<Tick>,
}

pub struct Loaded {
    pub buffer: Buffer,
    pub next_event_id: i64,
}

pub async fn load(db: &mut SqliteConnection, config: HistoryConfig, now: Moment) -> sqlx::Result<Loaded> {
    const COUNTERS: &str = "SELECT \
        (SELECT coalesce(max(tick), 0) FROM notes) AS last_saved_tick, \
        (SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'events') AS last_event_id, \
        (SELECT coalesce(max(compacted), 0) FROM devices) AS last_compacted_batch, \
        (SELECT min(id) >> ?1 FROM journal) AS first_batch, \
        (SELECT max(id) >> ?1 FROM journal) AS last_batch, \
        (SELECT last_tick FROM journal ORDER BY id LIMIT 1) AS journal_since";
    let counters: Counters = sqlx::query_as(COUNTERS).bind(LOW_BITS).fetch_one(&mut *db).await?;
    let periods: Vec<ClockPeriod> = sqlx::query_as("SELECT * FROM eras ORDER BY first_tick")
        .fetch_all(&mut *db)
        .await?;
    let stopped = periods.last().map_or(0, |period| period.last_tick);

    let mut recorders = recorders(db).await?;
    let mut samples = 0;
    const SIZES: &str = "SELECT id & ?, samples, length(data) FROM journal";
    let mut rows = sqlx::query_as::<_, (i64, i64, i64)>(SIZES).bind(LOW_MASK).fetch(db);
    while let Some((device, count, bytes)) = rows.try_next().await? {
        let recorder = usize::try_from(device - 1)
            .ok()
            .and_then(|index| recorders.get_mut(index));
        recorder
            .ok_or(Corruption("the journal names an unknown device"))?
            .journal_bytes += bytes.unsigned_abs();
        samples += count.unsigned_abs();
    }
    // No tag has been recorded since the last flush of the previous run, so its history has a gap from there.
    recorders.iter_mut().for_each(|recorder| recorder.record_gap(stopped));

    let next_batch = counters.last_batch.unwrap_or(0).max(counters.last_compacted_batch) + 1;
    let first_batch = counters.first_batch.unwrap_or(next_batch);
    let buffer = Buffer {
        config,
        timeline: Timeline::new(periods, counters.last_saved_tick, now),
        recorders: recorders
            .into_iter()
            .map(|it| (it.catalog.id.clone(), it))
            .collect::<BTreeMap<_, _>>(),
        waiting: 0,
        sealed: None,
        journal: Journal {
            first_batch,
            next_batch,
            samples,
            since: counters.journal_since.unwrap_or(stopped),
        },
        flushed_until: stopped + 1,
        samples_stored: 0,
        samples_dropped: 0,
    };
    Ok(Loaded {
        buffer,
        next_event_id: counters.last_event_id + 1,
    })
}

/// One recorder for each stored device, in the order of the device numbers, which start at 1.
async fn recorders(db: &mut SqliteConnection) -> sqlx::Result<Vec<Recorder>> {
    const MISSING: Corruption = Corruption("rows of devices or tags are missing");
    let select = sqlx::query_as::<_, (i64, String)>("SELECT number, id FROM devices ORDER BY number");
    let mut shared = HashSet::<Arc<str>>::new();
    let mut recorders = Vec::new();
    for (number, id) in select.fetch_all(&mut *db).await? {
        let [first, last] = tag_ids(number);
        let select =
            sqlx::query_as::<_, (i64, String)>("SELECT id, name FROM tags WHERE id BETWEEN ? AND ? ORDER BY id");
        let tags = select.bind(first).bind(last).fetch_all(&mut *db).await?;
        if number != recorders.len() as i64 + 1
            || tags.last().is_some_and(|(id, _)| tag_number_of(*id) + 1 != tags.len())
        {
            return Err(MISSING.into());
        }
        let names = tags.into_iter().map(|(_, name)| {
            let name = shared.get(&*name).cloned().unwrap_or_else(|| name.into());
            shared.insert(name.clone());
            name
        });
        recorders.push(Recorder::new(TagCatalog {
            id: id.into(),
            number,
            names: names.collect(),
        }));
    }
    Ok(recorders)
}
