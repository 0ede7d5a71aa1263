//! Server-sent events. A client that lags is tested beside the code.

use std::io::{BufRead, BufReader, Lines};
use std::net::TcpStream;
use std::time::Instant;

use serde_json::{Value, json};

use crate::harness::{Gateway, TIMEOUT, device, wait_until};
use crate::http::{Site, assert_problem, column, connect};

pub struct Stream(Lines<BufReader<TcpStream>>);

impl Stream {
    /// `route` is under `/api/v1/`.
    #[track_caller]
    pub fn open(gateway: &Gateway, route: &str) -> Self {
        let token = gateway.token.as_deref().unwrap_or_default();
        // HTTP/1.0 spares us the chunks.
        let request = format!("GET /api/v1/{route} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n");
        let mut lines = BufReader::new(connect(gateway, &request)).lines();
        let head: Vec<_> = lines
            .by_ref()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty())
            .collect();
        assert!(head.contains(&"content-type: text/event-stream".to_owned()), "{head:?}");
        Self(lines)
    }

    /// The next event with its data; `None` at the end.
    fn next(&mut self) -> Option<(String, Value)> {
        let began = Instant::now();
        let name = self.0.find_map(|line| {
            assert!(began.elapsed() < TIMEOUT, "only heartbeats came");
            line.unwrap().strip_prefix("event: ").map(str::to_owned)
        })?;
        let line = self.0.next()?.unwrap();
        Some((
            name,
            serde_json::from_str(line.strip_prefix("data: ").unwrap()).unwrap(),
        ))
    }

    /// The data of the next event, which must have this name.
    #[track_caller]
    fn expect(&mut self, name: &str) -> Value {
        let (found, data) = self.next().unwrap();
        assert_eq!(found, name, "{data}");
        data
    }

    /// The data of the next event of this name.
    pub fn wait_for(&mut self, name: &str) -> Value {
        std::iter::from_fn(|| self.next())
            .find(|(found, _)| found == name)
            .unwrap()
            .1
    }

    pub fn wait_for_end(&mut self) {
        while self.next().is_some() {}
    }
}

#[test]
fn a_snapshot_comes_first_and_then_what_happens() {
    let site = Site::start();
    let mut stream = Stream::open(&site.gateway, "stream");
    let snapshot = stream.expect("snapshot");
    assert_eq!(snapshot["device"]["status"], "online");
    assert_eq!(
        column(&snapshot["tags"], "value"),
        column(&site.gateway.api("tags"), "value")
    );
    assert_eq!(stream.expect("ready"), json!({"devices": ["tank"]}));

    site.set_level(60);
    let changes = stream.expect("tags");
    assert_eq!(column(&changes, "tag"), json!(["level", "level.high_alarm"]));
    assert_eq!(column(&changes, "value"), json!([60, true]));
    assert_eq!(stream.expect("event")["kind"], "alarm_raised");

    let write = site.gateway.put("/api/v1/tags/tank/limit?wait=1m", "21").json();
    assert_eq!(stream.wait_for("write"), write);
    site.line.unplug();
    assert_eq!(stream.wait_for("device")["status"], "offline");
}

#[test]
fn a_filter_holds_for_snapshots_changes_and_events() {
    let site = Site::start();
    let mut stream = Stream::open(&site.gateway, "stream?match=locked");
    assert_eq!(column(&stream.expect("snapshot")["tags"], "tag"), json!(["locked"]));
    stream.expect("ready");
    site.set_level(60);
    site.gateway.put("/api/v1/tags/tank/limit?wait=1m", "21");
    site.tank.lock().set_holding(2, &[31]);
    assert_eq!(column(&stream.expect("tags"), "value"), json!([31]));
    site.unplug();
    let lost = stream.wait_for("tags");
    assert_eq!(
        (&lost[0]["value"], &lost[0]["quality"]),
        (&json!(null), &json!("comm_lost"))
    );
}

#[test]
fn a_reload_brings_a_new_round_of_snapshots() {
    let site = Site::start();
    let mut stream = Stream::open(&site.gateway, "stream");
    stream.wait_for("ready");
    site.gateway
        .reload(&(site.config.clone() + &device("vat", "net", "map.csv", 2)));
    assert_eq!(stream.wait_for("ready"), json!({"devices": ["tank", "vat"]}));
}

#[test]
fn a_trace_shows_requests_and_replies() {
    let site = Site::start();
    let mut trace = Stream::open(&site.gateway, "buses/net/trace");
    let request = std::iter::repeat_with(|| trace.expect("frame"))
        .find(|frame| frame["direction"] == "tx")
        .unwrap();
    assert!(
        request["bytes"].as_str().unwrap().ends_with("01 03 00 00 00 03"),
        "{request}"
    );
    let reply = trace.expect("frame");
    assert!(
        reply["bytes"].as_str().unwrap().ends_with("00 0A 00 14 00 1E"),
        "{reply}"
    );
    assert_eq!((&reply["direction"], &reply["device"]), (&json!("rx"), &json!("tank")));
}

#[test]
fn streams_are_limited_and_do_not_delay_a_stop() {
    let mut site = Site::start();
    let mut streams: Vec<_> = (0..64).map(|_| Stream::open(&site.gateway, "stream")).collect();
    assert_problem(&site.gateway.get("/api/v1/stream"), 503, "64 streams");
    streams.pop();
    wait_until("a free place", || {
        site.gateway.request("HEAD", "/api/v1/stream", &[], None).status == 200
    });
    site.gateway.stop();
    streams.iter_mut().for_each(Stream::wait_for_end);
}
