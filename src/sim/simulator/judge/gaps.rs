//! The first promise: no rule of an instrument is broken.

use std::sync::Arc;
use std::time::Duration;

use super::{Breach, Verdict, Visit};
use crate::sim::Rule;
use crate::sim::simulator::bounds::REACTION_TIME;
use crate::sim::simulator::line::Reply;
use crate::sim::simulator::site::Site;

pub struct Gaps {
    site: Arc<Site>,
    /// By unit, the gaps that are running.
    running: Vec<Vec<Gap>>,
    /// By line, when the last bytes were heard, and when the gateway's own last frame ended.
    heard_at: Vec<Duration>,
    sent_until: Vec<Duration>,
}

struct Gap {
    /// It binds the requests that the gateway sends from this time on.
    known_at: Duration,
    from: Duration,
    length: Duration,
    only_modules: bool,
}

impl Gaps {
    pub fn new(site: Arc<Site>) -> Self {
        let (running, never) = (
            site.units.iter().map(|_| Vec::new()).collect(),
            vec![Duration::ZERO; site.lines.len()],
        );
        Self {
            site,
            running,
            heard_at: never.clone(),
            sent_until: never,
        }
    }

    pub fn heard_bytes(&mut self, line: usize, now: Duration) {
        self.heard_at[line] = now;
    }

    pub fn sent_on_serial(&mut self, line: usize, length: usize, now: Duration) -> Verdict {
        let wiring = &self.site.lines[line];
        let heard_at = Some(self.heard_at[line])
            .filter(|at| *at + REACTION_TIME <= now)
            .unwrap_or_default();
        let last_byte = std::mem::replace(&mut self.sent_until[line], now + wiring.wire_time(length)).max(heard_at);
        if !last_byte.is_zero() && now < last_byte + wiring.wire_time(7) / 2 {
            return Breach::GapBroken.because(format!("{} was not silent for 3.5 characters", wiring.name));
        }
        Ok(())
    }

    pub fn heard_reply(&mut self, reply: &Reply, now: Duration) {
        let pacing = &self.site.units[reply.unit].pacing;
        let gap = |length, only_modules| Gap {
            known_at: now + REACTION_TIME,
            from: reply.left_at,
            length,
            only_modules,
        };
        self.running[reply.unit].push(gap(reply.rest.max(pacing.after_reply), false));
        self.running[reply.unit].extend(reply.is_from_module.then(|| gap(pacing.between_modules, true)));
    }

    pub fn arrived(&mut self, visit: &Visit, now: Duration) -> Verdict {
        let (name, running) = (&self.site.units[visit.unit].name, &mut self.running[visit.unit]);
        if let Some(violation) = visit.violations.first() {
            let is_gap = matches!(violation.rule, Rule::Gap | Rule::RestAfterWrite);
            let breach = if is_gap { Breach::GapBroken } else { Breach::RuleBroken };
            return breach.because(format!("{name}: {}", violation.detail));
        }
        running.retain(|gap| now < gap.from + gap.length);
        let binds = |gap: &&Gap| gap.known_at <= visit.request.sent_at && (visit.is_to_module || !gap.only_modules);
        if let Some(Gap { from, length, .. }) = running.iter().find(binds) {
            let from = from.as_secs_f64();
            return Breach::GapBroken.because(format!("{name} needs {length:?} of silence from {from:.3} on"));
        }
        running.push(Gap {
            known_at: Duration::ZERO,
            from: now,
            length: visit.rest,
            only_modules: false,
        });
        Ok(())
    }
}
