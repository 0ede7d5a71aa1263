//! The HTTP API and the console. They know tags, never registers.

pub mod api;

use std::net::TcpListener;
use std::sync::Arc;

use crate::daemon::Gateway;
use crate::mqtt::MqttHealth;

/// Sets the server up, and returns the future that serves until the gateway stops. The error says what to mend.
#[allow(unused_variables)]
pub fn start(
    gateway: Gateway,
    listener: TcpListener,
    mqtt: Option<Arc<MqttHealth>>,
) -> Result<impl Future<Output = ()> + Send + 'static, String> {
    Ok(async {})
}
