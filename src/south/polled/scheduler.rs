//! Which device gets the line next. It does no I/O and reads no clock, so hours of it can be tested in moments.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::station::{Answer, Class, Intent, Lease, LineState, Offer, Outcome, Passage, Station, Turn};
use super::unanswered::{Unanswered, Verdict};
use crate::config::BusConfig;
use crate::live::{Device, Plant};
use crate::model::{FaultKind, Moment, WriteProgress};
use crate::profile::Poll;
use crate::south::link::Stray;
use crate::south::protocol::Request;

/// The longest wait between two looks at the stations, with and without writes under way.
const MAX_WAIT: [Duration; 2] = [Duration::from_secs(5), Duration::from_millis(250)];
/// Other devices' polls, too, get every third frame.
const MAX_WRITES_IN_A_ROW: u8 = 2;
/// A long shot looks this long for idle time that it fits in, and then as long again for any that will nearly do.
const PATIENCE: Duration = Duration::from_secs(1);
/// Fewer stray bytes than this are a glitch of a line driver, and no reply.
const MIN_REPLY_LENGTH: usize = 4;

pub struct Scheduler {
    pub stations: Vec<Station>,
    /// News for the write queue. Whoever runs the scheduler takes it away.
    pub progress: Vec<WriteProgress>,
    bus: Arc<BusConfig>,
    plant: Arc<Plant>,
    /// Stays empty where replies carry a transaction id.
    unanswered: Unanswered,
    writes_in_a_row: u8,
    /// Polls that were due when the last long shot ended go before the next one.
    last_long_shot: Instant,
    /// Both follow from the stations.
    fast_blocks: u32,
    lease: Duration,
}

/// Whether a frame is due, for a task that connects only then.
pub enum Due {
    Now { for_a_write: bool },
    Later(Instant),
}

pub enum Next {
    Send(Pick),
    Wait(Instant),
}

/// A turn, and whose it is.
pub struct Pick {
    pub station: usize,
    pub turn: Turn,
    /// It has waited for the line for a good part of its device's interval.
    pub delayed: bool,
    class: Class,
}

impl Scheduler {
    pub fn new(bus: Arc<BusConfig>, plant: Arc<Plant>, now: Instant) -> Self {
        Self {
            stations: Vec::new(),
            progress: Vec::new(),
            bus,
            plant,
            unanswered: Unanswered::default(),
            writes_in_a_row: 0,
            last_long_shot: now,
            fast_blocks: 0,
            lease: Duration::ZERO,
        }
    }

    pub fn add(&mut self, device: Arc<Device>, now: Instant) {
        let station = Station::new(device, &self.bus, now);
        if self.bus.line.is_some() {
            self.expect_leftover(&station, now);
        }
        self.fast_blocks += fast_blocks(&station);
        self.lease = self.lease.max(Lease::length(&station.device.config, &self.bus));
        self.stations.push(station);
    }

    /// A reply to the process before this one may still come. Where it could be mistaken, the first reply is doubted.
    fn expect_leftover(&mut self, station: &Station, now: Instant) {
        let sender = station.sender();
        let has_neighbour = self.stations.iter().any(|other| other.protocol().is_like(sender.protocol));
        if !sender.protocol.replies_name_their_sender() && has_neighbour {
            self.unanswered.expect_leftover(sender.protocol, None, now);
        } else if station.fences.has_look_alikes && station.fences.exist() && !station.gates.waits_for_gateway() {
            self.unanswered.expect_leftover(sender.protocol, Some(sender.address), now);
        }
    }

    /// Removes the devices picked, and hands their writes back.
    pub fn remove(&mut self, pick: impl Fn(&Arc<Device>) -> bool) {
        for mut station in self.stations.extract_if(.., |station| pick(&station.device)) {
            self.fast_blocks = self.fast_blocks.saturating_sub(fast_blocks(&station));
            station.abandon_jobs(&mut self.progress);
        }
    }

    pub fn station(&mut self, device: &Arc<Device>) -> Option<&mut Station> {
        self.stations.iter_mut().find(|station| Arc::ptr_eq(&station.device, device))
    }

    /// Ends the values that are too old and the writes that cannot go on, and says by when to look again.
    pub fn review(&mut self, now: Moment) -> Instant {
        let mut review_by = now.instant + MAX_WAIT[0];
        for station in &mut self.stations {
            let expiry = station.review_values(self.lease, now, &self.plant);
            station.review_jobs(now, &mut self.progress);
            let jobs = station.has_jobs().then(|| now.instant + MAX_WAIT[1]);
            review_by = expiry.into_iter().chain(jobs).fold(review_by, Instant::min);
        }
        review_by
    }

    pub fn due(&mut self, now: Moment) -> Due {
        let review_by = self.review(now);
        match self.best_offer(now.instant) {
            Ok((_, offer)) => Due::Now { for_a_write: matches!(offer.intent, Intent::Job(_)) },
            Err(next) => Due::Later(next.map_or(review_by, |next| next.min(review_by))),
        }
    }

    /// Call it while the line is silent, and send what it returns at once.
    pub fn next(&mut self, now: Moment) -> Next {
        let review_by = self.review(now);
        loop {
            let (station, offer) = match self.best_offer(now.instant) {
                Ok(best) => best,
                Err(next) => return Next::Wait(next.map_or(review_by, |next| next.min(review_by))),
            };
            let Some(turn) = self.stations[station].begin(offer.intent, now, &mut self.progress) else { continue };
            if turn.request.is_broadcast() {
                let opens = self.speaking_like(&turn.request).map(|hearer| hearer.open_at(turn.request.span)).max();
                if let Some(opens) = opens.filter(|opens| *opens > now.instant) {
                    self.stations[station].hold_until(opens);
                    continue;
                }
            }
            let waited = now.instant.saturating_duration_since(offer.since);
            let delayed = offer.class == Class::Poll && waited > self.stations[station].device.config.interval * 3 / 20;
            return Next::Send(Pick { station, turn, delayed, class: offer.class });
        }
    }

    /// The offer to take up now, or else when the next one is ready.
    fn best_offer(&self, now: Instant) -> Result<(usize, Offer), Option<Instant>> {
        let mut ready: [Option<(usize, Offer)>; 5] = [None; 5];
        let (mut next_sure, mut next_long_shot) = (None, None);
        for (index, station) in self.stations.iter().enumerate() {
            station.offers(now, |offer| {
                let best = &mut ready[offer.class as usize];
                if offer.at > now {
                    let next = if offer.class == Class::LongShot { &mut next_long_shot } else { &mut next_sure };
                    *next = Some(next.map_or(offer.at, |next: Instant| next.min(offer.at)));
                } else if best.is_none_or(|(_, best)| offer.since < best.since) {
                    *best = Some((index, offer));
                }
            });
        }
        let [pinned, command, write, poll, long_shot] = ready;
        let fits = |(station, shot): &(usize, Offer)| {
            let Some(next) = poll.map(|_| now).or(next_sure) else { return true };
            let overdue = now.saturating_duration_since(shot.since).saturating_sub(PATIENCE);
            let may_overrun = (0.1 + overdue.div_duration_f64(PATIENCE)).min(1.0);
            now + self.stations[*station].device.config.timeout.mul_f64(1.0 - may_overrun) <= next
                && poll.is_none_or(|(_, poll)| poll.since > self.last_long_shot)
        };
        let (reads, writes) = (long_shot.filter(fits).or(poll), command.or(write));
        // A station leaves room for its own polls by itself.
        let is_one_device = poll.zip(writes).is_some_and(|((polled, _), (written, _))| polled == written);
        let choice = if self.writes_in_a_row < MAX_WRITES_IN_A_ROW || is_one_device {
            writes.or(reads)
        } else {
            poll.and(reads).or(writes).or(reads)
        };
        pinned.or(choice).ok_or_else(|| next_sure.into_iter().chain(next_long_shot).min())
    }

    /// Takes in how an exchange ended.
    pub fn settle(&mut self, pick: &Pick, outcome: Outcome, sent_by: Instant, now: Moment) {
        let Turn { request, started, .. } = &pick.turn;
        let passage = Passage { started: *started, sent_by, ended: now.instant };
        match pick.class {
            Class::Command | Class::Write => self.writes_in_a_row = self.writes_in_a_row.saturating_add(1),
            Class::Poll => self.writes_in_a_row = 0,
            Class::LongShot if outcome.is_err() => self.last_long_shot = now.instant,
            Class::Pinned | Class::LongShot => {}
        }
        if request.is_broadcast() {
            return self.speaking_like(request).for_each(|hearer| hearer.hear_broadcast(request, passage));
        }
        let sender = self.stations[pick.station].sender();
        let answer = match outcome {
            Ok(reply) => {
                let verdict = self.unanswered.judge(sender, request, &reply, *started);
                if let Verdict::Own { asked } | Verdict::MaybeEarlier { asked } = verdict {
                    self.gateway_reached(asked, now.instant);
                }
                Answer::of(verdict, reply)
            }
            Err(fault) => Answer::Missed(fault),
        };
        self.conclude(pick, answer, passage, now);
    }

    /// The peer had closed the connection, as it does from time to time, so the device is not to blame.
    pub fn interrupt(&mut self, pick: &Pick, now: Moment) {
        if !pick.turn.request.is_broadcast() {
            let passage = Passage { started: pick.turn.started, sent_by: now.instant, ended: now.instant };
            self.conclude(pick, Answer::Inconclusive(FaultKind::Link), passage, now);
        }
    }

    fn conclude(&mut self, pick: &Pick, answer: Answer, passage: Passage, now: Moment) {
        let station = &mut self.stations[pick.station];
        if self.bus.line.is_some() && matches!(answer, Answer::Missed(_) | Answer::Inconclusive(FaultKind::Link)) {
            self.unanswered.missed(station.sender(), &pick.turn.request, passage.started);
        }
        let gateway_gave_up = matches!(answer, Answer::Missed(FaultKind::Gateway));
        let line = LineState { plant: &self.plant, unanswered: &mut self.unanswered, fast_blocks: self.fast_blocks };
        station.settle(&pick.turn, answer, passage, now, line);
        if gateway_gave_up && self.bus.line.is_none() {
            self.gateway_reached(passage.started, now.instant);
        }
    }

    /// Takes in bytes that were not the reply being waited for. Returns the device whose late reply they are.
    pub fn hear_stray(&mut self, stray: &Stray, now: Instant) -> Option<Arc<Device>> {
        self.hear_bytes(&stray.bytes, now);
        let late = stray.late.as_ref()?;
        let asked = match self.bus.line {
            None => Some(late.sent),
            // A copy of an earlier reply says nothing about what the device still owes.
            Some(_) if late.is_a_copy => None,
            Some(_) => self.unanswered.heard_late(&late.request, late.is_refusal),
        };
        if let Some(asked) = asked {
            self.gateway_reached(asked, now);
        }
        let station = self.stations.iter_mut().find(|station| station.owns(&late.request))?;
        if late.is_from_the_device {
            station.hear_late_reply(now);
        }
        Some(station.device.clone())
    }

    /// Bytes that were not understood may have been any missing reply, and the gaps run from that.
    pub fn hear_bytes(&mut self, bytes: &[u8], now: Instant) {
        if bytes.len() >= MIN_REPLY_LENGTH {
            self.stations.iter_mut().for_each(|station| station.gates.heard_stray(false, now));
        }
    }

    fn gateway_reached(&mut self, asked: Instant, now: Instant) {
        if self.bus.endpoint.is_over_network() {
            self.stations.iter_mut().for_each(|station| station.gates.gateway_reached(asked, now));
        }
    }

    fn speaking_like(&mut self, request: &Request) -> impl Iterator<Item = &mut Station> {
        self.stations.iter_mut().filter(move |station| station.protocol().is_like(request.protocol))
    }
}

fn fast_blocks(station: &Station) -> u32 {
    station.blocks().filter(|block| block.poll == Poll::Fast).count() as u32
}
