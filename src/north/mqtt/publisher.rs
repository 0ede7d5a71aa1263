//! For one connection: what is sent when, and what is done with the broker's messages.

use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until, timeout};
use tracing::{info, warn};

use super::Client;
use super::keep_alive::KeepAlive;
use super::published_plant::PublishedPlant;
use super::status::StatusTopic;
use super::topics::{HOME_ASSISTANT_STATUS, OFFLINE, ONLINE};
use crate::north::broker::{Activity, Connection, ConnectionError, Message, PacketId, Retain};

/// While changes keep coming they are sent in rounds, each with one wake-up and one write. A single change goes at once.
const ROUND_INTERVAL: Duration = Duration::from_millis(50);

/// How often the broker is pinged, and timers are checked.
const TICK_INTERVAL: Duration = Duration::from_secs(1);

/// After this many ticks without catching up, live state skips ahead and leaves the rest to backfill.
const MAX_TICKS_BEHIND: u32 = 3;

/// A broker that has kept up for this long is no longer slow.
const RECOVERY_TIME: Duration = Duration::from_secs(60);
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Publisher<'a> {
    client: &'a mut Client,
    connection: Connection,
    plant: PublishedPlant,
    /// The filters that the broker was asked for, to name one that it refuses.
    filters: Vec<(PacketId, String)>,
    /// `None` while there is nothing to do until the next notice.
    next_round: Option<Instant>,
    /// `Some` while the connection is too full for the live state.
    ticks_behind: Option<u32>,
    /// When live state last skipped ahead. `None` once the broker has recovered.
    last_skip: Option<Instant>,
    keep_alive: KeepAlive,
    status: StatusTopic,
}

impl<'a> Publisher<'a> {
    pub fn new(client: &'a mut Client, mut connection: Connection) -> Self {
        let filters = [
            Some(client.topics.status()),
            client.config.writes.then(|| client.topics.tag("+", "+", "set")),
            client.config.home_assistant.then(|| HOME_ASSISTANT_STATUS.to_owned()),
        ];
        let mut publisher = Self {
            filters: filters
                .into_iter()
                .flatten()
                .map(|filter| (connection.subscribe(&filter), filter))
                .collect(),
            plant: PublishedPlant::new(&client.gateway.hub),
            keep_alive: KeepAlive::new(client.gateway.store.replay.cursor()),
            status: StatusTopic::default(),
            next_round: Some(Instant::now()),
            ticks_behind: None,
            last_skip: None,
            client,
            connection,
        };
        publisher.skip_to_now();
        publisher
    }

    /// Returns `Ok` when the gateway stops.
    pub async fn run(mut self) -> Result<(), ConnectionError> {
        let mut stopping = self.client.gateway.stopping.clone();
        let mut ticks = interval(TICK_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let next_round = self.next_round;
            tokio::select! {
                () = async { _ = stopping.wait_for(|stopping| *stopping).await } => break,
                activity = self.connection.next() => self.handle(activity?).await,
                () = async {
                    match next_round {
                        Some(time) => sleep_until(time).await,
                        None => self.plant.subscription.wait().await,
                    }
                } => self.round(),
                () = self.client.backfill.read_ahead() => {}
                _ = ticks.tick() => self.tick()?,
            }
        }
        // If this fails, the broker publishes the will, which also says `offline`.
        let _ = timeout(DISCONNECT_TIMEOUT, self.disconnect()).await;
        Ok(())
    }

    async fn handle(&mut self, activity: Activity) {
        match activity {
            Activity::Drained if self.ticks_behind.is_some() => {
                // The other services share this thread.
                tokio::task::yield_now().await;
                self.send_live();
                return;
            }
            Activity::Drained | Activity::Accepted => return,
            Activity::Message(message) => self.receive(&message),
            Activity::Acked(id) => self.acked(id),
            Activity::Pong => {
                if let Some(position) = self.keep_alive.answered() {
                    self.client.backfill.confirm(position);
                }
                // After a stall, writes are rejected until a ping has been answered quickly. So ping again at once.
                if self.keep_alive.earliest_send_time().elapsed() > TICK_INTERVAL {
                    self.keep_alive.ping(&mut self.connection);
                }
            }
            Activity::SubscriptionRefused(id) => {
                for (_, filter) in self.filters.iter().filter(|(sent, _)| *sent == id) {
                    warn!("the MQTT broker refuses a subscription to {filter}; let the gateway's user read it");
                }
            }
        }
        self.keep_alive.heard();
    }

    fn acked(&mut self, id: PacketId) {
        self.client.outbox.acked(id);
        self.client.backfill.acked(id);
        self.client.retained.acked(id);
    }

    fn receive(&mut self, message: &Message) {
        let says_online = message.payload.as_deref() == Some(ONLINE);
        if let Some((device, tag)) = self.client.topics.parse_set(&message.topic) {
            if self.client.config.writes {
                let sent_after = self.keep_alive.earliest_send_time();
                self.client
                    .commands
                    .submit(device, tag, message, sent_after, &mut self.connection);
                self.client
                    .outbox
                    .send_excess(&mut self.connection, &self.client.topics);
                self.next_round.get_or_insert_with(Instant::now);
            }
        } else if message.topic == self.client.topics.status() {
            if !message.retained {
                self.status.received(says_online, &message.topic);
            }
        } else if message.topic == HOME_ASSISTANT_STATUS && says_online {
            self.plant.rediscover();
            self.client.retained.home_assistant_started();
        }
    }

    fn tick(&mut self) -> Result<(), ConnectionError> {
        let now = Instant::now();
        if self.keep_alive.has_timed_out(now) {
            return Err(ConnectionError::Timeout);
        }
        self.keep_alive.tick(self.client.gateway.store.replay.cursor());
        if let Some(ticks) = &mut self.ticks_behind {
            *ticks += 1;
            if *ticks % MAX_TICKS_BEHIND == 0 {
                self.plant.subscription.abandon_backlog();
            }
            self.keep_alive.ping(&mut self.connection);
        } else if self.last_skip.take_if(|skip| now - *skip > RECOVERY_TIME).is_some() {
            info!("the MQTT broker keeps up again");
        }
        if self.plant.is_complete() && self.status.take_overwritten() {
            self.plant.rediscover();
            self.skip_to_now();
        }
        self.plant.mark_due_repeats(now);
        self.next_round.get_or_insert(now);
        Ok(())
    }

    fn round(&mut self) {
        let progress_before = self.plant.subscription.progress();
        if self.send_live() {
            self.plant.discovery_round(self.client, &mut self.connection);
            self.client.retained.round(&mut self.connection);
            self.client.backfill.round(&mut self.connection, &self.client.topics);
        }
        let is_busy = self.plant.subscription.progress() != progress_before
            || self.ticks_behind.is_some()
            || self.plant.is_discovering()
            || self.client.outbox.waiting() > 0
            || self.client.retained.is_busy()
            || self.client.backfill.is_busy();
        self.next_round = is_busy.then(|| Instant::now() + ROUND_INTERVAL);
    }

    /// Sends state, events and results. Returns whether the live state is up to date.
    fn send_live(&mut self) -> bool {
        // One pass over the devices ends before the next begins, or a slow network would starve the last of them.
        if !self.connection.is_full() && self.plant.is_complete() && self.plant.subscription.has_lagged() {
            if self.last_skip.replace(Instant::now()).is_none() {
                warn!("the MQTT broker or the network is too slow for every change, so state skips ahead");
            }
            self.skip_to_now();
        }
        self.client.commands.clear_retained(&mut self.connection);
        // Counted first, so that an event or a result follows the state that it is about.
        let waiting = self.client.outbox.waiting();
        let is_up_to_date = self.plant.publish(self.client, &mut self.connection);
        self.client
            .outbox
            .send(waiting, &mut self.connection, &self.client.topics);
        if self.plant.is_complete() {
            self.status.publish_online(&mut self.connection, &self.client.topics);
        }
        if is_up_to_date {
            self.ticks_behind = None;
            self.keep_alive.caught_up(&mut self.connection);
        } else {
            self.ticks_behind.get_or_insert(0);
        }
        is_up_to_date
    }

    /// Starts the live state again from what the plant shows now, and leaves what came before to backfill.
    fn skip_to_now(&mut self) {
        self.plant.take_snapshots(self.client);
        self.client.backfill.resume();
    }

    /// Sends what is waiting, then `offline`, and disconnects.
    async fn disconnect(&mut self) -> Result<(), ConnectionError> {
        let position = self.client.gateway.store.replay.cursor();
        while !self.send_live() || self.client.outbox.waiting() > 0 {
            if let Activity::Acked(id) = self.connection.next().await? {
                self.acked(id);
            }
        }
        let offline = self
            .connection
            .publish_acked(self.client.topics.status(), OFFLINE, Retain::Yes);
        loop {
            match self.connection.next().await? {
                Activity::Acked(id) if id == offline => break,
                Activity::Acked(id) => self.acked(id),
                _ => {}
            }
        }
        self.client.backfill.confirm(position);
        self.connection.disconnect().await
    }
}
