//! What goes wrong on a line, over real ptys and sockets.

use std::io::Write;
use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{Gateway, device, serial_bus, tcp_bus, wait_until};
use crate::sim::mrs01::Variant;
use crate::sim::{Bus, Exchange, Instrument, Line, Mps3000, Mpt91, Mrs01, PlainModbus, Shared, modbus, shared};

const MAP: &str = "name,address,access\npv,0,r\nsetpoint,1,rw\n";
const PV: u16 = 23;
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Wire {
    Rtu,
    Mect,
    Fdl,
    Tcp,
    SerialServer,
}

const SERIAL: [Wire; 4] = [Wire::Rtu, Wire::Mect, Wire::Fdl, Wire::SerialServer];
const SOCKETS: [Wire; 2] = [Wire::Tcp, Wire::SerialServer];

/// The device `d`, whose `pv` stands still, alone on the bus `line`.
struct Site {
    gateway: Gateway,
    instrument: Shared<dyn Instrument>,
    line: Line,
}

impl Site {
    fn new(wire: Wire, bus_keys: &str) -> Self {
        let (instrument, profile): (Shared<dyn Instrument>, _) = match wire {
            Wire::Mect => {
                let oven = shared(Mpt91::mect(2));
                oven.lock().set("TE", PV.into());
                (oven, "mpt91")
            }
            Wire::Fdl => {
                let bath = shared(Mrs01::new(2, Variant::Basic));
                bath.lock().set_pv(PV.into());
                (bath, "mrs01")
            }
            _ => {
                let meter = shared(PlainModbus::filled(2, 2));
                meter.lock().set_holding(0, &[PV]);
                (meter, "map.csv")
            }
        };
        let format = if wire == Wire::Mect { "8N1" } else { "8E1" };
        let bus = Bus::new().with_any(instrument.clone());
        let line = match wire {
            Wire::Tcp => Line::modbus_tcp(bus),
            Wire::SerialServer => Line::serial_server(bus.serial(9600, format)),
            _ => Line::pty(bus.serial(9600, format)),
        };
        let line = line.unwrap();
        let bus = match wire {
            Wire::Tcp => tcp_bus("line", &line),
            Wire::SerialServer => format!("[bus.line]\nserial_server = \"{}\"\n", line.address()),
            _ => serial_bus("line", &line).replace("8E1", format),
        };
        let keys = format!(
            "interval = \"250ms\"\ntimeout = \"{}ms\"\nwritable = [\"setpoint\"]",
            TIMEOUT.as_millis()
        );
        let gateway = Gateway::new(&format!("{bus}{bus_keys}\n{}{keys}", device("d", "line", profile, 2)));
        gateway.folder.write("map.csv", MAP);
        Self {
            gateway,
            instrument,
            line,
        }
    }

    fn start(wire: Wire) -> Self {
        let mut site = Self::new(wire, "");
        site.gateway.run();
        site.gateway.wait_for_value("d/pv", PV);
        site
    }

    fn requests(&self) -> usize {
        self.instrument.lock().common().requests.count()
    }

    fn wait_for_polls(&self, more: usize) {
        let enough = self.requests() + more;
        wait_until("more polls", || self.requests() >= enough);
    }

    fn wait_for_faults(&self, kind: &str, least: u64) {
        for route in ["devices/d", "buses/line"] {
            self.gateway
                .wait_for_api(route, |it| it["counters"]["faults"][kind].as_u64() >= Some(least));
        }
    }

    /// What the log says of this kind of fault.
    fn logged(&self, kind: &str) -> Vec<String> {
        let log = self.gateway.log();
        log.lines()
            .filter(|line| line.contains(&format!("fault={kind}")))
            .map(str::to_owned)
            .collect()
    }

    /// The readings of `pv` since it was first good: values, or qualities in their place.
    fn readings(&self) -> Vec<String> {
        let rows = self.gateway.api("history/d/pv");
        let rows = rows
            .as_array()
            .unwrap()
            .iter()
            .skip_while(|row| row["quality"] != "good");
        let reading = |row: &Value| row["value"].as_u64().map(|value| value.to_string());
        rows.map(|row| reading(row).unwrap_or_else(|| row["quality"].as_str().unwrap().to_owned()))
            .collect()
    }

    fn assert_unharmed(&self) {
        assert_eq!(self.readings(), [PV.to_string()]);
        assert_eq!(self.gateway.api("events"), serde_json::json!([]));
        self.instrument.lock().common().assert_no_violations();
    }
}

fn on_each(wires: &[Wire], test: impl Fn(Wire) + Sync) {
    std::thread::scope(|scope| {
        for &wire in wires {
            let (thread, test) = (std::thread::Builder::new().name(format!("{wire:?}")), &test);
            thread.spawn_scoped(scope, move || test(wire)).unwrap();
        }
    });
}

/// Spoils two replies, some way apart. Both must be counted, one logged with `cause`, and no tag the worse.
fn survives(wires: &[Wire], kind: &str, cause: &str, spoil: fn(&mut Exchange)) {
    on_each(wires, |wire| {
        let site = Site::start(wire);
        for count in 1..=2 {
            let mut spoil = Some(spoil);
            site.line
                .set_fault(move |exchange| spoil.take().into_iter().for_each(|spoil| spoil(exchange)));
            site.wait_for_faults(kind, count);
            site.wait_for_polls(4);
        }
        let logged = site.logged(kind);
        assert!(logged.len() == 1 && logged[0].contains(cause), "{logged:?}");
        site.assert_unharmed();
    });
}

fn reply(exchange: &mut Exchange) -> &mut Vec<u8> {
    exchange.reply.as_mut().unwrap()
}

fn tcp_exception(exchange: &mut Exchange, code: u8) {
    let request = &exchange.request;
    exchange.reply = Some([&request[..5], &[3, request[6], request[7] | 0x80, code]].concat());
}

const ALL: [Wire; 5] = [Wire::Rtu, Wire::Mect, Wire::Fdl, Wire::Tcp, Wire::SerialServer];

#[test]
fn a_modbus_tcp_device_taken_for_a_serial_server() {
    let line = Line::modbus_tcp(Bus::new().with(&shared(PlainModbus::filled(2, 2)))).unwrap();
    let config = tcp_bus("line", &line).replace("tcp =", "serial_server =") + &device("d", "line", "map.csv", 2);
    let gateway = Gateway::start_with(&config, &[("map.csv", MAP)]);
    for route in ["devices/d", "buses/line"] {
        gateway.wait_for_api(route, |it| {
            it["last_error"]["message"].to_string().contains("speak Modbus TCP")
        });
    }
}

#[test]
fn a_lost_reply() {
    survives(&ALL, "timeout", "parity", |exchange| exchange.reply = None);
}

#[test]
fn a_late_reply() {
    survives(&ALL, "late", "raise the device's timeout", |exchange| {
        exchange.delay = TIMEOUT * 7 / 5
    });
}

#[test]
fn a_truncated_reply() {
    survives(&ALL, "truncated", "termination", |exchange| {
        let reply = reply(exchange);
        reply.truncate(reply.len() - 2);
    });
}

#[test]
fn a_corrupt_reply() {
    survives(&SERIAL, "corrupt", "wrong parity", |exchange| {
        let reply = reply(exchange);
        let in_the_data = reply.len() - 3;
        reply[in_the_data] ^= 1;
    });
}

#[test]
fn a_foreign_reply() {
    survives(&SERIAL, "foreign", "two masters", |exchange| {
        *reply(exchange) = modbus::frame(77, &[3, 4, 0, 99, 0, 99])
    });
    survives(&[Wire::Tcp], "foreign", "two masters", |exchange| {
        let reply = reply(exchange);
        (reply[6], reply[10]) = (77, 99);
    });
}

#[test]
fn noise_before_and_after_a_reply() {
    survives(&SERIAL, "noise", "bias resistors", |exchange| {
        let reply = reply(exchange);
        *reply = [&[0xFF, 0x00][..], reply, &[0xFF]].concat();
    });
}

#[test]
fn a_busy_device() {
    survives(&[Wire::Rtu], "busy", "busy", |exchange| {
        *reply(exchange) = modbus::frame(2, &[0x83, 6])
    });
    survives(&[Wire::Tcp], "busy", "busy", |exchange| tcp_exception(exchange, 6));
}

#[test]
fn a_gateway_s_exceptions_mean_that_the_device_is_silent() {
    let site = Site::start(Wire::Tcp);
    for code in [10, 11] {
        site.line.set_fault(move |exchange| tcp_exception(exchange, code));
        site.gateway.wait_for_quality("d/pv", "comm_lost");
        site.line.clear_fault();
        site.gateway.wait_for_value("d/pv", PV);
    }
    site.wait_for_faults("gateway", 6);
    assert_eq!((site.logged("gateway").len(), site.line.connections()), (1, 1));
    assert!(!site.readings().contains(&"refused".to_owned()));
}

#[test]
fn an_echo_does_no_harm_and_is_reported_unless_declared() {
    on_each(&SERIAL, |wire| {
        for declared in [true, false] {
            let mut site = Site::new(wire, &format!("echo = {declared}"));
            site.line.set_echo(true);
            site.gateway.run();
            site.gateway.wait_for_value("d/pv", PV);
            site.wait_for_polls(3);
            assert_eq!(site.logged("echo").len(), usize::from(!declared));
            site.assert_unharmed();
        }
    });
}

#[test]
fn an_echo_never_passes_for_the_answer_to_a_write() {
    for declared in [true, false] {
        let mut site = Site::new(Wire::Rtu, &format!("echo = {declared}"));
        site.line.set_echo(true);
        site.line.set_fault(|exchange| {
            match exchange.request[1] {
                6 => exchange.reply = Some(modbus::frame(2, &[0x86, 3])),
                // A device that refuses a value does not take it, so every read shows the old one.
                _ if exchange.request[5] == 2 => exchange.reply = Some(modbus::frame(2, &[3, 4, 0, PV as u8, 0, 0])),
                _ => {}
            }
        });
        site.gateway.run();
        site.gateway.wait_for_value("d/pv", PV);
        let record = site.gateway.put("/api/v1/tags/d/setpoint?wait=1m", "7").json();
        assert_eq!(record["state"], "failed");
        assert!(record["detail"].as_str().unwrap().contains("exception 3"), "{record}");
    }
}

#[test]
fn an_unplugged_port_and_a_refused_connection_come_back_by_themselves() {
    on_each(&ALL, |wire| {
        let site = Site::start(wire);
        site.line.unplug();
        assert_eq!(
            site.gateway.wait_for_quality("d/pv", "comm_lost")["last_good"]["value"],
            PV
        );
        site.wait_for_faults("link", 3);
        assert_eq!(site.gateway.api("buses/line")["status"], "offline");
        site.line.plug_in().unwrap();
        site.gateway.wait_for_value("d/pv", PV);

        let cause = if SOCKETS.contains(&wire) {
            "connection refused"
        } else {
            "is the adapter plugged in?"
        };
        let log = site.gateway.log();
        assert!(
            (1..=2).contains(&log.matches(cause).count()),
            "once for the line and once for the device: {log}"
        );
        assert_eq!(site.gateway.api("buses/line")["status"], "online");
        site.instrument.lock().common().assert_no_violations();
    });
}

#[test]
fn a_half_open_connection_is_replaced() {
    on_each(&SOCKETS, |wire| {
        let site = Site::start(wire);
        site.line.freeze_connections();
        site.wait_for_polls(3);
        site.gateway.wait_for_value("d/pv", PV);
        assert_eq!(site.line.connections(), 2);
    });
}

#[test]
fn a_half_open_connection_is_replaced_although_a_neighbour_is_seldom_polled() {
    let meters = [1, 2].map(|address| shared(PlainModbus::filled(address, 2)));
    let line = Line::modbus_tcp(Bus::new().with(&meters[0]).with(&meters[1])).unwrap();
    let devices = device("often", "eth", "map.csv", 1) + &device("seldom", "eth", "map.csv", 2) + "interval = \"1h\"";
    let gateway = Gateway::start_with(&(tcp_bus("eth", &line) + &devices), &[("map.csv", MAP)]);
    gateway.wait_for_value("seldom/pv", 0);
    line.freeze_connections();
    meters[0].lock().set_holding(0, &[PV]);
    gateway.wait_for_value("often/pv", PV);
}

#[test]
fn a_line_that_is_never_silent_gets_no_request() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let bus = format!(
        "[bus.line]\nserial_server = \"{}\"\nbaud = 1200\n",
        listener.local_addr().unwrap()
    );
    let gateway = Gateway::start_with(
        &(bus + &device("d", "line", "map.csv", 2) + "timeout = \"5s\""),
        &[("map.csv", MAP)],
    );
    let (mut babbler, _) = listener.accept().unwrap();
    wait_until("the complaint", || {
        let _ = babbler.write_all(&[0x55; 4]);
        gateway.log().contains("the line is never silent")
    });
    assert_eq!(gateway.wait_for_status("d", "offline")["counters"]["requests"], 0);
}

#[test]
fn a_connection_that_the_server_closes_costs_no_value() {
    on_each(&SOCKETS, |wire| {
        let site = Site::start(wire);
        site.wait_for_polls(2);
        site.line.drop_connections();
        site.wait_for_polls(3);
        assert_eq!(site.line.connections(), 2);
        site.assert_unharmed();
    });
}

#[test]
fn a_silent_unit_leaves_the_connection_and_its_neighbour_alone() {
    let meter = shared(PlainModbus::filled(1, 2));
    let line = Line::modbus_tcp(Bus::new().with(&meter)).unwrap();
    let devices = device("alive", "eth", "map.csv", 1) + &device("dead", "eth", "map.csv", 2);
    let gateway = Gateway::start_with(&(tcp_bus("eth", &line) + &devices), &[("map.csv", MAP)]);
    gateway.wait_for_status("dead", "offline");
    meter.lock().set_holding(0, &[PV]);
    gateway.wait_for_value("alive/pv", PV);
    assert_eq!(gateway.api("tags/dead/pv")["quality"], "comm_lost");
    assert_eq!(line.connections(), 1);
}

#[test]
fn a_missing_address_spoils_only_its_own_tag() {
    let map = "name,address\na,0\nb,1\nhole,2\nc,3\n";
    for (silent_on_holes, quality) in [(false, "refused"), (true, "stale")] {
        let meter = shared(PlainModbus {
            silent_on_holes,
            ..PlainModbus::filled(1, 4)
        });
        meter.lock().holding.remove(&2);
        let line = Line::pty(Bus::new().serial(9600, "8E1").with(&meter)).unwrap();
        let config = serial_bus("line", &line) + &device("d", "line", "map.csv", 1) + "interval = \"100ms\"";
        let gateway = Gateway::start_with(&config, &[("map.csv", map)]);
        for tag in ["a", "b", "c"] {
            gateway.wait_for_value(&format!("d/{tag}"), 0);
        }
        gateway.wait_for_quality("d/hole", quality);
        assert_eq!(gateway.api("events?kind=device_offline"), serde_json::json!([]));
    }
}

#[test]
fn a_port_without_an_rs485_mode_says_so() {
    let mut site = Site::new(Wire::Rtu, "rs485 = true");
    site.gateway.run();
    site.gateway.wait_for_log("its driver has no RS-485 mode");
    site.gateway.wait_for_status("d", "offline");
    assert_eq!(site.requests(), 0);
}

#[test]
fn a_second_gateway_is_kept_off_the_port() {
    let first = Site::start(Wire::Rtu);
    let config = serial_bus("line", &first.line) + &device("d", "line", "map.csv", 2);
    let second = Gateway::start_with(&config, &[("map.csv", MAP)]);
    second.wait_for_log("another tagwire or another program holds the port");
    assert_eq!(second.wait_for_status("d", "offline")["counters"]["requests"], 0);
    first.wait_for_polls(2);
    first.assert_unharmed();
}

#[test]
fn a_second_gateway_on_the_same_http_port_ends_with_the_reason() {
    let first = Gateway::start("");
    let second = Gateway::new(&format!(
        "[http]\nlisten = \"{}\"",
        first.url.trim_start_matches("http://")
    ));
    assert!(
        second
            .tagwire(&["run"])
            .failure()
            .contains("in use, perhaps by another tagwire")
    );
}

#[test]
fn a_paused_process_does_not_catch_up() {
    let relay = shared(Mps3000::new(5));
    let line = Line::pty(Bus::new().serial(9600, "8E1").with(&relay)).unwrap();
    let gateway = Gateway::start(&(serial_bus("line", &line) + &device("pump", "line", "mps3000", 5)));
    let requests = || relay.lock().common.requests.count();
    wait_until("the first polls", || requests() >= 2);
    gateway.signal(Signal::SIGSTOP);
    // The pause is the fault: long enough for several polls to fall due.
    std::thread::sleep(Duration::from_secs(4));
    let before = requests();
    gateway.signal(Signal::SIGCONT);
    wait_until("polls after the pause", || requests() >= before + 4);
    relay.lock().common.assert_no_violations();
}
