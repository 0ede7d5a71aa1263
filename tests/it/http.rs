//! The HTTP API against the real daemon.

mod history;
mod limits;
mod reading;
mod writing;

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::harness::{Gateway, Reply, TIMEOUT, device, tcp_bus};
use crate::sim::{Bus, Line, PlainModbus, Shared, shared};

const MAP: &str = "name,address,unit,access,min,max\nlevel,0,\"in\"\"H2O\",r,,\nlimit,1,%,rw,0,100\nlocked,2,,rw,,\n";

/// A gateway with one device `tank`: `level` is 10 and alarms above 50, `limit` is 20 and writable, `locked` is 30.
pub struct Site {
    pub gateway: Gateway,
    pub tank: Shared<PlainModbus>,
    pub line: Line,
    /// The configuration, without what the test added.
    pub config: String,
}

impl Site {
    /// Not yet running. `more` is added to the configuration.
    pub fn new(more: &str) -> Self {
        let tank = shared(PlainModbus::new(1));
        tank.lock().set_holding(0, &[10, 20, 30]);
        let line = Line::modbus_tcp(Bus::new().with(&tank)).unwrap();
        let config = tcp_bus("net", &line)
            + &device("tank", "net", "map.csv", 1)
            + "name = 'Tank \"A\"'\ninterval = '50ms'\ntimeout = '5s'\nwritable = ['limit']\ntag.level.high = 50\n";
        let gateway = Gateway::new(&format!("{config}{more}"));
        gateway.folder.write("map.csv", MAP);
        Self {
            gateway,
            tank,
            line,
            config,
        }
    }

    pub fn start() -> Self {
        let mut site = Self::new("");
        site.run();
        site
    }

    pub fn run(&mut self) {
        self.gateway.run();
        self.gateway.wait_for_value("tank/locked", 30);
    }

    /// Waits until the gateway has read it.
    pub fn set_level(&self, level: u16) {
        self.tank.lock().set_holding(0, &[level]);
        self.gateway.wait_for_value("tank/level", level);
    }

    pub fn unplug(&self) {
        self.line.unplug();
        self.gateway.wait_for_status("tank", "offline");
    }

    pub fn limit(&self) -> u16 {
        self.tank.lock().holding[&1]
    }
}

/// Insists on a problem document with this status, whose detail holds `words`.
#[track_caller]
pub fn assert_problem(reply: &Reply, status: u16, words: &str) {
    assert_eq!(
        (reply.status, reply.header("content-type")),
        (status, "application/problem+json"),
        "{reply:?}"
    );
    let problem = reply.json();
    assert_eq!(problem["status"], status);
    assert!(
        problem["detail"].as_str().unwrap().contains(words),
        "no {words:?} in {problem}"
    );
}

/// One field of each row.
#[track_caller]
pub fn column(rows: &Value, field: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

/// A connection on which `text` has been sent.
pub fn connect(gateway: &Gateway, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(gateway.url.split_once("://").unwrap().1).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

/// All that arrives until the gateway closes the connection.
#[track_caller]
pub fn read_to_close(mut stream: TcpStream) -> String {
    let mut text = String::new();
    if let Err(error) = stream.read_to_string(&mut text) {
        assert_eq!(
            error.kind(),
            std::io::ErrorKind::ConnectionReset,
            "the connection stayed open after {text:?}"
        );
    }
    text
}
