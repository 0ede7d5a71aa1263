//! A relay's ring of trips, newest first. The manual does not say how its pointer counts.

use crate::model::{Quality, Reading, TagIndex, Value};
use crate::profile::driver::{AttachError, Driver, DriverKind, Options};
use crate::profile::{Origin, Profile, Values};

pub const DRIVER: DriverKind = DriverKind {
    name: "trip_log",
    derives_tags: true,
    prepare: None,
    attach,
};

#[derive(Debug)]
struct TripLog {
    slots: Vec<Trip>,
    /// The tags to fill, newest first.
    ordered: Vec<Trip>,
    pointer: Option<TagIndex>,
    /// The cause of the latest trip.
    last_cause: Option<TagIndex>,
    inputs: Vec<TagIndex>,
}

#[derive(Debug)]
struct Trip {
    cause: TagIndex,
    time: TagIndex,
}

fn attach(profile: &mut Profile, _: &Options) -> Result<Box<dyn Driver>, AttachError> {
    let log = TripLog::new(profile)?;
    // A derived tag is text, unless a user's profile leaves the slots' causes or times as numbers.
    for part in [|trip: &Trip| trip.cause, |trip: &Trip| trip.time] {
        let data_type = profile.tag(part(&log.slots[0])).data_type;
        for trip in &log.ordered {
            let tag = profile.tag_mut(part(trip));
            if matches!(tag.origin, Origin::Derived) {
                tag.data_type = data_type;
            }
        }
    }
    Ok(Box::new(log))
}

impl TripLog {
    fn new(profile: &Profile) -> Result<Self, AttachError> {
        let trip = |name: String| {
            Ok(Trip {
                cause: profile.require(&format!("{name}.cause"))?,
                time: profile.require(&format!("{name}.time"))?,
            })
        };
        let count = 1
            + (2..)
                .take_while(|number| profile.require(&format!("trip{number}.cause")).is_ok())
                .count();
        let trips = |prefix: &str| -> Result<Vec<Trip>, AttachError> {
            (1..=count).map(|number| trip(format!("{prefix}{number}"))).collect()
        };
        let (slots, ordered) = (trips("trip_slot")?, trips("trip")?);
        let pointer = profile.require("trip_pointer").ok();
        let last_cause = profile.require("trip_cause").ok();
        let inputs = slots
            .iter()
            .flat_map(|slot| [slot.cause, slot.time])
            .chain(pointer)
            .chain(last_cause)
            .collect();
        Ok(Self {
            slots,
            ordered,
            pointer,
            last_cause,
            inputs,
        })
    }

    fn is_used(&self, slot: usize, values: &dyn Values) -> bool {
        values.get(self.slots[slot].cause) != Err(Quality::NotApplicable)
    }

    /// The used slots that the pointer can mean. It counts from 0 or from 1, and names the newest slot or the next.
    fn candidates(&self, values: &dyn Values) -> Vec<usize> {
        let count = self.slots.len() as i64;
        let pointed: Vec<i64> = match self.pointer.map(|pointer| values.get(pointer)) {
            Some(Ok(Value::Int(0))) => vec![-1, 0],
            Some(Ok(&Value::Int(pointer))) if (1..=count).contains(&pointer) => {
                (pointer - 2..=pointer.min(count - 1)).collect()
            }
            _ => Vec::new(),
        };
        let used = |slot: &usize| self.is_used(*slot, values);
        let pointed: Vec<_> = pointed
            .into_iter()
            .map(|slot| slot.rem_euclid(count) as usize)
            .filter(used)
            .collect();
        if pointed.is_empty() {
            (0..self.slots.len()).filter(used).collect()
        } else {
            pointed
        }
    }

    /// The candidate that agrees with the latest cause. Dates only settle a tie, since the clock can be reset.
    fn newest(&self, values: &dyn Values) -> Option<usize> {
        let last_cause = self.last_cause.and_then(|cause| values.get(cause).ok());
        self.candidates(values).into_iter().max_by_key(|&slot| {
            let Trip { cause, time } = self.slots[slot];
            let agrees = last_cause.is_some() && values.get(cause).ok() == last_cause;
            let ends_log = !self.is_used((slot + 1) % self.slots.len(), values);
            (agrees, ends_log, values.get(time).ok().map(Value::to_string))
        })
    }
}

impl Driver for TripLog {
    fn inputs(&self) -> &[TagIndex] {
        &self.inputs
    }

    fn derive(&self, tag: TagIndex, values: &dyn Values) -> Reading {
        let age = self
            .ordered
            .iter()
            .position(|trip| trip.cause == tag || trip.time == tag)
            .ok_or(Quality::Invalid)?;
        // The order is known only when every input is.
        for input in &self.inputs {
            if let Err(quality @ (Quality::Unread | Quality::CommLost | Quality::Stale | Quality::Refused)) =
                values.get(*input)
            {
                return Err(quality);
            }
        }
        let (newest, count) = (self.newest(values).ok_or(Quality::NotApplicable)?, self.slots.len());
        let backwards = (0..count).map(|step| (newest + count - step) % count);
        let slot = backwards
            .filter(|slot| self.is_used(*slot, values))
            .nth(age)
            .ok_or(Quality::NotApplicable)?;
        let slot = &self.slots[slot];
        values
            .get(if self.ordered[age].cause == tag {
                slot.cause
            } else {
                slot.time
            })
            .cloned()
    }
}
