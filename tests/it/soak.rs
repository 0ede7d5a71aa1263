//! Everything goes wrong at once, for a long time. `tests/soak` runs it.

use std::time::{Duration, Instant};

use crate::harness::mosquitto::Mosquitto;
use crate::trial::{Trial, setting};

const MEMORY_SAMPLES: u32 = 60;
/// SQLite's page cache and the allocator's arenas may still be filling.
const ALLOWED_GROWTH_KIB: u64 = 2048;

#[test]
#[ignore = "takes 20 minutes; run tests/soak"]
fn soak() {
    let length = Duration::from_secs(60 * setting("SOAK_MINUTES", 20));
    let mut trial = Trial::start(
        setting("TRIAL_SEED", 1),
        Duration::from_millis(250),
        Some(Mosquitto::start()),
    );

    // A kill would hide a leak, so one process runs through the last three fifths.
    let start = Instant::now();
    while start.elapsed() < length * 2 / 5 {
        trial.run_and_kill(Duration::from_secs(30));
    }
    let pause = length * 3 / 5 / MEMORY_SAMPLES;
    let memory: Vec<u64> = (0..MEMORY_SAMPLES)
        .map(|_| {
            trial.run_for(pause);
            trial.memory_kib()
        })
        .collect();
    // The median of each sixth, since a snapshot for a client is a passing peak.
    let medians: Vec<u64> = memory.chunks(10).map(median).collect();
    println!("memory in KiB, by sixths of the last run: {medians:?}");
    trial.finish();
    assert!(medians[5] <= medians[2] + ALLOWED_GROWTH_KIB, "memory grew: {memory:?}");
}

fn median(samples: &[u64]) -> u64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() / 2]
}
