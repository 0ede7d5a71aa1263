//! A store on a real file, with a clock that the tests set.

mod faults;
mod history;
mod month;
mod records;
mod released;
mod retention;

use std::path::PathBuf;

use tempfile::TempDir;

use super::upkeep::UpkeepTimes;
use super::*;
use crate::config::{self, Config};
use crate::live::{Device, Plant};
use crate::model::source::Source;
use crate::model::{Quality, Reading, TagReading, TagReport, Time, Value, WriteRecord, WriteState};
use crate::south::instruments::DRIVERS;

/// 2026-01-05T10:00:00Z.
const START: i64 = 1_767_607_200_000;
const DAY: i64 = 86_400_000;

const PROFILE: &str = r#"
    [repeat]
    n = { from = 1, to = 20 }
    [[tag]]
    name = "pv"
    address = 0
    unit = "°C"
    [[tag]]
    name = "trip"
    address = 1
    boolean = true
    alarm = true
    [[tag]]
    name = "limit"
    kind = "setting"
    address = 2
    [[tag]]
    name = "ch{n}"
    address = 3
"#;

/// The devices `oven` and `pump`. `more` follows the last one's keys.
fn configuration(more: &str) -> Config {
    let device = |id, address| format!("[device.{id}]\nbus = 'net'\nprofile = 'test.toml'\naddress = {address}\n");
    let text = format!(
        "[bus.net]\ntcp = '127.0.0.1:1'\n{}{}{more}",
        device("pump", 1),
        device("oven", 2)
    );
    let profile = Source {
        name: "test.toml".to_owned(),
        text: PROFILE.to_owned(),
    };
    config::parse(
        &Source {
            name: "tagwire.toml".to_owned(),
            text,
        },
        &[profile],
        DRIVERS,
    )
    .unwrap()
}

struct Site {
    folder: Arc<TempDir>,
    clock: Arc<Mutex<Moment>>,
    store: Arc<Store>,
    plant: Plant,
    last_done: UpkeepTimes,
    more: String,
}

impl Site {
    async fn new(more: &str) -> Self {
        Self::open(Arc::new(TempDir::new().unwrap()), START, more).await
    }

    async fn open(folder: Arc<TempDir>, time: i64, more: &str) -> Self {
        let clock = Arc::new(Mutex::new(Moment {
            instant: Instant::now(),
            time: Time(time),
        }));
        let (config, shared_clock) = (configuration(more), clock.clone());
        let store = Store::open_idle(folder.path(), config.history, Box::new(move || *shared_clock.lock()))
            .await
            .unwrap();
        let plant = Plant::default();
        plant.listen(store.clone());
        let site = Self {
            folder,
            clock,
            store,
            plant,
            last_done: UpkeepTimes::default(),
            more: more.to_owned(),
        };
        site.reload(more).await;
        site
    }

    /// Replaces both devices.
    async fn reload(&self, more: &str) {
        let devices: Vec<_> = configuration(more)
            .devices
            .into_iter()
            .map(Device::new)
            .map(Arc::new)
            .collect();
        self.store.devices.attach(&devices).await;
        self.plant.set_layout(&[], &devices);
    }

    /// Starts again after `pause` milliseconds, with only what was on disk.
    async fn kill(self, pause: i64) -> Self {
        self.store.database.close().await;
        Self::open(self.folder.clone(), self.now() + pause, &self.more).await
    }

    async fn restart(self, pause: i64) -> Self {
        self.store.close().await;
        self.kill(pause).await
    }

    fn file(&self) -> PathBuf {
        file::path(self.folder.path())
    }

    fn now(&self) -> i64 {
        self.clock.lock().time.0
    }

    fn pass(&self, millis: i64) {
        let mut clock = self.clock.lock();
        clock.instant += Duration::from_millis(millis.unsigned_abs());
        clock.time.0 += millis;
    }

    /// Moves the wall clock alone.
    fn step(&self, millis: i64) {
        self.store.buffer.tick();
        self.clock.lock().time.0 += millis;
        self.store.buffer.tick();
    }

    fn device(&self, id: &str) -> Arc<Device> {
        self.plant.device(id).unwrap()
    }

    fn read_all(&self, device: &str, readings: impl IntoIterator<Item = (usize, Reading)>) {
        let tag_reading = |(tag, reading): (usize, Reading)| TagReading {
            tag,
            answered: reading.is_ok(),
            reading,
            ours: false,
        };
        let report = TagReport {
            readings: readings.into_iter().map(tag_reading).collect(),
            metas: Vec::new(),
        };
        let now = *self.clock.lock();
        self.device(device).apply(&self.plant, report, now);
    }

    /// The oven's tag is read.
    fn read(&self, tag: &str, reading: Reading) {
        self.read_all("oven", [(self.device("oven").profile().find(tag).unwrap(), reading)]);
    }

    /// A second passes, and all the oven's channels change.
    fn poll_channels(&self) {
        self.pass(1000);
        let noise = |tag: usize| (self.now() / 1000 + tag as i64).wrapping_mul(0x2545_f491_4f6c_dd1d) >> 44;
        let first = self.device("oven").profile().find("ch1").unwrap();
        self.read_all(
            "oven",
            (first..first + 20).map(|tag| (tag, int(noise(tag).pow(2) % 30_000 * 2 + self.now() / 1000 % 2))),
        );
    }

    fn last_good(&self, tag: &str) -> Option<(Value, i64)> {
        let oven = self.device("oven");
        oven.state().tags[oven.profile().find(tag).unwrap()]
            .last_good
            .clone()
            .map(|(value, time)| (value, time.0))
    }

    async fn flush(&self) {
        self.store.flusher.flush().await.unwrap();
    }

    async fn compact(&self) {
        self.flush().await;
        self.store.compactor.compact(None).await.unwrap();
    }

    /// What the store's own tasks do at each flush.
    async fn flush_and_upkeep(&mut self) {
        self.flush().await;
        self.store.upkeep.run_once(&mut self.last_done).await.unwrap();
    }

    /// Of the oven's tag.
    async fn history(&self, tag: &str, from: i64, to: i64) -> Vec<(i64, Reading)> {
        let samples = self
            .store
            .history
            .samples("oven", tag, Time(from), Time(to), 1_000_000)
            .await
            .unwrap();
        samples
            .into_iter()
            .map(|sample| (sample.time.0, sample.reading))
            .collect()
    }

    async fn all_history(&self, tag: &str) -> Vec<(i64, Reading)> {
        self.history(tag, 0, i64::MAX).await
    }

    async fn missed(&self, mut from: Cursor, until: Cursor) -> Vec<ChangeSet> {
        let mut all = Vec::new();
        while from < until {
            let (page, next) = self.store.replay.page(from, until).await.unwrap();
            assert!(next > from && page.iter().map(|missed| missed.changes.len()).sum::<usize>() < 2100);
            all.extend(page);
            from = next;
        }
        all
    }

    async fn sql(&self, statement: &'static str) {
        sqlx::raw_sql(statement)
            .execute(&mut *self.store.database.writer().await.unwrap())
            .await
            .unwrap();
    }

    async fn count(&self, select: &'static str) -> i64 {
        sqlx::query_scalar(select)
            .fetch_one(&mut *self.store.database.reader().await.unwrap())
            .await
            .unwrap()
    }
}

const GAP: Reading = Err(Quality::Unread);

fn int(number: i64) -> Reading {
    Ok(Value::Int(number))
}

fn write(value: Value, state: WriteState, created: i64) -> StoredWrite {
    let record = WriteRecord {
        id: 0,
        device: "oven".to_owned(),
        tag: "limit".to_owned(),
        value: Some(value),
        previous: None,
        state,
        source: "http".to_owned(),
        created: Time(created),
        finished: None,
        detail: None,
        key: None,
    };
    StoredWrite {
        boot_id: "boot".to_owned(),
        deadline_ms: 9,
        ..StoredWrite::of(record)
    }
}

impl AuditTrail {
    async fn insert_write(&self, write: &StoredWrite, changed: &[StoredWrite]) -> Result<i64, StoreError> {
        Ok(self.save(std::slice::from_ref(write), changed).await?[0])
    }
}
