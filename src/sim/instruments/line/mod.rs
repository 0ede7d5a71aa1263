//! Serves a [`Bus`] on a pty or a loopback port, from a thread of its own.

mod peer;
mod pty;
mod server;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use self::server::{Endpoint, Framing, Order, Server};
use super::bus::Bus;

/// The clock by which all lines stamp the instruments' logs.
pub fn now() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// A request that the instruments have carried out, and what the line is about to send. A fault hook may change it.
///
/// Both are whole frames: on Modbus TCP they start with the seven bytes of the header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exchange {
    pub request: Vec<u8>,
    /// `None` is silence.
    pub reply: Option<Vec<u8>>,
    /// How much later than usual the reply starts. The line serves other requests meanwhile.
    pub delay: Duration,
}

/// A running line. Dropping it stops its thread, closes its port and removes its files.
pub struct Line {
    endpoint: Endpoint,
    orders: Option<SyncSender<Order>>,
    thread: Option<JoinHandle<()>>,
    folder: Option<TempDir>,
}

impl Line {
    /// A serial port: a pty behind a symbolic link in a temporary folder.
    pub fn pty(bus: Bus) -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix("tagwire-line-").tempdir()?;
        let mut line = Self::pty_at(bus, &folder.path().join("tty"))?;
        line.folder = Some(folder);
        Ok(line)
    }

    /// A pty behind a symbolic link at `link`, where nothing may be yet.
    pub fn pty_at(bus: Bus, link: &Path) -> io::Result<Self> {
        Self::start(bus, Endpoint::Pty(link.to_owned()), Framing::Serial)
    }

    /// A transparent serial server on a free loopback port.
    pub fn serial_server(bus: Bus) -> io::Result<Self> {
        Self::serial_server_on(bus, 0)
    }

    pub fn serial_server_on(bus: Bus, port: u16) -> io::Result<Self> {
        Self::start(bus, Endpoint::Tcp((Ipv4Addr::LOCALHOST, port).into()), Framing::Serial)
    }

    /// Modbus TCP on a free loopback port. A unit that nobody owns is silent.
    pub fn modbus_tcp(bus: Bus) -> io::Result<Self> {
        Self::modbus_tcp_on(bus, 0)
    }

    pub fn modbus_tcp_on(bus: Bus, port: u16) -> io::Result<Self> {
        Self::start(
            bus,
            Endpoint::Tcp((Ipv4Addr::LOCALHOST, port).into()),
            Framing::ModbusTcp,
        )
    }

    fn start(bus: Bus, endpoint: Endpoint, framing: Framing) -> io::Result<Self> {
        let server = Server::open(bus, endpoint, framing)?;
        let endpoint = server.endpoint.clone();
        // A caller that finds the channel full waits its turn.
        let (orders, inbox) = sync_channel(1);
        let thread = thread::Builder::new()
            .name("simulated line".into())
            .spawn(move || server.run(&inbox))?;
        Ok(Self {
            endpoint,
            orders: Some(orders),
            thread: Some(thread),
            folder: None,
        })
    }

    /// The serial port's path. Panics for a line on a TCP port.
    pub fn path(&self) -> PathBuf {
        match &self.endpoint {
            Endpoint::Pty(link) => link.clone(),
            Endpoint::Tcp(_) => panic!("a line on a TCP port has an address, not a path"),
        }
    }

    /// The TCP port's address. Panics for a line on a pty.
    pub fn address(&self) -> SocketAddr {
        match self.endpoint {
            Endpoint::Tcp(address) => address,
            Endpoint::Pty(_) => panic!("a line on a pty has a path, not an address"),
        }
    }

    /// Makes the line hand the master its own bytes back, as some adapters do.
    pub fn set_echo(&self, echo: bool) {
        self.order(move |server| server.echo = echo);
    }

    /// Shows every exchange to `hook` before its reply is sent, in place of any earlier hook.
    ///
    /// The hook runs on the line's thread. It may lock an instrument, but not call the line.
    pub fn set_fault(&self, hook: impl FnMut(&mut Exchange) + Send + 'static) {
        self.order(move |server| server.fault = Some(Box::new(hook)));
    }

    pub fn clear_fault(&self) {
        self.order(|server| server.fault = None);
    }

    /// A pty vanishes with its link. A TCP port drops its connections and refuses new ones.
    pub fn unplug(&self) {
        self.order(Server::unplug);
    }

    /// Brings the line back at the same path or address.
    pub fn plug_in(&self) -> io::Result<()> {
        self.order(Server::plug_in)
    }

    /// Leaves the present connections half-open: never answered, never closed. New ones work.
    pub fn freeze_connections(&self) {
        self.order(|server| server.peers.iter_mut().for_each(|peer| peer.frozen = true));
    }

    /// Closes the present TCP connections. New ones work.
    pub fn drop_connections(&self) {
        self.order(Server::drop_connections);
    }

    /// How many TCP connections there have been.
    pub fn connections(&self) -> usize {
        self.order(|server| server.accepted)
    }

    /// How many TCP connections are open.
    pub fn open_connections(&self) -> usize {
        self.order(|server| server.peers.len())
    }

    /// Has the line's thread do something, and waits until it has.
    fn order<T: Send + 'static>(&self, action: impl FnOnce(&mut Server) -> T + Send + 'static) -> T {
        let (done, result) = sync_channel(1);
        if let Some(orders) = &self.orders {
            let _ = orders.send(Box::new(move |server| drop(done.send(action(server)))));
        }
        result
            .recv()
            .expect("the line's thread ends early only when a fault hook panics")
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.orders = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
