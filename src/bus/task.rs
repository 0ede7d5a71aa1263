//! The task that owns a line: it keeps the link open, and carries out what the scheduler decides.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep_until;

use super::link::{Connector, Exchange, Link, Stray};
use super::scheduler::{Next, Pick, Scheduler};
use super::station::{LogReply, Station};
use super::tally::Tally;
use crate::config::Endpoint;
use crate::live::{Bus, Device, Plant};
use crate::model::{Clock, FaultKind, TagIndex, WriteId, instant_now};
use crate::writes::SendPermit;
use crate::writes::job::{Order, Progress};

const SHORTEST_REOPEN: Duration = Duration::from_millis(250);
const LONGEST_REOPEN: Duration = Duration::from_secs(4);
/// A line that is never silent for this long cannot be used.
const LONGEST_JAM: Duration = Duration::from_secs(3);
/// So many lost exchanges in a row, with devices that were not known to be offline, mean a dead connection.
const MOST_LOSSES: u32 = 8;
/// After so many in a row, the devices that are seldom polled are asked too, to tell a dead unit from a dead connection.
const LOSSES_BEFORE_CHECK: u32 = 3;

pub enum Command {
    Add(Vec<Arc<Device>>),
    /// Answered once no frame to them is under way.
    Remove(Vec<Arc<Device>>, oneshot::Sender<()>),
    Reloaded,
    For(Arc<Device>, Task),
}

/// Something for one device.
pub enum Task {
    PrepareWrite(TagIndex),
    Take(Box<Order>),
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
    progress: mpsc::UnboundedSender<Progress>,
    /// By when the task will have come round again, for the watchdog.
    back_by: Arc<Mutex<Instant>>,
    scheduler: Scheduler,
    tally: Tally,
    /// Why the link cannot be used just now.
    outage: Option<String>,
}

/// How a link has fared since it was opened.
#[derive(Default)]
struct Session {
    answered: bool,
    /// Lost exchanges in a row: all, and those with devices not known to be offline.
    losses: (u32, u32),
}

/// Why a link is closed.
enum Hangup {
    Stop,
    Broken(String),
    Jammed,
    /// It may be half open, or has lost its framing.
    Renew,
}

impl LineTask {
    pub fn new(
        bus: Arc<Bus>,
        plant: Arc<Plant>,
        connector: Arc<dyn Connector>,
        clock: Arc<dyn Clock>,
        commands: mpsc::Receiver<Command>,
        progress: mpsc::UnboundedSender<Progress>,
        back_by: Arc<Mutex<Instant>>,
    ) -> Self {
        let now = instant_now();
        let (scheduler, tally) = (Scheduler::new(bus.config.line.is_some(), now), Tally::new(bus.clone(), now));
        Self { bus, plant, connector, clock, commands, progress, back_by, scheduler, tally, outage: None }
    }

    /// Runs until the commands' sender is dropped.
    pub async fn run(mut self) {
        self.keep_open().await;
        self.scheduler.remove(|_| true);
        self.report();
    }

    async fn keep_open(&mut self) -> Option<()> {
        let (config, connector) = (self.bus.config.clone(), self.connector.clone());
        let mut pause = SHORTEST_REOPEN;
        loop {
            let reason = match self.meanwhile(Box::pin(Link::open(&config, &*connector))).await? {
                Err(reason) => reason,
                Ok(mut link) => {
                    // After an outage the first exchange decides: a server may accept a connection only to close it.
                    if self.outage.is_none() || self.scheduler.stations.is_empty() {
                        self.tally.link_up();
                    }
                    let mut session = Session::default();
                    let hangup = self.serve(&mut link, &mut session).await;
                    link.close().await;
                    pause = if session.answered { SHORTEST_REOPEN } else { pause };
                    match hangup {
                        Hangup::Stop => return None,
                        Hangup::Renew => continue,
                        Hangup::Jammed => {
                            "the line is never silent; check its bias resistors, and for a second master".to_owned()
                        }
                        Hangup::Broken(cause) => {
                            let reason = format!("{} failed: {cause}", config.endpoint);
                            if session.answered {
                                // Some servers close idle connections. If it opens again at once, no tag is the worse.
                                self.tally.fault(None, FaultKind::Link, &reason, self.clock.now());
                                continue;
                            }
                            reason + advice_on_break(&config.endpoint)
                        }
                    }
                }
            };
            self.go_down(reason);
            self.meanwhile(tokio::time::sleep(pause)).await?;
            pause = (pause * 2).min(LONGEST_REOPEN);
        }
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

    /// Awaits `work` while there is no link, and goes on obeying. `None` if told to stop.
    async fn meanwhile<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = std::pin::pin!(work);
        loop {
            let review_by = self.scheduler.review(self.clock.now());
            self.report();
            self.expect_pause(review_by);
            tokio::select! {
                biased;
                command = self.commands.recv() => self.obey(command?),
                done = &mut work => return Some(done),
                () = sleep_until(review_by.into()) => {}
            }
        }
    }

    async fn serve(&mut self, link: &mut Link, session: &mut Session) -> Hangup {
        let mut silent_at = instant_now();
        loop {
            loop {
                match self.commands.try_recv() {
                    Ok(command) => self.obey(command),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return Hangup::Stop,
                }
            }
            let now = self.clock.now();
            let mut wake = link.quiet_at();
            if wake <= now.instant {
                self.note_strays(link.take_strays(), None);
                let next = self.scheduler.next(now);
                self.report();
                match next {
                    Next::Wait(until) => (wake, silent_at) = (until, until),
                    Next::Send(mut pick) => {
                        if let Err(hangup) = self.exchange(link, &mut pick, session).await {
                            return hangup;
                        }
                        silent_at = instant_now();
                        continue;
                    }
                }
            } else if now.instant.saturating_duration_since(silent_at) > LONGEST_JAM {
                return Hangup::Jammed;
            }
            self.expect_pause(wake);
            tokio::select! {
                biased;
                command = self.commands.recv() => match command {
                    Some(command) => self.obey(command),
                    None => return Hangup::Stop,
                },
                heard = link.overhear() => if let Err(error) = heard {
                    return Hangup::Broken(error.to_string());
                },
                () = sleep_until(wake.into()) => {}
            }
        }
    }

    async fn exchange(&mut self, link: &mut Link, pick: &mut Pick, session: &mut Session) -> Result<(), Hangup> {
        let permit = pick.turn.permit.take();
        let (request, station) = (&pick.turn.request, &self.scheduler.stations[pick.station]);
        let (device, was_offline) = (station.device.clone(), station.is_offline());
        let timeout = device.config.timeout;
        self.expect_pause(pick.turn.started + timeout * 2);
        let result = async {
            self.tally.sent(&device, request, link.send(request, permit).await?);
            link.receive(request, timeout).await
        };
        let (result, now) = (result.await, self.clock.now());
        let (mut exchange, broken) = match result {
            Ok(exchange) => (exchange, None),
            Err(error) => (Exchange::broken(now.instant), Some(Hangup::Broken(error.to_string()))),
        };
        if broken.is_none() && self.outage.take().is_some() {
            self.tally.link_up();
        }
        self.note_strays(std::mem::take(&mut exchange.strays), Some(&device));
        self.tally.exchanged(&device, request, &exchange, now);
        self.tally.occupied(now.instant - pick.turn.started + link.silence(), pick.delayed);
        if matches!(exchange.outcome, Ok(_) | Err(FaultKind::Gateway)) && !request.is_broadcast() {
            *session = Session { answered: true, losses: (0, 0) };
        } else if !request.is_broadcast() {
            session.losses =
                (session.losses.0.saturating_add(1), session.losses.1.saturating_add(u32::from(!was_offline)));
        }
        self.scheduler.settle(pick, exchange.outcome, exchange.sent_by, now, &self.plant);
        if session.losses.0 >= LOSSES_BEFORE_CHECK && self.bus.config.endpoint.is_over_network() {
            self.scheduler.stations.iter_mut().for_each(Station::check_contact);
        }
        self.scheduler.review(now);
        self.report();
        broken.or((exchange.spoilt || self.nobody_answers(session)).then_some(Hangup::Renew)).map_or(Ok(()), Err)
    }

    /// One silent unit says nothing about a connection that it shares with others.
    fn nobody_answers(&self, session: &Session) -> bool {
        let all_fail = || self.scheduler.stations.iter().all(|station| station.failures() >= 2);
        self.bus.config.endpoint.is_over_network()
            && (session.losses.0 >= 2 && all_fail() || session.losses.1 >= MOST_LOSSES)
    }

    /// `addressed` is the device whose reply they came with.
    fn note_strays(&mut self, strays: Vec<Stray>, addressed: Option<&Arc<Device>>) {
        for stray in strays {
            let now = self.clock.now();
            let late = stray.answers.as_ref().and_then(|request| self.scheduler.hear_late_reply(request, now.instant));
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
                (Some(station), Task::PrepareWrite(tag)) => station.prepare_write(tag),
                (Some(station), Task::Take(order)) => station.take_order(*order, now.instant),
                (Some(station), Task::ClearToSend(permit)) => station.clear_to_send(permit, now.instant),
                (Some(station), Task::Withdraw(id)) => station.withdraw(id),
                (Some(station), Task::Refresh) => station.refresh(now.instant),
                (Some(station), Task::DownloadLog(reply)) => station.download_log(reply),
                (None, Task::Take(order)) => self.scheduler.progress.push(Progress::Returned(order.id)),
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
