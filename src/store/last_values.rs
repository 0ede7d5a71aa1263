//! Each tag's last good value. It is saved in the table `tags` from time to time; a newer one is found in the journal.

use std::sync::Arc;

use sqlx::{Connection, SqliteConnection};

use super::StoreError;
use super::buffer::SharedBuffer;
use super::database::Database;
use super::format::journal;
use super::recorder::{Attachment, Unsaved};
use super::scan::Recent;
use super::sql::{begin_writing, blocking, for_rows, from_json, tag_id, tag_ids, tag_number_of, to_json};
use super::timeline::{ClockPeriods, Tick};
use crate::model::{Time, Value};

/// One transaction stores about this many values, so that a write's record never waits long.
const VALUES_PER_TRANSACTION: usize = 2000;

pub struct LastValue {
    pub tag: i64,
    pub value: Value,
    /// `None` keeps the unit that is stored.
    pub unit: Option<Arc<str>>,
    pub time: Time,
    /// A good sample at or after this tick is newer than this value.
    pub tick: Tick,
}

pub async fn store(db: &mut SqliteConnection, values: &[LastValue]) -> sqlx::Result<()> {
    const UPDATE: [&str; 2] = [
        "UPDATE tags SET value = column2, unit = coalesce(column3, unit), time = column4, tick = column5 FROM (",
        ") WHERE id = column1 AND tick <= column5",
    ];
    for_rows(db, UPDATE, values, |row, last| {
        row.push_bind(last.tag)
            .push_bind(to_json(&last.value))
            .push_bind(last.unit.as_deref());
        row.push_bind(last.time.0).push_bind(last.tick);
    })
    .await
}

/// A device's last good values, by tag number.
pub async fn load(
    db: &mut SqliteConnection,
    recent: &Recent,
    periods: ClockPeriods,
) -> sqlx::Result<Vec<Option<(Value, Time)>>> {
    const SELECT: &str = "SELECT id, value, time, tick FROM tags WHERE id BETWEEN ? AND ? AND value IS NOT NULL";
    let mut db = db.begin().await?;
    let ([first, last], tag_count) = (tag_ids(recent.catalog.number), recent.catalog.names.len());
    let saved: Vec<(i64, String, i64, Tick)> = sqlx::query_as(SELECT)
        .bind(first)
        .bind(last)
        .fetch_all(&mut *db)
        .await?;
    // Journal rows that are older than every saved value can be skipped, but only if every tag has a saved value.
    let oldest = saved
        .iter()
        .map(|(.., tick)| *tick)
        .min()
        .filter(|_| saved.len() == tag_count)
        .unwrap_or(0);
    let blobs = recent.blobs(&mut db, oldest..Tick::MAX).await?;
    blocking(move || {
        let mut newest = vec![None; tag_count];
        journal::read(&blobs, tag_count, |tick, tag_number, point| {
            if point.is_good() {
                newest[tag_number] = Some((tick, point));
            }
        })?;
        let mut values: Vec<_> = newest
            .iter()
            .map(|newest| newest.and_then(|(tick, point)| Some((point.reading().ok()?, periods.time_of(tick)))))
            .collect();
        for (tag, value, time, saved_tick) in saved {
            let tag_number = tag_number_of(tag);
            if newest
                .get(tag_number)
                .is_some_and(|newest| newest.is_none_or(|(tick, _)| tick < saved_tick))
            {
                values[tag_number] = from_json(Some(&value))?.zip(Some(Time(time)));
            }
        }
        Ok(values)
    })
    .await
}

/// Copies from the live table what the recorders have marked as unsaved.
pub async fn save(database: &Database, buffer: &SharedBuffer) -> Result<(), StoreError> {
    let mut due = Vec::new();
    let tick = {
        let mut buffer = buffer.lock();
        for recorder in buffer
            .recorders
            .values_mut()
            .filter(|recorder| recorder.unregistered.is_none())
        {
            match (std::mem::take(&mut recorder.unsaved), &recorder.attachment) {
                (Unsaved::These(tags), _) if tags.is_empty() => {}
                (unsaved, Some(attachment)) => due.push((recorder.catalog.number, attachment.clone(), unsaved)),
                (_, None) => {}
            }
        }
        buffer.flushed_until
    };
    let mut values = Vec::new();
    for (position, (number, attachment, unsaved)) in due.iter().enumerate() {
        copy(*number, attachment, unsaved, tick, &mut values);
        if (values.len() >= VALUES_PER_TRANSACTION || position + 1 == due.len())
            && let Err(error) = commit(database, &std::mem::take(&mut values)).await
        {
            let mut buffer = buffer.lock();
            for (_, attachment, _) in &due {
                buffer.recorder(&attachment.device.config.id).unsaved = Unsaved::All;
            }
            return Err(error);
        }
    }
    Ok(())
}

async fn commit(database: &Database, values: &[LastValue]) -> Result<(), StoreError> {
    let mut db = database.writer().await?;
    let outcome = async {
        let mut db = begin_writing(&mut db).await?;
        store(&mut db, values).await?;
        db.commit().await
    };
    let outcome = outcome.await;
    database.finish_write(db, outcome)
}

fn copy(number: i64, attachment: &Attachment, unsaved: &Unsaved, tick: Tick, values: &mut Vec<LastValue>) {
    let state = attachment.device.state();
    let last_value = |index: usize| {
        let tag_state = &state.tags[index];
        let (value, time) = tag_state.last_good.clone()?;
        Some(LastValue {
            tag: tag_id(number, attachment.tag_number(index)),
            value,
            unit: tag_state.meta.unit.clone(),
            time,
            tick,
        })
    };
    match unsaved {
        Unsaved::These(tags) => values.extend(tags.iter().copied().filter_map(last_value)),
        Unsaved::All => values.extend((0..attachment.device.tags().len()).filter_map(last_value)),
    }
}
