//! The HTTP server as a service of the gateway.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{App, router, server};
use crate::config::{Config, HttpConfig};
use crate::north::{Gateway, Service, ServiceTask, keep_until_restart};

pub struct HttpService {
    /// Handed to the server when it starts.
    listener: Mutex<Option<TcpListener>>,
    address: SocketAddr,
    max_connections: usize,
}

impl HttpService {
    /// Takes the port, but answers nothing until the service is started.
    pub fn bind(config: &HttpConfig, max_connections: usize) -> Result<Self, String> {
        let wanted = config.listen;
        let bind = || -> io::Result<Self> {
            let listener = TcpListener::bind(wanted)?;
            listener.set_nonblocking(true)?;
            Ok(Self {
                address: listener.local_addr()?,
                listener: Mutex::new(Some(listener)),
                max_connections,
            })
        };
        bind().map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => {
                format!("{wanted} is in use, perhaps by another tagwire; stop that, or change http.listen")
            }
            _ => format!("cannot listen on {wanted}: {error}; check http.listen"),
        })
    }

    /// With the real port, if the configuration asks for port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Service for HttpService {
    fn name(&self) -> &'static str {
        "the HTTP server"
    }

    fn start(&self, gateway: &Gateway) -> Result<Option<ServiceTask>, String> {
        let listener = self
            .listener
            .lock()
            .take()
            .ok_or("the HTTP server has been started already")?;
        let app = Arc::new(App::new(gateway.clone(), self.address));
        Ok(Some(Box::pin(server::start(
            gateway.clone(),
            listener,
            self.max_connections,
            router(&app),
        )?)))
    }

    fn keep_restart_keys(&self, new: &mut Config, running: &Config) -> Result<(), String> {
        let (new, running) = (&mut new.http, &running.http);
        if !running.listen.ip().is_loopback() && new.tokens.is_empty() {
            return Err(format!(
                "the gateway listens on {} until it is restarted, so it needs a token",
                running.listen
            ));
        }
        keep_until_restart("http.listen", &mut new.listen, &running.listen);
        keep_until_restart("http.cert_file or http.key_file", &mut new.tls, &running.tls);
        Ok(())
    }
}
