//! Publishes from history what the broker missed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::info;

use super::topics::Topics;
use super::{Health, payload};
use crate::north::broker::{Connection, PacketId, Retain};
use crate::north::history_cursor::{HistoryCursor, Page};
use crate::store::{ChangeSet, Cursor, Store};

const CURSOR_KEY: &str = "mqtt.backfill";

/// With a round every 50 ms, at most 1,000 messages a second: a broker drops what its subscribers cannot take.
const MAX_MESSAGES_PER_ROUND: usize = 50;

/// A live value never waits on the network behind more backfill than this.
const MAX_BYTES_PER_ROUND: usize = 32 * 1024;

pub struct Backfill {
    health: Arc<Health>,
    /// `None` while backfill is off.
    cursor: Option<HistoryCursor>,
    /// What is left to send of the current page.
    page: Option<Page>,
    in_flight: Vec<PacketId>,
    replayed: u64,
}

impl Backfill {
    /// `run_start` is where this run's history begins.
    pub async fn open(store: Arc<Store>, enabled: bool, run_start: Cursor, health: Arc<Health>) -> Self {
        let cursor = if enabled {
            Some(HistoryCursor::open(store, CURSOR_KEY, run_start).await)
        } else {
            tokio::spawn(HistoryCursor::forget(store, CURSOR_KEY));
            None
        };
        let backfill = Self {
            health,
            cursor,
            page: None,
            in_flight: Vec::new(),
            replayed: 0,
        };
        backfill.update_health();
        backfill
    }

    /// Live state has just started again from a snapshot. What came before and was not confirmed is to be replayed.
    pub fn resume(&mut self) {
        if let Some(cursor) = &mut self.cursor {
            cursor.extend_to_now();
        }
        self.update_health();
    }

    /// The broker has the live state up to `position`.
    pub fn confirm(&mut self, position: Cursor) {
        if let Some(cursor) = &mut self.cursor {
            cursor.confirm_live(position);
        }
    }

    pub fn is_busy(&self) -> bool {
        self.cursor.as_ref().is_some_and(HistoryCursor::has_gaps)
    }

    /// Sends a few more messages, once the broker has acknowledged the previous ones.
    pub fn round(&mut self, connection: &mut Connection, topics: &Topics) {
        let Some(page) = self.page.as_mut().filter(|_| self.in_flight.is_empty()) else {
            return;
        };
        let mut buffer = Vec::new();
        let mut bytes = 0;
        while self.in_flight.len() < MAX_MESSAGES_PER_ROUND
            && bytes < MAX_BYTES_PER_ROUND
            && let Some(ChangeSet { device, time, changes }) = page.changes.pop_front()
        {
            payload::values(
                &mut buffer,
                time,
                changes.iter().map(|(tag, reading)| (&**tag, reading)),
            );
            bytes += buffer.len();
            self.in_flight
                .push(connection.publish_acked(topics.device(&device, "backfill"), &buffer, Retain::No));
        }
    }

    pub fn acked(&mut self, id: PacketId) {
        if let Some(index) = self.in_flight.iter().position(|sent| *sent == id) {
            self.in_flight.swap_remove(index);
            self.replayed += 1;
            self.confirm_page_if_delivered();
        }
    }

    /// Reads the next page when one is needed, and otherwise never returns. Safe to cancel.
    pub async fn read_ahead(&mut self) {
        let (Some(cursor), None) = (&mut self.cursor, &self.page) else {
            return std::future::pending().await;
        };
        self.page = Some(cursor.next_page().await);
        self.confirm_page_if_delivered();
    }

    /// The cursor moves only past a page that the broker has acknowledged in full.
    fn confirm_page_if_delivered(&mut self) {
        let delivered = self
            .page
            .take_if(|page| page.changes.is_empty() && self.in_flight.is_empty());
        let (Some(page), Some(cursor)) = (delivered, &mut self.cursor) else {
            return;
        };
        cursor.confirm_page(page.end);
        self.update_health();
        if !self.is_busy() && self.replayed > 0 {
            info!(
                "backfill is complete: {} messages replayed",
                std::mem::take(&mut self.replayed)
            );
        }
    }

    pub fn disconnected(&mut self) {
        self.page = None;
        self.in_flight.clear();
        if let Some(cursor) = &mut self.cursor {
            cursor.pause();
        }
    }

    fn update_health(&self) {
        self.health.backfilling.store(self.is_busy(), Relaxed);
    }

    pub async fn close(self) {
        if let Some(cursor) = self.cursor {
            cursor.close().await;
        }
    }
}
