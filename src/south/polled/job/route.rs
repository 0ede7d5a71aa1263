//! The way from a value to the frame that writes it.

use std::time::Instant;

use super::recent_reads::Seen;
use super::target::Target;
use super::{JobContext, WriteOutcome};
use crate::model::{Span, TagIndex, WriteState};
use crate::profile::{Route, Tag};

/// One write request.
#[derive(Clone, Debug)]
pub struct WriteFrame {
    pub span: Span,
    pub data: Vec<u8>,
    /// It was made from the read just before it, so no other frame may come between.
    pub pinned: bool,
    /// The data that puts `span` back, for a route that may turn out to lead elsewhere.
    pub undo: Option<Vec<u8>>,
}

/// Why a job cannot take its next step yet, or at all.
#[derive(Debug)]
pub enum Obstacle {
    /// This span must be read first.
    Unread(Span),
    /// This span must be read in the frame just before the write.
    NotJustRead(Span),
    /// Nothing can be written just now, for this reason. It is tried again later.
    NotReady(String),
    Fatal(WriteOutcome),
}

/// A write that changed something other than its tag.
pub struct Misdirection {
    /// What the user should know.
    pub explanation: String,
    /// What puts it back, if that is known.
    pub undo: Option<WriteFrame>,
}

/// An instrument's own way of writing some tags, through an address that is not theirs.
pub trait IndirectRoute: Send {
    fn carries(&self, tag: &Tag) -> bool;

    /// `held` is the raw that the tag holds. Only reads from `since` on count.
    fn frame(&self, target: Target, held: u64, since: Instant, context: &JobContext) -> Result<WriteFrame, Obstacle>;

    /// The tag has followed a write.
    fn confirm(&mut self, tag: TagIndex);

    /// The tag has not followed a write. Did that go somewhere else?
    fn find_misdirection(
        &mut self,
        unseen: UnseenWrite,
        context: &JobContext,
    ) -> Result<Option<Misdirection>, Obstacle>;
}

/// A write that its tag does not show.
#[derive(Clone, Copy)]
pub struct UnseenWrite<'a> {
    pub target: Target<'a>,
    /// The raw that the tag holds.
    pub held: u64,
    /// `None` if it was sent before a restart or reload.
    pub frame: Option<&'a WriteFrame>,
    pub accepted: bool,
    /// Only reads from this instant on count.
    pub since: Instant,
}

/// Whether the tag is only part of a word, all of which a write replaces.
pub fn shares_word(target: Target) -> bool {
    matches!(target.route, Route::Direct) && target.wire.coding.field.is_some() && !target.wire.span.space.is_bits()
}

/// The frame for a tag that is written at an address of its own.
pub fn direct_frame(target: Target, since: Instant, context: &JobContext) -> Result<WriteFrame, Obstacle> {
    let (own, coding, raw) = (target.wire.span, target.wire.coding, target.encoded.raw);
    let pinned = shares_word(target);
    let (span, data) = match target.route {
        Route::Coil(coil) => (*coil, vec![u8::from(raw != 0)]),
        _ if pinned => (
            own,
            coding.store(own, coding.merge(current_word(target, since, context)?, raw)),
        ),
        _ => (own, coding.store(own, raw)),
    };
    Ok(WriteFrame {
        span,
        data,
        pinned,
        undo: None,
    })
}

/// The word that holds the tag, whose other bits the write must keep.
fn current_word(target: Target, since: Instant, context: &JobContext) -> Result<u64, Obstacle> {
    let span = target.wire.span;
    let seen = context.reads.just_now(span, since);
    if seen == Seen::NotYet {
        return Err(Obstacle::NotJustRead(span));
    }
    let unreadable =
        || WriteState::Failed.because(format!("{span} cannot be read first, so its other bits are unknown"));
    let word = target.load(seen).ok_or_else(|| Obstacle::Fatal(unreadable()))?;
    // The bits of a code for "no value" are not the instrument's settings, and must not be written back.
    let profile = &context.config.profile;
    let Seen::Holding(data) = seen else { return Ok(word) };
    let is_no_value = |index: TagIndex| {
        let wire = profile.tag(index).wire().filter(|wire| wire.span == span);
        let raw = wire.and_then(|wire| wire.coding.load(span.space, data).ok());
        raw.is_some_and(|raw| profile.is_sentinel(index, raw, context.values))
    };
    match context.tags.overlapping(span).find(|index| is_no_value(*index)) {
        Some(index) => Err(Obstacle::NotReady(format!(
            "{span} holds a code for no value of {}",
            profile.tag(index).name
        ))),
        None => Ok(word),
    }
}
