//! Which device gets the next frame, and whose reply has come. No I/O, and no clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::arbiter::{Arbiter, Choice};
use super::dialect::ChooseDialect;
use super::plan::Block;
use super::station::{BusView, Lease, Station};
use super::turn::{Answer, ExchangeTiming, Priority, Purpose, RateBudget, Turn};
use super::unanswered::{Attribution, Unanswered};
use crate::config::BusConfig;
use crate::live::{Device, Plant};
use crate::model::{FaultKind, Moment, WriteProgress};
use crate::profile::Poll;
use crate::south::link::Stray;
use crate::south::protocol::{Reply, Request};

/// The stations are reviewed at least this often, and more often while a write is under way.
const REVIEW_INTERVAL: Duration = Duration::from_secs(5);
const REVIEW_INTERVAL_WITH_WRITES: Duration = Duration::from_millis(250);
/// Fewer stray bytes than this are a glitch of a line driver, unless they begin with a device's address.
const MIN_REPLY_LENGTH: usize = 4;

pub struct Scheduler {
    pub stations: Vec<Station>,
    /// Reports for the write queue. Whoever runs the scheduler passes them on.
    pub progress: Vec<WriteProgress>,
    bus: Arc<BusConfig>,
    plant: Arc<Plant>,
    choose_dialect: ChooseDialect,
    arbiter: Arbiter,
    /// Stays empty where replies carry a transaction id.
    unanswered: Unanswered,
    /// How many blocks of live values the stations have.
    fast_blocks: u32,
    /// The longest lease that any station has needed.
    lease_length: Duration,
}

/// Whether a frame is due, for a task that connects only then.
pub enum Due {
    Now { for_a_write: bool },
    Later(Instant),
}

pub enum Next {
    Send(ScheduledTurn),
    Wait(Instant),
}

pub struct ScheduledTurn {
    /// The position of its station.
    pub station: usize,
    pub turn: Turn,
    /// It is a poll that has waited for the bus for a good part of its device's interval.
    pub delayed: bool,
    priority: Priority,
}

impl Scheduler {
    pub fn new(bus: Arc<BusConfig>, plant: Arc<Plant>, choose_dialect: ChooseDialect, now: Instant) -> Self {
        Self {
            stations: Vec::new(),
            progress: Vec::new(),
            bus,
            plant,
            choose_dialect,
            arbiter: Arbiter::new(now),
            unanswered: Unanswered::default(),
            fast_blocks: 0,
            lease_length: Duration::ZERO,
        }
    }

    pub fn add(&mut self, device: Arc<Device>, now: Instant) {
        let dialect = (self.choose_dialect)(device.profile());
        let station = Station::new(device, dialect, &self.bus, self.plant.clone(), now);
        if !self.has_transaction_ids() {
            self.expect_leftover(&station, now);
        }
        self.fast_blocks += fast_blocks(&station);
        self.lease_length = self.lease_length.max(Lease::length(&station.device.config, &self.bus));
        self.stations.push(station);
    }

    /// Removes the devices that `pick` accepts, and hands their writes back to the queue.
    pub fn remove(&mut self, pick: impl Fn(&Arc<Device>) -> bool) {
        for station in self.stations.extract_if(.., |station| pick(&station.device)) {
            self.fast_blocks = self.fast_blocks.saturating_sub(fast_blocks(&station));
            station.close(&mut self.progress);
        }
    }

    pub fn station(&mut self, device: &Arc<Device>) -> Option<&mut Station> {
        self.stations
            .iter_mut()
            .find(|station| Arc::ptr_eq(&station.device, device))
    }

    /// Expires old values, renews the leases and advances each write job. Returns when to call it again.
    pub fn review(&mut self, now: Moment) -> Instant {
        let mut review_by = now.instant + REVIEW_INTERVAL;
        for station in &mut self.stations {
            let expiry = station.review(self.lease_length, now, &mut self.progress);
            let writes = station.has_jobs().then(|| now.instant + REVIEW_INTERVAL_WITH_WRITES);
            review_by = expiry.into_iter().chain(writes).fold(review_by, Instant::min);
        }
        review_by
    }

    /// When a value may next expire.
    pub fn next_expiry(&self) -> Option<Instant> {
        self.stations.iter().filter_map(Station::next_expiry).min()
    }

    /// The part of [`Self::review`] that may run during an exchange.
    pub fn expire_old(&mut self, now: Moment) {
        self.stations.iter_mut().for_each(|station| station.expire_old(now));
    }

    pub fn due(&mut self, now: Moment) -> Due {
        let review_by = self.review(now);
        match self.arbiter.choose(&self.stations, now.instant) {
            Choice::Take(best) => Due::Now {
                for_a_write: matches!(best.offer.purpose, Purpose::Job(_)),
            },
            Choice::Wait(until) => Due::Later(until.map_or(review_by, |until| until.min(review_by))),
        }
    }

    /// Call it while the bus is silent, and send what it returns at once.
    pub fn next(&mut self, now: Moment) -> Next {
        let review_by = self.review(now);
        loop {
            let best = match self.arbiter.choose(&self.stations, now.instant) {
                Choice::Take(best) => best,
                Choice::Wait(until) => return Next::Wait(until.map_or(review_by, |until| until.min(review_by))),
            };
            let (station, offer) = (best.station, best.offer);
            let Some(turn) = self.stations[station].begin(offer.purpose, now.instant, &mut self.progress) else {
                continue;
            };
            if turn.request.is_broadcast() {
                // A broadcast must keep the gaps of every device that hears it.
                let opens = self
                    .hearers(&turn.request)
                    .map(|hearer| hearer.pacing.open_at(RateBudget::Device))
                    .max();
                if let Some(opens) = opens.filter(|opens| *opens > now.instant) {
                    self.stations[station].pacing.hold_until(opens);
                    continue;
                }
            }
            let waited = now.instant.saturating_duration_since(offer.waiting_since);
            let interval = self.stations[station].device.config.interval;
            let delayed = offer.priority == Priority::Poll && waited > interval * 3 / 20;
            return Next::Send(ScheduledTurn {
                station,
                turn,
                delayed,
                priority: offer.priority,
            });
        }
    }

    /// Takes in how an exchange ended. `sent_by` is the latest instant at which its request can have reached the device.
    pub fn finish(
        &mut self,
        scheduled: &ScheduledTurn,
        result: Result<Reply, FaultKind>,
        sent_by: Instant,
        now: Moment,
    ) {
        let Turn { request, started, .. } = &scheduled.turn;
        let timing = ExchangeTiming {
            started: *started,
            sent_by,
            ended: now.instant,
        };
        self.arbiter
            .count_frame(scheduled.priority, result.is_ok(), now.instant);
        if request.is_broadcast() {
            return self
                .hearers(request)
                .for_each(|hearer| hearer.hear_broadcast(request, timing));
        }
        let answer = match result {
            Ok(reply) => self.attribute(scheduled, reply, now.instant),
            Err(fault) => Answer::Missed(fault),
        };
        self.pass_to_station(scheduled, answer, timing, now);
    }

    /// The peer had closed the connection, as it does from time to time, so the device is not to blame.
    pub fn interrupt(&mut self, scheduled: &ScheduledTurn, now: Moment) {
        if !scheduled.turn.request.is_broadcast() {
            let timing = ExchangeTiming {
                started: scheduled.turn.started,
                sent_by: now.instant,
                ended: now.instant,
            };
            self.pass_to_station(scheduled, Answer::Inconclusive(FaultKind::Link), timing, now);
        }
    }

    /// Takes in bytes that were not the reply being waited for. If they are a late reply, returns its device.
    pub fn hear_stray(&mut self, stray: &Stray, now: Instant) -> Option<Arc<Device>> {
        self.restart_gaps(&stray.bytes, stray.kind == FaultKind::Foreign, now);
        let late = stray.late.as_ref()?;
        let asked = match self.has_transaction_ids() {
            true => Some(late.sent),
            // A copy of an earlier reply says nothing about what the device still owes.
            false if late.is_a_copy => None,
            false => self.unanswered.heard_late(&late.request, late.is_refusal),
        };
        if let Some(asked) = asked {
            self.queue_has_reached(asked, now);
        }
        let station = self
            .stations
            .iter_mut()
            .find(|station| station.address.owns(&late.request))?;
        if late.is_from_the_device {
            station.hear_late_reply(now);
        }
        Some(station.device.clone())
    }

    /// Takes in bytes that came in place of a reply.
    pub fn hear_bytes(&mut self, bytes: &[u8], now: Instant) {
        self.restart_gaps(bytes, false, now);
    }

    /// The link broke during an exchange, and with it went whatever had been heard.
    pub fn lose_bytes(&mut self, now: Instant) {
        self.stations
            .iter_mut()
            .for_each(|station| station.pacing.heard_stray(true, now));
    }

    /// Bytes that were not understood may have been any missing reply, so the gaps after those start again.
    fn restart_gaps(&mut self, bytes: &[u8], is_a_frame: bool, now: Instant) {
        let Some(first) = bytes.first() else { return };
        for station in &mut self.stations {
            let is_own_address = |block: &Block| station.address.read(block.span).address == *first;
            if bytes.len() >= MIN_REPLY_LENGTH || station.blocks().any(is_own_address) {
                station.pacing.heard_stray(is_a_frame, now);
            }
        }
    }

    fn has_transaction_ids(&self) -> bool {
        self.bus.is_modbus_tcp()
    }

    /// A reply to the process before this one may still come. Where it could be mistaken, the first reply is doubted.
    fn expect_leftover(&mut self, station: &Station, now: Instant) {
        let (address, fences) = (station.address, station.fences());
        let has_neighbour = self
            .stations
            .iter()
            .any(|other| other.address.protocol.is_like(address.protocol));
        if !address.protocol.replies_name_their_sender() && has_neighbour {
            self.unanswered.expect_anonymous_leftover(address.protocol, now);
        } else if fences.exist() && !fences.mistakable.is_empty() {
            let reads = fences.mistakable.iter().map(|span| address.read(*span)).collect();
            self.unanswered.expect_leftover(address, reads, now);
        }
    }

    fn attribute(&mut self, scheduled: &ScheduledTurn, reply: Reply, now: Instant) -> Answer {
        let Turn { request, started, .. } = &scheduled.turn;
        let station = &self.stations[scheduled.station];
        let (asked, answer) = match self.unanswered.judge(station.address, request, &reply, *started) {
            Attribution::Own { asked } if station.scales_were_lost_after(asked, *started) => (asked, Answer::Doubtful),
            Attribution::Own { asked } => (asked, Answer::Reply(reply)),
            Attribution::MaybeEarlier { asked } => (asked, Answer::Doubtful),
            Attribution::MaybeNeighbours => return Answer::Inconclusive(FaultKind::Late),
        };
        self.queue_has_reached(asked, now);
        answer
    }

    fn pass_to_station(&mut self, scheduled: &ScheduledTurn, answer: Answer, timing: ExchangeTiming, now: Moment) {
        let has_transaction_ids = self.has_transaction_ids();
        let station = &mut self.stations[scheduled.station];
        if !has_transaction_ids && matches!(answer, Answer::Missed(_) | Answer::Inconclusive(FaultKind::Link)) {
            self.unanswered
                .missed(station.address, &scheduled.turn.request, timing.started);
        }
        let gateway_gave_up = has_transaction_ids && matches!(answer, Answer::Missed(FaultKind::Gateway));
        let bus = BusView {
            unanswered: &mut self.unanswered,
            fast_blocks: self.fast_blocks,
        };
        station.finish(&scheduled.turn, answer, timing, now, bus);
        if gateway_gave_up {
            self.queue_has_reached(timing.started, now.instant);
        }
    }

    /// A request that was sent at `asked` has been answered, which shows how far a gateway has got with its queue.
    fn queue_has_reached(&mut self, asked: Instant, now: Instant) {
        if self.bus.endpoint.is_over_network() {
            self.stations
                .iter_mut()
                .for_each(|station| station.pacing.queue_has_reached(asked, now));
        }
    }

    fn hearers(&mut self, broadcast: &Request) -> impl Iterator<Item = &mut Station> {
        self.stations
            .iter_mut()
            .filter(move |station| station.address.protocol.is_like(broadcast.protocol))
    }
}

fn fast_blocks(station: &Station) -> u32 {
    station.blocks().filter(|block| block.poll == Poll::Fast).count() as u32
}
