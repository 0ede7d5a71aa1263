//! When the queue must act by itself. All times in `_ms` count from the machine's boot.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::WriteId;

/// When each device's writes must be looked at again.
#[derive(Default)]
pub struct Reviews {
    by_device: BTreeMap<String, i64>,
    by_time: BTreeSet<(i64, String)>,
}

impl Reviews {
    /// An earlier review that is already planned stands.
    pub fn plan(&mut self, device: &str, at_ms: i64) {
        match self.by_device.get(device) {
            Some(planned) if *planned <= at_ms => return,
            Some(planned) => _ = self.by_time.remove(&(*planned, device.to_owned())),
            None => {}
        }
        self.by_device.insert(device.to_owned(), at_ms);
        self.by_time.insert((at_ms, device.to_owned()));
    }

    pub fn next_ms(&self) -> Option<i64> {
        self.by_time.first().map(|(at_ms, _)| *at_ms)
    }

    pub fn pop_due(&mut self, now_ms: i64) -> Option<String> {
        self.next_ms().filter(|at_ms| *at_ms <= now_ms)?;
        let (_, device) = self.by_time.pop_first()?;
        self.by_device.remove(&device);
        Some(device)
    }
}

/// When the outcomes that have been decided are to be stored.
#[derive(Default)]
pub struct DueOutcomes {
    /// Each write with the time from which it may become final.
    by_time: BTreeSet<(i64, WriteId)>,
    /// After the store has failed, it is not tried again before this time.
    paused_until_ms: i64,
}

impl DueOutcomes {
    pub fn insert(&mut self, id: WriteId, due_ms: i64) {
        self.by_time.insert((due_ms, id));
    }

    pub fn remove(&mut self, id: WriteId, due_ms: i64) {
        self.by_time.remove(&(due_ms, id));
    }

    pub fn pause_until(&mut self, at_ms: i64) {
        self.paused_until_ms = at_ms;
    }

    pub fn next_ms(&self) -> Option<i64> {
        self.by_time
            .first()
            .map(|(due_ms, _)| self.paused_until_ms.max(*due_ms))
    }

    /// The writes that may be final by now. A pause does not hold them back from a transaction that happens anyway.
    pub fn due(&self, now_ms: i64) -> impl Iterator<Item = WriteId> {
        self.by_time.range(..=(now_ms, WriteId::MAX)).map(|(_, id)| *id)
    }
}
