use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::*;

/// The time-weighted mean, the lowest and the highest of each step, the slow way.
fn plain_steps(samples: &[(i64, Reading)], from: i64, to: i64, step: i64) -> Vec<Option<[f64; 3]>> {
    let one = |start: i64| {
        let (mut integral, mut millis, mut min, mut max) = (0.0, 0.0, f64::MAX, f64::MIN);
        for (index, (time, reading)) in samples.iter().enumerate() {
            let next = samples.get(index + 1).map_or(to, |next| next.0);
            let held = (next.min(start + step).min(to) - start.max(*time)) as f64;
            if let (Some(number), true) = (reading.as_ref().ok().and_then(Value::as_f64), held > 0.0) {
                (integral, millis, min, max) = (
                    integral + number * held,
                    millis + held,
                    number.min(min),
                    number.max(max),
                );
            }
        }
        (millis > 0.0).then_some([integral / millis, min, max])
    };
    (from..to).step_by(step as usize).map(one).collect()
}

#[tokio::test]
async fn answers_are_the_same_wherever_the_samples_lie() {
    check_answers(50).await;
}

#[tokio::test]
async fn answers_are_the_same_from_chunks_of_numbers_alone() {
    check_answers(5000).await;
}

/// About one reading in `fault_odds` is not good.
async fn check_answers(fault_odds: u32) {
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]);
    let mut site = Site::new("").await;
    let first_cursor = site.store.replay.cursor();
    let mut expected: Vec<(i64, Reading)> = Vec::new();
    for _ in 0..40 {
        for _ in 0..random.random_range(1..400) {
            site.pass(random.random_range(1..2000));
            let reading = match random.random_range(0..fault_odds) {
                0 => Err(Quality::SensorOpen),
                _ => Ok(Value::float(f64::from(random.random_range(-300..300)) / 10.0).unwrap()),
            };
            if expected.last().is_none_or(|(_, last)| *last != reading) {
                expected.push((site.now(), reading.clone()));
            }
            site.read("pv", reading);
        }
        site.pass(5);
        match random.random_range(0..8) {
            0 | 1 => site.flush().await,
            2..=4 => site.compact().await,
            5 => {
                expected.push((site.now(), GAP));
                site = site.restart(60_000).await;
            }
            6 => {
                site.flush().await;
                expected.push((site.now(), GAP));
                site = site.kill(60_000).await;
            }
            _ => {}
        }
        assert_eq!(site.all_history("pv").await, expected);

        let from = expected[random.random_range(0..expected.len())].0 + random.random_range(0..2);
        let to = random.random_range(from..=site.now().max(from));
        let in_force = expected.partition_point(|(time, _)| *time <= from) - 1;
        let wanted = &expected[in_force..expected.partition_point(|(time, _)| *time <= to)];
        if wanted[0].1 != GAP {
            assert_eq!(site.history("pv", from, to).await, wanted);
        }

        let step = random.random_range(20_000..2_000_000);
        let every = Duration::from_millis(step as u64);
        let buckets = site
            .store
            .history
            .buckets("oven", "pv", Time(from), Time(to), every)
            .await
            .unwrap();
        let steps = plain_steps(&expected, from, to, step);
        assert!(from == to || buckets.len() == steps.len());
        for (bucket, wanted) in buckets.into_iter().zip(steps) {
            assert_eq!(bucket.quality == Quality::Good, wanted.is_some(), "{bucket:?}");
            for (found, wanted) in [bucket.value, bucket.min, bucket.max]
                .into_iter()
                .zip(wanted.into_iter().flatten())
            {
                assert!((found.unwrap().as_f64().unwrap() - wanted).abs() < 1e-9);
            }
        }
    }
    assert!(site.count("SELECT count(*) FROM chunks").await > 5);
    let missed = site.missed(first_cursor, site.store.replay.cursor()).await;
    let replayed: Vec<_> = missed
        .into_iter()
        .map(|missed| (missed.time.0, missed.changes[0].1.clone()))
        .collect();
    expected.retain(|(_, reading)| *reading != GAP);
    assert_eq!(replayed, expected);
}

#[tokio::test]
async fn a_kill_costs_only_what_was_not_flushed() {
    let site = Site::new("").await;
    site.read("pv", int(1));
    site.pass(5000);
    site.flush().await;
    site.pass(1000);
    site.read("pv", int(2));
    let site = site.kill(4000).await;
    assert_eq!(site.last_good("pv"), Some((Value::Int(1), START)));
    site.read("pv", int(1));
    assert_eq!(
        site.all_history("pv").await,
        [(START, int(1)), (START + 5000, GAP), (START + 10_000, int(1))]
    );
}

#[tokio::test]
async fn compaction_that_is_cut_short_repeats_and_loses_nothing() {
    let site = Site::new("").await;
    let start = site.store.replay.cursor();
    for number in 0..300 {
        site.pass(10);
        site.read_all("pump", [(0, int(number))]);
        site.read_all("oven", [(0, int(number))]);
    }
    site.flush().await;
    site.store.compactor.compact(Some(Instant::now())).await.unwrap();
    assert_eq!(site.count("SELECT count(*) FROM devices WHERE compacted > 0").await, 1);
    let site = site.kill(1000).await;
    assert_eq!(site.missed(start, site.store.replay.cursor()).await.len(), 600);
    site.compact().await;
    assert_eq!(site.count("SELECT count(*) FROM journal").await, 0);
    assert_eq!(site.missed(start, site.store.replay.cursor()).await.len(), 600);
}

#[tokio::test]
async fn a_tag_keeps_its_history_when_the_configuration_changes() {
    let site = Site::new("").await;
    site.read("ch2", int(2));
    site.read("ch3", int(3));
    site.pass(1000);
    site.reload("exclude = ['pv', 'ch2']").await;
    assert_eq!(site.last_good("ch3"), Some((Value::Int(3), START)));
    site.pass(1000);
    site.read("ch3", int(4));
    site.pass(1000);
    site.store.devices.detach(&[site.device("oven")]);
    site.read("ch3", int(5));
    site.pass(1000);
    assert_eq!(site.all_history("ch2").await, [(START, int(2)), (START + 1000, GAP)]);
    let expected = [
        (START, int(3)),
        (START + 1000, GAP),
        (START + 2000, int(4)),
        (START + 3000, GAP),
    ];
    assert_eq!(site.restart(0).await.all_history("ch3").await, expected);
}

#[tokio::test]
async fn steps_of_text_booleans_and_trouble() {
    let site = Site::new("").await;
    let readings = [
        Ok(Value::text("idle")),
        Ok(Value::text("running")),
        Err(Quality::CommLost),
        Err(Quality::Stale),
    ];
    for (index, reading) in readings.into_iter().enumerate() {
        site.read("pv", reading);
        site.read("trip", Ok(Value::Bool(index == 0)));
        site.pass(500);
    }
    site.compact().await;
    let steps = async |tag| {
        let buckets = site.store.history.buckets(
            "oven",
            tag,
            Time(START - 1000),
            Time(START + 2000),
            Duration::from_secs(1),
        );
        buckets
            .await
            .unwrap()
            .into_iter()
            .map(|bucket| bucket.value.ok_or(bucket.quality))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        steps("pv").await,
        [GAP, Ok(Value::text("running")), Err(Quality::Stale)]
    );
    assert_eq!(steps("trip").await, [GAP, Ok(Value::Float(0.5)), int(0)]);
    assert_eq!(steps("ch1").await, [GAP; 3]);
}

#[tokio::test]
async fn too_many_samples_are_refused() {
    let site = Site::new("").await;
    (0..600).for_each(|_| site.poll_channels());
    site.compact().await;
    let history = |max| {
        site.store
            .history
            .samples("oven", "ch1", Time(0), Time(site.now()), max)
    };
    assert!(matches!(history(599).await, Err(HistoryError::TooMany(599))));
    assert_eq!(history(600).await.unwrap().len(), 600);
}

#[tokio::test]
async fn a_stepping_clock_keeps_history_sorted_and_backfill_in_order() {
    let site = Site::open(Arc::new(TempDir::new().unwrap()), 0, "").await;
    let start = site.store.replay.cursor();
    for (number, step) in [(1, START), (2, -DAY), (3, 2 * DAY), (4, 0)] {
        site.pass(100);
        site.read("pv", int(number));
        site.pass(100);
        site.step(step);
    }
    site.compact().await;
    let times = [100, START + 300, START - DAY + 500, START + DAY + 700];
    let missed = site.missed(start, site.store.replay.cursor()).await;
    assert_eq!(missed.iter().map(|missed| missed.time.0).collect::<Vec<_>>(), times);
    let history = site.all_history("pv").await;
    assert!(history.is_sorted_by_key(|(time, _)| *time));
    assert!(
        times
            .into_iter()
            .zip(1..)
            .all(|(time, number)| history.contains(&(time, int(number)))),
        "{history:?}"
    );
    assert_eq!(
        site.history("pv", site.now() - 10, site.now()).await,
        [(times[3], int(4))]
    );
}

#[tokio::test]
async fn backfill_replays_live_tags_between_two_cursors() {
    let site = Site::new("").await;
    site.poll_channels();
    site.pass(1);
    let from = site.store.replay.cursor();
    // A long quiet spell widens the window, and the busy one after it must narrow it again.
    site.pass(DAY);
    (0..4000).for_each(|_| site.poll_channels());
    site.read("limit", int(5));
    site.compact().await;
    site.pass(1);
    let until = site.store.replay.cursor();
    site.poll_channels();
    let missed = site.missed(from, until).await;
    assert_eq!(missed.len(), 4000);
    for (missed, second) in missed.iter().zip(2..) {
        assert_eq!((&*missed.device, missed.changes.len()), ("oven", 20));
        assert_eq!(missed.time.0, START + DAY + 1 + second * 1000);
    }
}

#[tokio::test]
async fn a_cursor_skips_nothing_within_a_millisecond_or_after_a_kill() {
    let site = Site::new("").await;
    let values = |missed: Vec<ChangeSet>| {
        missed
            .into_iter()
            .map(|missed| missed.changes[0].1.clone())
            .collect::<Vec<_>>()
    };
    site.read("pv", int(1));
    let between = site.store.replay.cursor();
    site.read("pv", int(2));
    assert_eq!(values(site.missed(Cursor(0), between).await)[0], int(1));
    site.pass(1);
    assert!(values(site.missed(between, site.store.replay.cursor()).await).contains(&int(2)));

    site.pass(3000);
    site.read("pv", int(3));
    let noted = site.store.replay.cursor();
    site.store.saved_state.set("cursor", "any text").await.unwrap();
    let site = site.kill(0).await;
    site.read("pv", int(4));
    assert_eq!(
        site.store.saved_state.get("cursor").await.unwrap().as_deref(),
        Some("any text")
    );
    assert_eq!(values(site.missed(noted, site.store.replay.cursor()).await), [int(4)]);
}
