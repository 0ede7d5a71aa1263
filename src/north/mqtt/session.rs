//! One connection's life: what is sent when, and what is made of the broker's answers.

use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until, timeout};
use tracing::{error, info, warn};

use super::Client;
use super::link::{Activity, KEEP_ALIVE, Link, LinkError, Message, PacketId, Retain};
use super::mirrors::Mirrors;
use super::topics::{HOME_ASSISTANT_STATUS, OFFLINE, ONLINE};
use crate::store::Cursor;

/// While changes keep coming they are sent in rounds, each with one wake-up and one write. A lone change goes at once.
const ROUND: Duration = Duration::from_millis(50);

/// The pace of pings, which tell how much has arrived and how old a `set` message can be.
const TICK: Duration = Duration::from_secs(1);

/// After so many ticks without catching up, live state skips ahead and leaves the rest to backfill.
const MAX_TICKS_BEHIND: u32 = 3;

/// A broker that has kept up for this long is no longer slow.
const RECOVERED: Duration = Duration::from_secs(60);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Session<'a> {
    client: &'a mut Client,
    link: Link,
    mirrors: Mirrors,
    subscriptions: Vec<(PacketId, String)>,
    /// `None` while there is nothing to do until the next notice.
    next_round: Option<Instant>,
    /// `Some` while the link is too full for the live state.
    ticks_behind: Option<u32>,
    skipped: Option<Instant>,
    pulse: Pulse,
    status: Status,
}

/// What is known of the broker's progress.
struct Pulse {
    heard: Instant,
    /// History's end at the last tick. By the next, every notice before it has reached the inbox too.
    mark: Cursor,
    /// The position for the next ping to vouch for, as soon as the inbox has been emptied.
    due: Option<Cursor>,
    /// When the unanswered ping was sent, and what it vouches for.
    ping: Option<(Instant, Option<Cursor>)>,
    /// When the last answered ping was sent. Whatever arrives now left the broker after that.
    fresh: Instant,
}

/// The gateway's own `status` topic, which it also listens to.
#[derive(Default)]
struct Status {
    said_online: bool,
    /// How many of our own `online` have yet to come back.
    echoes: u32,
    overwritten: bool,
    told_of_rival: bool,
}

impl<'a> Session<'a> {
    pub fn new(client: &'a mut Client, mut link: Link) -> Self {
        let filters = [
            Some(client.topics.status()),
            client.config.writes.then(|| client.topics.tag("+", "+", "set")),
            client.config.home_assistant.then(|| HOME_ASSISTANT_STATUS.to_owned()),
        ];
        let subscriptions = filters.into_iter().flatten().map(|filter| (link.subscribe(&filter), filter)).collect();
        let now = Instant::now();
        let pulse = Pulse { heard: now, mark: client.gateway.store.replay.cursor(), due: None, ping: None, fresh: now };
        let (mirrors, status) = Default::default();
        let mut session = Self {
            client,
            link,
            mirrors,
            subscriptions,
            next_round: Some(now),
            ticks_behind: None,
            skipped: None,
            pulse,
            status,
        };
        session.catch_up();
        session
    }

    /// Returns `Ok` when the gateway stops.
    pub async fn run(mut self) -> Result<(), LinkError> {
        let mut stopping = self.client.gateway.stopping.clone();
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                () = async { _ = stopping.wait_for(|stopping| *stopping).await } => break,
                activity = self.link.next() => self.react(activity?).await,
                () = sleep_until(self.next_round.unwrap_or(self.pulse.heard)), if self.next_round.is_some() => self.round(),
                () = self.client.inbox.wait(), if self.next_round.is_none() => self.round(),
                () = self.client.backfill.read_ahead() => {}
                _ = ticks.tick() => self.tick()?,
            }
        }
        // If this fails, the will says it for us.
        let _ = timeout(GOODBYE_TIMEOUT, self.say_goodbye()).await;
        Ok(())
    }

    async fn react(&mut self, activity: Activity) {
        match activity {
            Activity::Drained if self.ticks_behind.is_some() => {
                // HTTP shares this thread.
                tokio::task::yield_now().await;
                self.send_live();
                return;
            }
            Activity::Drained | Activity::Accepted => return,
            Activity::Message(message) => self.receive(&message),
            Activity::Acked(id) => self.acked(id),
            Activity::Pong => {
                if let Some((sent, position)) = self.pulse.ping.take() {
                    self.pulse.fresh = sent;
                    position.into_iter().for_each(|position| self.client.backfill.confirm(position));
                }
                // After a stall, writes are refused until a prompt answer has come.
                if self.pulse.fresh.elapsed() > TICK {
                    self.ping(None);
                }
            }
            Activity::SubscriptionRefused(id) => {
                for (_, filter) in self.subscriptions.iter().filter(|(sent, _)| *sent == id) {
                    warn!("the MQTT broker refuses a subscription to {filter}; let the gateway's user read it");
                }
            }
        }
        self.pulse.heard = Instant::now();
    }

    fn acked(&mut self, id: PacketId) {
        self.client.outbox.acked(id);
        self.client.backfill.acked(id);
        self.client.retained.acked(id);
    }

    fn receive(&mut self, message: &Message) {
        let online = message.payload.as_deref() == Some(ONLINE);
        if let Some((device, tag)) = self.client.topics.parse_set(&message.topic) {
            if self.client.config.writes {
                self.client.commands.take(device, tag, message, self.pulse.fresh, &mut self.link);
                self.client.outbox.send_excess(&mut self.link, &self.client.topics);
                self.next_round.get_or_insert_with(Instant::now);
            }
        } else if message.topic == self.client.topics.status() {
            if !message.retained {
                self.status.heard(online, &message.topic);
            }
        } else if message.topic == HOME_ASSISTANT_STATUS && online {
            self.mirrors.rediscover();
            self.client.retained.home_assistant_started();
        }
    }

    fn tick(&mut self) -> Result<(), LinkError> {
        let now = Instant::now();
        if now - self.pulse.heard > KEEP_ALIVE {
            return Err(LinkError::Silent);
        }
        self.pulse.due = Some(std::mem::replace(&mut self.pulse.mark, self.client.gateway.store.replay.cursor()));
        if let Some(ticks) = &mut self.ticks_behind {
            *ticks += 1;
            if *ticks % MAX_TICKS_BEHIND == 0 {
                self.client.inbox.ignore();
            }
            self.ping(None);
        } else if self.skipped.take_if(|skipped| now - *skipped > RECOVERED).is_some() {
            info!("the MQTT broker keeps up again");
        }
        if self.mirrors.is_complete() && std::mem::take(&mut self.status.overwritten) {
            self.status.said_online = false;
            self.mirrors.rediscover();
            self.catch_up();
        }
        self.mirrors.beat(now);
        self.next_round.get_or_insert(now);
        Ok(())
    }

    fn round(&mut self) {
        let before = self.client.inbox.taken();
        if self.send_live() {
            self.mirrors.discovery_round(self.client, &mut self.link);
            self.client.retained.round(&mut self.link);
            self.client.backfill.round(&mut self.link, &self.client.topics);
        }
        let busy = self.client.inbox.taken() != before
            || self.ticks_behind.is_some()
            || self.mirrors.is_discovering()
            || self.client.outbox.waiting() > 0
            || self.client.retained.is_busy()
            || self.client.backfill.is_owed();
        self.next_round = busy.then(|| Instant::now() + ROUND);
    }

    /// Sends what must not wait. Returns whether that was all of it.
    fn send_live(&mut self) -> bool {
        // One pass over the devices ends before the next begins, or a slow link would starve the last of them.
        if !self.link.is_full() && self.mirrors.is_complete() && !self.client.inbox.is_following() {
            if self.skipped.replace(Instant::now()).is_none() {
                warn!("the MQTT broker or the network is too slow for every change, so state skips ahead");
            }
            self.catch_up();
        }
        self.client.commands.clear_retained(&mut self.link);
        // Counted first, so that an event or a result follows the state that it speaks of.
        let waiting = self.client.outbox.waiting();
        let done = self.mirrors.publish(self.client, &mut self.link) && self.client.inbox.is_following();
        self.client.outbox.send(waiting, &mut self.link, &self.client.topics);
        self.ticks_behind = if done { None } else { self.ticks_behind.or(Some(0)) };
        if !self.status.said_online && self.mirrors.is_complete() {
            self.link.publish_acked(self.client.topics.status(), ONLINE, Retain::Yes);
            self.status.said_online = true;
            self.status.echoes += 1;
        }
        if done && let Some(position) = self.pulse.due.take() {
            self.ping(Some(position));
        }
        done
    }

    /// Starts the live state afresh from what the plant shows now, and leaves what came before to backfill.
    fn catch_up(&mut self) {
        self.client.inbox.follow();
        self.mirrors.catch_up(self.client);
        self.client.backfill.resume();
    }

    fn ping(&mut self, position: Option<Cursor>) {
        if self.pulse.ping.is_none() {
            self.pulse.ping = Some((Instant::now(), position));
            self.link.ping();
        }
    }

    async fn say_goodbye(&mut self) -> Result<(), LinkError> {
        let position = self.client.gateway.store.replay.cursor();
        while !self.send_live() || self.client.outbox.waiting() > 0 {
            if let Activity::Acked(id) = self.link.next().await? {
                self.acked(id);
            }
        }
        let goodbye = self.link.publish_acked(self.client.topics.status(), OFFLINE, Retain::Yes);
        loop {
            match self.link.next().await? {
                Activity::Acked(id) if id == goodbye => break,
                Activity::Acked(id) => self.acked(id),
                _ => {}
            }
        }
        self.client.backfill.confirm(position);
        self.link.disconnect().await
    }
}

impl Status {
    fn heard(&mut self, online: bool, topic: &str) {
        if !online {
            // A late will of our last connection, or another gateway leaving.
            self.overwritten = true;
        } else if self.echoes > 0 {
            self.echoes -= 1;
        } else if !std::mem::replace(&mut self.told_of_rival, true) {
            error!("another gateway publishes on {topic} too; give each its own gateway.id and mqtt.prefix");
        }
    }
}
