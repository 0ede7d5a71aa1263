//! Opens the TCP or TLS stream to a broker.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rumqttc::tokio_rustls::TlsConnector;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::time::timeout;

use super::{ConnectionError, tls};
use crate::config::MqttConfig;

/// For one of the host's addresses, so that a dead one leaves time for the next.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(4);

/// The kernel's default grows to megabytes, in which values would go stale on a slow network.
const SEND_BUFFER: u32 = 128 * 1024;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Looks the host up and reads the certificates again each time, since both change over the years.
pub async fn open(config: &MqttConfig) -> Result<Box<dyn Stream>, ConnectionError> {
    let host = config.host.trim_matches(['[', ']']);
    let mut stream = Err(ConnectionError::Other(format!("{host} has no address")));
    for address in lookup_host((host, config.port)).await? {
        stream = timeout(ADDRESS_TIMEOUT, dial(address))
            .await
            .unwrap_or(Err(ConnectionError::Timeout));
        if stream.is_ok() {
            break;
        }
    }
    let stream = stream?;
    if !config.tls {
        return Ok(Box::new(stream));
    }
    let name =
        ServerName::try_from(host.to_owned()).map_err(|error| ConnectionError::Other(format!("{host}: {error}")))?;
    let config = config.clone();
    let trust = tokio::task::spawn_blocking(move || tls::client_config(&config))
        .await
        .map_err(io::Error::from)?;
    let connector = TlsConnector::from(Arc::new(trust.map_err(ConnectionError::Other)?));
    Ok(Box::new(connector.connect(name, stream).await?))
}

async fn dial(address: SocketAddr) -> Result<TcpStream, ConnectionError> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_nodelay(true)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    Ok(socket.connect(address).await?)
}
