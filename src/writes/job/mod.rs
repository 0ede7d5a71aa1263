//! A write as its line carries it out, one step at a time. No I/O, and no clock.
//!
//! No frame leaves before the queue has stored the write as `sent`: a job *asks*, and the queue *clears* it to send.

mod command;
mod reads;
mod target;
mod value;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tokio_modbus::ExceptionCode;

pub use reads::Reads;

use self::command::CommandJob;
use self::value::ValueJob;
use super::SendPermit;
use crate::config::DeviceConfig;
use crate::live::DeviceStatus;
use crate::model::{FaultKind, Kind, Moment, TagIndex, Value, WriteId, WriteState};
use crate::profile::{Profile, Values};
use crate::protocol::{Denial, Reply, Span};

/// How long a write from before a restart waits for its device, to be read back.
const RESUME_PATIENCE: Duration = Duration::from_secs(15);
/// How long a write may take to be read back while its device answers other requests.
const READ_BACK_PATIENCE: Duration = Duration::from_secs(120);
/// Noise can cause a refusal too, so the first is not final.
const MOST_PAGE_REFUSALS: u8 = 3;

/// What the queue hands to a line.
#[derive(Clone, Debug)]
pub struct Order {
    pub id: WriteId,
    pub tag: TagIndex,
    pub value: Value,
    /// A command or a hazardous value.
    pub urgent: bool,
    /// No frame leaves after this.
    pub deadline: Instant,
    /// What was read from this instant on counts as what the instrument holds.
    pub since: Instant,
    /// How often it may have been sent already, and what the instrument held before the first time.
    pub attempts: u8,
    pub previous: Option<Value>,
}

/// What a line tells the queue.
#[derive(Clone, Debug, PartialEq)]
pub enum Progress {
    /// Every check holds, and the instrument has this value. May the frame leave?
    Ready(WriteId, Option<Value>),
    Ended(WriteId, Ending),
    /// The line no longer has the device.
    Returned(WriteId),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ending {
    pub state: WriteState,
    pub previous: Option<Value>,
    pub detail: Option<String>,
}

impl WriteState {
    pub fn because(self, detail: impl Into<String>) -> Ending {
        Ending { state: self, previous: None, detail: Some(detail.into()) }
    }

    fn plainly(self) -> Ending {
        Ending { state: self, previous: None, detail: None }
    }
}

#[derive(Clone, Debug)]
pub struct Step {
    pub span: Span,
    pub action: Action,
    pub not_before: Instant,
    /// No other frame may come between this and the next, or between the last and this.
    pub leads_pair: bool,
    pub pinned: bool,
}

#[derive(Clone, Debug)]
pub enum Action {
    Read,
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
        Self { span, action, not_before: now, leads_pair: false, pinned: false }
    }
}

/// What is known of a rack's write assembly.
#[derive(Default)]
pub struct Assemblies {
    /// Tags that have followed a write through their word.
    proven: BTreeSet<TagIndex>,
    /// A tag did not follow its word, so the configured list is wrong.
    barred: bool,
}

/// A job's view of its device.
pub struct Surroundings<'a> {
    pub config: &'a DeviceConfig,
    pub status: DeviceStatus,
    pub module_absent: bool,
    pub module_ready: bool,
    pub values: &'a dyn Values,
    pub reads: &'a Reads,
    pub assemblies: &'a mut Assemblies,
    pub now: Moment,
}

enum Permit {
    None,
    Asked,
    Granted(SendPermit),
}

pub struct Job {
    pub order: Order,
    /// How often the instrument has refused to select the page that holds its tag.
    pub page_refusals: u8,
    permit: Permit,
    /// When its last frame left. `None` also for one that left before a restart.
    sent_at: Option<Instant>,
    taken_at: Instant,
    work: Work,
}

enum Work {
    Command(CommandJob),
    Value(ValueJob),
}

impl Job {
    pub fn new(order: Order, profile: &Profile, now: Instant) -> Self {
        let work = match profile.tag(order.tag).kind {
            Kind::Command => Work::Command(CommandJob::default()),
            Kind::Live | Kind::Setting => Work::Value(ValueJob::new(&order, profile, now)),
        };
        Self { order, page_refusals: 0, permit: Permit::None, sent_at: None, taken_at: now, work }
    }

    /// Whether a frame of it may have reached the instrument.
    pub fn has_begun(&self) -> bool {
        self.order.attempts > 0
    }

    /// Its next step, `None` while it waits, or how it has ended. It may be asked any number of times.
    pub fn next(&mut self, around: &mut Surroundings) -> Result<Option<Step>, Ending> {
        let next = self.advance(around);
        next.map_err(|ending| Ending { previous: ending.previous.or_else(|| self.order.previous.clone()), ..ending })
    }

    fn advance(&mut self, around: &mut Surroundings) -> Result<Option<Step>, Ending> {
        if let Work::Command(CommandJob { ending: Some(ending), .. })
        | Work::Value(ValueJob { ending: Some(ending), .. }) = &self.work
        {
            return Err(ending.clone());
        }
        self.may_go_on(around)?;
        if around.status != DeviceStatus::Online || !around.module_ready || matches!(self.permit, Permit::Asked) {
            return Ok(None);
        }
        let cleared = matches!(self.permit, Permit::Granted(_));
        match &mut self.work {
            Work::Command(job) => job.next(&self.order, cleared, around),
            Work::Value(job) => job.next(&mut self.order, cleared, around),
        }
        .map(Some)
    }

    fn may_go_on(&self, around: &Surroundings) -> Result<(), Ending> {
        let (now, online) = (around.now.instant, around.status == DeviceStatus::Online);
        let name = &around.config.profile.tag(self.order.tag).name;
        if self.has_begun() {
            let waited = now - self.sent_at.unwrap_or(self.taken_at);
            let lost = !online && (self.sent_at.is_some() || waited > RESUME_PATIENCE);
            return match self.work {
                _ if !lost && !around.module_absent && waited <= READ_BACK_PATIENCE => Ok(()),
                Work::Command(_) => Err(WriteState::Unknown.because("the device stopped answering partway through")),
                Work::Value(_) => {
                    Err(WriteState::Unknown.because(format!("it was sent, but {name} could not be read back")))
                }
            };
        }
        if now >= self.order.deadline {
            Err(expiry())
        } else if self.order.urgent && !online {
            Err(WriteState::Cancelled.because("its device went offline before it was sent"))
        } else if !around.config.may_write(self.order.tag) {
            Err(WriteState::Failed.because(format!("{name} is no longer in the device's writable list")))
        } else if self.page_refusals >= MOST_PAGE_REFUSALS {
            Err(WriteState::Failed.because(format!("the instrument refuses to select the page that holds {name}")))
        } else if around.module_absent {
            Err(WriteState::Failed.because(format!("the module that holds {name} is absent")))
        } else {
            Ok(())
        }
    }

    pub fn asked(&mut self) {
        self.permit = Permit::Asked;
    }

    pub fn clear_to_send(&mut self, permit: SendPermit) {
        self.permit = Permit::Granted(permit);
    }

    /// The permit for its [`Action::Write`], which from now on counts as sent.
    pub fn take_permit(&mut self) -> Option<SendPermit> {
        let Permit::Granted(permit) = std::mem::replace(&mut self.permit, Permit::None) else { return None };
        self.order.attempts = self.order.attempts.saturating_add(1);
        Some(permit)
    }

    /// Takes in how its last [`Action::Write`] fared.
    pub fn wrote(&mut self, outcome: &Result<Reply, FaultKind>, now: Instant) {
        self.sent_at = Some(now);
        match &mut self.work {
            Work::Command(job) => job.wrote(outcome),
            Work::Value(job) => job.wrote(&self.order, outcome, now),
        }
    }

    /// Its line is closing. An ordinary value goes back to the queue, to be read back if it was sent.
    pub fn abandon(self) -> Progress {
        let ending = match (self.order.urgent, self.has_begun()) {
            (false, _) => return Progress::Returned(self.order.id),
            (true, false) => WriteState::Cancelled.because("the gateway stopped or reloaded before it was sent"),
            (true, true) => WriteState::Unknown.because("the gateway stopped or reloaded while it was under way"),
        };
        Progress::Ended(self.order.id, ending)
    }
}

pub fn expiry() -> Ending {
    WriteState::Expired.because("its ttl ran out before it could be sent")
}

/// Whether the instrument has said no. Exception 5 is no refusal: it means "accepted, but this will take a while".
fn denial(outcome: &Result<Reply, FaultKind>) -> Option<Denial> {
    match outcome {
        Ok(Reply::Refused(denial)) if *denial != Denial::Exception(ExceptionCode::Acknowledge) => Some(*denial),
        _ => None,
    }
}
