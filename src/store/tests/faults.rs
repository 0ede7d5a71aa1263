use std::fs;

use super::*;

async fn rejection(folder: &Path) -> String {
    Store::open(folder, configuration("").history).await.err().unwrap().0
}

/// The store refuses the folder, and leaves every file in it as it was.
async fn open_error_leaving_files_untouched(folder: &Path) -> String {
    let files = || {
        fs::read_dir(folder)
            .unwrap()
            .map(|file| fs::read(file.unwrap().path()).unwrap())
            .collect::<Vec<_>>()
    };
    let before = files();
    let rejection = rejection(folder).await;
    assert!(before == files(), "{rejection}");
    rejection
}

#[tokio::test]
async fn a_second_instance_is_refused() {
    let site = Site::new("").await;
    assert!(
        rejection(site.folder.path())
            .await
            .contains("in use by another tagwire")
    );
}

#[tokio::test]
async fn a_newer_or_foreign_database_is_refused_untouched() {
    for (change, expected) in [
        (
            "INSERT INTO _sqlx_migrations VALUES (9999, 'later', 0, true, x'00', 0)",
            "newer release",
        ),
        ("PRAGMA application_id = 0", "another program's"),
    ] {
        let site = Site::new("").await;
        site.sql(change).await;
        site.store.database.close().await;
        assert!(
            open_error_leaving_files_untouched(site.folder.path())
                .await
                .contains(expected),
            "{change}"
        );
    }
}

#[tokio::test]
async fn a_damaged_database_is_refused_untouched() {
    let site = Site::new("").await;
    (0..900).for_each(|_| site.poll_channels());
    site.store.close().await;
    let intact = fs::read(site.file()).unwrap();
    let overwritten = |range: std::ops::Range<usize>| {
        let mut bytes = intact.clone();
        bytes[range].fill(0xa5);
        bytes
    };
    let end = intact.len();
    let cut = |length: usize| intact[..length].to_vec();
    for bytes in [
        overwritten(0..100),
        overwritten(end - 8192..end),
        cut(end / 2),
        cut(1),
        b"some text".to_vec(),
    ] {
        fs::write(site.file(), bytes).unwrap();
        let rejection = open_error_leaving_files_untouched(site.folder.path()).await;
        assert!(
            rejection.contains("is damaged") && rejection.contains("restore a backup"),
            "{rejection}"
        );
    }
    fs::write(site.file(), "").unwrap();
    fs::write(site.folder.path().join("tagwire.db-wal"), "all that is left").unwrap();
    assert!(
        crate::store::check(&site.file())
            .await
            .unwrap_err()
            .0
            .contains("is damaged")
    );
    assert!(
        open_error_leaving_files_untouched(site.folder.path())
            .await
            .contains("is damaged")
    );
}

#[tokio::test]
async fn corruption_found_while_running_is_never_served_and_stops_all_writing() {
    let site = Site::new("").await;
    site.read("pv", int(1));
    site.flush().await;
    site.sql("UPDATE journal SET data = CAST(substr(data, 1, 4) || x'07' || substr(data, 6) AS BLOB)")
        .await;
    let error = site
        .store
        .history
        .samples("oven", "pv", Time(0), Time(START), 9)
        .await
        .unwrap_err();
    assert!(error.to_string().contains("fails its checksum"), "{error}");
    assert!(site.store.flusher.flush().await.is_err() && site.store.compactor.compact(None).await.is_err());
    assert!(site.store.health().fault.unwrap().contains("is damaged"));
    assert_eq!(site.count("SELECT count(*) FROM journal").await, 1);
}

#[tokio::test]
async fn a_full_disk_is_named_and_costs_nothing_if_it_is_brief() {
    let site = Site::new("").await;
    site.flush().await;
    (0..500).for_each(|_| site.poll_channels());
    site.read("trip", Ok(Value::Bool(true)));
    // The limit ends with its connection, as the store reconnects.
    site.sql("PRAGMA max_page_count = 1").await;
    assert!(site.store.flusher.flush().await.is_err());
    assert!(site.store.health().fault.unwrap().contains("free some space"));
    site.poll_channels();
    assert_eq!(site.all_history("ch1").await.len(), 501);

    site.flush().await;
    assert_eq!(site.store.health().fault, None);
    let site = site.kill(0).await;
    assert_eq!(
        (
            site.all_history("ch1").await.len(),
            site.count("SELECT count(*) FROM events").await
        ),
        (502, 1)
    );
}

#[tokio::test]
async fn a_long_fault_leaves_a_gap_and_takes_bounded_memory() {
    let site = Site::new("").await;
    site.read("ch1", int(7));
    let page = "x".repeat(1 << 16);
    for number in 0..200 {
        site.pass(1000);
        site.read("pv", Ok(Value::text(&format!("{page}{number}"))));
    }
    assert_eq!(
        (
            site.store.health().samples_dropped,
            site.store.buffer.lock().waiting >> 20
        ),
        (72, 8)
    );
    site.flush().await;
    site.pass(1000);
    site.read("ch1", int(8));
    let expected = [(0, int(7)), (129_000, GAP), (200_000, int(7)), (201_000, int(8))];
    assert_eq!(
        site.all_history("ch1").await,
        expected.map(|(millis, reading)| (START + millis, reading))
    );
}

#[tokio::test]
async fn no_write_is_stored_in_files_that_the_next_start_would_not_find() {
    let replace: fn(&Path) = |file| {
        fs::copy(file, file.with_extension("copy")).unwrap();
        fs::rename(file.with_extension("copy"), file).unwrap();
    };
    let delete_folder: fn(&Path) = |file| fs::remove_dir_all(file.parent().unwrap()).unwrap();
    let delete_log: fn(&Path) = |file| fs::remove_file(file::log_path(file)).unwrap();
    for change in [replace, delete_folder, delete_log, |file| {
        fs::remove_file(file).unwrap()
    }] {
        let site = Site::new("").await;
        let mut queued = write(Value::Int(1), WriteState::Queued, START);
        queued.record.id = site.store.audit.insert_write(&queued, &[]).await.unwrap();
        change(&site.file());
        queued.record.state = WriteState::Sent;
        let error = site
            .store
            .audit
            .save(&[], std::slice::from_ref(&queued))
            .await
            .unwrap_err();
        assert!(error.0.contains("deleted, moved or replaced"), "{error}");
        assert!(
            site.store.audit.insert_write(&queued, &[]).await.is_err() && site.store.flusher.flush().await.is_err()
        );
        assert_eq!(site.store.health().fault, Some(error.0));
    }
}

#[tokio::test]
async fn a_commit_fails_if_the_file_went_during_its_transaction() {
    let site = Site::new("").await;
    let db = site.store.database.writer().await.unwrap();
    fs::remove_file(site.file()).unwrap();
    assert!(site.store.database.finish_write(db, Ok(())).is_err());
}

#[tokio::test]
async fn a_folder_that_is_moved_back_loses_nothing() {
    let site = Site::new("").await;
    let elsewhere = site.folder.path().with_extension("moved");
    fs::rename(site.folder.path(), &elsewhere).unwrap();
    site.read("pv", int(1));
    let flushed = site.store.flusher.flush().await;
    fs::rename(&elsewhere, site.folder.path()).unwrap();
    assert!(flushed.is_err());
    site.flush().await;
    assert_eq!(site.store.health().fault, None);
    assert_eq!(site.kill(0).await.all_history("pv").await[0], (START, int(1)));
}
