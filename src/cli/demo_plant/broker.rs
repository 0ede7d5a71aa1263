//! An MQTT broker on loopback, with retained messages and no passwords.

use std::net::{Ipv4Addr, SocketAddr};

use rmqtt::context::ServerContext;
use rmqtt::net::{Builder, Listener};
use rmqtt::server::MqttServer;
use tokio::runtime::Runtime;

use crate::cli::Failure;

const USUAL_PORT: u16 = 1883;
/// A new subscriber is sent every retained message at once, and discovery alone has thousands.
const MAX_QUEUED: usize = 50_000;

/// Serves until it is dropped.
pub struct Broker {
    address: SocketAddr,
    _runtime: Runtime,
}

impl Broker {
    /// Without a port, it uses MQTT's usual one, or any free port if that is taken.
    pub fn start(port: Option<u16>) -> Result<Option<Self>, Failure> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        let address = runtime.block_on(serve(port)).map_err(|error| {
            Failure::new(format!(
                "cannot start the broker: {error}; choose another --broker-port, or pass --mqtt URL"
            ))
        })?;
        Ok(Some(Self {
            address,
            _runtime: runtime,
        }))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

async fn serve(port: Option<u16>) -> rmqtt::Result<SocketAddr> {
    let listener = match port {
        Some(port) => listen(port)?,
        None => listen(USUAL_PORT).or_else(|_| listen(0))?,
    };
    let address = listener.local_addr()?;
    // The busy check would turn clients away on a machine that is loaded by something else.
    let context = ServerContext::new()
        .busy_check_enable(false)
        .plugins_config_map_add("rmqtt-retainer", "storage.type = \"ram\"")
        .build()
        .await;
    rmqtt_retainer::register(&context, true, false).await?;
    tokio::spawn(
        MqttServer::new(context)
            .listener_by_id(listener, address.port())
            .build()
            .run(),
    );
    Ok(address)
}

fn listen(port: u16) -> rmqtt::Result<Listener> {
    let address = (Ipv4Addr::LOCALHOST, port).into();
    Builder::new()
        .laddr(address)
        .reuseaddr(Some(true))
        .nodelay(true)
        .max_mqueue_len(MAX_QUEUED)
        .bind()?
        .tcp()
}
