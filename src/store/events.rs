//! Events, and the conditions that they leave standing.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use sqlx::SqliteConnection;

use super::sql::{begin_writing, for_rows, from_name};
use super::timeline::Tick;
use super::{Store, StoreError};
use crate::model::{Event, EventKind, Time};

/// In place of a tag's name, for the condition that a device is offline.
pub const OFFLINE: &str = "";
/// While the disk takes none, the newest so many are kept.
const MAX_PENDING: usize = 20_000;

#[derive(Clone, Debug, Default)]
pub struct EventFilter {
    pub device: Option<String>,
    pub tag: Option<String>,
    pub kind: Option<EventKind>,
    pub from: Option<Time>,
    pub to: Option<Time>,
    /// Only events with a lower id.
    pub before: Option<i64>,
    pub limit: usize,
}

impl EventFilter {
    fn admits(&self, id: i64, event: &Event) -> bool {
        self.device.as_deref().is_none_or(|device| *device == *event.device)
            && self.tag.as_deref().is_none_or(|tag| Some(tag) == event.tag.as_deref())
            && self.kind.is_none_or(|kind| kind == event.kind)
            && self.from.is_none_or(|from| event.time >= from)
            && self.to.is_none_or(|to| event.time <= to)
            && self.before.is_none_or(|before| id < before)
    }
}

/// What is not yet on disk.
#[derive(Clone)]
pub struct PendingEvents {
    events: VecDeque<(i64, Tick, Arc<Event>)>,
    /// By device and tag: since when it holds, or `None` if it has ended. Right even if events had to be dropped.
    conditions: BTreeMap<(Arc<str>, Arc<str>), Option<Time>>,
    next_id: i64,
}

impl PendingEvents {
    pub fn new(next_id: i64) -> Self {
        Self { events: VecDeque::new(), conditions: BTreeMap::new(), next_id }
    }

    pub fn push(&mut self, tick: Tick, event: &Arc<Event>) {
        if self.events.len() >= MAX_PENDING {
            self.events.pop_front();
        }
        self.events.push_back((self.next_id, tick, event.clone()));
        self.next_id += 1;
        let since = match event.kind {
            EventKind::AlarmRaised | EventKind::DeviceOffline => Some(event.time),
            EventKind::AlarmCleared | EventKind::DeviceOnline => None,
            EventKind::SettingChanged => return,
        };
        self.conditions.insert((event.device.clone(), event.tag.clone().unwrap_or_else(|| OFFLINE.into())), since);
    }

    /// For an alarm that its device no longer has.
    pub fn end_condition(&mut self, device: &Arc<str>, tag: Arc<str>) {
        self.conditions.insert((device.clone(), tag), None);
    }

    async fn store(&mut self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let mut db = begin_writing(db).await?;
        let insert = ["INSERT OR REPLACE INTO events (id, time, device, tag, kind, message, tick)", ""];
        for_rows(&mut db, insert, self.events.make_contiguous(), |row, (id, tick, event)| {
            row.push_bind(id).push_bind(event.time.0).push_bind(&*event.device).push_bind(event.tag.as_deref());
            row.push_bind(event.kind.name()).push_bind(&event.message).push_bind(tick);
        })
        .await?;
        for ((device, tag), since) in &self.conditions {
            let statement = match since {
                Some(_) => "INSERT OR REPLACE INTO conditions (since, device, tag) VALUES (?1, ?2, ?3)",
                None => "DELETE FROM conditions WHERE device = ?2 AND tag = ?3",
            };
            let statement = sqlx::query(statement).bind(since.map(|since| since.0));
            statement.bind(&**device).bind(&**tag).execute(&mut *db).await?;
        }
        db.commit().await
    }
}

pub async fn load_conditions(db: &mut SqliteConnection, device: &str) -> sqlx::Result<Vec<(Arc<str>, Time)>> {
    let select = sqlx::query_as::<_, (String, i64)>("SELECT tag, since FROM conditions WHERE device = ?").bind(device);
    Ok(select.fetch_all(db).await?.into_iter().map(|(tag, since)| (tag.into(), Time(since))).collect())
}

impl Store {
    /// Newest first, each with its id; those not yet on disk are included.
    pub async fn events(&self, filter: &EventFilter) -> Result<Vec<(i64, Event)>, StoreError> {
        let (pending, first_pending) = {
            let buffer = self.buffer.lock();
            let PendingEvents { events, next_id, .. } = &buffer.events;
            let admitted = events.iter().rev().filter(|(id, _, event)| filter.admits(*id, event));
            let pending: Vec<_> = admitted.take(filter.limit).cloned().collect();
            (pending, events.front().map_or(*next_id, |(id, ..)| *id))
        };
        let mut events: Vec<_> = pending.into_iter().map(|(id, _, event)| (id, Event::clone(&event))).collect();
        let before = filter.before.unwrap_or(i64::MAX).min(first_pending);
        let mut db = self.database.reader().await?;
        events.extend(self.database.read(select(&mut db, filter, before, filter.limit - events.len()).await)?);
        Ok(events)
    }

    /// An event and the condition that it changes are stored together, or not at all.
    pub(super) async fn flush_events(&self) -> Result<(), StoreError> {
        let is_idle = |pending: &PendingEvents| pending.events.is_empty() && pending.conditions.is_empty();
        if is_idle(&self.buffer.lock().events) {
            return Ok(());
        }
        let mut db = self.database.writer().await?;
        let mut taken = self.buffer.lock().events.clone();
        let outcome = taken.store(&mut db).await;
        if outcome.is_ok() {
            let pending = &mut self.buffer.lock().events;
            pending.events.retain(|(id, ..)| *id >= taken.next_id);
            pending.events.shrink_to(64);
            pending.conditions.retain(|key, since| taken.conditions.get(key) != Some(since));
        }
        self.database.settle(db, outcome)
    }
}

async fn select(
    db: &mut SqliteConnection,
    filter: &EventFilter,
    before: i64,
    limit: usize,
) -> sqlx::Result<Vec<(i64, Event)>> {
    const SELECT: &str = "SELECT id, time, device, tag, kind, message FROM events WHERE id < ?1 \
        AND (?2 IS NULL OR device = ?2) AND (?3 IS NULL OR tag = ?3) AND (?4 IS NULL OR kind = ?4) \
        AND (?5 IS NULL OR time >= ?5) AND (?6 IS NULL OR time <= ?6) ORDER BY id DESC LIMIT ?7";
    let rows = sqlx::query_as::<_, (i64, i64, String, Option<String>, String, String)>(SELECT)
        .bind(before)
        .bind(&filter.device)
        .bind(&filter.tag)
        .bind(filter.kind.map(EventKind::name))
        .bind(filter.from.map(|time| time.0))
        .bind(filter.to.map(|time| time.0))
        .bind(i64::try_from(limit).unwrap_or(i64::MAX))
        .fetch_all(db)
        .await?;
    let events = rows.into_iter().map(|(id, time, device, tag, kind, message)| {
        let (time, kind) = (Time(time), from_name(&kind)?);
        Ok((id, Event { time, device: device.into(), tag: tag.map(Into::into), kind, message }))
    });
    events.collect()
}
