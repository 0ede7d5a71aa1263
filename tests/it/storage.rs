//! The database under the real daemon: kills, a disk that takes nothing, and `tagwire db`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::Value;

use crate::harness::{Gateway, Outcome, device, tcp_bus, wait_for, wait_until};
use crate::sim::{Bus, Line, PlainModbus, Shared, shared};

/// Room for the log, which is a file too, but not for the index of SQLite's write-ahead log.
const TINY_FILES: &str = "--fsize=16000:unlimited";

/// A gateway with a writable meter `m`.
struct Site {
    gateway: Gateway,
    meter: Shared<PlainModbus>,
    _line: Line,
}

impl Site {
    fn start() -> Self {
        let meter = shared(PlainModbus::filled(1, 2));
        let line = Line::modbus_tcp(Bus::new().with(&meter)).unwrap();
        let config = format!(
            "[history]\nflush = \"100ms\"\n{}{}interval = \"50ms\"\ntimeout = \"5s\"\nwritable = [\"*\"]\n",
            tcp_bus("net", &line),
            device("m", "net", "map.csv", 1),
        );
        let gateway = Gateway::start_with(
            &config,
            &[("map.csv", "name,address,scale,access\nr0,0,0.5,r\nr1,1,1,rw\n")],
        );
        gateway.wait_for_value("m/r0", 0);
        Self {
            gateway,
            meter,
            _line: line,
        }
    }

    /// Changes `r0`, and waits until the gateway has read it.
    fn step(&self, value: u16) {
        self.meter.lock().set_holding(0, &[value * 2]);
        self.gateway.wait_for_value("m/r0", value);
    }

    /// Each value of `r0`, or the quality in its place.
    fn history(&self) -> Vec<String> {
        let text = |row: &Value| {
            row["value"]
                .as_u64()
                .map_or(row["quality"].as_str().unwrap().into(), |n| n.to_string())
        };
        self.gateway
            .api("history/m/r0")
            .as_array()
            .unwrap()
            .iter()
            .map(text)
            .collect()
    }

    fn wait_until_on_disk(&self, samples: u64) {
        let expected = format!(" {samples} samples");
        wait_for("a flush", || {
            let report = self.gateway.tagwire(&["db", "check"]).success();
            report.contains(&expected).then_some(()).ok_or(report)
        });
    }

    /// Starts the gateway through a program that restricts it.
    fn run_under(&mut self, restriction: &mut Command) {
        restriction
            .args([env!("CARGO_BIN_EXE_tagwire"), "run", "--config"])
            .arg(self.gateway.config_file());
        self.gateway.run_as(restriction);
        self.gateway.wait_for_value("m/r0", 0);
    }

    fn limit(&mut self, limit: &str) {
        let pid = self.gateway.process().pid().to_string();
        Outcome::of(Command::new("prlimit").args(["--pid", &pid, limit])).success();
    }

    fn is_refusing_writes_and_still_polling(&self, value: u16) {
        wait_until("the fault", || self.gateway.get("/readyz").status == 503);
        assert!(self.gateway.get("/readyz").body.contains("cannot use the database"));
        assert_eq!(self.gateway.put("/api/v1/tags/m/r1", "9").status, 503);
        self.step(value);
        assert_eq!(self.meter.lock().holding[&1], 0);
    }

    fn recovers(&mut self) {
        self.limit("--fsize=unlimited");
        wait_until("the recovery", || self.gateway.get("/readyz").status == 200);
        assert_eq!(self.gateway.put("/api/v1/tags/m/r1?wait=60s", "7").status, 200);
    }

    fn sqlite3(&self, select: &str) -> String {
        Outcome::of(
            Command::new("sqlite3")
                .arg(self.gateway.data_dir().join("tagwire.db"))
                .arg(select),
        )
        .success()
    }
}

#[test]
fn history_and_last_values_survive_a_kill_and_a_stop() {
    let mut site = Site::start();
    site.step(21);
    site.wait_until_on_disk(3);
    site.gateway.kill();
    site.gateway.run();
    site.gateway.wait_for_value("m/r0", 21);
    site.step(55);
    site.gateway.stop();
    site.meter.lock().holding.clear();
    site.gateway.run();
    assert_eq!(
        site.gateway.wait_for_quality("m/r0", "refused")["last_good"]["value"],
        55
    );
    assert_eq!(site.history(), ["0", "21", "unread", "21", "55", "unread", "refused"]);
}

#[test]
fn sqlite3_reads_the_plain_tables_of_a_running_gateway() {
    let mut site = Site::start();
    site.step(21);
    assert_eq!(site.gateway.put("/api/v1/tags/m/r1?wait=60s", "7").status, 200);
    site.gateway.restart();
    assert_eq!(site.sqlite3("SELECT id, profile, bus FROM devices"), "m|map.csv|net\n");
    assert_eq!(
        site.sqlite3("SELECT device, name, value FROM tags"),
        "m|r0|21\nm|r1|7\n"
    );
    assert_eq!(
        site.sqlite3("SELECT tag, value, previous, state FROM writes"),
        "r1|7|0|confirmed\n"
    );
}

#[test]
fn a_disk_that_takes_nothing_stops_only_writes_and_loses_no_history() {
    let mut site = Site::start();
    site.limit(TINY_FILES);
    site.is_refusing_writes_and_still_polling(1);
    assert_eq!(site.history(), ["0", "1"]);
    site.recovers();
    site.gateway.kill();
    site.gateway.run();
    assert_eq!(site.history()[..3], ["0", "1", "unread"]);
    assert_eq!(
        site.gateway.log().matches("cannot use the database").count(),
        1,
        "{}",
        site.gateway.log()
    );
}

#[test]
fn it_starts_on_a_disk_that_takes_nothing() {
    for end in [Gateway::kill, Gateway::stop] {
        let mut site = Site::start();
        site.wait_until_on_disk(2);
        end(&mut site.gateway);
        site.run_under(Command::new("prlimit").arg(TINY_FILES));
        site.is_refusing_writes_and_still_polling(1);
        assert_eq!(site.history(), ["0", "unread", "0", "1"]);
        site.recovers();
        site.wait_until_on_disk(6);
    }
}

#[test]
fn its_first_start_may_be_on_a_disk_that_takes_nothing() {
    let mut site = Site::start();
    site.gateway.stop();
    fs::remove_dir_all(site.gateway.data_dir()).unwrap();
    site.run_under(Command::new("prlimit").arg(TINY_FILES));
    site.is_refusing_writes_and_still_polling(1);
    site.recovers();
    site.wait_until_on_disk(4);
    assert_eq!(site.history(), ["0", "1"]);
}

#[test]
fn it_starts_on_a_read_only_database_and_recovers() {
    let mut site = Site::start();
    site.gateway.stop();
    let folder = site.gateway.data_dir();
    let chmod = |mode: &str| Outcome::of(Command::new("chmod").args(["-R", mode]).arg(&folder)).success();
    chmod("a-w");
    // Root may write anything, until it gives that up.
    let is_root = fs::metadata(&folder).unwrap().uid() == 0;
    site.run_under(Command::new("setpriv").args(is_root.then_some("--bounding-set=-dac_override")));
    site.is_refusing_writes_and_still_polling(1);
    chmod("u+w");
    site.recovers();
    assert_eq!(site.history(), ["0", "unread", "0", "1"]);
}

#[test]
fn a_deleted_data_folder_stops_writes_until_a_restart() {
    let mut site = Site::start();
    fs::remove_dir_all(site.gateway.data_dir()).unwrap();
    assert_eq!(site.gateway.put("/api/v1/tags/m/r1", "9").status, 503);
    let ready = site.gateway.get("/readyz");
    assert!(
        ready.status == 503 && ready.body.contains("restart tagwire"),
        "{ready:?}"
    );
    site.gateway.wait_for_log("was deleted, moved or replaced");
    site.step(1);
    site.gateway.restart();
    site.gateway.wait_for_value("m/r1", 0);
    assert_eq!(site.gateway.put("/api/v1/tags/m/r1?wait=60s", "7").status, 200);
}

#[test]
fn a_second_instance_is_refused() {
    let site = Site::start();
    assert!(
        site.gateway
            .tagwire(&["run"])
            .failure()
            .contains("in use by another tagwire")
    );
    site.step(1);
}

#[test]
fn a_backup_of_a_running_gateway_replaces_a_damaged_database() {
    let mut site = Site::start();
    site.step(21);
    site.wait_until_on_disk(3);
    site.gateway.tagwire(&["db", "backup", "copy?.db"]).success();
    assert!(
        site.gateway
            .tagwire(&["db", "backup", "copy?.db"])
            .failure()
            .contains("already exists")
    );
    assert!(
        site.gateway
            .tagwire(&["db", "check", "copy?.db"])
            .success()
            .contains("valid: 1 device, 2 tags, 3 samples")
    );
    assert!(
        site.gateway
            .tagwire(&["db", "check", "none.db"])
            .failure()
            .contains("no database at none.db")
    );
    site.gateway.stop();

    let database = site.gateway.data_dir().join("tagwire.db");
    let mut damaged = fs::read(&database).unwrap();
    damaged[8192..].fill(0xa5);
    fs::write(&database, &damaged).unwrap();
    for command in [&["run"][..], &["db", "check"], &["db", "backup", "other.db"]] {
        let complaint = site.gateway.tagwire(command).failure();
        assert!(
            complaint.contains("is damaged") && complaint.contains("restore a backup"),
            "{complaint}"
        );
    }
    assert!(fs::read(&database).unwrap() == damaged && !site.gateway.folder.path().join("other.db").exists());

    fs::remove_dir_all(site.gateway.data_dir()).unwrap();
    site.gateway.folder.write(
        "data/tagwire.db",
        fs::read(site.gateway.folder.path().join("copy?.db")).unwrap(),
    );
    site.gateway.run();
    assert_eq!(site.history()[..3], ["0", "21", "unread"]);
}
