//! What a device has answered since it was last written to, for the checks around a write.

use std::time::Instant;

use super::span_map::SpanMap;
use crate::model::Span;

#[derive(Default)]
pub struct RecentReads {
    latest: SpanMap<Read>,
    /// The device's very last frame, if that was a read with an answer.
    last_frame: Option<Span>,
}

struct Read {
    time: Instant,
    /// `None` if the device does not let the span be read.
    data: Option<Vec<u8>>,
}

/// What is known of a span.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seen<'a> {
    NotYet,
    Unreadable,
    Holding(&'a [u8]),
}

impl RecentReads {
    pub fn note(&mut self, span: Span, data: Option<Vec<u8>>, now: Instant) {
        self.latest.insert(span, Read { time: now, data });
        self.last_frame = Some(span);
    }

    pub fn frame_passed(&mut self) {
        self.last_frame = None;
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    pub fn since(&self, wanted: Span, since: Instant) -> Seen<'_> {
        let covering = self
            .latest
            .overlapping(wanted)
            .filter(|(span, read)| span.covers(wanted) && read.time >= since);
        let Some((span, read)) = covering.max_by_key(|(_, read)| read.time) else {
            return Seen::NotYet;
        };
        read.data
            .as_ref()
            .and_then(|data| span.slice(data, wanted))
            .map_or(Seen::Unreadable, Seen::Holding)
    }

    /// As [`Self::since`], but only if no frame has gone to the device afterwards.
    pub fn just_now(&self, wanted: Span, since: Instant) -> Seen<'_> {
        let was_last = self
            .last_frame
            .is_some_and(|span| span.module == wanted.module && span.covers(wanted));
        if was_last {
            self.since(wanted, since)
        } else {
            Seen::NotYet
        }
    }
}
