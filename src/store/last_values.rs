//! Each tag's last good value: saved in `tags` now and then, and in between found in the journal.

use std::sync::Arc;

use sqlx::{Connection, SqliteConnection};

use super::format::journal;
use super::recorder::{Attachment, Unsaved};
use super::scan::Recent;
use super::sql::{aside, begin_writing, for_rows, from_json, slot_of, tag_id, tag_ids, to_json};
use super::timeline::{Eras, Tick};
use super::{Store, StoreError};
use crate::model::{Time, Value};

/// One transaction takes about so many, and then lets a write's record through.
const AT_ONCE: usize = 2000;

pub struct LastValue {
    pub tag: i64,
    pub value: Value,
    /// `None` leaves it as it is.
    pub unit: Option<Arc<str>>,
    pub time: Time,
    /// A good sample from this tick on is newer.
    pub tick: Tick,
}

pub async fn store(db: &mut SqliteConnection, values: &[LastValue]) -> sqlx::Result<()> {
    const UPDATE: [&str; 2] = [
        "UPDATE tags SET value = column2, unit = coalesce(column3, unit), time = column4, tick = column5 FROM (",
        ") WHERE id = column1 AND tick <= column5",
    ];
    for_rows(db, UPDATE, values, |row, last| {
        row.push_bind(last.tag).push_bind(to_json(&last.value)).push_bind(last.unit.as_deref());
        row.push_bind(last.time.0).push_bind(last.tick);
    })
    .await
}

/// A device's last good values, by slot.
pub async fn load(db: &mut SqliteConnection, recent: &Recent, eras: Eras) -> sqlx::Result<Vec<Option<(Value, Time)>>> {
    const SELECT: &str = "SELECT id, value, time, tick FROM tags WHERE id BETWEEN ? AND ? AND value IS NOT NULL";
    let mut db = db.begin().await?;
    let ([first, last], slots) = (tag_ids(recent.catalogue.number), recent.catalogue.names.len());
    let saved: Vec<(i64, String, i64, Tick)> =
        sqlx::query_as(SELECT).bind(first).bind(last).fetch_all(&mut *db).await?;
    // What is older than every saved value tells nothing, unless a tag has none.
    let oldest = saved.iter().map(|(.., tick)| *tick).min().filter(|_| saved.len() == slots).unwrap_or(0);
    let blobs = recent.blobs(&mut db, oldest..Tick::MAX).await?;
    aside(move || {
        let mut newest = vec![None; slots];
        journal::read(&blobs, slots, |tick, slot, point| {
            if point.is_good() {
                newest[slot] = Some((tick, point));
            }
        })?;
        let mut values: Vec<_> = newest
            .iter()
            .map(|newest| newest.and_then(|(tick, point)| Some((point.reading().ok()?, eras.time_of(tick)))))
            .collect();
        for (tag, value, time, saved_tick) in saved {
            let slot = slot_of(tag);
            if newest.get(slot).is_some_and(|newest| newest.is_none_or(|(tick, _)| tick < saved_tick)) {
                values[slot] = from_json(Some(&value))?.zip(Some(Time(time)));
            }
        }
        Ok(values)
    })
    .await
}

impl Store {
    /// Copies from the live table what the recorders have marked as unsaved.
    pub(super) async fn save_last_values(&self) -> Result<(), StoreError> {
        let mut due = Vec::new();
        let tick = {
            let mut buffer = self.buffer.lock();
            for recorder in buffer.recorders.values_mut().filter(|recorder| recorder.unregistered.is_none()) {
                match (std::mem::take(&mut recorder.unsaved), &recorder.attachment) {
                    (Unsaved::These(tags), _) if tags.is_empty() => {}
                    (unsaved, Some(attachment)) => due.push((recorder.catalogue.number, attachment.clone(), unsaved)),
                    (_, None) => {}
                }
            }
            buffer.flushed_until
        };
        let mut values = Vec::new();
        for (position, (number, attachment, unsaved)) in due.iter().enumerate() {
            copy(*number, attachment, unsaved, tick, &mut values);
            if (values.len() >= AT_ONCE || position + 1 == due.len())
                && let Err(error) = self.store_last_values(&std::mem::take(&mut values)).await
            {
                let mut buffer = self.buffer.lock();
                for (_, attachment, _) in &due {
                    buffer.recorder(&attachment.device.config.id).unsaved = Unsaved::All;
                }
                return Err(error);
            }
        }
        Ok(())
    }

    async fn store_last_values(&self, values: &[LastValue]) -> Result<(), StoreError> {
        let mut db = self.database.writer().await?;
        let outcome = async {
            let mut db = begin_writing(&mut db).await?;
            store(&mut db, values).await?;
            db.commit().await
        };
        let outcome = outcome.await;
        self.database.settle(db, outcome)
    }
}

fn copy(number: i64, attachment: &Attachment, unsaved: &Unsaved, tick: Tick, values: &mut Vec<LastValue>) {
    let state = attachment.device.state();
    let last_value = |index: usize| {
        let cell = &state.tags[index];
        let (value, time) = cell.last_good.clone()?;
        Some(LastValue { tag: tag_id(number, attachment.slot(index)), value, unit: cell.meta.unit.clone(), time, tick })
    };
    match unsaved {
        Unsaved::These(tags) => values.extend(tags.iter().copied().filter_map(last_value)),
        Unsaved::All => values.extend((0..attachment.device.tags().len()).filter_map(last_value)),
    }
}
