//! History of one tag or of many: every change, or steps.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use utoipa::IntoParams;

use super::request::{self, Params, Segments};
use super::selection::{Selection, SelectionParams};
use super::table::{self, Format, Row};
use super::{App, Shared, tags};
use crate::api::{HistoryRow, Problem};
use crate::model::{Kind, Quality, Time, Value, format_duration, parse_duration};
use crate::store::{Bucket, HistoryError, Sample};

/// Further requests wait, since an answer is held in memory until it is sent.
pub const MAX_CONCURRENT_QUERIES: usize = 8;
/// In one answer, of all its tags together.
const MAX_ROWS: usize = 200_000;
const MAX_TAGS: usize = 200;
const DEFAULT_PERIOD: Duration = Duration::from_secs(3600);

/// Declares the parameters that both routes share, after each route's own.
macro_rules! history_params {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Deserialize, IntoParams)]
        #[serde(deny_unknown_fields)]
        #[into_params(parameter_in = Query)]
        pub struct $name {
            $($own)*
            /// RFC 3339, milliseconds since 1970, or a time before now such as `-15m`. By default an hour before `to`.
            #[param(example = "-1h")]
            from: Option<String>,
            /// As `from`. By default now.
            #[param(example = "now")]
            to: Option<String>,
            /// One row for each step of this length, with the time-weighted mean, `min` and `max`.
            #[param(example = "1m")]
            step: Option<String>,
            /// At most this many rows for each tag: sets the step, or lengthens it.
            #[param(minimum = 1, maximum = 200_000)]
            points: Option<usize>,
            #[param(inline)]
            format: Option<Format>,
        }
    };
}

history_params!(OneTagParams {});
history_params!(ManyTagsParams {
    /// Device ids, separated by commas. `*` stands for any run of characters.
    device: Option<String>,
    /// Tag names, separated by commas, each perhaps after a device and a slash: `ch*.temperature,oven/pv`.
    #[param(example = "pv")]
    r#match: Option<String>,
    /// Only the primary tags, or only the others.
    primary: Option<bool>,
});

/// Read a tag's history
///
/// One row for each change, starting with the sample in force at `from`, unless `step` or `points` is given.
#[utoipa::path(get, path = "/api/v1/history/{device}/{tag}", tag = "history", params(OneTagParams), responses(
    (status = 200, description = "The rows, oldest first",
        content(([HistoryRow] = "application/json"), (String = "text/csv"))),
    (status = 404, description = "No such device or tag"),
    (status = 422, description = "Too many rows"),
))]
pub async fn get_tag_history(
    State(app): Shared,
    Segments((device, tag)): Segments<(String, String)>,
    Params(params): Params<OneTagParams>,
) -> Result<Response, Problem> {
    tags::find(&*app.device(&device)?, &tag)?;
    let window = Window::new(&params, Time::now())?;
    let name = format!("{device}-{tag}");
    let rows = read(
        &app,
        vec![TagName {
            device: device.into(),
            tag: tag.into(),
        }],
        window,
    )
    .await?;
    let rows = rows.map(|row| HistoryRow {
        device: None,
        tag: None,
        ..row
    });
    Ok(table::respond(
        params.format.unwrap_or_default(),
        &name,
        &window.columns(&[]),
        rows,
    ))
}

/// Read the history of many tags
///
/// Flat rows that name their device and tag, as Grafana's Infinity data source reads them.
#[utoipa::path(get, path = "/api/v1/history", tag = "history", params(ManyTagsParams), responses(
    (status = 200, description = "The rows of all tags, oldest first",
        content(([HistoryRow] = "application/json"), (String = "text/csv"))),
    (status = 404, description = "No such device or tag"),
    (status = 422, description = "Too many tags or rows"),
))]
pub async fn get_history(State(app): Shared, Params(params): Params<ManyTagsParams>) -> Result<Response, Problem> {
    let ManyTagsParams {
        device,
        r#match,
        primary,
        from,
        to,
        step,
        points,
        format,
    } = params;
    let selection = Selection::new(
        &app,
        SelectionParams {
            device,
            r#match,
            primary,
            kind: None,
        },
    )?;
    let window = Window::new(
        &OneTagParams {
            from,
            to,
            step,
            points,
            format,
        },
        Time::now(),
    )?;
    let rows = read(&app, choose(&app, &selection).await?, window).await?;
    Ok(table::respond(
        format.unwrap_or_default(),
        "history",
        &window.columns(&["device", "tag"]),
        rows,
    ))
}

struct TagName {
    device: Arc<str>,
    tag: Arc<str>,
}

async fn choose(app: &App, selection: &Selection) -> Result<Vec<TagName>, Problem> {
    let mut names = Vec::new();
    for device in selection.devices(&app.gateway.plant) {
        for tag in device.tags() {
            if tag.kind != Kind::Command && selection.has(&device, tag) {
                names.push(TagName {
                    device: device.config.id.clone(),
                    tag: tag.name.clone(),
                });
            }
            if names.len() > MAX_TAGS {
                return Err(too_much(format!(
                    "more than {MAX_TAGS} tags; choose fewer with match and device"
                )));
            }
            tokio::task::consume_budget().await;
        }
    }
    if names.is_empty() {
        return Err(Problem::not_found("tag that matches", "", "/api/v1/tags"));
    }
    Ok(names)
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Window {
    from: Time,
    to: Time,
    step: Option<Duration>,
}

impl Window {
    fn new(params: &OneTagParams, now: Time) -> Result<Self, Problem> {
        let to = request::time("to", params.to.as_deref(), now)?.unwrap_or(now);
        let from = request::time("from", params.from.as_deref(), now)?.unwrap_or(to.minus(DEFAULT_PERIOD));
        if from > to {
            return Err(Problem::bad_request(format!(
                "from ({from}) is later than to ({to}); give the earlier first"
            )));
        }
        let step = request::parsed("step", params.step.as_deref(), |text| match parse_duration(text)? {
            step if step.as_millis() > 0 => Ok(Duration::from_millis(step.as_millis() as u64)),
            _ => Err("give 1ms or more, or leave it out to get every change".to_owned()),
        })?;
        let points = params
            .points
            .map(|points| request::count("points", points, MAX_ROWS))
            .transpose()?;
        let window = Self { from, to, step };
        Ok(Self {
            step: step.max(points.map(|points| window.step_for(points))),
            ..window
        })
    }

    /// The shortest step that gives at most this many rows.
    fn step_for(self, rows: usize) -> Duration {
        Duration::from_millis(self.to.0.abs_diff(self.from.0).div_ceil(rows as u64).max(1))
    }

    fn columns(self, names: &[&'static str]) -> Vec<&'static str> {
        let extremes: &[_] = if self.step.is_some() { &["min", "max"] } else { &[] };
        [&["time"], names, &["value", "quality"], extremes].concat()
    }
}

/// What the store holds for one tag.
enum Series {
    Changes(VecDeque<Sample>),
    Steps(VecDeque<Bucket>),
}

impl Series {
    fn next_time(&self) -> Option<Time> {
        match self {
            Self::Changes(samples) => samples.front().map(|sample| sample.time),
            Self::Steps(buckets) => buckets.front().map(|bucket| bucket.time),
        }
    }

    fn pop(&mut self, TagName { device, tag }: &TagName) -> Option<HistoryRow> {
        let (time, quality, value, min, max) = match self {
            Self::Changes(samples) => {
                let Sample { time, reading } = samples.pop_front()?;
                (time, Quality::of(&reading), reading.ok(), None, None)
            }
            Self::Steps(buckets) => {
                let Bucket {
                    time,
                    quality,
                    value,
                    min,
                    max,
                } = buckets.pop_front()?;
                (time, quality, value, Some(min), Some(max))
            }
        };
        Some(HistoryRow {
            time,
            device: Some(device.to_string()),
            tag: Some(tag.to_string()),
            value,
            quality,
            min,
            max,
        })
    }
}

/// The rows of all the tags, in the order of time.
async fn read(
    app: &App,
    names: Vec<TagName>,
    window: Window,
) -> Result<impl Iterator<Item = HistoryRow> + Send + use<>, Problem> {
    let Window { from, to, step } = window;
    let shortest = window.step_for(MAX_ROWS / names.len());
    if step.is_some_and(|step| step < shortest) {
        let shortest = format_duration(shortest);
        return Err(too_much(format!(
            "more than {MAX_ROWS} rows; use a step of {shortest} or more, or fewer points"
        )));
    }
    let permit = app.history_queries.clone().acquire_owned().await;
    let (store, mut rows_left, mut all) = (&app.gateway.store, MAX_ROWS, Vec::new());
    for name in names {
        let series = match step {
            Some(step) => Series::Steps(
                store
                    .history
                    .buckets(&name.device, &name.tag, from, to, step)
                    .await?
                    .into(),
            ),
            None => {
                let samples = store
                    .history
                    .samples(&name.device, &name.tag, from, to, rows_left)
                    .await?;
                rows_left = rows_left.saturating_sub(samples.len());
                Series::Changes(samples.into())
            }
        };
        all.push((name, series));
    }
    Ok(std::iter::from_fn(move || {
        let _held_until_the_last_row = &permit;
        let waiting = all
            .iter_mut()
            .filter_map(|(name, series)| Some((series.next_time()?, name, series)));
        let (_, name, series) = waiting.min_by_key(|(time, ..)| *time)?;
        series.pop(name)
    }))
}

fn too_much(cause: String) -> Problem {
    Problem::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        format!("the answer would hold {cause}"),
    )
}

impl From<HistoryError> for Problem {
    fn from(error: HistoryError) -> Self {
        match error {
            HistoryError::TooMany(_) => too_much(format!(
                "more than {MAX_ROWS} rows; shorten the time, or add step=1m or points=1000"
            )),
            HistoryError::Store(error) => error.into(),
        }
    }
}

impl Row for HistoryRow {
    fn cells(self) -> Vec<Option<Value>> {
        let texts = [Some(self.time.to_string()), self.device, self.tag]
            .into_iter()
            .flatten();
        let cells = texts.map(|text| Some(Value::text(&text)));
        cells
            .chain([self.value, Some(Value::text(self.quality.name()))])
            .chain(self.min)
            .chain(self.max)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_only_ever_lengthen_the_step() {
        let step = |step: Option<&str>, points| {
            let params = OneTagParams {
                from: None,
                to: None,
                step: step.map(str::to_owned),
                points,
                format: None,
            };
            Window::new(&params, Time(10_000_000))
                .unwrap()
                .step
                .map(|step| step.as_millis())
        };
        assert_eq!(step(None, None), None);
        assert_eq!(step(None, Some(7)), Some(514_286));
        assert_eq!(step(Some("1s"), Some(60)), Some(60_000));
        assert_eq!(step(Some("5m"), Some(60)), Some(300_000));
    }
}
