//! SIGKILL at random moments loses no write, and repeats none.

use std::time::Duration;

use crate::trial::{Trial, setting};

#[test]
fn every_write_ends_as_the_instruments_saw_it() {
    let mut trial = Trial::start(setting("TRIAL_SEED", 1), Duration::from_millis(40), None);
    // The last two make sure that the kills have met what they are for.
    let is_enough = |trial: &Trial| {
        trial.accepted() >= 200 && trial.kills >= 15 && trial.has_a_write("expired") && trial.has_a_write("unknown")
    };
    while !is_enough(&trial) {
        assert!(
            trial.kills < 200,
            "only {} writes were accepted, or none is expired or unknown",
            trial.accepted()
        );
        trial.run_and_kill(Duration::from_secs(2));
    }
    trial.finish();
}
