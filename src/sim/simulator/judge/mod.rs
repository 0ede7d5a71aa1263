//! Whether the gateway kept its promises.
//!
//! The judge knows the site, and sees what crossed the wire and what a client could see: answers, notices, the live
//! table and the audit trail. It never looks inside the gateway.

mod gaps;
mod recovery;
mod values;
mod writes;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use self::gaps::Gaps;
pub use self::recovery::Progress;
use self::recovery::Recovery;
use self::values::Values;
pub use self::values::tag_state;
use self::writes::Writes;
use super::line::{Reply, Request};
use super::site::Site;
use crate::model::named_enum;
use crate::sim::{Violation, Write};

named_enum! {
    /// What can be found wrong.
    Breach {
        GapBroken = "gap broken",
        RuleBroken = "instrument's rule broken",
        WrongValue = "wrong value shown as good",
        OldValue = "old value shown as good",
        WriteWithoutRecord = "write without a record",
        WriteMisdirected = "write to another instrument",
        WriteRepeated = "write repeated",
        WriteAfterOutcome = "write after its outcome",
        WriteAfterTtl = "write after its ttl",
        WriteOutOfOrder = "write out of order",
        WriteSpilled = "write changed another tag",
        WrongOutcome = "wrong outcome",
        OutcomeNotStored = "outcome told but not stored",
        NoRecovery = "no recovery",
        FalseOutage = "false outage",
        TaskFailed = "task failed",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub breach: Breach,
    pub detail: String,
}

pub type Verdict = Result<(), Finding>;

impl Breach {
    pub fn because(self, detail: impl Into<String>) -> Verdict {
        Err(Finding {
            breach: self,
            detail: detail.into(),
        })
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.breach, self.detail)
    }
}

/// A request has reached an instrument.
pub struct Visit<'a> {
    pub unit: usize,
    pub request: &'a Request,
    pub is_to_module: bool,
    /// The silence that the instrument needs after it.
    pub rest: Duration,
    pub writes: Vec<Write>,
    /// The rules that the instrument itself found broken.
    pub violations: Vec<Violation>,
    /// The values of the unit's points.
    pub before: &'a [f64],
    pub after: &'a [f64],
}

pub struct Judge {
    pub gaps: Gaps,
    pub values: Values,
    pub writes: Writes,
    recovery: Recovery,
    site: Arc<Site>,
}

impl Judge {
    pub fn new(site: Arc<Site>) -> Self {
        let (gaps, values, writes) = (
            Gaps::new(site.clone()),
            Values::new(site.clone()),
            Writes::new(site.clone()),
        );
        Self {
            gaps,
            values,
            writes,
            recovery: Recovery::default(),
            site,
        }
    }

    pub fn saw_arrival(&mut self, visit: &Visit, now: Duration) -> Verdict {
        self.writes.arrived(visit, now)?;
        self.gaps.arrived(visit, now)
    }

    /// The last byte of a reply has reached the gateway's machine.
    pub fn heard_reply(&mut self, reply: &Reply, now: Duration) {
        self.gaps.heard_reply(reply, now);
        self.values.heard_reply(reply, now);
    }
}
