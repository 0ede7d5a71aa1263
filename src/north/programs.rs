//! Writes a ramp program as a whole: every value is checked first, and then each goes through the queue in turn.
//!
//! A program is the tags `programN.stepM.duration` and `programN.stepM.temperature`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Gateway;
use crate::api::{Program, ProgramOutcome, ProgramStep, StepOutcome};
use crate::live::Device;
use crate::model::{RejectionKind, TagIndex, Value, WriteRecord, WriteRejection, WriteState};
use crate::profile::Profile;
use crate::writes::WriteRequest;

/// For the outcome of one write. Its ttl normally ends it long before.
const WRITE_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
pub struct StepTags {
    pub duration: TagIndex,
    pub temperature: TagIndex,
}

/// The numbers of a profile's programs.
pub fn numbers(profile: &Profile) -> Vec<u8> {
    let exists = |number: &u8| step_tags(profile, *number, 1).is_some();
    let from_one = (1..=u8::MAX).take_while(exists);
    Some(0).filter(exists).into_iter().chain(from_one).collect()
}

/// The tags of a program's steps. The list is empty if there is no such program.
pub fn steps(profile: &Profile, program: u8) -> Vec<StepTags> {
    (1..).map_while(|step| step_tags(profile, program, step)).collect()
}

fn step_tags(profile: &Profile, program: u8, step: usize) -> Option<StepTags> {
    let find = |field| profile.find(&format!("program{program}.step{step}.{field}"));
    Some(StepTags {
        duration: find("duration")?,
        temperature: find("temperature")?,
    })
}

/// The unit of the program's temperatures.
pub fn unit(device: &Device, steps: &[StepTags]) -> Option<String> {
    device.state().tags[steps.first()?.temperature]
        .meta
        .unit
        .as_deref()
        .map(str::to_owned)
}

/// The devices to which a program is being written. It keeps the steps of two programs from being mixed.
#[derive(Clone, Default)]
pub struct ProgramLocks(Arc<Mutex<BTreeSet<Arc<str>>>>);

struct ProgramLock {
    locks: ProgramLocks,
    device: Arc<str>,
}

impl ProgramLocks {
    fn lock(&self, device: &Device) -> Result<ProgramLock, WriteRejection> {
        let device = device.config.id.clone();
        if !self.0.lock().insert(device.clone()) {
            let detail = format!("another program is being written to {device}; try again when that is done");
            return Err(RejectionKind::QueueFull.because(detail));
        }
        Ok(ProgramLock {
            locks: self.clone(),
            device,
        })
    }
}

impl Drop for ProgramLock {
    fn drop(&mut self) {
        self.locks.0.lock().remove(&self.device);
    }
}

struct TagWrite {
    tag: Arc<str>,
    value: Value,
}

/// The writes of a step's duration and temperature.
type StepWrites = [TagWrite; 2];

/// A program that has been checked, and may now be written.
pub struct ProgramWrite {
    gateway: Gateway,
    lock: ProgramLock,
    steps: Vec<StepWrites>,
}

impl ProgramWrite {
    /// Writes nothing and records nothing.
    pub fn prepare(
        gateway: &Gateway,
        device: &Device,
        tags: &[StepTags],
        program: &Program,
    ) -> Result<Self, WriteRejection> {
        let steps = step_writes(device, tags, program)?;
        for TagWrite { tag, value } in steps.iter().flatten() {
            let checked = gateway.writes.check(device.id(), tag, value);
            checked.map_err(|rejection| rejection.kind.because(format!("nothing was written: {rejection}")))?;
        }
        Ok(Self {
            gateway: gateway.clone(),
            lock: gateway.program_locks.lock(device)?,
            steps,
        })
    }

    /// Stops at the first write that is not confirmed. Dropping the future leaves the program half written, so run it
    /// as a task of its own.
    pub async fn run(self, source: String) -> ProgramOutcome {
        let mut steps = Vec::new();
        let mut detail = None;
        for (step, writes) in (1..).zip(&self.steps) {
            let mut records = Vec::new();
            if detail.is_none()
                && let Err(cause) = self.write_step(&source, writes, &mut records).await
            {
                detail = Some(format!(
                    "it stopped at step {step}, so do not run the program as it is: {cause}"
                ));
            }
            steps.push(StepOutcome {
                step,
                confirmed: detail.is_none(),
                writes: records,
            });
        }
        ProgramOutcome {
            confirmed: detail.is_none(),
            detail,
            steps,
        }
    }

    async fn write_step(
        &self,
        source: &str,
        writes: &StepWrites,
        records: &mut Vec<WriteRecord>,
    ) -> Result<(), String> {
        for TagWrite { tag, value } in writes {
            let request = WriteRequest::new(&self.lock.device, tag, source, Ok(value.clone()));
            let queued = self
                .gateway
                .writes
                .submit(request)
                .await
                .map_err(|rejection| rejection.detail)?;
            let record = self.gateway.write_outcome(queued, WRITE_TIMEOUT).await;
            let (state, detail) = (record.state, record.detail.clone());
            records.push(record);
            if state != WriteState::Confirmed {
                return Err(detail.unwrap_or_else(|| format!("the write of {tag} is {state}")));
            }
        }
        Ok(())
    }
}

/// Steps that the program leaves out take no time and hold its last temperature, so that no older step survives.
fn step_writes(device: &Device, tags: &[StepTags], program: &Program) -> Result<Vec<StepWrites>, WriteRejection> {
    let id = device.id();
    let Some(last) = program.steps.last().filter(|_| program.steps.len() <= tags.len()) else {
        let detail = format!(
            "a program of {id} has 1 to {} steps, not {}",
            tags.len(),
            program.steps.len()
        );
        return Err(RejectionKind::Invalid.because(detail));
    };
    if let (Some(given), Some(used)) = (&program.unit, unit(device, tags))
        && *given != used
    {
        let detail = format!("the program is in {given:?}, but {id} works in {used}; convert its temperatures");
        return Err(RejectionKind::Invalid.because(detail));
    }
    let idle = ProgramStep {
        duration: Value::Int(0),
        temperature: last.temperature.clone(),
    };
    let steps = program.steps.iter().chain(std::iter::repeat(&idle));
    let write = |tag, value: &Value| TagWrite {
        tag: device.profile().tag(tag).name.clone(),
        value: value.clone(),
    };
    let writes = |(tags, step): (&StepTags, &ProgramStep)| {
        [
            write(tags.duration, &step.duration),
            write(tags.temperature, &step.temperature),
        ]
    };
    Ok(tags.iter().zip(steps).map(writes).collect())
}
