use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::model::source::MAX_ERRORS;
use crate::model::{Role, Value};
use crate::south::instruments::DRIVERS;

const LINE: &str = "[bus.line]\nserial = '/dev/ttyS9'\n";
const ETH: &str = "[bus.line]\ntcp = '192.0.2.1'\n";
const SECRET: &str = "0123456789-hush-hush";

fn attempt(text: &str) -> Result<Config, Vec<String>> {
    let map = Source::new("map.csv", "name,address,access\nlevel,0,r\nlimit,1,rw\n");
    let errors = |errors: Vec<ConfigError>| errors.iter().map(ToString::to_string).collect();
    parse(&Source::new("/site/t.toml", text), &[map], DRIVERS).map_err(errors)
}

/// Four lines.
fn device(id: &str, profile: &str, address: u16) -> String {
    format!("[device.{id}]\nbus = 'line'\nprofile = '{profile}'\naddress = {address}\n")
}

/// Three lines.
fn token(name: &str, secret: &str) -> String {
    format!("[[http.token]]\nname = '{name}'\nsecret = '{secret}'\n")
}

/// The text has one error, on this line.
#[track_caller]
fn refused(text: &str, line: usize, words: &str) {
    let errors = attempt(text).expect_err(text);
    let is_it = |only: &str| only.starts_with(&format!("/site/t.toml:{line}: ")) && only.contains(words);
    assert!(matches!(&errors[..], [only] if is_it(only)), "{text}\n{errors:#?}");
    assert!(!errors[0].contains("hush"), "{errors:?}");
}

#[test]
fn a_pattern_that_covers_the_switch_to_manual_is_warned_of() {
    let warnings = |writable: &str| {
        let config = attempt(&format!(
            "{LINE}format = '8N1'\n{}writable = {writable}",
            device("oven", "mpt91", 1)
        ))
        .unwrap();
        let oven = &config.devices[0];
        assert!(oven.may_write(oven.profile.find("control_mode").unwrap()));
        config.warnings
    };
    assert!(matches!(&warnings("['*']")[..], [only] if only.cause.contains("hazardous control_mode = manual")));
    assert_eq!(warnings("['*', 'control_mode']"), []);
}

#[test]
fn a_site_chooses_the_write_mode_of_a_value() {
    let site = |keys: &str| format!("{LINE}{}{keys}", device("plc", "map.csv", 1));
    let profile = attempt(&site("tag.'*'.write_mode = 'always'")).unwrap().devices[0]
        .profile
        .clone();
    assert_eq!(
        profile.tag(profile.find("limit").unwrap()).write_mode().name(),
        "always"
    );
    refused(&site("tag.level.write_mode = 'once'"), 7, "level is read-only");
    refused(&site("tag.limit.write_mode = 'twice'"), 7, "verified, always, once");
}

#[test]
fn what_is_left_out_has_its_default() {
    let config = attempt(&format!(
        "[mqtt]\nurl = 'mqtts://Broker'\n{LINE}{}",
        device("pump", "MPS3000", 5)
    ))
    .unwrap();
    assert_eq!(
        config.gateway,
        GatewayConfig {
            id: "tagwire".into(),
            data_dir: "/var/lib/tagwire".into()
        }
    );
    assert_eq!(config.http.listen.to_string(), "127.0.0.1:8470");
    let mqtt = config.mqtt.unwrap();
    assert_eq!(
        (&*mqtt.host, mqtt.port, mqtt.tls, &*mqtt.prefix),
        ("broker", 8883, true, "tagwire/tagwire")
    );
    assert_eq!(
        [mqtt.writes, mqtt.home_assistant, mqtt.tag_topics, mqtt.backfill],
        [false, false, false, true]
    );
    assert_eq!(
        (config.history.retention, config.history.max_size),
        (Duration::from_hours(90 * 24), 2_000_000_000)
    );
    assert_eq!(config.buses[0].line, LineSettings::new(9600, "8E1"));
    let pump = &config.devices[0];
    assert_eq!((&*pump.name, &*pump.profile_name), ("pump", "mps3000"));
    assert_eq!(
        [pump.interval, pump.settings_interval, pump.timeout].map(|time| time.as_millis()),
        [1000, 60_000, 500]
    );
    assert!((0..pump.profile.tags().len()).all(|tag| !pump.may_write(tag)));
}

#[test]
fn the_example_of_the_first_release_keeps_its_meaning() {
    let config = load(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/configuration-0.1/tagwire.toml"),
        DRIVERS,
    )
    .unwrap();
    let token = Token {
        name: "operator".into(),
        secret: Secret("not-a-real-secret-0123".into()),
        role: Role::Write,
    };
    assert_eq!(
        (config.http.tokens, config.http.cors_origins),
        (vec![token], vec!["https://hmi.example".to_owned()])
    );
    assert_eq!(
        config.mqtt.unwrap().password,
        Some(Secret("not-a-real-password".into()))
    );
    let endpoints: Vec<_> = config.buses.iter().map(|bus| bus.endpoint.clone()).collect();
    let (rack, remote) = (
        Endpoint::Tcp("192.0.2.10:502".into()),
        Endpoint::SerialServer("192.0.2.11:4001".into()),
    );
    assert_eq!(endpoints, [Endpoint::Serial("/dev/ttyUSB0".into()), rack, remote]);
    let [pump, transformer, meter] = &config.devices[..] else {
        panic!("{} devices", config.devices.len())
    };
    assert!(pump.may_write(pump.profile.find("setting.motor_flc").unwrap()));
    assert!(transformer.profile.find("ch3.temperature.high_alarm").is_some());
    assert_eq!(transformer.profile.find("ch4.temperature"), None);
    assert_eq!((meter.address, meter.profile.tags().len()), (7, 7));
    assert_eq!(config.warnings, []);
}

#[test]
fn values_are_read_in_their_usual_forms() {
    let text = "[gateway]\ndata_dir = 'data'\n[history]\nmax_size = '1.5 GiB'\n[mqtt]\nurl = 'MQTT://[::1]:1/'\n\
                prefix = 'a/b/'\n[http]\nlisten = 'localhost:1'\ncors_origins = ['HTTPS://Hmi:443/', 'http://hmi:3000']";
    let config = attempt(text).unwrap();
    assert_eq!(
        (config.gateway.data_dir.to_str(), config.history.max_size),
        (Some("/site/data"), 3 << 29)
    );
    assert_eq!(
        config.mqtt.map(|mqtt| (mqtt.host, mqtt.port, mqtt.prefix)),
        Some(("::1".into(), 1, "a/b".into()))
    );
    assert_eq!(config.http.listen.to_string(), "127.0.0.1:1");
    assert_eq!(config.http.cors_origins, ["https://hmi", "http://hmi:3000"]);
}

#[test]
fn every_error_is_reported_at_once_in_the_order_of_the_file() {
    let pump = device("pump", "mps3000", 248) + "interval = '200ms'\nexclude = ['nothing']\ntimeuot = '1s'\n";
    let errors = attempt(&format!("{pump}{LINE}format = '8N1'\n[history]\nflush = 5\n")).unwrap_err();
    let lines: Vec<_> = errors.iter().map(|error| error.split(':').nth(1).unwrap()).collect();
    assert_eq!(lines, ["2", "4", "5", "6", "7", "12"], "{errors:#?}");
}

#[test]
fn a_file_that_is_wrong_throughout_is_cut_short() {
    let errors = attempt(&(0..5000).map(|n| format!("key{n} = 1\n")).collect::<String>()).unwrap_err();
    assert_eq!(errors.len(), MAX_ERRORS + 1);
    assert!(attempt(&format!("{} = 1", "k".repeat(100_000))).unwrap_err()[0].len() < 1000);
    assert!(attempt(&format!("a = {}", "[".repeat(100_000))).is_err());
    assert!(attempt(&format!("[device.d.tag{}]", ".a".repeat(100_000))).is_err());
    assert!(!attempt("\"\\u001b[2J\\n\" = 1").unwrap_err()[0].contains(char::is_control));
}

#[test]
fn slips_of_typing_are_explained() {
    refused("[gateway]\nid = “plant”", 2, "curly quotes");
    refused("[history]\nflush = 5s", 2, "goes in quotes");
    refused("[gateway]\n\n[gateway]", 3, "given twice");
    refused("[devices.pump]", 1, "did you mean device?");
    refused("[history]\ncolour = 1", 2, "the keys here are retention,");
    refused("[bus]\nserial = '/dev/ttyS0'", 2, "put it under [bus.NAME]");
    refused("[http.token]\nname = 'a'", 1, "[[http.token]]");
    refused("[[mqtt]]", 1, "must be a table");
    refused("[history]\nmax_size = '2'", 2, "is not a size");
    refused("[history]\nretention = '0'", 2, "too short");
    refused("[gateway]\nid = 'a/b'", 2, "cannot be part of a topic");
}

#[test]
fn access_is_never_left_open_and_no_secret_is_shown() {
    refused("[http]\nlisten = '0.0.0.0:8470'", 2, "add an [[http.token]]");
    refused("[http]\nlisten = '[::]:8470'", 2, "add an [[http.token]]");
    refused("[http]\ncors_origins = ['*']", 2, "is not an origin");
    refused(&token("a", "hush"), 3, "at least 16 characters");
    refused(&token("a", "hush-hush-hush-hüsh"), 3, "plain ASCII");
    refused(
        &(token("a", SECRET) + &token("b", SECRET)),
        6,
        "the token a has the same secret",
    );
    refused(&(token("a", SECRET) + &token("a", &SECRET.repeat(2))), 5, "used twice");
    refused(&(token("a", SECRET) + "secret_file = 'x'"), 4, "keep one");
    refused(&(token("a", SECRET) + "role = 'admin'"), 4, "\"read\" or \"write\"");
    refused("[[http.token]]\nname = 'a'", 1, "secret or secret_file is missing");
    refused("[[http.token]]\nname = 'a'\nsecret = ['hush']", 3, "takes text");
    refused("[[http.token]]\nname = 'a'\nsecret = hush", 3, "quote");
    refused("[[http.token]]\nname = 'a'\nsecret_file = 'hush'", 3, "cannot be read");
    let config = attempt(&format!("[http]\nlisten = '0.0.0.0:8470'\n{}", token("a", SECRET))).unwrap();
    assert_eq!(config.http.tokens[0].role, Role::Read);
    assert!(!format!("{config:?}").contains("hush"));
}

#[test]
fn a_broker_is_named_in_full() {
    refused("[mqtt]", 1, "url is missing");
    refused("[mqtt]\nurl = 'mqtt://me:hush@broker'", 2, "password_file");
    refused("[mqtt]\nurl = 'ws://broker'", 2, "mqtts://HOST:PORT");
    refused("[mqtt]\nurl = 'mqtt://b'\npassword = 'hush'", 1, "username is missing");
    refused(
        "[mqtt]\nurl = 'mqtts://b'\nca_file = '/dev/null'",
        3,
        "not a regular file",
    );
    refused(
        &format!(
            "[mqtt]\nurl = 'mqtts://b'\nca_file = {:?}",
            concat!(env!("CARGO_MANIFEST_DIR"), "/LICENSE")
        ),
        3,
        "holds no certificate",
    );
    for (prefix, words) in [
        ("a/+", "wildcard"),
        ("#", "wildcard"),
        ("$SYS", "starts with $"),
        ("", "printable"),
    ] {
        refused(&format!("[mqtt]\nurl = 'mqtt://b'\nprefix = '{prefix}'"), 3, words);
    }
}

#[test]
fn a_bus_has_one_port_of_its_own() {
    refused("[bus.a]", 1, "exactly one of");
    refused(&format!("{LINE}tcp = 'host'"), 3, "exactly one of");
    refused(
        &format!("{LINE}[bus.b]\nserial = '/dev//ttyS9'"),
        4,
        "also the port of bus line",
    );
    refused(
        "[bus.a]\ntcp = 'LocalHost'\n[bus.b]\nserial_server = '127.0.0.1:502'",
        4,
        "also the port of bus a",
    );
    refused("[bus.a]\ntcp = '192.168.001.010:502'", 2, "not a host and a port");
    refused("[bus.a]\nserial_server = 'box'", 2, "not a host and a port");
    refused(&format!("{ETH}baud = 9600"), 3, "serial_server in place of tcp");
    refused(&format!("{ETH}rs485 = true"), 3, "serial port");
    refused(&format!("{LINE}format = '7E1'"), 3, "8 data bits");
    refused(
        &format!("{LINE}baud = 0\n{}", device("d", "mrs01", 1)),
        3,
        "out of range",
    );
    refused("[bus.Line]\ntcp = 'host'", 1, "is not a valid id");

    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("/dev/null", folder.path().join("link")).unwrap();
    let link = folder.path().join("link");
    refused(
        &format!("[bus.a]\nserial = '/dev/null'\n[bus.b]\nserial = {link:?}"),
        4,
        "also the port of bus a",
    );
}

#[test]
fn a_device_keeps_to_its_manual() {
    let on = |bus: &str, profile, address, more: &str| format!("{bus}{}{more}", device("d", profile, address));
    refused(
        &on(LINE, "mps3000", 248, ""),
        6,
        "address 248 is not possible for mps3000 on this bus; use 1 to 247",
    );
    refused(&on(LINE, "map.csv", 0, ""), 6, "use 1 to 247");
    refused(&on(ETH, "map.csv", 256, ""), 6, "use 0 to 255");
    refused(&on(ETH, "mlc9000", 250, ""), 6, "use 0 to 247");
    refused(&on(ETH, "mrs01", 1, ""), 4, "does not speak Modbus");
    refused(
        &on(LINE, "mpt91", 1, ""),
        4,
        "format 8E1 of bus line; set the bus and its instruments to one of 8N1",
    );
    refused(
        &on(&format!("{LINE}baud = 1200\n"), "mm453", 1, ""),
        5,
        "baud rate 1200",
    );
    refused(
        &on(LINE, "mm453", 1, "interval = '999ms'"),
        7,
        "below the safe gap of mm453; use at least 1s",
    );
    refused(&on(ETH, "mlc9000", 96, "interval = '200ms'"), 7, "use at least 300ms");
    refused(&on(LINE, "mps300", 1, ""), 5, "did you mean mps3000?");
    refused(&on(LINE, "none.csv", 1, ""), 5, "/site/none.csv cannot be read");
    refused(
        &on("[bus.line1]\ntcp = 'host'\n", "mm453", 1, ""),
        4,
        "did you mean line1?",
    );
    refused(&on(LINE, "mm453", 1, "options.card = []"), 7, "did you mean cards?");
    refused(
        &on(LINE, "map.csv", 1, "options.encoding = 'klingon'"),
        7,
        "windows-1250",
    );
    refused(&format!("{LINE}{}", device("status", "mm453", 1)), 3, "would collide");
    attempt(&on(
        ETH,
        "mlc9000",
        96,
        "interval = '200ms'\noptions.read_assembly = ['m1.loop1.pv']",
    ))
    .unwrap();
    attempt(&(on(ETH, "map.csv", 0, "") + &device("e", "map.csv", 255))).unwrap();
}

#[test]
fn no_two_devices_answer_at_one_address() {
    let pair =
        |(first, at), (second, and_at)| format!("{LINE}{}{}", device("a", first, at), device("b", second, and_at));
    refused(
        &pair(("mm453", 5), ("map.csv", 5)),
        10,
        "address 5 on bus line is taken by both device a and device b",
    );
    refused(&pair(("mlc9000", 96), ("mm453", 104)), 10, "a module slot of device a");
    refused(&pair(("mm453", 97), ("mlc9000", 96)), 10, "a module slot of device b");
    refused(&pair(("mrs01", 1), ("mrs01", 126)), 10, "master_address");
    refused(
        &(pair(("mrs01", 1), ("mrs01", 2)) + "options.master_address = 1"),
        10,
        "master_address",
    );
    attempt(&pair(("mlc9000", 96), ("mm453", 105))).unwrap();
    attempt(&pair(("mrs01", 5), ("mm453", 5))).unwrap();
}

#[test]
fn a_pattern_must_do_something() {
    let pump = |more: &str| format!("{LINE}{}{more}", device("d", "mps3000", 1));
    refused(
        &pump("writable = ['setting.motor_fla']"),
        7,
        "did you mean setting.motor_flc?",
    );
    refused(&pump("writable = ['setting']"), 7, "write setting.*");
    refused(&pump("writable = '*'"), 7, "takes a list");
    refused(&pump("exclude = ['ch1']"), 7, "matches no tag");
    refused(&pump("[device.d.tag.'x*']\nlabel = 'X'"), 7, "matches no tag");
    refused(
        &pump("[device.d.tag.power]\nmax = 5"),
        7,
        "for an alarm use low and high",
    );
    refused(&pump("[device.d.tag.power]\nlow = 5\nhigh = 5"), 8, "not below high");
    refused(&pump("[device.d.tag.power]\ndeadband = -1"), 8, "from 0 up");
    refused(&pump("[device.d.tag.power]\nhigh = nan"), 8, "takes a number");
    refused(
        &pump("[device.d.tag.'setting.motor_flc']\nmin = 9\nmax = 8"),
        8,
        "above max",
    );
    for (pattern, words) in [
        ("command.start_*", "exact name (command.start_a, command.start_b)"),
        ("power", "read-only"),
    ] {
        let warnings = attempt(&pump(&format!("writable = ['{pattern}']"))).unwrap().warnings;
        assert!(
            matches!(&warnings[..], [only] if only.cause.contains(words)),
            "{warnings:?}"
        );
    }
}

#[test]
fn a_tag_table_needs_no_quotes_and_later_ones_win() {
    let tables = "[device.d.tag.'setting.*']\nmax = 9\n[device.d.tag.setting.motor_flc]\nmax = 400\nlabel = 'Load'";
    let config = attempt(&format!("{LINE}{}{tables}", device("d", "mps3000", 1))).unwrap();
    let profile = &config.devices[0].profile;
    let tag = profile.tag(profile.find("setting.motor_flc").unwrap());
    assert_eq!(
        (tag.title(), &tag.writing.as_ref().unwrap().site_max),
        ("Load", &Some(Value::Int(400)))
    );
}

#[test]
fn devices_that_agree_share_one_profile() {
    let devices = [
        device("a", "map.csv", 1),
        device("b", "map.csv", 2),
        device("c", "map.csv", 3),
    ]
    .concat();
    let config = attempt(&format!("{LINE}{devices}options.max_gap = 4")).unwrap();
    let [a, b, c] = [0, 1, 2].map(|index| &config.devices[index].profile);
    assert!(Arc::ptr_eq(a, b) && !a.same_as(c));
    assert_eq!((a.reads.max_gap, c.reads.max_gap), (0, 4));
}

#[test]
fn repeats_and_shapes_cannot_fill_the_memory() {
    let long = "x".repeat(10_000);
    let likes = |name: &str| format!("like = {:?}\n", [name; 8]);
    let shapes = format!(
        "[shape.a]\n{}[shape.b]\n{}[shape.c]\n{}",
        likes("b"),
        likes("c"),
        likes("d")
    );
    let repeats = format!("[repeat]\nn = {{ from = 1, to = 20000 }}\nw = [['w', '{long}']]\n");
    for (profile, words) in [
        (
            format!("{repeats}[[tag]]\nname = 't{{n}}'\ndescription = '{long}'"),
            "past 128 MiB",
        ),
        (
            format!(
                "{repeats}[[tag]]\nname = '{{w}}'\ndescription = '{}'",
                "{w}".repeat(20_000)
            ),
            "past 128 MiB",
        ),
        (
            format!(
                "{shapes}[shape.d]\nunit = '{}'\n[[tag]]\n{}",
                long.repeat(20),
                likes("a")
            ),
            "past 128 MiB",
        ),
        (
            format!("{repeats}[[tag]]\nname = '{}'", "{w}".repeat(9)),
            "at most 8 repeats",
        ),
    ] {
        let config = Source::new("t.toml", format!("{LINE}{}", device("d", "p.toml", 1)));
        let errors = parse(&config, &[Source::new("p.toml", profile)], DRIVERS).unwrap_err();
        assert!(errors[0].cause.contains(words), "{errors:?}");
    }
}

#[test]
fn profiles_are_the_same_only_if_the_site_says_the_same() {
    let profile = |keys: &str| {
        attempt(&format!("{LINE}{}{keys}", device("plc", "map.csv", 1)))
            .unwrap()
            .devices[0]
            .profile
            .clone()
    };
    let sites = [
        "",
        "options.max_gap = 1",
        "options.max_gap = 2",
        "exclude = ['level']",
        "tag.limit.label = 'Limit'",
        "tag.limit.write_mode = 'once'",
        "tag.limit.min = 1",
        "tag.limit.max = 1",
        "tag.limit.max = 9007199254740992",
        "tag.limit.max = 9007199254740993",
        "tag.level.deadband = 1",
        "tag.level.high = 1",
        "tag.level.low = 1",
    ];
    for one in sites {
        for other in sites {
            assert_eq!(profile(one).same_as(&profile(other)), one == other, "{one} / {other}");
        }
    }
    let reordered = profile("options = { max_words = 9, max_gap = 1 }");
    assert!(profile("options = { max_gap = 1, max_words = 9 }").same_as(&reordered));
}
