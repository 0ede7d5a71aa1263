//! Remembers across restarts which parts of history a receiver has not got, and reads them a page at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::persisted::PersistedState;
use crate::store::{ChangeSet, Cursor, Store};

/// After a kill, at most this much is sent twice. Storing the position more often would only wear out the disk.
const SAVE_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// Further gaps are merged into the last one.
const MAX_GAPS: usize = 64;

/// Some changes from history, oldest first.
pub struct Page {
    pub changes: VecDeque<ChangeSet>,
    /// Where the next page starts.
    pub end: Cursor,
}

/// A service that sends live values calls [`confirm_live`](Self::confirm_live) as they arrive, and replays only its
/// outages. One that sends everything from history calls [`extend_to_now`](Self::extend_to_now) before each batch.
pub struct HistoryCursor {
    store: Arc<Store>,
    gaps: BackfillGaps,
    persisted: PersistedState,
    saved: Instant,
    /// The read that is under way. It is kept here so that `next_page` can be cancelled.
    reading: Option<BoxFuture<'static, Page>>,
}

impl HistoryCursor {
    /// `key` names the cursor in the database. `run_start` is where this run's history begins.
    pub async fn open(store: Arc<Store>, key: &'static str, run_start: Cursor) -> Self {
        let (persisted, gaps) = PersistedState::open(store.clone(), key).await;
        let mut gaps = gaps.unwrap_or(BackfillGaps {
            gaps: VecDeque::new(),
            since: run_start.0,
        });
        gaps.limit_to(run_start.0);
        let mut cursor = Self {
            store,
            gaps,
            persisted,
            saved: Instant::now(),
            reading: None,
        };
        cursor.save();
        cursor
    }

    /// Forgets the stored cursor, so that the time in which backfill was off is never replayed.
    pub async fn forget(store: Arc<Store>, key: &'static str) {
        let (persisted, _) = PersistedState::open::<BackfillGaps>(store, key).await;
        persisted.set(&None::<BackfillGaps>);
        persisted.close().await;
    }

    /// Everything until now that has not been confirmed is to be replayed.
    pub fn extend_to_now(&mut self) {
        self.gaps.resume_at(self.store.replay.cursor().0);
    }

    /// The receiver has got the live values up to `position`.
    pub fn confirm_live(&mut self, position: Cursor) {
        self.gaps.since = self.gaps.since.max(position.0);
        if self.saved.elapsed() >= SAVE_INTERVAL {
            self.save();
        }
    }

    pub fn has_gaps(&self) -> bool {
        !self.gaps.gaps.is_empty()
    }

    /// The first page that has not been confirmed. Never returns if there is no gap. Safe to cancel.
    pub async fn next_page(&mut self) -> Page {
        let Some(&gap) = self.gaps.gaps.front() else {
            return std::future::pending().await;
        };
        let page = self
            .reading
            .get_or_insert_with(|| Box::pin(read_page(self.store.clone(), gap)))
            .await;
        self.reading = None;
        page
    }

    /// The receiver has got the whole page that ends at `end`.
    pub fn confirm_page(&mut self, end: Cursor) {
        self.gaps.replayed_until(end.0);
        if !self.has_gaps() {
            self.save();
        }
    }

    /// Call it when the receiver is lost. A read that nobody awaits would keep a database connection.
    pub fn pause(&mut self) {
        self.reading = None;
        self.save();
    }

    /// Waits until the position is stored.
    pub async fn close(mut self) {
        self.pause();
        self.persisted.close().await;
    }

    fn save(&mut self) {
        self.persisted.set(&self.gaps);
        self.saved = Instant::now();
    }
}

/// Keeps trying until the store makes progress.
async fn read_page(store: Arc<Store>, gap: Gap) -> Page {
    let (from, until) = (Cursor(gap.from), Cursor(gap.until));
    let mut has_warned = false;
    loop {
        match store.replay.page(from, until).await {
            Ok((changes, end)) if end > from => {
                return Page {
                    changes: changes.into(),
                    end,
                };
            }
            Err(error) if !has_warned => {
                warn!("backfill waits for the database: {error}");
                has_warned = true;
            }
            _ => {}
        }
        sleep(RETRY_INTERVAL).await;
    }
}

/// What the receiver is not known to have, in positions of the store's [`Cursor`]. The field names are stored.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct BackfillGaps {
    /// Oldest first.
    gaps: VecDeque<Gap>,
    /// Nothing from this position on is confirmed either.
    since: i64,
}

/// Stored as a pair.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "[i64; 2]", into = "[i64; 2]")]
struct Gap {
    from: i64,
    until: i64,
}

impl From<[i64; 2]> for Gap {
    fn from([from, until]: [i64; 2]) -> Self {
        Self { from, until }
    }
}

impl From<Gap> for [i64; 2] {
    fn from(gap: Gap) -> Self {
        [gap.from, gap.until]
    }
}

impl BackfillGaps {
    /// A kill loses the end of history, and the next run uses those positions again.
    fn limit_to(&mut self, end: i64) {
        self.since = self.since.min(end);
        self.gaps.retain_mut(|gap| {
            gap.until = gap.until.min(end);
            gap.from < gap.until
        });
    }

    fn resume_at(&mut self, now: i64) {
        if now <= self.since {
            return;
        }
        let is_full = self.gaps.len() >= MAX_GAPS;
        match self.gaps.back_mut() {
            Some(last) if last.until == self.since || is_full => last.until = now,
            _ => self.gaps.push_back(Gap {
                from: self.since,
                until: now,
            }),
        }
        self.since = now;
    }

    fn replayed_until(&mut self, position: i64) {
        if let Some(first) = self.gaps.front_mut() {
            first.from = position;
        }
        self.gaps.pop_front_if(|gap| gap.from >= gap.until);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gaps(gaps: &[[i64; 2]], since: i64) -> BackfillGaps {
        BackfillGaps {
            gaps: gaps.iter().copied().map(Gap::from).collect(),
            since,
        }
    }

    #[test]
    fn what_was_delivered_between_two_outages_is_not_replayed() {
        let mut missing = gaps(&[], 10);
        missing.resume_at(20);
        missing.replayed_until(15);
        missing.since = 50;
        missing.resume_at(60);
        missing.resume_at(70);
        assert_eq!(missing, gaps(&[[15, 20], [50, 70]], 70));
        missing.replayed_until(20);
        assert_eq!(missing, gaps(&[[50, 70]], 70));
    }

    #[test]
    fn countless_outages_are_merged_and_none_is_forgotten() {
        let mut missing = gaps(&[], 0);
        for outage in 0..1000 {
            missing.since = outage * 10;
            missing.resume_at(outage * 10 + 5);
        }
        assert_eq!(missing.gaps.len(), MAX_GAPS);
        assert_eq!(
            [missing.gaps[0], missing.gaps[MAX_GAPS - 1]],
            [[0, 5], [630, 9995]].map(Gap::from)
        );
    }

    #[test]
    fn positions_that_a_kill_lost_are_missing_again() {
        let mut missing = gaps(&[[1, 5], [8, 20], [25, 30]], 40);
        missing.limit_to(12);
        assert_eq!(missing, gaps(&[[1, 5], [8, 12]], 12));
    }

    #[test]
    fn the_stored_form_is_stable() {
        let text = r#"{"gaps":[[1,5]],"since":9}"#;
        assert_eq!(serde_json::from_str::<BackfillGaps>(text).unwrap(), gaps(&[[1, 5]], 9));
        assert_eq!(serde_json::to_string(&gaps(&[[1, 5]], 9)).unwrap(), text);
    }
}
