//! Connections: how many there may be, how slow they may be, and TLS.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum_server::accept::Accept;
use axum_server::tls_rustls::{RustlsAcceptor, RustlsConfig};
use axum_server::{Handle, Server};
use rustls::ServerConfig;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Sleep;
use tracing::{error, warn};

use crate::config::Identity;
use crate::daemon::Gateway;

const MOST_CONNECTIONS: usize = 512;
/// For a request's line and headers.
const LARGEST_HEAD: usize = 32 * 1024;
const FIRST_REQUEST_TIME: Duration = Duration::from_secs(10);
/// From one answer to the end of the next request's headers.
const IDLE_TIME: Duration = Duration::from_secs(25);
/// How long a client may take none of its answer.
const STALL_TIME: Duration = Duration::from_secs(120);
/// What answers under way are given when the gateway stops.
const GRACE: Duration = Duration::from_millis(500);

/// Returns the future that serves `router` until the gateway stops.
pub fn start(
    gateway: Gateway,
    listener: TcpListener,
    router: Router,
) -> Result<impl Future<Output = ()> + Send + 'static, String> {
    let identity = gateway.config.borrow().http.tls.clone();
    let tls = identity.as_ref().map(tls_config).transpose()?.map(RustlsConfig::from_config);
    Ok(async move {
        let handle = Handle::new();
        let mut stopping = gateway.stopping.clone();
        let stop = async {
            tokio::select! {
                _ = stopping.wait_for(|stopping| *stopping) => {}
                () = renew_certificate(gateway, tls.clone()) => {}
            }
            handle.graceful_shutdown(Some(GRACE));
        };
        let serve = async {
            if let Err(error) = serve(listener, router, tls.clone(), handle.clone()).await {
                error!("HTTP is not served: {error}");
            }
        };
        tokio::join!(stop, serve);
    })
}

async fn serve(
    listener: TcpListener,
    router: Router,
    tls: Option<RustlsConfig>,
    handle: Handle<SocketAddr>,
) -> io::Result<()> {
    let mut server: Server<SocketAddr> =
        axum_server::from_tcp(listener)?.http1_only().first_request_timeout(FIRST_REQUEST_TIME).handle(handle);
    server.http_builder().http1().header_read_timeout(IDLE_TIME).max_buf_size(LARGEST_HEAD);
    let door = Door { places: Arc::new(Semaphore::new(MOST_CONNECTIONS)), crowded: Arc::default() };
    let service = router.into_make_service();
    match tls {
        Some(tls) => server.acceptor(RustlsAcceptor::new(tls).acceptor(door)).serve(service).await,
        None => server.acceptor(door).serve(service).await,
    }
}

/// Reads the certificate again at every reload. Never returns.
async fn renew_certificate(mut gateway: Gateway, tls: Option<RustlsConfig>) {
    while gateway.config.changed().await.is_ok() {
        let identity = gateway.config.borrow().http.tls.clone();
        match (&tls, identity.as_ref().map(tls_config)) {
            (Some(tls), Some(Ok(renewed))) => tls.reload_from_config(renewed),
            (Some(_), Some(Err(cause))) => warn!("HTTPS keeps its old certificate: {cause}"),
            _ => {}
        }
    }
    std::future::pending().await
}

#[expect(deprecated, reason = "ring is our one provider; it lacks only post-quantum key exchange")]
fn tls_config(Identity { cert_file, key_file }: &Identity) -> Result<Arc<ServerConfig>, String> {
    let unreadable = |key: &str, path: &Path, error: pem::Error| {
        format!("http.{key} {} cannot be used: {error}; give a readable PEM file with no passphrase", path.display())
    };
    let chain = CertificateDer::pem_file_iter(cert_file)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) })
        .map_err(|error| unreadable("cert_file", cert_file, error))?;
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|error| unreadable("key_file", key_file, error))?;
    ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map(Arc::new)
        .map_err(|error| format!("http.cert_file and key_file cannot be used: {error}; give a certificate and its key"))
}

/// Lets a connection in while there is a place for it.
#[derive(Clone)]
struct Door {
    places: Arc<Semaphore>,
    crowded: Arc<AtomicBool>,
}

impl<S> Accept<TcpStream, S> for Door {
    type Stream = Connection<TcpStream>;
    type Service = S;
    type Future = std::future::Ready<io::Result<(Self::Stream, S)>>;

    fn accept(&self, stream: TcpStream, service: S) -> Self::Future {
        let Ok(place) = self.places.clone().try_acquire_owned() else {
            if !self.crowded.swap(true, Ordering::Relaxed) {
                warn!(
                    "{MOST_CONNECTIONS} HTTP connections are open, so more are closed; find the client that keeps them"
                );
            }
            return std::future::ready(Err(io::ErrorKind::QuotaExceeded.into()));
        };
        if self.places.available_permits() > MOST_CONNECTIONS / 2 {
            self.crowded.store(false, Ordering::Relaxed);
        }
        std::future::ready(
            stream.set_nodelay(true).map(|()| (Connection { stream, stall: None, _place: place }, service)),
        )
    }
}

/// A stream that fails once its client has stopped reading.
struct Connection<T> {
    stream: T,
    stall: Option<Pin<Box<Sleep>>>,
    _place: OwnedSemaphorePermit,
}

impl<T: AsyncRead + Unpin> AsyncRead for Connection<T> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Connection<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write(context, bytes) {
            self.stall = None;
            return Poll::Ready(written);
        }
        ready!(self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_TIME))).as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_client_is_served_and_a_stalled_one_dropped() {
        let (stream, mut client) = tokio::io::duplex(1);
        let place = Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap();
        let mut connection = Connection { stream, stall: None, _place: place };
        let read_slowly = async {
            for _ in 0..3 {
                tokio::time::sleep(STALL_TIME * 3 / 4).await;
                client.read_u8().await.unwrap();
            }
        };
        let (written, ()) = tokio::join!(connection.write_all(b"abcd"), read_slowly);
        written.unwrap();
        assert_eq!(connection.write_all(b"e").await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
