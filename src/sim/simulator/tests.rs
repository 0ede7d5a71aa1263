//! The ways to run the simulator: a slice for CI, a long run, and one seed's story.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::faults::Fault;
use super::judge::{Breach, Finding};
use super::run;
use super::site::Transport;
use super::story::Story;
use super::totals::Totals;
use crate::model::WriteState;

const SEEDS_IN_CI: u64 = 100;
const MIN_DAMAGED_EXCHANGES: u64 = 1_000_000;
const MIN_KILLS: u64 = 10_000;
/// A long run gives up after so many seeds have failed.
const MAX_FAILURES: usize = 200;
const LINES_OF_STORY_SHOWN: usize = 60;

#[derive(Default)]
struct Results {
    totals: Totals,
    failures: BTreeMap<u64, Finding>,
}

impl Results {
    /// Runs the seeds from `first` on, on every core, for as long as `goes_on` says.
    fn gather(first: u64, goes_on: impl Fn(u64, &Self) -> bool + Sync) -> Self {
        let (results, next) = (Mutex::new(Self::default()), AtomicU64::new(first));
        let work = || {
            while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|it| goes_on(*it, &results.lock()))
            {
                let run = std::panic::catch_unwind(|| run(seed, Story::silent()));
                let run = run.unwrap_or_else(|_| panic!("seed {seed} has made the simulator panic"));
                if let Some(finding) = &run.finding {
                    println!("seed {seed} fails: {finding}");
                }
                let mut results = results.lock();
                results.totals.add(run.totals);
                results.failures.extend(run.finding.map(|finding| (seed, finding)));
            }
        };
        std::thread::scope(|scope| {
            (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| drop(scope.spawn(work)));
        });
        results.into_inner()
    }

    /// Lists a few seeds for each kind of breach, and tells how the first one ended.
    fn assert_no_failures(&self) {
        println!("{}", self.totals);
        let Some(first) = self.failures.keys().next() else {
            return;
        };
        println!(
            "\nThe end of seed {first}:\n{}\n",
            run(*first, Story::spoken()).story.ending(LINES_OF_STORY_SHOWN)
        );
        for breach in Breach::ALL {
            let failures: Vec<_> = self
                .failures
                .iter()
                .filter(|(_, finding)| finding.breach == *breach)
                .collect();
            for (seed, finding) in failures.iter().take(5) {
                println!("seed {seed}, one of {}: {finding}", failures.len());
            }
        }
        panic!(
            "{} seeds have failed; `tests/simulate --replay {first}` tells the whole story",
            self.failures.len()
        );
    }
}

fn seed_from_environment() -> u64 {
    std::env::var("SIMULATOR_SEED")
        .expect("SIMULATOR_SEED is set")
        .parse()
        .expect("SIMULATOR_SEED is a number")
}

#[test]
fn the_promises_hold_through_every_kind_of_fault() {
    let results = Results::gather(0, |seed, _| seed < SEEDS_IN_CI);
    results.assert_no_failures();

    let Totals {
        faults, outcomes, met, ..
    } = &results.totals;
    for fault in Fault::ALL {
        assert!(
            faults.get(fault).is_some_and(|count| *count >= 5),
            "too few of: {fault}"
        );
    }
    for state in WriteState::ALL.iter().filter(|state| state.is_final()) {
        assert!(outcomes.contains_key(state), "no write ended as {state}");
    }
    let profiles = [
        "map",
        "profile",
        "mps3000",
        "mm453",
        "mpt91",
        "mpt91-modbus",
        "mrs01",
        "mlc9000",
    ];
    let names = Transport::ALL
        .iter()
        .map(|transport| transport.name())
        .chain(profiles)
        .map(str::to_owned);
    for name in names.chain((1..=11).map(|code| format!("exception {code:02}"))) {
        assert!(met.contains_key(&name), "never met: {name}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..4 {
        let [first, second, silent] = [Story::spoken(), Story::spoken(), Story::silent()].map(|story| run(seed, story));
        assert!(first.story.to_string().lines().count() > 100);
        assert!(first.story == second.story, "seed {seed} has two stories");
        assert_eq!(
            first.totals, silent.totals,
            "telling the story of seed {seed} changes it"
        );
    }
}

#[test]
#[ignore = "tests/simulate runs it"]
fn long_run() {
    let results = Results::gather(seed_from_environment(), |_, Results { totals, failures }| {
        failures.len() < MAX_FAILURES
            && (totals.damaged_exchanges() < MIN_DAMAGED_EXCHANGES || totals.kills() < MIN_KILLS)
    });
    results.assert_no_failures();
}

#[test]
#[ignore = "tests/simulate --replay runs it"]
fn replay() {
    let run = run(seed_from_environment(), Story::spoken());
    println!("{}\n\n{}", run.story, run.totals);
    assert_eq!(run.finding, None);
}
