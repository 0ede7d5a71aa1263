//! The audit trail, which is also the write queue's copy on disk.

use std::sync::Arc;
use std::time::Duration;

use sqlx::sqlite::SqliteRow;
use sqlx::{FromRow, Row, SqliteConnection};

use super::StoreError;
use super::buffer::SharedBuffer;
use super::database::Database;
use super::sql::{begin_writing, from_json, from_name, to_json};
use super::timeline::Tick;
use crate::model::{RejectionKind, Time, Value, WriteId, WriteRecord, WriteState};

/// An idempotency key is remembered this long, whatever the retention.
pub const KEY_LIFETIME: Duration = Duration::from_hours(24);

/// The room that is counted for one rejection, in bytes. The queue cuts its texts short to fit.
const REJECTION_BYTES: u64 = 2048;
/// Rejected writes may use `max_size` divided by this, and that space is reserved for them.
const REJECTION_SHARE: u64 = 32;
const MAX_REJECTIONS: u64 = 10_000;

/// A write's record with what the queue needs to resume it after a restart.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredWrite {
    pub record: WriteRecord,
    /// Why it was rejected.
    pub rejection: Option<RejectionKind>,
    /// The value as it was asked for, if the record holds it in another form.
    pub requested: Option<Value>,
    /// Names the instrument and the register that it was meant for. The first release stored none.
    pub destination: Option<String>,
    /// A command or a hazardous value.
    pub urgent: bool,
    /// It is never sent a second time.
    pub at_most_once: bool,
    /// Whether it gets a `retry_window` if it ends `unknown`.
    pub guards_retries: bool,
    pub retry_window: Option<RetryWindow>,
    /// How often it has been marked as sent.
    pub attempts: u8,
    /// The kernel's id of the boot from which its times in `_ms` count.
    pub boot_id: String,
    /// When its ttl runs out, in milliseconds since that boot.
    pub deadline_ms: i64,
}

/// Until when the same request without a key counts as a retry, on the wall clock and on the boot clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RetryWindow {
    pub until: Time,
    pub until_ms: i64,
}

impl StoredWrite {
    /// A write with this record, and defaults for all other fields.
    pub fn of(record: WriteRecord) -> Self {
        Self {
            record,
            rejection: None,
            requested: None,
            destination: None,
            urgent: false,
            at_most_once: false,
            guards_retries: false,
            retry_window: None,
            attempts: 0,
            boot_id: String::new(),
            deadline_ms: 0,
        }
    }

    /// Its key, if this record is the answer to later requests with that key.
    pub fn binding_key(&self) -> Option<&String> {
        match self.rejection {
            // The first two invite the client to try again, and in the last the key is another write's.
            Some(RejectionKind::QueueFull | RejectionKind::Unavailable | RejectionKind::KeyReused) => None,
            Some(RejectionKind::NoSuchTag | RejectionKind::Forbidden | RejectionKind::Invalid) | None => {
                self.record.key.as_ref()
            }
        }
    }
}

/// The numbers that the first release stored in the column `refusal_status`. They are part of the file format.
const REJECTION_CODES: [(RejectionKind, u16); 6] = [
    (RejectionKind::NoSuchTag, 404),
    (RejectionKind::Forbidden, 403),
    (RejectionKind::Invalid, 422),
    (RejectionKind::KeyReused, 409),
    (RejectionKind::QueueFull, 429),
    (RejectionKind::Unavailable, 503),
];

fn rejection_code(kind: RejectionKind) -> u16 {
    REJECTION_CODES
        .iter()
        .find(|(known, _)| *known == kind)
        .map_or(503, |(_, code)| *code)
}

fn rejection_kind(code: u16) -> RejectionKind {
    REJECTION_CODES
        .iter()
        .find(|(_, known)| *known == code)
        .map_or(RejectionKind::Unavailable, |(kind, _)| *kind)
}

/// A column that a file of the first release lacks. `db check` reads such a file without upgrading it.
fn added_column<T: Default>(column: sqlx::Result<T>) -> sqlx::Result<T> {
    match column {
        Err(sqlx::Error::ColumnNotFound(_)) => Ok(T::default()),
        other => other,
    }
}

#[derive(Clone, Debug, Default)]
pub struct WriteFilter {
    pub device: Option<String>,
    pub tag: Option<String>,
    pub state: Option<WriteState>,
    pub source: Option<String>,
    pub from: Option<Time>,
    pub to: Option<Time>,
    /// Only records with a lower id.
    pub before: Option<WriteId>,
    pub limit: usize,
}

impl FromRow<'_, SqliteRow> for StoredWrite {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        let record = WriteRecord {
            id: row.try_get("id")?,
            device: row.try_get("device")?,
            tag: row.try_get("tag")?,
            value: from_json(row.try_get("value")?)?,
            previous: from_json(row.try_get("previous")?)?,
            state: from_name(row.try_get("state")?)?,
            source: row.try_get("source")?,
            created: Time(row.try_get("created")?),
            finished: row.try_get::<Option<i64>, _>("finished")?.map(Time),
            detail: row.try_get("detail")?,
            key: row.try_get("idempotency_key")?,
        };
        let until: Option<i64> = added_column(row.try_get("retry_until"))?;
        let until_ms: Option<i64> = added_column(row.try_get("retry_until_ms"))?;
        Ok(Self {
            record,
            rejection: row.try_get::<Option<u16>, _>("refusal_status")?.map(rejection_kind),
            requested: from_json(added_column(row.try_get("requested"))?)?,
            destination: added_column(row.try_get("destination"))?,
            at_most_once: added_column(row.try_get("at_most_once"))?,
            guards_retries: added_column(row.try_get("guards_retries"))?,
            retry_window: until.zip(until_ms).map(|(until, until_ms)| RetryWindow {
                until: Time(until),
                until_ms,
            }),
            urgent: row.try_get("urgent")?,
            attempts: row.try_get("attempts")?,
            boot_id: row.try_get("boot_id")?,
            deadline_ms: row.try_get("deadline_ms")?,
        })
    }
}

/// The records of all writes, finished or not.
pub struct AuditTrail {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
    /// The tick at which this run began.
    first_tick: Tick,
}

impl AuditTrail {
    pub(super) fn new(database: Arc<Database>, buffer: Arc<SharedBuffer>) -> Self {
        let first_tick = buffer.tick();
        Self {
            database,
            buffer,
            first_tick,
        }
    }

    /// Inserts `new` and updates `changed`, in one synced transaction. Returns the ids that `new` got.
    pub async fn save(&self, new: &[StoredWrite], changed: &[StoredWrite]) -> Result<Vec<WriteId>, StoreError> {
        // Accept no new write during a fault: a nearly full disk might store its record, but not its outcome.
        if let Some(fault) = self.database.fault().filter(|_| !new.is_empty()) {
            return Err(fault);
        }
        let mut db = self.database.writer().await?;
        let outcome = async {
            let mut db = begin_writing(&mut db).await?;
            update(&mut db, changed).await?;
            let mut ids = Vec::new();
            for write in new {
                ids.push(insert(&mut db, write, self.buffer.tick()).await?);
            }
            if new.iter().any(|write| write.rejection.is_some()) {
                delete_old_rejections(&mut db, self.max_rejections()).await?;
            }
            db.commit().await.map(|()| ids)
        };
        let outcome = outcome.await;
        self.database.finish_write(db, outcome)
    }

    fn max_rejections(&self) -> i64 {
        (self.buffer.lock().config.max_size / REJECTION_SHARE / REJECTION_BYTES).clamp(1, MAX_REJECTIONS) as i64
    }

    /// The bytes that history must leave free, so that future rejections never cause history to be deleted.
    pub(super) async fn room_for_rejections(&self) -> Result<u64, StoreError> {
        const COUNT: &str = "SELECT count(*) FROM (SELECT 1 FROM writes WHERE state = 'rejected' LIMIT ?)";
        let max = self.max_rejections();
        let mut db = self.database.quick_reader().await?;
        let stored: i64 = self
            .database
            .read(sqlx::query_scalar(COUNT).bind(max).fetch_one(&mut *db).await)?;
        Ok((max - stored).unsigned_abs() * REJECTION_BYTES)
    }

    /// The newest 1,000 of those that have a `retry_window`, oldest first.
    pub async fn with_retry_window(&self) -> Result<Vec<StoredWrite>, StoreError> {
        const SELECT: &str = "SELECT * FROM (SELECT * FROM writes WHERE retry_until IS NOT NULL ORDER BY id DESC LIMIT 1000) ORDER BY id";
        let mut db = self.database.quick_reader().await?;
        self.database.read(sqlx::query_as(SELECT).fetch_all(&mut *db).await)
    }

    pub async fn get(&self, id: WriteId) -> Result<Option<StoredWrite>, StoreError> {
        let mut db = self.database.quick_reader().await?;
        self.database.read(
            sqlx::query_as("SELECT * FROM writes WHERE id = ?")
                .bind(id)
                .fetch_optional(&mut *db)
                .await,
        )
    }

    /// Newest first.
    pub async fn list(&self, filter: &WriteFilter) -> Result<Vec<WriteRecord>, StoreError> {
        const SELECT: &str = "SELECT * FROM writes WHERE id < ?1 \
            AND (?2 IS NULL OR device = ?2) AND (?3 IS NULL OR tag = ?3) AND (?4 IS NULL OR state = ?4) \
            AND (?5 IS NULL OR source = ?5) AND (?6 IS NULL OR created >= ?6) AND (?7 IS NULL OR created <= ?7) \
            ORDER BY id DESC LIMIT ?8";
        let mut db = self.database.reader().await?;
        let select = sqlx::query_as::<_, StoredWrite>(SELECT)
            .bind(filter.before.unwrap_or(WriteId::MAX))
            .bind(&filter.device)
            .bind(&filter.tag)
            .bind(filter.state.map(WriteState::name))
            .bind(&filter.source)
            .bind(filter.from.map(|time| time.0))
            .bind(filter.to.map(|time| time.0))
            .bind(i64::try_from(filter.limit).unwrap_or(i64::MAX));
        let writes = self.database.read(select.fetch_all(&mut *db).await)?;
        Ok(writes.into_iter().map(|write| write.record).collect())
    }

    /// The newest write with this key from this source, created at or after `since`. Its age is also measured in ticks,
    /// so that a step of the wall clock cannot make a key expire early.
    pub async fn find_by_key(&self, source: &str, key: &str, since: Time) -> Result<Option<StoredWrite>, StoreError> {
        const SELECT: &str = "SELECT * FROM writes WHERE source = ? AND idempotency_key = ? \
            AND (created >= ? OR tick >= ?) ORDER BY id DESC LIMIT 1";
        let mut db = self.database.quick_reader().await?;
        let since_tick = self
            .buffer
            .tick()
            .saturating_sub(self.buffer.now().time.0.saturating_sub(since.0))
            .max(self.first_tick);
        let select = sqlx::query_as(SELECT)
            .bind(source)
            .bind(key)
            .bind(since.0)
            .bind(since_tick);
        self.database.read(select.fetch_optional(&mut *db).await)
    }

    /// Those that are `queued` or `sent`, oldest first.
    pub async fn unfinished(&self) -> Result<Vec<StoredWrite>, StoreError> {
        let mut db = self.database.quick_reader().await?;
        let select = sqlx::query_as("SELECT * FROM writes WHERE state IN ('queued', 'sent') ORDER BY id");
        self.database.read(select.fetch_all(&mut *db).await)
    }
}

async fn insert(db: &mut SqliteConnection, write: &StoredWrite, tick: Tick) -> sqlx::Result<WriteId> {
    const INSERT: &str = "INSERT INTO writes (device, tag, value, previous, state, source, created, finished, detail, \
        idempotency_key, refusal_status, urgent, attempts, boot_id, deadline_ms, tick, \
        destination, requested, at_most_once, guards_retries) \
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
    let record = &write.record;
    let insert = sqlx::query(INSERT)
        .bind(&record.device)
        .bind(&record.tag)
        .bind(record.value.as_ref().and_then(to_json))
        .bind(record.previous.as_ref().and_then(to_json))
        .bind(record.state.name())
        .bind(&record.source)
        .bind(record.created.0)
        .bind(record.finished.map(|time| time.0))
        .bind(&record.detail)
        .bind(write.binding_key())
        .bind(write.rejection.map(rejection_code))
        .bind(write.urgent)
        .bind(write.attempts)
        .bind(&write.boot_id)
        .bind(write.deadline_ms)
        .bind(tick)
        .bind(&write.destination)
        .bind(write.requested.as_ref().and_then(to_json))
        .bind(write.at_most_once)
        .bind(write.guards_retries);
    Ok(insert.execute(db).await?.last_insert_rowid())
}

/// Updates the records, but never replaces one final state with another.
async fn update(db: &mut SqliteConnection, writes: &[StoredWrite]) -> sqlx::Result<()> {
    const UPDATE: &str = "UPDATE writes SET state = ?1, previous = ?2, finished = ?3, detail = ?4, attempts = ?5, \
        destination = ?6, boot_id = ?7, retry_until = ?8, retry_until_ms = ?9 \
        WHERE id = ?10 AND state IN ('queued', 'sent', ?1)";
    for write in writes {
        let record = &write.record;
        sqlx::query(UPDATE)
            .bind(record.state.name())
            .bind(record.previous.as_ref().and_then(to_json))
            .bind(record.finished.map(|time| time.0))
            .bind(&record.detail)
            .bind(write.attempts)
            .bind(&write.destination)
            .bind(&write.boot_id)
            .bind(write.retry_window.map(|window| window.until.0))
            .bind(write.retry_window.map(|window| window.until_ms))
            .bind(record.id)
            .execute(&mut *db)
            .await?;
    }
    Ok(())
}

/// Keeps the newest `keep` rejections. A large excess is deleted over several calls, so that no write waits long.
async fn delete_old_rejections(db: &mut SqliteConnection, keep: i64) -> sqlx::Result<()> {
    const DELETE: &str = "DELETE FROM writes WHERE id IN (SELECT id FROM writes WHERE state = 'rejected' \
        AND id <= (SELECT id FROM writes WHERE state = 'rejected' ORDER BY id DESC LIMIT 1 OFFSET ?) \
        ORDER BY id LIMIT 256)";
    sqlx::query(DELETE).bind(keep).execute(db).await.map(drop)
}
