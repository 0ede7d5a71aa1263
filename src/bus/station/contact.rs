//! Whether a device answers, and what to ask it when it has not.

use std::time::{Duration, Instant};

use super::agenda::{Agenda, Record};
use crate::bus::plan::places;
use crate::live::DeviceStatus;
use crate::profile::{Poll, Profile};
use crate::protocol::{Protocol, Request, Service, Space, Span};

/// A device is offline after so many failed exchanges in a row.
const MOST_FAILURES: u32 = 3;
/// With the wait for the line's idle time, probes end up about ten seconds apart.
const LONGEST_PAUSE: Duration = Duration::from_secs(9);
const MOST_REMEMBERED: usize = 4;

/// Pauses of 1, 2, 4 and 8 seconds, and then the longest.
#[derive(Clone, Copy)]
pub struct Backoff {
    pub until: Instant,
    pause: Duration,
}

impl Backoff {
    pub fn new(now: Instant) -> Self {
        Self { until: now, pause: Duration::ZERO }
    }

    pub fn fail(&mut self, now: Instant) {
        self.pause = (self.pause * 2).clamp(Duration::from_secs(1), LONGEST_PAUSE);
        self.until = now + self.pause;
    }
}

pub struct Contact {
    pub status: DeviceStatus,
    /// Failed exchanges in a row, long shots apart.
    pub failures: u32,
    /// What to ask next, before anything else, since the last request went unanswered.
    pub probe: Option<Span>,
    pub backoff: Backoff,
    /// A read that the device is known to answer.
    witness: Option<Span>,
    /// The latest requests since its last answer. Their replies may still come.
    unanswered: Vec<Request>,
    /// The last request, if its reply could have been the late one to an equal request. Its own may then still come.
    repeated: Option<Request>,
}

/// Whether a reply can be the late one to an earlier request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ambiguity {
    None,
    /// Either way it holds the right data, but a second reply may follow.
    SameRequest,
    OtherRequest,
}

/// Whether a read of it is a single frame, which every time gets the same kind of answer.
pub fn stands_alone(span: Span) -> bool {
    !matches!(span.space, Space::Code { page: Some(_), .. } | Space::Service(_))
}

impl Contact {
    pub fn new(now: Instant) -> Self {
        Self {
            status: DeviceStatus::Connecting,
            failures: 0,
            probe: None,
            backoff: Backoff::new(now),
            witness: None,
            unanswered: Vec::new(),
            repeated: None,
        }
    }

    /// Whether the next probe will probably go unanswered too.
    pub fn looks_dead(&self) -> bool {
        self.failures >= if self.status == DeviceStatus::Online { 2 } else { 1 }
    }

    pub fn is_spent(&self) -> bool {
        self.failures >= MOST_FAILURES
    }

    /// `poll` is that of the block that was read, if it was one.
    pub fn answered(&mut self, request: &Request, poll: Option<Poll>, now: Instant) -> Ambiguity {
        let witness_failed = self.unanswered.iter().any(|earlier| Some(earlier.span) == self.witness);
        let fit = request.write.is_none() && request.span.module == 0 && stands_alone(request.span);
        if fit && (poll == Some(Poll::Fast) || self.witness.is_none() || witness_failed) {
            self.witness = Some(request.span);
        }
        (self.failures, self.probe, self.backoff) = (0, None, Backoff::new(now));
        let alike =
            |earlier: &Request| earlier.address == request.address && earlier.reply_length() == request.reply_length();
        let ambiguity =
            |earlier: Request| if earlier == *request { Ambiguity::SameRequest } else { Ambiguity::OtherRequest };
        let repeated = self.repeated.take().filter(|repeated| repeated != request);
        let worst = self.unanswered.drain(..).chain(repeated).filter(alike).map(ambiguity).max();
        self.repeated = (worst == Some(Ambiguity::SameRequest)).then(|| request.clone());
        worst.unwrap_or(Ambiguity::None)
    }

    /// A `long_shot` says nothing about the device, so it only calls for a look at whether that is still there.
    pub fn missed(&mut self, request: &Request, long_shot: bool, agenda: &Agenda, profile: &Profile) {
        if !long_shot || self.probe.is_some() {
            self.failures = self.failures.saturating_add(1);
        }
        if self.unanswered.len() == MOST_REMEMBERED {
            self.unanswered.remove(0);
        }
        self.unanswered.push(request.clone());

        let span = request.span;
        let proven = agenda.position(span).is_some_and(|index| agenda.entries[index].record == Record::Answered);
        let read_again = proven && request.write.is_none() && span.module == 0 && stands_alone(span);
        self.probe = match self.witness {
            _ if read_again && self.failures == 1 => Some(span),
            // Now and then something else, in case another device has taken its place.
            Some(witness) if self.is_spent() && !self.failures.is_multiple_of(8) => Some(witness),
            Some(witness) if !self.is_spent() && (witness != span || request.write.is_some()) => Some(witness),
            _ => Some(self.narrow_probe(agenda, profile, span).unwrap_or(span)),
        };
    }

    /// Has the device asked something at once, if anything is known that it answers.
    pub fn check(&mut self) {
        self.probe = self.probe.or(self.witness);
    }

    /// The port or connection has failed.
    pub fn cut_off(&mut self, agenda: &Agenda, profile: &Profile, now: Instant) {
        let first = agenda.entries.iter().map(|entry| entry.block.span).find(|span| stands_alone(*span));
        self.probe = self.witness.or_else(|| self.narrow_probe(agenda, profile, first?));
        (self.failures, self.backoff) = (MOST_FAILURES, Backoff::new(now));
    }

    /// One place, another each time and if possible outside `failed`: the device may just lack some addresses.
    fn narrow_probe(&self, agenda: &Agenda, profile: &Profile, failed: Span) -> Option<Span> {
        if matches!(profile.protocol, Protocol::Fdl { .. }) {
            return Some(Span::new(Space::Service(Service::State), 0, 5));
        }
        let blocks = agenda.entries.iter().filter(|entry| stands_alone(entry.block.span));
        let candidates: Vec<_> = blocks
            .flat_map(|entry| {
                let places = places(profile, entry.block.tags.iter().copied(), entry.block.mirrored);
                places.into_iter().map(|place| {
                    let tried =
                        place.span == failed || self.status == DeviceStatus::Online && failed.covers(place.span);
                    let flaws =
                        (place.span.module != 0, entry.record == Record::Silent, place.poll == Poll::Demand, tried);
                    (flaws, place.span)
                })
            })
            .collect();
        let least = candidates.iter().map(|(flaws, _)| *flaws).min()?;
        let best: Vec<_> = candidates.into_iter().filter(|(flaws, _)| *flaws == least).collect();
        // Steps of the golden ratio spread the tries over all the addresses.
        let share = (f64::from(self.failures.saturating_sub(1)) * 0.618).fract();
        best.get((share * best.len() as f64) as usize).map(|(_, span)| *span)
    }
}
