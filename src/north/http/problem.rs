//! Every error is a problem document.

use std::fmt::Display;

use axum::Json;
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};

use crate::api::Problem;
use crate::model::{RejectionKind, WriteRejection};
use crate::store::StoreError;

pub const MEDIA_TYPE: &str = "application/problem+json";

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            kind: "about:blank".to_owned(),
            title: status.canonical_reason().unwrap_or_default().to_owned(),
            status: status.as_u16(),
            detail: detail.into(),
        }
    }

    pub(super) fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub(super) fn unavailable(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }

    /// Ends with `suggestion`, or if that is empty with the route that lists what there is.
    pub(super) fn not_found(what: impl Display, suggestion: &str, listing: &str) -> Self {
        let hint = if suggestion.is_empty() {
            &format!("; GET {listing} lists them")
        } else {
            suggestion
        };
        Self::new(StatusCode::NOT_FOUND, format!("there is no {what}{hint}"))
    }
}

fn status(code: u16) -> StatusCode {
    StatusCode::from_u16(code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

impl From<WriteRejection> for Problem {
    fn from(rejection: WriteRejection) -> Self {
        let status = match rejection.kind {
            RejectionKind::NoSuchTag => StatusCode::NOT_FOUND,
            RejectionKind::Forbidden => StatusCode::FORBIDDEN,
            RejectionKind::Invalid | RejectionKind::KeyReused => StatusCode::UNPROCESSABLE_ENTITY,
            RejectionKind::QueueFull => StatusCode::TOO_MANY_REQUESTS,
            RejectionKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, rejection.detail)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self::unavailable(error.0)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = status(self.status);
        let mut response = (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], Json(self)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

pub async fn no_such_route(uri: Uri) -> Problem {
    Problem::not_found(format_args!("route {}", uri.path()), "", "/openapi.yaml")
}

pub async fn no_such_method(method: Method, uri: Uri) -> Problem {
    let detail = format!(
        "{} does not take {method}; use a method that the Allow header names",
        uri.path()
    );
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
}
