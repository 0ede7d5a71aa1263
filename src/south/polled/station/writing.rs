//! A station's write jobs: when each gets a frame, and what a write does to the tags around it.

mod assembly;

use std::time::{Duration, Instant};

use self::assembly::WriteAssembly;
use super::agenda::lane;
use super::slots::Standing;
use super::{Class, Intent, Offer, Outcome, Station};
use crate::model::{Moment, Quality, Space, Span, TagIndex, WriteId, WriteOrder, WriteProgress};
use crate::profile::Poll;
use crate::south::polled::job::{
    Action, Delivery, IndirectRoute, Job, JobContext, ModuleStatus, Next, Reads, Step, TagPlaces,
};
use crate::south::polled::plan::Block;
use crate::writes::SendPermit;

/// Writes go first, but leave every third frame to the polls.
const MAX_FRAMES_IN_A_ROW: u8 = 2;
/// How long a device's next frame is kept for a write whose record is being stored.
const HOLD: Duration = Duration::from_millis(200);
/// In bytes.
const MAX_CHART_READ: u16 = 64;

pub struct Desk {
    /// Each with its next step, if it has one just now.
    jobs: Vec<(Job, Option<Step>)>,
    pub reads: Reads,
    /// Made at the first write, so that a device that is only read pays nothing for them.
    places: Option<TagPlaces>,
    route: Option<Box<dyn IndirectRoute>>,
    /// By lane, the frames in a row that served writes.
    pub streaks: [u8; 2],
    pub held_until: Instant,
}

impl Desk {
    pub fn new(now: Instant) -> Self {
        Self { jobs: Vec::new(), reads: Reads::default(), places: None, route: None, streaks: [0; 2], held_until: now }
    }

    /// `poll` is that of the block that the frame was about. A job's read of live tags is as good as their poll.
    pub fn note_frame(&mut self, lane: usize, for_job: bool, is_read: bool, poll: Option<Poll>) {
        let polled = !for_job || is_read && poll == Some(Poll::Fast);
        self.streaks[lane] = if polled { 0 } else { self.streaks[lane].saturating_add(1) };
        self.reads.frame_passed();
    }

    pub fn wants(&self, span: Span) -> bool {
        self.jobs.iter().any(|(_, step)| step.as_ref().is_some_and(|step| step.span == span))
    }

    pub fn take_permit(&mut self, id: WriteId) -> Option<SendPermit> {
        self.find(id)?.0.take_permit()
    }

    pub fn page_refused(&mut self, id: WriteId) {
        if let Some((job, _)) = self.find(id) {
            job.page_refusals = job.page_refusals.saturating_add(1);
        }
    }

    fn find(&mut self, id: WriteId) -> Option<&mut (Job, Option<Step>)> {
        self.jobs.iter_mut().find(|(job, _)| job.order.id == id)
    }
}

impl Station {
    pub fn has_jobs(&self) -> bool {
        !self.desk.jobs.is_empty()
    }

    pub fn take_order(&mut self, order: WriteOrder, now: Instant) {
        self.desk.jobs.push((Job::new(order, self.device.profile(), now), None));
    }

    /// Somebody wants to write this tag, and cannot until what its checks need has been read.
    pub fn prepare_write(&mut self, tag: TagIndex) {
        let profile = self.device.profile();
        self.agenda.read_first(profile, &profile.write_inputs(tag));
    }

    /// The write's record says `sent`, so its frame may leave.
    pub fn clear_to_send(&mut self, permit: SendPermit, now: Instant) {
        if let Some((job, _)) = self.desk.find(permit.write()) {
            job.clear_to_send(permit);
            self.desk.held_until = self.desk.held_until.min(now);
        }
    }

    /// The queue withdraws only what it has not cleared.
    pub fn withdraw(&mut self, id: WriteId) {
        self.desk.jobs.retain(|(job, _)| job.order.id != id);
    }

    pub fn allow_assembly_writes(&mut self) {
        self.desk.route = None;
    }

    /// The station is closing.
    pub fn abandon_jobs(&mut self, progress: &mut Vec<WriteProgress>) {
        progress.extend(self.desk.jobs.drain(..).map(|(job, _)| job.abandon()));
    }

    /// Works out each job's next step, and reports those that have ended.
    pub fn review_jobs(&mut self, now: Moment, progress: &mut Vec<WriteProgress>) {
        let Desk { jobs, reads, places, route, .. } = &mut self.desk;
        if jobs.is_empty() {
            return;
        }
        let profile = self.device.profile();
        let route = route.get_or_insert_with(|| Box::new(WriteAssembly::new(profile)));
        let values = self.image.newest_readings();
        let context = JobContext {
            config: &self.device.config,
            status: self.contact.status,
            module_status: &|module| match self.slots.standing(module) {
                _ if self.slots.is_ready(module) => ModuleStatus::Ready,
                Standing::Right | Standing::Unchecked => ModuleStatus::Unchecked,
                Standing::Wrong | Standing::Silent | Standing::Blank => ModuleStatus::Absent,
            },
            values: &*values,
            places: places.get_or_insert_with(|| TagPlaces::new(profile)),
            reads,
            now,
        };
        // An urgent value overtakes ordinary ones, but never one for its own tag: the older would then have the last word.
        jobs.sort_by_key(|(job, _)| job.order.id);
        let mut busy_tags = Vec::new();
        jobs.retain_mut(|(job, step)| {
            // Nothing may arrive after its record is final, so a job waits while a gateway may still hold its frame.
            let is_in_transit = self.gates.write_in_transit(now.instant) == Some(job.order.id);
            let is_behind = busy_tags.contains(&job.order.tag);
            let next = if is_in_transit || is_behind && now.instant < job.order.deadline {
                Next::Wait
            } else {
                job.next(&mut **route, &context)
            };
            *step = match next {
                Next::Step(next) if !is_behind => Some(next),
                Next::Step(_) | Next::Wait => None,
                Next::End(ending) => {
                    progress.push(WriteProgress::Ended(job.order.id, ending));
                    return false;
                }
            };
            busy_tags.push(job.order.tag);
            true
        });
        if jobs.is_empty() {
            self.image.end_expected_change();
        }
    }

    /// The most urgent job's next frame, unless one of these `polls` has the right to that frame.
    pub(super) fn job_offer(&self, now: Instant, polls: [Option<Offer>; 2]) -> Option<Offer> {
        let steps = self.desk.jobs.iter().filter_map(|(job, step)| Some((job, step.as_ref()?)));
        let (job, step) =
            steps.min_by_key(|(job, step)| (!step.pinned, !job.order.urgent, job.has_begun(), job.order.id))?;
        let at = self.gates.open_at(step.span).max(self.desk.held_until).max(step.not_before).max(now);
        let paged = matches!(step.span.space, Space::Code { page: Some(_), .. });
        let frames = 1 + u8::from(step.leads_pair || paged && !matches!(step.action, Action::Ask { .. }));
        let lane = lane(step.span);
        let poll_first = polls[lane].is_some_and(|poll| poll.at <= at)
            && self.desk.streaks[lane].saturating_add(frames) > MAX_FRAMES_IN_A_ROW;
        let class = match (step.pinned, job.order.urgent) {
            (true, _) => Class::Pinned,
            _ if poll_first => return None,
            (false, true) => Class::Command,
            (false, false) => Class::Write,
        };
        Some(Offer { class, at, since: job.order.since.max(self.last_frame), intent: Intent::Job(job.order.id) })
    }

    /// The span, data and rest of the job's next frame. `None` if the job must first ask the queue.
    pub(super) fn job_frame(
        &mut self,
        id: WriteId,
        now: Instant,
        progress: &mut Vec<WriteProgress>,
    ) -> Option<(Span, Option<Vec<u8>>, Duration)> {
        let (job, step) = self.desk.find(id)?;
        let Step { span, action, .. } = step.clone()?;
        match action {
            Action::Read => Some((self.block_to_read(span).map_or(span, |block| block.span), None, Duration::ZERO)),
            Action::Write { data, rest, .. } => Some((span, Some(data), rest)),
            Action::Ask { previous } => {
                job.asked();
                *step = None;
                progress.push(WriteProgress::Ready(id, previous));
                self.desk.held_until = now + HOLD;
                None
            }
        }
    }

    /// What a job reads to learn one place: its whole block, which is as good as a poll, unless that is a long chart.
    pub(super) fn block_to_read(&mut self, place: Span) -> Option<Block> {
        let block = &self.agenda.covering(place)?.block;
        if !matches!(place.space, Space::ByteTable(_)) || block.span.count <= MAX_CHART_READ {
            return Some(block.clone());
        }
        let profile = self.device.profile();
        let lies_there = |tag: &TagIndex| profile.tag(*tag).wire().is_some_and(|wire| place.covers(wire.place));
        Some(Block { span: place, tags: block.tags.iter().copied().filter(lies_there).collect(), ..*block })
    }

    pub(super) fn settle_write(&mut self, id: WriteId, span: Span, outcome: &Outcome, now: Moment) {
        self.desk.reads.clear();
        let Some((job, step)) = self.desk.find(id) else { return };
        let Some(Step { action: Action::Write { tag, .. }, .. }) = step.take() else { return };
        let delivery = Delivery::of(outcome);
        job.wrote(delivery, now.instant);
        let asked = job.order.tag;
        if !delivery.is_refused() {
            self.expect_changes(asked, tag);
        }
        if outcome.is_err() {
            self.doubt_module(span.module, now);
        }
    }

    /// Whatever else the write may have changed is read again, and makes no `setting_changed` event.
    fn expect_changes(&mut self, asked: TagIndex, written: TagIndex) {
        let profile = self.device.config.profile.clone();
        let place = profile.tag(written).wire().map(|wire| wire.place);
        let places = self.desk.places.get_or_insert_with(|| TagPlaces::new(&profile));
        let mut changed: Vec<_> = place.into_iter().flat_map(|place| places.overlapping(place)).collect();
        let resets = profile.tag(written).writing.iter().flat_map(|writing| &writing.resets).copied();
        let resets: Vec<_> = resets.filter(|tag| !changed.contains(tag)).collect();
        changed.extend(resets.iter().chain([&asked]));
        self.image.expect_change(changed.clone());
        self.image.forget(resets.into_iter().filter(|tag| profile.tag(*tag).wire().is_some()), Quality::Unread);
        // The job reads its own block back.
        if let Some(own) = place.and_then(|place| self.block_to_read(place)) {
            changed.retain(|tag| !own.tags.contains(tag));
        }
        self.image.wanted.extend(changed);
    }
}
