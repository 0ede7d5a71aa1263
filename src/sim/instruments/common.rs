//! What every instrument has: its switches, its logs, and the checks on a request's timing.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

/// When a request's first byte arrived.
///
/// A thread on a busy machine notices bytes late, so it knows only a span. Every check takes the end of the span
/// that favours the master, and so never accuses it falsely.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub earliest: Duration,
    pub latest: Duration,
    /// The last byte came at least this long after the first. Zero for a request that came in one piece.
    pub spread: Duration,
}

impl Arrival {
    /// An exactly known arrival, in one piece.
    pub fn at(time: Duration) -> Self {
        Self {
            earliest: time,
            latest: time,
            spread: Duration::ZERO,
        }
    }
}

/// The kinds of rule that a master can break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A request too soon after the previous request or reply.
    Gap,
    /// A request while the instrument is storing a write.
    RestAfterWrite,
    /// Too little silence on the line before a frame.
    LineSilence,
    /// A wrong checksum, length or layout, or a pause inside a frame.
    Malformed,
    UnsupportedFunction,
    /// More registers, bits or bytes than one request may carry.
    TooLong,
    /// An address that the manual rules out, or a write to one that is read-only.
    ForbiddenAddress,
    /// A value outside its range, or against a rule between values.
    BadValue,
    /// A request that spans two instances of an MLC 9000+ class.
    CrossesInstance,
    /// A direct write to a parameter that the MLC 9000+ write assembly owns.
    OwnedByAssembly,
    /// A request that the instrument's present state rules out.
    WrongState,
}

/// One broken rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub at: Duration,
    pub rule: Rule,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at {:.3} s: {}", self.at.as_secs_f64(), self.detail)
    }
}

/// Where a write or a command went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// A holding register, by its address on the wire.
    Register(u16),
    /// A coil, by its address on the wire.
    Coil(u16),
    /// A parameter of the Mect protocol, by its two letters.
    Code(&'static str),
    /// A field of an MRS 01 chart, by its offset in bytes.
    Chart { chart: u8, offset: usize },
    /// The MRS 01's order to store its settings in EEPROM.
    Save,
}

/// One value or command that was received, whether or not it took effect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Write {
    pub at: Duration,
    pub unit: u8,
    pub target: Target,
    /// As on the wire: a register is unsigned and unscaled.
    pub value: f64,
}

/// One request addressed to the instrument, alive or not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub at: Duration,
    pub unit: u8,
    /// For Modbus the PDU, from the function code on. Otherwise the whole frame.
    pub bytes: Vec<u8>,
}

/// Counts every entry and keeps the newest [`LOG_LENGTH`].
#[derive(Clone, Debug)]
pub struct Log<T> {
    entries: VecDeque<T>,
    count: usize,
}

const LOG_LENGTH: usize = 4096;

impl<T> Default for Log<T> {
    fn default() -> Self {
        Self {
            entries: VecDeque::new(),
            count: 0,
        }
    }
}

impl<T> Log<T> {
    fn push(&mut self, entry: T) {
        if self.entries.len() == LOG_LENGTH {
            self.entries.pop_front();
        }
        self.entries.push_back(entry);
        self.count = self.count.saturating_add(1);
    }

    /// How many entries there have been, those no longer kept included.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The entries still kept, oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.entries.iter()
    }

    /// Empties the log and its count, and returns what it kept.
    pub fn take(&mut self) -> Vec<T> {
        std::mem::take(self).entries.into()
    }
}

/// The part that all instruments share.
#[derive(Clone, Debug)]
pub struct Common {
    pub address: u8,
    /// When off, requests are still logged and their timing is checked, but none is carried out or answered.
    pub alive: bool,
    /// Whether values move as a plant's do.
    pub plant: bool,
    /// The least time from one request's start to the next.
    pub gap: Duration,
    pub violations: Log<Violation>,
    pub writes: Log<Write>,
    pub requests: Log<Request>,
    /// How long one character takes on the line. Zero when the line has no speed.
    pub(super) character: Duration,
    /// When the line last carried a byte, whoever sent it.
    pub(super) line_used: Option<Duration>,
    arrival: Option<Arrival>,
    unit: u8,
    rest: Option<Rest>,
    advanced_to: Option<Duration>,
}

/// A time in which the instrument must be left alone.
#[derive(Clone, Copy, Debug)]
struct Rest {
    since: Duration,
    length: Duration,
    /// The reply is still to leave, and the rest will then start again.
    awaits_reply: bool,
}

impl Common {
    pub(super) fn new(address: u8, gap: Duration) -> Self {
        Self {
            address,
            alive: true,
            plant: false,
            gap,
            violations: Log::default(),
            writes: Log::default(),
            requests: Log::default(),
            character: Duration::ZERO,
            line_used: None,
            arrival: None,
            unit: address,
            rest: None,
            advanced_to: None,
        }
    }

    /// Panics, with the list, if any rule was broken.
    #[track_caller]
    pub fn assert_no_violations(&self) {
        let broken: Vec<String> = self.violations.iter().map(Violation::to_string).collect();
        assert!(
            broken.is_empty(),
            "rules broken against address {}:\n{}",
            self.address,
            broken.join("\n")
        );
    }

    /// The values written to one place, oldest first.
    pub fn written(&self, target: Target) -> Vec<f64> {
        self.writes
            .iter()
            .filter(|write| write.target == target)
            .map(|write| write.value)
            .collect()
    }

    /// Logs a request and checks its timing. Returns whether to carry it out.
    pub(super) fn receive(&mut self, unit: u8, bytes: &[u8], arrival: Arrival) -> bool {
        let previous = self.arrival.replace(arrival);
        self.unit = unit;
        self.requests.push(Request {
            at: arrival.latest,
            unit,
            bytes: bytes.to_vec(),
        });
        if let Some(previous) = previous {
            self.require_wait(Rule::Gap, previous.earliest, self.gap, "the previous request");
        }
        if let Some(rest) = self.rest {
            self.require_wait(
                Rule::RestAfterWrite,
                rest.since,
                rest.length,
                "a write that it must store",
            );
            self.rest = Some(Rest {
                awaits_reply: false,
                ..rest
            });
        }
        self.alive
    }

    /// Checks that the line was silent for `characters` before the present request.
    pub(super) fn require_silence(&mut self, characters: f64) {
        if let Some(used) = self.line_used {
            self.require_wait(
                Rule::LineSilence,
                used,
                self.character.mul_f64(characters),
                "the line's last byte",
            );
        }
    }

    /// Checks that the present request came at least `wait` after `since`, the time of `event`.
    pub(super) fn require_wait(&mut self, rule: Rule, since: Duration, wait: Duration, event: &str) {
        let waited = self.now().saturating_sub(since);
        if waited < wait {
            self.broken(
                rule,
                format!("a request came {waited:.1?} after {event}; the least is {wait:.1?}"),
            );
        }
    }

    /// Asks to be left alone for `length` after the reply to the present request.
    pub(super) fn rest(&mut self, length: Duration) {
        self.rest = self.arrival.map(|arrival| Rest {
            since: arrival.earliest,
            length,
            awaits_reply: true,
        });
    }

    pub(super) fn reply_sent(&mut self, now: Duration) {
        self.line_used = self.line_used.max(Some(now));
        if let Some(rest) = self.rest.as_mut().filter(|rest| rest.awaits_reply) {
            *rest = Rest {
                since: now,
                awaits_reply: false,
                ..*rest
            };
        }
    }

    pub(super) fn broken(&mut self, rule: Rule, detail: impl Into<String>) {
        self.violations.push(Violation {
            at: self.now(),
            rule,
            detail: detail.into(),
        });
    }

    pub(super) fn wrote(&mut self, target: Target, value: impl Into<f64>) {
        self.writes.push(Write {
            at: self.now(),
            unit: self.unit,
            target,
            value: value.into(),
        });
    }

    /// The time of the present request.
    pub(super) fn now(&self) -> Duration {
        self.arrival.map_or(Duration::ZERO, |arrival| arrival.latest)
    }

    /// The seconds by which to move the plant to reach `now`, if it is on.
    pub(super) fn plant_step(&mut self, now: Duration) -> Option<f64> {
        let before = self.advanced_to.unwrap_or(now);
        self.advanced_to = Some(now.max(before));
        self.plant.then(|| now.saturating_sub(before).as_secs_f64())
    }
}
