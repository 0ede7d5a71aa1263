//! Which changes of a number are large enough to be published and stored.

use std::collections::BTreeMap;

use crate::model::TagIndex;

/// The last announced value of each tag that has a deadband.
#[derive(Default)]
pub struct Deadbands(BTreeMap<TagIndex, f64>);

impl Deadbands {
    /// Whether `number` has moved by `deadband` or more since the last announcement. If so, it counts as announced.
    pub fn passes(&mut self, tag: TagIndex, number: f64, deadband: f64) -> bool {
        let announced = self.0.entry(tag).or_insert(number);
        let distance = (number - *announced).abs();
        // The tolerance keeps float noise from hiding a change of exactly one deadband.
        let passes = distance > 0.0 && distance >= deadband * (1.0 - 1e-9);
        if passes {
            *announced = number;
        }
        passes
    }

    /// `number` is announced whatever its distance from the last.
    pub fn restart(&mut self, tag: TagIndex, number: f64) {
        self.0.insert(tag, number);
    }
}
