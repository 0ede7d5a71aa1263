use super::*;

#[tokio::test]
async fn the_daemon_stops_with_an_error_when_the_write_queue_has_ended() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tagwire.toml");
    let data_dir = folder.path().join("data");
    std::fs::write(
        &path,
        format!("[gateway]\ndata_dir = {data_dir:?}\n[http]\nlisten = \"127.0.0.1:0\"\n"),
    )
    .unwrap();
    let daemon = Daemon::open(&path, config::load(&path, DRIVERS).unwrap(), Handle::current())
        .await
        .unwrap();

    // The daemon cannot tell a task that was closed behind its back from one that has panicked.
    let writes = daemon.gateway.writes.clone();
    let end_the_queue = |_| drop(tokio::spawn(async move { writes.close().await }));
    let running = daemon.run(end_the_queue, async || std::future::pending().await);
    let error = timeout(Duration::from_secs(60), running).await.unwrap().unwrap_err();
    assert_eq!(
        error.to_string(),
        "the write queue has stopped through an internal error; restart the gateway"
    );
}
