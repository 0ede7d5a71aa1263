//! Writing a tag, and cancelling a write.

use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa::IntoParams;

use super::access::Access;
use super::request::{self, NoParams, Params, Segments};
use super::{App, Shared, records};
use crate::api::{Problem, WriteBody};
use crate::model::{RejectionKind, WriteRecord, WriteRejection, WriteState, format_duration, parse_duration};
use crate::north::write_body::{self, MAX_KEY_LENGTH};
use crate::writes::{CancelError, WriteRequest};

pub const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
const DEFAULT_WAIT: Duration = Duration::from_secs(10);
const MAX_WAIT: Duration = Duration::from_secs(3600);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WriteParams {
    /// How long to wait for the outcome: `10s` by default, at most `1h`. `0` returns at once.
    #[param(example = "10s")]
    wait: Option<String>,
    /// How long the write may stay unsent: `30s` by default. For a command or a hazardous value `5s`, at most `10s`.
    #[param(example = "5s")]
    ttl: Option<String>,
}

/// Write a tag
///
/// The write is checked, stored, sent and read back. An accepted write is answered with its record, whatever its
/// outcome, and a rejected one with a problem document.
///
/// For 60 s after a command or a hazardous value ends `unknown`, the same request without an `Idempotency-Key` sends
/// nothing and gets that record. A stop always goes through.
#[utoipa::path(put, path = "/api/v1/tags/{device}/{tag}", tag = "writes",
    params(
        WriteParams,
        ("Idempotency-Key" = Option<String>, Header, nullable = false,
            description = "Repeated by the same source within a day, it returns the first call's record. \
                With another tag or value it is refused."),
    ),
    request_body(
        description = "A bare value such as `180`, `auto` or `true`, or `{\"value\":180}`, whatever the content type.",
        content((WriteBody = "application/json"), (String = "text/plain")),
    ),
    responses(
        (status = 200, description = "`confirmed` or `acknowledged`", body = WriteRecord),
        (status = 202, description = "Still `queued` or `sent`", body = WriteRecord,
            headers(("Location" = String, description = "Where the record can be followed"))),
        (status = 403, description = "The tag is read-only or not in `writable`, or the caller may not write"),
        (status = 404, description = "No such device or tag"),
        (status = 408, description = "The body came too slowly"),
        (status = 409, description = "`superseded` or `cancelled`", body = WriteRecord),
        (status = 413, description = "The body is too large"),
        (status = 422, description = "The value or a parameter is not acceptable, or the key belongs to another write"),
        (status = 429, description = "The queue is full"),
        (status = 502, description = "`failed`", body = WriteRecord),
        (status = 503, description = "Limits are not yet read, the record cannot be stored, or the device is not online"),
        (status = 504, description = "`expired` or `unknown`", body = WriteRecord),
    ),
)]
pub async fn write_tag(
    State(app): Shared,
    Extension(access): Extension<Access>,
    Segments((device, tag)): Segments<(String, String)>,
    params: Result<Params<WriteParams>, Problem>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let source = access.source();
    let body = match request::read_body(body).await {
        Ok(body) => body,
        Err(problem) => {
            record_rejection(&app, &device, &tag, &source, &[], invalid(problem.clone())).await;
            return Err(problem);
        }
    };
    let options = match access
        .may_write()
        .and_then(|()| read_options(params, &headers).map_err(invalid))
    {
        Ok(options) => options,
        Err(rejection) => {
            record_rejection(&app, &device, &tag, &source, &body, rejection.clone()).await;
            return Err(rejection.into());
        }
    };
    let body = write_body::WriteBody::parse(&body);
    let mut request = WriteRequest {
        ttl: body.ttl,
        key: options.key,
        client_retries: true,
        ..WriteRequest::new(&device, &tag, &source, body.value)
    };
    match options.ttl.as_deref().map(write_body::parse_ttl) {
        Some(Ok(ttl)) => request.ttl = Some(ttl),
        Some(Err(rejection)) => request.value = Err(rejection),
        None => {}
    }
    if body.id.is_some() || body.time.is_some() {
        let detail = "id and time are for MQTT; over HTTP, send an Idempotency-Key header";
        request.value = Err(RejectionKind::Invalid.because(detail));
    }
    let queued = app.gateway.writes.submit(request).await?;
    let record = app.gateway.write_outcome(queued, options.wait).await;
    let location = (!record.state.is_final()).then(|| [(header::LOCATION, format!("/api/v1/writes/{}", record.id))]);
    Ok((status(record.state), location, Json(record)).into_response())
}

/// Cancel a queued write
#[utoipa::path(delete, path = "/api/v1/writes/{id}", tag = "writes", responses(
    (status = 200, description = "The write, now `cancelled`", body = WriteRecord),
    (status = 404, description = "No such write"),
    (status = 409, description = "It is no longer queued"),
))]
pub async fn cancel_write(
    State(app): Shared,
    Extension(access): Extension<Access>,
    Segments(id): Segments<String>,
    _: Params<NoParams>,
) -> Result<Json<WriteRecord>, Problem> {
    access.may_write()?;
    let number = id.parse().map_err(|_| records::no_such_write(&id))?;
    app.gateway
        .writes
        .cancel(number, &access.source())
        .await
        .map(Json)
        .map_err(|error| match error {
            CancelError::NoSuchWrite => records::no_such_write(&id),
            CancelError::TooLate(_) => Problem::new(StatusCode::CONFLICT, error.to_string()),
            CancelError::Store(error) => error.into(),
        })
}

/// What a request says outside its body.
struct WriteOptions {
    wait: Duration,
    /// It overrides the one in the body.
    ttl: Option<String>,
    key: Option<String>,
}

fn read_options(params: Result<Params<WriteParams>, Problem>, headers: &HeaderMap) -> Result<WriteOptions, Problem> {
    let Params(WriteParams { wait, ttl }) = params?;
    let wait = request::parsed("wait", wait.as_deref(), |text| match parse_duration(text)? {
        wait if wait <= MAX_WAIT => Ok(wait),
        _ => Err(format!(
            "at most {}; follow a slower write at /api/v1/writes",
            format_duration(MAX_WAIT)
        )),
    })?;
    let key = headers.get(IDEMPOTENCY_KEY).map(|key| {
        let key = key
            .to_str()
            .ok()
            .filter(|key| (1..=MAX_KEY_LENGTH).contains(&key.len()));
        key.map(str::to_owned).ok_or_else(|| {
            Problem::bad_request(format!("Idempotency-Key takes 1 to {MAX_KEY_LENGTH} ASCII characters"))
        })
    });
    Ok(WriteOptions {
        wait: wait.unwrap_or(DEFAULT_WAIT),
        ttl,
        key: key.transpose()?,
    })
}

fn invalid(problem: Problem) -> WriteRejection {
    RejectionKind::Invalid.because(problem.detail)
}

/// Adds a write to the audit trail that was rejected before it reached the queue.
pub async fn record_rejection(
    app: &App,
    device: &str,
    tag: &str,
    source: &str,
    body: &[u8],
    rejection: WriteRejection,
) {
    let value = write_body::WriteBody::parse(body).value;
    let request = WriteRequest {
        rejection: Some(rejection),
        ..WriteRequest::new(device, tag, source, value)
    };
    let _ = app.gateway.writes.submit(request).await;
}

fn status(state: WriteState) -> StatusCode {
    match state {
        WriteState::Queued | WriteState::Sent => StatusCode::ACCEPTED,
        WriteState::Confirmed | WriteState::Acknowledged => StatusCode::OK,
        WriteState::Failed => StatusCode::BAD_GATEWAY,
        WriteState::Expired | WriteState::Unknown => StatusCode::GATEWAY_TIMEOUT,
        WriteState::Superseded | WriteState::Cancelled => StatusCode::CONFLICT,
        WriteState::Rejected => StatusCode::UNPROCESSABLE_ENTITY,
    }
}
