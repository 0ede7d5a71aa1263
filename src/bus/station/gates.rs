//! An instrument's rules of time. No frame goes to a device before its gate opens.

use std::time::{Duration, Instant};

use crate::config::DeviceConfig;
use crate::model::WriteId;
use crate::profile::{Route, Timing};
use crate::protocol::{Request, Span};

/// Added to every rule, for an adapter that holds one frame back longer than the next.
const MARGIN: Duration = Duration::from_millis(10);

pub struct Gates {
    timing: Timing,
    timeout: Duration,
    extra_gap: Duration,
    device: Instant,
    modules: Instant,
    pub write_in_transit: Option<(WriteId, Instant)>,
}

/// When an exchange took place.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    /// The latest instant at which the request can have begun to reach the device.
    pub sent_by: Instant,
    pub ended: Instant,
    pub answered: bool,
}

impl Gates {
    /// Whoever had the line before us may just have sent anything, so every rule starts to run `now`.
    pub fn new(config: &DeviceConfig, serial: bool, now: Instant) -> Self {
        let timing = config.profile.timing;
        let rests = config.profile.tags().iter().filter_map(|tag| match tag.writing.as_ref()?.route {
            Route::Frames(_, rest) => Some(rest),
            _ => None,
        });
        let longest = rests.chain([timing.spacing, timing.after_write]).max().unwrap_or_default() + config.extra_gap;
        // As after any request that goes unanswered: its time-out, and one more.
        let reply_under_way = config.timeout * 2;
        let after = |gap: Duration| if serial || !gap.is_zero() { now + reply_under_way + gap } else { now };
        Self {
            timing,
            timeout: config.timeout,
            extra_gap: config.extra_gap,
            device: after(longest),
            modules: after(timing.module_gap),
            write_in_transit: None,
        }
    }

    pub fn open_at(&self, span: Span) -> Instant {
        if span.module == 0 { self.device } else { self.device.max(self.modules) }
    }

    /// The least time from one frame to the next.
    pub fn slot(&self, span: Span) -> Duration {
        let module_gap = if span.module == 0 { Duration::ZERO } else { self.timing.module_gap };
        self.timing.spacing.max(module_gap).max(self.extra_gap)
    }

    /// `rest` is the silence that this very request asks for after its reply.
    pub fn close_after(&mut self, request: &Request, rest: Duration, passage: Passage) {
        self.close(passage.sent_by, self.timing.spacing);
        // A missing reply may still come, and must then neither pass for the next one nor be followed too soon.
        let replied_by = passage.ended + if passage.answered { Duration::ZERO } else { self.timeout };
        let after_write = if request.write.is_some() { self.timing.after_write } else { Duration::ZERO };
        self.close(replied_by, rest.max(after_write) + self.extra_gap);
        if request.span.module != 0 {
            self.modules = self.modules.max(replied_by + self.timing.module_gap + MARGIN);
        } else if !passage.answered {
            self.hold_until(replied_by);
        }
    }

    pub fn write_in_transit(&self, now: Instant) -> Option<WriteId> {
        self.write_in_transit.filter(|(_, until)| now < *until).map(|(id, _)| id)
    }

    pub fn hold_until(&mut self, instant: Instant) {
        self.device = self.device.max(instant);
    }

    fn close(&mut self, from: Instant, gap: Duration) {
        if !gap.is_zero() {
            self.hold_until(from + gap + MARGIN);
        }
    }
}
