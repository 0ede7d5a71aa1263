//! `tagwire scan` on simulated lines.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::harness::{Folder, Gateway, Outcome, Process, device, serial_bus, tagwire};
use crate::sim::mm453::Card;
use crate::sim::mrs01::Variant;
use crate::sim::{Bus, Instrument, Line, Mlc9000, Mm453, Mps3000, Mpt91, Mrs01, PlainModbus, Rule, Shared, shared};

/// `flags` are split at blanks. The timeout is long enough for a simulator on a loaded machine.
fn scan(endpoint: &[&str], flags: &str) -> Outcome {
    let timeout: &[&str] = if flags.contains("--timeout") {
        &[]
    } else {
        &["--timeout", "400ms"]
    };
    Outcome::of(
        tagwire(&["scan"])
            .args(endpoint)
            .args(timeout)
            .args(flags.split_whitespace()),
    )
}

fn scan_port(line: &Line, flags: &str) -> Outcome {
    scan(&[line.path().to_str().unwrap()], flags)
}

/// What a scan printed, once `tagwire check` has passed it.
#[track_caller]
fn checked(text: &str) -> toml::Table {
    let folder = Folder::new();
    folder.write("found.toml", text);
    folder.tagwire(&["check", "--config", "found.toml"]).success();
    text.parse().unwrap()
}

fn ids(config: &toml::Table) -> Vec<&str> {
    config
        .get("device")
        .into_iter()
        .flat_map(|all| all.as_table().unwrap().keys())
        .map(String::as_str)
        .collect()
}

/// Nothing was written and no rule broken. No register is common to all the instruments, so some must refuse a read
/// of one that they lack, with exception 2; the simulators note those too, since a profile must never cause one.
#[track_caller]
fn assert_unharmed(instrument: &Shared<impl Instrument>, lacked: &[&str]) {
    let instrument = instrument.lock();
    let common = instrument.common();
    let is_lacked = |rule, detail: &str| rule == Rule::ForbiddenAddress && lacked.iter().any(|at| detail.contains(at));
    let broken: Vec<_> = common
        .violations
        .iter()
        .filter(|note| !is_lacked(note.rule, &note.detail))
        .collect();
    assert!(broken.is_empty(), "{broken:#?}");
    assert_eq!(common.writes.count(), 0);
}

const NOT_IN_AN_MPT91: &[&str] = &["no word 0x79"];
const NOT_IN_A_BUS_MODULE: &[&str] = &["no 1 words at 0x79", "no 21 words at 0x100"];

#[test]
fn a_mixed_line_yields_every_instrument() {
    let relay = shared(Mps3000::new(1));
    let monitor = shared(Mm453::with_cards(2, &[Card::Pt100, Card::Tck]));
    let oven = shared(Mpt91::modbus(3));
    let rack = shared(Mlc9000::new(4, &["Z4610", "", "Z1301"]));
    let meter = shared(PlainModbus::filled(13, 300));
    let kiln = shared(Mrs01::new(2, Variant::Basic));
    let bus = Bus::new()
        .serial(9600, "8E1")
        .with(&relay)
        .with(&monitor)
        .with(&oven)
        .with(&rack)
        .with(&meter)
        .with(&kiln);
    let line = Line::pty(bus).unwrap();

    let text = scan_port(&line, "--address 0-14 --baud 9600 --format 8E1").success();
    let config = checked(&text);
    assert_eq!(
        ids(&config),
        ["mps3000-1", "mm453-2", "mpt91-modbus-3", "mlc9000-4", "mrs01-2"],
        "{text}"
    );
    assert_eq!(
        config["device"]["mm453-2"]["options"]["cards"],
        vec!["pt100", "pt100"].into()
    );
    assert_eq!(
        config["device"]["mlc9000-4"]["options"]["modules"],
        vec!["Z4610", "", "Z1301"].into()
    );
    assert!(config["bus"]["line1"].get("echo").is_none());
    assert_unharmed(&relay, &[]);
    assert_unharmed(&monitor, &[]);
    assert_unharmed(&oven, NOT_IN_AN_MPT91);
    assert_unharmed(&rack, NOT_IN_A_BUS_MODULE);
    assert_unharmed(&meter, &[]);
    assert_unharmed(&kiln, &[]);

    // The unknown device's comment is a working start, and the gateway reads them all.
    let (known, rest) = text.split_once("# Modbus address 13: an unknown device\n").unwrap();
    let (start, rest) = rest.split_once("\n\n").unwrap();
    let start: Vec<_> = start.lines().map(|line| line.trim_start_matches(['#', ' '])).collect();
    let config = format!("{known}{}\n{rest}", start[3..].join("\n"));
    let gateway = Gateway::start_with(&config, &[("modbus-13.csv", &start[1..3].join("\n"))]);
    for id in [
        "mps3000-1",
        "mm453-2",
        "mpt91-modbus-3",
        "mlc9000-4",
        "mrs01-2",
        "modbus-13",
    ] {
        gateway.wait_for_status(id, "online");
    }
}

/// A pty carries every format alike, so each address is asked again and again.
#[test]
fn the_setting_that_suits_all_is_chosen_and_gaps_hold_across_settings() {
    let (monitor, oven) = (shared(Mm453::new(4)), shared(Mpt91::mect(4)));
    let line = Line::pty(Bus::new().with(&monitor).with(&oven)).unwrap();
    let outcome = scan_port(&line, "--address 4 --format 8E1,8N1");
    assert!(
        !outcome.stderr.contains("19200"),
        "it went on after 9600 baud was answered: {outcome:#?}"
    );
    let config = checked(&outcome.success());
    assert_eq!(ids(&config), ["mm453-4", "mpt91-4"]);
    assert_eq!(config["bus"]["line1"]["format"], "8N1".into());
    assert_unharmed(&monitor, &[]);
    assert_unharmed(&oven, &[]);
}

#[test]
fn a_device_at_other_settings_is_found_but_left_out() {
    let (kiln, oven) = (shared(Mrs01::new(126, Variant::Clock)), shared(Mpt91::mect(7)));
    kiln.lock().identity = "MRS 01-3111\n[bus.evil]\u{1b}".into();
    let line = Line::pty(Bus::new().with(&kiln).with(&oven)).unwrap();
    let text = scan_port(&line, "--address 7,126 --protocol mect,fdl").success();
    let config = checked(&text);
    assert_eq!(ids(&config), ["mrs01-126"]);
    assert_eq!(
        config["device"]["mrs01-126"]["options"],
        toml::toml! { variant = "3xxx"
        master_address = 125 }
        .into()
    );
    assert!(
        text.contains("# It answers at 9600 8N1.") && text.contains("# [device.mpt91-7]"),
        "{text}"
    );
    assert!(!text.contains('\u{1b}'));
}

#[test]
fn the_other_speeds_are_tried_until_one_is_answered() {
    let relay = shared(Mps3000::new(5));
    let line = Line::pty(Bus::new().with(&relay)).unwrap();
    let mut is_first = true;
    line.set_fault(move |exchange| drop(exchange.reply.take_if(|_| std::mem::take(&mut is_first))));
    let config = checked(&scan_port(&line, "--address 5 --protocol modbus --format 8E1").success());
    assert_eq!(
        (ids(&config), &config["bus"]["line1"]["baud"]),
        (vec!["mps3000-5"], &19200.into())
    );
    assert_unharmed(&relay, &[]);
}

#[test]
fn an_echo_is_noticed_and_is_no_device() {
    let monitor = shared(Mm453::new(2));
    let line = Line::pty(Bus::new().with(&monitor)).unwrap();
    line.set_echo(true);
    let config = checked(&scan_port(&line, "--address 1-3 --baud 9600 --format 8N1").success());
    assert_eq!(
        (ids(&config), &config["bus"]["line1"]["echo"]),
        (vec!["mm453-2"], &true.into())
    );
    let message = scan_port(&line, "--address 1 --baud 9600 --format 8E1").failure();
    assert!(
        message.contains("hears its own transmission") && message.contains("nothing answered"),
        "{message}"
    );
}

/// A Mect reply names no address, so a late one could pass for the next address's.
#[test]
fn a_slow_device_is_found_at_its_own_address() {
    let (monitor, oven) = (shared(Mm453::new(1)), shared(Mpt91::mect(1)));
    let line = Line::pty(Bus::new().with(&monitor).with(&oven)).unwrap();
    let mut asked = std::collections::HashSet::new();
    line.set_fault(move |exchange| {
        if asked.insert(exchange.request[0]) {
            exchange.delay = Duration::from_millis(1500);
        }
    });
    let outcome = scan_port(&line, "--address 1-2 --baud 9600 --format 8N1 --timeout 1s");
    assert!(outcome.stderr.contains("out of turn"), "{outcome:#?}");
    let text = outcome.success();
    assert_eq!(ids(&checked(&text)), ["mm453-1", "mpt91-1"]);
    assert!(!text.contains("address 2"), "{text}");
    assert_unharmed(&monitor, &[]);
}

#[test]
fn a_damaged_reply_is_asked_for_again_and_then_reported() {
    let (first, second) = (shared(Mm453::new(1)), shared(Mm453::new(2)));
    let line = Line::pty(Bus::new().with(&first).with(&second)).unwrap();
    let mut is_first = true;
    line.set_fault(move |exchange| {
        if std::mem::take(&mut is_first) || exchange.request[0] == 2 {
            exchange.reply.iter_mut().for_each(|reply| reply[4] ^= 0x10);
        }
    });
    let text = scan_port(&line, "--address 1-2 --baud 9600 --format 8O1").success();
    assert_eq!(ids(&checked(&text)), ["mm453-1"]);
    assert!(
        text.contains("# Modbus address 2: a damaged reply\n# Likely two devices on one address"),
        "{text}"
    );
    assert_unharmed(&first, &[]);
    assert_unharmed(&second, &[]);
}

#[test]
fn a_racks_gap_holds_when_its_bus_module_is_not_asked() {
    let rack = shared(Mlc9000::new(96, &["", "", "", "Z4610"]));
    let line = Line::pty(Bus::new().with(&rack)).unwrap();
    let outcome = scan_port(&line, "--address 98-102 --baud 9600 --format 8O1 --timeout 100ms");
    assert!(outcome.success().contains("# Modbus address 100: an unknown device"));
    assert_unharmed(&rack, &[]);
}

#[test]
fn modbus_tcp_finds_a_rack() {
    let rack = shared(Mlc9000::new(
        96,
        &["Z1200", "Z3611", "Z4660", "Z1300", "Z3651", "Z4620", "Z3621", "Z1301"],
    ));
    let line = Line::modbus_tcp(Bus::new().with(&rack)).unwrap();
    let config = checked(&scan(&["--tcp", &line.address().to_string()], "--address 95-105").success());
    assert_eq!(ids(&config), ["mlc9000-96"]);
    let modules = vec!["Z1200", "Z3611", "Z4660", "Z1300", "Z3651", "Z4620", "Z3621", "Z1301"];
    assert_eq!(config["device"]["mlc9000-96"]["options"]["modules"], modules.into());
    assert_unharmed(&rack, NOT_IN_A_BUS_MODULE);
}

#[test]
fn a_server_that_answers_for_every_unit_is_one_device_or_none() {
    let line = Line::modbus_tcp(Bus::new()).unwrap();
    let refuse_with = |code: u8| {
        line.set_fault(move |exchange| {
            exchange.reply = Some([&exchange.request[..5], &[3, exchange.request[6], 0x83, code]].concat());
        });
        scan(&["--tcp", &line.address().to_string()], "--address 1-4")
    };
    let text = refuse_with(2).success();
    assert_eq!(
        (ids(&checked(&text)).len(), text.matches("an unknown device").count()),
        (0, 1),
        "{text}"
    );
    // A gateway's "the device behind me does not respond".
    assert!(refuse_with(11).failure().contains("nothing answered"));
}

#[test]
fn a_server_that_hangs_up_after_each_request_is_dialled_again() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = server.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut connection in server.incoming().flatten() {
            let mut request = [0; 12];
            if connection.read_exact(&mut request).is_ok() && request[6] == 2 {
                connection
                    .write_all(&[&request[..5], &[3, 2, 0x83, 2]].concat())
                    .unwrap();
            }
        }
    });
    let text = scan(&["--tcp", &address], "--address 1-3").success();
    assert!(
        text.contains("address 2: an unknown device") && text.matches("# Modbus").count() == 1,
        "{text}"
    );
}

#[test]
fn a_serial_server_gets_the_settings_that_its_instruments_allow() {
    let oven = shared(Mpt91::mect(12));
    let line = Line::serial_server(Bus::new().serial(9600, "8N1").with(&oven)).unwrap();
    let config = checked(&scan(&["--serial-server", &line.address().to_string()], "--address 12").success());
    assert_eq!(
        (ids(&config), &config["bus"]["line1"]["format"]),
        (vec!["mpt91-12"], &"8N1".into())
    );
    assert_unharmed(&oven, &[]);
}

#[test]
fn a_port_that_the_gateway_holds_is_refused() {
    let relay = shared(Mps3000::new(5));
    let line = Line::pty(Bus::new().with(&relay)).unwrap();
    let gateway = Gateway::start(&(serial_bus("line", &line) + &device("pump", "line", "mps3000", 5)));
    gateway.wait_for_status("pump", "online");
    let message = scan_port(&line, "--address 5").failure();
    assert!(message.contains("in use"), "{message}");
    assert_unharmed(&relay, &[]);
}

#[test]
fn an_endpoint_that_this_machine_is_connected_to_is_refused() {
    let relay = shared(Mps3000::new(5));
    let line = Line::serial_server(Bus::new().with(&relay)).unwrap();
    let _other_master = TcpStream::connect(line.address()).unwrap();
    let message = scan(&["--serial-server", &line.address().to_string()], "--address 5").failure();
    assert!(message.contains("in use"), "{message}");
    assert_eq!(relay.lock().common.requests.count(), 0);
}

#[test]
fn a_line_with_another_master_is_left_alone() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = server.local_addr().unwrap().to_string();
    let traffic = std::thread::spawn(move || {
        let (mut line, _) = server.accept().unwrap();
        line.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        while line.write_all(&crate::sim::modbus::frame(1, &[3, 0, 0, 0, 1])).is_ok() {
            if let Ok(count) = line.read(&mut [0; 16]) {
                return count;
            }
        }
        0
    });
    let message = scan(&["--serial-server", &address], "").failure();
    assert!(message.contains("stop the other master"), "{message}");
    assert_eq!(traffic.join().unwrap(), 0, "it sent something");
}

#[test]
fn a_scan_that_is_stopped_or_unplugged_prints_what_it_found() {
    for is_unplugged in [false, true] {
        let line = Line::pty(Bus::new().with(&shared(Mm453::new(1)))).unwrap();
        let mut process = Process::spawn(&mut tagwire(&[
            "scan",
            line.path().to_str().unwrap(),
            "--timeout",
            "400ms",
        ]));
        process.wait_for_line("Tecsystem MM453");
        if is_unplugged {
            line.unplug()
        } else {
            process.signal(Signal::SIGINT)
        }
        assert_eq!(process.wait().code(), Some(if is_unplugged { 1 } else { 130 }));
        assert!(process.log().contains("[device.mm453-1]"), "{}", process.log());
    }
}

#[test]
fn a_wrong_command_line_says_what_would_do() {
    for (flags, fix) in [
        ("", "required"),
        ("no-such-port", "there is no such port"),
        ("port --address 9-1", "like 1-32,96"),
        ("port --address 256", "from 0 to 255"),
        ("port --format 7E1", "as in 8E1"),
        ("port --protocol dnp3", "modbus, fdl or mect"),
        ("port --timeout 0s", "from 10ms to 60s"),
        ("port --protocol fdl --format 8N1", "nothing to try"),
        ("--tcp 127.0.0.0/8", "one host"),
        ("--tcp 127.0.0.1:1 --baud 9600", "cannot be used with"),
        ("--serial-server 127.0.0.1:1 --baud 9600,19200", "one --baud"),
    ] {
        let message = scan(&[], flags).failure();
        assert!(message.contains(fix), "{flags}: {message}");
    }
}
