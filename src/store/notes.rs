//! Small texts that other modules keep across restarts.

use super::{Store, StoreError};

impl Store {
    pub async fn note(&self, key: &str) -> Result<Option<String>, StoreError> {
        let mut db = self.database.quick_reader().await?;
        let select = sqlx::query_scalar("SELECT text FROM notes WHERE key = ?").bind(key);
        self.database.read(select.fetch_optional(&mut *db).await)
    }

    /// Synced before it returns. A cursor in `text` stays valid after a crash: the next run's ticks begin after it.
    pub async fn set_note(&self, key: &str, text: &str) -> Result<(), StoreError> {
        let mut db = self.database.writer().await?;
        let insert = sqlx::query("INSERT OR REPLACE INTO notes (key, text, tick) VALUES (?, ?, ?)");
        let outcome = insert.bind(key).bind(text).bind(self.tick()).execute(&mut *db).await;
        self.database.settle(db, outcome).map(drop)
    }
}
