//! The network between a gateway and its broker, which a test can break.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

const GLANCE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    Open,
    /// Connections are closed, and new ones too.
    Cut,
    /// Bytes wait, and arrive when it opens again.
    Stalled,
    /// Bytes vanish, and neither end is told.
    Lossy,
    /// It is cut when the gateway has sent so many more bytes.
    CutAfter(usize),
}

pub struct Relay {
    flow: Arc<Mutex<Flow>>,
    port: u16,
}

impl Relay {
    pub fn to(broker_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let relay = Self {
            flow: Arc::new(Mutex::new(Flow::Open)),
            port: listener.local_addr().unwrap().port(),
        };
        let flow = Arc::downgrade(&relay.flow);
        thread::spawn(move || {
            while flow.strong_count() > 0 {
                match listener.accept() {
                    Ok((near, _)) if current(&flow) != Flow::Cut => join(near, broker_port, &flow),
                    _ => thread::sleep(GLANCE),
                }
            }
        });
        relay
    }

    pub fn url(&self) -> String {
        format!("mqtt://127.0.0.1:{}", self.port)
    }

    pub fn set(&self, flow: Flow) {
        *self.flow.lock() = flow;
    }

    pub fn is_cut(&self) -> bool {
        *self.flow.lock() == Flow::Cut
    }
}

fn current(flow: &Weak<Mutex<Flow>>) -> Flow {
    flow.upgrade().map_or(Flow::Cut, |flow| *flow.lock())
}

fn join(near: TcpStream, broker_port: u16, flow: &Weak<Mutex<Flow>>) {
    let Ok(far) = TcpStream::connect(("127.0.0.1", broker_port)) else {
        return;
    };
    for (from, to, upstream) in [
        (near.try_clone().unwrap(), far.try_clone().unwrap(), true),
        (far, near, false),
    ] {
        let flow = flow.clone();
        thread::spawn(move || {
            carry(&from, &to, upstream, &flow);
            let _ = to.shutdown(Shutdown::Both);
        });
    }
}

fn carry(mut from: &TcpStream, mut to: &TcpStream, upstream: bool, flow: &Weak<Mutex<Flow>>) -> Option<()> {
    from.set_read_timeout(Some(GLANCE)).ok()?;
    to.set_nodelay(true).ok()?;
    let mut buffer = [0; 4096];
    loop {
        let count = match from.read(&mut buffer) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
            read => read.ok().filter(|count| *count > 0)?,
        };
        while current(flow) == Flow::Stalled {
            thread::sleep(GLANCE);
        }
        let passed = match &mut *flow.upgrade()?.lock() {
            Flow::Cut => return None,
            Flow::Lossy => 0,
            flow @ &mut Flow::CutAfter(left) if upstream => {
                *flow = if count < left {
                    Flow::CutAfter(left - count)
                } else {
                    Flow::Cut
                };
                count.min(left)
            }
            _ => count,
        };
        to.write_all(&buffer[..passed]).ok()?;
    }
}
