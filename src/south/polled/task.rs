//! The task that owns a polled bus: it keeps the link open, and carries out what the scheduler decides.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::error::TryRecvError;
use tokio::time::{sleep_until, timeout_at};

use super::dialect::ChooseDialect;
use super::reconnect::{Reconnect, SHORTEST_IDLE_LIMIT};
use super::scheduler::{Due, Next, ScheduledTurn, Scheduler};
use super::station::Station;
use super::stats::BusStats;
use crate::config::Endpoint;
use crate::live::Device;
use crate::model::{Clock, FaultKind, WriteProgress, instant_now};
use crate::south::driver::{BusMessage, DeviceMessage, DriverContext};
use crate::south::link::{Exchange, Link, Stray};
use crate::south::transport::Connector;
use crate::writes::WriteMessage;

/// A line that is never silent for this long cannot be used.
const MAX_NOISE: Duration = Duration::from_secs(3);
/// After so many lost exchanges in a row, the devices that are seldom polled are asked too, to tell a dead unit from a dead connection.
const LOSSES_BEFORE_CHECK: u32 = 3;

pub struct PolledBus {
    context: DriverContext,
    connector: Arc<dyn Connector>,
    scheduler: Scheduler,
    link: Link,
    reconnect: Reconnect,
    stats: BusStats,
    /// Why the link cannot be used just now.
    outage: Option<String>,
    /// Since when a request has had to wait for the line to fall silent.
    noisy_since: Option<Instant>,
}

/// The task has been told to stop.
struct Stop;

impl PolledBus {
    pub fn new(context: DriverContext, connector: Arc<dyn Connector>, choose_dialect: ChooseDialect) -> Self {
        let (config, now) = (&context.bus.config, instant_now());
        Self {
            scheduler: Scheduler::new(config.clone(), context.plant.clone(), choose_dialect, now),
            link: Link::new(config),
            reconnect: Reconnect::new(config.endpoint.is_over_network()),
            stats: BusStats::new(context.bus.clone(), now),
            outage: None,
            noisy_since: None,
            context,
            connector,
        }
    }

    /// Runs until the messages' sender is dropped.
    pub async fn run(mut self) {
        while self.step().await.is_ok() {}
        self.link.close().await;
        self.scheduler.remove(|_| true);
        self.report();
    }

    /// One exchange, one wait, or one try to open the link.
    async fn step(&mut self) -> Result<(), Stop> {
        loop {
            match self.context.messages.try_recv() {
                Ok(message) => self.handle(message),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return Err(Stop),
            }
        }
        let now = self.context.clock.now();
        if !self.link.is_open() {
            let is_on_demand = self.reconnect.peer_closes() && self.outage.is_none();
            return match is_on_demand.then(|| self.scheduler.due(now)) {
                Some(Due::Later(due)) => self.idle(due).await,
                Some(Due::Now { .. }) | None => Box::pin(self.open()).await,
            };
        }
        if now.instant < self.link.quiet_at() {
            self.scheduler.expire_old(now);
            if now.instant > *self.noisy_since.get_or_insert(now.instant) + MAX_NOISE {
                let reason = "the line is never silent; check its bias resistors, and for a second master";
                self.link.close().await;
                self.declare_outage(reason.to_owned());
                let pause = self.reconnect.failed();
                return self.while_closed(tokio::time::sleep(pause)).await;
            }
            return self.idle(self.link.quiet_at()).await;
        }
        self.noisy_since = None;
        let strays = self.link.take_strays();
        self.take_strays(strays, None);
        if let Some(until) = self.reconnect.awaits_close_until().filter(|until| *until > now.instant) {
            let review_by = self.scheduler.review(now);
            return self.idle(until.min(review_by)).await;
        }
        if self.reconnect.peer_may_close()
            && let Due::Now { for_a_write } = self.scheduler.due(now)
            && self.reconnect.wants_new_connection(for_a_write, now.instant)
        {
            self.link.close().await;
            return Ok(());
        }
        match self.scheduler.next(now) {
            Next::Wait(until) => self.idle(until).await,
            Next::Send(scheduled) => self.exchange(scheduled).await,
        }
    }

    async fn open(&mut self) -> Result<(), Stop> {
        let (config, connector) = (self.context.bus.config.clone(), self.connector.clone());
        match self.while_closed(connector.open(&config)).await? {
            Ok(stream) => {
                self.link.attach(stream);
                self.reconnect.opened(instant_now());
                self.noisy_since = None;
                // After an outage the first exchange decides: a server may accept a connection only to close it.
                if self.outage.is_none() || self.scheduler.stations.is_empty() {
                    self.stats.link_up();
                }
                Ok(())
            }
            Err(reason) => self.try_again(reason, true).await,
        }
    }

    /// A try to open or use the link has brought no reply. Declares an outage if it is one, and waits a while.
    async fn try_again(&mut self, reason: String, every_device_fails: bool) -> Result<(), Stop> {
        let pause = self.reconnect.failed();
        if self.reconnect.is_outage(every_device_fails) {
            self.declare_outage(reason);
        }
        self.while_closed(tokio::time::sleep(pause)).await
    }

    /// Waits for a message, for stray bytes or for `until`.
    async fn idle(&mut self, until: Instant) -> Result<(), Stop> {
        self.report();
        self.expect_pause(until);
        tokio::select! {
            biased;
            message = self.context.messages.recv() => self.handle(message.ok_or(Stop)?),
            heard = self.link.listen() => if let Err(error) = heard {
                let strays = self.link.take_strays();
                self.take_strays(strays, None);
                self.link.close().await;
                // A first idle connection that is closed at once proves nothing yet: the next one will have a request.
                let is_habit = self.is_habit(instant_now()) || self.is_sound_network() && !self.reconnect.peer_closes();
                return self.handle_break(&error, is_habit, true).await;
            },
            () = sleep_until(until.into()) => {}
        }
        Ok(())
    }

    fn is_sound_network(&self) -> bool {
        self.context.bus.config.endpoint.is_over_network() && self.outage.is_none()
    }

    /// Whether the connection had been in good order until then, so that the peer has closed it out of habit.
    fn is_habit(&self, at: Instant) -> bool {
        self.context.bus.config.endpoint.is_over_network() && self.reconnect.has_been_answered()
            || self.is_sound_network() && self.reconnect.has_lasted(at)
    }

    /// The stream has failed, and is closed.
    async fn handle_break(&mut self, error: &io::Error, is_habit: bool, was_idle: bool) -> Result<(), Stop> {
        let endpoint = &self.context.bus.config.endpoint;
        let reason = format!("{endpoint} failed: {error}");
        if is_habit {
            self.reconnect.closed_by_peer(was_idle, instant_now());
            tracing::debug!(bus = %self.context.bus.config.id, "{reason}");
            return Ok(());
        }
        let every_device_fails = was_idle || self.scheduler.stations.iter().all(|station| station.failures() > 0);
        self.try_again(reason + advice_on_break(endpoint), every_device_fails)
            .await
    }

    fn declare_outage(&mut self, reason: String) {
        let now = self.context.clock.now();
        self.stats.link_down(&reason, now);
        for station in &mut self.scheduler.stations {
            station.device.count_fault(FaultKind::Link);
            station.device.set_last_error(&reason, now.time);
            station.cut_off(&reason, now);
        }
        self.outage = Some(reason);
    }

    /// Awaits `work` while there is no link, and goes on handling messages.
    async fn while_closed<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Stop> {
        let mut work = std::pin::pin!(work);
        loop {
            let review_by = self.scheduler.review(self.context.clock.now());
            self.report();
            self.expect_pause(review_by);
            tokio::select! {
                biased;
                message = self.context.messages.recv() => self.handle(message.ok_or(Stop)?),
                done = &mut work => return Ok(done),
                () = sleep_until(review_by.into()) => {}
            }
        }
    }

    async fn exchange(&mut self, mut scheduled: ScheduledTurn) -> Result<(), Stop> {
        self.report();
        let permit = scheduled.turn.permit.take();
        let (request, device) = (
            &scheduled.turn.request,
            self.scheduler.stations[scheduled.station].device.clone(),
        );
        self.expect_pause(scheduled.turn.started + device.config.timeout * 2);
        let result = async {
            self.stats
                .sent(&device, request, self.link.send(request, permit).await?);
            self.link.receive(request, device.config.timeout).await
        };
        let result = expiring_meanwhile(&mut self.scheduler, &*self.context.clock, result).await;
        // The stream goes before the scheduler hears of the exchange, and so before any write's record can end.
        if !result.as_ref().is_ok_and(|exchange| !exchange.must_close) {
            self.link.close().await;
        }
        let over_network = self.context.bus.config.endpoint.is_over_network();
        match result {
            Ok(exchange) => {
                if self.outage.take().is_some() {
                    self.stats.link_up();
                }
                self.finish(&scheduled, exchange);
                let every_device_fails = || self.scheduler.stations.iter().all(|station| station.failures() >= 2);
                if over_network && self.reconnect.seems_dead(every_device_fails) {
                    self.link.close().await;
                }
                Ok(())
            }
            Err(error) => {
                let (exchange, now) = (Exchange::broken(instant_now()), self.context.clock.now());
                let is_habit = self.is_habit(scheduled.turn.started);
                // A device that stays silent can use up the peer's idle limit, and is then to blame after all.
                let was_silent = now.instant >= scheduled.turn.started + SHORTEST_IDLE_LIMIT
                    && self.scheduler.stations[scheduled.station].failures() > 0;
                self.scheduler.lose_bytes(now.instant);
                if !was_silent && (is_habit || self.reconnect.turned_away()) {
                    self.stats.exchanged(&device, request, &exchange, now);
                    self.scheduler.interrupt(&scheduled, now);
                } else {
                    self.finish(&scheduled, exchange);
                }
                self.handle_break(&error, is_habit, false).await
            }
        }
    }

    fn finish(&mut self, scheduled: &ScheduledTurn, mut exchange: Exchange) {
        let (request, station) = (&scheduled.turn.request, &self.scheduler.stations[scheduled.station]);
        let (device, was_offline) = (station.device.clone(), station.is_offline());
        self.take_strays(std::mem::take(&mut exchange.strays), Some(&device));
        let now = self.context.clock.now();
        self.stats.exchanged(&device, request, &exchange, now);
        self.stats.occupied(
            now.instant - scheduled.turn.started + self.link.silence(),
            scheduled.delayed,
        );
        match exchange.outcome {
            _ if request.is_broadcast() => {}
            Ok(_) | Err(FaultKind::Gateway) => self.reconnect.answered(now.instant),
            Err(_) => {
                self.reconnect.lost(was_offline);
                self.scheduler.hear_bytes(&exchange.bytes, now.instant);
            }
        }
        self.scheduler
            .finish(scheduled, exchange.outcome, exchange.sent_by, now);
        if self.reconnect.losses() >= LOSSES_BEFORE_CHECK && self.context.bus.config.endpoint.is_over_network() {
            self.scheduler.stations.iter_mut().for_each(Station::ask_now);
        }
        self.scheduler.review(now);
        self.report();
    }

    /// `addressed` is the device whose reply they came with.
    fn take_strays(&mut self, strays: Vec<Stray>, addressed: Option<&Arc<Device>>) {
        for stray in strays {
            let now = self.context.clock.now();
            let late = self.scheduler.hear_stray(&stray, now.instant);
            self.stats
                .stray(late.as_ref().or(addressed).map(Arc::as_ref), &stray, now);
        }
    }

    fn handle(&mut self, message: BusMessage) {
        let now = self.context.clock.now();
        match message {
            BusMessage::Add(devices) => {
                for device in devices {
                    self.scheduler.add(device, now.instant);
                    if let (Some(reason), Some(station)) = (&self.outage, self.scheduler.stations.last_mut()) {
                        station.cut_off(reason, now);
                    }
                }
            }
            BusMessage::Remove(devices, done) => {
                self.scheduler
                    .remove(|device| devices.iter().any(|gone| Arc::ptr_eq(gone, device)));
                self.report();
                let _ = done.send(());
            }
            BusMessage::Reloaded => self.scheduler.stations.iter_mut().for_each(Station::reloaded),
            BusMessage::Device(device, message) => match (self.scheduler.station(&device), message) {
                (Some(station), message) => station.handle(message, now.instant),
                (None, DeviceMessage::Write(WriteMessage::Order(order))) => {
                    self.scheduler.progress.push(WriteProgress::Returned(order.id));
                }
                (None, _) => {}
            },
        }
    }

    /// Passes the progress of writes on to the queue.
    fn report(&mut self) {
        for progress in self.scheduler.progress.drain(..) {
            let _ = self.context.progress.send(progress);
        }
    }

    /// Tells the watchdog how long the task is about to wait.
    fn expect_pause(&mut self, until: Instant) {
        self.context.heartbeat.next_by(until);
        self.stats.update_load(instant_now());
    }
}

/// Awaits an exchange. That can take two timeouts, which an old value must not outlast.
async fn expiring_meanwhile<T>(scheduler: &mut Scheduler, clock: &dyn Clock, exchange: impl Future<Output = T>) -> T {
    let mut exchange = std::pin::pin!(exchange);
    while let Some(expiry) = scheduler.next_expiry() {
        match timeout_at(expiry.into(), &mut exchange).await {
            Ok(result) => return result,
            Err(_) => scheduler.expire_old(clock.now()),
        }
    }
    exchange.await
}

/// For a link that broke before anything had answered on it.
fn advice_on_break(endpoint: &Endpoint) -> &'static str {
    match endpoint {
        Endpoint::Serial(_) => "",
        Endpoint::Tcp(_) => "; it may allow only one client, or be a transparent box that needs serial_server",
        Endpoint::SerialServer(_) => "; it may allow only one client, or speak Modbus TCP and need tcp",
    }
}
