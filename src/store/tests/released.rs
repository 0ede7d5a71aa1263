//! A database that release 0.1 wrote. Every later release must read it as this one does, so never change it.
//!
//! Its oven was polled each second from `START` on. After 700 polls the journal was compacted, and after 720 the
//! gateway was killed.

use super::*;
use crate::model::EventKind;

const POLLS: i64 = 720;

/// What each tag read in that poll: every kind of value, in closed and open chunks and in the journal.
fn readings(poll: i64) -> [(&'static str, Reading); 7] {
    let float = |number: f64| Ok(Value::float(number).unwrap());
    [
        (
            "pv",
            if poll % 100 == 50 {
                Err(Quality::SensorOpen)
            } else {
                float((1800 + poll * poll % 97) as f64 / 10.0)
            },
        ),
        ("trip", Ok(Value::Bool(poll >= 710))),
        ("ch1", Ok(Value::Uint(u64::MAX - poll.unsigned_abs()))),
        ("ch2", int(i64::MIN + poll * 25)),
        ("ch3", float(1e-30 / (poll / 10 + 1) as f64)),
        (
            "ch4",
            Ok(Value::text(["stopped", "running", "prêt"][poll as usize / 5 % 3])),
        ),
        ("ch5", Err(Quality::ALL[2 + poll as usize / 30 % 12])),
    ]
}

fn stored_writes() -> [StoredWrite; 2] {
    let mut confirmed = write(Value::Float(180.5), WriteState::Confirmed, START + 1000);
    confirmed.record.id = 1;
    (confirmed.record.previous, confirmed.record.finished) = (Some(Value::Int(175)), Some(Time(START + 1200)));
    (confirmed.record.key, confirmed.attempts) = (Some("first".to_owned()), 1);
    let mut queued = write(Value::text("auto"), WriteState::Queued, START + 2000);
    (queued.record.id, queued.urgent) = (2, true);
    [confirmed, queued]
}

#[tokio::test]
async fn the_first_releases_database_is_read_in_full() {
    let folder = Arc::new(TempDir::new().unwrap());
    std::fs::write(
        file::path(folder.path()),
        include_bytes!("../../../tests/data/tagwire-0.1.db"),
    )
    .unwrap();
    let contents = check(&file::path(folder.path())).await.unwrap();
    assert_eq!(
        (contents.devices, contents.tags, contents.writes, contents.events),
        (2, 46, 2, 1)
    );

    let mut site = Site::open(folder, START + 3650 * DAY, "").await;
    for table in [
        "SELECT count(*) FROM chunks",
        "SELECT count(*) FROM open_chunks",
        "SELECT sum(samples) FROM journal",
    ] {
        assert!(site.count(table).await > 0, "{table}");
    }
    for _ in 0..2 {
        let mut samples = 0;
        for (position, (tag, last)) in readings(POLLS - 1).into_iter().enumerate() {
            let mut expected: Vec<_> = (0..POLLS)
                .map(|n| (START + n * 1000, readings(n)[position].1.clone()))
                .collect();
            expected.dedup_by(|later, earlier| later.1 == earlier.1);
            samples += expected.len();
            expected.push((START + POLLS * 1000, GAP));
            assert_eq!(site.all_history(tag).await, expected, "{tag}");
            assert_eq!(site.last_good(tag).map(|(value, _)| value), last.ok(), "{tag}");
        }
        assert_eq!(contents.samples, samples as u64);
        let whole = site
            .store
            .history
            .buckets("oven", "pv", Time(START), Time(START + DAY), Duration::from_hours(24))
            .await;
        let Bucket { min, max, .. } = whole.unwrap().remove(0);
        assert_eq!((min, max), (Some(Value::Int(180)), Some(Value::Float(189.6))));

        let raised = Time(START + 710_000);
        let (_, event) = site
            .store
            .events
            .list(&EventFilter {
                limit: 9,
                ..EventFilter::default()
            })
            .await
            .unwrap()
            .remove(0);
        assert_eq!(
            (event.time, event.kind, event.tag),
            (raised, EventKind::AlarmRaised, Some("trip".into()))
        );
        assert_eq!(
            site.device("oven").state().alarms.active.values().collect::<Vec<_>>(),
            [&raised]
        );
        let [confirmed, queued] = stored_writes();
        assert_eq!(
            site.store
                .audit
                .find_by_key("http", "first", Time(START))
                .await
                .unwrap(),
            Some(confirmed)
        );
        assert_eq!(site.store.audit.unfinished().await.unwrap(), [queued]);
        let cursor = site
            .store
            .saved_state
            .get("cursor")
            .await
            .unwrap()
            .unwrap()
            .parse()
            .unwrap();
        assert_eq!(site.missed(Cursor(cursor), site.store.replay.cursor()).await.len(), 120);

        // And once more, after this release has compacted it.
        site = site.restart(1000).await;
    }
}
