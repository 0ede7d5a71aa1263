//! Events, and the conditions that they begin and end: an alarm is active, or a device is offline.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use sqlx::SqliteConnection;

use super::StoreError;
use super::buffer::SharedBuffer;
use super::database::Database;
use super::sql::{begin_writing, for_rows, from_name};
use super::timeline::Tick;
use crate::model::{Event, EventKind, Time};

/// Stands in place of a tag's name in the condition that a device is offline.
pub const OFFLINE: &str = "";
/// While the disk cannot be written, this many of the newest events are kept in memory.
const MAX_PENDING_EVENTS: usize = 20_000;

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
    fn matches(&self, id: i64, event: &Event) -> bool {
        self.device.as_deref().is_none_or(|device| *device == *event.device)
            && self.tag.as_deref().is_none_or(|tag| Some(tag) == event.tag.as_deref())
            && self.kind.is_none_or(|kind| kind == event.kind)
            && self.from.is_none_or(|from| event.time >= from)
            && self.to.is_none_or(|to| event.time <= to)
            && self.before.is_none_or(|before| id < before)
    }
}

#[derive(Clone)]
struct PendingEvent {
    id: i64,
    tick: Tick,
    event: Arc<Event>,
}

/// What is not yet on disk.
#[derive(Clone)]
struct PendingEvents {
    events: VecDeque<PendingEvent>,
    /// By device and tag: when the condition began, or `None` if it has ended. This stays correct even if events had to
    /// be dropped.
    conditions: BTreeMap<(Arc<str>, Arc<str>), Option<Time>>,
    next_id: i64,
}

impl PendingEvents {
    fn new(next_id: i64) -> Self {
        Self {
            events: VecDeque::new(),
            conditions: BTreeMap::new(),
            next_id,
        }
    }

    fn push(&mut self, tick: Tick, event: &Arc<Event>) {
        if self.events.len() >= MAX_PENDING_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(PendingEvent {
            id: self.next_id,
            tick,
            event: event.clone(),
        });
        self.next_id += 1;
        let since = match event.kind {
            EventKind::AlarmRaised | EventKind::DeviceOffline => Some(event.time),
            EventKind::AlarmCleared | EventKind::DeviceOnline => None,
            EventKind::SettingChanged => return,
        };
        self.conditions.insert(
            (
                event.device.clone(),
                event.tag.clone().unwrap_or_else(|| OFFLINE.into()),
            ),
            since,
        );
    }

    async fn store(&mut self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let mut db = begin_writing(db).await?;
        let insert = [
            "INSERT OR REPLACE INTO events (id, time, device, tag, kind, message, tick)",
            "",
        ];
        for_rows(
            &mut db,
            insert,
            self.events.make_contiguous(),
            |row, PendingEvent { id, tick, event }| {
                row.push_bind(id)
                    .push_bind(event.time.0)
                    .push_bind(&*event.device)
                    .push_bind(event.tag.as_deref());
                row.push_bind(event.kind.name())
                    .push_bind(&event.message)
                    .push_bind(tick);
            },
        )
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

/// Records events, and lists them.
pub struct EventLog {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    pending: Mutex<PendingEvents>,
}

impl EventLog {
    pub(super) fn new(database: Arc<Database>, buffer: Arc<SharedBuffer>, next_id: i64) -> Self {
        Self {
            database,
            buffer,
            pending: Mutex::new(PendingEvents::new(next_id)),
        }
    }

    /// Keeps the event in memory until the next [`Self::flush`].
    pub(super) fn record(&self, event: &Arc<Event>) {
        let tick = self.buffer.tick();
        self.pending.lock().push(tick, event);
    }

    /// The device's stored conditions, each with the time at which it began.
    pub(super) async fn conditions(&self, device: &str) -> Result<Vec<(Arc<str>, Time)>, StoreError> {
        let mut db = self.database.quick_reader().await?;
        let select =
            sqlx::query_as::<_, (String, i64)>("SELECT tag, since FROM conditions WHERE device = ?").bind(device);
        let rows = self.database.read(select.fetch_all(&mut *db).await)?;
        Ok(rows.into_iter().map(|(tag, since)| (tag.into(), Time(since))).collect())
    }

    /// Ends a condition without an event. This is for an alarm that its device's profile no longer has.
    pub(super) fn end_condition(&self, device: &Arc<str>, tag: Arc<str>) {
        self.pending.lock().conditions.insert((device.clone(), tag), None);
    }

    /// Newest first, each with its id; those not yet on disk are included.
    pub async fn list(&self, filter: &EventFilter) -> Result<Vec<(i64, Event)>, StoreError> {
        let (pending, first_pending) = {
            let PendingEvents { events, next_id, .. } = &*self.pending.lock();
            let admitted = events
                .iter()
                .rev()
                .filter(|pending| filter.matches(pending.id, &pending.event));
            let pending: Vec<_> = admitted.take(filter.limit).cloned().collect();
            (pending, events.front().map_or(*next_id, |pending| pending.id))
        };
        let mut events: Vec<_> = pending
            .into_iter()
            .map(|pending| (pending.id, Event::clone(&pending.event)))
            .collect();
        let before = filter.before.unwrap_or(i64::MAX).min(first_pending);
        let mut db = self.database.reader().await?;
        events.extend(
            self.database
                .read(select(&mut db, filter, before, filter.limit - events.len()).await)?,
        );
        Ok(events)
    }

    /// An event and the condition that it changes are stored together, or not at all.
    pub(super) async fn flush(&self) -> Result<(), StoreError> {
        let is_idle = |pending: &PendingEvents| pending.events.is_empty() && pending.conditions.is_empty();
        if is_idle(&self.pending.lock()) {
            return Ok(());
        }
        let mut db = self.database.writer().await?;
        let mut taken = self.pending.lock().clone();
        let outcome = taken.store(&mut db).await;
        if outcome.is_ok() {
            let mut pending = self.pending.lock();
            pending.events.retain(|event| event.id >= taken.next_id);
            pending.events.shrink_to(64);
            pending
                .conditions
                .retain(|key, since| taken.conditions.get(key) != Some(since));
        }
        self.database.finish_write(db, outcome)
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
        Ok((
            id,
            Event {
                time,
                device: device.into(),
                tag: tag.map(Into::into),
                kind,
                message,
            },
        ))
    });
    events.collect()
}
