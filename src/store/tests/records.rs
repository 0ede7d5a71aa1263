use super::*;
use crate::live::DeviceStatus;
use crate::model::EventKind;

async fn events(site: &Site) -> Vec<EventKind> {
    let events = site
        .store
        .events
        .list(&EventFilter {
            limit: 100,
            ..EventFilter::default()
        })
        .await
        .unwrap();
    events.into_iter().rev().map(|(_, event)| event.kind).collect()
}

#[tokio::test]
async fn the_last_good_value_keeps_the_time_of_its_last_answer() {
    let site = Site::new("").await;
    let huge = Value::Uint(u64::MAX);
    for _ in 0..3 {
        site.pass(1000);
        site.read("pv", Ok(huge.clone()));
        site.read("ch1", Ok(Value::Float(23.4)));
    }
    site.pass(1000);
    site.read("pv", Err(Quality::CommLost));
    site.flush().await;
    let site = site.kill(1000).await;
    assert_eq!(site.last_good("pv"), Some((huge.clone(), START + 3000)));
    assert_eq!(site.last_good("ch1"), Some((Value::Float(23.4), START + 1000)));

    site.read("ch1", Ok(Value::text("auto")));
    site.pass(1000);
    site.read("ch1", Ok(Value::text("auto")));
    let site = site.restart(1000).await.restart(1000).await;
    assert_eq!(site.last_good("pv"), Some((huge, START + 3000)));
    assert_eq!(site.last_good("ch1"), Some((Value::text("auto"), START + 6000)));
    assert_eq!(
        (site.last_good("ch2"), site.device("oven").state().tags[0].value()),
        (None, None)
    );
}

#[tokio::test]
async fn a_restart_invents_no_event_and_loses_no_change() {
    use EventKind::*;
    let set_status = |site: &Site, status| {
        site.device("pump")
            .set_status(&site.plant, status, "", Time(site.now()))
    };
    let site = Site::new("").await;
    site.read("trip", Ok(Value::Bool(true)));
    set_status(&site, DeviceStatus::Offline);
    site.store.events.flush().await.unwrap();

    let site = site.kill(1000).await;
    site.reload("").await;
    assert_eq!(site.device("pump").state().offline_since, Some(Time(START)));
    assert_eq!(
        site.device("oven").state().alarms.active.values().collect::<Vec<_>>(),
        [&Time(START)]
    );
    site.read("trip", Ok(Value::Bool(true)));
    set_status(&site, DeviceStatus::Offline);
    assert_eq!(events(&site).await, [AlarmRaised, DeviceOffline]);

    let site = site.restart(1000).await;
    site.read("trip", Ok(Value::Bool(false)));
    set_status(&site, DeviceStatus::Online);
    assert_eq!(
        events(&site).await,
        [AlarmRaised, DeviceOffline, AlarmCleared, DeviceOnline]
    );
    site.read("trip", Ok(Value::Bool(true)));
    site.reload("exclude = ['trip']").await;
    assert_eq!(site.restart(0).await.count("SELECT count(*) FROM conditions").await, 0);
}

#[tokio::test]
async fn events_are_filtered_alike_in_memory_and_on_disk() {
    let site = Site::new("").await;
    for number in 0..4 {
        site.read("trip", Ok(Value::Bool(number % 2 == 0)));
        site.read("limit", int(number));
        site.pass(1000);
    }
    let all = EventFilter {
        limit: 9,
        ..EventFilter::default()
    };
    for _ in 0..2 {
        for (filter, ids) in [
            (
                EventFilter {
                    limit: 2,
                    ..all.clone()
                },
                &[7, 6][..],
            ),
            (
                EventFilter {
                    before: Some(3),
                    ..all.clone()
                },
                &[2, 1],
            ),
            (
                EventFilter {
                    device: Some("pump".to_owned()),
                    ..all.clone()
                },
                &[],
            ),
            (
                EventFilter {
                    tag: Some("limit".to_owned()),
                    ..all.clone()
                },
                &[7, 5, 3],
            ),
            (
                EventFilter {
                    kind: Some(EventKind::AlarmRaised),
                    ..all.clone()
                },
                &[4, 1],
            ),
            (
                EventFilter {
                    from: Some(Time(START + 1000)),
                    to: Some(Time(START + 2000)),
                    ..all.clone()
                },
                &[5, 4, 3, 2],
            ),
        ] {
            let found = site.store.events.list(&filter).await.unwrap();
            assert_eq!(found.iter().map(|(id, _)| *id).collect::<Vec<_>>(), ids, "{filter:?}");
        }
        site.flush().await;
    }
}

#[tokio::test]
async fn write_records_are_on_disk_when_the_call_returns() {
    let site = Site::new("").await;
    let mut first = write(Value::Uint(u64::MAX), WriteState::Queued, START);
    first.record.key = Some("key".to_owned());
    first.record.id = site.store.audit.insert_write(&first, &[]).await.unwrap();
    (first.record.state, first.record.finished) = (WriteState::Superseded, Some(Time(START + 1)));
    let mut second = write(Value::text("13"), WriteState::Queued, START + 1);
    second.record.id = site.store.audit.insert_write(&second, &[first.clone()]).await.unwrap();
    (second.record.state, second.record.previous, second.attempts) = (WriteState::Sent, Some(Value::Float(0.1)), 1);
    site.store.audit.save(&[], &[second.clone()]).await.unwrap();

    let site = site.kill(1000).await;
    let store = &site.store;
    assert_eq!(store.audit.unfinished().await.unwrap(), [second.clone()]);
    assert_eq!(
        (store.audit.get(1).await.unwrap(), store.audit.get(3).await.unwrap()),
        (Some(first.clone()), None)
    );
    assert_eq!(
        store.audit.find_by_key("http", "key", Time(START)).await.unwrap(),
        Some(first.clone())
    );
    assert_eq!(store.audit.find_by_key("mqtt", "key", Time(START)).await.unwrap(), None);
    assert_eq!(
        store.audit.find_by_key("http", "key", Time(START + 1)).await.unwrap(),
        None
    );
    let all = WriteFilter {
        limit: 9,
        ..WriteFilter::default()
    };
    assert_eq!(
        store.audit.list(&all).await.unwrap(),
        [second.record.clone(), first.record.clone()]
    );
    for filter in [
        WriteFilter {
            before: Some(2),
            ..all.clone()
        },
        WriteFilter {
            to: Some(Time(START)),
            ..all.clone()
        },
        WriteFilter {
            state: Some(WriteState::Superseded),
            device: Some("oven".to_owned()),
            ..all.clone()
        },
    ] {
        assert_eq!(
            store.audit.list(&filter).await.unwrap(),
            [first.record.clone()],
            "{filter:?}"
        );
    }
}

#[tokio::test]
async fn a_clock_that_jumps_ahead_forgets_no_idempotency_key() {
    let site = Site::new("").await;
    let mut keyed = write(Value::Int(1), WriteState::Confirmed, 0);
    keyed.record.key = Some("key".to_owned());
    site.store.audit.insert_write(&keyed, &[]).await.unwrap();
    site.step(2 * DAY);
    assert!(
        site.store
            .audit
            .find_by_key("http", "key", Time(site.now() - DAY))
            .await
            .unwrap()
            .is_some()
    );
    site.pass(DAY + 1000);
    assert!(
        site.store
            .audit
            .find_by_key("http", "key", Time(site.now() - DAY))
            .await
            .unwrap()
            .is_none()
    );
}

#[tokio::test]
async fn a_history_query_holds_up_no_write() {
    let site = Site::new("").await;
    let _query = site.store.database.reader().await.unwrap();
    let id = site
        .store
        .audit
        .insert_write(&write(Value::Int(1), WriteState::Queued, START), &[])
        .await
        .unwrap();
    assert!(site.store.audit.get(id).await.unwrap().is_some());
}

#[tokio::test]
async fn a_final_state_is_never_overwritten() {
    let site = Site::new("").await;
    let mut stored = write(Value::Int(1), WriteState::Confirmed, START);
    stored.record.id = site.store.audit.insert_write(&stored, &[]).await.unwrap();
    let mut revived = stored.clone();
    revived.record.state = WriteState::Sent;
    site.store.audit.save(&[], &[revived]).await.unwrap();
    assert_eq!(site.store.audit.get(1).await.unwrap(), Some(stored));
}

#[tokio::test]
async fn rejections_displace_only_older_rejections() {
    let site = Site::new("[history]\nmax_size = '1MB'").await;
    site.store
        .audit
        .insert_write(&write(Value::Int(1), WriteState::Confirmed, START), &[])
        .await
        .unwrap();
    assert_eq!(site.store.audit.room_for_rejections().await.unwrap(), 15 * 2048);
    let rejection = Some(crate::model::RejectionKind::Invalid);
    let refused = StoredWrite {
        rejection,
        ..write(Value::Int(2), WriteState::Rejected, START)
    };
    site.store.audit.save(&vec![refused; 100], &[]).await.unwrap();
    let kept = site
        .store
        .audit
        .list(&WriteFilter {
            limit: 999,
            ..WriteFilter::default()
        })
        .await
        .unwrap();
    assert!(kept.iter().map(|record| record.id).eq((87..=101).rev().chain([1])));
    assert_eq!(site.store.audit.room_for_rejections().await.unwrap(), 0);
}
