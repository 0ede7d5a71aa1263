//! Ramp programs as documents. A program is the tags `programN.stepM.duration` and `programN.stepM.temperature`.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};

use super::access::Access;
use super::request::{self, NoParams, Params, Segments};
use super::{App, Shared, write};
use crate::api::{Problem, Program, ProgramOutcome, ProgramStep, StepOutcome};
use crate::live::Device;
use crate::model::{RejectionKind, TagIndex, Value, WriteRejection, WriteState, text};
use crate::profile::{Poll, Profile};
use crate::writes::WriteRequest;

/// The tags of a step's duration and temperature.
type StepTags = [TagIndex; 2];
/// The two writes of each step.
type Plan = Vec<[(Arc<str>, Value); 2]>;

/// Read a ramp program
///
/// The answer comes from memory. The MPT91's programs count from 1, the MRS 01's from 0.
#[utoipa::path(get, path = "/api/v1/devices/{device}/programs/{n}", tag = "programs", responses(
    (status = 200, description = "The program", body = Program),
    (status = 404, description = "No such device or program"),
    (status = 409, description = "The device is not configured to have its programs read"),
    (status = 503, description = "A step has no good value"),
))]
pub async fn get_program(
    State(app): Shared,
    Segments((device, n)): Segments<(String, String)>,
    _: Params<NoParams>,
) -> Result<Json<Program>, Problem> {
    let device = app.device(&device)?;
    let (id, tags) = (device.id(), find(&device, &n)?);
    if tags.iter().flatten().any(|tag| device.profile().tag(*tag).poll == Poll::Demand) {
        let detail = format!("the programs of {id} are not read; set options.programs = true in [device.{id}]");
        return Err(Problem::new(StatusCode::CONFLICT, detail));
    }
    let unit = unit(&device, &tags);
    let state = device.state();
    let value = |tag: TagIndex| {
        state.tags[tag].reading().cloned().map_err(|quality| {
            Problem::unavailable(format!("{} is {quality}; try again once it is read", device.profile().tag(tag).name))
        })
    };
    let step = |&[duration, end]: &StepTags| Ok(ProgramStep { duration: value(duration)?, temperature: value(end)? });
    Ok(Json(Program { unit, steps: tags.iter().map(step).collect::<Result<_, Problem>>()? }))
}

/// Write a ramp program
///
/// The whole program is checked first, and a refusal means that nothing was written. Each value then goes through the
/// write queue in turn, until one is not confirmed. The work goes on if the caller hangs up.
#[utoipa::path(put, path = "/api/v1/devices/{device}/programs/{n}", tag = "programs", request_body = Program, responses(
    (status = 200, description = "Every step is confirmed", body = ProgramOutcome),
    (status = 403, description = "A step is not in `writable`, or the caller may not write"),
    (status = 404, description = "No such device or program"),
    (status = 408, description = "The body came too slowly"),
    (status = 413, description = "The body is too large"),
    (status = 422, description = "The program is not acceptable"),
    (status = 429, description = "The queue is full, or another program is being written to the device"),
    (status = 502, description = "It stopped part of the way", body = ProgramOutcome),
    (status = 503, description = "The limits are not yet read"),
    (status = 504, description = "It stopped part of the way, as the device did not answer", body = ProgramOutcome),
))]
pub async fn put_program(
    State(app): Shared,
    Extension(access): Extension<Access>,
    Segments((device, n)): Segments<(String, String)>,
    _: Params<NoParams>,
    body: Body,
) -> Result<(StatusCode, Json<ProgramOutcome>), Problem> {
    let device = app.device(&device)?;
    let tags = find(&device, &n)?;
    let body = request::read_body(body).await?;
    let admitted = access.may_write().and_then(|()| {
        let plan = plan(&device, &tags, &body)?;
        check(&app, &device, &plan)?;
        Ok((plan, Claim::new(&app, &device)?))
    });
    match admitted {
        Ok((plan, claim)) => {
            let outcome = tokio::spawn(async move { carry_out(&claim, &access.source(), plan).await }).await;
            let (status, outcome) = outcome.map_err(|_| Problem::unavailable("the gateway is stopping"))?;
            Ok((status, Json(outcome)))
        }
        Err(refusal) => {
            let program = format!("program{n}");
            write::record_refusal(&app, device.id(), &program, &access.source(), &[], refusal.clone()).await;
            Err(refusal.into())
        }
    }
}

/// The numbers of a profile's programs.
pub fn numbers(profile: &Profile) -> Vec<u8> {
    let exists = |number: &u8| step_tags(profile, *number, 1).is_some();
    let from_one = (1..=u8::MAX).take_while(exists);
    Some(0).filter(exists).into_iter().chain(from_one).collect()
}

fn step_tags(profile: &Profile, program: u8, step: usize) -> Option<StepTags> {
    let find = |field| profile.find(&format!("program{program}.step{step}.{field}"));
    Some([find("duration")?, find("temperature")?])
}

/// The tags of the program's steps; never none.
fn find(device: &Device, number: &str) -> Result<Vec<StepTags>, Problem> {
    let (id, profile) = (device.id(), device.profile());
    let steps = |number| (1..).map_while(|step| step_tags(profile, number, step)).collect::<Vec<_>>();
    number.parse().ok().map(steps).filter(|steps| !steps.is_empty()).ok_or_else(|| {
        let detail = match numbers(profile) {
            none if none.is_empty() => format!("{id} has no ramp programs with its profile and options"),
            numbers => format!("{id} has no program {number:?}; it has {}", text::list(numbers)),
        };
        Problem::new(StatusCode::NOT_FOUND, detail)
    })
}

fn unit(device: &Device, tags: &[StepTags]) -> Option<String> {
    let [_, temperature] = tags.first()?;
    device.state().tags[*temperature].meta.unit.as_deref().map(str::to_owned)
}

/// Steps that the document leaves out take no time and hold its last temperature, so that no older step survives.
fn plan(device: &Device, tags: &[StepTags], body: &[u8]) -> Result<Plan, WriteRejection> {
    let (id, invalid) = (device.id(), |detail: String| RejectionKind::Invalid.because(detail));
    let program: Program =
        serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)).map_err(|error| {
            invalid(format!(r#"{error}; a program looks like {{"steps":[{{"duration":30,"temperature":150}}]}}"#))
        })?;
    let Some(last) = program.steps.last().filter(|_| program.steps.len() <= tags.len()) else {
        return Err(invalid(format!("a program of {id} has 1 to {} steps, not {}", tags.len(), program.steps.len())));
    };
    if let (Some(given), Some(used)) = (&program.unit, unit(device, tags))
        && *given != used
    {
        return Err(invalid(format!(
            "the program is in {given:?}, but {id} works in {used}; convert its temperatures"
        )));
    }
    let idle = ProgramStep { duration: Value::Int(0), temperature: last.temperature.clone() };
    let steps = program.steps.iter().chain(std::iter::repeat(&idle));
    let write = |tag: TagIndex, value: &Value| (device.profile().tag(tag).name.clone(), value.clone());
    let writes = |(&[duration, end], step): (&StepTags, &ProgramStep)| {
        [write(duration, &step.duration), write(end, &step.temperature)]
    };
    Ok(tags.iter().zip(steps).map(writes).collect())
}

fn check(app: &App, device: &Device, plan: &Plan) -> Result<(), WriteRejection> {
    let checked = plan.iter().flatten().try_for_each(|(tag, value)| app.gateway.writes.check(device.id(), tag, value));
    checked.map_err(|refusal| refusal.kind.because(format!("nothing was written: {refusal}")))
}

/// Keeps the steps of two programs from being mixed on one device.
struct Claim {
    app: Arc<App>,
    device: Arc<str>,
}

impl Claim {
    fn new(app: &Arc<App>, device: &Device) -> Result<Self, WriteRejection> {
        let device = device.config.id.clone();
        if !app.programming.lock().insert(device.clone()) {
            let detail = format!("another program is being written to {device}; try again when that is done");
            return Err(RejectionKind::QueueFull.because(detail));
        }
        Ok(Self { app: app.clone(), device })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.app.programming.lock().remove(&self.device);
    }
}

async fn carry_out(claim: &Claim, source: &str, plan: Plan) -> (StatusCode, ProgramOutcome) {
    let (mut steps, mut failure) = (Vec::new(), None);
    for (step, values) in (1..).zip(plan) {
        let mut outcome = StepOutcome { step, confirmed: false, writes: Vec::new() };
        if failure.is_none() {
            failure = write_step(claim, source, values, &mut outcome).await.err();
        }
        steps.push(outcome);
    }
    let (status, detail) = failure.map_or((StatusCode::OK, None), |(status, detail)| (status, Some(detail)));
    (status, ProgramOutcome { confirmed: detail.is_none(), detail, steps })
}

async fn write_step(
    Claim { app, device }: &Claim,
    source: &str,
    values: [(Arc<str>, Value); 2],
    outcome: &mut StepOutcome,
) -> Result<(), (StatusCode, String)> {
    let step = outcome.step;
    let stopped = |cause: String| format!("it stopped at step {step}, so do not run the program as it is: {cause}");
    for (tag, value) in values {
        let request = WriteRequest::new(device, &tag, source, Ok(value));
        let queued = app.gateway.writes.submit(request).await;
        let queued = queued.map_err(|refusal| (StatusCode::BAD_GATEWAY, stopped(refusal.detail)))?;
        let record = write::outcome(app, queued, write::MAX_WAIT).await;
        let (state, detail) = (record.state, record.detail.clone());
        outcome.writes.push(record);
        let status = match state {
            WriteState::Confirmed => continue,
            WriteState::Expired | WriteState::Unknown => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::BAD_GATEWAY,
        };
        return Err((status, stopped(detail.unwrap_or_else(|| format!("the write of {tag} is {state}")))));
    }
    outcome.confirmed = true;
    Ok(())
}
