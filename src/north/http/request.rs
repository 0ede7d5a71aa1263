//! Reads the parts of a request, within limits. What is wrong with one becomes a problem document.

use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use utoipa::IntoParams;

use crate::api::Problem;
use crate::model::{Time, format_duration, text};

const MAX_BODY_SIZE: usize = 64 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// For the answer to a `GET` to begin. A write has its own `wait`.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

/// The variable segments of the path.
pub struct Segments<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Segments<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        match Path::from_request_parts(parts, state).await {
            Ok(Path(segments)) => Ok(Self(segments)),
            Err(_) => Err(Problem::bad_request("the path is not UTF-8; check its percent signs")),
        }
    }
}

/// The query's parameters. `T` denies unknown fields, so that a misspelled filter is an error and is not ignored.
pub struct Params<T>(pub T);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub struct NoParams {}

impl<S: Send + Sync, T: DeserializeOwned + IntoParams> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(params)| Self(params))
            .map_err(|rejection| {
                let known: Vec<String> = T::into_params(|| None)
                    .into_iter()
                    .map(|parameter| parameter.name)
                    .collect();
                let message = rejection.body_text();
                let cause = message.split_once(": ").map_or(&*message, |(_, cause)| cause);
                Problem::bad_request(
                    unexpected_parameter(&parts.uri, &known).unwrap_or_else(|| format!("parameter {cause}")),
                )
            })
    }
}

pub fn query_pairs(uri: &Uri) -> Vec<(String, String)> {
    Query::try_from_uri(uri).map(|Query(pairs)| pairs).unwrap_or_default()
}

/// Describes the first parameter that is unknown or repeated.
fn unexpected_parameter(uri: &Uri, known: &[String]) -> Option<String> {
    let mut seen = Vec::new();
    for (name, _) in query_pairs(uri) {
        if !known.contains(&name) {
            let hint = match text::did_you_mean(&name, known.iter().map(String::as_str)) {
                _ if known.is_empty() => "; this route takes none".to_owned(),
                none if none.is_empty() => format!("; this route takes {}", text::list(known)),
                suggestion => suggestion,
            };
            return Some(format!("unknown parameter {name:?}{hint}"));
        }
        if seen.contains(&name) {
            return Some(format!(
                "parameter {name} is given twice; give it once, and separate the items of a list with commas"
            ));
        }
        seen.push(name);
    }
    None
}

/// Reads a parameter that may be absent.
pub fn parsed<T>(
    name: &str,
    text: Option<&str>,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<Option<T>, Problem> {
    text.map(parse)
        .transpose()
        .map_err(|cause| Problem::bad_request(format!("parameter {name}: {cause}")))
}

pub fn time(name: &str, text: Option<&str>, now: Time) -> Result<Option<Time>, Problem> {
    parsed(name, text, |text| Time::parse(text, now))
}

/// Checks that a count lies between 1 and `max`.
pub fn count(name: &str, count: usize, max: usize) -> Result<usize, Problem> {
    if (1..=max).contains(&count) {
        Ok(count)
    } else {
        Err(Problem::bad_request(format!(
            "parameter {name}: {count} is out of range; give 1 to {max}"
        )))
    }
}

pub async fn read_body(body: Body) -> Result<Vec<u8>, Problem> {
    let read = async {
        let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
        while let Some(chunk) = chunks.next().await {
            bytes.extend(chunk.map_err(|_| Problem::bad_request("the body is incomplete; send the request again"))?);
            if bytes.len() > MAX_BODY_SIZE {
                let detail = format!(
                    "the body is larger than {} KiB; send only the value",
                    MAX_BODY_SIZE / 1024
                );
                return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
            }
        }
        Ok(bytes)
    };
    timeout(BODY_TIMEOUT, read).await.unwrap_or_else(|_| {
        let detail = format!(
            "the body did not arrive within {}; check Content-Length",
            format_duration(BODY_TIMEOUT)
        );
        Err(Problem::new(StatusCode::REQUEST_TIMEOUT, detail))
    })
}

pub async fn limit_time(request: Request, next: Next) -> Response {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return next.run(request).await;
    }
    timeout(ANSWER_TIMEOUT, next.run(request)).await.unwrap_or_else(|_| {
        let detail = format!(
            "no answer was ready within {}; ask for less, or try later",
            format_duration(ANSWER_TIMEOUT)
        );
        Problem::unavailable(detail).into_response()
    })
}
