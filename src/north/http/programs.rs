//! Ramp programs as documents.

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};

use super::access::Access;
use super::request::{self, NoParams, Params, Segments};
use super::{Shared, write};
use crate::api::{Problem, Program, ProgramOutcome, ProgramStep};
use crate::live::Device;
use crate::model::{RejectionKind, TagIndex, WriteRejection, WriteState, text};
use crate::north::programs::{self, ProgramWrite, StepTags};
use crate::profile::Poll;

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
    let is_on_demand = |tag| device.profile().tag(tag).poll == Poll::Demand;
    if tags
        .iter()
        .any(|step| is_on_demand(step.duration) || is_on_demand(step.temperature))
    {
        let detail = format!("the programs of {id} are not read; set options.programs = true in [device.{id}]");
        return Err(Problem::new(StatusCode::CONFLICT, detail));
    }
    let unit = programs::unit(&device, &tags);
    let state = device.state();
    let value = |tag: TagIndex| {
        state.tags[tag].reading().cloned().map_err(|quality| {
            Problem::unavailable(format!(
                "{} is {quality}; try again once it is read",
                device.profile().tag(tag).name
            ))
        })
    };
    let step = |tags: &StepTags| {
        Ok(ProgramStep {
            duration: value(tags.duration)?,
            temperature: value(tags.temperature)?,
        })
    };
    Ok(Json(Program {
        unit,
        steps: tags.iter().map(step).collect::<Result<_, Problem>>()?,
    }))
}

/// Write a ramp program
///
/// The whole program is checked first, and a rejection means that nothing was written. Each value then goes through the
/// write queue in turn, until one is not confirmed. The work goes on if the caller disconnects.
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
    let prepared = access
        .may_write()
        .and_then(|()| ProgramWrite::prepare(&app.gateway, &device, &tags, &parse(&body)?));
    match prepared {
        Ok(program) => {
            let outcome = tokio::spawn(program.run(access.source())).await;
            let outcome = outcome.map_err(|_| Problem::unavailable("the gateway is stopping"))?;
            Ok((status(&outcome), Json(outcome)))
        }
        Err(rejection) => {
            let program = format!("program{n}");
            write::record_rejection(&app, device.id(), &program, &access.source(), &[], rejection.clone()).await;
            Err(rejection.into())
        }
    }
}

/// The tags of the program's steps, of which there is at least one.
fn find(device: &Device, number: &str) -> Result<Vec<StepTags>, Problem> {
    let (id, profile) = (device.id(), device.profile());
    let steps = number.parse().ok().map(|number| programs::steps(profile, number));
    steps.filter(|steps| !steps.is_empty()).ok_or_else(|| {
        let detail = match programs::numbers(profile) {
            none if none.is_empty() => format!("{id} has no ramp programs with its profile and options"),
            numbers => format!("{id} has no program {number:?}; it has {}", text::list(numbers)),
        };
        Problem::new(StatusCode::NOT_FOUND, detail)
    })
}

fn parse(body: &[u8]) -> Result<Program, WriteRejection> {
    const EXAMPLE: &str = r#"{"steps":[{"duration":30,"temperature":150}]}"#;
    serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body))
        .map_err(|error| RejectionKind::Invalid.because(format!("{error}; a program looks like {EXAMPLE}")))
}

fn status(outcome: &ProgramOutcome) -> StatusCode {
    if outcome.confirmed {
        return StatusCode::OK;
    }
    let last_write = outcome.steps.iter().rev().find_map(|step| step.writes.last());
    match last_write.map(|write| write.state) {
        Some(WriteState::Expired | WriteState::Unknown) => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::BAD_GATEWAY,
    }
}
