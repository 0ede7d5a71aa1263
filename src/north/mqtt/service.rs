//! The MQTT client as a service of the gateway.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::api::{GatewayInfo, MqttInfo};
use crate::config::Config;
use crate::north::{Gateway, Metric, Service, ServiceTask, keep_until_restart as keep};

pub struct MqttService {
    /// `None` while MQTT is off.
    health: Option<Arc<Health>>,
}

#[derive(Default)]
pub struct Health {
    pub connected: AtomicBool,
    /// Some of an outage's changes are still to be replayed.
    pub backfilling: AtomicBool,
    pub connections: AtomicU64,
    pub published: Arc<AtomicU64>,
}

impl MqttService {
    pub fn new(config: &Config) -> Self {
        Self {
            health: config.mqtt.as_ref().map(|_| Arc::default()),
        }
    }
}

impl Service for MqttService {
    fn name(&self) -> &'static str {
        "the MQTT client"
    }

    fn start(&self, gateway: &Gateway) -> Result<Option<ServiceTask>, String> {
        let config = gateway.config.borrow().mqtt.clone();
        let Some((config, health)) = config.zip(self.health.clone()) else {
            return Ok(None);
        };
        super::start(gateway.clone(), config, health).map(Some)
    }

    /// Every key of `[mqtt]` needs a restart.
    fn keep_restart_keys(&self, new: &mut Config, running: &Config) -> Result<(), String> {
        let (Some(new), Some(running)) = (&mut new.mqtt, &running.mqtt) else {
            keep("the mqtt table", &mut new.mqtt, &running.mqtt);
            return Ok(());
        };
        keep(
            "mqtt.url",
            &mut (&new.host, new.port, new.tls),
            &(&running.host, running.port, running.tls),
        );
        keep("mqtt.username", &mut new.username, &running.username);
        keep("mqtt.password", &mut new.password, &running.password);
        keep("mqtt.ca_file", &mut new.ca_file, &running.ca_file);
        keep("mqtt.cert_file or mqtt.key_file", &mut new.identity, &running.identity);
        keep("mqtt.prefix", &mut new.prefix, &running.prefix);
        keep("mqtt.writes", &mut new.writes, &running.writes);
        keep("mqtt.require_time", &mut new.require_time, &running.require_time);
        keep("mqtt.home_assistant", &mut new.home_assistant, &running.home_assistant);
        keep("mqtt.tag_topics", &mut new.tag_topics, &running.tag_topics);
        keep("mqtt.backfill", &mut new.backfill, &running.backfill);
        new.clone_from(running);
        Ok(())
    }

    fn problem(&self) -> Option<String> {
        let is_connected = self.health.as_ref()?.connected.load(Relaxed);
        (!is_connected).then(|| "the MQTT broker is not connected; the log says why".to_owned())
    }

    fn metrics(&self) -> Vec<Metric> {
        let Some(health) = &self.health else { return Vec::new() };
        let metric = |name, help, value| Metric { name, help, value };
        vec![
            metric(
                "mqtt_up",
                "1 while the broker is connected.",
                health.connected.load(Relaxed).into(),
            ),
            metric(
                "mqtt_backfilling",
                "1 while an outage is replayed.",
                health.backfilling.load(Relaxed).into(),
            ),
            metric(
                "mqtt_connections_total",
                "Connections made to the broker.",
                health.connections.load(Relaxed),
            ),
            metric(
                "mqtt_published_total",
                "Messages published.",
                health.published.load(Relaxed),
            ),
        ]
    }

    fn describe(&self, info: &mut GatewayInfo) {
        info.mqtt = self.health.as_ref().map(|health| MqttInfo {
            connected: health.connected.load(Relaxed),
            backfilling: health.backfilling.load(Relaxed),
        });
    }
}
