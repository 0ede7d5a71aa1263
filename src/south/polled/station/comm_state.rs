//! Whether a device answers, and what to ask it first when it has not.

use std::time::{Duration, Instant};

use super::fences::Fences;
use super::probe_choice::{first_block, single_tag};
use crate::live::DeviceStatus;
use crate::model::Span;
use crate::profile::{Poll, Profile};
use crate::south::polled::dialect::{Dialect, is_plain_read};
use crate::south::polled::poller::{BlockHealth, Blocks, Poller};
use crate::south::polled::probe_timer::ProbeTimer;
use crate::south::polled::turn::{Answer, Priority, Turn};
use crate::south::polled::unanswered::{DeviceAddress, Unanswered};
use crate::south::protocol::{Reply, Request};

/// A device is offline after so many failed exchanges in a row.
const MAX_FAILURES: u32 = 3;
/// Of so many probes of an offline device, one reads its whole first block and one a single tag, in case a different
/// device has taken its place.
const PROBE_ROUND: u32 = 8;
/// After a part of a block has gone unanswered, the whole blocks get this long before the next fence.
const FENCE_PAUSE: Duration = Duration::from_secs(4);

pub struct CommState {
    address: DeviceAddress,
    status: DeviceStatus,
    /// Failed exchanges in a row. Reads that were expected to fail do not start the count.
    failures: u32,
    /// The read that must come before anything else: to see whether the device is there, or as a fence.
    first_read: Option<Span>,
    probe_timer: ProbeTimer,
    known_good_read: Option<KnownGoodRead>,
    fences: Fences,
    next_fence: Instant,
    /// As it was planned, since a device that answers only whole blocks may have had it split.
    first_block: Option<Span>,
    /// It has answered a read of a part of a block. Some devices never do.
    answers_parts: bool,
}

/// A read that the device has answered.
#[derive(Clone, Copy)]
struct KnownGoodRead {
    span: Span,
    has_failed_since: bool,
}

#[derive(PartialEq, Eq)]
pub enum FencePlan {
    Next,
    /// A neighbour's reply could pass for the fence's just now, or the last fence has only just failed.
    Later,
    NoneHelps,
}

/// What choosing the next read takes.
pub struct CommContext<'a> {
    pub profile: &'a Profile,
    pub dialect: &'a dyn Dialect,
    pub poller: &'a Poller,
    pub unanswered: &'a Unanswered,
    pub now: Instant,
}

impl CommState {
    pub fn new(address: DeviceAddress, fences: Fences, blocks: &Blocks, now: Instant) -> Self {
        Self {
            address,
            status: DeviceStatus::Connecting,
            failures: 0,
            first_read: None,
            probe_timer: ProbeTimer::new(now),
            known_good_read: None,
            fences,
            next_fence: now,
            first_block: first_block(blocks),
            answers_parts: false,
        }
    }

    pub fn status(&self) -> DeviceStatus {
        self.status
    }

    /// Returns the status that it had before.
    pub fn set_status(&mut self, status: DeviceStatus) -> DeviceStatus {
        if status == DeviceStatus::Online && self.status != status {
            self.fences.try_all_again();
        }
        std::mem::replace(&mut self.status, status)
    }

    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub fn fences(&self) -> &Fences {
        &self.fences
    }

    /// The read that must come before anything else, and the earliest time for it.
    pub fn first_read(&self) -> Option<(Span, Instant)> {
        Some((self.first_read?, self.probe_timer.next()))
    }

    /// That of the read which must come first.
    pub fn priority(&self) -> Priority {
        match self.failures {
            _ if self.looks_dead() => Priority::Probe,
            // Until this fence is answered, the neighbours' replies are in doubt too.
            0 if !self.address.protocol.replies_name_their_sender() => Priority::Pinned,
            _ => Priority::Poll,
        }
    }

    /// Whether the next read will probably go unanswered too.
    fn looks_dead(&self) -> bool {
        self.failures >= if self.status == DeviceStatus::Online { 2 } else { 1 }
    }

    pub fn has_too_many_failures(&self) -> bool {
        self.failures >= MAX_FAILURES
    }

    pub fn take_answer(&mut self, turn: &Turn, answer: &Answer, context: &CommContext) {
        let span = turn.span();
        let poll = context.poller.blocks().get(span).map(|scheduled| scheduled.block.poll);
        match answer {
            Answer::Reply(Reply::Data(_)) => self
                .fences
                .answered(span, poll.is_some_and(|poll| poll != Poll::Demand)),
            Answer::Inconclusive(_) => return,
            Answer::Reply(_) | Answer::Doubtful | Answer::Missed(_) if self.first_read == Some(span) => {
                self.fences.failed(span);
            }
            Answer::Reply(_) | Answer::Doubtful | Answer::Missed(_) => {}
        }
        if !answer.shows_life() {
            return self.missed(turn, context);
        }
        self.failures = 0;
        self.first_read = None;
        self.probe_timer = ProbeTimer::new(context.now);
        match answer {
            Answer::Reply(Reply::Data(_)) => {
                self.answers_parts |= poll.is_none() && turn.request.write.is_none();
                self.remember_good_read(&turn.request, poll);
            }
            Answer::Doubtful if poll.is_some() && self.known_good_read.is_none() => {
                self.remember_good_read(&turn.request, poll);
                self.known_good_read
                    .iter_mut()
                    .for_each(|known| known.has_failed_since = true);
            }
            Answer::Reply(_) | Answer::Doubtful | Answer::Missed(_) | Answer::Inconclusive(_) => {}
        }
    }

    /// A reply has come after its timeout. The device is slow, or its request waited in a gateway, but it is there.
    pub fn heard_late_reply(&mut self) {
        if self.status == DeviceStatus::Online {
            self.failures = self.failures.min(1);
        }
    }

    /// Has the device asked something at once, if it is known to answer anything.
    pub fn ask_now(&mut self) {
        self.first_read = self.first_read.or(self.known_good_read.map(|read| read.span));
    }

    /// The port or connection has failed.
    pub fn cut_off(&mut self, now: Instant) {
        self.first_read = self.known_good_read.map(|read| read.span).or(self.first_block);
        self.failures = MAX_FAILURES;
        self.probe_timer = ProbeTimer::new(now);
    }

    /// Makes a fence the next read, if one would help.
    pub fn plan_fence(&mut self, unanswered: &Unanswered, now: Instant) -> FencePlan {
        let Some(fence) = self.best_fence(unanswered, false, now) else {
            return FencePlan::NoneHelps;
        };
        let is_clear = unanswered
            .reach(self.address, &self.address.read(fence), now)
            .clear_of_neighbours;
        self.first_read = Some(fence).filter(|_| is_clear && now >= self.next_fence);
        if self.first_read.is_some() {
            FencePlan::Next
        } else {
            FencePlan::Later
        }
    }

    /// The read whose reply would settle most of the device's unanswered requests.
    fn best_fence(&self, unanswered: &Unanswered, whole_blocks_only: bool, now: Instant) -> Option<Span> {
        let reach = |span: &Span| unanswered.reach(self.address, &self.address.read(*span), now);
        self.fences
            .usable(whole_blocks_only)
            .rev()
            .max_by_key(reach)
            .filter(|span| reach(span).settles > 0)
    }

    /// `poll` is that of the block that was read, if it was a whole one. Live values are preferred.
    fn remember_good_read(&mut self, request: &Request, poll: Option<Poll>) {
        let is_better = self
            .known_good_read
            .is_none_or(|known| known.has_failed_since && poll.is_some());
        let is_usable = request.write.is_none() && request.span.module == 0 && is_plain_read(request.span);
        if is_usable && (is_better || poll == Some(Poll::Fast)) {
            self.known_good_read = Some(KnownGoodRead {
                span: request.span,
                has_failed_since: false,
            });
        }
    }

    fn missed(&mut self, turn: &Turn, context: &CommContext) {
        if let Some(whole) = self.block_to_ask_instead(turn, context) {
            self.first_read = Some(whole);
            self.next_fence = context.now + FENCE_PAUSE;
            return;
        }
        if self.first_read.is_some() || !context.poller.is_probe(turn.span()) {
            self.failures = self.failures.saturating_add(1);
        }
        if let Some(known) = self
            .known_good_read
            .as_mut()
            .filter(|known| known.span == turn.request.span)
        {
            known.has_failed_since = true;
        }
        self.first_read = Some(self.read_after(&turn.request, context));
        if self.has_too_many_failures() {
            self.probe_timer.failed(turn.started);
        }
    }

    /// Silence on a part of a block is no failure of a device that has only ever answered whole ones.
    fn block_to_ask_instead(&self, turn: &Turn, context: &CommContext) -> Option<Span> {
        let is_whole = |span: &Span| context.poller.blocks().get(*span).is_some();
        let was_our_idea = self.first_read == Some(turn.span()) && !is_whole(&turn.span());
        let may_ignore_it = self.status == DeviceStatus::Online && !self.answers_parts;
        self.known_good_read
            .map(|known| known.span)
            .filter(is_whole)
            .filter(|_| was_our_idea && may_ignore_it)
    }

    /// What to ask after `failed` has gone unanswered.
    fn read_after(&self, failed: &Request, context: &CommContext) -> Span {
        // Its missing replies would cast doubt on its neighbours', so it is asked for something that they seldom are.
        let troubles_neighbours = self.looks_dead() && !self.address.protocol.replies_name_their_sender();
        let read = match self.known_good_read {
            _ if troubles_neighbours => None,
            None => self.read_of_a_stranger(failed),
            Some(known) if self.failures >= 2 => self.read_in_an_outage(known.span),
            Some(known) => self.read_after_one_loss(failed, known.span, context),
        };
        read.unwrap_or_else(|| self.smallest_read(failed, context))
    }

    /// For a device that has never answered. Some lack an address of the first block, and some answer only for a whole
    /// block, so the two are tried in turn.
    fn read_of_a_stranger(&self, failed: &Request) -> Option<Span> {
        let try_whole = self.has_too_many_failures() && !self.failures.is_multiple_of(2);
        try_whole.then(|| self.first_block.unwrap_or(failed.span))
    }

    fn read_in_an_outage(&self, known_good: Span) -> Option<Span> {
        match self.failures % PROBE_ROUND {
            0 => None,
            turn if turn == PROBE_ROUND / 2 => self.first_block.or(Some(known_good)),
            _ => Some(known_good),
        }
    }

    /// Never the same read again: the device may have stopped answering for only one of the block's addresses.
    fn read_after_one_loss(&self, failed: &Request, known_good: Span, context: &CommContext) -> Option<Span> {
        let blocks = context.poller.blocks();
        let is_proven = |span: &Span| {
            blocks
                .get(*span)
                .is_some_and(|block| block.health == BlockHealth::Answered)
        };
        let fence = self
            .best_fence(context.unanswered, true, context.now)
            .filter(|span| *span != failed.span);
        fence
            .filter(is_proven)
            .or((known_good != failed.span || failed.write.is_some()).then_some(known_good))
    }

    /// The dialect's probe, or else a single tag.
    fn smallest_read(&self, failed: &Request, context: &CommContext) -> Span {
        let is_online = self.status == DeviceStatus::Online;
        let one_tag = || {
            single_tag(
                context.poller.blocks(),
                context.profile,
                failed.span,
                is_online,
                self.failures,
            )
        };
        context.dialect.probe().or_else(one_tag).unwrap_or(failed.span)
    }
}
