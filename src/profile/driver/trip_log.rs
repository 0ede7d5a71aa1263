//! A relay's ring of trips, put in order by date because the base of its pointer is not documented.

use std::cmp::Reverse;

use super::{Driver, needed};
use crate::model::{Quality, Reading, TagIndex, Value};
use crate::profile::{Profile, Values};

#[derive(Debug)]
pub struct TripLog {
    /// Each slot's cause, then its time.
    slots: Vec<TagIndex>,
    /// The same for each place in the ordered log.
    ordered: Vec<TagIndex>,
}

impl TripLog {
    pub fn new(profile: &Profile) -> Result<Self, String> {
        let mut log = Self { slots: Vec::new(), ordered: Vec::new() };
        for number in (1..).take_while(|number| *number == 1 || needed(profile, format!("trip{number}.cause")).is_ok())
        {
            for part in ["cause", "time"] {
                log.slots.push(needed(profile, format!("trip_slot{number}.{part}"))?);
                log.ordered.push(needed(profile, format!("trip{number}.{part}"))?);
            }
        }
        Ok(log)
    }
}

impl Driver for TripLog {
    fn inputs(&self) -> &[TagIndex] {
        &self.slots
    }

    fn derive(&self, tag: TagIndex, values: &dyn Values) -> Reading {
        let position = self.ordered.iter().position(|ordered| *ordered == tag).ok_or(Quality::Invalid)?;
        let mut trips = Vec::new();
        for slot in self.slots.chunks_exact(2) {
            let (cause, time) = (values.get(slot[0]), values.get(slot[1]));
            // The order is known only when every slot is.
            for reading in [cause, time] {
                if let Err(quality @ (Quality::Unread | Quality::CommLost | Quality::Stale | Quality::Refused)) =
                    reading
                {
                    return Err(quality);
                }
            }
            if cause != Err(Quality::NotApplicable) {
                trips.push([cause, time]);
            }
        }
        // Of two trips in one minute, the later slot is the newer.
        trips.reverse();
        trips.sort_by_key(|[_, time]| Reverse(time.ok().map(Value::to_string)));
        trips.get(position / 2).map_or(Err(Quality::NotApplicable), |trip| trip[position % 2].cloned())
    }
}
