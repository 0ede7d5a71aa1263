//! The MRS 01's texts about itself, and its ring of 256 samples in chart 12.

use std::time::Duration;

use crate::model::{Quality, Service, Space, Span, Time, Value};
use crate::profile::Profile;
use crate::profile::driver::{AttachError, Driver, DriverKind, LogSample, Options};

pub const DRIVER: DriverKind = DriverKind {
    name: "mrs01",
    derives_tags: false,
    prepare: None,
    attach,
};

const SAMPLES: u16 = 256;
const SAMPLES_PER_READ: u16 = 61;
/// The number of the newest sample; the samples follow it.
const POINTER: Span = Span::new(Space::ByteTable(12), 0, 1);

#[derive(Debug)]
struct Mrs01 {
    /// The setting that holds the seconds between samples.
    period: Span,
}

fn attach(profile: &mut Profile, _: &Options) -> Result<Box<dyn Driver>, AttachError> {
    let wire = profile.tag(profile.require("log.interval")?).wire();
    let wire = wire.ok_or_else(|| AttachError::MissingTag("log.interval with an address".to_owned()))?;
    Ok(Box::new(Mrs01 { period: wire.span }))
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
            .step_by(SAMPLES_PER_READ.into())
            .map(|first| Span::new(POINTER.space, 1 + 4 * first, 4 * SAMPLES_PER_READ.min(SAMPLES - first)));
        [self.period, POINTER]
            .into_iter()
            .chain(samples)
            .chain([POINTER])
            .collect()
    }

    fn log(&self, answers: &[Vec<u8>], now: Time) -> Option<Vec<LogSample>> {
        let [period, before, samples @ .., after] = answers else {
            return None;
        };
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
                log.push(LogSample {
                    time,
                    reading: Value::parse_number(&sample.to_string()).ok_or(Quality::Invalid),
                });
            }
        }
        log.reverse();
        Some(log)
    }
}
