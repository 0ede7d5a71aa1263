use axum::body::Bytes;
use tokio::sync::mpsc;

use super::*;
use crate::api::Snapshot;
use crate::config::DeviceConfig;
use crate::model::{Moment, TagReading, TagReport, Value};
use crate::profile::{self, Profile, Site};
use crate::south::instruments::DRIVERS;

/// One oven, and a client whose stream has subscribed but not yet run.
struct Fixture {
    plant: Arc<Plant>,
    oven: Arc<Device>,
    chunks: mpsc::Receiver<Bytes>,
    unread: Vec<u8>,
}

impl Fixture {
    fn new() -> Self {
        let profile = Profile::from_toml(&profile::built_in("mpt91").unwrap(), &Site::default(), DRIVERS).unwrap();
        let second = Duration::from_secs(1);
        let oven = Arc::new(Device::new(Arc::new(DeviceConfig {
            id: "oven".into(),
            name: "Oven".to_owned(),
            bus: "line".into(),
            profile_name: "mpt91".to_owned(),
            profile: Arc::new(profile),
            address: 1,
            interval: second,
            settings_interval: second,
            timeout: second,
            extra_gap: Duration::ZERO,
            writable: Default::default(),
        })));
        let plant = Arc::new(Plant::default());
        plant.set_layout(&[], std::slice::from_ref(&oven));
        let hub = Hub::new(plant.clone());
        let (sink, chunks) = Sink::new();
        tokio::spawn(TagStream::new(plant.clone(), &hub, Selection::default()).run(EventWriter::new(sink)));
        Self {
            plant,
            oven,
            chunks,
            unread: Vec::new(),
        }
    }

    fn measure(&self, pv: i64) {
        let tag = self.oven.profile().find("pv").unwrap();
        let reading = TagReading {
            tag,
            reading: Ok(Value::Int(pv)),
            answered: true,
            ours: false,
        };
        self.oven.apply(
            &self.plant,
            TagReport {
                readings: vec![reading],
                metas: Vec::new(),
            },
            Moment::now(),
        );
    }

    async fn block(&mut self) -> String {
        loop {
            if let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") {
                return String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap();
            }
            self.unread.extend(self.chunks.recv().await.unwrap());
        }
    }

    async fn expect<T: serde::de::DeserializeOwned>(&mut self, name: &str) -> T {
        let block = self.block().await;
        let data = block.strip_prefix(&format!("event: {name}\ndata: "));
        serde_json::from_str(data.unwrap_or_else(|| panic!("wanted {name}, got {block}"))).unwrap()
    }

    /// Reads a round of snapshots, and returns the `pv` in it.
    async fn round(&mut self) -> Option<Value> {
        let snapshot: Snapshot = self.expect("snapshot").await;
        assert_eq!(self.expect::<Ready>("ready").await.devices, ["oven"]);
        snapshot.tags.into_iter().find(|tag| tag.tag == "pv").unwrap().value
    }

    async fn change(&mut self) -> Option<Value> {
        self.expect::<Vec<TagChange>>("tags").await.remove(0).value
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_that_the_snapshot_shows_is_not_sent_after_it() {
    let mut fixture = Fixture::new();
    fixture.measure(1);
    fixture.measure(2);
    assert_eq!(fixture.round().await, Some(Value::Int(2)));
    fixture.measure(3);
    assert_eq!(fixture.change().await, Some(Value::Int(3)));
}

#[tokio::test(start_paused = true)]
async fn a_slow_client_is_told_and_gets_a_fresh_snapshot() {
    let mut fixture = Fixture::new();
    assert_eq!(fixture.round().await, None);
    let changes = 3 * MAX_BACKLOG as i64;
    (1..=changes).for_each(|pv| fixture.measure(pv));
    assert_eq!(fixture.expect::<Lagged>("lagged").await.missed, changes as u64);
    assert_eq!(fixture.round().await, Some(Value::Int(changes)));
    fixture.measure(-1);
    assert_eq!(fixture.change().await, Some(Value::Int(-1)));
}

#[tokio::test(start_paused = true)]
async fn a_quiet_stream_has_a_heartbeat() {
    let mut fixture = Fixture::new();
    fixture.round().await;
    let began = Instant::now();
    assert_eq!([fixture.block().await, fixture.block().await], [":\n\n", ":\n\n"]);
    assert_eq!(began.elapsed(), 2 * HEARTBEAT_INTERVAL);
}
