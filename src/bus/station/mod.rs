//! One device on a line: what it would like to send, and what each exchange means for it. No I/O, and no clock.

mod agenda;
mod contact;
mod errands;
mod gates;
mod holes;
mod image;
mod reading;
mod slots;
mod writing;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use errands::LogReply;
pub use gates::Passage;

use self::agenda::{Agenda, Rank, lane};
use self::contact::{Ambiguity, Backoff, Contact};
use self::errands::Errands;
use self::gates::Gates;
use self::image::Image;
use self::slots::Slots;
use self::writing::Desk;
use super::plan::Block;
use crate::live::{Device, DeviceStatus, Plant};
use crate::model::{FaultKind, Moment, Quality, WriteId};
use crate::profile::Poll;
use crate::protocol::{Protocol, Reply, Request, Service, Space, Span, fdl, mect};
use crate::writes::SendPermit;
use crate::writes::job::Progress;

pub struct Station {
    pub device: Arc<Device>,
    agenda: Agenda,
    gates: Gates,
    contact: Contact,
    slots: Slots,
    image: Image,
    errands: Errands,
    desk: Desk,
    /// Spaces the reads that will probably go unanswered.
    long_shots: Backoff,
    /// The last frame selected this page, for the sake of this intent.
    selected: Option<(u8, Intent)>,
    /// A broadcast has taken a sample that is yet to be read.
    sampled: bool,
    last_frame: Instant,
}

/// A frame that a station would like to send.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    pub class: Class,
    /// Not before.
    pub at: Instant,
    /// Of one class, the offer that has waited longest goes first.
    pub since: Instant,
    pub intent: Intent,
}

/// Most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// The second of two frames that nothing may come between.
    Pinned,
    Command,
    Write,
    Poll,
    /// It will probably hold the line for a whole time-out.
    LongShot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read(Span),
    Errand(Span),
    Job(WriteId),
}

/// One request, on its way.
#[derive(Debug)]
pub struct Turn {
    pub request: Request,
    pub permit: Option<SendPermit>,
    pub started: Instant,
    intent: Intent,
    /// The span for whose sake this request only selects a page.
    selects_for: Option<Span>,
    /// The silence that must follow the reply.
    rest: Duration,
}

pub type Outcome = Result<Reply, FaultKind>;

fn is_sample(span: Span) -> bool {
    span.space == Space::Service(Service::Sample)
}

impl Station {
    pub fn new(device: Arc<Device>, serial: bool, now: Instant) -> Self {
        let config = &device.config;
        Self {
            agenda: Agenda::new(config, now),
            gates: Gates::new(config, serial, now),
            contact: Contact::new(now),
            slots: Slots::new(&config.profile),
            image: Image::new(config.profile.clone()),
            errands: Errands::default(),
            desk: Desk::new(now),
            long_shots: Backoff::new(now),
            selected: None,
            sampled: false,
            last_frame: now,
            device,
        }
    }

    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.agenda.entries.iter().map(|entry| &entry.block)
    }

    /// Failed exchanges in a row.
    pub fn failures(&self) -> u32 {
        self.contact.failures
    }

    pub fn is_offline(&self) -> bool {
        self.contact.status == DeviceStatus::Offline
    }

    pub fn protocol(&self) -> Protocol {
        self.device.profile().protocol
    }

    pub fn offers(&self, now: Instant, mut offer: impl FnMut(Offer)) {
        let opens = |span| self.gates.open_at(span).max(self.desk.held_until);
        if let Some(span) = self.contact.probe {
            let class = if self.contact.looks_dead() { Class::LongShot } else { Class::Poll };
            let at = opens(span).max(self.contact.backoff.until);
            return offer(Offer { class, at, since: at, intent: Intent::Read(span) });
        }
        if let Some((_, intent)) = self.selected {
            let at = opens(Span::new(Space::Status, 0, 0));
            return offer(Offer { class: Class::Pinned, at, since: at, intent });
        }
        let polls = [0, 1].map(|module| {
            let (span, lane) = (Span { module, ..Span::new(Space::Status, 0, 0) }, usize::from(module));
            let choice = self.agenda.choose(lane, opens(span).max(now), &self.slots, self.desk.streaks[lane] > 0)?;
            let due = self.agenda.position(choice.span).and_then(|index| self.agenda.entries[index].due)?;
            // A backlog of settings takes one frame a round, and so holds no other device up.
            let backlog = if choice.rank == Rank::Fast { due } else { due.max(self.last_frame) };
            let since = choice.fast_since.unwrap_or(backlog).max(opens(span));
            Some(Offer { class: Class::Poll, at: choice.at, since, intent: Intent::Read(choice.span) })
        });
        polls.into_iter().flatten().for_each(&mut offer);
        if let Some(job) = self.job_offer(now, polls) {
            offer(job);
        }
        if let Some(span) = self.errands.next() {
            let at = opens(span);
            offer(Offer { class: Class::Poll, at, since: at.max(self.last_frame), intent: Intent::Errand(span) });
        }
        if let Some((due, span)) = self.agenda.long_shot(&self.slots, self.long_shots.until) {
            offer(Offer { class: Class::LongShot, at: due.max(opens(span)), since: due, intent: Intent::Read(span) });
        }
    }

    /// The request for an offer that the line has taken up; `None` if the intent needs no frame just now.
    pub fn begin(&mut self, intent: Intent, now: Moment, progress: &mut Vec<Progress>) -> Option<Turn> {
        let selected = self.selected.take().map(|(page, _)| page);
        let (span, write, rest) = match intent {
            Intent::Read(span) | Intent::Errand(span) => (span, None, Duration::ZERO),
            Intent::Job(id) => self.job_frame(id, now.instant, progress)?,
        };
        let mut turn = Turn {
            request: self.request(span, write),
            permit: None,
            started: now.instant,
            intent,
            selects_for: None,
            rest,
        };
        match (span.space, self.protocol()) {
            (Space::Code { page: Some(page), .. }, Protocol::Mect { page_code: Some(code) })
                if selected != Some(page) =>
            {
                let selector = Span::new(Space::Code { code, page: None }, 0, 1);
                turn.request = self.request(selector, Some(mect::write_decimal(page.into())));
                (turn.selects_for, turn.rest) = (Some(span), Duration::ZERO);
            }
            _ if is_sample(span) && !self.sampled => {
                turn.request = Request { address: fdl::BROADCAST, ..self.request(span, Some(Vec::new())) };
            }
            _ => {
                if let (Intent::Job(id), Some(_)) = (intent, &turn.request.write) {
                    turn.permit = Some(self.desk.take_permit(id)?);
                }
            }
        }
        Some(turn)
    }

    fn request(&self, span: Span, write: Option<Vec<u8>>) -> Request {
        Request {
            protocol: self.protocol(),
            address: self.device.config.address.wrapping_add(span.module),
            span,
            write,
        }
    }

    /// Takes in how a turn went, and shows the plant what that has changed.
    pub fn settle(&mut self, turn: &Turn, outcome: Outcome, passage: Passage, now: Moment, plant: &Plant) {
        self.gates.close_after(&turn.request, turn.rest, passage);
        self.last_frame = now.instant;
        self.sampled &= outcome.is_ok() && !is_sample(turn.request.span);
        let span = turn.selects_for.unwrap_or(turn.request.span);
        let entry = self.agenda.position(span).map(|index| &self.agenda.entries[index]);
        let long_shot = entry.is_some_and(|entry| entry.is_long_shot(&self.slots));
        let poll = entry.map(|entry| entry.block.poll);
        self.desk.note_frame(lane(span), matches!(turn.intent, Intent::Job(_)), turn.request.write.is_none(), poll);

        let ambiguity = match outcome {
            Ok(_) => self.contact.answered(&turn.request, poll, now.instant),
            Err(_) => {
                self.contact.missed(&turn.request, long_shot, &self.agenda, self.device.profile());
                Ambiguity::None
            }
        };
        if ambiguity != Ambiguity::None {
            // If that was the late reply, the real one is still to come.
            self.gates.close_after(&turn.request, turn.rest, Passage { answered: false, ..passage });
        }
        if outcome.is_ok() && self.contact.status != DeviceStatus::Online {
            self.come_online(now, plant);
        }
        let fault = outcome.as_ref().err().copied();
        if let (Intent::Job(id), Some(_), Ok(Reply::Refused(_))) = (turn.intent, turn.selects_for, &outcome) {
            self.desk.page_refused(id);
        }
        match (turn.intent, span.space, outcome) {
            (Intent::Job(id), _, outcome) if turn.request.write.is_some() && turn.selects_for.is_none() => {
                let outcome = if ambiguity == Ambiguity::None { outcome } else { Err(FaultKind::Late) };
                self.settle_write(id, span, &outcome, now);
            }
            _ if ambiguity == Ambiguity::OtherRequest || self.is_offline() => {}
            (intent, Space::Code { page: Some(page), .. }, Ok(Reply::Done)) if turn.selects_for.is_some() => {
                self.selected = Some((page, intent));
            }
            (Intent::Errand(_), _, outcome) => self.settle_errand(&outcome, now, plant),
            (_, _, outcome) => self.settle_read(span, outcome, turn, now),
        }
        if let Some(fault) = fault.filter(|_| self.contact.is_spent()) {
            self.contact.backoff.fail(turn.started);
            self.go_offline(fault.explanation(), now, plant);
        }
        self.publish(now, plant);
    }

    /// Every FDL device hears a broadcast. Those whose samples are nearly due read this one.
    pub fn hear_broadcast(&mut self, request: &Request, passage: Passage) {
        self.gates.close_after(request, Duration::ZERO, passage);
        let soon = passage.ended + self.device.config.interval / 2;
        let sample = self.agenda.entries.iter_mut().find(|entry| is_sample(entry.block.span));
        if let Some(sample) = sample.filter(|sample| sample.due.is_some_and(|due| due <= soon)) {
            sample.hasten(passage.sent_by);
            self.sampled = true;
        }
    }

    /// The rules that run from a reply run from a late one too.
    pub fn hear_late_reply(&mut self, request: &Request, now: Instant) {
        self.gates.close_after(request, Duration::ZERO, Passage { sent_by: now, ended: now, answered: true });
    }

    pub fn owns(&self, request: &Request) -> bool {
        self.request(request.span, None).address == request.address && self.protocol() == request.protocol
    }

    pub fn open_at(&self, span: Span) -> Instant {
        self.gates.open_at(span)
    }

    pub fn hold_until(&mut self, instant: Instant) {
        self.gates.hold_until(instant);
    }

    /// The port or connection cannot be opened.
    pub fn cut_off(&mut self, reason: &str, now: Moment, plant: &Plant) {
        self.contact.cut_off(&self.agenda, self.device.profile(), now.instant);
        self.go_offline(reason, now, plant);
    }

    /// Has a device that is not due for a while show that it can still be reached.
    pub fn check_contact(&mut self) {
        if !self.has_jobs() && self.selected.is_none() {
            self.contact.check();
        }
    }

    /// Has everything that is not polled at the interval read again.
    pub fn refresh(&mut self, now: Instant) {
        for entry in &mut self.agenda.entries {
            if matches!(entry.block.poll, Poll::Slow | Poll::Settings) {
                entry.hasten(now);
            }
        }
    }

    pub fn download_log(&mut self, reply: LogReply) {
        self.errands.download_log(self.device.profile(), reply);
        if self.is_offline() {
            self.errands.abandon("the device is offline");
        }
    }

    fn come_online(&mut self, now: Moment, plant: &Plant) {
        let profile = self.device.profile();
        if self.is_offline() {
            self.image.forget_all(Quality::Unread);
            self.agenda.start_afresh(profile, |_| true, now.instant);
        }
        self.contact.status = DeviceStatus::Online;
        self.errands.ask_identity(profile);
        tracing::info!(device = %self.device.id(), "online");
        self.device.set_status(plant, DeviceStatus::Online, "", now.time);
    }

    fn go_offline(&mut self, reason: &str, now: Moment, plant: &Plant) {
        if self.is_offline() {
            return;
        }
        self.contact.status = DeviceStatus::Offline;
        self.slots = Slots::new(self.device.profile());
        (self.selected, self.sampled, self.long_shots) = (None, false, Backoff::new(now.instant));
        self.desk.reads.clear();
        self.errands.abandon("the device is offline");
        self.image.forget_all(Quality::CommLost);
        self.publish(now, plant);
        let mut state = self.device.state();
        (state.achieved_interval, state.last_error) = (None, Some((now.time, reason.to_owned())));
        drop(state);
        tracing::warn!(device = %self.device.id(), "offline: {reason}");
        self.device.set_status(plant, DeviceStatus::Offline, reason, now.time);
    }

    fn publish(&mut self, now: Moment, plant: &Plant) {
        let wanted = std::mem::take(&mut self.image.wanted);
        if !wanted.is_empty() {
            self.agenda.read_again(self.device.profile(), &wanted, now.instant);
        }
        self.device.apply(plant, self.image.report(), now);
    }
}
