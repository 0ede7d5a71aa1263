//! After a value was sent: what the instrument holds decides how the write ends.

use std::time::{Duration, Instant};

use super::undo::Undo;
use super::{Decision, Stage, ValueJob};
use crate::model::{Span, WriteMode, WriteOrder, WriteOutcome, WriteState};
use crate::south::polled::job::delivery::Delivery;
use crate::south::polled::job::recent_reads::Seen;
use crate::south::polled::job::route::{IndirectRoute, Obstacle, UnseenWrite};
use crate::south::polled::job::target::Target;
use crate::south::polled::job::{JobContext, resend};

/// Some devices show a new value only a moment after they have accepted it.
const REREAD_PAUSE: Duration = Duration::from_millis(250);
/// How long a value may take to show after the instrument has said that it needs time.
const IN_PROGRESS_TIMEOUT: Duration = Duration::from_secs(10);
/// How much longer the last read may take. An instrument that is at work may refuse reads too.
const LAST_READ_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct ReadBack {
    pub delivery: Delivery,
    sent_at: Instant,
    /// Reads that have not shown the value, apart from the latest.
    misses: u8,
}

impl ReadBack {
    pub fn new(delivery: Delivery, now: Instant) -> Self {
        Self {
            delivery,
            sent_at: now,
            misses: 0,
        }
    }

    /// Whether the value may still show, although a read from `since` on did not have it.
    fn is_worth_rereading(self, since: Instant, is_indirect: bool) -> bool {
        match self.delivery {
            Delivery::InProgress(_) => since < self.sent_at + IN_PROGRESS_TIMEOUT,
            Delivery::Busy(_) | Delivery::Refused(_) => false,
            // An indirect route takes longer to pass the value on.
            Delivery::Accepted | Delivery::Uncertain(_) | Delivery::Unanswered(_) => {
                self.misses < 1 + u8::from(is_indirect)
            }
        }
    }

    fn is_overdue(self, now: Instant) -> bool {
        matches!(self.delivery, Delivery::InProgress(_)) && now > self.sent_at + IN_PROGRESS_TIMEOUT + LAST_READ_TIMEOUT
    }
}

impl ValueJob {
    pub(super) fn read_back(
        &mut self,
        read_back: ReadBack,
        order: &WriteOrder,
        route: &mut Option<Box<dyn IndirectRoute>>,
        context: &JobContext,
    ) -> Result<Decision, Obstacle> {
        let encoded = self.encoded()?;
        let target = Target::of(&context.config.profile, &encoded).map_err(Obstacle::Fatal)?;
        let delivery = read_back.delivery;
        let seen = context.reads.since(target.wire.span, self.since);
        if seen == Seen::NotYet && !read_back.is_overdue(context.now.instant) {
            return Err(Obstacle::Unread(target.wire.span));
        }
        let Some(held) = target.load(seen) else {
            return Ok(Decision::end(self.outcome_if_unread(order, context)));
        };
        let route = route.as_mut().filter(|route| route.carries(target.tag));

        if target.matches(held, context) {
            let is_proof = self.is_proof(held, order, target, context);
            if let Some(route) = route.filter(|_| is_proof) {
                route.confirm(encoded.tag);
            }
            if is_proof || delivery.is_accepted() {
                return Ok(Decision::end(WriteState::Confirmed.plainly()));
            }
        } else if read_back.is_worth_rereading(self.since, route.is_some()) {
            self.since = context.now.instant + REREAD_PAUSE;
            let misses = read_back.misses.saturating_add(1);
            return Ok(Decision::Enter(Stage::ReadingBack(ReadBack { misses, ..read_back })));
        } else if let Some(route) = route.filter(|_| !delivery.is_refused()) {
            let accepted = delivery == Delivery::Accepted;
            let unseen = UnseenWrite {
                target,
                held,
                frame: self.frame.as_ref(),
                accepted,
                since: self.since,
            };
            if let Some(misdirection) = route.find_misdirection(unseen, context)? {
                let (asked, name, held) = (&order.value, &target.tag.name, target.describe(held, context));
                let detail = format!(
                    "asked for {asked}, but {name} holds {held}: {}",
                    misdirection.explanation
                );
                return Ok(Undo::begin(encoded.tag, misdirection.undo, detail));
            }
        }
        self.without_proof(delivery, order, target, held, context)
    }

    /// Whether `held` shows that the write arrived. A value that the instrument had before shows nothing.
    pub(super) fn is_proof(&self, held: u64, order: &WriteOrder, target: Target, context: &JobContext) -> bool {
        target.matches(held, context)
            && (self.mode == WriteMode::Verified || order.previous.as_ref() != Some(&target.encoded.value))
    }

    fn without_proof(
        &self,
        delivery: Delivery,
        order: &WriteOrder,
        target: Target,
        held: u64,
        context: &JobContext,
    ) -> Result<Decision, Obstacle> {
        let (asked, holds) = (&order.value, target.describe(held, context));
        Ok(Decision::end(match delivery {
            Delivery::Accepted => {
                if let Some(span) = unread_hint(self.since, context) {
                    return Err(Obstacle::Unread(span));
                }
                let reasons = likely_reasons(order, target, held, context);
                WriteState::Failed.because(format!(
                    "asked for {asked}, but the instrument holds {holds} after accepting the write: {reasons}"
                ))
            }
            Delivery::InProgress(exception) => WriteState::Unknown.because(format!(
                "the instrument answered {asked} with {exception}, and holds {holds} after {} s; it may still take the value",
                IN_PROGRESS_TIMEOUT.as_secs()
            )),
            Delivery::Uncertain(_) if read_proves_nothing(target, held, context) => delivery.outcome(asked),
            Delivery::Busy(exception) | Delivery::Refused(exception) | Delivery::Uncertain(exception) => {
                WriteState::Failed.because(format!("the instrument refused {asked} with {exception}, and holds {holds}"))
            }
            Delivery::Unanswered(_) => match resend::obstacle(order, target, held, context) {
                Some(why) => unanswered(order, target, held, why, context),
                None => return Ok(Decision::Enter(Stage::Checking)),
            },
        }))
    }
}

/// Whether the instrument would hold `held` with the write as well as without it.
fn read_proves_nothing(target: Target, held: u64, context: &JobContext) -> bool {
    resend::may_be_push_button(target, context) || target.matches(held, context)
}

/// The end of a write that got no reply, and is not sent again for the reason `why`.
pub fn unanswered(order: &WriteOrder, target: Target, held: u64, why: &str, context: &JobContext) -> WriteOutcome {
    let state = if read_proves_nothing(target, held, context) {
        WriteState::Unknown
    } else {
        WriteState::Failed
    };
    let (asked, held) = (&order.value, target.describe(held, context));
    state.because(format!(
        "no reply came to the write of {asked}, and the instrument holds {held}; {why}"
    ))
}

/// Why an instrument may accept a value and not hold it.
fn likely_reasons(order: &WriteOrder, target: Target, held: u64, context: &JobContext) -> String {
    let hints = context
        .config
        .profile
        .hints
        .iter()
        .filter(|hint| hint.when.holds(context.values));
    let mut reasons: Vec<_> = hints.map(|hint| hint.text.as_str()).collect();
    if reasons.is_empty() {
        reasons.push(match target.value(held, context) == order.previous {
            true => "it may be locked against writes, or in a mode that ignores this one",
            false => "it may have limits or a step of its own, or something else has changed it",
        });
    }
    if resend::may_be_push_button(target, context) {
        reasons.push("if it is a push button that clears itself, it has been pressed: set its write_mode to once");
    }
    reasons.join("; ")
}

/// The span of a tag that may explain a mismatch, and has not been read since the write.
fn unread_hint(since: Instant, context: &JobContext) -> Option<Span> {
    let profile = &context.config.profile;
    let tags = profile.hints.iter().flat_map(|hint| hint.when.subjects());
    let mut spans = tags.filter_map(|tag| Some(profile.tag(tag).wire()?.span));
    spans.find(|span| context.reads.since(*span, since) == Seen::NotYet)
}
