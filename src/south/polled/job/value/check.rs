//! Before a value is sent: its limits as they are now, and whether it needs sending at all.

use std::time::{Duration, Instant};

use super::read_back::unanswered;
use super::{Decision, ValueJob};
use crate::model::{RejectionKind, Span, WriteMode, WriteOrder, WriteState};
use crate::profile::{Encoded, Profile};
use crate::south::polled::job::recent_reads::Seen;
use crate::south::polled::job::route::{self, IndirectRoute, Obstacle};
use crate::south::polled::job::target::Target;
use crate::south::polled::job::{JobContext, Step, resend};

/// A read of this age still shows that a write is needed. On a slow device, so does one from two frames ago.
const RECENT: Duration = Duration::from_secs(1);

/// The tags that the checks of a value depend on.
pub struct Inputs {
    /// Those that scale others come first.
    spans: Vec<Span>,
    since: Instant,
    reread: bool,
}

impl Inputs {
    pub fn new(order: &WriteOrder, profile: &Profile) -> Self {
        let mut tags = profile.write_inputs(order.tag);
        tags.sort_by_key(|tag| profile.depth(*tag));
        let spans = tags
            .into_iter()
            .filter_map(|tag| Some(profile.tag(tag).wire()?.span))
            .collect();
        Self {
            spans,
            since: order.since,
            reread: false,
        }
    }

    /// Checks the value against a fresh read of all the inputs.
    pub fn encode(&mut self, order: &WriteOrder, context: &JobContext) -> Result<Encoded, Obstacle> {
        if let Some(span) = self
            .spans
            .iter()
            .find(|span| context.reads.since(**span, self.since) == Seen::NotYet)
        {
            return Err(Obstacle::Unread(*span));
        }
        context
            .config
            .profile
            .encode(order.tag, &order.value, context.values)
            .map_err(|rejection| {
                match self.spans.first() {
                    // A scale that has just changed leaves the limits that were read before it unknown.
                    Some(&first) if rejection.kind == RejectionKind::Unavailable && !self.reread => {
                        self.reread = true;
                        self.since = context.now.instant + Duration::from_nanos(1);
                        Obstacle::Unread(first)
                    }
                    _ if order.attempts == 0 => {
                        Obstacle::Fatal(WriteState::Failed.because(format!("when its turn came, {rejection}")))
                    }
                    _ => Obstacle::Fatal(WriteState::Unknown.because(format!("it was sent, but now {rejection}"))),
                }
            })
    }
}

impl ValueJob {
    pub(super) fn check(
        &mut self,
        order: &mut WriteOrder,
        route: Option<&dyn IndirectRoute>,
        context: &JobContext,
    ) -> Result<Decision, Obstacle> {
        let encoded = self.inputs.encode(order, context)?;
        let target = Target::of(&context.config.profile, &encoded).map_err(Obstacle::Fatal)?;
        let route = route.filter(|route| route.carries(target.tag));
        let is_self_contained = route.is_none() && !route::shares_word(target);

        let mut held = None;
        if self.mode != WriteMode::Once || !is_self_contained {
            let recent = is_self_contained
                .then(|| self.recent_raw(order, target, context))
                .flatten();
            held = if recent.is_some() {
                recent
            } else {
                self.fresh_raw(target, context)?
            };
            if let Some(decision) = self.reason_not_to_send(order, target, held, context) {
                return Ok(decision);
            }
        }
        let frame = match (route, held) {
            (None, _) => route::direct_frame(target, self.since, context)?,
            (Some(route), Some(held)) => route.frame(target, held, self.since, context)?,
            (Some(_), None) => return Err(Obstacle::NotReady(format!("{} cannot be read", target.tag.name))),
        };
        let step = Step::write(encoded.tag, &frame, context.now.instant);
        self.postponed = None;
        self.frame = Some(frame);
        self.encoded = Some(encoded);
        Ok(Decision::Take(step))
    }

    /// What a recent poll showed, if that is enough to know that the write is needed.
    fn recent_raw(&self, order: &WriteOrder, target: Target, context: &JobContext) -> Option<u64> {
        let age = (context.config.profile.timing.spacing * 5 / 2).max(RECENT);
        let since = context.now.instant.checked_sub(age).filter(|_| order.attempts == 0)?;
        let raw = target.load(context.reads.since(target.wire.span, since))?;
        (self.mode == WriteMode::Always || !target.matches(raw, context)).then_some(raw)
    }

    /// What the tag holds now. `None` if the instrument does not let it be read.
    fn fresh_raw(&self, target: Target, context: &JobContext) -> Result<Option<u64>, Obstacle> {
        let span = target.wire.span;
        match context.reads.since(span, self.since) {
            Seen::NotYet if route::shares_word(target) => Err(Obstacle::NotJustRead(span)),
            Seen::NotYet => Err(Obstacle::Unread(span)),
            seen => Ok(target.load(seen)),
        }
    }

    fn reason_not_to_send(
        &self,
        order: &mut WriteOrder,
        target: Target,
        held: Option<u64>,
        context: &JobContext,
    ) -> Option<Decision> {
        if order.attempts == 0 {
            order.previous = held.and_then(|held| target.value(held, context));
            let is_needless = self.mode == WriteMode::Verified && target.matches(held?, context);
            let detail = "the instrument already held this value, so nothing was written";
            return is_needless.then(|| Decision::end(WriteState::Confirmed.because(detail)));
        }
        let Some(held) = held else {
            return Some(Decision::end(self.outcome_if_unread(order, context)));
        };
        if self.is_proof(held, order, target, context) {
            return Some(Decision::end(WriteState::Confirmed.plainly()));
        }
        let why = resend::obstacle(order, target, held, context)?;
        Some(Decision::end(unanswered(order, target, held, why, context)))
    }
}
