//! The third promise: every write that arrives has one record that allows it, and every record tells the truth.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::values::Values;
use super::{Breach, Verdict, Visit};
use crate::live::Plant;
use crate::model::{WriteId, WriteRecord, WriteState};
use crate::sim::simulator::bounds::MAX_REQUEST_DELAY;
use crate::sim::simulator::gateway::run_time;
use crate::sim::simulator::secs;
use crate::sim::simulator::site::{Delivery, Point, Role, Site, same};
use crate::sim::{Target, Write};

/// For so long after a command has ended `unknown`, a client that asks again without a key is only retrying.
const RETRY_WINDOW: Duration = secs(60);
/// Selects the program whose steps are meant. It is written for the sake of other writes.
const MECT_PAGE: Target = Target::Code("RX");

pub struct Writes {
    site: Arc<Site>,
    /// Every record that was accepted.
    cases: BTreeMap<WriteId, Case>,
    /// The unit that each device's id has stood for, oldest first.
    layouts: Vec<Layout>,
    /// The kernel retransmits while the process is frozen, and nothing can reset the connection until it thaws.
    pub thawed_at: Duration,
}

struct Layout {
    since: Duration,
    units: BTreeMap<String, usize>,
}

struct Case {
    record: WriteRecord,
    /// The unit that it is meant for. If a reload came while it was being accepted, either will do.
    units: Vec<usize>,
    point: usize,
    value: f64,
    deadline: Duration,
    /// When the audit trail first showed it as `sent`, and as final.
    sent_at: Option<Duration>,
    ended_at: Option<Duration>,
    /// By frame.
    arrivals: Vec<u8>,
}

impl Writes {
    pub fn new(site: Arc<Site>) -> Self {
        Self {
            site,
            cases: BTreeMap::new(),
            layouts: Vec::new(),
            thawed_at: Duration::ZERO,
        }
    }

    pub fn laid_out(&mut self, plant: &Plant, now: Duration) {
        let units = plant
            .devices()
            .iter()
            .map(|it| (it.id().to_owned(), self.site.unit_of(&it.config)))
            .collect();
        self.layouts.push(Layout { since: now, units });
    }

    /// The audit trail has a new record, or a new state of one.
    pub fn stored(&mut self, record: &WriteRecord, values: &Values, now: Duration) -> Verdict {
        let (id, state) = (record.id, record.state);
        let Some(case) = self.cases.get_mut(&id) else {
            return if state == WriteState::Rejected {
                Ok(())
            } else {
                self.open_case(record, now)
            };
        };
        let old = std::mem::replace(&mut case.record, record.clone()).state;
        if old.is_final() {
            let has_changed = old != state;
            return if has_changed {
                Breach::WrongOutcome.because(format!("write {id} was {old}, and is now {state}"))
            } else {
                Ok(())
            };
        }
        if state == WriteState::Sent {
            case.sent_at.get_or_insert(now);
        }
        case.ended_at = state.is_final().then_some(now);
        case.check_outcome(values)
    }

    fn open_case(&mut self, record: &WriteRecord, now: Duration) -> Verdict {
        let created = run_time(record.created);
        let first = self
            .layouts
            .iter()
            .rposition(|layout| layout.since < created)
            .unwrap_or(0);
        let units: Vec<_> = self.layouts[first..]
            .iter()
            .filter_map(|it| it.units.get(&record.device).copied())
            .collect();
        let points = &self.site.units[units[0]].points;
        let index = points.iter().position(|point| point.tag == record.tag).unwrap();
        let point = &points[index];
        let is_retry = |earlier: &&Case| match &record.key {
            Some(key) => earlier.record.key.as_ref() == Some(key),
            None => {
                point.role == Role::Command
                    && (&earlier.record.device, &earlier.units, earlier.point) == (&record.device, &units, index)
                    && earlier.record.state == WriteState::Unknown
                    && earlier
                        .ended_at
                        .is_some_and(|ended| (ended..ended + RETRY_WINDOW - secs(5)).contains(&created))
            }
        };
        if let Some(earlier) = self.cases.values().find(is_retry) {
            return Breach::WriteRepeated.because(format!(
                "a retry of write {} became write {}",
                earlier.record.id, record.id
            ));
        }
        let case = Case {
            record: record.clone(),
            units,
            point: index,
            value: record.value.as_ref().map_or(f64::NAN, |value| point.number(value)),
            deadline: now + self.site.ttl(point),
            sent_at: None,
            ended_at: None,
            arrivals: vec![0; point.frames.len()],
        };
        self.cases.insert(record.id, case);
        Ok(())
    }

    /// A client has been given this record, as an answer or in a notice.
    pub fn told(&self, record: &WriteRecord) -> Verdict {
        let (id, state) = (record.id, record.state);
        match self.cases.get(&id).map(|case| case.record.state) {
            _ if state == WriteState::Rejected => Ok(()),
            Some(stored) if stored == state || !state.is_final() => Ok(()),
            stored => {
                Breach::OutcomeNotStored.because(format!("write {id} is said to be {state}; on disk: {stored:?}"))
            }
        }
    }

    pub fn arrived(&mut self, visit: &Visit, now: Duration) -> Verdict {
        let mut writes = visit.writes.iter().filter(|write| write.target != MECT_PAGE);
        writes.try_for_each(|write| self.judge_arrival(visit, write, now))
    }

    fn judge_arrival(&mut self, visit: &Visit, write: &Write, now: Duration) -> Verdict {
        let site = self.site.clone();
        let (unit, sent_at) = (&site.units[visit.unit], visit.request.sent_at);
        let what = format!("{} at {:?} of {}", write.value, write.target, unit.name);
        // Records are sent in order, so of those that could be this one's, it is the last that was marked as sent.
        let owners = self
            .cases
            .values()
            .filter(|case| case.sent_at.is_some_and(|marked| marked <= sent_at));
        let owners = owners.filter_map(|case| {
            let frame = case
                .point(&site)
                .frames
                .iter()
                .position(|frame| frame.carries(write, case.value))?;
            Some((case, frame))
        });
        let is_open = |case: &Case| case.ended_at.is_none_or(|ended| ended > sent_at);
        let rank = |(case, _): &(&Case, usize)| (is_open(case), case.units.contains(&visit.unit), case.sent_at);
        let Some((case, frame)) = owners.max_by_key(rank) else {
            return Breach::WriteWithoutRecord.because(format!("no record that is stored as sent allows {what}"));
        };
        let (id, point) = (case.record.id, case.point(&site));
        if !case.units.contains(&visit.unit) {
            let meant = &site.units[case.units[0]].name;
            return Breach::WriteMisdirected.because(format!("write {id} was meant for {meant}, and wrote {what}"));
        }
        if case.ended_at.is_some() {
            return Breach::WriteAfterOutcome
                .because(format!("write {id} was {}, and then wrote {what}", case.record.state));
        }
        let in_time = sent_at <= case.deadline
            && (visit.request.accepted_at <= case.deadline + MAX_REQUEST_DELAY || sent_at < self.thawed_at);
        if frame == 0 && !in_time {
            let late = now - case.deadline;
            return Breach::WriteAfterTtl.because(format!("write {id} wrote {what}, {late:.1?} after its ttl"));
        }
        let undoes_it = |later: &&Case| {
            let stops_it = point.role == Role::Command && later.point(&site).role == Role::Stop;
            later.units == [visit.unit] && later.arrivals[0] > 0 && (later.point == case.point || stops_it)
        };
        if let Some(later) = self
            .cases
            .range(id + 1..)
            .map(|(_, later)| later)
            .find(undoes_it)
            .filter(|_| frame == 0)
        {
            return Breach::WriteOutOfOrder.because(format!("write {id} wrote {what} after write {}", later.record.id));
        }
        let is_spilled = |other: &usize| {
            *other != case.point
                && unit.points[*other].role != Role::Sensor
                && !same(visit.before[*other], visit.after[*other])
        };
        if let Some(other) = (0..unit.points.len()).find(is_spilled) {
            return Breach::WriteSpilled.because(format!(
                "write {id} wrote {what}, and changed {}",
                unit.points[other].tag
            ));
        }
        let max_arrivals = if point.delivery == Delivery::Once { 1 } else { 3 };
        let arrivals = &mut self.cases.get_mut(&id).unwrap().arrivals[frame];
        *arrivals += 1;
        if *arrivals > max_arrivals {
            return Breach::WriteRepeated.because(format!("write {id} wrote {what} {arrivals} times"));
        }
        Ok(())
    }

    pub fn unfinished(&self) -> Option<&WriteRecord> {
        self.cases
            .values()
            .map(|case| &case.record)
            .find(|record| !record.state.is_final())
    }

    pub fn has_succeeded_since(&self, unit: usize, point: usize, since: Duration) -> bool {
        self.cases
            .values()
            .rev()
            .take_while(|case| run_time(case.record.created) + secs(1) >= since)
            .any(|case| {
                matches!(case.record.state, WriteState::Confirmed | WriteState::Acknowledged)
                    && (case.units[0], case.point) == (unit, point)
            })
    }
}

impl Case {
    fn point<'a>(&self, site: &'a Site) -> &'a Point {
        &site.units[self.units[0]].points[self.point]
    }

    fn check_outcome(&self, values: &Values) -> Verdict {
        use WriteState::*;
        let was_held = |unit: &usize| {
            values
                .last_heard(*unit, self.point, self.value)
                .is_some_and(|at| at + secs(1) >= run_time(self.record.created))
        };
        let fault = match self.record.state {
            Confirmed if !self.units.iter().any(was_held) => "the instrument has not said that it holds the value",
            Acknowledged if self.arrivals.contains(&0) => "the instrument has not carried it out",
            Expired | Superseded | Cancelled | Rejected if self.arrivals[0] > 0 => "the instrument has carried it out",
            Queued | Sent | Confirmed | Acknowledged | Failed | Unknown | Expired | Superseded | Cancelled
            | Rejected => {
                return Ok(());
            }
        };
        Breach::WrongOutcome.because(format!(
            "write {} is {}, but {fault}",
            self.record.id, self.record.state
        ))
    }
}
