//! What a device has answered since it was last written to, for the checks around a write.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::protocol::Span;

#[derive(Default)]
pub struct Reads {
    /// The latest read of each span; no data if it has been given up.
    latest: BTreeMap<Span, (Instant, Option<Vec<u8>>)>,
    /// The device's very last frame, if that was a read with an answer.
    last_frame: Option<Span>,
}

/// What is known of a place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seen<'a> {
    NotYet,
    Unreadable,
    Holding(&'a [u8]),
}

impl Reads {
    pub fn note(&mut self, span: Span, data: Option<Vec<u8>>, now: Instant) {
        self.latest.insert(span, (now, data));
        self.last_frame = Some(span);
    }

    pub fn frame_passed(&mut self) {
        self.last_frame = None;
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    pub fn since(&self, place: Span, since: Instant) -> Seen<'_> {
        let covering = self.latest.iter().filter(|(span, (time, _))| covers(**span, place) && *time >= since);
        match covering.max_by_key(|(_, (time, _))| *time) {
            None => Seen::NotYet,
            Some((span, (_, data))) => {
                data.as_ref().and_then(|data| span.slice(data, place)).map_or(Seen::Unreadable, Seen::Holding)
            }
        }
    }

    /// As [`Self::since`], but only if no frame has gone to the device afterwards.
    pub fn just_now(&self, place: Span, since: Instant) -> Seen<'_> {
        if self.last_frame.is_some_and(|span| covers(span, place)) { self.since(place, since) } else { Seen::NotYet }
    }
}

fn covers(span: Span, place: Span) -> bool {
    span.module == place.module && span.covers(place)
}
