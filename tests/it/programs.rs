//! Ramp programs as documents, and the MRS 01's log.

use serde_json::{Value, json};

use crate::harness::{Gateway, device, wait_for, wait_until};
use crate::http::{assert_problem, column};
use crate::sim::mrs01::Variant;
use crate::sim::{Bus, Instrument, Line, Mpt91, Mrs01, Shared, shared};

const PROGRAM: &str = "/api/v1/devices/oven/programs/2";
const TWO_STEPS: &str = r#"{"steps":[{"duration":95,"temperature":150},{"duration":30,"temperature":180}]}"#;

/// A gateway with one instrument `oven`, whose limits have been read. `keys` go in its table.
fn start<T: Instrument + 'static>(oven: &Shared<T>, profile: &str, keys: &str) -> (Gateway, Line) {
    let line = Line::serial_server(Bus::new().with(oven)).unwrap();
    let format = if profile == "mrs01" { "8E1" } else { "8N1" };
    let bus = format!(
        "[bus.line]\nserial_server = '{}'\nbaud = 9600\nformat = '{format}'\n",
        line.address()
    );
    let gateway = Gateway::start(&(bus + &device("oven", "line", profile, 1) + "timeout = '5s'\n" + keys));
    gateway.wait_for_api("tags/oven", |tags| {
        tags.as_array()
            .unwrap()
            .iter()
            .all(|tag| tag["quality"] != "unread" || tag["on_demand"] == true)
    });
    (gateway, line)
}

fn durations(oven: &Shared<Mpt91>) -> [f64; 8] {
    oven.lock().programs[1].each_ref().map(|step| step.duration)
}

#[test]
fn an_mpt91_program_is_replaced_whole() {
    let oven = shared(Mpt91::mect(1));
    oven.lock().programs[1][7].duration = 0.45;
    let (gateway, _line) = start(&oven, "mpt91", "writable = ['program*']\noptions.programs = true");
    assert_eq!(gateway.api("devices/oven")["programs"], json!([1, 2, 3]));
    assert_eq!(gateway.get(PROGRAM).json()["steps"][7]["duration"], 45);

    let reply = gateway.put(PROGRAM, TWO_STEPS);
    assert_eq!(
        (reply.status, &reply.json()["confirmed"]),
        (200, &json!(true)),
        "{reply:?}"
    );
    assert_eq!(durations(&oven), [1.35, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
    let program = gateway.get(PROGRAM).json();
    assert_eq!(program["unit"], "°C");
    assert_eq!(
        column(&program["steps"], "temperature"),
        json!([150, 180, 180, 180, 180, 180, 180, 180])
    );
    assert_eq!(column(&gateway.api("writes"), "state"), json!(vec!["confirmed"; 16]));
}

#[test]
fn a_program_with_one_error_writes_nothing() {
    let oven = shared(Mpt91::mect(1));
    let (gateway, _line) = start(&oven, "mpt91", "writable = ['program2.*', 'program3.step1.*']");
    let before = durations(&oven);
    let nine = json!({"steps": vec![json!({"duration": 1, "temperature": 1}); 9]}).to_string();
    for (body, words) in [
        (&*TWO_STEPS.replace("180", "9000"), "program2.step2.temperature"),
        (&TWO_STEPS.replace("95", "0"), "program2.step1.duration"),
        (&TWO_STEPS.replace("duration", "minutes"), "minutes"),
        (&TWO_STEPS.replacen('{', r#"{"unit":"°F","#, 1), "works in °C"),
        (&nine, "1 to 8 steps"),
        (r#"{"steps":[]}"#, "1 to 8 steps"),
    ] {
        assert_problem(&gateway.put(PROGRAM, body), 422, words);
    }
    assert_problem(
        &gateway.put("/api/v1/devices/oven/programs/3", TWO_STEPS),
        403,
        "program3.step2.duration",
    );
    assert_problem(
        &gateway.put("/api/v1/devices/oven/programs/0", TWO_STEPS),
        404,
        "1, 2, 3",
    );
    assert_eq!(durations(&oven), before);
    assert_eq!(column(&gateway.api("writes"), "state"), json!(vec!["rejected"; 7]));
    assert_problem(&gateway.get(PROGRAM), 409, "options.programs = true");
}

#[test]
fn the_answer_says_how_far_a_failed_program_got() {
    let oven = shared(Mpt91::mect(1));
    let (gateway, line) = start(&oven, "mpt91", "writable = ['program*']");
    let forgetful = oven.clone();
    line.set_fault(move |_| forgetful.lock().programs[1][1].temperature = 1.0);
    let reply = gateway.put(PROGRAM, TWO_STEPS);
    let outcome = reply.json();
    assert_eq!((reply.status, &outcome["confirmed"]), (502, &json!(false)), "{outcome}");
    assert!(outcome["detail"].as_str().unwrap().contains("step 2"));
    assert_eq!(
        column(&outcome["steps"], "confirmed"),
        json!([true, false, false, false, false, false, false, false])
    );
    assert_eq!(
        column(&outcome["steps"][1]["writes"], "state"),
        json!(["confirmed", "failed"])
    );
    assert_eq!(outcome["steps"][2]["writes"], json!([]));
}

#[test]
fn a_program_goes_on_without_its_caller_and_keeps_a_second_out() {
    let oven = shared(Mpt91::mect(1));
    let (gateway, line) = start(&oven, "mpt91", "writable = ['program*']");
    line.unplug();
    let length = TWO_STEPS.len();
    let request = format!("PUT {PROGRAM} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n{TWO_STEPS}");
    let caller = crate::http::connect(&gateway, &request);
    gateway.wait_for_api("gateway", |info| info["pending_writes"] == 1);
    drop(caller);
    assert_problem(&gateway.put(PROGRAM, TWO_STEPS), 429, "another program");
    line.plug_in().unwrap();
    wait_until("the last step", || oven.lock().programs[1][7].temperature == 180.0);
}

#[test]
fn mrs01_programs_count_from_zero() {
    let oven = shared(Mrs01::new(1, Variant::Programs));
    let (gateway, _line) = start(&oven, "mrs01", "writable = ['program0.*']\noptions.variant = '2xxx'");
    let reply = gateway.put("/api/v1/devices/oven/programs/0", &TWO_STEPS.replace("180", "180.3"));
    assert_eq!(reply.status, 200, "{reply:?}");
    let held = [(18, 0), (17, 4), (18, 38)].map(|(chart, offset)| oven.lock().get(chart, offset));
    assert_eq!(held, [95.0, 180.3, 0.0]);
    assert_eq!(
        gateway.api("devices/oven/programs/0")["steps"][19],
        json!({"duration": 0, "temperature": 180.3})
    );
    assert_problem(&gateway.get("/api/v1/devices/oven/programs/10"), 404, "0, 1, 2");
    assert_eq!(gateway.api("tags/oven/command.save")["saves"], true);
    assert_eq!(gateway.api("tags/oven/setpoint")["backup"], Value::Null);
}

#[test]
fn the_mrs01s_log_is_downloaded() {
    let oven = shared(Mrs01::new(1, Variant::Programs));
    oven.lock().record(20.5);
    oven.lock().restart();
    oven.lock().record(-21.25);
    let (gateway, line) = start(&oven, "mrs01", "");
    let log = gateway.api("devices/oven/log");
    let [.., before, after] = &log.as_array().unwrap()[..] else {
        panic!("{log}")
    };
    assert_eq!(*before, json!({"time": null, "value": 20.5, "quality": "good"}));
    assert!(after["time"].is_string() && after["value"] == -21.25, "{after}");
    let csv = gateway.get("/api/v1/devices/oven/log?format=csv").body;
    assert!(
        csv.starts_with("time,value,quality\r\n") && csv.contains("\r\n,20.5,good\r\n"),
        "{csv}"
    );

    line.unplug();
    let lost = wait_for("a failure", || {
        Some(gateway.get("/api/v1/devices/oven/log"))
            .filter(|r| r.status != 200)
            .ok_or(200)
    });
    assert_problem(&lost, 502, "");
}
