//! A value: check it against what the instrument holds now, send it, and read it back.

mod check;
mod read_back;
mod undo;

use std::time::{Duration, Instant};

use self::check::Inputs;
use self::read_back::ReadBack;
use self::undo::Undo;
use super::delivery::Delivery;
use super::route::{IndirectRoute, Obstacle, WriteFrame};
use super::target::Target;
use super::{Action, JobContext, NextStep, Step, WriteOrder, WriteOutcome, interrupted, resend};
use crate::model::{Backoff, FaultKind, WriteMode, WriteState};
use crate::profile::{Encoded, Profile};
use crate::south::protocol::DeviceException;

/// How long to leave an instrument alone that is not ready for the write.
const NOT_READY_PAUSE: Duration = Duration::from_secs(1);
/// The pauses after busy replies.
const BUSY_PAUSES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(4));

pub struct ValueJob {
    mode: WriteMode,
    inputs: Inputs,
    /// The job rests until then, and so only reads from this instant on show what the instrument holds.
    since: Instant,
    busy_pauses: Backoff,
    /// While the write is postponed: how it ends if no time is left for another try.
    postponed: Option<WriteOutcome>,
    /// The value as it was last encoded, and the frame that was last made of it.
    encoded: Option<Encoded>,
    frame: Option<WriteFrame>,
    stage: Stage,
}

enum Stage {
    Checking,
    /// It was sent before a restart or reload, and is read back as after a lost reply.
    Resuming,
    ReadingBack(ReadBack),
    /// The instrument said that it was busy, and did nothing.
    Busy(DeviceException),
    Undoing(Undo),
    Ended(WriteOutcome),
}

/// What a stage has decided.
enum Decision {
    Take(Step),
    Enter(Stage),
}

impl Decision {
    fn end(outcome: WriteOutcome) -> Self {
        Self::Enter(Stage::Ended(outcome))
    }
}

impl ValueJob {
    pub fn new(order: &WriteOrder, profile: &Profile, now: Instant) -> Self {
        let mode = profile.tag(order.tag).write_mode();
        let stage = if order.attempts > 0 {
            Stage::Resuming
        } else {
            Stage::Checking
        };
        Self {
            mode,
            inputs: Inputs::new(order, profile),
            since: now,
            busy_pauses: BUSY_PAUSES,
            postponed: None,
            encoded: None,
            frame: None,
            stage,
        }
    }

    pub fn outcome(&self) -> Option<&WriteOutcome> {
        if let Stage::Ended(outcome) = &self.stage {
            Some(outcome)
        } else {
            None
        }
    }

    /// How it ends if its ttl runs out while it is postponed.
    pub fn outcome_if_postponed(&self) -> Option<WriteOutcome> {
        self.postponed.clone()
    }

    /// How it ends if it cannot be read back.
    pub fn outcome_if_unread(&self, order: &WriteOrder, context: &JobContext) -> WriteOutcome {
        let name = &context.config.profile.tag(order.tag).name;
        match &self.stage {
            Stage::ReadingBack(ReadBack {
                delivery: refused @ Delivery::Refused(_),
                ..
            }) if order.attempts == 1 => refused.outcome(&order.value),
            Stage::Undoing(undo) => undo.given_up(),
            _ => WriteState::Unknown.because(format!("it was sent, but {name} could not be read back")),
        }
    }

    pub fn next(
        &mut self,
        order: &mut WriteOrder,
        route: &mut Option<Box<dyn IndirectRoute>>,
        context: &JobContext,
    ) -> NextStep {
        let now = context.now.instant;
        let step = loop {
            let decision = match &self.stage {
                Stage::Ended(outcome) => return NextStep::End(outcome.clone()),
                Stage::Checking | Stage::Resuming if self.mode == WriteMode::Once && order.attempts > 0 => {
                    Ok(Decision::end(interrupted()))
                }
                Stage::Checking => self.check(order, route.as_deref(), context),
                Stage::Resuming => self.resume(order, context),
                &Stage::ReadingBack(read_back) => self.read_back(read_back, order, route, context),
                &Stage::Busy(exception) => self.after_busy(exception, order, context),
                Stage::Undoing(undo) => Ok(undo.next(self.since, context)),
            };
            match decision {
                Ok(Decision::Take(step)) => break step,
                Ok(Decision::Enter(stage)) => self.stage = stage,
                Err(Obstacle::Unread(span)) => break Step::new(span, Action::Read, now),
                Err(Obstacle::NotJustRead(span)) => {
                    break Step {
                        leads_pair: true,
                        ..Step::new(span, Action::Read, now)
                    };
                }
                // Every read is out of date from here on, so the next round asks for one.
                Err(Obstacle::NotReady(reason)) => {
                    let expired = WriteState::Expired.because(format!("it could not be sent within its ttl: {reason}"));
                    if let Some(outcome) = self.postpone(expired, NOT_READY_PAUSE, order, now) {
                        self.stage = Stage::Ended(outcome);
                    }
                }
                Err(Obstacle::Fatal(outcome)) => self.stage = Stage::Ended(outcome),
            }
        };
        NextStep::Step(Step {
            not_before: self.since.max(now),
            ..step
        })
    }

    /// Takes in how its last write frame fared.
    pub fn wrote(&mut self, delivery: Delivery, now: Instant) {
        self.since = now;
        self.stage = match (&mut self.stage, delivery) {
            (Stage::Undoing(undo), _) => return undo.wrote(delivery),
            _ if self.mode == WriteMode::Once => Stage::Ended(delivery.outcome("it")),
            (_, Delivery::Busy(exception)) => Stage::Busy(exception),
            _ => Stage::ReadingBack(ReadBack::new(delivery, now)),
        };
    }

    fn resume(&mut self, order: &WriteOrder, context: &JobContext) -> Result<Decision, Obstacle> {
        self.encoded = Some(self.inputs.encode(order, context)?);
        let read_back = ReadBack::new(Delivery::Unanswered(FaultKind::Timeout), context.now.instant);
        Ok(Decision::Enter(Stage::ReadingBack(read_back)))
    }

    fn after_busy(
        &mut self,
        exception: DeviceException,
        order: &mut WriteOrder,
        context: &JobContext,
    ) -> Result<Decision, Obstacle> {
        let encoded = self.encoded()?;
        let target = Target::of(&context.config.profile, &encoded).map_err(Obstacle::Fatal)?;
        if let Some(why) = resend::never(order, target, context) {
            let detail = format!("the instrument refused {} with {exception}; {why}", order.value);
            return Ok(Decision::end(WriteState::Failed.because(detail)));
        }
        // That frame did nothing, so it is not one of the attempts.
        order.attempts = order.attempts.saturating_sub(1);
        let pause = self.busy_pauses.next_pause();
        let detail = format!("the instrument answered {exception} until no time was left within the ttl");
        let outcome = self.postpone(WriteState::Failed.because(detail), pause, order, context.now.instant);
        Ok(Decision::Enter(outcome.map_or(Stage::Checking, Stage::Ended)))
    }

    /// Pauses the job. Gives `outcome` back if nothing has been written, and the ttl will have run out by then.
    fn postpone(
        &mut self,
        outcome: WriteOutcome,
        pause: Duration,
        order: &WriteOrder,
        now: Instant,
    ) -> Option<WriteOutcome> {
        self.since = now + pause;
        self.postponed = Some(outcome);
        self.postponed
            .clone()
            .filter(|_| order.attempts == 0 && self.since >= order.deadline)
    }

    fn encoded(&self) -> Result<Encoded, Obstacle> {
        let lost = || WriteState::Unknown.because("it was sent, but the gateway no longer knows with what data");
        self.encoded.clone().ok_or_else(|| Obstacle::Fatal(lost()))
    }
}
