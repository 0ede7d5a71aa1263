//! One device on a bus: what it would like to send, and what each exchange means for it. No I/O, and no clock.
//!
//! A station only joins its parts, each of which keeps its own state.

mod aux_reads;
mod comm_state;
mod fences;
mod lease;
mod pacing;
mod preparation;
mod probe_choice;
mod write_jobs;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use lease::Lease;

use self::aux_reads::AuxReads;
use self::comm_state::{CommContext, CommState, FencePlan};
use self::fences::Fences;
use self::pacing::Pacing;
use self::preparation::Preparations;
use self::write_jobs::{DeviceView, WriteJobs};
use super::dialect::Dialect;
use super::job::{Action, Delivery};
use super::plan::Block;
use super::poller::{Finding, Poller, Read};
use super::turn::{Answer, ExchangeTiming, Offer, Priority, Purpose, RateBudget, Turn};
use super::unanswered::{DeviceAddress, SHORT_MEMORY, Unanswered};
use crate::config::BusConfig;
use crate::live::{Device, DeviceStatus, Plant};
use crate::model::{FaultKind, Moment, Span, WriteId, WriteProgress};
use crate::profile::Poll;
use crate::south::driver::DeviceMessage;
use crate::south::protocol::{ReadFailure, Reply, Request};
use crate::writes::WriteMessage;

/// A device that says that it is busy is not asked again at once.
const BUSY_PAUSE: Duration = Duration::from_millis(200);
/// Without a fence, each read is sent once more for each reply that is owed. From so many on, a pause costs less.
const OWED_BEFORE_PAUSE: usize = 3;

pub struct Station {
    pub device: Arc<Device>,
    pub address: DeviceAddress,
    pub pacing: Pacing,
    plant: Arc<Plant>,
    dialect: &'static dyn Dialect,
    comm: CommState,
    poller: Poller,
    jobs: WriteJobs,
    aux_reads: AuxReads,
    preparations: Preparations,
    lease: Lease,
    last_frame: Instant,
    /// When the request left whose reply ended its last outage.
    back_since: Option<Instant>,
}

/// What a station needs to know of its bus when an exchange has ended.
pub struct BusView<'a> {
    pub unanswered: &'a mut Unanswered,
    /// How many blocks of live values all its devices have.
    pub fast_blocks: u32,
}

impl Station {
    pub fn new(
        device: Arc<Device>,
        dialect: &'static dyn Dialect,
        bus: &BusConfig,
        plant: Arc<Plant>,
        now: Instant,
    ) -> Self {
        let address = DeviceAddress {
            address: device.config.address,
            protocol: device.profile().protocol,
        };
        let poller = Poller::new(device.clone(), now);
        // Where replies carry a transaction id, none can be mistaken.
        let blocks = poller
            .blocks()
            .iter()
            .map(|scheduled| &scheduled.block)
            .filter(|_| !bus.is_modbus_tcp());
        let fences = Fences::new(device.profile(), blocks);
        Self {
            pacing: Pacing::new(&device.config, bus, now),
            comm: CommState::new(address, fences, poller.blocks(), now),
            jobs: WriteJobs::new(now),
            aux_reads: AuxReads::default(),
            preparations: Preparations::default(),
            lease: Lease::new(now),
            last_frame: now,
            back_since: None,
            device,
            address,
            plant,
            dialect,
            poller,
        }
    }

    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.poller.blocks().iter().map(|scheduled| &scheduled.block)
    }

    pub fn fences(&self) -> &Fences {
        self.comm.fences()
    }

    /// Failed exchanges in a row.
    pub fn failures(&self) -> u32 {
        self.comm.failures()
    }

    pub fn is_offline(&self) -> bool {
        self.comm.status() == DeviceStatus::Offline
    }

    /// Whether an outage lies between a request of `asked` and one of `started`, on a device whose values have scales.
    /// The scales are read anew, and may not be those of the first request's data.
    pub fn scales_were_lost_after(&self, asked: Instant, started: Instant) -> bool {
        let back_since = if self.is_offline() {
            Some(started)
        } else {
            self.back_since
        };
        let has_scales = || (0..self.device.tags().len()).any(|tag| self.device.profile().is_prerequisite(tag));
        back_since.is_some_and(|since| asked < since) && has_scales()
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    pub fn handle(&mut self, message: DeviceMessage, now: Instant) {
        match message {
            DeviceMessage::Write(WriteMessage::ReadLimits(tag)) => self.poller.read_limits_first(tag),
            DeviceMessage::Write(WriteMessage::Order(order)) => self.jobs.add(*order, self.device.profile(), now),
            DeviceMessage::Write(WriteMessage::Permit(permit)) => self.jobs.grant(permit, now),
            DeviceMessage::Write(WriteMessage::Withdraw(id)) => self.jobs.withdraw(id),
            DeviceMessage::Refresh => self.poller.refresh(now),
            DeviceMessage::DownloadLog(reply) => {
                self.aux_reads.download_log(self.device.profile(), reply);
                if self.is_offline() {
                    self.aux_reads.abandon("the device is offline");
                }
            }
        }
    }

    pub fn reloaded(&mut self) {
        self.jobs.reset_route();
    }

    /// The station is being removed. Nobody will expire its values any more, so its lease ends with the first of them.
    pub fn close(mut self, progress: &mut Vec<WriteProgress>) {
        if let Some(expiry) = self.poller.next_expiry() {
            self.device.extend_lease(expiry.min(self.lease.until));
        }
        self.jobs.return_all(progress);
    }

    /// Expires old values, renews the lease and advances each write job. Returns when a value may next expire.
    pub fn review(
        &mut self,
        lease_length: Duration,
        now: Moment,
        progress: &mut Vec<WriteProgress>,
    ) -> Option<Instant> {
        self.end_lapsed_lease(now);
        if self.lease.renew(lease_length, now.instant) {
            self.device.extend_lease(self.lease.until);
        }
        self.expire_old(now);
        if self.has_jobs() {
            let device = DeviceView {
                config: &self.device.config,
                status: self.comm.status(),
                dialect: self.dialect,
                poller: &self.poller,
                pacing: &self.pacing,
            };
            self.jobs.review(&device, now, progress);
            if !self.has_jobs() {
                self.poller.end_expected_changes();
            }
        }
        self.next_expiry()
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.poller.next_expiry()
    }

    pub fn expire_old(&mut self, now: Moment) {
        if self.poller.expire_old(now.instant) {
            self.poller.publish(&self.plant, now);
        }
    }

    /// Calls `offer` for each frame that the station would like to send.
    pub fn offers(&self, now: Instant, mut offer: impl FnMut(Offer)) {
        let opens = |budget| self.pacing.open_at(budget).max(self.jobs.reserved_until());
        let at = |priority, not_before, purpose| Offer {
            priority,
            not_before,
            waiting_since: not_before,
            purpose,
        };
        if let Some((span, earliest)) = self.comm.first_read() {
            let priority = self.comm.priority();
            return offer(at(
                priority,
                opens(RateBudget::of(span)).max(earliest),
                Purpose::Read(span),
            ));
        }
        if let Some(purpose) = self.preparations.pinned() {
            return offer(at(Priority::Pinned, opens(RateBudget::Device), purpose));
        }
        let polls = RateBudget::ALL.map(|budget| {
            self.poller.poll_offer(
                budget,
                opens(budget),
                self.jobs.had_last_frame(budget),
                self.last_frame,
                now,
            )
        });
        polls.into_iter().flatten().for_each(&mut offer);
        if let Some(job) = self.jobs.offer(
            &self.pacing,
            &polls,
            |span| self.preparation(span).is_some(),
            self.last_frame,
            now,
        ) {
            offer(job);
        }
        if let Some(span) = self.aux_reads.next() {
            let read = at(Priority::Poll, opens(RateBudget::of(span)), Purpose::AuxRead(span));
            offer(Offer {
                waiting_since: read.not_before.max(self.last_frame),
                ..read
            });
        }
        if let Some((due, span)) = self.poller.next_probe() {
            let probe = at(
                Priority::Probe,
                opens(RateBudget::of(span)).max(due),
                Purpose::Read(span),
            );
            offer(Offer {
                waiting_since: due,
                ..probe
            });
        }
    }

    /// The turn for an offer that the scheduler has chosen. `None` if a write must first get its permit.
    pub fn begin(&mut self, purpose: Purpose, now: Instant, progress: &mut Vec<WriteProgress>) -> Option<Turn> {
        let Some((request, rest)) = self.request_for(purpose, now, progress) else {
            self.preparations.begin(None);
            return None;
        };
        let turn = Turn {
            request,
            permit: None,
            started: now,
            purpose,
            prepares: None,
            rest,
        };
        if let Some(request) = self.preparations.begin(self.dialect.preparation(&turn.request)) {
            return Some(Turn {
                request,
                prepares: Some(turn.request.span),
                rest: Duration::ZERO,
                ..turn
            });
        }
        match turn.write() {
            Some(id) => Some(Turn {
                permit: Some(self.jobs.take_permit(id)?),
                ..turn
            }),
            None => Some(turn),
        }
    }

    /// Takes in how a turn went, and passes what that has changed to the live table.
    pub fn finish(&mut self, turn: &Turn, answer: Answer, timing: ExchangeTiming, now: Moment, bus: BusView) {
        // A reply that waited in a buffer while the process was stopped is as old as the values that it would renew.
        let is_old = self.end_lapsed_lease(now);
        self.count_frame(turn, &answer, timing, bus.unanswered);
        let context = CommContext {
            profile: self.device.profile(),
            dialect: self.dialect,
            poller: &self.poller,
            unanswered: bus.unanswered,
            now: now.instant,
        };
        self.comm.take_answer(turn, &answer, &context);
        let shows_life = answer.shows_life();
        let fault = if let Answer::Missed(fault) = answer {
            Some(fault)
        } else {
            None
        };
        if shows_life {
            self.come_online(turn.started, now);
        }
        match (turn.write(), answer) {
            (Some(id), answer) => self.finish_write(id, turn.request.span, &answer.into_result(), now),
            (None, Answer::Doubtful | Answer::Inconclusive(_)) => {}
            (None, _) if is_old || self.is_offline() => {}
            (None, answer) => self.finish_read(turn, answer.into_result(), bus.fast_blocks, now),
        }
        if let Some(fault) = fault.filter(|_| self.comm.has_too_many_failures()) {
            self.go_offline(fault.explanation(), now);
        } else if shows_life && self.preparations.pinned().is_none() {
            self.get_back_in_step(bus.unanswered, now.instant);
        } else if bus.unanswered.repeats_in_vain(self.address) {
            // Each of these reads casts doubt on the neighbours' in turn, until a fence settles them.
            self.comm.plan_fence(bus.unanswered, now.instant);
        }
        self.poller.publish(&self.plant, now);
    }

    /// A broadcast reaches every device that speaks its protocol. A read that it prepares and that is nearly due is
    /// made now, so that one broadcast serves them all.
    pub fn hear_broadcast(&mut self, request: &Request, timing: ExchangeTiming) {
        self.pacing.answered(request, Duration::ZERO, timing);
        let soon = timing.ended + self.device.config.interval / 2;
        let nearly_due = self
            .poller
            .blocks()
            .iter()
            .filter(|scheduled| scheduled.due.is_some_and(|due| due <= soon));
        let is_prepared = |span: &Span| {
            self.preparation(*span)
                .is_some_and(|needed| needed.span == request.span)
        };
        if let Some(span) = nearly_due.map(|scheduled| scheduled.block.span).find(is_prepared) {
            self.poller.hasten(span, timing.sent_by);
            self.preparations.heard_broadcast();
        }
    }

    pub fn hear_late_reply(&mut self, now: Instant) {
        self.pacing.heard_late_reply(now);
        self.comm.heard_late_reply();
    }

    /// The port or connection cannot be used.
    pub fn cut_off(&mut self, reason: &str, now: Moment) {
        self.comm.cut_off(now.instant);
        self.go_offline(reason, now);
    }

    /// Has a device that is not due for a while show that it can still be reached.
    pub fn ask_now(&mut self) {
        if !self.has_jobs() && self.preparations.pinned().is_none() {
            self.comm.ask_now();
        }
    }

    fn preparation(&self, span: Span) -> Option<Request> {
        self.dialect.preparation(&self.address.read(span))
    }

    fn block_around(&self, span: Span) -> Option<Block> {
        self.poller.block_around(span, self.dialect.max_read_around_write())
    }

    /// The request, and the silence that must follow its reply.
    fn request_for(
        &mut self,
        purpose: Purpose,
        now: Instant,
        progress: &mut Vec<WriteProgress>,
    ) -> Option<(Request, Duration)> {
        let step = match purpose {
            Purpose::Read(span) | Purpose::AuxRead(span) => return Some((self.address.read(span), Duration::ZERO)),
            Purpose::Job(id) => self.jobs.begin(id, now, progress)?,
        };
        Some(match step.action {
            Action::Write { data, rest, .. } => (
                Request {
                    write: Some(data),
                    ..self.address.read(step.span)
                },
                rest,
            ),
            Action::Read | Action::Ask { .. } => (
                self.address
                    .read(self.block_around(step.span).map_or(step.span, |block| block.span)),
                Duration::ZERO,
            ),
        })
    }

    /// Tells the parts that count frames of this one, whatever it brought.
    fn count_frame(&mut self, turn: &Turn, answer: &Answer, timing: ExchangeTiming, unanswered: &Unanswered) {
        let Turn { request, rest, .. } = turn;
        match answer {
            Answer::Reply(_) if unanswered.count(self.address) == 0 => {
                self.pacing.in_step();
                self.pacing.answered(request, *rest, timing);
            }
            Answer::Missed(_) => self.pacing.missed(request, *rest, turn.write(), timing),
            Answer::Reply(_) | Answer::Doubtful | Answer::Inconclusive(_) => {
                self.pacing.in_doubt(request, *rest, turn.write(), timing);
            }
        }
        self.last_frame = timing.ended;
        self.preparations
            .end(turn, answer, self.dialect.preparation(request).is_some());
        let reads_live_values = || {
            let block = self.poller.blocks().get(turn.span());
            request.write.is_none() && block.is_some_and(|scheduled| scheduled.block.poll == Poll::Fast)
        };
        let served_a_write = matches!(turn.purpose, Purpose::Job(_)) && !reads_live_values();
        self.jobs.count_frame(RateBudget::of(turn.span()), served_a_write);
    }

    fn finish_write(&mut self, id: WriteId, span: Span, result: &Result<Reply, FaultKind>, now: Moment) {
        if let Some(touched) = self
            .jobs
            .wrote(id, Delivery::of(result), self.device.profile(), now.instant)
        {
            let read_back = touched.span.and_then(|span| self.block_around(span));
            self.poller.expect_changes(touched.changed, touched.reset, read_back);
        }
        if result.is_err() {
            self.poller.doubt_module(span.module, now);
        }
    }

    /// A preparation that has failed counts as a failure of the read that it was for.
    fn finish_read(&mut self, turn: &Turn, result: Result<Reply, FaultKind>, bus_blocks: u32, now: Moment) {
        match (turn.purpose, &result) {
            (_, Ok(Reply::Done)) if turn.prepares.is_some() => return,
            (Purpose::AuxRead(_), _) => return self.finish_aux_read(&result, now),
            (Purpose::Job(id), Ok(Reply::Refused(_))) if turn.prepares.is_some() => self.jobs.preparation_refused(id),
            (Purpose::Job(_) | Purpose::Read(_), _) => {}
        }
        let (span, was_answered) = (turn.span(), result.is_ok());
        let data = match result {
            Ok(Reply::Data(data)) if self.dialect.accepts(span, &data) => Ok(data),
            Ok(Reply::Data(_) | Reply::Done) => Err(ReadFailure::Transient),
            Ok(Reply::Refused(exception)) => Err(exception.into()),
            Err(fault) => Err(fault.into()),
        };
        let is_busy = was_answered && data == Err(ReadFailure::Transient);
        if is_busy {
            self.pacing.hold_until(now.instant + BUSY_PAUSE);
        }
        let finding = match self.poller.blocks().position(span) {
            Some(index) => {
                let read = Read {
                    data,
                    was_answered,
                    is_for_a_write: matches!(turn.purpose, Purpose::Job(_)),
                    started: turn.started,
                    spacing: self.pacing.spacing(RateBudget::of(span)),
                    bus_round: (now.instant - turn.started) * bus_blocks,
                };
                self.poller.take_read(index, read, now)
            }
            // A write may want a part of a block, or a word that is in none.
            None if was_answered && !is_busy && self.jobs.waits_for(span) => self.take_part(span, data.ok(), now),
            // A probe or a fence has done its work by being answered.
            None => Finding::Nothing,
        };
        self.jobs.take_read(span, finding, now.instant);
    }

    fn take_part(&mut self, span: Span, data: Option<Vec<u8>>, now: Moment) -> Finding {
        let Some(data) = data else { return Finding::Unreadable };
        if let Some(part) = self.block_around(span).filter(|part| part.span == span) {
            self.poller.take_part(&part, &data, now.instant);
        }
        Finding::Data(data)
    }

    fn finish_aux_read(&mut self, result: &Result<Reply, FaultKind>, now: Moment) {
        match result {
            Ok(Reply::Data(data)) => {
                if let Some((name, text)) = self.aux_reads.answered(self.device.profile(), data, now.time) {
                    self.device.set_identity(&self.plant, name, text);
                }
            }
            Ok(Reply::Done | Reply::Refused(_)) => self.aux_reads.missed("the instrument refuses the read"),
            Err(fault) => self.aux_reads.missed(fault.explanation()),
        }
    }

    /// A device that may still owe a reply must answer a fence. If it has none, only time can settle the matter.
    fn get_back_in_step(&mut self, unanswered: &mut Unanswered, now: Instant) {
        if unanswered.count(self.address) == 0 || self.comm.plan_fence(unanswered, now) != FencePlan::NoneHelps {
            return;
        }
        unanswered.shorten_memory(self.address, now);
        let repeats_cost_much = self.fences().has_look_alikes && unanswered.count(self.address) >= OWED_BEFORE_PAUSE;
        if repeats_cost_much || self.pacing.waits_for_gateway() {
            self.pacing.hold_until(now + SHORT_MEMORY);
        }
    }

    /// If the task has not run for a whole lease, every value has been stale since that ended. Returns whether so.
    fn end_lapsed_lease(&mut self, now: Moment) -> bool {
        let Some(lapsed_for) = now.instant.checked_duration_since(self.lease.until) else {
            return false;
        };
        self.lease = Lease::new(now.instant);
        if self.comm.status() == DeviceStatus::Online {
            self.jobs.forget_reads();
            self.poller.expire_all(now.instant);
            self.poller.publish(
                &self.plant,
                Moment {
                    time: now.time.minus(lapsed_for),
                    ..now
                },
            );
        }
        true
    }

    fn come_online(&mut self, asked: Instant, now: Moment) {
        match self.comm.set_status(DeviceStatus::Online) {
            DeviceStatus::Online => return,
            DeviceStatus::Offline => {
                self.back_since = Some(asked);
                self.poller.restart(now.instant);
            }
            DeviceStatus::Connecting => {}
        }
        self.aux_reads.ask_identity(self.device.profile());
        tracing::info!(device = %self.device.id(), "online");
        self.device.set_status(&self.plant, DeviceStatus::Online, "", now.time);
    }

    fn go_offline(&mut self, reason: &str, now: Moment) {
        if self.comm.set_status(DeviceStatus::Offline) == DeviceStatus::Offline {
            return;
        }
        self.preparations = Preparations::default();
        self.jobs.forget_reads();
        self.aux_reads.abandon("the device is offline");
        self.poller.go_offline(now.instant);
        self.poller.publish(&self.plant, now);
        tracing::warn!(device = %self.device.id(), "offline: {reason}");
        self.device
            .set_status(&self.plant, DeviceStatus::Offline, reason, now.time);
    }
}
