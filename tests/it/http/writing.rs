//! Writes as HTTP shows them.

use serde_json::json;

use super::{Site, assert_problem, column};

const LIMIT: &str = "/api/v1/tags/tank/limit";

#[test]
fn the_status_tells_the_outcome() {
    let site = Site::start();
    let put = |query: &str, body| {
        let reply = site.gateway.put(&format!("{LIMIT}{query}"), body);
        (reply.status, reply.json()["state"].as_str().unwrap().to_owned())
    };
    assert_eq!(put("", r#"{"value": 21}"#), (200, "confirmed".to_owned()));
    assert_eq!(site.limit(), 21);
    site.tank.lock().ignores_writes = true;
    assert_eq!(put("?wait=1m", "22"), (502, "failed".to_owned()));
    site.unplug();
    assert_eq!(put("?ttl=100ms&wait=1m", "23"), (504, "expired".to_owned()));
    assert_eq!(put("?wait=0", "24"), (202, "queued".to_owned()));
}

#[test]
fn a_queued_write_can_be_followed_and_cancelled() {
    let site = Site::start();
    site.unplug();
    let queued = site.gateway.put(&format!("{LIMIT}?wait=0&ttl=1h"), "21");
    let location = queued.header("location");
    assert_eq!(site.gateway.get(location).json(), queued.json());
    assert_eq!(
        site.gateway.request("DELETE", location, &[], None).json()["state"],
        "cancelled"
    );
    assert_problem(&site.gateway.request("DELETE", location, &[], None), 409, "cancelled");
    assert_problem(
        &site.gateway.request("DELETE", "/api/v1/writes/999", &[], None),
        404,
        "999",
    );
}

#[test]
fn a_repeated_key_returns_the_first_record() {
    let site = Site::start();
    let put = |key, body| {
        site.gateway
            .request("PUT", LIMIT, &[("Idempotency-Key", key)], Some(body))
    };
    let first = put("one", "21").json();
    assert_eq!(put("two", "22").status, 200);
    assert_eq!(put("one", "21").json(), first);
    assert_eq!(site.limit(), 22);
}

#[test]
fn every_rejection_is_recorded_and_nothing_written() {
    let site = Site::start();
    let large = "1".repeat(65 * 1024);
    let refusals = [
        ("nothing", "1", 404, "nothing"),
        ("locked", "1", 403, "writable"),
        ("limit", "101", 422, "0 to 100"),
        ("limit?wait=soon", "1", 422, "parameter wait"),
        ("limit?wait=2h", "1", 422, "at most 1h"),
        ("limit?tll=1s", "1", 422, "unknown parameter"),
        ("limit", &large, 413, "64 KiB"),
    ];
    for (target, body, status, words) in refusals {
        assert_problem(
            &site.gateway.put(&format!("/api/v1/tags/tank/{target}"), body),
            status,
            words,
        );
    }
    assert_eq!(
        column(&site.gateway.api("writes"), "state"),
        json!(["rejected"; 7].as_slice())
    );
    assert_eq!(site.limit(), 20);
}

#[test]
fn the_audit_trail_is_filtered_and_paged() {
    let site = Site::start();
    for value in ["1", "2", "101", "3"] {
        site.gateway.put(&format!("{LIMIT}?wait=1m"), value);
    }
    let (mut path, mut pages) = ("/api/v1/writes?state=confirmed&limit=1".to_owned(), Vec::new());
    while !path.is_empty() {
        let page = site.gateway.get(&path);
        pages.push(column(&page.json(), "value"));
        path = page
            .header("link")
            .trim_start_matches('<')
            .trim_end_matches(">; rel=\"next\"")
            .to_owned();
    }
    assert_eq!(json!(pages), json!([[3], [2], [1], []]));
    for query in ["source=mqtt", "device=pump", "tag=level", "to=-1h"] {
        assert_eq!(site.gateway.api(&format!("writes?{query}")), json!([]), "{query}");
    }
}
