//! The audit trail and the stored events, a page at a time.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderValue, Uri, header};
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;

use super::request::{self, NoParams, Params, Segments};
use super::{Shared, sink};
use crate::api::{EventRecord, Problem};
use crate::model::{EventKind, Time, WriteRecord, WriteState};
use crate::store::{EventFilter, WriteFilter};

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 10_000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WritesParams {
    /// A device's id.
    device: Option<String>,
    /// A tag's whole name.
    tag: Option<String>,
    #[param(inline)]
    state: Option<WriteState>,
    /// Such as `http:operator` or `mqtt`.
    source: Option<String>,
    /// RFC 3339, milliseconds since 1970, or a time before now such as `-15m`.
    #[param(example = "-1d")]
    from: Option<String>,
    /// As `from`.
    #[param(example = "now")]
    to: Option<String>,
    /// Only writes with a lower id.
    before: Option<i64>,
    #[param(minimum = 1, maximum = 10_000, default = 100)]
    limit: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EventsParams {
    /// A device's id.
    device: Option<String>,
    /// A tag's whole name.
    tag: Option<String>,
    #[param(inline)]
    kind: Option<EventKind>,
    /// RFC 3339, milliseconds since 1970, or a time before now such as `-15m`.
    #[param(example = "-1d")]
    from: Option<String>,
    /// As `from`.
    #[param(example = "now")]
    to: Option<String>,
    /// Only events with a lower id.
    before: Option<i64>,
    #[param(minimum = 1, maximum = 10_000, default = 100)]
    limit: Option<usize>,
}

/// List the audit trail
#[utoipa::path(get, path = "/api/v1/writes", tag = "writes", params(WritesParams), responses(
    (status = 200, description = "The writes, newest first", body = [WriteRecord],
        headers(("Link" = String, description = "The next page, as `rel=\"next\"`, if this one is full"))),
))]
pub async fn list_writes(
    State(app): Shared,
    uri: Uri,
    Params(params): Params<WritesParams>,
) -> Result<Response, Problem> {
    let WritesParams {
        device,
        tag,
        state,
        source,
        from,
        to,
        before,
        limit,
    } = params;
    let (from, to, limit) = bounds(from, to, limit)?;
    let writes = app
        .gateway
        .store
        .audit
        .list(&WriteFilter {
            device,
            tag,
            state,
            source,
            from,
            to,
            before,
            limit,
        })
        .await?;
    Ok(page(&uri, writes, limit, |write| write.id))
}

/// Look a write up
#[utoipa::path(get, path = "/api/v1/writes/{id}", tag = "writes", responses(
    (status = 200, description = "The write, whatever its state", body = WriteRecord),
    (status = 404, description = "No such write"),
))]
pub async fn get_write(
    State(app): Shared,
    Segments(id): Segments<String>,
    _: Params<NoParams>,
) -> Result<Json<WriteRecord>, Problem> {
    let write = app
        .gateway
        .store
        .audit
        .get(id.parse().map_err(|_| no_such_write(&id))?)
        .await?;
    Ok(Json(write.ok_or_else(|| no_such_write(&id))?.record))
}

/// List events
#[utoipa::path(get, path = "/api/v1/events", tag = "events", params(EventsParams), responses(
    (status = 200, description = "The events, newest first", body = [EventRecord],
        headers(("Link" = String, description = "The next page, as `rel=\"next\"`, if this one is full"))),
))]
pub async fn list_events(
    State(app): Shared,
    uri: Uri,
    Params(params): Params<EventsParams>,
) -> Result<Response, Problem> {
    let EventsParams {
        device,
        tag,
        kind,
        from,
        to,
        before,
        limit,
    } = params;
    let (from, to, limit) = bounds(from, to, limit)?;
    let events = app
        .gateway
        .store
        .events
        .list(&EventFilter {
            device,
            tag,
            kind,
            from,
            to,
            before,
            limit,
        })
        .await?;
    let events = events
        .into_iter()
        .map(|(id, event)| EventRecord { id, event })
        .collect();
    Ok(page(&uri, events, limit, |event| event.id))
}

pub fn no_such_write(id: &str) -> Problem {
    Problem::not_found(format_args!("write {id:?}"), "", "/api/v1/writes")
}

fn bounds(
    from: Option<String>,
    to: Option<String>,
    limit: Option<usize>,
) -> Result<(Option<Time>, Option<Time>, usize), Problem> {
    let now = Time::now();
    let (from, to) = (
        request::time("from", from.as_deref(), now)?,
        request::time("to", to.as_deref(), now)?,
    );
    Ok((
        from,
        to,
        request::count("limit", limit.unwrap_or(DEFAULT_PAGE), MAX_PAGE)?,
    ))
}

/// A full page links to the next.
fn page<T: Serialize + Send + 'static>(uri: &Uri, rows: Vec<T>, limit: usize, id: fn(&T) -> i64) -> Response {
    let link = rows.last().filter(|_| rows.len() == limit).and_then(|last| {
        let kept = uri
            .query()
            .unwrap_or_default()
            .split('&')
            .filter(|pair| !pair.is_empty());
        let query: String = kept
            .filter(|pair| !pair.starts_with("before="))
            .flat_map(|pair| [pair, "&"])
            .collect();
        HeaderValue::try_from(format!("<{}?{query}before={}>; rel=\"next\"", uri.path(), id(last))).ok()
    });
    let mut response = sink::json_array(rows.into_iter());
    response.headers_mut().extend(link.map(|link| (header::LINK, link)));
    response
}
