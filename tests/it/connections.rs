//! How connections to devices end: those that the gateway gives up, and those that the device closes.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::harness::{Gateway, device, wait_until};
use crate::sim::{Arrival, Instrument, PlainModbus, Shared, now, shared};

const MAP: &str = "name,address,access\nl1,0,rw\nl2,100,rw\nl3,200,rw\n";

/// A Modbus TCP device `d`, whose every connection is served by `talk`.
fn site(keys: &str, talk: impl Fn(Peer) + Send + Sync + 'static) -> (Gateway, Shared<PlainModbus>) {
    let meter = shared(PlainModbus::filled(1, 201));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let bus = format!("[bus.line]\ntcp = \"{}\"\n", listener.local_addr().unwrap());
    let (served, talk) = (meter.clone(), Arc::new(talk));
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (peer, talk) = (
                Peer {
                    stream,
                    meter: served.clone(),
                },
                talk.clone(),
            );
            std::thread::spawn(move || talk(peer));
        }
    });
    let config = format!(
        "{bus}{}timeout = \"2s\"\nwritable = [\"*\"]\n{keys}",
        device("d", "line", "map.csv", 1)
    );
    let gateway = Gateway::start_with(&config, &[("map.csv", MAP)]);
    gateway.wait_for_value("d/l3", 0);
    (gateway, meter)
}

struct Peer {
    stream: TcpStream,
    meter: Shared<PlainModbus>,
}

impl Peer {
    /// Every request here is 12 bytes long.
    fn request(&mut self) -> std::io::Result<[u8; 12]> {
        let mut request = [0; 12];
        self.stream.read_exact(&mut request).map(|()| request)
    }

    fn answer(&mut self, request: [u8; 12]) {
        let pdu = self
            .meter
            .lock()
            .answer_pdu(1, &request[7..], Arrival::at(now()))
            .unwrap();
        let _ = self
            .stream
            .write_all(&[&request[..5], &[pdu.len() as u8 + 1, 1], &pdu].concat());
    }
}

/// The device is polled on, never looks offline, and takes one write once.
fn assert_steady(gateway: &Gateway, meter: &Shared<PlainModbus>) {
    for value in [7, 8] {
        meter.lock().holding.insert(200, value);
        gateway.wait_for_value("d/l3", value);
    }
    assert_eq!(
        gateway.put("/api/v1/tags/d/l2?wait=1m", "5").json()["state"],
        "confirmed"
    );
    assert_eq!(meter.lock().common.writes.count(), 1);
    assert_eq!(gateway.api("events"), serde_json::json!([]));
    assert_eq!(gateway.api("buses/line")["status"], "online");
}

#[test]
fn a_device_that_closes_after_each_reply_has_no_outage() {
    let (gateway, meter) = site("", |mut peer| {
        if let Ok(request) = peer.request() {
            peer.answer(request);
            // Long enough for the next request to be sent into the connection before it closes.
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    assert_steady(&gateway, &meter);
}

#[test]
fn a_device_that_closes_idle_connections_has_no_outage() {
    let (gateway, meter) = site("interval = \"2s\"", |mut peer| {
        peer.stream.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        while let Ok(request) = peer.request() {
            peer.answer(request);
        }
    });
    assert_steady(&gateway, &meter);
}

#[test]
fn a_connection_ends_by_a_reset_after_an_unanswered_write_and_at_a_kill() {
    let endings = Arc::new(Mutex::new(Vec::new()));
    let noted = endings.clone();
    let (mut gateway, _) = site("interval = \"1h\"", move |mut peer| {
        loop {
            match peer.request() {
                Ok(request) if request[7] == 6 => drop(peer.meter.lock().holding.insert(100, 5)),
                Ok(request) => peer.answer(request),
                Err(error) => return noted.lock().unwrap().push(error.kind()),
            }
        }
    });
    assert_eq!(
        gateway.put("/api/v1/tags/d/l2?wait=1m", "5").json()["state"],
        "confirmed"
    );
    wait_until("the first connection's end", || endings.lock().unwrap().len() == 1);
    gateway.kill();
    wait_until("the second connection's end", || endings.lock().unwrap().len() == 2);
    assert_eq!(*endings.lock().unwrap(), [ErrorKind::ConnectionReset; 2]);
}

#[test]
fn a_frozen_process_leaves_a_gap_in_history() {
    let (gateway, _) = site("", |mut peer| {
        while let Ok(request) = peer.request() {
            peer.answer(request);
        }
    });
    gateway.signal(Signal::SIGSTOP);
    // The pause is the fault: longer than a value may go without being read.
    std::thread::sleep(Duration::from_secs(13));
    gateway.signal(Signal::SIGCONT);
    let rows = gateway.wait_for_api("history/d/l3", |rows| rows.to_string().matches("good").count() == 2);
    let [.., stale, good] = &rows.as_array().unwrap()[..] else {
        panic!("{rows}")
    };
    let time = |row: &serde_json::Value| row["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    assert_eq!(stale["quality"], "stale");
    assert!(
        time(good).duration_since(time(stale)).as_secs() >= 2,
        "the gap begins during the freeze: {rows}"
    );
}
