//! A command: its frames, each sent once and never again.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::{Action, Delivery, JobContext, Step, WriteOrder, WriteOutcome, interrupted};
use crate::model::WriteState;
use crate::profile::{ClockField, Payload, Route};

#[derive(Default)]
pub struct CommandJob {
    outcome: Option<WriteOutcome>,
    acknowledged: usize,
    frames: usize,
    /// Read once, so that the fields of a clock agree with each other.
    local_time: Option<DateTime>,
}

impl CommandJob {
    pub fn outcome(&self) -> Option<&WriteOutcome> {
        self.outcome.as_ref()
    }

    pub fn next(&mut self, order: &WriteOrder, context: &JobContext) -> Result<Step, WriteOutcome> {
        let writing = context.config.profile.tag(order.tag).writing.as_deref();
        let unfit = || WriteState::Failed.because("its profile gives this command nothing that can be sent");
        let Some(Route::Frames(frames, rest)) = writing.map(|writing| &writing.route) else {
            return Err(unfit());
        };
        let frame = frames.get(self.acknowledged).ok_or_else(unfit)?;
        self.frames = frames.len();
        if usize::from(order.attempts) > self.acknowledged {
            return Err(interrupted());
        }
        let number = match frame.payload {
            Payload::Empty => None,
            Payload::Fixed(number) => Some(number),
            Payload::Clock(field) => {
                let now = || TimeZone::system().to_datetime(context.now.time.timestamp());
                let time = self.local_time.filter(|_| self.acknowledged > 0).unwrap_or_else(now);
                if time.year() < 2000 {
                    return Err(WriteState::Failed.because("the gateway's own clock is not set"));
                }
                self.local_time = Some(time);
                Some(clock_field(time, field))
            }
        };
        let raw = number
            .map(|number| frame.coding.raw_of_count(number.into(), 0).ok_or_else(unfit))
            .transpose()?;
        let data = raw.map(|raw| frame.coding.store(frame.span, raw)).unwrap_or_default();
        let rest = if self.acknowledged + 1 == frames.len() {
            *rest
        } else {
            Duration::ZERO
        };
        Ok(Step::new(
            frame.span,
            Action::Write {
                tag: order.tag,
                data,
                rest,
            },
            context.now.instant,
        ))
    }

    pub fn wrote(&mut self, delivery: Delivery) {
        let number = self.acknowledged + 1;
        self.acknowledged += usize::from(delivery.is_accepted());
        if delivery.is_accepted() && number < self.frames {
            return;
        }
        let mut outcome = match self.frames {
            1 => delivery.outcome("it"),
            frames => delivery.outcome(format!("frame {number} of {frames}")),
        };
        if let Some(detail) = outcome.detail.as_mut().filter(|_| number > 1) {
            *detail += "; the frames before it were carried out";
        }
        self.outcome = Some(outcome);
    }
}

fn clock_field(time: DateTime, field: ClockField) -> i64 {
    match field {
        ClockField::Year => (time.year() % 100).into(),
        ClockField::Month => time.month().into(),
        ClockField::Day => time.day().into(),
        ClockField::Weekday => time.weekday().to_monday_one_offset().into(),
        ClockField::Hour => time.hour().into(),
        ClockField::Minute => time.minute().into(),
        ClockField::Second => time.second().into(),
    }
}
