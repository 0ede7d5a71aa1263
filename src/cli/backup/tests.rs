use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::*;
use crate::api::DeviceInfo;
use crate::model::Time;
use crate::model::source::Source;

/// A writable number, with the fields of `more` on top.
fn tag(name: &str, value: impl Serialize, more: serde_json::Value) -> TagInfo {
    let mut tag = json!({
        "device": "oven", "tag": name, "kind": "setting", "value": value, "unit": null, "quality": "good", "time": null,
        "writable": true, "type": "number", "description": "", "backup": true, "step": 1,
    });
    tag.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    serde_json::from_value(tag).unwrap()
}

fn device() -> DeviceInfo {
    let device = json!({
        "id": "oven", "name": "Oven\nprofile = 1", "profile": "t100", "maker": "Acme", "model": "T100", "identity": {},
        "bus": "line", "address": 1, "status": "online", "interval_ms": 1000, "tag_count": 0, "active_alarms": 0,
        "counters": { "requests": 0, "replies": 0, "errors": 0, "faults": {} }, "programs": [], "has_log": false,
    });
    serde_json::from_value(device).unwrap()
}

fn parse(text: &str, tags: &Tags) -> Result<Backup, String> {
    let source = Source::new("oven.toml", text);
    let mut backup = Backup::parse(source).map_err(|error| error.to_string())?;
    backup
        .check_against(&device(), tags)
        .map_err(crate::model::text::list)?;
    Ok(backup)
}

fn backup(settings: &str, tags: &Tags) -> Result<Backup, String> {
    parse(&format!("profile = \"t100\"\n[settings]\n{settings}"), tags)
}

fn writes(settings: &str, tags: Vec<TagInfo>) -> Vec<String> {
    let tags = Tags::new(tags);
    let plan = RestorePlan::new(&backup(settings, &tags).unwrap(), &tags);
    plan.steps
        .iter()
        .map(|step| format!("{}={}", step.tag, step.to))
        .collect()
}

fn one_of_each() -> Tags {
    Tags::new(vec![
        tag(
            "limit",
            101,
            json!({ "unit": "%", "special": { "off": 101 }, "min": 40, "max": 100 }),
        ),
        tag(
            "limit.gain",
            0.1,
            json!({ "step": null, "unit": "K", "description": "Gain\n[evil]" }),
        ),
        tag("tiny", 1e-30, json!({ "step": null })),
        tag("huge", 1e30, json!({ "step": null })),
        tag("total", u64::MAX, json!({})),
        tag("mode", "2", json!({ "type": "choice", "choices": ["auto", "2"] })),
        tag("lock", true, json!({ "type": "boolean" })),
        tag("star_time", (), json!({ "quality": "not_applicable" })),
        tag("clock", 5, json!({ "backup": false })),
    ])
}

#[test]
fn an_export_reads_back_equal() {
    let tags = one_of_each();
    let text = render(
        &device(),
        &tags.iter().filter(|tag| tag.backup).collect::<Vec<_>>(),
        Time(0),
    );
    assert!(
        text.contains("\"limit.gain\" = 0.1        # K; Gain [evil]\n"),
        "{text}"
    );
    assert!(
        text.contains("\"limit\" = 101     # off\n") && text.contains("# \"star_time\" is not_applicable"),
        "{text}"
    );
    let backup = parse(&text, &tags).unwrap();
    assert_eq!((backup.len(), compare(&backup, &tags).len()), (7, 0));
}

#[test]
fn values_may_be_spelled_as_people_do() {
    let tags = one_of_each();
    for line in [
        "limit = \"OFF\"",
        "Limit = 1_01.0",
        "limit = 0x65",
        "limit.gain = 0.100000001",
        "mode = 2",
    ] {
        let backup = backup(line, &tags).unwrap();
        assert_eq!((backup.len(), compare(&backup, &tags).len()), (1, 0), "{line}");
    }
    assert_eq!(
        compare(&backup("limit.gain = 0.1000001\nclock = 6", &tags).unwrap(), &tags).len(),
        1
    );
}

#[test]
fn an_error_names_its_line_and_fix() {
    let tags = one_of_each();
    for (settings, message) in [
        ("limmit = 1", "oven.toml:3: oven has no tag limmit; did you mean limit?"),
        (
            "\nmode = \"manual\"",
            "oven.toml:4: mode takes one of auto, 2, not \"manual\"",
        ),
        ("lock = 1", "oven.toml:3: lock takes true or false, not 1"),
        ("tiny = nan", "oven.toml:3: tiny must be a finite number"),
        (
            "\"limit.gain\" = 1\nlimit.gain = 2",
            "oven.toml:4: limit.gain is given twice",
        ),
        ("", "oven.toml: holds no setting"),
    ] {
        let error = backup(settings, &tags).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
    let error = parse("profile = \"t200\"\nsettings.lock = true", &tags).unwrap_err();
    assert!(
        error.starts_with("oven.toml:1: these settings are for the profile t200, but oven has t100"),
        "{error}"
    );
}

#[test]
fn the_scale_goes_first_and_equal_values_stay() {
    let all = json!(["type", "unit", "setpoint"]);
    let tags = vec![
        tag("filter", 0, json!({})),
        tag("same", 7, json!({})),
        tag("setpoint", 0, json!({ "depends_on": ["type", "unit"] })),
        tag("unit", 0, json!({ "depends_on": ["type"], "resets": all })),
        tag("type", 0, json!({ "resets": all })),
    ];
    let settings = "filter = 1\nsame = 7\nsetpoint = 2\nunit = 3\ntype = 4";
    assert_eq!(writes(settings, tags), ["type=4", "unit=3", "filter=1", "setpoint=2"]);
}

#[test]
fn a_hazardous_value_is_never_applied() {
    let mode = |held| {
        let more = json!({ "type": "choice", "choices": ["auto", "manual"], "hazardous_values": ["manual"] });
        vec![tag("mode", held, more), tag("setpoint", 0, json!({}))]
    };
    assert_eq!(writes("mode = \"Manual\"\nsetpoint = 5", mode("auto")), ["setpoint=5"]);
    assert_eq!(writes("mode = \"auto\"", mode("manual")), ["mode=auto"]);
}

#[test]
fn what_a_value_requires_is_set_first() {
    let tags = || {
        let requires = json!([{ "values": ["star"], "tag": "amps", "min": 1, "max": 60, "becomes": "seconds" }]);
        vec![
            tag(
                "method",
                "two_speed",
                json!({ "type": "choice", "choices": ["star", "two_speed"], "requires": requires }),
            ),
            tag(
                "seconds",
                (),
                json!({ "quality": "not_applicable", "depends_on": ["method"] }),
            ),
            tag("amps", 400, json!({ "depends_on": ["method"] })),
        ]
    };
    assert_eq!(
        writes("method = \"star\"\nseconds = 10", tags()),
        ["amps=60", "method=star", "seconds=10"]
    );
    let tags = Tags::new(tags());
    let obstacles = |settings| {
        let backup = backup(settings, &tags).unwrap();
        RestorePlan::new(&backup, &tags).obstacles(&backup, &tags)
    };
    assert_eq!(obstacles("method = \"star\"\nseconds = 10"), []);
    let cause = "method cannot be star until amps is between 1 and 60; add seconds to the file";
    assert_eq!(
        obstacles("method = \"star\""),
        [SettingError {
            tag: "method".to_owned(),
            cause: cause.to_owned()
        }]
    );
}

#[test]
fn the_ends_of_a_scale_never_meet() {
    let ends = || {
        vec![
            tag("top", 1001, json!({ "depends_on": ["foot"] })),
            tag("foot", 0, json!({ "depends_on": ["top"] })),
        ]
    };
    assert_eq!(
        writes("top = 0\nfoot = 1001", ends()),
        ["top=501", "foot=1001", "top=0"]
    );
    assert_eq!(writes("top = 0\nfoot = 2000", ends()), ["foot=2000", "top=0"]);
}

#[test]
fn what_cannot_succeed_is_known_beforehand() {
    let tags = Tags::new(vec![
        tag("type", 0, json!({ "resets": ["guarded", "scaled"] })),
        tag("guarded", 1, json!({ "writable": false })),
        tag("scaled", 1, json!({ "max": 5 })),
        tag("untouched", 1, json!({ "writable": false })),
        tag("narrow", 1, json!({ "min": 0, "max": 5 })),
        tag("card", (), json!({ "quality": "absent" })),
    ]);
    let backup = backup(
        "type = 1\nguarded = 1\nscaled = 9\nuntouched = 1\nnarrow = 9\ncard = 1",
        &tags,
    )
    .unwrap();
    let obstacles = RestorePlan::new(&backup, &tags).obstacles(&backup, &tags);
    assert_eq!(
        obstacles.iter().map(|obstacle| &obstacle.tag).collect::<Vec<_>>(),
        ["guarded", "narrow", "card"]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_chain_of_limits_holds_after_every_write(
        before in prop::collection::vec(0..4_i64, 4),
        after in prop::collection::vec(0..4_i64, 4),
        least_gap in 0..3_i64,
    ) {
        let rising = |gaps: &[i64]| -> Vec<i64> {
            (0..4).map(|n| gaps[..=n].iter().map(|gap| gap + least_gap).sum()).collect()
        };
        let (mut held, wanted) = (rising(&before), rising(&after));
        // Of two that are equal both before and after, only the gateway can tell which is the upper one.
        prop_assume!((0..3).all(|n| held[n] != held[n + 1] || wanted[n] != wanted[n + 1]));
        let link = |n: usize| {
            let neighbours = [n.wrapping_sub(1), n + 1].map(|n| format!("t{n}"));
            tag(&format!("t{n}"), held[n], json!({ "depends_on": neighbours }))
        };
        let tags = Tags::new([2, 0, 3, 1].map(link).to_vec());
        let settings: String = wanted.iter().enumerate().map(|(n, value)| format!("t{n} = {value}\n")).collect();
        for step in RestorePlan::new(&backup(&settings, &tags).unwrap(), &tags).steps {
            held[step.tag[1..].parse::<usize>().unwrap()] = step.to.as_f64().unwrap() as i64;
            prop_assert!(held.windows(2).all(|pair| pair[1] - pair[0] >= least_gap), "{held:?}");
        }
        prop_assert_eq!(held, wanted);
    }
}
