//! MQTT: state, settings, events, writes, backfill and Home Assistant's discovery.
//!
//! The lines leave their notices in the [`Inbox`]. A [`Client`] holds what outlives a connection, and a [`Session`]
//! turns both into messages for as long as one connection lasts.

mod backfill;
mod commands;
mod discovery;
mod inbox;
mod link;
mod mirror;
mod mirrors;
mod note;
mod outbox;
mod payload;
mod retained;
mod retry;
mod session;
mod tls;
mod topics;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::time::{Instant, sleep_until};

use self::backfill::Backfill;
use self::commands::Commands;
use self::inbox::Inbox;
use self::link::Link;
use self::outbox::Outbox;
use self::retained::Retained;
use self::retry::Retry;
use self::session::Session;
use self::topics::Topics;
use crate::config::MqttConfig;
use crate::daemon::Gateway;

/// For `/metrics` and `/readyz`.
#[derive(Debug, Default)]
pub struct MqttHealth {
    pub connected: AtomicBool,
    pub connections: AtomicU64,
    pub published: AtomicU64,
    /// Some of an outage's changes are still to be replayed.
    pub backfilling: AtomicBool,
}

/// Sets the client up, and returns the future that runs it until the gateway stops. The error says what to mend.
pub fn start(
    gateway: Gateway,
    config: MqttConfig,
    health: Arc<MqttHealth>,
) -> Result<impl Future<Output = ()> + Send + 'static, String> {
    if config.tls {
        tls::client_config(&config)?;
    }
    let (inbox, outbox) = (Arc::new(Inbox::default()), Outbox::default());
    // In this order, so that a result is there when the inbox wakes the session.
    gateway.plant.listen(outbox.listener());
    gateway.plant.listen(inbox.clone());

    let started = gateway.store.replay.cursor();
    let topics = Topics::new(&config.prefix, &gateway.config.borrow().gateway.id);
    Ok(async move {
        let backfill = Backfill::open(gateway.store.clone(), config.backfill, started, health.clone()).await;
        let retained = Retained::open(gateway.store.clone()).await;
        let commands = Commands::new(&gateway, &config);
        let mut client = Client { gateway, config, topics, health, inbox, outbox, backfill, retained, commands };
        client.run().await;
        tokio::join!(client.backfill.close(), client.retained.close());
    })
}

struct Client {
    gateway: Gateway,
    config: MqttConfig,
    topics: Topics,
    health: Arc<MqttHealth>,
    inbox: Arc<Inbox>,
    outbox: Outbox,
    backfill: Backfill,
    retained: Retained,
    commands: Commands,
}

impl Client {
    /// Connects again and again, until the gateway stops.
    async fn run(&mut self) {
        let mut stopping = self.gateway.stopping.clone();
        let mut retry = Retry::new(format!("{}:{}", self.config.host, self.config.port), self.topics.client_id());
        let mut next_attempt = Instant::now();
        loop {
            let attempt = async {
                sleep_until(next_attempt).await;
                (Instant::now(), Link::connect(&self.config, &self.topics, self.health.clone()).await)
            };
            let (began, connection) = tokio::select! {
                biased;
                _ = stopping.wait_for(|stopping| *stopping) => return,
                attempt = attempt => attempt,
            };
            next_attempt = match connection {
                Ok(link) => {
                    retry.connected();
                    match self.serve(link).await {
                        Ok(()) => return,
                        Err(error) => Instant::now() + retry.lost(&error, began.elapsed()),
                    }
                }
                Err(error) => began + retry.failed(&error),
            };
        }
    }

    async fn serve(&mut self, link: Link) -> Result<(), link::LinkError> {
        self.health.connections.fetch_add(1, Relaxed);
        self.health.connected.store(true, Relaxed);
        self.outbox.connected();
        let end = Session::new(self, link).run().await;
        self.health.connected.store(false, Relaxed);
        self.inbox.ignore();
        self.outbox.disconnected();
        self.backfill.disconnected();
        end
    }
}
