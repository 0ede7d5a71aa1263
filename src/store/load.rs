//! What a run needs to know of the runs before it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::SqliteConnection;

use super::buffer::{Buffer, Journal};
use super::events::PendingEvents;
use super::format::Damage;
use super::recorder::{Catalogue, Recorder};
use super::sql::{LOW_BITS, LOW_MASK, slot_of, tag_ids};
use super::timeline::{Era, Tick, Timeline};
use crate::config::HistoryConfig;
use crate::model::Moment;

pub async fn buffer(db: &mut SqliteConnection, config: HistoryConfig, now: Moment) -> sqlx::Result<Buffer> {
    const COUNTERS: &str = "SELECT \
        (SELECT coalesce(max(tick), 0) FROM notes), \
        (SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'events'), \
        (SELECT coalesce(max(compacted), 0) FROM devices), \
        (SELECT min(id) >> ?1 FROM journal), \
        (SELECT max(id) >> ?1 FROM journal), \
        (SELECT last_tick FROM journal ORDER BY id LIMIT 1)";
    let (noted, last_event, compacted, first_batch, last_batch, journal_since): (
        Tick,
        i64,
        i64,
        Option<i64>,
        Option<i64>,
        Option<Tick>,
    ) = sqlx::query_as(COUNTERS).bind(LOW_BITS).fetch_one(&mut *db).await?;
    let eras: Vec<Era> = sqlx::query_as("SELECT * FROM eras ORDER BY first_tick").fetch_all(&mut *db).await?;
    let stopped = eras.last().map_or(0, |era| era.last_tick);

    let mut recorders = recorders(db).await?;
    let mut samples = 0;
    const SIZES: &str = "SELECT id & ?, samples, length(data) FROM journal";
    let mut rows = sqlx::query_as::<_, (i64, i64, i64)>(SIZES).bind(LOW_MASK).fetch(db);
    while let Some((device, count, bytes)) = rows.try_next().await? {
        let recorder = usize::try_from(device - 1).ok().and_then(|index| recorders.get_mut(index));
        recorder.ok_or(Damage("the journal names an unknown device"))?.journal_bytes += bytes.unsigned_abs();
        samples += count.unsigned_abs();
    }
    // Nobody has watched them since the last run's last flush.
    recorders.iter_mut().for_each(|recorder| recorder.record_gap(stopped));

    let next_batch = last_batch.unwrap_or(0).max(compacted) + 1;
    let first_batch = first_batch.unwrap_or(next_batch);
    Ok(Buffer {
        config,
        timeline: Timeline::new(eras, noted, now),
        recorders: recorders.into_iter().map(|it| (it.catalogue.id.clone(), it)).collect::<BTreeMap<_, _>>(),
        waiting: 0,
        sealed: None,
        journal: Journal { first_batch, next_batch, samples, since: journal_since.unwrap_or(stopped) },
        events: PendingEvents::new(last_event + 1),
        flushed_until: stopped + 1,
        samples_stored: 0,
        samples_dropped: 0,
    })
}

/// In the order of their numbers, which run from 1.
async fn recorders(db: &mut SqliteConnection) -> sqlx::Result<Vec<Recorder>> {
    const MISSING: Damage = Damage("rows of devices or tags are missing");
    let select = sqlx::query_as::<_, (i64, String)>("SELECT number, id FROM devices ORDER BY number");
    let mut shared = HashSet::<Arc<str>>::new();
    let mut recorders = Vec::new();
    for (number, id) in select.fetch_all(&mut *db).await? {
        let [first, last] = tag_ids(number);
        let select =
            sqlx::query_as::<_, (i64, String)>("SELECT id, name FROM tags WHERE id BETWEEN ? AND ? ORDER BY id");
        let tags = select.bind(first).bind(last).fetch_all(&mut *db).await?;
        if number != recorders.len() as i64 + 1 || tags.last().is_some_and(|(id, _)| slot_of(*id) + 1 != tags.len()) {
            return Err(MISSING.into());
        }
        let names = tags.into_iter().map(|(_, name)| {
            let name = shared.get(&*name).cloned().unwrap_or_else(|| name.into());
            shared.insert(name.clone());
            name
        });
        recorders.push(Recorder::new(Catalogue { id: id.into(), number, names: names.collect() }));
    }
    Ok(recorders)
}
