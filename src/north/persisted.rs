//! A small JSON document that a service keeps in the database. Setting it never waits for the disk.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::store::Store;

const RETRY_INTERVAL: Duration = Duration::from_secs(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct PersistedState {
    text: watch::Sender<String>,
    writer: JoinHandle<()>,
}

impl PersistedState {
    /// Also returns the stored value, if there is one.
    pub async fn open<T: DeserializeOwned>(store: Arc<Store>, key: &'static str) -> (Self, Option<T>) {
        let stored = store.saved_state.get(key).await.unwrap_or_else(|error| {
            tracing::warn!("{key} cannot be read, so its service starts without it: {error}");
            None
        });
        let value = stored.as_deref().and_then(|text| serde_json::from_str(text).ok());
        let (text, changes) = watch::channel(stored.unwrap_or_default());
        (
            Self {
                text,
                writer: tokio::spawn(write(store, key, changes)),
            },
            value,
        )
    }

    pub fn set(&self, value: &impl Serialize) {
        let Ok(new) = serde_json::to_string(value) else { return };
        self.text.send_if_modified(|text| std::mem::replace(text, new) != *text);
    }

    /// Waits for the last text to be stored.
    pub async fn close(self) {
        drop(self.text);
        let _ = timeout(CLOSE_TIMEOUT, self.writer).await;
    }
}

async fn write(store: Arc<Store>, key: &str, mut changes: watch::Receiver<String>) {
    while changes.changed().await.is_ok() {
        loop {
            let text = changes.borrow_and_update().clone();
            // The store reports its own faults.
            if store.saved_state.set(key, &text).await.is_ok() {
                break;
            }
            if let Ok(Err(_closed)) = timeout(RETRY_INTERVAL, changes.changed()).await {
                return;
            }
        }
    }
}
