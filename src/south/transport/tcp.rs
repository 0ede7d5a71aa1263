//! Opening TCP connections, with errors that say what to check.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::{Stream, output_queue};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);

/// Turns `host:port` into addresses, and may block. It is asked again for every connection.
pub type Resolver = Arc<dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync>;

impl Stream for TcpStream {
    fn has_undelivered_bytes(&self) -> bool {
        output_queue(self).is_ok_and(|bytes| bytes > 0)
    }
}

pub async fn connect(name: &str, resolver: &Resolver) -> Result<TcpStream, String> {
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
    const MAX_ADDRESSES: usize = 4;
    if let Ok(address) = name.parse() {
        return Ok(vec![address]);
    }
    let (name, resolver) = (name.to_owned(), resolver.clone());
    match timeout(RESOLVE_TIMEOUT, spawn_blocking(move || resolver(&name))).await {
        Ok(Ok(Ok(found))) => Ok(found.into_iter().take(MAX_ADDRESSES).collect()),
        Ok(Ok(Err(error))) => Err(format!("the name cannot be resolved ({error})")),
        _ => Err("the name server does not answer".to_owned()),
    }
}
