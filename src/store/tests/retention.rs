use super::*;

const BRIEF: &str = "[history]\nretention = '1h'\nwrite_retention = '3h'\nevent_retention = '2h'";
const HOUR: i64 = 3_600_000;

async fn writes_and_events(site: &Site) -> [i64; 2] {
    [
        site.count("SELECT count(*) FROM writes").await,
        site.count("SELECT count(*) FROM events").await,
    ]
}

async fn fill(site: &Site) {
    site.read("pv", int(7));
    site.read("trip", Ok(Value::Bool(true)));
    for state in [WriteState::Confirmed, WriteState::Sent] {
        site.store
            .audit
            .insert_write(&write(Value::Int(1), state, site.now()), &[])
            .await
            .unwrap();
    }
    (0..300).for_each(|_| site.poll_channels());
    site.compact().await;
}

#[tokio::test]
async fn each_kind_expires_in_its_own_time_and_the_sample_in_force_stays() {
    let mut site = Site::new(BRIEF).await;
    fill(&site).await;
    let channel = site.all_history("ch1").await;
    site.pass(HOUR - 100_000);
    site.flush_and_upkeep().await;
    assert_eq!(site.all_history("ch1").await, channel[199..]);
    assert_eq!(site.count("SELECT count(*) FROM chunks").await, 20);

    for (chunks, others) in [(0, [2, 1]), (0, [2, 0]), (0, [1, 0])] {
        site.pass(HOUR * 5 / 6);
        site.flush_and_upkeep().await;
        assert_eq!(
            (
                site.count("SELECT count(*) FROM chunks").await,
                writes_and_events(&site).await
            ),
            (chunks, others)
        );
    }
    assert_eq!(site.all_history("ch1").await, channel[299..]);
    assert_eq!(site.all_history("pv").await, [(START, int(7))]);
    assert_eq!(site.restart(0).await.device("oven").state().alarms.active.len(), 1);
}

#[tokio::test]
async fn a_wrong_clock_expires_nothing() {
    let mut site = Site::open(Arc::new(TempDir::new().unwrap()), 0, BRIEF).await;
    fill(&site).await;
    let channel = site.history("ch1", 0, 300_000).await;
    for step in [START, 36_500 * DAY, -36_400 * DAY] {
        site.step(step);
        site.pass(400_000);
        site.flush_and_upkeep().await;
    }
    for pause in [3650 * DAY, -3600 * DAY] {
        site = site.restart(pause).await;
        site.flush_and_upkeep().await;
    }
    assert_eq!(
        (site.history("ch1", 0, 300_000).await, writes_and_events(&site).await),
        (channel, [2, 1])
    );
}

#[tokio::test]
async fn the_files_stop_growing_at_the_size_limit() {
    const LIMIT: u64 = 600_000;
    let mut site = Site::new("").await;
    site.store.reconfigure(HistoryConfig {
        max_size: LIMIT,
        ..configuration("").history
    });
    fill(&site).await;
    let mut largest = 0;
    for round in 0..200 {
        (0..100).for_each(|_| site.poll_channels());
        site.flush_and_upkeep().await;
        if round > 1 {
            largest = largest.max(file::size(&site.file()));
        }
    }
    assert!((LIMIT * 3 / 4..LIMIT * 11 / 10).contains(&largest), "{largest}");
    let channel = site.all_history("ch1").await;
    assert!((2000..15_000).contains(&channel.len()), "{}", channel.len());
    assert_eq!(
        channel[0].0,
        site.now() - 1000 * (channel.len() as i64 - 1),
        "what is left has no hole"
    );

    site.store.reconfigure(HistoryConfig {
        max_size: LIMIT / 2,
        ..configuration("").history
    });
    site.flush_and_upkeep().await;
    let site = site.restart(0).await;
    assert!(std::fs::metadata(site.file()).unwrap().len() <= LIMIT / 2);
    assert_eq!(
        (site.all_history("pv").await[0].clone(), writes_and_events(&site).await),
        ((START, int(7)), [2, 1])
    );
}

#[tokio::test]
async fn a_tag_that_seldom_changes_gets_no_row_for_each_change() {
    let mut site = Site::new("").await;
    for number in 0..30 {
        site.read("pv", int(number));
        site.pass(HOUR);
        site.flush_and_upkeep().await;
    }
    assert_eq!(
        site.count("SELECT (SELECT count(*) FROM chunks) + (SELECT count(*) FROM journal)")
            .await,
        0
    );
    assert_eq!(site.all_history("pv").await.len(), 30);
}

#[tokio::test]
async fn a_reader_that_blocks_the_log_is_reported_and_costs_no_history() {
    const LIMIT: u64 = 300_000;
    let mut site = Site::new("").await;
    site.store.reconfigure(HistoryConfig {
        max_size: LIMIT,
        ..configuration("").history
    });
    fill(&site).await;
    site.flush_and_upkeep().await;
    let oldest = site.all_history("ch1").await[0].clone();
    let mut outsider = file::connect_reader(&site.file()).await.unwrap();
    sqlx::raw_sql("BEGIN; SELECT count(*) FROM writes")
        .execute(&mut outsider)
        .await
        .unwrap();
    for _ in 0..30 {
        (0..200).for_each(|_| site.poll_channels());
        site.flush_and_upkeep().await;
    }
    let health = site.store.health();
    assert!(health.oversize.unwrap().contains("max_size") && health.fault.is_none());
    assert_eq!(site.all_history("ch1").await[0], oldest);

    file::close(Some(outsider)).await;
    for _ in 0..4 {
        site.poll_channels();
        site.flush_and_upkeep().await;
    }
    assert_eq!(site.store.health().oversize, None);
    assert!(
        file::size(&site.file()) < LIMIT * 11 / 10,
        "{}",
        file::size(&site.file())
    );
    assert_ne!(site.all_history("ch1").await[0], oldest);
}
