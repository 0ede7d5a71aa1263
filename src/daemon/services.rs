//! The list of north services. To add one, implement [`Service`] and name it here.

use std::net::SocketAddr;
use std::sync::Arc;

use super::open_files::OpenFiles;
use crate::config::Config;
use crate::north::Service;
use crate::north::http::{self, HttpService};
use crate::north::mqtt::MqttService;

/// The most connections that the services accept, if the limit on open files allows it.
pub const MAX_CONNECTIONS: usize = http::MAX_CONNECTIONS;

pub struct Services {
    pub all: Arc<[Box<dyn Service>]>,
    /// Where the API and the console are served.
    pub api_address: SocketAddr,
    pub api_scheme: &'static str,
}

/// Takes the services' ports. This comes before any bus is opened, so that a port in use disturbs no instrument.
pub fn prepare(config: &Config, open_files: OpenFiles) -> Result<Services, String> {
    let http = HttpService::bind(&config.http, open_files.http_connections)?;
    let api_address = http.address();
    let all: Vec<Box<dyn Service>> = vec![Box::new(http), Box::new(MqttService::new(config))];
    Ok(Services {
        all: all.into(),
        api_address,
        api_scheme: if config.http.tls.is_some() { "https" } else { "http" },
    })
}
