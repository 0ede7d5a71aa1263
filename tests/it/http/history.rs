//! History as rows, steps and CSV.

use serde_json::{Value, json};

use super::{Site, assert_problem, column};

/// A tank whose level went from 10 to 30 and 20, and those three rows.
fn site() -> (Site, Value) {
    let site = Site::start();
    site.set_level(30);
    site.set_level(20);
    let rows = site
        .gateway
        .wait_for_api("history/tank/level", |rows| rows[2].is_object());
    (site, rows)
}

fn millis(time: &Value) -> i64 {
    time.as_str()
        .unwrap()
        .parse::<jiff::Timestamp>()
        .unwrap()
        .as_millisecond()
}

#[test]
fn changes_start_with_the_sample_in_force() {
    let (site, rows) = site();
    assert_eq!(column(&rows, "value"), json!([10, 30, 20]));
    assert_eq!(
        rows[0],
        json!({"time": rows[0]["time"], "value": 10, "quality": "good"})
    );
    let later = site
        .gateway
        .api(&format!("history/tank/level?from={}", millis(&rows[1]["time"]) + 1));
    assert_eq!(column(&later, "value"), json!([30, 20]));
}

#[test]
fn a_step_has_the_weighted_mean_and_the_extremes() {
    let (site, rows) = site();
    let change = millis(&rows[1]["time"]);
    let window = format!("from={}&to={}", change - 3, change + 1);
    for query in ["step=4ms", "points=1"] {
        let steps = site.gateway.api(&format!("history/tank/level?{window}&{query}"));
        assert_eq!(
            ["value", "min", "max"].map(|field| column(&steps, field)),
            [[15], [10], [30]].map(|v| json!(v))
        );
    }
    let steps = site.gateway.api("history/tank/level?from=-1h&points=7");
    assert_eq!(steps.as_array().unwrap().len(), 7);
    assert_eq!([steps[0].get("value"), steps[0].get("min")], [Some(&Value::Null); 2]);
}

#[test]
fn many_tags_come_flat_and_in_order() {
    let (site, _) = site();
    let rows = site.gateway.api("history?match=tank/level,limit");
    assert_eq!(column(&rows, "tag"), json!(["level", "limit", "level", "level"]));
    assert_eq!(column(&rows, "value"), json!([10, 20, 30, 20]));
    assert_eq!(rows[1]["device"], "tank");
}

#[test]
fn csv_has_a_heading_and_the_same_rows() {
    let (site, rows) = site();
    let reply = site.gateway.get("/api/v1/history/tank/level?format=csv");
    let line = |row: &Value| format!("{},{},good\r\n", row["time"].as_str().unwrap(), row["value"]);
    assert_eq!(
        reply.body,
        format!(
            "time,value,quality\r\n{}{}{}",
            line(&rows[0]),
            line(&rows[1]),
            line(&rows[2])
        )
    );
    assert_eq!(
        reply.header("content-disposition"),
        "attachment; filename=\"tank-level.csv\""
    );

    let steps = site.gateway.get("/api/v1/history?match=limit&points=2&format=csv").body;
    let lines: Vec<_> = steps.lines().map(|line| line.split_once(',').unwrap().1).collect();
    assert_eq!(
        lines,
        [
            "device,tag,value,quality,min,max",
            "tank,limit,,unread,,",
            "tank,limit,20,good,20,20"
        ]
    );
}

#[test]
fn a_request_for_too_much_says_how_to_ask_for_less() {
    let site = Site::start();
    for (route, status, words) in [
        ("/tank/level?step=1ms", 422, "use a step of 18ms"),
        ("?match=l*&points=200000", 422, "fewer points"),
        ("/tank/level?step=0", 400, "parameter step"),
        ("/tank/level?points=0", 400, "parameter points"),
        ("/tank/level?from=-1m&to=-2m", 400, "later than"),
        ("/tank/level?format=xls", 400, "csv"),
        ("/tank/nothing", 404, "nothing"),
        ("?match=nothing", 404, "no tag that matches"),
    ] {
        assert_problem(&site.gateway.get(&format!("/api/v1/history{route}")), status, words);
    }
}
