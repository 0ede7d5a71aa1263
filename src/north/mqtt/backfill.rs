//! Replays from history what the broker missed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::link::{Link, PacketId, Retain};
use super::note::Note;
use super::topics::Topics;
use super::{MqttHealth, payload};
use crate::store::{ChangeSet, Cursor, Store};

/// With a round every 50 ms, at most 1,000 messages a second: a broker drops what its subscribers cannot take.
const MESSAGES_A_ROUND: usize = 50;

/// All that live state can find ahead of it on the wire.
const BYTES_A_ROUND: usize = 32 * 1024;

/// A kill repeats at most this much. Storing the position more often would only wear the disk.
const SAVE_EVERY: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);
const MAX_GAPS: usize = 64;

/// What the broker is not known to have, in positions of the store's [`Cursor`].
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Owed {
    /// Each from and until, oldest first.
    gaps: VecDeque<(i64, i64)>,
    /// And everything from here on.
    since: i64,
}

impl Owed {
    /// A kill loses the end of history, whose positions are then used again.
    fn limit_to(&mut self, end: i64) {
        self.since = self.since.min(end);
        self.gaps.retain_mut(|(from, until)| {
            *until = end.min(*until);
            from < until
        });
    }

    fn resume_at(&mut self, now: i64) {
        let crowded = self.gaps.len() >= MAX_GAPS;
        match self.gaps.back_mut() {
            _ if now <= self.since => return,
            Some((_, until)) if *until == self.since || crowded => *until = now,
            _ => self.gaps.push_back((self.since, now)),
        }
        self.since = now;
    }

    fn replayed_until(&mut self, position: i64) {
        if let Some((from, _)) = self.gaps.front_mut() {
            *from = position;
        }
        self.gaps.pop_front_if(|(from, until)| from >= until);
    }
}

type Page = (VecDeque<ChangeSet>, Cursor);

pub struct Backfill {
    store: Arc<Store>,
    health: Arc<MqttHealth>,
    /// `None` with backfill switched off.
    owed: Option<Owed>,
    note: Note,
    saved: Instant,
    fetch: Option<BoxFuture<'static, Page>>,
    /// What is left to send of the page in hand, and where the next one starts.
    page: Option<Page>,
    in_flight: Vec<PacketId>,
    replayed: u64,
}

impl Backfill {
    /// `started` is where this run's history begins.
    pub async fn open(store: Arc<Store>, enabled: bool, started: Cursor, health: Arc<MqttHealth>) -> Self {
        let (note, owed) = Note::open(store.clone(), "mqtt.backfill").await;
        let mut owed = owed.unwrap_or(Owed { gaps: VecDeque::new(), since: started.0 });
        owed.limit_to(started.0);
        let (owed, saved) = (enabled.then_some(owed), Instant::now());
        let mut backfill =
            Self { store, health, owed, note, saved, fetch: None, page: None, in_flight: Vec::new(), replayed: 0 };
        backfill.save();
        backfill
    }

    /// Live state has just started afresh: whatever came before and was not confirmed is to be replayed.
    pub fn resume(&mut self) {
        if let Some(owed) = &mut self.owed {
            owed.resume_at(self.store.replay.cursor().0);
        }
        self.health.backfilling.store(self.is_owed(), Relaxed);
    }

    /// The broker has the live state up to `position`.
    pub fn confirm(&mut self, position: Cursor) {
        if let Some(owed) = &mut self.owed {
            owed.since = owed.since.max(position.0);
        }
        if self.saved.elapsed() >= SAVE_EVERY {
            self.save();
        }
    }

    pub fn is_owed(&self) -> bool {
        self.owed.as_ref().is_some_and(|owed| !owed.gaps.is_empty())
    }

    /// Sends a few more messages, once the broker has acknowledged the last.
    pub fn round(&mut self, link: &mut Link, topics: &Topics) {
        let Some((missed, _)) = self.page.as_mut().filter(|_| self.in_flight.is_empty()) else { return };
        let (mut buffer, mut bytes) = (Vec::new(), 0);
        while self.in_flight.len() < MESSAGES_A_ROUND
            && bytes < BYTES_A_ROUND
            && let Some(ChangeSet { device, time, changes }) = missed.pop_front()
        {
            payload::values(&mut buffer, time, changes.iter().map(|(tag, reading)| (&**tag, reading)));
            bytes += buffer.len();
            self.in_flight.push(link.publish_acked(topics.device(&device, "backfill"), &buffer, Retain::No));
        }
    }

    pub fn acked(&mut self, id: PacketId) {
        if let Some(index) = self.in_flight.iter().position(|sent| *sent == id) {
            self.in_flight.swap_remove(index);
            self.replayed += 1;
            self.turn_page();
        }
    }

    /// Reads the next page when one is wanted, and otherwise never returns. Safe to cancel.
    pub async fn read_ahead(&mut self) {
        let gap = self.owed.as_ref().and_then(|owed| owed.gaps.front()).filter(|_| self.page.is_none());
        let Some(&(from, until)) = gap else { return std::future::pending().await };
        let fetch = self.fetch.get_or_insert_with(|| Box::pin(read(self.store.clone(), Cursor(from), Cursor(until))));
        self.page = Some(fetch.await);
        self.fetch = None;
        self.turn_page();
    }

    /// The position moves only past a page that the broker has acknowledged in full.
    fn turn_page(&mut self) {
        let delivered = self.page.take_if(|(missed, _)| missed.is_empty() && self.in_flight.is_empty());
        let (Some((_, next)), Some(owed)) = (delivered, &mut self.owed) else { return };
        owed.replayed_until(next.0);
        if owed.gaps.is_empty() {
            self.save();
            if self.replayed > 0 {
                info!("backfill is complete: {} messages replayed", std::mem::take(&mut self.replayed));
            }
        }
    }

    pub fn disconnected(&mut self) {
        (self.fetch, self.page) = (None, None);
        self.in_flight.clear();
        self.save();
    }

    fn save(&mut self) {
        self.health.backfilling.store(self.is_owed(), Relaxed);
        self.note.set(&self.owed);
        self.saved = Instant::now();
    }

    pub async fn close(self) {
        self.note.close().await;
    }
}

/// Keeps trying until the store yields something.
async fn read(store: Arc<Store>, from: Cursor, until: Cursor) -> Page {
    let mut told = false;
    loop {
        match store.replay.page(from, until).await {
            Ok((missed, next)) if next > from => return (missed.into(), next),
            Err(error) if !std::mem::replace(&mut told, true) => warn!("backfill waits for the database: {error}"),
            _ => {}
        }
        sleep(RETRY).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owed(gaps: &[(i64, i64)], since: i64) -> Owed {
        Owed { gaps: gaps.iter().copied().collect(), since }
    }

    #[test]
    fn what_was_delivered_between_two_outages_is_not_replayed() {
        let mut debt = owed(&[], 10);
        debt.resume_at(20);
        debt.replayed_until(15);
        debt.since = 50;
        debt.resume_at(60);
        debt.resume_at(70);
        assert_eq!(debt, owed(&[(15, 20), (50, 70)], 70));
        debt.replayed_until(20);
        assert_eq!(debt, owed(&[(50, 70)], 70));
    }

    #[test]
    fn countless_outages_are_merged_and_none_is_forgotten() {
        let mut debt = owed(&[], 0);
        for outage in 0..1000 {
            debt.since = outage * 10;
            debt.resume_at(outage * 10 + 5);
        }
        assert_eq!((debt.gaps.len(), debt.gaps[0], debt.gaps.back()), (MAX_GAPS, (0, 5), Some(&(630, 9995))));
    }

    #[test]
    fn positions_that_a_kill_took_are_owed_again() {
        let mut debt = owed(&[(1, 5), (8, 20), (25, 30)], 40);
        debt.limit_to(12);
        assert_eq!(debt, owed(&[(1, 5), (8, 12)], 12));
    }

    #[test]
    fn the_stored_form_is_stable() {
        assert_eq!(serde_json::from_str::<Owed>(r#"{"gaps":[[1,5]],"since":9}"#).unwrap(), owed(&[(1, 5)], 9));
    }
}
