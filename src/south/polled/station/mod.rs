//! One device on a line: what it would like to send, and what each exchange means for it. No I/O, and no clock.

mod agenda;
mod contact;
mod entries;
mod errands;
mod fences;
mod freshness;
mod gates;
mod holes;
mod reading;
mod slots;
mod writing;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use errands::LogReply;
pub use freshness::Lease;
pub use gates::Passage;

use self::agenda::{Agenda, lane};
use self::contact::{Backoff, Contact};
use self::entries::Rank;
use self::errands::Errands;
use self::fences::Fences;
use self::freshness::Expiry;
use self::gates::Gates;
use self::slots::Slots;
use self::writing::Desk;
use super::plan::Block;
use super::unanswered::{SHORT_MEMORY, Sender, Unanswered, Verdict};
use crate::config::BusConfig;
use crate::live::{Device, DeviceStatus, Plant};
use crate::model::{FaultKind, Moment, Protocol, Quality, Service, Space, Span, TagIndex, WriteId, WriteProgress};
use crate::profile::{Poll, TagDecoder, ascii};
use crate::south::protocol::{Reply, Request, apoelmos};
use crate::writes::SendPermit;

pub struct Station {
    pub device: Arc<Device>,
    agenda: Agenda,
    pub gates: Gates,
    pub fences: Fences,
    expiry: Expiry,
    lease: Lease,
    contact: Contact,
    slots: Slots,
    image: TagDecoder,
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
    /// The page that the frame before this one selected.
    page: Option<u8>,
    /// The silence that must follow the reply.
    rest: Duration,
}

impl Turn {
    /// The write whose frame this is.
    fn write(&self) -> Option<WriteId> {
        let Intent::Job(id) = self.intent else { return None };
        (self.request.write.is_some() && self.selects_for.is_none()).then_some(id)
    }
}

/// What an exchange has shown.
#[derive(Clone, Debug)]
pub enum Answer {
    /// The reply to this request.
    Reply(Reply),
    /// A reply of the device, but perhaps to an earlier request.
    Doubtful,
    /// Nothing about the device: the reply may be a neighbour's, or the peer had closed the connection.
    Inconclusive(FaultKind),
    Missed(FaultKind),
}

impl Answer {
    pub fn of(verdict: Verdict, reply: Reply) -> Self {
        match verdict {
            Verdict::Own { .. } => Self::Reply(reply),
            Verdict::MaybeEarlier { .. } => Self::Doubtful,
            Verdict::MaybeNeighbours => Self::Inconclusive(FaultKind::Late),
        }
    }

    fn outcome(self) -> Outcome {
        match self {
            Self::Reply(reply) => Ok(reply),
            Self::Doubtful => Err(FaultKind::Late),
            Self::Inconclusive(fault) | Self::Missed(fault) => Err(fault),
        }
    }
}

/// What a station needs to know of its line when an exchange has ended.
pub struct LineState<'a> {
    pub plant: &'a Plant,
    pub unanswered: &'a mut Unanswered,
    /// How many blocks of live tags all its devices have.
    pub fast_blocks: u32,
}

pub type Outcome = Result<Reply, FaultKind>;

fn is_sample(span: Span) -> bool {
    span.space == Space::Service(Service::Sample)
}

impl Station {
    pub fn new(device: Arc<Device>, bus: &BusConfig, now: Instant) -> Self {
        let config = &device.config;
        let agenda = Agenda::new(config, now);
        Self {
            fences: Fences::new(&config.profile, agenda.entries.iter().map(|entry| &entry.block)),
            agenda,
            gates: Gates::new(config, bus, now),
            expiry: Expiry::default(),
            lease: Lease::new(now),
            contact: Contact::new(now),
            slots: Slots::new(&config.profile),
            image: TagDecoder::new(config.profile.clone()),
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
            let due = self.agenda.entries.position(choice.span).and_then(|index| self.agenda.entries[index].due)?;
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
    pub fn begin(&mut self, intent: Intent, now: Moment, progress: &mut Vec<WriteProgress>) -> Option<Turn> {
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
            page: selected,
            rest,
        };
        match (span.space, self.protocol()) {
            (Space::Code { page: Some(page), .. }, Protocol::Mect { page_code: Some(code) })
                if selected != Some(page) =>
            {
                let selector = Span::new(Space::Code { code, page: None }, 0, 1);
                turn.request = self.request(selector, Some(ascii::write_decimal(page.into())));
                (turn.selects_for, turn.rest) = (Some(span), Duration::ZERO);
            }
            _ if is_sample(span) && !self.sampled => {
                turn.request = Request { address: apoelmos::BROADCAST, ..self.request(span, Some(Vec::new())) };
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
    pub fn settle(&mut self, turn: &Turn, answer: Answer, passage: Passage, now: Moment, line: LineState) {
        // A reply that waited in a buffer while the process was stopped is as old as the values that it would renew.
        let is_old = self.end_lapsed_values(now, line.plant);
        self.close_gates(turn, &answer, passage, line.unanswered);
        self.last_frame = now.instant;
        self.sampled &= matches!(answer, Answer::Reply(_)) && !is_sample(turn.request.span);
        self.follow_contact(turn, &answer, now, &line);
        let fault = if let Answer::Missed(fault) = answer { Some(fault) } else { None };
        let is_heard = matches!(answer, Answer::Reply(_) | Answer::Doubtful);

        match (turn.write(), answer) {
            (Some(id), answer) => self.settle_write(id, turn.request.span, &answer.outcome(), now),
            _ if is_old || self.is_offline() => {}
            (None, Answer::Doubtful) => {}
            // The read is repeated as it is, so that the two replies can be compared.
            (None, Answer::Inconclusive(_)) => self.selected = turn.page.map(|page| (page, turn.intent)),
            (None, answer) => self.settle_answer(turn, answer.outcome(), now, &line),
        }
        if let Some(fault) = fault.filter(|_| self.contact.is_spent()) {
            self.contact.backoff.fail(turn.started);
            self.go_offline(fault.explanation(), now, line.plant);
        } else if is_heard && self.selected.is_none() {
            self.get_back_in_step(line.unanswered, now.instant);
        }
        self.publish(now, line.plant);
    }

    fn close_gates(&mut self, turn: &Turn, answer: &Answer, passage: Passage, unanswered: &Unanswered) {
        match answer {
            Answer::Reply(_) if unanswered.count(self.sender()) == 0 => {
                self.gates.in_step();
                self.gates.answered(&turn.request, turn.rest, passage);
            }
            Answer::Missed(_) => self.gates.missed(&turn.request, turn.rest, turn.write(), passage),
            _ => self.gates.in_doubt(&turn.request, turn.rest, turn.write(), passage),
        }
    }

    /// Notes whether the device is there, and which reads it answers.
    fn follow_contact(&mut self, turn: &Turn, answer: &Answer, now: Moment, line: &LineState) {
        let (request, span) = (&turn.request, turn.selects_for.unwrap_or(turn.request.span));
        let entry = self.agenda.entries.position(span).map(|index| &self.agenda.entries[index]);
        let poll = entry.map(|entry| entry.block.poll);
        self.desk.note_frame(lane(span), matches!(turn.intent, Intent::Job(_)), request.write.is_none(), poll);
        match answer {
            Answer::Reply(Reply::Data(_)) => self.fences.answered(span, poll.is_some_and(|poll| poll != Poll::Demand)),
            Answer::Reply(_) | Answer::Doubtful | Answer::Missed(_) if self.contact.probe == Some(span) => {
                self.fences.failed(span)
            }
            _ => {}
        }
        match answer {
            Answer::Reply(_) | Answer::Doubtful => {
                self.contact.heard(now.instant);
                if let Answer::Reply(_) = answer {
                    self.contact.answered(request, poll);
                }
                if self.contact.status != DeviceStatus::Online {
                    self.come_online(now, line.plant);
                }
            }
            Answer::Missed(_) => {
                let long_shot = entry.is_some_and(|entry| entry.group().is_long_shot(&self.slots));
                let fence = self.best_fence(line.unanswered, true, now.instant).filter(|fence| *fence != span);
                self.contact.missed(request, long_shot, fence, &self.agenda, self.device.profile());
            }
            Answer::Inconclusive(_) => {}
        }
    }

    /// Takes in the answer to a request that is no write, or its absence.
    fn settle_answer(&mut self, turn: &Turn, outcome: Outcome, now: Moment, line: &LineState) {
        if let (Intent::Job(id), Some(_), Ok(Reply::Refused(_))) = (turn.intent, turn.selects_for, &outcome) {
            self.desk.page_refused(id);
        }
        let span = turn.selects_for.unwrap_or(turn.request.span);
        match (turn.intent, span.space, outcome) {
            (intent, Space::Code { page: Some(page), .. }, Ok(Reply::Done)) if turn.selects_for.is_some() => {
                self.selected = Some((page, intent));
            }
            (Intent::Errand(_), _, outcome) => self.settle_errand(&outcome, now, line.plant),
            (_, _, outcome) => self.settle_read(span, outcome, turn, now, line.fast_blocks),
        }
    }

    /// Has a device that may still owe a reply answer a fence next.
    fn get_back_in_step(&mut self, unanswered: &mut Unanswered, now: Instant) {
        /// Without a fence each read is sent once more for each reply owed. From so many on, waiting costs less.
        const OWED_BEFORE_PAUSE: usize = 3;
        let sender = self.sender();
        if unanswered.count(sender) == 0 {
            return;
        }
        if let Some(fence) = self.best_fence(unanswered, false, now) {
            let is_clear = unanswered.reach(sender, &self.request(fence, None), now).clear_of_neighbours;
            self.contact.probe = is_clear.then_some(fence);
            return;
        }
        unanswered.shorten_memory(sender, now);
        let repeats_cost_much = self.fences.has_look_alikes && unanswered.count(sender) >= OWED_BEFORE_PAUSE;
        if repeats_cost_much || self.gates.waits_for_gateway() {
            self.gates.hold_until(now + SHORT_MEMORY);
        }
    }

    /// The read whose reply would settle most of the device's unanswered requests.
    fn best_fence(&self, unanswered: &Unanswered, whole_blocks_only: bool, now: Instant) -> Option<Span> {
        let reach = |span: &Span| unanswered.reach(self.sender(), &self.request(*span, None), now);
        self.fences.usable(whole_blocks_only).rev().max_by_key(reach).filter(|span| reach(span).settles > 0)
    }

    /// Ends the values that are too old, and says when that is next needed.
    pub fn review_values(&mut self, lease: Duration, now: Moment, plant: &Plant) -> Option<Instant> {
        self.end_lapsed_values(now, plant);
        if self.lease.renew(lease, now.instant) {
            self.device.extend_lease(self.lease.until);
        }
        let expired = self.expiry.take_expired(&mut self.agenda.entries, now.instant);
        if !expired.is_empty() && !self.is_offline() {
            expired.into_iter().for_each(|index| self.expire_block(index));
            self.publish(now, plant);
        }
        self.expiry.next_search
    }

    /// If the task has not run for a whole lease, every value has been stale since that ended. Returns whether so.
    fn end_lapsed_values(&mut self, now: Moment, plant: &Plant) -> bool {
        let Some(since) = now.instant.checked_duration_since(self.lease.until) else { return false };
        self.lease = Lease::new(now.instant);
        if self.contact.status == DeviceStatus::Online {
            let profile = self.device.config.profile.clone();
            let is_present = |tag: &TagIndex| self.image.readings()[*tag] != Err(Quality::Absent);
            let is_known = |tag: &TagIndex| self.image.readings()[*tag] != Err(Quality::Unread);
            let on_the_wire = (0..profile.all_tags().len()).filter(|tag| profile.tag(*tag).wire().is_some());
            let (known, unknown): (Vec<_>, Vec<_>) = on_the_wire.filter(is_present).partition(is_known);
            self.image.forget(unknown, Quality::Unread);
            self.image.forget(known, Quality::Stale);
            self.desk.reads.clear();
            self.agenda.start_afresh(&profile, |_| true, now.instant);
            self.publish(Moment { time: now.time.minus(since), ..now }, plant);
        }
        true
    }

    /// Every FDL device hears a broadcast. Those whose samples are nearly due read this one.
    pub fn hear_broadcast(&mut self, request: &Request, passage: Passage) {
        self.gates.answered(request, Duration::ZERO, passage);
        let soon = passage.ended + self.device.config.interval / 2;
        let entries = &mut self.agenda.entries;
        let sample = entries.iter().position(|entry| is_sample(entry.block.span));
        if let Some(sample) = sample.filter(|sample| entries[*sample].due.is_some_and(|due| due <= soon)) {
            entries.update(sample, |sample| sample.hasten(passage.sent_by));
            self.sampled = true;
        }
    }

    pub fn hear_late_reply(&mut self, now: Instant) {
        self.gates.heard_stray(true, now);
        self.contact.heard_late();
    }

    pub fn sender(&self) -> Sender {
        Sender { address: self.device.config.address, protocol: self.protocol() }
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
        self.contact.cut_off(&self.agenda, now.instant);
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
        self.agenda.entries.update_all(|entry| {
            if matches!(entry.block.poll, Poll::Slow | Poll::Settings) {
                entry.hasten(now);
            }
        });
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
        self.fences.try_all_again();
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
