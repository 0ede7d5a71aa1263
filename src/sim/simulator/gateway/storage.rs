//! The gateway's database, which lies on the world's disk.

use std::future::pending;
use std::sync::Arc;

use tokio::time::sleep;

use super::host::Host;
use crate::daemon::layout::Recorder;
use crate::live::Device;
use crate::model::{Time, WriteId};
use crate::store::{StoreError, StoredWrite};
use crate::writes::{Stored, WriteStore};

pub struct Storage(pub Arc<Host>);

impl Storage {
    async fn wait_for_disk(&self) {
        match self.0.step(|world| world.disk.latency(&mut world.scene)) {
            Some(latency) => sleep(latency).await,
            None => pending().await,
        }
    }

    /// A kill may come before the commit, or after it and before the caller knows.
    async fn transaction(&self, new: &[StoredWrite], changed: &[StoredWrite]) -> Result<Vec<WriteId>, StoreError> {
        self.wait_for_disk().await;
        let outcome = self.0.step(|world| world.disk.commit(new, changed, &mut world.scene));
        self.wait_for_disk().await;
        outcome.unwrap()
    }

    /// Oldest first.
    async fn select(&self, pick: impl Fn(&StoredWrite) -> bool) -> Vec<StoredWrite> {
        self.wait_for_disk().await;
        match self.0.with(|world| {
            world
                .disk
                .writes
                .values()
                .filter(|write| pick(write))
                .cloned()
                .collect()
        }) {
            Some(writes) => writes,
            None => pending().await,
        }
    }
}

impl WriteStore for Storage {
    fn save_writes<'a>(&'a self, new: &'a [StoredWrite], changed: &'a [StoredWrite]) -> Stored<'a, Vec<WriteId>> {
        Box::pin(self.transaction(new, changed))
    }

    fn writes_with_retry_window(&self) -> Stored<'_, Vec<StoredWrite>> {
        Box::pin(async { Ok(self.select(|write| write.retry_window.is_some()).await) })
    }

    fn write(&self, id: WriteId) -> Stored<'_, Option<StoredWrite>> {
        Box::pin(async move { Ok(self.select(|write| write.record.id == id).await.pop()) })
    }

    fn write_by_key<'a>(&'a self, source: &'a str, key: &'a str, since: Time) -> Stored<'a, Option<StoredWrite>> {
        let has_key = move |write: &StoredWrite| {
            write.record.source == source
                && write.binding_key().is_some_and(|bound| bound == key)
                && write.record.created >= since
        };
        Box::pin(async move { Ok(self.select(has_key).await.pop()) })
    }

    fn unfinished_writes(&self) -> Stored<'_, Vec<StoredWrite>> {
        Box::pin(async { Ok(self.select(|write| !write.record.state.is_final()).await) })
    }
}

/// No history is kept. These only take their time, so that other things can happen in the middle of a reload.
impl Recorder for Storage {
    async fn attach(&self, _: &[Arc<Device>]) {
        self.wait_for_disk().await;
    }

    async fn detach(&self, _: &[Arc<Device>]) {
        self.wait_for_disk().await;
    }
}
