//! Copies and verifies a database from outside the gateway, which may be running. Neither changes it.

use std::fs::File;
use std::path::Path;

use futures_util::TryStreamExt;
use sqlx::{ConnectOptions, Connection, SqliteConnection};

use super::format::chunk::Chunk;
use super::format::journal;
use super::sql::{LOW_MASK, cause, damaged, explain, is_corruption};
use super::{StoreError, StoredWrite, file};
use crate::model::Time;

/// What a valid database holds.
#[derive(Debug, sqlx::FromRow)]
pub struct Contents {
    pub devices: u64,
    pub tags: u64,
    pub writes: u64,
    pub events: u64,
    #[sqlx(skip)]
    pub samples: u64,
    #[sqlx(skip)]
    pub bytes: u64,
}

async fn connect(path: &Path) -> Result<SqliteConnection, StoreError> {
    let missing = |cause: &str| {
        let shown = path.display();
        StoreError(format!(
            "there is no database at {shown}: {cause}; check the path, or data_dir in [gateway]"
        ))
    };
    file::refuse_special_files(path)?;
    File::open(path).map_err(|error| missing(&error.to_string()))?;
    file::refuse_truncated_file(path)?;
    let mut db = file::connect_reader(path)
        .await
        .map_err(|error| explain(path, &error))?;
    match file::version(&mut db, path).await? {
        0 => Err(missing("the file is empty")),
        _ => Ok(db),
    }
}

/// Writes the database as it is at one instant to a new file, and returns that file's size.
pub async fn backup(path: &Path, copy: &Path) -> Result<u64, StoreError> {
    let unwritable = |cause: String| {
        StoreError(format!(
            "cannot write {}: {cause}; name a new file in a folder with enough room",
            copy.display()
        ))
    };
    let io = |error: std::io::Error| unwritable(error.to_string());
    if copy.symlink_metadata().is_ok() {
        return Err(unwritable("it already exists".to_owned()));
    }
    let mut db = connect(path).await?;
    // Write under a temporary name, so that an incomplete copy is never taken for a backup.
    let copy = std::path::absolute(copy).map_err(io)?;
    let folder = copy.parent().unwrap_or(&copy);
    let folder_file = File::open(folder).map_err(io)?;
    let partial = tempfile::Builder::new()
        .prefix(".tagwire-backup-")
        .tempfile_in(folder)
        .map_err(io)?;
    let vacuum = sqlx::query("VACUUM INTO CAST(? AS TEXT)").bind(partial.path().as_os_str().as_encoded_bytes());
    let outcome = vacuum.execute(&mut db).await;
    file::close(Some(db)).await;
    outcome.map_err(|error| {
        if is_corruption(&error) {
            explain(path, &error)
        } else {
            unwritable(cause(&error))
        }
    })?;
    end_unfinished_writes(partial.path())
        .await
        .map_err(|error| unwritable(cause(&error)))?;
    partial.as_file().sync_all().map_err(io)?;
    partial.persist_noclobber(&copy).map_err(|error| io(error.error))?;
    folder_file.sync_all().map_err(io)?;
    Ok(file::size(&copy))
}

/// The gateway will finish these writes after the copy is made. Restoring the copy must not send them again.
async fn end_unfinished_writes(copy: &Path) -> sqlx::Result<()> {
    const END: &str = "UPDATE writes SET state = 'unknown', finished = ?, \
        detail = 'it was under way when this backup was made' WHERE state IN ('queued', 'sent')";
    let mut db = file::options(copy).connect().await?;
    let outcome = sqlx::query(END).bind(Time::now().0).execute(&mut db).await;
    file::close(Some(db)).await;
    outcome.map(drop)
}

/// Reads every page, and decodes all history and every write.
pub async fn check(path: &Path) -> Result<Contents, StoreError> {
    let mut db = connect(path).await?;
    let bytes = file::size(path);
    let verdict = sqlx::query_scalar::<_, String>("PRAGMA integrity_check(1)")
        .fetch_one(&mut db)
        .await;
    let contents = match verdict {
        Ok(problem) if problem != "ok" => Err(damaged(path, problem.lines().last().unwrap_or_default())),
        Ok(_) => decode_all(&mut db).await.map_err(|error| explain(path, &error)),
        Err(error) => Err(explain(path, &error)),
    };
    file::close(Some(db)).await;
    Ok(Contents { bytes, ..contents? })
}

async fn decode_all(db: &mut SqliteConnection) -> sqlx::Result<Contents> {
    const COUNTS: &str = "SELECT (SELECT count(*) FROM devices) AS devices, (SELECT count(*) FROM tags) AS tags, \
        (SELECT count(*) FROM writes) AS writes, (SELECT count(*) FROM events) AS events";
    const CHUNKS: &str = "SELECT data FROM chunks UNION ALL SELECT data FROM open_chunks";
    const JOURNAL: &str = "SELECT data FROM journal JOIN devices ON number = journal.id & ?1 \
        WHERE journal.id > (compacted + 1) * (?1 + 1)";
    let mut db = db.begin().await?;
    let mut contents: Contents = sqlx::query_as(COUNTS).fetch_one(&mut *db).await?;

    let mut chunks = sqlx::query_scalar::<_, Vec<u8>>(CHUNKS).fetch(&mut *db);
    while let Some(blob) = chunks.try_next().await? {
        // The first sample is the previous chunk's last.
        let series = Chunk::open(&blob)?.decode()?;
        contents.samples += (1..series.ticks().len())
            .filter(|index| !series.point(*index).is_blank())
            .count() as u64;
    }
    drop(chunks);
    let mut blobs = sqlx::query_scalar::<_, Vec<u8>>(JOURNAL).bind(LOW_MASK).fetch(&mut *db);
    while let Some(blob) = blobs.try_next().await? {
        journal::read(&[blob], usize::MAX, |_, _, point| {
            contents.samples += u64::from(!point.is_blank())
        })?;
    }
    drop(blobs);
    let mut writes = sqlx::query_as::<_, StoredWrite>("SELECT * FROM writes").fetch(&mut *db);
    while writes.try_next().await?.is_some() {}
    Ok(contents)
}
