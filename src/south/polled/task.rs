//! The task that owns a line: it keeps the link open, and carries out what the scheduler decides.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep_until;

use super::reconnect::Reconnect;
use super::scheduler::{Due, Next, Pick, Scheduler};
use super::station::{LogReply, Station};
use super::tally::Tally;
use crate::config::Endpoint;
use crate::live::{Bus, Device, Plant};
use crate::model::{Clock, FaultKind, TagIndex, WriteId, WriteOrder, WriteProgress, instant_now};
use crate::south::link::{Connector, Exchange, Link, Stray};
use crate::writes::SendPermit;

/// A line that is never silent for this long cannot be used.
const MAX_JAM: Duration = Duration::from_secs(3);
/// After so many lost exchanges in a row, the devices that are seldom polled are asked too, to tell a dead unit from a dead connection.
const LOSSES_BEFORE_CHECK: u32 = 3;

pub enum Command {
    Add(Vec<Arc<Device>>),
    /// Answered once no frame to them is under way.
    Remove(Vec<Arc<Device>>, oneshot::Sender<()>),
    Reloaded,
    For(Arc<Device>, DeviceMessage),
}

/// Something for one device.
pub enum DeviceMessage {
    PrepareWrite(TagIndex),
    Take(Box<WriteOrder>),
    ClearToSend(SendPermit),
    Withdraw(WriteId),
    Refresh,
    DownloadLog(LogReply),
}

pub struct LineTask {
    bus: Arc<Bus>,
    plant: Arc<Plant>,
    connector: Arc<dyn Connector>,
    clock: Arc<dyn Clock>,
    commands: mpsc::Receiver<Command>,
    progress: mpsc::UnboundedSender<WriteProgress>,
    /// By when the task will have come round again, for the watchdog.
    back_by: Arc<Mutex<Instant>>,
    scheduler: Scheduler,
    link: Link,
    reconnect: Reconnect,
    tally: Tally,
    /// Why the link cannot be used just now.
    outage: Option<String>,
    /// Since when a request has had to wait for the line to fall silent.
    noisy_since: Option<Instant>,
}

/// The task has been told to stop.
struct Stop;

impl LineTask {
    pub fn new(
        bus: Arc<Bus>,
        plant: Arc<Plant>,
        connector: Arc<dyn Connector>,
        clock: Arc<dyn Clock>,
        commands: mpsc::Receiver<Command>,
        progress: mpsc::UnboundedSender<WriteProgress>,
        back_by: Arc<Mutex<Instant>>,
    ) -> Self {
        let now = instant_now();
        Self {
            scheduler: Scheduler::new(bus.config.clone(), plant.clone(), now),
            link: Link::new(&bus.config),
            reconnect: Reconnect::default(),
            tally: Tally::new(bus.clone(), now),
            outage: None,
            noisy_since: None,
            bus,
            plant,
            connector,
            clock,
            commands,
            progress,
            back_by,
        }
    }

    /// Runs until the commands' sender is dropped.
    pub async fn run(mut self) {
        while self.step().await.is_ok() {}
        self.link.close().await;
        self.scheduler.remove(|_| true);
        self.report();
    }

    /// One exchange, one wait, or one try to open the link.
    async fn step(&mut self) -> Result<(), Stop> {
        loop {
            match self.commands.try_recv() {
                Ok(command) => self.obey(command),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return Err(Stop),
            }
        }
        let now = self.clock.now();
        if !self.link.is_open() {
            let is_on_demand = self.reconnect.peer_closes() && self.outage.is_none();
            return match is_on_demand.then(|| self.scheduler.due(now)) {
                Some(Due::Later(due)) => self.idle(due).await,
                Some(Due::Now { .. }) | None => Box::pin(self.open()).await,
            };
        }
        if now.instant < self.link.quiet_at() {
            if now.instant > *self.noisy_since.get_or_insert(now.instant) + MAX_JAM {
                let reason = "the line is never silent; check its bias resistors, and for a second master";
                self.link.close().await;
                self.go_down(reason.to_owned());
                let pause = self.reconnect.failed();
                return self.meanwhile(tokio::time::sleep(pause)).await;
            }
            return self.idle(self.link.quiet_at()).await;
        }
        self.noisy_since = None;
        let strays = self.link.take_strays();
        self.note_strays(strays, None);
        if self.reconnect.peer_closes()
            && let Due::Now { for_a_write } = self.scheduler.due(now)
            && self.reconnect.wants_new_connection(for_a_write, now.instant)
        {
            self.link.close().await;
            return Ok(());
        }
        match self.scheduler.next(now) {
            Next::Wait(until) => self.idle(until).await,
            Next::Send(pick) => self.exchange(pick).await,
        }
    }

    async fn open(&mut self) -> Result<(), Stop> {
        let (config, connector) = (self.bus.config.clone(), self.connector.clone());
        match self.meanwhile(connector.open(&config)).await? {
            Ok(stream) => {
                self.link.attach(stream);
                self.reconnect.opened(instant_now());
                self.noisy_since = None;
                // After an outage the first exchange decides: a server may accept a connection only to close it.
                if self.outage.is_none() || self.scheduler.stations.is_empty() {
                    self.tally.link_up();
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
            self.go_down(reason);
        }
        self.meanwhile(tokio::time::sleep(pause)).await
    }

    /// Waits for a command, for stray bytes or for `until`.
    async fn idle(&mut self, until: Instant) -> Result<(), Stop> {
        self.report();
        self.expect_pause(until);
        tokio::select! {
            biased;
            command = self.commands.recv() => self.obey(command.ok_or(Stop)?),
            heard = self.link.overhear() => if let Err(error) = heard {
                let strays = self.link.take_strays();
                self.note_strays(strays, None);
                self.link.close().await;
                return self.after_break(&error, true).await;
            },
            () = sleep_until(until.into()) => {}
        }
        Ok(())
    }

    /// The stream has failed, and is closed.
    async fn after_break(&mut self, error: &io::Error, was_idle: bool) -> Result<(), Stop> {
        let endpoint = &self.bus.config.endpoint;
        let reason = format!("{endpoint} failed: {error}");
        let was_unused = self.outage.is_none() && was_idle && self.reconnect.has_lasted(instant_now());
        if endpoint.is_over_network() && (self.reconnect.has_been_answered() || was_unused) {
            self.reconnect.closed_by_peer();
            tracing::debug!(bus = %self.bus.config.id, "{reason}");
            return Ok(());
        }
        let every_device_fails = was_idle || self.scheduler.stations.iter().all(|station| station.failures() > 0);
        self.try_again(reason + advice_on_break(endpoint), every_device_fails).await
    }

    fn go_down(&mut self, reason: String) {
        let now = self.clock.now();
        self.tally.link_down(&reason, now);
        for station in &mut self.scheduler.stations {
            let mut state = station.device.state();
            state.faults.add(FaultKind::Link);
            state.last_error = Some((now.time, reason.clone()));
            drop(state);
            station.cut_off(&reason, now, &self.plant);
        }
        self.outage = Some(reason);
    }

    /// Awaits `work` while there is no link, and goes on obeying.
    async fn meanwhile<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Stop> {
        let mut work = std::pin::pin!(work);
        loop {
            let review_by = self.scheduler.review(self.clock.now());
            self.report();
            self.expect_pause(review_by);
            tokio::select! {
                biased;
                command = self.commands.recv() => self.obey(command.ok_or(Stop)?),
                done = &mut work => return Ok(done),
                () = sleep_until(review_by.into()) => {}
            }
        }
    }

    async fn exchange(&mut self, mut pick: Pick) -> Result<(), Stop> {
        self.report();
        let permit = pick.turn.permit.take();
        let (request, device) = (&pick.turn.request, self.scheduler.stations[pick.station].device.clone());
        self.expect_pause(pick.turn.started + device.config.timeout * 2);
        let result = async {
            self.tally.sent(&device, request, self.link.send(request, permit).await?);
            self.link.receive(request, device.config.timeout).await
        };
        let result = result.await;
        // The stream goes before the scheduler hears of the exchange, and so before any write's record can end.
        if !result.as_ref().is_ok_and(|exchange| !exchange.spoilt) {
            self.link.close().await;
        }
        let over_network = self.bus.config.endpoint.is_over_network();
        match result {
            Ok(exchange) => {
                if self.outage.take().is_some() {
                    self.tally.link_up();
                }
                self.settle(&pick, exchange);
                let every_device_fails = || self.scheduler.stations.iter().all(|station| station.failures() >= 2);
                if over_network && self.reconnect.seems_dead(every_device_fails) {
                    self.link.close().await;
                }
                Ok(())
            }
            Err(error) => {
                let (exchange, now) = (Exchange::broken(instant_now()), self.clock.now());
                if over_network && self.reconnect.has_been_answered() {
                    self.tally.exchanged(&device, request, &exchange, now);
                    self.scheduler.interrupt(&pick, now);
                } else {
                    self.settle(&pick, exchange);
                }
                self.after_break(&error, false).await
            }
        }
    }

    fn settle(&mut self, pick: &Pick, mut exchange: Exchange) {
        let (request, station) = (&pick.turn.request, &self.scheduler.stations[pick.station]);
        let (device, was_offline) = (station.device.clone(), station.is_offline());
        self.note_strays(std::mem::take(&mut exchange.strays), Some(&device));
        let now = self.clock.now();
        self.tally.exchanged(&device, request, &exchange, now);
        self.tally.occupied(now.instant - pick.turn.started + self.link.silence(), pick.delayed);
        match exchange.outcome {
            _ if request.is_broadcast() => {}
            Ok(_) | Err(FaultKind::Gateway) => self.reconnect.answered(now.instant),
            Err(_) => {
                self.reconnect.lost(was_offline);
                self.scheduler.hear_bytes(&exchange.bytes, now.instant);
            }
        }
        self.scheduler.settle(pick, exchange.outcome, exchange.sent_by, now);
        if self.reconnect.losses() >= LOSSES_BEFORE_CHECK && self.bus.config.endpoint.is_over_network() {
            self.scheduler.stations.iter_mut().for_each(Station::check_contact);
        }
        self.scheduler.review(now);
        self.report();
    }

    /// `addressed` is the device whose reply they came with.
    fn note_strays(&mut self, strays: Vec<Stray>, addressed: Option<&Arc<Device>>) {
        for stray in strays {
            let now = self.clock.now();
            let late = self.scheduler.hear_stray(&stray, now.instant);
            self.tally.stray(late.as_ref().or(addressed).map(Arc::as_ref), &stray, now);
        }
    }

    fn obey(&mut self, command: Command) {
        let now = self.clock.now();
        match command {
            Command::Add(devices) => {
                for device in devices {
                    self.scheduler.add(device, now.instant);
                    if let (Some(reason), Some(station)) = (&self.outage, self.scheduler.stations.last_mut()) {
                        station.cut_off(reason, now, &self.plant);
                    }
                }
            }
            Command::Remove(devices, done) => {
                self.scheduler.remove(|device| devices.iter().any(|gone| Arc::ptr_eq(gone, device)));
                self.report();
                let _ = done.send(());
            }
            Command::Reloaded => self.scheduler.stations.iter_mut().for_each(Station::allow_assembly_writes),
            Command::For(device, task) => match (self.scheduler.station(&device), task) {
                (Some(station), DeviceMessage::PrepareWrite(tag)) => station.prepare_write(tag),
                (Some(station), DeviceMessage::Take(order)) => station.take_order(*order, now.instant),
                (Some(station), DeviceMessage::ClearToSend(permit)) => station.clear_to_send(permit, now.instant),
                (Some(station), DeviceMessage::Withdraw(id)) => station.withdraw(id),
                (Some(station), DeviceMessage::Refresh) => station.refresh(now.instant),
                (Some(station), DeviceMessage::DownloadLog(reply)) => station.download_log(reply),
                (None, DeviceMessage::Take(order)) => self.scheduler.progress.push(WriteProgress::Returned(order.id)),
                (None, _) => {}
            },
        }
    }

    fn report(&mut self) {
        for progress in self.scheduler.progress.drain(..) {
            let _ = self.progress.send(progress);
        }
    }

    fn expect_pause(&mut self, until: Instant) {
        *self.back_by.lock() = until;
        self.tally.update_load(instant_now());
    }
}

/// For a link that broke before anything had answered on it.
fn advice_on_break(endpoint: &Endpoint) -> &'static str {
    match endpoint {
        Endpoint::Serial(_) => "",
        Endpoint::Tcp(_) => "; it may allow only one client, or be a transparent box that needs serial_server",
        Endpoint::SerialServer(_) => "; it may allow only one client, or speak Modbus TCP and need tcp",
    }
}
