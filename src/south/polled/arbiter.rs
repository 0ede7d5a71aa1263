//! Choosing among the stations' offers: writes before polls, and probes in the time that is left.

use std::time::{Duration, Instant};

use super::station::Station;
use super::turn::{Offer, Priority};

/// Writes leave every third frame to other devices' polls.
const MAX_WRITES_IN_A_ROW: u8 = 2;
/// For this long a probe waits for idle time that holds nearly its whole timeout. Over the same time again it accepts
/// less and less, until it goes out whatever it delays.
const PROBE_WAIT: Duration = Duration::from_secs(1);

pub struct Arbiter {
    writes_in_a_row: u8,
    /// Polls that were due when the last failed probe ended go before the next probe.
    last_failed_probe: Instant,
}

pub enum Choice {
    Take(StationOffer),
    /// Nothing can be sent now. The next offer is ready then, if there is one.
    Wait(Option<Instant>),
}

#[derive(Clone, Copy)]
pub struct StationOffer {
    /// The position of the station.
    pub station: usize,
    pub offer: Offer,
}

/// All the stations' offers at one instant.
#[derive(Default)]
struct Offers {
    /// By priority, the offer that is ready and has waited longest.
    ready: [Option<StationOffer>; 5],
    /// When the next offer that is not a probe will be ready, and when the next probe.
    next_work: Option<Instant>,
    next_probe: Option<Instant>,
}

impl Offers {
    fn collect(stations: &[Station], now: Instant) -> Self {
        let mut offers = Self::default();
        for (index, station) in stations.iter().enumerate() {
            station.offers(now, |offer| offers.add(index, offer, now));
        }
        offers
    }

    fn add(&mut self, station: usize, offer: Offer, now: Instant) {
        let best = &mut self.ready[offer.priority as usize];
        if offer.not_before > now {
            let next = if offer.priority == Priority::Probe {
                &mut self.next_probe
            } else {
                &mut self.next_work
            };
            *next = Some(next.map_or(offer.not_before, |next| next.min(offer.not_before)));
        } else if best.is_none_or(|best| offer.waiting_since < best.offer.waiting_since) {
            *best = Some(StationOffer { station, offer });
        }
    }

    fn ready(&self, priority: Priority) -> Option<StationOffer> {
        self.ready[priority as usize]
    }
}

impl Arbiter {
    pub fn new(now: Instant) -> Self {
        Self {
            writes_in_a_row: 0,
            last_failed_probe: now,
        }
    }

    pub fn choose(&self, stations: &[Station], now: Instant) -> Choice {
        let offers = Offers::collect(stations, now);
        let poll = offers.ready(Priority::Poll);
        let write = offers.ready(Priority::UrgentWrite).or(offers.ready(Priority::Write));
        let probe = offers
            .ready(Priority::Probe)
            .filter(|probe| self.probe_fits(probe.offer, stations[probe.station].device.config.timeout, &offers, now));
        let read = probe.or(poll);
        // A station leaves room for its own polls by itself.
        let another_device_waits = poll.is_some_and(|poll| write.is_none_or(|write| write.station != poll.station));
        let is_turn_of_reads = self.writes_in_a_row >= MAX_WRITES_IN_A_ROW && another_device_waits;
        match offers
            .ready(Priority::Pinned)
            .or(if is_turn_of_reads { read } else { write.or(read) })
        {
            Some(best) => Choice::Take(best),
            None => Choice::Wait(offers.next_work.into_iter().chain(offers.next_probe).min()),
        }
    }

    pub fn count_frame(&mut self, priority: Priority, was_answered: bool, now: Instant) {
        match priority {
            Priority::UrgentWrite | Priority::Write => self.writes_in_a_row = self.writes_in_a_row.saturating_add(1),
            Priority::Poll => self.writes_in_a_row = 0,
            Priority::Probe if !was_answered => self.last_failed_probe = now,
            Priority::Pinned | Priority::Probe => {}
        }
    }

    /// Whether a probe may go out now, given that it will probably take its whole `timeout`.
    fn probe_fits(&self, probe: Offer, timeout: Duration, offers: &Offers, now: Instant) -> bool {
        let poll = offers.ready(Priority::Poll);
        let Some(idle_until) = poll.map(|_| now).or(offers.next_work) else {
            return true;
        };
        let overdue = now
            .saturating_duration_since(probe.waiting_since)
            .saturating_sub(PROBE_WAIT);
        let may_overrun = (0.1 + overdue.div_duration_f64(PROBE_WAIT)).min(1.0);
        now + timeout.mul_f64(1.0 - may_overrun) <= idle_until
            && poll.is_none_or(|poll| poll.offer.waiting_since > self.last_failed_probe)
    }
}
