//! `tagwire settings`, through a running gateway to simulated instruments.

use std::fs::File;

use serde_json::{Value, json};

use crate::harness::{Gateway, Outcome, device, tcp_bus};
use crate::sim::mlc9000::{ALARM, CONTROL, HEATER, INPUT, OUTPUT, SETPOINT, place};
use crate::sim::mm453::{AL0, AL1, AL2, Card, OFFSET};
use crate::sim::mpt91::Step;
use crate::sim::mrs01::Variant;
use crate::sim::{Bus, Instrument, Line, Mlc9000, Mm453, Mps3000, Mpt91, Mrs01, PlainModbus, Shared, Target, shared};

/// Exports from `old`, applies to `new`, and gives `new` as it is afterwards.
fn replace<T: Instrument + Clone + 'static>(profile: &str, options: &str, old: T, new: T) -> T {
    let address = old.common().address;
    let format = if matches!(profile, "mps3000" | "mrs01") {
        "8E1"
    } else {
        "8N1"
    };
    let units = [("old", shared(old), ""), ("new", shared(new), "writable = [\"*\"]")];
    let (mut config, mut lines) = (String::new(), Vec::new());
    for (id, unit, writable) in &units {
        let line = Line::pty(Bus::new().serial(9600, format).with(unit)).unwrap();
        config += &format!(
            "[bus.{id}]\nserial = {:?}\nbaud = 9600\nformat = \"{format}\"\n",
            line.path()
        );
        config += &format!("{}{options}\n{writable}\n", device(id, id, profile, address));
        lines.push(line);
    }
    let gateway = Gateway::start(&config);
    gateway
        .tagwire(&["settings", "export", "old", "-o", "unit.toml"])
        .success();
    let report = json_of(
        &gateway
            .tagwire(&["settings", "apply", "new", "unit.toml", "--yes", "--json"])
            .success(),
    );
    assert_eq!(report["differences"], json!([]));
    assert_eq!(
        gateway.api("writes?state=rejected"),
        json!([]),
        "the order broke a rule between tags"
    );
    let [old, new] = units.map(|(_, unit, _)| unit.lock().clone());
    old.common().assert_no_violations();
    new.common().assert_no_violations();
    new
}

fn json_of(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// One test, so that the instruments sit out their gaps side by side however few the cores.
#[test]
fn every_instrument_is_restored_onto_a_fresh_unit() {
    let cases: [(&str, fn()); 8] = [
        ("mps3000", mps3000),
        ("mps3000 from two speeds", mps3000_from_two_speeds),
        ("mm453", mm453),
        ("mpt91", mpt91),
        ("mpt91-modbus", mpt91_modbus),
        ("mrs01", mrs01),
        ("mlc9000 thermocouple", mlc9000_thermocouple),
        ("mlc9000 reversed scale", mlc9000_reversed_scale),
    ];
    let running = cases.map(|(name, case)| (name, std::thread::Builder::new().name(name.into()).spawn(case).unwrap()));
    let failed: Vec<_> = running
        .into_iter()
        .filter_map(|(name, case)| case.join().err().map(|_| name))
        .collect();
    assert!(failed.is_empty(), "{failed:?}");
}

fn mps3000() {
    let mut old = Mps3000::new(5);
    // Two speeds give setting 15 another meaning, and thermistors give 117 another scale.
    for (number, value) in [(14, 3), (15, 700), (104, 1), (117, 27)] {
        old.settings[number] = value;
    }
    assert_eq!(
        replace("mps3000", "", old.clone(), Mps3000::new(5)).settings,
        old.settings
    );
}

/// 700 A at low speed is no time in star, so setting 15 must change before the method does.
fn mps3000_from_two_speeds() {
    let (old, mut new) = (Mps3000::new(5), Mps3000::new(5));
    new.settings[14] = 3;
    new.settings[15] = 700;
    assert_eq!(replace("mps3000", "", old.clone(), new).settings, old.settings);
}

fn mm453() {
    let fresh = Mm453::with_cards(3, &[Card::Tck]);
    let mut old = fresh.clone();
    // From 90 and 119 °C, channel 1 moves up past its own AL2, and channel 2 down past its AL1.
    for (address, degrees) in [
        (AL1 + 1, 800),
        (AL2 + 1, 900),
        (AL1 + 2, 30),
        (AL2 + 2, 40),
        (AL0 + 4, 5),
    ] {
        old.registers[address] = OFFSET + degrees;
    }
    let new = replace("mm453", "options.cards = [\"tck\"]", old.clone(), fresh);
    assert_eq!(new.registers[AL0 + 1..=AL2 + 24], old.registers[AL0 + 1..=AL2 + 24]);
}

fn mpt91_with(mut old: Mpt91, changes: &[(&str, f64)], profile: &str, options: &str) -> Mpt91 {
    let fresh = if profile == "mpt91" {
        Mpt91::mect(1)
    } else {
        Mpt91::modbus(1)
    };
    changes.iter().for_each(|(code, value)| old.set(code, *value));
    let new = replace(profile, options, old, fresh);
    changes
        .iter()
        .for_each(|(code, value)| assert_eq!(new.get(code), *value, "{code}"));
    new
}

fn mpt91() {
    // A 4-20 mA input from -5.0 to 150.0, with one decimal.
    #[rustfmt::skip]
    let changes = [
        ("IN", 7.0), ("PD", 1.0), ("IT", -5.0), ("FT", 150.0), ("LI", -2.5), ("LS", 140.5), ("SP", 99.5), ("S2", -1.5),
        ("T1", 1.0), ("A1", -12.5), ("OF", -1.2), ("KP", 7.5), ("KI", 90.0), ("CO", 0.0), ("BR", 2.5), ("IP", 1.3),
    ];
    let mut old = Mpt91::mect(1);
    old.programs[1][2] = Step {
        duration: 2.15,
        temperature: 77.5,
    };
    let new = mpt91_with(old.clone(), &changes, "mpt91", "options.programs = true");
    assert_eq!(new.programs, old.programs);
}

fn mpt91_modbus() {
    // Type K in °F, with both limits of the set point above the factory's upper one.
    #[rustfmt::skip]
    let changes = [
        ("IN", 1.0), ("SC", 1.0), ("LI", 1300.0), ("LS", 2100.0), ("SP", 1750.0), ("T1", 1.0), ("A1", -40.0),
        ("KP", 55.0), ("KD", 12.0), ("B1", 0.0), ("OU", 2.0), ("RP", 1.0),
    ];
    mpt91_with(Mpt91::modbus(1), &changes, "mpt91-modbus", "");
}

fn mrs01() {
    let fresh = Mrs01::new(2, Variant::Clock);
    let mut old = fresh.clone();
    #[rustfmt::skip]
    let changes = [
        (3, 0, 7.0), (3, 1, 2.0), (3, 2, -1.5), (3, 6, 16.0), (0, 12, 7.25), (16, 1, 3.0), (1, 4, 12.3), (4, 0, -0.1),
        (5, 0, 3.0), (5, 7, 7.0), (9, 12, 1.0), (10, 1, 600.0), (17, 796, 9.5), (18, 398, 45.0),
    ];
    changes
        .into_iter()
        .for_each(|(chart, offset, value)| old.set(chart, offset, value));
    // Neither a running ramp nor the time of day may carry over.
    let mut running = old.clone();
    running.set(14, 0, 1.0);
    running.set(15, 2, 23.0);

    let mut new = replace("mrs01", "options.variant = \"3xxx\"", running, fresh);
    assert_eq!(new.common.writes.iter().last().unwrap().target, Target::Save);
    assert_eq!(new.common.written(Target::Save).len(), 1);
    new.restart();
    for chart in (0..=10).chain(14..=18) {
        assert_eq!(new.charts[&chart], old.charts[&chart], "chart {chart}");
    }
}

/// Added to a parameter's number, it reaches the second instance.
const SECOND: u16 = 32;

fn mlc9000_with(module: &str, changes: &[(u16, u16, i16)]) {
    let fresh = Mlc9000::new(96, &[module]);
    let mut old = fresh.clone();
    for &(class, parameter, value) in changes {
        old.module(1)
            .words
            .insert(place(1, class, 0, parameter).address, value.cast_unsigned());
    }
    let mut new = replace(
        "mlc9000",
        &format!("options.modules = [{module:?}]"),
        old.clone(),
        fresh,
    );
    // The words from 23 on are readings.
    let settings =
        |rack: &mut Mlc9000| Vec::from_iter(rack.module(1).words.clone().into_iter().filter(|it| it.0 % 32 < 23));
    assert_eq!(settings(&mut new), settings(&mut old));
}

fn mlc9000_thermocouple() {
    // Type R counts whole degrees where the factory's type K counts tenths.
    #[rustfmt::skip]
    mlc9000_with("Z1200", &[
        (INPUT, 1, 13), (INPUT, 2, 1), (INPUT, 3, 3000), (INPUT, 4, 32), (SETPOINT, 3, 2000), (SETPOINT, 4, 1500),
        (CONTROL, 11, 32), (ALARM, 1, 3), (ALARM, 2, -25), (ALARM, SECOND + 2, 3000), (CONTROL, 2, 55),
    ]);
}

fn mlc9000_reversed_scale() {
    // A linear input starts at 0 to 1000, so its ends must pass each other.
    #[rustfmt::skip]
    mlc9000_with("Z1301", &[
        (INPUT, 1, 33), (INPUT, 3, 0), (INPUT, 4, 1000), (SETPOINT, 3, 250), (SETPOINT, 4, 0), (CONTROL, 11, 0),
        (ALARM, 2, 1000), (ALARM, SECOND + 2, 1000), (HEATER, 2, 200), (HEATER, 4, 200), (OUTPUT, 1, 1),
    ]);
}

/// Settings at registers 0 to 5 of a plain Modbus device, which has no gaps to sit out.
const PROFILE: &str = r#"
profile = { maker = "Acme", model = "T100" }
shape.setting = { kind = "setting", access = "rw" }
tag = [
  { name = "range", like = "setting", address = 0, choices = ["coarse", "fine"] },
  { name = "level", like = "setting", address = 1, unit = "bar", description = "Trip level", case = [{ when = { range = "fine" }, scale = 0.1 }] },
  { name = "low", like = "setting", address = 2, max = "high" },
  { name = "high", like = "setting", address = 3, min = "low" },
  { name = "run", like = "setting", address = 4, hazardous = true },
  { name = "clock", like = "setting", address = 5, volatile = true },
]
"#;

struct Bench {
    gateway: Gateway,
    meter: Shared<PlainModbus>,
    _line: Line,
}

impl Bench {
    fn new(writable: &str) -> Self {
        let meter = shared(PlainModbus::new(1));
        meter.lock().set_holding(0, &[0, 20, 5, 5, 0, 0]);
        let line = Line::modbus_tcp(Bus::new().with(&meter)).unwrap();
        let device = device("meter", "net", "t100.toml", 1);
        let config = format!(
            "{}{device}settings_interval = \"1h\"\nwritable = {writable}",
            tcp_bus("net", &line)
        );
        let gateway = Gateway::start_with(&config, &[("t100.toml", PROFILE)]);
        gateway.wait_for_value("meter/level", 20);
        Self {
            gateway,
            meter,
            _line: line,
        }
    }

    fn file(&self, settings: &str) {
        self.gateway
            .folder
            .write("meter.toml", format!("profile = \"t100.toml\"\n[settings]\n{settings}"));
    }

    fn run(&self, action: &str, flags: &[&str]) -> Outcome {
        self.gateway
            .tagwire(&[&["settings", action, "meter", "meter.toml"], flags].concat())
    }

    fn answer(&self, answer: &str) -> Outcome {
        let keyboard = File::open(self.gateway.folder.write("answer", answer)).unwrap();
        Outcome::of(
            self.gateway
                .command(&["settings", "apply", "meter", "meter.toml"])
                .stdin(keyboard),
        )
    }

    fn registers(&self) -> Vec<u16> {
        self.meter.lock().holding.values().copied().collect()
    }

    fn writes(&self) -> usize {
        self.meter.lock().common.writes.count()
    }
}

#[test]
fn export_and_diff_see_a_change_at_the_panel_at_once() {
    let bench = Bench::new("[]");
    bench.meter.lock().set_holding(1, &[21]);
    let file = bench.gateway.tagwire(&["settings", "export", "meter"]).success();
    assert!(
        file.lines()
            .any(|line| line.starts_with("\"level\" = 21 ") && line.ends_with("# bar; Trip level")),
        "{file}"
    );
    assert!(!file.contains("\"run\"") && !file.contains("\"clock\""), "{file}");

    bench.gateway.folder.write("meter.toml", &file);
    bench.run("diff", &[]).success();
    bench.meter.lock().set_holding(1, &[22, 5, 5, 1, 9]);
    let outcome = bench.run("diff", &["--json"]);
    let level = json!({ "tag": "level", "device": 22, "quality": "good", "unit": "bar", "file": 21 });
    assert_eq!((outcome.code, json_of(&outcome.stdout)), (Some(13), json!([level])));
    bench.run("diff", &["--exclude", "l*l"]).success();
}

#[test]
fn an_incomplete_export_says_so_and_keeps_the_last_backup() {
    let bench = Bench::new("[]");
    let export = |file| bench.gateway.tagwire(&["settings", "export", "meter", "-o", file]);
    export("good.toml").success();
    let read = |file| std::fs::read_to_string(bench.gateway.folder.path().join(file)).unwrap();
    let good = read("good.toml");

    bench.meter.lock().holding.remove(&3);
    for file in ["good.toml", "partial.toml"] {
        let outcome = export(file);
        assert!(
            outcome.code == Some(12) && outcome.stderr.contains("not exported, refused: high"),
            "{outcome:#?}"
        );
    }
    assert_eq!(read("good.toml"), good);
    assert!(read("partial.toml").contains("# \"high\" is refused"));

    bench.meter.lock().common.alive = false;
    let outcome = export("none.toml");
    assert!(
        outcome.code == Some(7) && outcome.stderr.contains("meter is offline"),
        "{outcome:#?}"
    );
}

#[test]
fn apply_asks_first_and_puts_back_what_a_new_scale_changes() {
    let bench = Bench::new(r#"["*", "run"]"#);
    bench.file("range = \"fine\"\nlevel = 20\nlow = 5\nrun = 1\nclock = 7");
    for outcome in [
        bench.answer("no\n"),
        bench.answer(""),
        bench.run("apply", &["--dry-run"]),
    ] {
        assert!(
            outcome.code == Some(13) && outcome.stdout.contains("range  coarse  fine"),
            "{outcome:#?}"
        );
    }
    assert_eq!(bench.writes(), 0);

    bench.answer("y\n").success();
    assert_eq!((bench.registers(), bench.writes()), (vec![1, 200, 5, 5, 0, 0], 2));
    assert!(bench.run("apply", &[]).success().contains("Nothing was written"));
}

#[test]
fn limits_that_are_equal_move_together_either_way() {
    let bench = Bench::new(r#"["*"]"#);
    for value in [9, 2] {
        bench.file(&format!("low = {value}\nhigh = {value}"));
        bench.run("apply", &["--yes"]).success();
        assert_eq!(bench.registers()[2..4], [value, value]);
    }
}

#[test]
fn apply_writes_nothing_if_it_cannot_finish() {
    let bench = Bench::new(r#"["range", "high"]"#);
    bench.file("high = 8\nrange = \"fine\"\nlevel = 20");
    let outcome = bench.run("apply", &["--yes"]);
    assert!(
        outcome.code == Some(6) && outcome.stderr.contains("meter.toml:5: level may be reset"),
        "{outcome:#?}"
    );

    bench
        .gateway
        .folder
        .write("meter.toml", "profile = \"mm453\"\nsettings.high = 8");
    assert!(
        bench
            .run("apply", &["--yes"])
            .failure()
            .contains("meter.toml:1: these settings are for the profile mm453")
    );
    assert_eq!(bench.writes(), 0);
}

#[test]
fn no_value_is_written_under_a_scale_that_failed() {
    let bench = Bench::new(r#"["*"]"#);
    bench.meter.lock().ignores_writes = true;
    bench.file("range = \"fine\"\nlevel = 30\nhigh = 8");
    let outcome = bench.run("apply", &["--yes", "--json"]);
    let report = json_of(&outcome.stdout);
    let tags = |list: &str| Vec::from_iter(report[list].as_array().unwrap().iter().map(|it| it["tag"].clone()));
    assert_eq!(
        (outcome.code, tags("writes")),
        (Some(8), vec![json!("range"), json!("high")])
    );
    assert_eq!(tags("differences"), ["range", "level", "high"]);
}
