//! An instrument's rules of time. No frame goes to a device before its gaps have passed.
//!
//! A gap runs from the last moment at which a frame may have reached the instrument, or its reply may have left it.

use std::time::{Duration, Instant};

use crate::config::{BusConfig, DeviceConfig};
use crate::model::{MAX_REQUEST_DELAY, WriteId};
use crate::profile::{Route, Timing};
use crate::south::polled::turn::{ExchangeTiming, RateBudget};
use crate::south::polled::unanswered::{MEMORY, SHORT_MEMORY};
use crate::south::protocol::Request;

/// Added to every rule, for an adapter that holds one frame back longer than the next.
const MARGIN: Duration = Duration::from_millis(10);

pub struct Pacing {
    timing: Timing,
    timeout: Duration,
    extra_gap: Duration,
    over_network: bool,
    /// When the next frame may go to any address of the device, and when to one of its modules.
    device: Instant,
    modules: Instant,
    overdue: Option<Overdue>,
    /// The unanswered writes that a gateway may still pass on, each with when it was sent.
    held_writes: Vec<(WriteId, Instant)>,
}

/// The gaps that follow a request. Zero stands for no rule.
#[derive(Clone, Copy, Default)]
struct Gaps {
    device: Duration,
    modules: Duration,
}

impl Gaps {
    fn or_longer(self, other: Option<Self>) -> Self {
        let other = other.unwrap_or_default();
        Self {
            device: self.device.max(other.device),
            modules: self.modules.max(other.modules),
        }
    }
}

/// The requests whose replies have not been seen.
#[derive(Clone, Copy)]
struct Overdue {
    /// The longest gaps that any of them asks for.
    gaps: Gaps,
    last_sent: Instant,
    /// A gateway may hold the latest of them back until then.
    held_until: Instant,
    held_gaps: Gaps,
}

impl Pacing {
    /// Whoever used the bus before us may just have sent anything, so every rule starts to run `now`.
    pub fn new(config: &DeviceConfig, bus: &BusConfig, now: Instant) -> Self {
        let timing = config.profile.timing;
        let rests = config
            .profile
            .tags()
            .iter()
            .filter_map(|tag| match tag.writing.as_ref()?.route {
                Route::Frames(_, rest) => Some(rest),
                _ => None,
            });
        let longest = rests
            .chain([timing.spacing, timing.after_write])
            .max()
            .unwrap_or_default()
            + config.extra_gap;
        let gaps = Gaps {
            device: longest,
            modules: timing.module_gap,
        };
        let mut pacing = Self {
            timing,
            timeout: config.timeout,
            extra_gap: config.extra_gap,
            over_network: bus.endpoint.is_over_network(),
            device: now,
            modules: now,
            overdue: None,
            held_writes: Vec::new(),
        };
        // Its reply may take as long as after any missed request: the timeout, and one more.
        let replied_by = now + config.timeout * 2;
        if !bus.is_modbus_tcp() {
            pacing.hold_until(replied_by);
        }
        pacing.start_gaps(replied_by, gaps);
        pacing.add_overdue(gaps, None, now, now);
        pacing
    }

    /// When the next frame may go out.
    pub fn open_at(&self, budget: RateBudget) -> Instant {
        let is_module = budget == RateBudget::Modules;
        let opens = if is_module {
            self.device.max(self.modules)
        } else {
            self.device
        };
        let Some(Overdue {
            held_gaps: gaps,
            held_until,
            ..
        }) = self.overdue
        else {
            return opens;
        };
        let gap = if is_module {
            gaps.device.max(gaps.modules)
        } else {
            gaps.device
        };
        if gap.is_zero() {
            opens
        } else {
            opens.max(held_until + gap + MARGIN)
        }
    }

    /// The least time from one frame to the next.
    pub fn spacing(&self, budget: RateBudget) -> Duration {
        let module_gap = if budget == RateBudget::Device {
            Duration::ZERO
        } else {
            self.timing.module_gap
        };
        self.timing.spacing.max(module_gap).max(self.extra_gap)
    }

    /// Whether a request that is in doubt makes the next one wait for a gateway's whole delay.
    pub fn waits_for_gateway(&self) -> bool {
        self.over_network && self.overdue.is_some_and(|overdue| !overdue.held_gaps.device.is_zero())
    }

    /// `rest` is the silence that this very request asks for after its reply.
    pub fn answered(&mut self, request: &Request, rest: Duration, exchange: ExchangeTiming) {
        self.start_gaps(
            exchange.sent_by,
            Gaps {
                device: self.timing.spacing,
                ..Gaps::default()
            },
        );
        self.start_gaps(exchange.ended, self.gaps_after_reply(request, rest));
    }

    /// The request may not have been answered: it may still arrive, and its reply may still come.
    pub fn in_doubt(&mut self, request: &Request, rest: Duration, write: Option<WriteId>, exchange: ExchangeTiming) {
        self.answered(request, rest, exchange);
        let gaps = self.gaps_after_reply(request, rest);
        let gaps = Gaps {
            device: gaps.device.max(self.timing.spacing),
            ..gaps
        };
        self.add_overdue(gaps, write, exchange.started, exchange.ended);
    }

    /// No reply came. A slow one gets one more timeout, so that the next request does not run into it.
    pub fn missed(&mut self, request: &Request, rest: Duration, write: Option<WriteId>, exchange: ExchangeTiming) {
        self.in_doubt(request, rest, write, exchange);
        let replied_by = exchange.ended + self.timeout;
        self.start_gaps(replied_by, self.gaps_after_reply(request, rest));
        if request.span.module == 0 {
            self.hold_until(replied_by);
        }
    }

    /// The device owes no reply.
    pub fn in_step(&mut self) {
        if let Some(overdue) = self.overdue.take() {
            self.start_gaps(overdue.held_until, overdue.held_gaps);
        }
    }

    /// Some device has answered a request that was sent at `asked`. A gateway works in order, so it has passed on what
    /// was sent before that, and is still working on what was sent after.
    pub fn queue_has_reached(&mut self, asked: Instant, now: Instant) {
        self.held_writes.retain(|(_, sent)| *sent > asked);
        if let Some(overdue) = self.overdue.as_mut().filter(|overdue| now < overdue.held_until) {
            overdue.held_until = if overdue.last_sent <= asked {
                now
            } else {
                now + MAX_REQUEST_DELAY
            };
        }
    }

    /// Bytes have come that may be the missing reply. Unless they are a whole frame, that holds only for a short time
    /// after the request, so that a noisy line does not keep the device from being asked.
    pub fn heard_stray(&mut self, is_a_frame: bool, now: Instant) {
        let memory = if is_a_frame { MEMORY } else { SHORT_MEMORY };
        if let Some(overdue) = self.overdue.filter(|overdue| now < overdue.last_sent + memory) {
            self.start_gaps(now, overdue.gaps);
        }
    }

    /// A reply of this device has come outside its exchange.
    pub fn heard_late_reply(&mut self, now: Instant) {
        let usual = Gaps {
            device: self.extra_gap,
            modules: self.timing.module_gap,
        };
        self.start_gaps(now, usual.or_longer(self.overdue.map(|overdue| overdue.gaps)));
    }

    /// Whether a frame of this write may still be on its way to the instrument.
    pub fn is_in_transit(&self, write: WriteId, now: Instant) -> bool {
        self.overdue.is_some_and(|overdue| now < overdue.held_until)
            && self.held_writes.iter().any(|(held, _)| *held == write)
    }

    pub fn hold_until(&mut self, instant: Instant) {
        self.device = self.device.max(instant);
    }

    fn gaps_after_reply(&self, request: &Request, rest: Duration) -> Gaps {
        let after_write = if request.write.is_some() {
            self.timing.after_write
        } else {
            Duration::ZERO
        };
        Gaps {
            device: rest.max(after_write) + self.extra_gap,
            modules: if request.span.module == 0 {
                Duration::ZERO
            } else {
                self.timing.module_gap
            },
        }
    }

    fn add_overdue(&mut self, gaps: Gaps, write: Option<WriteId>, sent: Instant, now: Instant) {
        let still_held = self.overdue.filter(|earlier| sent < earlier.held_until);
        if let (None, Some(passed_on)) = (still_held, self.overdue) {
            self.start_gaps(passed_on.held_until, passed_on.held_gaps);
        }
        if still_held.is_none() {
            self.held_writes.clear();
        }
        self.held_writes.extend(write.map(|write| (write, sent)));
        self.overdue = Some(Overdue {
            gaps: gaps.or_longer(self.overdue.map(|earlier| earlier.gaps)),
            last_sent: sent,
            held_until: if self.over_network {
                now + MAX_REQUEST_DELAY
            } else {
                sent
            },
            held_gaps: gaps.or_longer(still_held.map(|earlier| earlier.held_gaps)),
        });
    }

    fn start_gaps(&mut self, from: Instant, gaps: Gaps) {
        if !gaps.device.is_zero() {
            self.hold_until(from + gaps.device + MARGIN);
        }
        if !gaps.modules.is_zero() {
            self.modules = self.modules.max(from + gaps.modules + MARGIN);
        }
    }
}
