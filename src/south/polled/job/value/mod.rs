//! A value: check it against what the instrument holds now, send it, and read it back.

mod check;
mod read_back;
mod undo;

use std::time::{Duration, Instant};

use self::check::Inputs;
use self::read_back::ReadBack;
use self::undo::Undo;
use super::delivery::Delivery;
use super::route::{Frame, IndirectRoute, Obstacle};
use super::target::Target;
use super::{Action, JobContext, Next, Step, WriteOrder, WriteOutcome, interrupted, resend};
use crate::model::{FaultKind, WriteMode, WriteState};
use crate::profile::{Encoded, Profile};
use crate::south::protocol::DeviceException;

/// How long to leave an instrument alone that is not ready for the write.
const NOT_READY_PAUSE: Duration = Duration::from_secs(1);
/// The pause after a busy reply doubles each time, up to the maximum.
const FIRST_BUSY_PAUSE: Duration = Duration::from_millis(250);
const MAX_BUSY_PAUSE: Duration = Duration::from_secs(4);

pub struct ValueJob {
    mode: WriteMode,
    inputs: Inputs,
    /// Only reads from this instant on show what the instrument holds. No frame leaves before it.
    since: Instant,
    busy_pause: Duration,
    /// While the instrument puts the write off: how that ends if no time is left for another try.
    put_off: Option<WriteOutcome>,
    /// The value as it was last encoded, and the frame that was last made of it.
    encoded: Option<Encoded>,
    frame: Option<Frame>,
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
    fn end(ending: WriteOutcome) -> Self {
        Self::Enter(Stage::Ended(ending))
    }
}

impl ValueJob {
    pub fn new(order: &WriteOrder, profile: &Profile, now: Instant) -> Self {
        let mode = profile.tag(order.tag).write_mode();
        let stage = if order.attempts > 0 { Stage::Resuming } else { Stage::Checking };
        Self {
            mode,
            inputs: Inputs::new(order, profile),
            since: now,
            busy_pause: FIRST_BUSY_PAUSE,
            put_off: None,
            encoded: None,
            frame: None,
            stage,
        }
    }

    pub fn ending(&self) -> Option<&WriteOutcome> {
        if let Stage::Ended(ending) = &self.stage { Some(ending) } else { None }
    }

    /// How it ends if its ttl runs out while the instrument is putting it off.
    pub fn ending_if_put_off(&self) -> Option<WriteOutcome> {
        self.put_off.clone()
    }

    /// How it ends if it cannot be read back.
    pub fn ending_if_unread(&self, order: &WriteOrder, context: &JobContext) -> WriteOutcome {
        let name = &context.config.profile.tag(order.tag).name;
        match &self.stage {
            Stage::ReadingBack(ReadBack { delivery: refused @ Delivery::Refused(_), .. }) if order.attempts == 1 => {
                refused.ending(&order.value)
            }
            Stage::Undoing(undo) => undo.given_up(),
            _ => WriteState::Unknown.because(format!("it was sent, but {name} could not be read back")),
        }
    }

    pub fn next(&mut self, order: &mut WriteOrder, route: &mut dyn IndirectRoute, context: &JobContext) -> Next {
        let now = context.now.instant;
        let step = loop {
            let decision = match &self.stage {
                Stage::Ended(ending) => return Next::End(ending.clone()),
                Stage::Checking | Stage::Resuming if self.mode == WriteMode::Once && order.attempts > 0 => {
                    Ok(Decision::end(interrupted()))
                }
                Stage::Checking => self.check(order, route, context),
                Stage::Resuming => self.resume(order, context),
                &Stage::ReadingBack(read_back) => self.read_back(read_back, order, route, context),
                &Stage::Busy(exception) => self.after_busy(exception, order, context),
                Stage::Undoing(undo) => Ok(undo.next(self.since, context)),
            };
            match decision {
                Ok(Decision::Take(step)) => break step,
                Ok(Decision::Enter(stage)) => self.stage = stage,
                Err(Obstacle::Unread(place)) => break Step::new(place, Action::Read, now),
                Err(Obstacle::NotJustRead(place)) => {
                    break Step { leads_pair: true, ..Step::new(place, Action::Read, now) };
                }
                // Every read is out of date from here on, so the next round asks for one.
                Err(Obstacle::NotReady(reason)) => {
                    let expired = WriteState::Expired.because(format!("it could not be sent within its ttl: {reason}"));
                    if let Some(ending) = self.put_off(expired, NOT_READY_PAUSE, order, now) {
                        self.stage = Stage::Ended(ending);
                    }
                }
                Err(Obstacle::Fatal(ending)) => self.stage = Stage::Ended(ending),
            }
        };
        Next::Step(Step { not_before: self.since.max(now), ..step })
    }

    /// Takes in how its last write frame fared.
    pub fn wrote(&mut self, delivery: Delivery, now: Instant) {
        self.since = now;
        self.stage = match (&mut self.stage, delivery) {
            (Stage::Undoing(undo), _) => return undo.wrote(delivery),
            _ if self.mode == WriteMode::Once => Stage::Ended(delivery.ending("it")),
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
        let pause = self.busy_pause;
        self.busy_pause = MAX_BUSY_PAUSE.min(pause * 2);
        let detail = format!("the instrument answered {exception} until no time was left within the ttl");
        let ending = self.put_off(WriteState::Failed.because(detail), pause, order, context.now.instant);
        Ok(Decision::Enter(ending.map_or(Stage::Checking, Stage::Ended)))
    }

    /// Pauses the job. Gives `ending` back if nothing has been written, and the ttl will have run out by then.
    fn put_off(
        &mut self,
        ending: WriteOutcome,
        pause: Duration,
        order: &WriteOrder,
        now: Instant,
    ) -> Option<WriteOutcome> {
        self.since = now + pause;
        self.put_off = Some(ending);
        self.put_off.clone().filter(|_| order.attempts == 0 && self.since >= order.deadline)
    }

    fn encoded(&self) -> Result<Encoded, Obstacle> {
        let lost = || WriteState::Unknown.because("it was sent, but the gateway no longer knows with what data");
        self.encoded.clone().ok_or_else(|| Obstacle::Fatal(lost()))
    }
}
