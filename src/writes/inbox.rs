//! Requests that wait for the queue's task. Commands overtake values here, so that a burst of values cannot delay a
//! stop.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{WriteRequest, admission};
use crate::live::Plant;
use crate::model::RejectionKind::{QueueFull, Unavailable};
use crate::model::{WriteRecord, WriteRejection};

const MAX_VALUES: usize = 16_384;
const MAX_COMMANDS_PER_DEVICE: usize = 256;
/// Only stops may use the room between the two limits.
const MAX_WITH_STOPS_PER_DEVICE: usize = 512;

pub struct Submission {
    pub request: WriteRequest,
    /// In milliseconds since the machine booted.
    pub arrived_ms: i64,
    /// `None` if the client learns the result from notices only.
    pub reply: Option<oneshot::Sender<Result<WriteRecord, WriteRejection>>>,
}

/// A request that the inbox did not take.
pub struct NotAccepted {
    pub submission: Submission,
    pub rejection: WriteRejection,
}

#[derive(Default)]
pub struct Inbox {
    waiting: Mutex<Waiting>,
    filled: Notify,
}

#[derive(Default)]
struct Waiting {
    /// By device: commands, hazardous values, stops, and the writes that a stop cancels. These keep their order.
    commands: BTreeMap<String, VecDeque<Submission>>,
    /// The devices in `commands`, which take turns.
    round_robin: VecDeque<String>,
    values: VecDeque<Submission>,
    closed: bool,
}

enum Priority {
    Stop,
    Command,
    Value,
}

impl Inbox {
    pub fn push(&self, plant: &Plant, submission: Submission) -> Result<(), Box<NotAccepted>> {
        let priority = priority(plant, &submission.request);
        let mut waiting = self.waiting.lock();
        let device = &submission.request.device;
        let commands = waiting.commands.get(device).map_or(0, VecDeque::len);
        let is_full = match priority {
            Priority::Stop => commands >= MAX_WITH_STOPS_PER_DEVICE,
            Priority::Command => commands >= MAX_COMMANDS_PER_DEVICE,
            Priority::Value => waiting.values.len() >= MAX_VALUES,
        };
        if waiting.closed {
            return Err(Box::new(NotAccepted {
                submission,
                rejection: stopping(),
            }));
        }
        if is_full {
            let rejection = QueueFull.because("too many writes are waiting to be checked; try again in a moment");
            return Err(Box::new(NotAccepted { submission, rejection }));
        }
        match priority {
            Priority::Value => waiting.values.push_back(submission),
            Priority::Stop | Priority::Command => {
                if commands == 0 {
                    waiting.round_robin.push_back(device.clone());
                }
                waiting
                    .commands
                    .entry(device.clone())
                    .or_default()
                    .push_back(submission);
            }
        }
        self.filled.notify_one();
        Ok(())
    }

    /// Waits for requests, and takes up to `max`: either commands or values. Safe to cancel.
    pub async fn take(&self, max: usize) -> Vec<Submission> {
        loop {
            let batch = self.waiting.lock().take(max);
            if !batch.is_empty() {
                return batch;
            }
            self.filled.notified().await;
        }
    }

    /// Refuses all further requests, and returns those that were waiting.
    pub fn close(&self) -> Vec<Submission> {
        let waiting = std::mem::replace(
            &mut *self.waiting.lock(),
            Waiting {
                closed: true,
                ..Waiting::default()
            },
        );
        waiting.commands.into_values().flatten().chain(waiting.values).collect()
    }
}

impl Waiting {
    fn take(&mut self, max: usize) -> Vec<Submission> {
        let mut batch = Vec::new();
        while batch.len() < max
            && let Some(device) = self.round_robin.pop_front()
        {
            let Some(commands) = self.commands.get_mut(&device) else {
                continue;
            };
            batch.extend(commands.pop_front());
            if commands.is_empty() {
                self.commands.remove(&device);
            } else {
                self.round_robin.push_back(device);
            }
        }
        if batch.is_empty() {
            batch.extend(self.values.drain(..max.min(self.values.len())));
        }
        batch
    }
}

pub fn stopping() -> WriteRejection {
    Unavailable.because("the gateway is stopping")
}

fn priority(plant: &Plant, request: &WriteRequest) -> Priority {
    let Some(device) = plant.device(&request.device) else {
        return Priority::Value;
    };
    let profile = device.profile();
    let Some(index) = profile.find(&request.tag) else {
        return Priority::Value;
    };
    let tag = profile.tag(index);
    let is_urgent = admission::has_urgent_values(tag);
    let has_stop = tag.writing.as_ref().is_some_and(|writing| writing.stop_value.is_some());
    // A stop must not overtake a write that it cancels, or that write would follow it.
    let can_be_cancelled = || {
        profile
            .tags()
            .iter()
            .filter_map(|other| other.writing.as_ref())
            .any(|other| other.cancels.contains(&index))
    };
    // The value may spell the stop in another way, such as `off` for `false`.
    let value = request.value.as_ref().ok().filter(|_| has_stop || is_urgent);
    let value = value.and_then(|value| admission::check_value(&device, index, value).ok());
    if value.is_some_and(|value| admission::is_stop(tag, &value)) {
        Priority::Stop
    } else if is_urgent || has_stop || can_be_cancelled() {
        Priority::Command
    } else {
        Priority::Value
    }
}
