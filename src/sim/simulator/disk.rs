//! The audit trail on a disk that may be slow or full. It outlives the gateway's process.

use std::collections::BTreeMap;
use std::time::Duration;

use super::faults::Fault;
use super::scene::Scene;
use super::{millis, secs};
use crate::model::WriteId;
use crate::store::{StoreError, StoredWrite};

#[derive(Default)]
pub struct Disk {
    pub writes: BTreeMap<WriteId, StoredWrite>,
    full_until: Duration,
    slow_until: Duration,
}

impl Disk {
    pub fn fill(&mut self, scene: &mut Scene) {
        let length = scene.fault_length(millis(200), secs(30));
        self.full_until = scene.now + length;
        scene.strike(Fault::DiskFull, "disk", || format!("for {length:?}"));
    }

    pub fn slow_down(&mut self, scene: &mut Scene) {
        let length = scene.fault_length(secs(2), secs(30));
        self.slow_until = scene.now + length;
        scene.strike(Fault::DiskSlow, "disk", || format!("for {length:?}"));
    }

    /// How long a transaction takes before its commit, or after it.
    pub fn latency(&self, scene: &mut Scene) -> Duration {
        scene.dice.spread(
            millis(1),
            if scene.now < self.slow_until {
                secs(3)
            } else {
                millis(10)
            },
        )
    }

    /// One transaction. Returns the ids that `new` have got.
    pub fn commit(
        &mut self,
        new: &[StoredWrite],
        changed: &[StoredWrite],
        scene: &mut Scene,
    ) -> Result<Vec<WriteId>, StoreError> {
        if scene.now < self.full_until {
            return Err(StoreError("the disk is full".to_owned()));
        }
        let (ids, mut new): (Vec<WriteId>, _) = (
            (self.writes.len() as WriteId + 1..).take(new.len()).collect(),
            new.to_vec(),
        );
        new.iter_mut().zip(&ids).for_each(|(write, id)| write.record.id = *id);
        for write in changed.iter().cloned().chain(new) {
            let record = &write.record;
            scene.tell("disk", || {
                let value = record.value.as_ref().map(ToString::to_string).unwrap_or_default();
                let detail = record
                    .detail
                    .as_ref()
                    .map(|detail| format!(": {detail}"))
                    .unwrap_or_default();
                format!(
                    "write {} ({}/{} = {value}) is {}{detail}",
                    record.id, record.device, record.tag, record.state
                )
            });
            scene.submit(|judge, now| judge.writes.stored(record, &judge.values, now));
            self.writes.insert(record.id, write);
        }
        Ok(ids)
    }
}
