//! Connections: how many there may be, how slow they may be, and TLS.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use axum_server::accept::Accept;
use axum_server::tls_rustls::{RustlsAcceptor, RustlsConfig};
use axum_server::{Handle, Server};
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Sleep;
use tower::{Layer, service_fn};
use tracing::{error, warn};

use crate::config::Identity;
use crate::config::pem;
use crate::north::Gateway;

/// Fewer if the limit on open files is low.
pub const MAX_CONNECTIONS: usize = 512;
/// For a request's line and headers.
const MAX_HEAD_SIZE: usize = 32 * 1024;
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// From one answer to the end of the next request's headers.
const IDLE_TIMEOUT: Duration = Duration::from_secs(25);
/// How long a client may go without reading any of its answer.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);
/// How long answers that are under way get to finish when the gateway stops.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(500);

/// Returns the future that serves `router` until the gateway stops.
pub fn start(
    gateway: Gateway,
    listener: TcpListener,
    max_connections: usize,
    router: Router,
) -> Result<impl Future<Output = ()> + Send + 'static, String> {
    let identity = gateway.config.borrow().http.tls.clone();
    let tls = identity
        .as_ref()
        .map(tls_config)
        .transpose()?
        .map(RustlsConfig::from_config);
    Ok(async move {
        let handle = Handle::new();
        let mut stopping = gateway.stopping.clone();
        let stop = async {
            tokio::select! {
                _ = stopping.wait_for(|stopping| *stopping) => {}
                () = renew_certificate(gateway, tls.clone()) => {}
            }
            handle.graceful_shutdown(Some(SHUTDOWN_TIMEOUT));
        };
        let serve = async {
            if let Err(error) = serve(listener, max_connections, router, tls.clone(), handle.clone()).await {
                error!("HTTP is not served: {error}");
            }
        };
        tokio::join!(stop, serve);
    })
}

async fn serve(
    listener: TcpListener,
    max_connections: usize,
    router: Router,
    tls: Option<RustlsConfig>,
    handle: Handle<SocketAddr>,
) -> io::Result<()> {
    let mut server: Server<SocketAddr> = axum_server::from_tcp(listener)?
        .http1_only()
        .first_request_timeout(FIRST_REQUEST_TIMEOUT)
        .handle(handle);
    server
        .http_builder()
        .http1()
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_HEAD_SIZE);
    let router: Router = router.layer(middleware::from_fn(limit_head)).with_state(());
    let mut limit = ConnectionLimit::new(max_connections);
    // This runs before the next connection is accepted, so a burst cannot take descriptors beyond the limit. The
    // service lives as long as its connection, and holds its permit.
    let service = service_fn(move |_: SocketAddr| {
        std::future::ready(
            limit
                .admit()
                .map(|permit| Extension(Arc::new(permit)).layer(router.clone())),
        )
    });
    match tls {
        Some(tls) => {
            server
                .acceptor(RustlsAcceptor::new(tls).acceptor(Acceptor))
                .serve(service)
                .await
        }
        None => server.acceptor(Acceptor).serve(service).await,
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

#[expect(
    deprecated,
    reason = "ring is our one provider; it lacks only post-quantum key exchange"
)]
fn tls_config(Identity { cert_file, key_file }: &Identity) -> Result<Arc<ServerConfig>, String> {
    let chain = pem::certificates(cert_file).map_err(|cause| format!("http.cert_file {cause}"))?;
    let key = pem::private_key(key_file).map_err(|cause| format!("http.key_file {cause}"))?;
    ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map(Arc::new)
        .map_err(|error| format!("http.cert_file and key_file cannot be used: {error}; give a certificate and its key"))
}

/// hyper's buffer bounds only a head that is still arriving. One that arrives in large pieces can be longer.
async fn limit_head(request: Request, next: Next) -> Response {
    let line = format!("{} {} HTTP/1.1\r\n", request.method(), request.uri()).len();
    let headers = request
        .headers()
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    if line + headers.sum::<usize>() + "\r\n".len() > MAX_HEAD_SIZE {
        return (
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            [(header::CONNECTION, "close")],
        )
            .into_response();
    }
    next.run(request).await
}

struct ConnectionLimit {
    max: usize,
    permits: Arc<Semaphore>,
    has_warned: bool,
}

impl ConnectionLimit {
    fn new(max: usize) -> Self {
        Self {
            max,
            permits: Arc::new(Semaphore::new(max)),
            has_warned: false,
        }
    }

    fn admit(&mut self) -> io::Result<OwnedSemaphorePermit> {
        let Ok(permit) = self.permits.clone().try_acquire_owned() else {
            if !std::mem::replace(&mut self.has_warned, true) {
                warn!(
                    "{} HTTP connections are open, so more are closed; find the client that keeps them",
                    self.max
                );
            }
            return Err(io::ErrorKind::QuotaExceeded.into());
        };
        if self.permits.available_permits() > self.max / 2 {
            self.has_warned = false;
        }
        Ok(permit)
    }
}

#[derive(Clone)]
struct Acceptor;

impl<S> Accept<TcpStream, S> for Acceptor {
    type Stream = StallTimeout<TcpStream>;
    type Service = S;
    type Future = std::future::Ready<io::Result<(Self::Stream, S)>>;

    fn accept(&self, stream: TcpStream, service: S) -> Self::Future {
        std::future::ready(
            stream
                .set_nodelay(true)
                .map(|()| (StallTimeout { stream, stall: None }, service)),
        )
    }
}

/// A stream that fails once its client has stopped reading.
struct StallTimeout<T> {
    stream: T,
    stall: Option<Pin<Box<Sleep>>>,
}

impl<T: AsyncRead + Unpin> AsyncRead for StallTimeout<T> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for StallTimeout<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write(context, bytes) {
            self.stall = None;
            return Poll::Ready(written);
        }
        ready!(
            self.stall
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_TIMEOUT)))
                .as_mut()
                .poll(context)
        );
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
        let mut connection = StallTimeout { stream, stall: None };
        let read_slowly = async {
            for _ in 0..3 {
                tokio::time::sleep(STALL_TIMEOUT * 3 / 4).await;
                client.read_u8().await.unwrap();
            }
        };
        let (written, ()) = tokio::join!(connection.write_all(b"abcd"), read_slowly);
        written.unwrap();
        assert_eq!(
            connection.write_all(b"e").await.unwrap_err().kind(),
            io::ErrorKind::TimedOut
        );
    }
}
