//! The MRS 01's texts about itself, and its ring of 256 samples in chart 12.

use std::time::Duration;

use super::{Driver, LogSample, needed};
use crate::model::{Quality, Service, Space, Span, Time, Value};
use crate::profile::Profile;

const SAMPLES: u16 = 256;
const SAMPLES_A_READ: u16 = 61;
/// The number of the newest sample; the samples follow it.
const POINTER: Span = Span::new(Space::ByteTable(12), 0, 1);

#[derive(Debug)]
pub struct Mrs01 {
    /// Where the seconds between samples are.
    period: Span,
}

impl Mrs01 {
    pub fn new(profile: &Profile) -> Result<Self, String> {
        let tag = profile.tag(needed(profile, "log.interval".to_owned())?);
        Ok(Self { period: tag.wire().ok_or("log.interval with an address")?.place })
    }
}

impl Driver for Mrs01 {
    fn identity(&self) -> &[(&'static str, Span)] {
        const TEXTS: [(&str, Span); 2] = [
            ("model", Span::new(Space::Service(Service::Identify), 0, 0)),
            ("firmware", Span::new(Space::Service(Service::Version), 0, 0)),
        ];
        &TEXTS
    }

    fn log_reads(&self) -> Vec<Span> {
        let samples = (0..SAMPLES)
            .step_by(SAMPLES_A_READ.into())
            .map(|first| Span::new(POINTER.space, 1 + 4 * first, 4 * SAMPLES_A_READ.min(SAMPLES - first)));
        [self.period, POINTER].into_iter().chain(samples).chain([POINTER]).collect()
    }

    fn log(&self, answers: &[Vec<u8>], now: Time) -> Option<Vec<LogSample>> {
        let [period, before, samples @ .., after] = answers else { return None };
        let period = Duration::from_secs(u16::from_be_bytes(period[..].try_into().ok()?).into());
        let newest = usize::from(*before.first()?);
        // Samples taken during the download replaced the oldest ones, perhaps before we read those.
        let overwritten = after.first()?.wrapping_sub(newest as u8);
        let samples = samples.concat();
        let mut log = Vec::new();
        let mut timed = true;
        for age in 0..usize::from(SAMPLES) - usize::from(overwritten) {
            let at = 4 * ((newest + usize::from(SAMPLES) - age) % usize::from(SAMPLES));
            let sample = f32::from_be_bytes(samples.get(at..at + 4)?.try_into().ok()?);
            // A zero marks a restart, and fills the part of the ring that was never used.
            timed &= sample != 0.0;
            if sample != 0.0 {
                let time = timed.then(|| now.minus(period * (age as u32 + u32::from(overwritten))));
                log.push(LogSample { time, reading: Value::parse_number(&sample.to_string()).ok_or(Quality::Invalid) });
            }
        }
        log.reverse();
        Some(log)
    }
}
