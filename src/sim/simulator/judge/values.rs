//! The second promise: a good value is the tag's own, and a live one is not old.
//!
//! A value is a tag's own if the instrument held it for that tag when it made a reply that the gateway has heard. That
//! rules out another tag's value, and one that is made of a raw number and a scale from two moments.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Breach, Verdict};
use crate::live::{Device, Plant, TagState, Update};
use crate::model::{Time, Value};
use crate::sim::simulator::gateway::run_time;
use crate::sim::simulator::line::Reply;
use crate::sim::simulator::site::{Point, Site};
use crate::sim::simulator::{bounds, secs};

/// The gateway looks for old values about this often.
const REVIEW_INTERVAL: Duration = secs(1);
/// Until a tag has been read twice, nothing shows what interval it achieves. A round of a drawn rack takes up to this.
const MAX_FIRST_INTERVAL: Duration = secs(6);

pub struct Values {
    site: Arc<Site>,
    /// By unit and point.
    histories: Vec<Vec<History>>,
    pub judged: u64,
}

#[derive(Clone, Default)]
struct History {
    /// Each value that it has held, and when that was last heard.
    heard: BTreeMap<i64, Duration>,
    /// When its value was last announced. One that waits for its scale is renewed only then, a while after it was heard.
    announced_at: Duration,
    /// The time that the live table last gave it.
    renewed: Option<Time>,
    /// Since when it has had none.
    unread_since: Option<Duration>,
    /// How far apart its renewals have lately been. A long interval counts at once, and fades slowly.
    achieved_interval: Option<Duration>,
}

impl History {
    /// A value that waits for its scale is read for a while before it first shows, so that wait is an interval too.
    fn note_renewal(&mut self, renewed: Option<Time>, has_scale: bool, now: Duration) {
        let interval = match (std::mem::replace(&mut self.renewed, renewed), renewed) {
            (Some(before), Some(after)) => (before < after).then(|| run_time(after) - run_time(before)),
            (None, Some(_)) => self
                .unread_since
                .take()
                .filter(|_| has_scale)
                .map(|since| (now - since).max(MAX_FIRST_INTERVAL)),
            (_, None) => {
                self.unread_since.get_or_insert(now);
                self.achieved_interval = self.achieved_interval.map(|known| known.max(MAX_FIRST_INTERVAL));
                None
            }
        };
        if let Some(interval) = interval {
            let mean = (self.achieved_interval.unwrap_or(interval) * 3 + interval) / 4;
            self.achieved_interval = Some(mean.max(interval));
        }
    }
}

fn key(value: f64) -> i64 {
    if value.is_nan() {
        i64::MIN
    } else {
        (value * 1000.0).round() as i64
    }
}

impl Values {
    pub fn new(site: Arc<Site>) -> Self {
        let histories = site
            .units
            .iter()
            .map(|unit| vec![History::default(); unit.points.len()])
            .collect();
        Self {
            histories,
            site,
            judged: 0,
        }
    }

    pub fn heard_reply(&mut self, reply: &Reply, now: Duration) {
        for (history, value) in self.histories[reply.unit].iter_mut().zip(&reply.values) {
            history.heard.insert(key(*value), now);
        }
    }

    /// When the gateway last heard a reply that was made while the point held this value.
    pub fn last_heard(&self, unit: usize, point: usize, value: f64) -> Option<Duration> {
        self.histories[unit][point]
            .heard
            .get(&key(value))
            .copied()
            .filter(|_| !value.is_nan())
    }

    pub fn announced(&mut self, update: &Update, now: Duration) -> Verdict {
        let (site, device) = (self.site.clone(), &update.device);
        let unit = site.unit_of(&device.config);
        for (index, point) in site.units[unit].points.iter().enumerate() {
            let tag = device.profile().find(&point.tag);
            if let Some((_, Ok(value))) = update.changes.iter().find(|(changed, _)| Some(*changed) == tag) {
                self.histories[unit][index].announced_at = Duration::ZERO;
                self.judge(device, unit, index, value, now)?;
                self.histories[unit][index].announced_at = now;
            }
        }
        Ok(())
    }

    pub fn looked(&mut self, plant: &Plant, now: Duration) -> Verdict {
        let site = self.site.clone();
        for device in plant.devices() {
            let unit = site.unit_of(&device.config);
            for (index, point) in site.units[unit].points.iter().enumerate() {
                let tag_state = tag_state(&device, point);
                self.histories[unit][index].note_renewal(tag_state.time, site.units[unit].scale.is_some(), now);
                if let Some(value) = tag_state.value() {
                    self.judge(&device, unit, index, value, now)?;
                }
            }
        }
        Ok(())
    }

    fn judge(&mut self, device: &Device, unit: usize, index: usize, value: &Value, now: Duration) -> Verdict {
        self.judged += 1;
        let point = &self.site.units[unit].points[index];
        let (id, tag) = (device.id(), &point.tag);
        let Some(heard_at) = self.last_heard(unit, index, point.number(value)) else {
            let (name, held) = (&self.site.units[unit].name, (point.get)());
            return Breach::WrongValue.because(format!(
                "{id}/{tag} is {value}, which {name} never said; it holds {held}"
            ));
        };
        let achieved = self.histories[unit][index]
            .achieved_interval
            .unwrap_or(MAX_FIRST_INTERVAL);
        let interval = achieved.max(device.config.interval * point.slowness);
        let (age, max_age) = (
            now - heard_at.max(self.histories[unit][index].announced_at),
            bounds::max_age(interval),
        );
        if point.is_live() && age > max_age + REVIEW_INTERVAL {
            return Breach::OldValue.because(format!(
                "{id}/{tag} is {value}, {age:.1?} old; the limit is {max_age:?}"
            ));
        }
        Ok(())
    }
}

/// What a reader of the live table gets.
pub fn tag_state(device: &Device, point: &Point) -> TagState {
    let tag = device
        .profile()
        .find(&point.tag)
        .unwrap_or_else(|| panic!("{} has no {}", device.id(), point.tag));
    device.state().tags[tag].clone()
}
