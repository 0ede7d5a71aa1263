//! MQTT: state, settings, events, writes, backfill and Home Assistant's discovery.
//!
//! A [`Client`] holds what outlives a connection. For each connection, a [`Publisher`] subscribes to the plant and
//! decides what is sent when. The connection itself is in [`broker`], and knows no topic or payload.

mod backfill;
mod commands;
mod discovery;
mod keep_alive;
mod outbox;
mod payload;
mod published_device;
mod published_plant;
mod publisher;
mod retained;
mod service;
mod status;
mod topics;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::{Instant, sleep_until};

pub use service::MqttService;

use self::backfill::Backfill;
use self::commands::Commands;
use self::outbox::Outbox;
use self::publisher::Publisher;
use self::retained::RetainedTopics;
use self::service::Health;
use self::topics::{OFFLINE, Topics};
use super::broker::{self, ConnectOptions, Connection, ConnectionError, Reconnect, Retain, Will};
use super::{Gateway, ServiceTask};
use crate::config::MqttConfig;

fn start(gateway: Gateway, config: MqttConfig, health: Arc<Health>) -> Result<ServiceTask, String> {
    broker::check_certificates(&config)?;
    // The hub begins to listen at the first subscription, which is later. So when a notice wakes the publisher, the
    // outbox already has it.
    let outbox = Outbox::default();
    gateway.plant.listen(outbox.listener());

    let run_start = gateway.store.replay.cursor();
    let topics = Topics::new(&config.prefix, &gateway.config.borrow().gateway.id);
    Ok(Box::pin(async move {
        let backfill = Backfill::open(gateway.store.clone(), config.backfill, run_start, health.clone()).await;
        let retained = RetainedTopics::open(gateway.store.clone()).await;
        let commands = Commands::new(&gateway, &config);
        let mut client = Client {
            gateway,
            config,
            topics,
            health,
            outbox,
            backfill,
            retained,
            commands,
        };
        client.run().await;
        tokio::join!(client.backfill.close(), client.retained.close());
    }))
}

struct Client {
    gateway: Gateway,
    config: MqttConfig,
    topics: Topics,
    health: Arc<Health>,
    outbox: Outbox,
    backfill: Backfill,
    retained: RetainedTopics,
    commands: Commands,
}

impl Client {
    /// Connects again and again, until the gateway stops.
    async fn run(&mut self) {
        let options = ConnectOptions {
            client_id: self.topics.client_id(),
            will: Will {
                topic: self.topics.status(),
                payload: OFFLINE.to_vec(),
                retain: Retain::Yes,
            },
            published: self.health.published.clone(),
        };
        let broker = format!("{}:{}", self.config.host, self.config.port);
        let mut reconnect = Reconnect::new(broker, options.client_id.clone());
        let mut next_attempt = Instant::now();
        loop {
            let attempt = async {
                sleep_until(next_attempt).await;
                (Instant::now(), Connection::open(&self.config, &options).await)
            };
            let (began, connection) = tokio::select! {
                biased;
                () = self.gateway.stop_requested() => return,
                attempt = attempt => attempt,
            };
            next_attempt = match connection {
                Ok(connection) => {
                    reconnect.connected();
                    match self.serve(connection).await {
                        Ok(()) => return,
                        Err(error) => Instant::now() + reconnect.lost(&error, began.elapsed()),
                    }
                }
                Err(error) => began + reconnect.failed(&error),
            };
        }
    }

    /// Returns `Ok` when the gateway stops.
    async fn serve(&mut self, connection: Connection) -> Result<(), ConnectionError> {
        self.health.connections.fetch_add(1, Relaxed);
        self.health.connected.store(true, Relaxed);
        self.outbox.connected();
        let outcome = Publisher::new(self, connection).run().await;
        self.health.connected.store(false, Relaxed);
        self.outbox.disconnected();
        self.backfill.disconnected();
        outcome
    }
}
