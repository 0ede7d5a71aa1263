//! Once the faults stop, everything recovers: every device is online and right, every write ends, and new writes work.

use std::time::Duration;

use super::values::tag_state;
use super::{Breach, Finding, Judge};
use crate::live::{DeviceStatus, Plant};
use crate::sim::simulator::secs;
use crate::sim::simulator::site::{Role, same};

/// From the end of the storm to the end of the run.
const MAX_RECOVERY: Duration = secs(300);
/// For so long after it has recovered, a gateway is watched for false outages.
const MIN_WATCH: Duration = secs(8);

#[derive(Default)]
pub struct Recovery {
    /// When all was first found well.
    recovered_at: Option<Duration>,
}

pub enum Progress {
    Waiting,
    /// Each of these devices should now be sent a write to this point of its unit.
    Untried(Vec<(String, usize)>),
    Complete,
}

impl Judge {
    pub fn review_recovery(
        &mut self,
        plant: &Plant,
        storm_ended: Duration,
        now: Duration,
    ) -> Result<Progress, Finding> {
        let offline = plant
            .devices()
            .into_iter()
            .find(|device| device.state().status != DeviceStatus::Online);
        if let (Some(device), Some(_)) = (&offline, self.recovery.recovered_at) {
            Breach::FalseOutage.because(format!("{} is offline, with no fault", device.id()))?;
        }
        let mut progress = Progress::Waiting;
        let ailment = offline
            .map(|device| format!("{} is not online", device.id()))
            .or_else(|| {
                plant
                    .devices()
                    .is_empty()
                    .then(|| "the gateway is still starting".to_owned())
            })
            .or_else(|| {
                self.writes
                    .unfinished()
                    .map(|write| format!("write {} is still {}", write.id, write.state))
            })
            .or_else(|| self.wrong_tag(plant));
        let ailment = ailment.unwrap_or_else(|| {
            let since = *self.recovery.recovered_at.get_or_insert(now);
            let untried = self.untried(plant, since);
            let ailment = format!("no write succeeds to the points {untried:?}");
            if !untried.is_empty() {
                progress = Progress::Untried(untried);
            } else if now >= since + MIN_WATCH {
                progress = Progress::Complete;
            }
            ailment
        });
        if now > storm_ended + MAX_RECOVERY {
            Breach::NoRecovery.because(format!("{MAX_RECOVERY:?} after the last fault, {ailment}"))?;
        }
        Ok(progress)
    }

    fn wrong_tag(&self, plant: &Plant) -> Option<String> {
        plant.devices().iter().find_map(|device| {
            let points = &self.site.units[self.site.unit_of(&device.config)].points;
            points
                .iter()
                .filter(|point| point.role != Role::OnDemand && !point.is_command())
                .find_map(|point| {
                    let (shown, held) = (
                        tag_state(device, point)
                            .value()
                            .map_or(f64::NAN, |value| point.number(value)),
                        (point.get)(),
                    );
                    (!same(shown, held))
                        .then(|| format!("{}/{} shows {shown}, and holds {held}", device.id(), point.tag))
                })
        })
    }

    /// Of each device, the first point that has not had a successful write since then.
    fn untried(&self, plant: &Plant, since: Duration) -> Vec<(String, usize)> {
        let untried = plant.devices().into_iter().filter_map(|device| {
            let unit = self.site.unit_of(&device.config);
            let point = self.site.units[unit]
                .points
                .iter()
                .enumerate()
                .position(|(index, point)| {
                    point.is_writable()
                        && point.role != Role::PushButton
                        && !self.writes.has_succeeded_since(unit, index, since)
                });
            Some((device.id().to_owned(), point?))
        });
        untried.collect()
    }
}
