//! A write as its bus carries it out, one step at a time. No I/O, and no clock.
//!
//! No frame leaves before the queue has stored the write as `sent`: a job *asks*, and the queue grants a permit.

mod command;
mod delivery;
mod recent_reads;
mod resend;
mod route;
mod span_map;
mod target;
mod value;

use std::time::{Duration, Instant};

pub use delivery::Delivery;
pub use recent_reads::{RecentReads, Seen};
pub use route::{IndirectRoute, Misdirection, Obstacle, UnseenWrite, WriteFrame};
pub use span_map::TagsBySpan;
pub use target::Target;

use self::command::CommandJob;
use self::value::ValueJob;
use crate::config::DeviceConfig;
use crate::live::DeviceStatus;
use crate::model::{Kind, Moment, Span, TagIndex, Value, WriteOrder, WriteOutcome, WriteState};
use crate::profile::{Profile, Values};
use crate::writes::SendPermit;

/// How long a write from before a restart waits for its device, to be read back.
const RESUME_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a write may take to be read back while its device answers other requests.
const READ_BACK_TIMEOUT: Duration = Duration::from_secs(120);
/// Noise can cause a refusal too, so the first is not final.
const MAX_PREPARATION_REFUSALS: u8 = 3;

#[derive(Clone, Debug)]
pub struct Step {
    pub span: Span,
    pub action: Action,
    pub not_before: Instant,
    /// The next step will be pinned to this one.
    pub leads_pair: bool,
    /// No other frame may come between the last one and this.
    pub pinned: bool,
}

#[derive(Clone, Debug)]
pub enum Action {
    Read,
    /// Ask the queue for a permit. `previous` is what the instrument holds.
    Ask {
        previous: Option<Value>,
    },
    /// `tag` is the one that takes the write; `rest` is the silence after the reply.
    Write {
        tag: TagIndex,
        data: Vec<u8>,
        rest: Duration,
    },
}

impl Step {
    fn new(span: Span, action: Action, now: Instant) -> Self {
        Self {
            span,
            action,
            not_before: now,
            leads_pair: false,
            pinned: false,
        }
    }

    fn write(tag: TagIndex, frame: &WriteFrame, now: Instant) -> Self {
        let action = Action::Write {
            tag,
            data: frame.data.clone(),
            rest: Duration::ZERO,
        };
        Self {
            pinned: frame.pinned,
            ..Self::new(frame.span, action, now)
        }
    }
}

/// What a job needs next.
pub enum NextStep {
    Step(Step),
    /// It waits for its device, its module or its permit.
    Wait,
    End(WriteOutcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModuleStatus {
    Ready,
    /// It has yet to show that it is the right one.
    Unchecked,
    Absent,
}

/// A job's view of its device.
pub struct JobContext<'a> {
    pub config: &'a DeviceConfig,
    pub status: DeviceStatus,
    /// By the module's number. 0 is the device itself.
    pub module_status: &'a dyn Fn(u8) -> ModuleStatus,
    pub values: &'a dyn Values,
    pub tags: &'a TagsBySpan,
    pub reads: &'a RecentReads,
    pub now: Moment,
}

enum Permit {
    None,
    Asked,
    Granted(SendPermit),
}

pub struct Job {
    pub order: WriteOrder,
    /// How often the instrument has refused the frame that prepares its own, such as the choice of a page.
    pub preparation_refusals: u8,
    permit: Permit,
    /// When its last frame left. `None` also for one that left before a restart.
    sent_at: Option<Instant>,
    taken_at: Instant,
    work: Work,
}

enum Work {
    Command(CommandJob),
    Value(Box<ValueJob>),
}

impl Job {
    pub fn new(order: WriteOrder, profile: &Profile, now: Instant) -> Self {
        let work = match profile.tag(order.tag).kind {
            Kind::Command => Work::Command(CommandJob::default()),
            Kind::Live | Kind::Setting => Work::Value(Box::new(ValueJob::new(&order, profile, now))),
        };
        Self {
            order,
            preparation_refusals: 0,
            permit: Permit::None,
            sent_at: None,
            taken_at: now,
            work,
        }
    }

    /// Whether the instrument may have carried out a frame of it.
    pub fn has_begun(&self) -> bool {
        self.order.attempts > 0
    }

    /// It may be asked any number of times.
    pub fn next(&mut self, route: &mut Option<Box<dyn IndirectRoute>>, context: &JobContext) -> NextStep {
        let next = self.advance(route, context);
        let previous = || self.order.previous.clone();
        match next {
            NextStep::End(outcome) => NextStep::End(WriteOutcome {
                previous: outcome.previous.or_else(previous),
                ..outcome
            }),
            // Every write frame needs a permit of its own, whatever it is for.
            NextStep::Step(
                step @ Step {
                    action: Action::Write { .. },
                    ..
                },
            ) if !matches!(self.permit, Permit::Granted(_)) => NextStep::Step(Step {
                action: Action::Ask { previous: previous() },
                ..step
            }),
            NextStep::Step(_) | NextStep::Wait => next,
        }
    }

    fn advance(&mut self, route: &mut Option<Box<dyn IndirectRoute>>, context: &JobContext) -> NextStep {
        let module = (context.module_status)(context.config.profile.tag(self.order.tag).module());
        let outcome = match &self.work {
            Work::Command(job) => job.outcome(),
            Work::Value(job) => job.outcome(),
        };
        let given_up = || match self.has_begun() {
            true => self.reason_to_stop_waiting(module, context),
            false => self.reason_not_to_begin(module, context),
        };
        if let Some(outcome) = outcome.cloned().or_else(given_up) {
            return NextStep::End(outcome);
        }
        let is_reachable = context.status == DeviceStatus::Online && module == ModuleStatus::Ready;
        match &mut self.work {
            _ if !is_reachable || matches!(self.permit, Permit::Asked) => NextStep::Wait,
            Work::Command(job) => job
                .next(&self.order, context)
                .map_or_else(NextStep::End, NextStep::Step),
            Work::Value(job) => job.next(&mut self.order, route, context),
        }
    }

    fn reason_to_stop_waiting(&self, module: ModuleStatus, context: &JobContext) -> Option<WriteOutcome> {
        let waited = context.now.instant - self.sent_at.unwrap_or(self.taken_at);
        let is_lost = context.status != DeviceStatus::Online && (self.sent_at.is_some() || waited > RESUME_TIMEOUT);
        (is_lost || module == ModuleStatus::Absent || waited > READ_BACK_TIMEOUT).then(|| match &self.work {
            Work::Command(_) => WriteState::Unknown.because("the device stopped answering partway through"),
            Work::Value(job) => job.outcome_if_unread(&self.order, context),
        })
    }

    fn reason_not_to_begin(&self, module: ModuleStatus, context: &JobContext) -> Option<WriteOutcome> {
        let name = &context.config.profile.tag(self.order.tag).name;
        Some(if context.now.instant >= self.order.deadline {
            match &self.work {
                Work::Command(_) => WriteOutcome::expired(),
                Work::Value(job) => job.outcome_if_postponed().unwrap_or_else(WriteOutcome::expired),
            }
        } else if self.order.urgent && context.status != DeviceStatus::Online {
            WriteState::Cancelled.because("its device went offline before it was sent")
        } else if !context.config.may_write(self.order.tag) {
            WriteState::Failed.because(format!("{name} is no longer in the device's writable list"))
        } else if self.preparation_refusals >= MAX_PREPARATION_REFUSALS {
            WriteState::Failed.because(format!("the instrument refuses to select the page that holds {name}"))
        } else if module == ModuleStatus::Absent {
            WriteState::Failed.because(format!("the module that holds {name} is absent"))
        } else {
            return None;
        })
    }

    pub fn asked(&mut self) {
        self.permit = Permit::Asked;
    }

    pub fn grant(&mut self, permit: SendPermit) {
        self.permit = Permit::Granted(permit);
    }

    /// The permit for its [`Action::Write`], which from now on counts as sent.
    pub fn take_permit(&mut self) -> Option<SendPermit> {
        let Permit::Granted(permit) = std::mem::replace(&mut self.permit, Permit::None) else {
            return None;
        };
        self.order.attempts = self.order.attempts.saturating_add(1);
        Some(permit)
    }

    /// Takes in how its last [`Action::Write`] fared.
    pub fn wrote(&mut self, delivery: Delivery, now: Instant) {
        self.sent_at = Some(now);
        match &mut self.work {
            Work::Command(job) => job.wrote(delivery),
            Work::Value(job) => job.wrote(delivery, now),
        }
    }
}

/// For what is never repeated, if nothing tells what became of its frame.
fn interrupted() -> WriteOutcome {
    WriteState::Unknown.because("it was interrupted after it had begun; it is never repeated, so check the instrument")
}
