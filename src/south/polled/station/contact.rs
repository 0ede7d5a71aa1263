//! Whether a device answers, and what to ask it when it has not.

use std::time::{Duration, Instant};

use super::agenda::Agenda;
use super::entries::Record;
use crate::live::DeviceStatus;
use crate::model::{Protocol, Service, Space, Span};
use crate::profile::{Poll, Profile};
use crate::south::polled::plan::places;
use crate::south::protocol::Request;

/// A device is offline after so many failed exchanges in a row.
const MAX_FAILURES: u32 = 3;
/// With the wait for the line's idle time, probes end up about ten seconds apart.
const MAX_PAUSE: Duration = Duration::from_secs(9);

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
        self.pause = (self.pause * 2).clamp(Duration::from_secs(1), MAX_PAUSE);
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
    witness_failed: bool,
}

/// Whether a read of it is a single frame, which every time gets the same kind of answer.
pub fn stands_alone(span: Span) -> bool {
    !matches!(span.space, Space::Code { page: Some(_), .. } | Space::Service(_))
}

/// The most urgent block, if possible of the device itself and not of a module.
fn first_block(agenda: &Agenda) -> Option<Span> {
    let blocks = agenda.entries.iter().map(|entry| &entry.block).filter(|block| stands_alone(block.span));
    blocks.min_by_key(|block| (block.poll == Poll::Demand, block.span.module != 0, block.poll)).map(|block| block.span)
}

impl Contact {
    pub fn new(now: Instant) -> Self {
        Self {
            status: DeviceStatus::Connecting,
            failures: 0,
            probe: None,
            backoff: Backoff::new(now),
            witness: None,
            witness_failed: false,
        }
    }

    /// Whether the next probe will probably go unanswered too.
    pub fn looks_dead(&self) -> bool {
        self.failures >= if self.status == DeviceStatus::Online { 2 } else { 1 }
    }

    pub fn is_spent(&self) -> bool {
        self.failures >= MAX_FAILURES
    }

    /// Any reply shows that the device is there, even one that cannot be used.
    pub fn heard(&mut self, now: Instant) {
        self.failures = 0;
        self.probe = None;
        self.backoff = Backoff::new(now);
    }

    /// The device has answered this very request. `poll` is that of the block that was read, if it was one.
    pub fn answered(&mut self, request: &Request, poll: Option<Poll>) {
        let fit = request.write.is_none() && request.span.module == 0 && stands_alone(request.span);
        if fit && (poll == Some(Poll::Fast) || self.witness.is_none() || self.witness_failed && poll.is_some()) {
            self.witness = Some(request.span);
            self.witness_failed = false;
        }
    }

    /// A reply has come after its time-out: the device is slow, or its request waited in a gateway, but it is there.
    pub fn heard_late(&mut self) {
        if self.status == DeviceStatus::Online {
            self.failures = self.failures.min(1);
        }
    }

    /// A `long_shot` says nothing about the device, so it only calls for a look at whether that is still there.
    /// `fence` is a read whose reply could not be mistaken for a missing one.
    pub fn missed(
        &mut self,
        request: &Request,
        long_shot: bool,
        fence: Option<Span>,
        agenda: &Agenda,
        profile: &Profile,
    ) {
        if !long_shot || self.probe.is_some() {
            self.failures = self.failures.saturating_add(1);
        }
        let span = request.span;
        self.witness_failed |= self.witness == Some(span);
        let narrow = || self.narrow_probe(agenda, profile, span).unwrap_or(span);
        let is_proven =
            |span| agenda.entries.position(span).is_some_and(|at| agenda.entries[at].record == Record::Answered);
        self.probe = Some(match self.witness {
            // Its missing replies would cast doubt on its neighbours', so it is asked for something that they seldom are.
            _ if self.looks_dead() && !profile.protocol.replies_name_their_sender() => narrow(),
            // Now and then something else, in case another device has taken its place.
            Some(_) if self.is_spent() && self.failures.is_multiple_of(8) => narrow(),
            Some(witness) if self.failures >= 2 => witness,
            Some(witness) => match fence.filter(|fence| is_proven(*fence)) {
                Some(fence) => fence,
                None if witness != span || request.write.is_some() => witness,
                // The device may have stopped answering for one of the block's addresses only.
                None => narrow(),
            },
            // Some devices answer only for a whole block.
            None if self.is_spent() && !self.failures.is_multiple_of(2) => first_block(agenda).unwrap_or(span),
            None => narrow(),
        });
    }

    /// Has the device asked something at once, if anything is known that it answers.
    pub fn check(&mut self) {
        self.probe = self.probe.or(self.witness);
    }

    /// The port or connection has failed.
    pub fn cut_off(&mut self, agenda: &Agenda, now: Instant) {
        self.probe = self.witness.or_else(|| first_block(agenda));
        (self.failures, self.backoff) = (MAX_FAILURES, Backoff::new(now));
    }

    /// One place, another each time and if possible outside `failed`: the device may just lack some addresses.
    fn narrow_probe(&self, agenda: &Agenda, profile: &Profile, failed: Span) -> Option<Span> {
        if matches!(profile.protocol, Protocol::Apoelmos { .. }) {
            return Some(Span::new(Space::Service(Service::State), 0, 5));
        }
        let blocks = agenda.entries.iter().filter(|entry| stands_alone(entry.block.span));
        let candidates: Vec<_> = blocks
            .flat_map(|entry| {
                let places = places(profile, entry.block.tags.iter().copied(), entry.block.mirrored);
                places.into_iter().map(|place| {
                    let tried =
                        place.span == failed || self.status == DeviceStatus::Online && failed.covers(place.span);
                    let is_busy_code = !profile.protocol.replies_name_their_sender() && place.poll != Poll::Settings;
                    let flaws = (
                        place.span.module != 0,
                        entry.record == Record::Silent,
                        place.poll == Poll::Demand,
                        is_busy_code,
                        tried,
                    );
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
