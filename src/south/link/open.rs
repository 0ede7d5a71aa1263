//! Opening serial ports and TCP connections, with errors that say what to check.

use std::ffi::c_int;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_serial::{ClearBuffer, ErrorKind, SerialPort, SerialPortBuilderExt, SerialStream, StopBits};

use super::{Connector, Stream};
use crate::config::{BusConfig, Endpoint, LineSettings, Parity};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);

/// Turns `host:port` into addresses, and may block. It is asked anew for every connection.
pub type Resolver = Arc<dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync>;

/// Opens this machine's own ports and sockets.
pub struct SystemConnector {
    pub resolver: Resolver,
}

impl Default for SystemConnector {
    fn default() -> Self {
        Self { resolver: Arc::new(|name| Ok(name.to_socket_addrs()?.collect())) }
    }
}

impl Connector for SystemConnector {
    fn open<'a>(&'a self, config: &'a BusConfig) -> BoxFuture<'a, Result<Box<dyn Stream>, String>> {
        Box::pin(stream(config, &self.resolver))
    }
}

impl Stream for TcpStream {
    fn has_undelivered_bytes(&self) -> bool {
        output_queue(self).is_ok_and(|bytes| bytes > 0)
    }
}

impl Stream for SerialStream {
    /// Closing a port waits for its driver, which would first send what it still holds.
    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        let closing = spawn_blocking(move || {
            if self.has_undelivered_bytes() {
                let _ = self.clear(ClearBuffer::Output);
            }
        });
        Box::pin(async { drop(closing.await) })
    }

    fn has_undelivered_bytes(&self) -> bool {
        output_queue(self).is_ok_and(|bytes| bytes > 0)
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

async fn stream(config: &BusConfig, resolver: &Resolver) -> Result<Box<dyn Stream>, String> {
    let endpoint = &config.endpoint;
    match (endpoint, config.line) {
        (Endpoint::Serial(path), Some(line)) => {
            let (path, rs485) = (path.clone(), config.rs485);
            let port =
                spawn_blocking(move || port(&path, line, rs485)).await.unwrap_or_else(|end| Err(end.to_string()));
            Ok(Box::new(port.map_err(|cause| format!("cannot open {endpoint}: {cause}"))?))
        }
        (Endpoint::Serial(_), None) => Err(format!("{endpoint} has no baud rate")),
        (Endpoint::Tcp(name) | Endpoint::SerialServer(name), _) => {
            let connection = connection(name, resolver).await;
            Ok(Box::new(connection.map_err(|cause| format!("cannot connect to {endpoint}: {cause}"))?))
        }
    }
}

fn port(path: &Path, line: LineSettings, rs485: bool) -> Result<SerialStream, String> {
    let parity = match line.parity {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let stop_bits = if line.stop_bits == 2 { StopBits::Two } else { StopBits::One };
    let builder = tokio_serial::new(path.to_string_lossy(), line.baud).parity(parity).stop_bits(stop_bits);
    let port = builder.open_native_async().map_err(|error| match error.kind() {
        _ if !path.exists() => "there is no such port; is the adapter plugged in?".to_owned(),
        ErrorKind::NoDevice => "it is in use; another tagwire or another program holds the port".to_owned(),
        ErrorKind::Io(io::ErrorKind::PermissionDenied) => {
            "permission denied; the user needs the group dialout, and a service a DeviceAllow line".to_owned()
        }
        _ => error.to_string(),
    })?;
    if rs485 {
        let advice = "an adapter that switches direction by itself needs no rs485 = true";
        enable_rs485(&port).map_err(|error| format!("its driver has no RS-485 mode ({error}); {advice}"))?;
    }
    Ok(port)
}

/// Has the driver raise RTS while it sends. Delays and polarity that the board has set are kept.
#[allow(unsafe_code)]
fn enable_rs485(port: &SerialStream) -> nix::Result<()> {
    /// The kernel's `struct serial_rs485`: the flags, two delays, and padding.
    type Settings = [u32; 8];
    const ENABLED: u32 = 1;
    const RTS_ON_SEND: u32 = 1 << 1;
    const RTS_AFTER_SEND: u32 = 1 << 2;
    nix::ioctl_read_bad!(get, nix::libc::TIOCGRS485, Settings);
    nix::ioctl_readwrite_bad!(set, nix::libc::TIOCSRS485, Settings);

    let mut settings = Settings::default();
    // SAFETY: the descriptor is open, and `settings` has the size and alignment of the kernel's structure.
    unsafe { get(port.as_raw_fd(), &mut settings) }?;
    settings[0] |= if settings[0] & RTS_AFTER_SEND == 0 { ENABLED | RTS_ON_SEND } else { ENABLED };
    // SAFETY: as above.
    unsafe { set(port.as_raw_fd(), &mut settings) }.map(drop)
}

async fn connection(name: &str, resolver: &Resolver) -> Result<TcpStream, String> {
    let mut cause = "the name has no address".to_owned();
    for address in addresses(name, resolver).await? {
        cause = match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return set_up(stream).map_err(|error| error.to_string()),
            Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                "connection refused; check the port number, and that no other master holds its only connection"
                    .to_owned()
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer; check its power, cable and address".to_owned(),
        };
    }
    Err(cause)
}

/// The connection will end by a reset, even if the process is killed. After a graceful close the kernel would go on
/// sending what the peer has not acknowledged, and a write could arrive a minute after it was given up.
fn set_up(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    stream.set_zero_linger()?;
    Ok(stream)
}

async fn addresses(name: &str, resolver: &Resolver) -> Result<Vec<SocketAddr>, String> {
    const MOST: usize = 4;
    if let Ok(address) = name.parse() {
        return Ok(vec![address]);
    }
    let (name, resolver) = (name.to_owned(), resolver.clone());
    match timeout(RESOLVE_TIMEOUT, spawn_blocking(move || resolver(&name))).await {
        Ok(Ok(Ok(found))) => Ok(found.into_iter().take(MOST).collect()),
        Ok(Ok(Err(error))) => Err(format!("the name cannot be resolved ({error})")),
        _ => Err("the name server does not answer".to_owned()),
    }
}
