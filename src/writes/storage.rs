//! What the queue needs of the database. The simulator implements this with a simulated disk.

use futures_util::future::BoxFuture;

use crate::model::{Time, WriteId};
use crate::store::{Store, StoreError, StoredWrite};

pub type Stored<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

/// Each change is one transaction, and is on disk when its future returns `Ok`.
pub trait WriteStore: Send + Sync {
    /// Inserts `new` under rising ids, which are returned, and updates `changed`.
    fn save_writes<'a>(&'a self, new: &'a [StoredWrite], changed: &'a [StoredWrite]) -> Stored<'a, Vec<WriteId>>;

    fn write(&self, id: WriteId) -> Stored<'_, Option<StoredWrite>>;

    /// The newest write with this [`StoredWrite::binding_key`] from this source, created at or after `since`.
    fn write_by_key<'a>(&'a self, source: &'a str, key: &'a str, since: Time) -> Stored<'a, Option<StoredWrite>>;

    /// Those that are `queued` or `sent`, oldest first.
    fn unfinished_writes(&self) -> Stored<'_, Vec<StoredWrite>>;

    /// Those that have a `retry_window`, open or not, oldest first. The oldest may be left out.
    fn writes_with_retry_window(&self) -> Stored<'_, Vec<StoredWrite>>;
}

impl WriteStore for Store {
    fn save_writes<'a>(&'a self, new: &'a [StoredWrite], changed: &'a [StoredWrite]) -> Stored<'a, Vec<WriteId>> {
        Box::pin(self.audit.save(new, changed))
    }

    fn writes_with_retry_window(&self) -> Stored<'_, Vec<StoredWrite>> {
        Box::pin(self.audit.with_retry_window())
    }

    fn write(&self, id: WriteId) -> Stored<'_, Option<StoredWrite>> {
        Box::pin(self.audit.get(id))
    }

    fn write_by_key<'a>(&'a self, source: &'a str, key: &'a str, since: Time) -> Stored<'a, Option<StoredWrite>> {
        Box::pin(self.audit.find_by_key(source, key, since))
    }

    fn unfinished_writes(&self) -> Stored<'_, Vec<StoredWrite>> {
        Box::pin(self.audit.unfinished())
    }
}
