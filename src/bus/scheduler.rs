//! Which device gets the line next. It does no I/O and reads no clock, so hours of it can be tested in moments.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::station::{Class, Offer, Outcome, Passage, Station, Turn};
use crate::live::{Device, Plant};
use crate::model::{FaultKind, Moment};
use crate::protocol::{Protocol, Reply, Request, Space};
use crate::writes::job::Progress;

/// The longest wait between two looks at the stations, with and without writes under way.
const LONGEST_WAIT: [Duration; 2] = [Duration::from_secs(5), Duration::from_millis(250)];
/// Other devices' polls, too, get every third frame.
const MOST_WRITES_IN_A_ROW: u8 = 2;
/// A long shot looks this long for idle time that it fits in, and then as long again for any that will nearly do.
const PATIENCE: Duration = Duration::from_secs(1);
/// For so many time-outs, a missing Mect reply casts doubt on the next with its code.
const OVERDUE_TIMEOUTS: u32 = 5;

pub struct Scheduler {
    pub stations: Vec<Station>,
    /// News for the write queue. Whoever runs the scheduler takes it away.
    pub progress: Vec<Progress>,
    /// Replies carry no transaction id.
    serial: bool,
    writes_in_a_row: u8,
    /// Polls that were due when the last long shot ended go before the next one.
    last_long_shot: Instant,
    /// Mect reads whose replies may still come, and until when.
    overdue: Vec<(Request, Instant)>,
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
    pub fn new(serial: bool, now: Instant) -> Self {
        let (stations, progress, overdue) = Default::default();
        Self { stations, progress, serial, writes_in_a_row: 0, last_long_shot: now, overdue }
    }

    pub fn add(&mut self, device: Arc<Device>, now: Instant) {
        self.stations.push(Station::new(device, self.serial, now));
    }

    /// Removes the devices picked, and hands their writes back.
    pub fn remove(&mut self, pick: impl Fn(&Arc<Device>) -> bool) {
        for mut station in self.stations.extract_if(.., |station| pick(&station.device)) {
            station.abandon_jobs(&mut self.progress);
        }
    }

    pub fn station(&mut self, device: &Arc<Device>) -> Option<&mut Station> {
        self.stations.iter_mut().find(|station| Arc::ptr_eq(&station.device, device))
    }

    /// Ends the writes that cannot go on, and says by when to look again.
    pub fn review(&mut self, now: Moment) -> Instant {
        for station in &mut self.stations {
            station.review_jobs(now, &mut self.progress);
        }
        now.instant + LONGEST_WAIT[usize::from(self.stations.iter().any(Station::has_jobs))]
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
        let choice = if self.writes_in_a_row < MOST_WRITES_IN_A_ROW || is_one_device {
            writes.or(reads)
        } else {
            poll.and(reads).or(writes).or(reads)
        };
        pinned.or(choice).ok_or_else(|| next_sure.into_iter().chain(next_long_shot).min())
    }

    pub fn settle(&mut self, pick: &Pick, outcome: Outcome, sent_by: Instant, now: Moment, plant: &Plant) {
        let request = &pick.turn.request;
        let is_mect = matches!(request.protocol, Protocol::Mect { .. });
        let outcome = if is_mect { self.vet_mect(pick, outcome, now.instant) } else { outcome };
        let passage = Passage { sent_by, ended: now.instant, answered: outcome.is_ok() };
        match pick.class {
            Class::Command | Class::Write => self.writes_in_a_row = self.writes_in_a_row.saturating_add(1),
            Class::Poll => self.writes_in_a_row = 0,
            Class::LongShot if outcome.is_err() => self.last_long_shot = now.instant,
            Class::Pinned | Class::LongShot => {}
        }
        if request.is_broadcast() {
            return self.speaking_like(request).for_each(|hearer| hearer.hear_broadcast(request, passage));
        }
        self.stations[pick.station].settle(&pick.turn, outcome, passage, now, plant);
    }

    /// A Mect reply names its code but no sender, so a late one could pass for any other Mect device's.
    fn vet_mect(&mut self, pick: &Pick, mut outcome: Outcome, now: Instant) -> Outcome {
        let (request, station) = (&pick.turn.request, &self.stations[pick.station]);
        let timeout = station.device.config.timeout;
        self.overdue.retain(|(_, until)| *until > now);
        let code = |request: &Request| match request.span.space {
            Space::Code { code, .. } if request.write.is_none() => Some(code),
            _ => None,
        };
        let is_alike =
            |(earlier, _): &mut (Request, _)| earlier.address != request.address && code(earlier) == code(request);
        match outcome {
            Ok(Reply::Data(_)) if self.overdue.extract_if(.., is_alike).count() > 0 => outcome = Err(FaultKind::Late),
            // A device that has failed before is more likely dead than slow.
            Err(FaultKind::Timeout) if station.failures() == 0 && code(request).is_some() => {
                self.overdue.push((request.clone(), now + timeout * OVERDUE_TIMEOUTS));
            }
            _ => {}
        }
        if outcome.is_err() {
            self.speaking_like(request).for_each(|station| station.hold_until(now + timeout));
        }
        outcome
    }

    /// Returns the device whose late reply it was.
    pub fn hear_late_reply(&mut self, request: &Request, now: Instant) -> Option<Arc<Device>> {
        self.overdue.retain(|(earlier, _)| earlier != request);
        let station = self.stations.iter_mut().find(|station| station.owns(request))?;
        station.hear_late_reply(request, now);
        Some(station.device.clone())
    }

    fn speaking_like(&mut self, request: &Request) -> impl Iterator<Item = &mut Station> {
        let protocol = std::mem::discriminant(&request.protocol);
        self.stations.iter_mut().filter(move |station| std::mem::discriminant(&station.protocol()) == protocol)
    }
}
