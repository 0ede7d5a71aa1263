//! The events that are still to come. Times are counted from the start of the run.

use std::collections::BTreeMap;
use std::time::Duration;

use super::clients::Ask;
use super::line::LineEvent;

pub enum Event {
    Line {
        line: usize,
        event: LineEvent,
    },
    /// Every sensor moves on to a new value.
    SensorsMove,
    ClientActs,
    ClientRepeats(Ask),
    /// A reader looks at the live table, and will again.
    Look,
    /// The next of the storm's incidents.
    Incident,
    /// One more, timed to hit a write.
    AimedIncident,
    UpsetEnds {
        unit: usize,
        breakdown: usize,
    },
}

#[derive(Default)]
pub struct EventQueue {
    /// By time, and then in the order in which they were added.
    events: BTreeMap<(Duration, u64), Event>,
    added: u64,
}

impl EventQueue {
    pub fn add(&mut self, at: Duration, event: Event) {
        self.added += 1;
        self.events.insert((at, self.added), event);
    }

    pub fn next_at(&self) -> Duration {
        self.events.first_key_value().map_or(Duration::MAX, |((at, _), _)| *at)
    }

    pub fn pop(&mut self) -> Option<Event> {
        self.events.pop_first().map(|(_, event)| event)
    }
}
