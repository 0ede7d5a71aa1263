//! What the queries share: keys, values in columns, many rows at once, and errors for people.

use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;

use sqlx::query_builder::Separated;
use sqlx::{Connection, QueryBuilder, Sqlite, SqliteConnection, Transaction};

use super::StoreError;
use super::format::{Corruption, TagNumber};
use crate::model::Value;

/// The low bits of a tag's id hold its tag number, and those of a journal row's id its device's number.
pub const LOW_BITS: u32 = 24;
pub const LOW_MASK: i64 = (1 << LOW_BITS) - 1;

pub fn tag_id(device: i64, tag_number: TagNumber) -> i64 {
    device << LOW_BITS | tag_number as i64
}

/// The lowest and the highest id that a device's tags can have.
pub fn tag_ids(device: i64) -> [i64; 2] {
    [tag_id(device, 0), tag_id(device, 0) | LOW_MASK]
}

pub fn tag_number_of(tag_id: i64) -> TagNumber {
    (tag_id & LOW_MASK) as TagNumber
}

pub fn to_json(value: &Value) -> Option<String> {
    serde_json::to_string(value).ok()
}

pub fn from_json(text: Option<&str>) -> Result<Option<Value>, Corruption> {
    text.map(serde_json::from_str)
        .transpose()
        .map_err(|_| Corruption("a stored value is not valid JSON"))
}

pub fn from_name<T: FromStr>(name: &str) -> Result<T, Corruption> {
    name.parse()
        .map_err(|_| Corruption("a stored state or kind has an unknown name"))
}

pub async fn begin_writing(db: &mut SqliteConnection) -> sqlx::Result<Transaction<'_, Sqlite>> {
    db.begin_with("BEGIN IMMEDIATE").await
}

/// Takes the values of one row.
pub type Row<'a> = Separated<'a, Sqlite, &'static str>;

/// Runs `head VALUES (…), (…) tail` over all rows. Rows are sent in groups, because each statement is a round trip to
/// SQLite's thread, which costs more than several rows do.
pub async fn for_rows<T: Sync>(
    db: &mut SqliteConnection,
    [head, tail]: [&'static str; 2],
    rows: &[T],
    bind: impl Fn(&mut Row, &T),
) -> sqlx::Result<()> {
    const ROWS_PER_STATEMENT: usize = 32;
    for group in rows.chunks(ROWS_PER_STATEMENT) {
        let mut statement = QueryBuilder::<Sqlite>::new(head);
        statement
            .push(" ")
            .push_values(group, |mut row, item| bind(&mut row, item))
            .push(" ")
            .push(tail);
        statement
            .build()
            .persistent(group.len() == ROWS_PER_STATEMENT)
            .execute(&mut *db)
            .await?;
    }
    Ok(())
}

/// Runs `work` on a blocking thread, so that it does not hold up other tasks.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Corruption> + Send + 'static,
) -> sqlx::Result<T> {
    Ok(tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| sqlx::Error::WorkerCrashed)??)
}

impl From<Corruption> for sqlx::Error {
    fn from(corruption: Corruption) -> Self {
        Self::Decode(corruption.into())
    }
}

// SQLite's primary result codes.
const BUSY: i32 = 5;
const READ_ONLY: i32 = 8;
const CORRUPT: i32 = 11;
const FULL: i32 = 13;
const CANNOT_OPEN: i32 = 14;
const NOT_A_DATABASE: i32 = 26;

fn result_code(error: &sqlx::Error) -> Option<i32> {
    error
        .as_database_error()?
        .code()?
        .parse()
        .ok()
        .map(|code: i32| code & 0xff)
}

pub fn is_corruption(error: &sqlx::Error) -> bool {
    matches!(error, sqlx::Error::Decode(_) | sqlx::Error::ColumnDecode { .. })
        || matches!(result_code(error), Some(CORRUPT | NOT_A_DATABASE))
        || cause(error).starts_with("no such table")
}

pub fn damaged(path: &Path, cause: impl Display) -> StoreError {
    StoreError(format!(
        "the database {} is damaged ({cause}), and is left as it is; if it is the gateway's, stop tagwire, move \
         it and any -wal and -shm files beside it to another folder, then restore a backup or start with an empty database",
        path.display()
    ))
}

/// SQLite's own message, without the text that sqlx adds.
pub fn cause(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Database(error) => error.message().to_owned(),
        sqlx::Error::Decode(error) => error.to_string(),
        other => other.to_string(),
    }
}

pub fn explain(path: &Path, error: &sqlx::Error) -> StoreError {
    if is_corruption(error) {
        return damaged(path, cause(error));
    }
    let fix = match result_code(error) {
        Some(FULL) => "free some space on its disk, or lower max_size in [history]",
        Some(READ_ONLY | CANNOT_OPEN) => {
            "check that its disk is not read-only or full, and that this user may write the file and its folder"
        }
        Some(BUSY) => "end the other program that is writing to it",
        _ => "check that its disk works, and is neither full nor read-only, and that no file size limit is set",
    };
    StoreError(format!(
        "cannot use the database {}: {}; {fix}",
        path.display(),
        cause(error)
    ))
}
