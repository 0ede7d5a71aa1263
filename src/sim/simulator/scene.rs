//! What every part of the world works with: the time, the dice, the site, and those who watch.

use std::sync::Arc;
use std::time::Duration;

use super::dice::Dice;
use super::events::{Event, EventQueue};
use super::faults::{Fault, Storm};
use super::judge::{Finding, Judge, Verdict};
use super::millis;
use super::site::Site;
use super::story::Story;
use super::totals::Totals;

pub struct Scene {
    pub now: Duration,
    pub dice: Dice,
    pub site: Arc<Site>,
    pub storm: Storm,
    pub events: EventQueue,
    pub judge: Judge,
    pub finding: Option<Finding>,
    pub story: Story,
    pub totals: Totals,
}

impl Scene {
    pub fn after(&mut self, wait: Duration, event: Event) {
        self.events.add(self.now + wait, event);
    }

    /// Perhaps has an incident follow what has just happened.
    pub fn aim_incident(&mut self, probability: f64, within: Duration) {
        if self.dice.chance(probability) {
            let wait = self.dice.spread(millis(1), within);
            self.after(wait, Event::AimedIncident);
        }
    }

    pub fn is_stormy(&self) -> bool {
        self.now < self.storm.ends
    }

    /// How long a fault lasts that begins now. None outlasts the storm.
    pub fn fault_length(&mut self, min: Duration, max: Duration) -> Duration {
        self.dice.spread(min, max).min(self.storm.ends.saturating_sub(self.now))
    }

    pub fn tell(&mut self, who: &str, what: impl FnOnce() -> String) {
        self.story.tell(self.now, who, what);
    }

    /// Counts a fault that has really happened.
    pub fn strike(&mut self, fault: Fault, who: &str, detail: impl FnOnce() -> String) {
        *self.totals.faults.entry(fault).or_default() += 1;
        self.tell(who, || format!("** {fault} {}", detail()));
    }

    /// Shows the judge something. Its first finding ends the run.
    pub fn submit(&mut self, evidence: impl FnOnce(&mut Judge, Duration) -> Verdict) {
        if self.finding.is_none()
            && let Err(finding) = evidence(&mut self.judge, self.now)
        {
            self.tell("JUDGE", || finding.to_string());
            self.finding = Some(finding);
        }
    }
}
