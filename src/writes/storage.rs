//! What the queue needs of the database. The simulator gives it a disk of its own.

use futures_util::future::BoxFuture;

use crate::model::{Time, WriteId};
use crate::store::{Store, StoreError, StoredWrite};

pub type Stored<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

/// Each change is one transaction, and is on disk when its future returns `Ok`.
pub trait WriteStore: Send + Sync {
    /// Inserts `write` under a new id, which is returned, and updates `replaced`.
    fn insert_write<'a>(&'a self, write: &'a StoredWrite, replaced: &'a [StoredWrite]) -> Stored<'a, WriteId>;

    fn update_writes<'a>(&'a self, writes: &'a [StoredWrite]) -> Stored<'a, ()>;

    fn write(&self, id: WriteId) -> Stored<'_, Option<StoredWrite>>;

    /// The newest write with this key from this source, created at or after `since`.
    fn write_by_key<'a>(&'a self, source: &'a str, key: &'a str, since: Time) -> Stored<'a, Option<StoredWrite>>;

    /// Those that are `queued` or `sent`, oldest first.
    fn unfinished_writes(&self) -> Stored<'_, Vec<StoredWrite>>;
}

impl WriteStore for Store {
    fn insert_write<'a>(&'a self, write: &'a StoredWrite, replaced: &'a [StoredWrite]) -> Stored<'a, WriteId> {
        Box::pin(Store::insert_write(self, write, replaced))
    }

    fn update_writes<'a>(&'a self, writes: &'a [StoredWrite]) -> Stored<'a, ()> {
        Box::pin(Store::update_writes(self, writes))
    }

    fn write(&self, id: WriteId) -> Stored<'_, Option<StoredWrite>> {
        Box::pin(Store::write(self, id))
    }

    fn write_by_key<'a>(&'a self, source: &'a str, key: &'a str, since: Time) -> Stored<'a, Option<StoredWrite>> {
        Box::pin(Store::write_by_key(self, source, key, since))
    }

    fn unfinished_writes(&self) -> Stored<'_, Vec<StoredWrite>> {
        Box::pin(Store::unfinished_writes(self))
    }
}
