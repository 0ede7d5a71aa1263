//! The writes under way on one device, and which of them gets a frame.

use std::time::{Duration, Instant};

use super::pacing::Pacing;
use crate::config::DeviceConfig;
use crate::live::DeviceStatus;
use crate::model::{Moment, Span, TagIndex, WriteId, WriteOrder, WriteProgress};
use crate::profile::Profile;
use crate::south::polled::dialect::Dialect;
use crate::south::polled::job::{
    Action, Delivery, IndirectRoute, Job, JobContext, NextStep, RecentReads, Step, TagsBySpan,
};
use crate::south::polled::poller::{Finding, Poller};
use crate::south::polled::turn::{Offer, Priority, Purpose, RateBudget};
use crate::writes::SendPermit;

/// Writes go first, but leave every third frame to the polls.
const MAX_FRAMES_IN_A_ROW: u8 = 2;
/// How long the device's next frame is kept free for a write that is waiting for its permit.
const PERMIT_WAIT: Duration = Duration::from_millis(200);

pub struct WriteJobs {
    jobs: Vec<ActiveJob>,
    reads: RecentReads,
    /// Made at the first write, so that a device that is only read pays nothing for them.
    tools: Option<JobTools>,
    /// By rate budget, the frames in a row that have served writes.
    frames_in_a_row: [u8; RateBudget::ALL.len()],
    reserved_until: Instant,
}

struct ActiveJob {
    job: Job,
    /// `None` while it waits.
    step: Option<Step>,
}

struct JobTools {
    tags: TagsBySpan,
    route: Option<Box<dyn IndirectRoute>>,
}

/// The state of the device, as far as its jobs depend on it.
pub struct DeviceView<'a> {
    pub config: &'a DeviceConfig,
    pub status: DeviceStatus,
    pub dialect: &'a dyn Dialect,
    pub poller: &'a Poller,
    pub pacing: &'a Pacing,
}

/// The tags that a write frame may have changed.
pub struct Touched {
    /// The span of the tag that took the write.
    pub span: Option<Span>,
    /// The tag that was asked for, and those that share an address with the one that took the write.
    pub changed: Vec<TagIndex>,
    /// Tags that the instrument resets along with it.
    pub reset: Vec<TagIndex>,
}

impl WriteJobs {
    pub fn new(now: Instant) -> Self {
        Self {
            jobs: Vec::new(),
            reads: RecentReads::default(),
            tools: None,
            frames_in_a_row: [0; 2],
            reserved_until: now,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Until then no poll may take the device's next frame.
    pub fn reserved_until(&self) -> Instant {
        self.reserved_until
    }

    pub fn had_last_frame(&self, budget: RateBudget) -> bool {
        self.frames_in_a_row[budget as usize] > 0
    }

    pub fn add(&mut self, order: WriteOrder, profile: &Profile, now: Instant) {
        let index = self.jobs.partition_point(|active| active.job.order.id < order.id);
        self.jobs.insert(
            index,
            ActiveJob {
                job: Job::new(order, profile, now),
                step: None,
            },
        );
    }

    pub fn grant(&mut self, permit: SendPermit, now: Instant) {
        if let Some(active) = self.find(permit.write()) {
            active.job.grant(permit);
            self.reserved_until = self.reserved_until.min(now);
        }
    }

    pub fn withdraw(&mut self, id: WriteId) {
        self.jobs.retain(|active| active.job.order.id != id);
    }

    /// Hands every write back to the queue, which decides what becomes of it.
    pub fn return_all(&mut self, progress: &mut Vec<WriteProgress>) {
        progress.extend(
            self.jobs
                .drain(..)
                .map(|active| WriteProgress::Returned(active.job.order.id)),
        );
    }

    /// Forgets what the indirect route has learnt, such as that it leads to the wrong tags.
    pub fn reset_route(&mut self) {
        self.tools = None;
    }

    /// Works out each job's next step, and reports those that have ended.
    pub fn review(&mut self, device: &DeviceView, now: Moment, progress: &mut Vec<WriteProgress>) {
        let profile = &device.config.profile;
        let JobTools { tags, route } = self.tools.get_or_insert_with(|| JobTools {
            tags: TagsBySpan::new(profile),
            route: device.dialect.indirect_route(profile),
        });
        let values = device.poller.decoder().newest_readings();
        let context = JobContext {
            config: device.config,
            status: device.status,
            module_status: &|module| device.poller.module_status(module),
            values: &*values,
            tags,
            reads: &self.reads,
            now,
        };
        let mut busy_tags = Vec::new();
        self.jobs.retain_mut(|ActiveJob { job, step }| {
            // Nothing may arrive after its record is final, so a job waits while a gateway may still hold its frame.
            let is_in_transit = device.pacing.is_in_transit(job.order.id, now.instant);
            // An urgent value never overtakes an older one for its own tag, which would then have the last word.
            let is_behind = busy_tags.contains(&job.order.tag);
            let must_wait = is_in_transit || is_behind && now.instant < job.order.deadline;
            *step = match if must_wait {
                NextStep::Wait
            } else {
                job.next(route, &context)
            } {
                NextStep::Step(next) if !is_behind => Some(next),
                NextStep::Step(_) | NextStep::Wait => None,
                NextStep::End(outcome) => {
                    progress.push(WriteProgress::Ended(job.order.id, outcome));
                    return false;
                }
            };
            busy_tags.push(job.order.tag);
            true
        });
    }

    /// The most urgent job's next frame, unless it is the turn of one of the `polls`, which are listed by rate budget.
    pub fn offer(
        &self,
        pacing: &Pacing,
        polls: &[Option<Offer>],
        needs_preparation: impl Fn(Span) -> bool,
        last_frame: Instant,
        now: Instant,
    ) -> Option<Offer> {
        let steps = self
            .jobs
            .iter()
            .filter_map(|active| Some((&active.job, active.step.as_ref()?)));
        let (job, step) =
            steps.min_by_key(|(job, step)| (!step.pinned, !job.order.urgent, job.has_begun(), job.order.id))?;
        let budget = RateBudget::of(step.span);
        let not_before = pacing
            .open_at(budget)
            .max(self.reserved_until)
            .max(step.not_before)
            .max(now);
        let is_pair = step.leads_pair || !matches!(step.action, Action::Ask { .. }) && needs_preparation(step.span);
        let frames = self.frames_in_a_row[budget as usize].saturating_add(1 + u8::from(is_pair));
        let poll_is_due = polls[budget as usize].is_some_and(|poll| poll.not_before <= not_before);
        let priority = match step.pinned {
            true => Priority::Pinned,
            false if poll_is_due && frames > MAX_FRAMES_IN_A_ROW => return None,
            false if job.order.urgent => Priority::UrgentWrite,
            false => Priority::Write,
        };
        Some(Offer {
            priority,
            not_before,
            waiting_since: job.order.since.max(last_frame),
            purpose: Purpose::Job(job.order.id),
        })
    }

    /// The job's next step, if that is a frame. If it must ask the queue for a permit first, it does that instead.
    pub fn begin(&mut self, id: WriteId, now: Instant, progress: &mut Vec<WriteProgress>) -> Option<Step> {
        let active = self.find(id)?;
        let Action::Ask { previous } = &active.step.as_ref()?.action else {
            return active.step.clone();
        };
        progress.push(WriteProgress::Ready {
            id,
            previous: previous.clone(),
            attempts: active.job.order.attempts,
        });
        active.job.asked();
        active.step = None;
        self.reserved_until = now + PERMIT_WAIT;
        None
    }

    pub fn take_permit(&mut self, id: WriteId) -> Option<SendPermit> {
        self.find(id)?.job.take_permit()
    }

    /// Counts any frame to the device. `served_a_write` is false for a poll, and for a read that is as good as one.
    pub fn count_frame(&mut self, budget: RateBudget, served_a_write: bool) {
        let frames = &mut self.frames_in_a_row[budget as usize];
        *frames = if served_a_write { frames.saturating_add(1) } else { 0 };
        self.reads.frame_passed();
    }

    pub fn waits_for(&self, span: Span) -> bool {
        self.jobs
            .iter()
            .any(|active| active.step.as_ref().is_some_and(|step| step.span == span))
    }

    pub fn take_read(&mut self, span: Span, finding: Finding, now: Instant) {
        match finding {
            Finding::Data(data) => self.reads.note(span, Some(data), now),
            Finding::Unreadable => self.reads.note(span, None, now),
            Finding::Nothing => {}
        }
    }

    pub fn forget_reads(&mut self) {
        self.reads.clear();
    }

    pub fn preparation_refused(&mut self, id: WriteId) {
        if let Some(ActiveJob { job, .. }) = self.find(id) {
            job.preparation_refusals = job.preparation_refusals.saturating_add(1);
        }
    }

    /// Takes in how a write frame fared. Returns what it may have changed, unless the device said that it did nothing.
    pub fn wrote(&mut self, id: WriteId, delivery: Delivery, profile: &Profile, now: Instant) -> Option<Touched> {
        self.reads.clear();
        let active = self.find(id)?;
        let Action::Write { tag: written, .. } = active.step.take()?.action else {
            return None;
        };
        active.job.wrote(delivery, now);
        let asked = active.job.order.tag;
        let tags = &self.tools.as_ref().filter(|_| !delivery.is_refused())?.tags;
        let span = profile.tag(written).wire().map(|wire| wire.span);
        let mut changed: Vec<_> = span.into_iter().flat_map(|span| tags.overlapping(span)).collect();
        let resets = profile.tag(written).writing.iter().flat_map(|writing| &writing.resets);
        let reset = resets.copied().filter(|tag| !changed.contains(tag)).collect();
        changed.push(asked);
        Some(Touched { span, changed, reset })
    }

    fn find(&mut self, id: WriteId) -> Option<&mut ActiveJob> {
        self.jobs.iter_mut().find(|active| active.job.order.id == id)
    }
}
