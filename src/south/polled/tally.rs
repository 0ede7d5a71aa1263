//! A line's counters, load, fault log and frame trace.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_modbus::ExceptionCode;

use crate::live::{Bus, BusStatus, Device, Direction, TraceFrame};
use crate::model::{FaultKind, Moment, Time};
use crate::south::link::{Exchange, Stray};
use crate::south::protocol::{DeviceException, Reply, Request, show};

const LOAD_WINDOW: Duration = Duration::from_secs(5);
/// A kind of fault is logged again only once it has stayed away for this long.
const FAULT_MEMORY: Duration = Duration::from_secs(600);
/// So many windows in a row must agree before the line is called overloaded, or no longer so.
const STEADY_WINDOWS: u8 = 2;

pub struct Tally {
    bus: Arc<Bus>,
    window_start: Instant,
    busy: Duration,
    delayed: bool,
    windows_disagreeing: u8,
    /// By device (none for the line itself), when each kind of fault was last seen.
    last_seen: BTreeMap<(Option<Arc<str>>, FaultKind), Instant>,
}

impl Tally {
    pub fn new(bus: Arc<Bus>, now: Instant) -> Self {
        Self {
            bus,
            window_start: now,
            busy: Duration::ZERO,
            delayed: false,
            windows_disagreeing: 0,
            last_seen: BTreeMap::new(),
        }
    }

    pub fn link_up(&self) {
        if std::mem::replace(&mut self.bus.state().status, BusStatus::Online) == BusStatus::Offline {
            tracing::info!(bus = %self.bus.config.id, "{} works again", self.bus.config.endpoint);
        }
    }

    pub fn link_down(&mut self, reason: &str, now: Moment) {
        let mut state = self.bus.state();
        let news = std::mem::replace(&mut state.status, BusStatus::Offline) != BusStatus::Offline;
        state.faults.add(FaultKind::Link);
        state.last_error = Some((now.time, reason.to_owned()));
        drop(state);
        if news {
            tracing::warn!(bus = %self.bus.config.id, "{reason}");
        }
    }

    pub fn sent(&self, device: &Device, request: &Request, bytes: &[u8]) {
        self.trace(Direction::Tx, Some(device), None, || (show(bytes, Some(request)), request.to_string()));
    }

    pub fn exchanged(&mut self, device: &Device, request: &Request, exchange: &Exchange, now: Moment) {
        if request.is_broadcast() {
            self.bus.state().requests += 1;
            return;
        }
        let answered = exchange.outcome.is_ok();
        let mut line = self.bus.state();
        (line.requests, line.replies) = (line.requests + 1, line.replies + u64::from(answered));
        drop(line);
        let mut state = device.state();
        (state.requests, state.replies) = (state.requests + 1, state.replies + u64::from(answered));
        state.last_seen = answered.then_some(now.time).or(state.last_seen);
        drop(state);

        let fault = match &exchange.outcome {
            Ok(Reply::Data(_) | Reply::Done) => None,
            Ok(Reply::Refused(DeviceException::Exception(ExceptionCode::ServerDeviceBusy))) => Some(FaultKind::Busy),
            Ok(Reply::Refused(_)) => Some(FaultKind::Refused),
            Err(fault) => Some(*fault),
        };
        let meaning = || match &exchange.outcome {
            Ok(Reply::Data(data)) => request.spell(data),
            Ok(Reply::Done) => "accepted".to_owned(),
            Ok(Reply::Refused(exception)) => format!("refused with {exception}"),
            Err(fault) => fault.explanation().to_owned(),
        };
        // What came in place of the reply may be anything, another master's password included.
        let shown = || show(&exchange.bytes, Some(request).filter(|_| answered));
        self.trace(Direction::Rx, Some(device), fault, || (shown(), meaning()));
        match fault {
            // The line reports it, with its cause.
            Some(FaultKind::Link) => device.state().faults.add(FaultKind::Link),
            Some(fault) => self.fault(Some(device), fault, &format!("{request}: {}", meaning()), now),
            None => {}
        }
    }

    pub fn stray(&mut self, device: Option<&Device>, stray: &Stray, now: Moment) {
        let meaning = stray.kind.explanation();
        self.trace(Direction::Rx, device, Some(stray.kind), || (show(&stray.bytes, None), meaning.to_owned()));
        self.fault(device, stray.kind, meaning, now);
    }

    /// Counts a fault, and logs it if it is news.
    pub fn fault(&mut self, device: Option<&Device>, kind: FaultKind, message: &str, now: Moment) {
        let mut line = self.bus.state();
        line.faults.add(kind);
        line.last_error = Some((now.time, message.to_owned()));
        drop(line);
        if let Some(device) = device {
            let mut state = device.state();
            state.faults.add(kind);
            state.last_error = Some((now.time, message.to_owned()));
        }
        // Noise or an echo is the line's own, whichever device meets it.
        let device = device.filter(|_| !matches!(kind, FaultKind::Noise | FaultKind::Echo));
        let before = self.last_seen.insert((device.map(|device| device.config.id.clone()), kind), now.instant);
        let device = device.map(|device| tracing::field::display(device.id()));
        if before.is_none_or(|before| now.instant - before > FAULT_MEMORY) {
            tracing::warn!(bus = %self.bus.config.id, device, fault = %kind, "{message}");
        } else {
            tracing::debug!(bus = %self.bus.config.id, device, fault = %kind, "{message}");
        }
    }

    /// An exchange has held the line for so long. `delayed` says that it had to wait for others.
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
        let mut state = self.bus.state();
        state.load = load;
        self.windows_disagreeing = if overloaded == state.overloaded { 0 } else { self.windows_disagreeing + 1 };
        if self.windows_disagreeing < STEADY_WINDOWS {
            return;
        }
        (state.overloaded, self.windows_disagreeing) = (overloaded, 0);
        drop(state);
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
            TraceFrame { time: Time::now(), direction, device: device.unwrap_or_default(), bytes, meaning, fault }
        });
    }
}

pub fn is_overload(load: f64, polls_delayed: bool) -> bool {
    load > 0.9 && polls_delayed
}
