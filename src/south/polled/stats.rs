//! A bus's counters, load, fault log and frame trace.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::live::{Bus, BusStatus, Device, Direction, TraceFrame};
use crate::model::{FaultKind, Moment, Time};
use crate::south::link::{Exchange, Stray};
use crate::south::protocol::{ExceptionKind, Reply, Request, to_hex};

const LOAD_WINDOW: Duration = Duration::from_secs(5);
/// A kind of fault is logged again only once it has stayed away for this long.
const FAULT_MEMORY: Duration = Duration::from_secs(600);
/// So many windows in a row must agree before the bus counts as overloaded, or as no longer overloaded.
const STEADY_WINDOWS: u8 = 2;

pub struct BusStats {
    bus: Arc<Bus>,
    window_start: Instant,
    busy: Duration,
    delayed: bool,
    is_overloaded: bool,
    windows_disagreeing: u8,
    /// By device (none for the bus itself), when each kind of fault was last seen.
    last_seen: BTreeMap<(Option<Arc<str>>, FaultKind), Instant>,
}

impl BusStats {
    pub fn new(bus: Arc<Bus>, now: Instant) -> Self {
        Self {
            bus,
            window_start: now,
            busy: Duration::ZERO,
            delayed: false,
            is_overloaded: false,
            windows_disagreeing: 0,
            last_seen: BTreeMap::new(),
        }
    }

    pub fn link_up(&self) {
        if self.bus.set_status(BusStatus::Online) == BusStatus::Offline {
            tracing::info!(bus = %self.bus.config.id, "{} works again", self.bus.config.endpoint);
        }
    }

    pub fn link_down(&mut self, reason: &str, now: Moment) {
        self.bus.record_fault(FaultKind::Link, reason, now.time);
        if self.bus.set_status(BusStatus::Offline) != BusStatus::Offline {
            tracing::warn!(bus = %self.bus.config.id, "{reason}");
        }
    }

    pub fn sent(&self, device: &Device, request: &Request, bytes: &[u8]) {
        self.trace(Direction::Tx, Some(device), None, || {
            (to_hex(bytes, Some(request)), request.to_string())
        });
    }

    pub fn exchanged(&mut self, device: &Device, request: &Request, exchange: &Exchange, now: Moment) {
        if request.is_broadcast() {
            return self.bus.count_request(false);
        }
        let answered = exchange.outcome.is_ok();
        self.bus.count_request(answered);
        device.count_request(answered.then_some(now.time));

        let fault = match &exchange.outcome {
            Ok(Reply::Data(_) | Reply::Done) => None,
            Ok(Reply::Refused(exception)) if exception.kind() == ExceptionKind::Busy => Some(FaultKind::Busy),
            Ok(Reply::Refused(_)) => Some(FaultKind::Refused),
            Err(fault) => Some(*fault),
        };
        let meaning = || match &exchange.outcome {
            Ok(Reply::Data(data)) => request.describe_data(data),
            Ok(Reply::Done) => "accepted".to_owned(),
            Ok(Reply::Refused(exception)) => format!("refused with {exception}"),
            Err(fault) => fault.explanation().to_owned(),
        };
        // What came in place of the reply may be anything, another master's password included.
        let shown = || to_hex(&exchange.bytes, Some(request).filter(|_| answered));
        self.trace(Direction::Rx, Some(device), fault, || (shown(), meaning()));
        match fault {
            // The task logs this one, since it knows the cause.
            Some(FaultKind::Link) => device.count_fault(FaultKind::Link),
            Some(fault) => self.fault(Some(device), fault, &format!("{request}: {}", meaning()), now),
            None => {}
        }
    }

    pub fn stray(&mut self, device: Option<&Device>, stray: &Stray, now: Moment) {
        let meaning = stray.kind.explanation();
        self.trace(Direction::Rx, device, Some(stray.kind), || {
            (to_hex(&stray.bytes, None), meaning.to_owned())
        });
        self.fault(device, stray.kind, meaning, now);
    }

    /// Counts a fault, and logs it unless the same was logged lately.
    pub fn fault(&mut self, device: Option<&Device>, kind: FaultKind, message: &str, now: Moment) {
        self.bus.record_fault(kind, message, now.time);
        if let Some(device) = device {
            device.count_fault(kind);
            device.set_last_error(message, now.time);
        }
        // Noise and echoes belong to the bus, whichever device meets them.
        let device = device.filter(|_| !matches!(kind, FaultKind::Noise | FaultKind::Echo));
        let before = self
            .last_seen
            .insert((device.map(|device| device.config.id.clone()), kind), now.instant);
        let device = device.map(|device| tracing::field::display(device.id()));
        if before.is_none_or(|before| now.instant - before > FAULT_MEMORY) {
            tracing::warn!(bus = %self.bus.config.id, device, fault = %kind, "{message}");
        } else {
            tracing::debug!(bus = %self.bus.config.id, device, fault = %kind, "{message}");
        }
    }

    /// An exchange has occupied the bus for so long. `delayed` says that it had to wait for others.
    pub fn occupied(&mut self, time: Duration, delayed: bool) {
        self.busy += time;
        self.delayed |= delayed;
    }

    pub fn update_load(&mut self, now: Instant) {
        let window = now - self.window_start;
        if window < LOAD_WINDOW {
            return;
        }
        let load = std::mem::take(&mut self.busy).div_duration_f64(window).min(1.0);
        let overloaded = is_overload(load, std::mem::take(&mut self.delayed));
        self.window_start = now;
        self.windows_disagreeing = if overloaded == self.is_overloaded {
            0
        } else {
            self.windows_disagreeing + 1
        };
        if self.windows_disagreeing < STEADY_WINDOWS {
            return self.bus.set_load(load, self.is_overloaded);
        }
        self.is_overloaded = overloaded;
        self.windows_disagreeing = 0;
        self.bus.set_load(load, overloaded);
        let bus = &self.bus.config.id;
        if overloaded {
            tracing::warn!(%bus, "the line cannot keep up, so its devices are polled less often; see tagwire check");
        } else {
            tracing::info!(%bus, "the line keeps up again");
        }
    }

    /// `describe` gives the bytes and their meaning, and is called only while somebody watches.
    fn trace(
        &self,
        direction: Direction,
        device: Option<&Device>,
        fault: Option<FaultKind>,
        describe: impl FnOnce() -> (String, String),
    ) {
        self.bus.trace(|| {
            let ((bytes, meaning), device) = (describe(), device.map(|device| device.config.id.clone()));
            TraceFrame {
                time: Time::now(),
                direction,
                device: device.unwrap_or_default(),
                bytes,
                meaning,
                fault,
            }
        });
    }
}

pub fn is_overload(load: f64, polls_delayed: bool) -> bool {
    load > 0.9 && polls_delayed
}
