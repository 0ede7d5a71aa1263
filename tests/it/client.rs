//! The subcommands that talk to a running gateway, and those that help to set one up.

use std::io::{BufRead, BufReader, Read};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::harness::{Folder, Gateway, Outcome, Process, device, free_port, serial_bus, tcp_bus, wait_until};
use crate::sim::mrs01::Variant;
use crate::sim::{Bus, Line, Mrs01, PlainModbus, Shared, Target, shared};

const MAP: &str = "name,address,type,scale,unit,access,min,max\nflow,0,u16,,m³/h,r,,\nlimit,1,i16,0.1,°C,rw,-20,80\n\
                   missing,50,u16,,,r,,\n";

struct Bench {
    gateway: Gateway,
    meter: Shared<PlainModbus>,
    _line: Line,
}

impl Bench {
    /// `more` follows the device's table.
    fn configured(more: &str) -> Self {
        let meter = shared(PlainModbus::new(1));
        meter.lock().set_holding(0, &[42, 175]);
        let line = Line::modbus_tcp(Bus::new().with(&meter)).unwrap();
        let keys = format!("interval = \"100ms\"\nwritable = [\"limit\"]\n{more}");
        let gateway = Gateway::new(&(tcp_bus("net", &line) + &device("meter", "net", "map.csv", 1) + &keys));
        gateway.folder.write("map.csv", MAP);
        Self {
            gateway,
            meter,
            _line: line,
        }
    }

    fn start(more: &str) -> Self {
        let mut bench = Self::configured(more);
        bench.gateway.run();
        bench.gateway.wait_for_value("meter/limit", 17.5);
        bench
    }

    fn run(&self, line: &str) -> Outcome {
        self.gateway.tagwire(&words(line))
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).success()).unwrap()
    }

    #[track_caller]
    fn ends(&self, line: &str, code: i32, saying: &str) {
        ends(self.run(line), code, saying);
    }
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[track_caller]
fn ends(outcome: Outcome, code: i32, saying: &str) {
    let said = outcome.stdout.contains(saying) || outcome.stderr.contains(saying);
    assert!(
        outcome.code == Some(code) && said,
        "expected {code} and {saying:?}: {outcome:#?}"
    );
}

#[test]
fn get_shows_values_and_never_passes_a_bad_one() {
    let bench = Bench::start("");
    bench.gateway.wait_for_quality("meter/missing", "refused");
    bench.ends("get", 0, "online");
    bench.ends("get --buses", 0, "net");
    bench.ends("get meter", 0, "42 m³/h");
    bench.ends("get meter limit", 0, "Range: -20 to 80 °C in steps of 0.1");
    assert_eq!(bench.json("get --alarms"), json!([]));
    assert_eq!(bench.json("get meter *o*").as_array().unwrap().len(), 1);
    assert_eq!(bench.run("get meter limit --value").success(), "17.5\n");

    let bad = bench.run("get meter missing --value");
    assert_eq!((bad.code, bad.stdout.as_str()), (Some(12), ""));
    bench.ends("get meter limmit", 5, "did you mean limit?");
    bench.ends("get meter x*", 5, "no tag of meter matches x*");
    bench.ends("get a/b?c", 5, "a/b?c");
}

#[test]
fn set_tells_outcomes_apart() {
    let bench = Bench::start("");
    bench.ends(
        "set meter limit -12.5",
        0,
        "write 1 confirmed: meter limit = -12.5 (was 17.5)",
    );
    assert_eq!(bench.meter.lock().holding[&1].cast_signed(), -125);
    bench.ends("set meter flow 1", 4, "read-only");
    bench.ends("set meter nothing 1", 5, "nothing");
    bench.ends("set meter limit 81", 6, "out of range");

    bench.meter.lock().ignores_writes = true;
    bench.ends("set meter limit 1", 8, "failed");

    bench.meter.lock().common.alive = false;
    bench.gateway.wait_for_status("meter", "offline");
    bench.ends("set meter limit 2 --ttl 200ms", 9, "expired");
    bench.ends("set meter limit 3 --ttl 10m --wait 0", 11, "queued");
    let id = &bench.json("writes --state queued --device meter --from -1h")[0]["id"];
    bench.ends(&format!("writes cancel {id}"), 0, "cancelled");
    bench.ends(&format!("writes cancel {id}"), 6, "only a queued write");
    bench.ends(&format!("writes show {id}"), 9, "cancelled");
    assert_eq!(bench.json("writes --before 2 --limit 5")[0]["value"], -12.5);
}

#[test]
fn a_repeated_key_writes_once() {
    let bench = Bench::start("");
    let first = bench.json("set meter limit 5 --idempotency-key batch-7");
    bench.meter.lock().set_holding(1, &[0]);
    assert_eq!(bench.json("set meter limit 5 --idempotency-key batch-7"), first);
    assert_eq!(bench.meter.lock().common.written(Target::Register(1)), [50.0]);
}

#[test]
fn a_write_whose_answer_is_lost_is_not_repeated() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.local_addr().unwrap());
    let mut client = Process::spawn(&mut crate::harness::tagwire(&[
        "set",
        "pump",
        "command.stop",
        "true",
        "--url",
        &url,
    ]));
    let mut head = BufReader::new(server.accept().unwrap().0).lines().map(Result::unwrap);
    let key = head
        .find_map(|line| Some(line.strip_prefix("idempotency-key: ")?.to_owned()))
        .unwrap();
    drop(head);

    assert_eq!(client.wait().code(), Some(10));
    assert!(
        client.log().contains(&format!("--idempotency-key {key}")),
        "{}",
        client.log()
    );
    server.set_nonblocking(true).unwrap();
    assert!(server.accept().is_err(), "it connected again");
}

#[test]
fn a_stopped_gateway_is_named_and_a_proxy_is_passed_by() {
    let mut bench = Bench::start("");
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut command = bench.gateway.command(&["get"]);
    command
        .env("ALL_PROXY", format!("http://{}", proxy.local_addr().unwrap()))
        .env_remove("NO_PROXY")
        .env_remove("no_proxy");
    Outcome::of(&mut command).success();

    bench.gateway.stop();
    bench.ends(
        "set meter limit 1",
        3,
        &format!("cannot reach the gateway at {}", bench.gateway.url),
    );
}

#[test]
fn a_new_token_opens_a_gateway_over_https() {
    let folder = Folder::new();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway -keyout key.pem \
                -out cert.pem -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    Outcome::of(
        Command::new("openssl")
            .args(make.split_whitespace())
            .current_dir(folder.path()),
    )
    .success();
    let operator = folder
        .tagwire(&words("token operator --role write --secret-file secret"))
        .success();
    assert_eq!(
        folder.path().join("secret").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert!(
        folder
            .tagwire(&words("token other --secret-file secret"))
            .failure()
            .contains("remove it")
    );
    let viewer = folder.tagwire(&["token", "night \"shift\""]).success();
    let secret = viewer.parse::<toml::Table>().unwrap()["http"]["token"][0]["secret"]
        .as_str()
        .unwrap()
        .to_owned();

    let tls = format!(
        "[http]\ncert_file = {:?}\nkey_file = {:?}\n",
        path("cert.pem"),
        path("key.pem")
    );
    let mut bench = Bench::configured(&(tls + &operator + &viewer));
    bench.gateway.run();
    bench.ends("get", 3, "--ca-file");
    let trusting = format!("--ca-file {}", path("cert.pem"));
    bench.ends(&format!("get {trusting}"), 4, "TAGWIRE_TOKEN");
    bench.gateway.token = Some(secret);
    wait_until("a value", || {
        bench.run(&format!("get meter limit {trusting}")).code == Some(0)
    });
    bench.ends(&format!("set meter limit 1 {trusting}"), 4, "read");
    let record = bench.json(&format!("set meter limit 1 {trusting} --token-file {}", path("secret")));
    assert_eq!(record["source"], "http:operator");
}

#[test]
fn what_a_user_wrote_cannot_steer_the_terminal() {
    let bench = Bench::start("");
    let hostile = "\u{1b}]0;owned\u{7}\u{9b}2J\u{202e}";
    bench
        .gateway
        .put("/api/v1/tags/meter/limit", &json!({ "value": hostile }).to_string());
    for line in ["writes", "writes show 1", "writes --json"] {
        let Outcome { stdout, .. } = bench.run(line);
        assert!(
            stdout.contains("owned") && !stdout.contains(['\u{1b}', '\u{7}', '\u{9b}', '\u{202e}']),
            "{stdout:?}"
        );
    }
}

#[test]
fn watch_follows_changes_across_a_restart() {
    let mut bench = Bench::start(&format!("[http]\nlisten = \"127.0.0.1:{}\"", free_port()));
    let mut watch = Process::spawn(&mut bench.gateway.command(&words("watch meter l*")));
    watch.wait_for_line("17.5 °C");
    bench.run("set meter limit 18").success();
    watch.wait_for_line("18 °C");
    watch.wait_for_line("write 1 confirmed");

    bench.gateway.stop();
    watch.wait_for_line("trying again");
    bench.meter.lock().set_holding(1, &[190]);
    bench.gateway.run();
    watch.wait_for_line("19 °C");
    assert!(!watch.log().contains("flow"), "{}", watch.log());
    bench.ends("watch nothing", 5, "nothing");
}

#[test]
fn trace_shows_frames_and_ends_quietly_with_its_reader() {
    let bench = Bench::start("");
    let mut trace = bench
        .gateway
        .command(&words("trace net"))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(trace.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("03 04 00 2A 00 AF")));
    drop(lines);
    let mut complaints = String::new();
    trace.stderr.take().unwrap().read_to_string(&mut complaints).unwrap();
    assert_eq!((trace.wait().unwrap().code(), complaints.as_str()), (Some(0), ""));

    bench.gateway.wait_for_quality("meter/missing", "refused");
    bench.meter.lock().common.alive = false;
    assert_eq!(
        bench.json("trace net --device meter --errors --count 1")["data"]["fault"],
        "timeout"
    );
    bench.ends("trace nothing", 5, "nothing");
}

#[test]
fn a_program_is_copied_and_the_log_downloaded() {
    let kiln = shared(Mrs01::new(2, Variant::Programs));
    [20.5, 0.0, 21.5, 22.5]
        .into_iter()
        .for_each(|sample| kiln.lock().record(sample));
    kiln.lock().set(17, 0, 120.5);
    kiln.lock().set(18, 0, 30.0);
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&kiln)).unwrap();
    let keys = "options.variant = \"2xxx\"\nwritable = [\"program*\"]";
    let gateway = Gateway::start(&(serial_bus("line", &line) + &device("kiln", "line", "mrs01", 2) + keys));
    let run = |line| gateway.tagwire(&words(line));
    wait_until("the program", || {
        run("program get kiln 0").stdout.contains("30 min    120.5 °C")
    });

    gateway
        .folder
        .write("ramp.json", run("program get kiln 0 --json").success());
    run("program put kiln 1 ramp.json").success();
    assert_eq!(kiln.lock().get(17, 80), 120.5);
    gateway
        .folder
        .write("ramp.json", "{\"steps\": [\n{\"duration\": 5, \"temprature\": 1}]}");
    ends(
        run("program put kiln 1 ramp.json"),
        1,
        "ramp.json:2: unknown field `temprature`",
    );
    gateway
        .folder
        .write("ramp.json", r#"{"steps": [{"duration": 5, "temperature": 99999}]}"#);
    ends(run("program put kiln 1 ramp.json"), 6, "out of range");
    assert_eq!(kiln.lock().get(18, 40), 30.0);

    let csv = run("log kiln --csv").success();
    let rows: Vec<_> = csv
        .lines()
        .rev()
        .take(3)
        .map(|row| row.split_once(',').unwrap())
        .collect();
    let rows: Vec<_> = rows
        .into_iter()
        .map(|(time, rest)| (time.ends_with('Z'), rest))
        .collect();
    assert_eq!(rows, [(true, "22.5,good"), (true, "21.5,good"), (false, "20.5,good")]);
    kiln.lock().common.assert_no_violations();
}

#[test]
fn bash_completes_subcommands_and_each_has_a_manual_page() {
    let folder = Folder::new();
    folder.write("tagwire.bash", folder.tagwire(&["completions", "bash"]).success());
    let script = "source tagwire.bash; COMP_WORDS=(tagwire settings ex); COMP_CWORD=2; _tagwire tagwire ex settings; \
                  echo ${COMPREPLY[@]}";
    assert_eq!(
        Outcome::of(Command::new("bash").args(["-c", script]).current_dir(folder.path())).success(),
        "export\n"
    );

    folder.tagwire(&["man", "pages"]).success();
    let page = std::fs::read_to_string(folder.path().join("pages/tagwire-settings-apply.1")).unwrap();
    assert!(page.contains(r"\-\-yes") && page.contains("TAGWIRE_URL"), "{page}");
}
