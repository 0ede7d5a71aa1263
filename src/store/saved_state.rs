//! Small texts that other modules keep across restarts.

use std::sync::Arc;

use super::StoreError;
use super::buffer::SharedBuffer;
use super::database::Database;

/// Texts by key, in the table `notes`.
pub struct SavedState {
    database: Arc<Database>,
    buffer: Arc<SharedBuffer>,
}

impl SavedState {
    pub(super) fn new(database: Arc<Database>, buffer: Arc<SharedBuffer>) -> Self {
        Self { database, buffer }
    }

    pub async fn get(&self, key: &str) -> Result<Option<String>, StoreError> {
        let mut db = self.database.quick_reader().await?;
        let select = sqlx::query_scalar("SELECT text FROM notes WHERE key = ?").bind(key);
        self.database.read(select.fetch_optional(&mut *db).await)
    }

    /// The text is on disk when this returns. A cursor in it stays valid after a crash, because the next run's ticks
    /// begin after the tick that is stored with it.
    pub async fn set(&self, key: &str, text: &str) -> Result<(), StoreError> {
        let mut db = self.database.writer().await?;
        let insert = sqlx::query("INSERT OR REPLACE INTO notes (key, text, tick) VALUES (?, ?, ?)");
        let outcome = insert
            .bind(key)
            .bind(text)
            .bind(self.buffer.tick())
            .execute(&mut *db)
            .await;
        self.database.finish_write(db, outcome).map(drop)
    }
}
