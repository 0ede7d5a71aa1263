//! Streams of bytes to and from a bus: serial ports and TCP connections.

mod serial;
mod tcp;

use std::ffi::c_int;
use std::net::ToSocketAddrs;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::spawn_blocking;

use self::tcp::Resolver;
use crate::config::{BusConfig, Endpoint};

/// An open port or connection. Dropping it discards the bytes that it has not yet delivered.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {
    /// Whether bytes that were written may still be on their way out of this machine.
    fn has_undelivered_bytes(&self) -> bool;

    /// Drops it, without holding up the thread that times the buses.
    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async {})
    }
}

/// Opens a bus's port or connection.
pub trait Connector: Send + Sync {
    /// The error says what went wrong and what to check.
    fn open<'a>(&'a self, config: &'a BusConfig) -> BoxFuture<'a, Result<Box<dyn Stream>, String>>;
}

/// Opens this machine's own ports and sockets.
pub struct SystemConnector {
    pub resolver: Resolver,
}

impl Default for SystemConnector {
    fn default() -> Self {
        Self {
            resolver: Arc::new(|name| Ok(name.to_socket_addrs()?.collect())),
        }
    }
}

impl Connector for SystemConnector {
    fn open<'a>(&'a self, config: &'a BusConfig) -> BoxFuture<'a, Result<Box<dyn Stream>, String>> {
        Box::pin(open(config, &self.resolver))
    }
}

async fn open(config: &BusConfig, resolver: &Resolver) -> Result<Box<dyn Stream>, String> {
    let endpoint = &config.endpoint;
    match (endpoint, config.line) {
        (Endpoint::Serial(path), Some(line)) => {
            let (path, rs485) = (path.clone(), config.rs485);
            let port = spawn_blocking(move || serial::open(&path, line, rs485))
                .await
                .unwrap_or_else(|end| Err(end.to_string()));
            Ok(Box::new(
                port.map_err(|cause| format!("cannot open {endpoint}: {cause}"))?,
            ))
        }
        (Endpoint::Serial(_), None) => Err(format!("{endpoint} has no baud rate")),
        (Endpoint::Tcp(name) | Endpoint::SerialServer(name), _) => {
            let connection = tcp::connect(name, resolver).await;
            Ok(Box::new(
                connection.map_err(|cause| format!("cannot connect to {endpoint}: {cause}"))?,
            ))
        }
    }
}

/// How many bytes a port has not yet sent, or a socket's peer has not yet acknowledged.
#[allow(unsafe_code)]
fn output_queue(stream: &impl AsRawFd) -> nix::Result<c_int> {
    nix::ioctl_read_bad!(get, nix::libc::TIOCOUTQ, c_int);
    let mut bytes = 0;
    // SAFETY: the descriptor is open, and the kernel writes one int.
    unsafe { get(stream.as_raw_fd(), &mut bytes) }.map(|_| bytes)
}
