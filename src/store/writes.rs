//! The audit trail, which is also the write queue's copy on disk.

use std::time::Duration;

use sqlx::sqlite::SqliteRow;
use sqlx::{FromRow, Row, SqliteConnection};

use super::sql::{begin_writing, from_json, from_name, to_json};
use super::timeline::Tick;
use super::{Store, StoreError};
use crate::model::{Time, WriteId, WriteRecord, WriteState};

/// An `Idempotency-Key` holds this long, whatever the retention.
pub const KEY_LIFETIME: Duration = Duration::from_hours(24);

/// A write's record with what the queue needs to resume it after a restart.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredWrite {
    pub record: WriteRecord,
    pub idempotency_key: Option<String>,
    /// The HTTP status of its refusal, if it was rejected.
    pub refusal_status: Option<u16>,
    /// A command or a hazardous value: sent at most once.
    pub urgent: bool,
    /// How often it has been marked as sent.
    pub attempts: u8,
    /// The kernel's id of the boot in which it was accepted.
    pub boot_id: String,
    /// When its ttl runs out, in milliseconds since that boot.
    pub deadline_ms: i64,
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
        };
        Ok(Self {
            record,
            idempotency_key: row.try_get("idempotency_key")?,
            refusal_status: row.try_get("refusal_status")?,
            urgent: row.try_get("urgent")?,
            attempts: row.try_get("attempts")?,
            boot_id: row.try_get("boot_id")?,
            deadline_ms: row.try_get("deadline_ms")?,
        })
    }
}

impl Store {
    /// Inserts `write` (its `id` is ignored, and the new one returned) and updates `replaced`, in one synced transaction.
    pub async fn insert_write(&self, write: &StoredWrite, replaced: &[StoredWrite]) -> Result<WriteId, StoreError> {
        // A nearly full disk might take this record, and then not its outcome.
        if let Some(fault) = self.database.fault() {
            return Err(fault);
        }
        let mut db = self.database.writer().await?;
        let outcome = async {
            let mut db = begin_writing(&mut db).await?;
            update(&mut db, replaced).await?;
            let id = insert(&mut db, write, self.tick()).await?;
            db.commit().await.map(|()| id)
        };
        let outcome = outcome.await;
        self.database.settle(db, outcome)
    }

    /// Stores `state`, `previous`, `finished`, `detail` and `attempts` of each, in one synced transaction.
    pub async fn update_writes(&self, writes: &[StoredWrite]) -> Result<(), StoreError> {
        let mut db = self.database.writer().await?;
        let outcome = async {
            let mut db = begin_writing(&mut db).await?;
            update(&mut db, writes).await?;
            db.commit().await
        };
        let outcome = outcome.await;
        self.database.settle(db, outcome)
    }

    pub async fn write(&self, id: WriteId) -> Result<Option<StoredWrite>, StoreError> {
        let mut db = self.database.quick_reader().await?;
        self.database.read(sqlx::query_as("SELECT * FROM writes WHERE id = ?").bind(id).fetch_optional(&mut *db).await)
    }

    /// Newest first.
    pub async fn writes(&self, filter: &WriteFilter) -> Result<Vec<WriteRecord>, StoreError> {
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

    /// The newest write with this key from this source, created at or after `since`. One that is younger than that
    /// by running time counts too, so that a step of the wall clock lets no write through twice.
    pub async fn write_by_key(&self, source: &str, key: &str, since: Time) -> Result<Option<StoredWrite>, StoreError> {
        const SELECT: &str = "SELECT * FROM writes WHERE source = ? AND idempotency_key = ? \
            AND (created >= ? OR tick >= ?) ORDER BY id DESC LIMIT 1";
        let mut db = self.database.quick_reader().await?;
        let since_tick = self.tick().saturating_sub(self.now().time.0.saturating_sub(since.0)).max(self.first_tick);
        let select = sqlx::query_as(SELECT).bind(source).bind(key).bind(since.0).bind(since_tick);
        self.database.read(select.fetch_optional(&mut *db).await)
    }

    /// Those that are `queued` or `sent`, oldest first.
    pub async fn unfinished_writes(&self) -> Result<Vec<StoredWrite>, StoreError> {
        let mut db = self.database.quick_reader().await?;
        let select = sqlx::query_as("SELECT * FROM writes WHERE state IN ('queued', 'sent') ORDER BY id");
        self.database.read(select.fetch_all(&mut *db).await)
    }
}

async fn insert(db: &mut SqliteConnection, write: &StoredWrite, tick: Tick) -> sqlx::Result<WriteId> {
    const INSERT: &str = "INSERT INTO writes (device, tag, value, previous, state, source, created, finished, detail, \
        idempotency_key, refusal_status, urgent, attempts, boot_id, deadline_ms, tick) \
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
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
        .bind(&write.idempotency_key)
        .bind(write.refusal_status)
        .bind(write.urgent)
        .bind(write.attempts)
        .bind(&write.boot_id)
        .bind(write.deadline_ms)
        .bind(tick);
    Ok(insert.execute(db).await?.last_insert_rowid())
}

async fn update(db: &mut SqliteConnection, writes: &[StoredWrite]) -> sqlx::Result<()> {
    for StoredWrite { record, attempts, .. } in writes {
        sqlx::query("UPDATE writes SET state = ?, previous = ?, finished = ?, detail = ?, attempts = ? WHERE id = ?")
            .bind(record.state.name())
            .bind(record.previous.as_ref().and_then(to_json))
            .bind(record.finished.map(|time| time.0))
            .bind(&record.detail)
            .bind(attempts)
            .bind(record.id)
            .execute(&mut *db)
            .await?;
    }
    Ok(())
}
