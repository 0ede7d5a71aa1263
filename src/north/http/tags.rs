//! Tags and alarms, from memory.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;

use super::Shared;
use super::request::{NoParams, Params, Segments};
use super::selection::{Selection, SelectionParams};
use super::sink::{self, ClientGone, Sink};
use crate::api::{Alarm, LastGood, Problem, Requirement, TagInfo};
use crate::live::Device;
use crate::model::{Kind, Quality, TagIndex, WriteMode, text};
use crate::profile::{Poll, Profile};

/// List tags
///
/// In the order of the device ids, and within a device in the order of its profile.
#[utoipa::path(get, path = "/api/v1/tags", tag = "tags", params(SelectionParams), responses(
    (status = 200, description = "The tags", body = [TagInfo]),
    (status = 404, description = "No such device"),
))]
pub async fn list_tags(State(app): Shared, Params(params): Params<SelectionParams>) -> Result<Response, Problem> {
    let selection = Selection::new(&app, params)?;
    Ok(list(selection.devices(&app.gateway.plant), selection))
}

/// List a device's tags
#[utoipa::path(get, path = "/api/v1/tags/{device}", tag = "tags", params(SelectionParams), responses(
    (status = 200, description = "The tags", body = [TagInfo]),
    (status = 404, description = "No such device"),
))]
pub async fn list_device_tags(
    State(app): Shared,
    Segments(device): Segments<String>,
    Params(params): Params<SelectionParams>,
) -> Result<Response, Problem> {
    Ok(list(vec![app.device(&device)?], Selection::new(&app, params)?))
}

/// Read a tag
///
/// The answer comes from memory: a read never touches the bus.
#[utoipa::path(get, path = "/api/v1/tags/{device}/{tag}", tag = "tags", responses(
    (status = 200, description = "The tag", body = TagInfo),
    (status = 404, description = "No such device or tag"),
))]
pub async fn get_tag(
    State(app): Shared,
    Segments((device, tag)): Segments<(String, String)>,
    _: Params<NoParams>,
) -> Result<Json<TagInfo>, Problem> {
    let device = app.device(&device)?;
    Ok(Json(describe(&device, find(&device, &tag)?)))
}

/// List active alarms
///
/// Newest first.
#[utoipa::path(get, path = "/api/v1/alarms", tag = "events", params(SelectionParams), responses(
    (status = 200, description = "The alarms", body = [Alarm]),
    (status = 404, description = "No such device"),
))]
pub async fn list_alarms(State(app): Shared, Params(params): Params<SelectionParams>) -> Result<Response, Problem> {
    let selection = Selection::new(&app, params)?;
    let mut alarms = Vec::new();
    for device in selection.devices(&app.gateway.plant) {
        let active = device.state().alarms.active.clone();
        for (index, since) in active {
            let tag = device.profile().tag(index);
            if selection.has(&device, tag) {
                let state = device.state();
                let (message, quality) = (device.alarm_message(&state, index, true), state.tags[index].quality);
                alarms.push(Alarm {
                    device: device.id().to_owned(),
                    tag: tag.name.to_string(),
                    since,
                    message,
                    quality,
                });
            }
            tokio::task::consume_budget().await;
        }
    }
    alarms.sort_by_key(|alarm| std::cmp::Reverse(alarm.since));
    Ok(sink::json_array(alarms.into_iter()))
}

pub fn find(device: &Device, name: &str) -> Result<TagIndex, Problem> {
    device.profile().find(name).ok_or_else(|| {
        let hint = text::did_you_mean(name, device.tags().iter().map(|tag| &*tag.name));
        let id = device.id();
        Problem::not_found(
            format_args!("tag {name:?} on {id}"),
            &hint,
            &format!("/api/v1/tags/{id}"),
        )
    })
}

fn list(devices: Vec<Arc<Device>>, selection: Selection) -> Response {
    sink::respond("application/json", |mut sink| async move {
        sink.open_array();
        for device in &devices {
            write_items(&mut sink, device, &selection).await?;
        }
        sink.close_array();
        Ok(sink)
    })
}

/// Adds the device's chosen tags to the array that is open.
pub async fn write_items(sink: &mut Sink, device: &Device, selection: &Selection) -> Result<(), ClientGone> {
    for (index, tag) in device.tags().iter().enumerate() {
        if selection.has(device, tag) {
            sink.item(&describe(device, index));
        }
        sink.pace().await?;
    }
    Ok(())
}

/// The names of those `tags` that users see, apart from `subject`.
fn others(profile: &Profile, tags: &[TagIndex], subject: TagIndex) -> Vec<String> {
    let shown = tags
        .iter()
        .filter(|tag| **tag != subject)
        .filter_map(|tag| profile.tags().get(*tag));
    shown.map(|tag| tag.name.to_string()).collect()
}

fn requirements(profile: &Profile, index: TagIndex) -> Vec<Requirement> {
    let name = |tag: TagIndex| profile.tag(tag).name.to_string();
    let described = profile.tag(index).requirements().iter().map(|requirement| Requirement {
        values: requirement.values.clone(),
        tag: name(requirement.tag),
        min: requirement.min.clone(),
        max: requirement.max.clone(),
        becomes: name(requirement.becomes.unwrap_or(requirement.tag)),
    });
    described.collect()
}

fn describe(device: &Device, index: TagIndex) -> TagInfo {
    let profile = device.profile();
    let tag = profile.tag(index);
    let writing = tag.writing.as_deref();
    let is_action = tag.kind == Kind::Command || tag.hazardous() || tag.write_mode() == WriteMode::Once;
    let is_second_name = tag
        .cases
        .iter()
        .any(|case| case.target.is_some_and(|target| target < device.tags().len()));
    let state = device.state().tags[index].clone();
    let meta = &state.meta;
    let last_good = state.last_good.clone().filter(|_| state.quality != Quality::Good);
    TagInfo {
        device: device.id().to_owned(),
        tag: tag.name.to_string(),
        kind: tag.kind,
        value: state.value().cloned(),
        unit: meta.unit.as_deref().map(str::to_owned),
        quality: state.quality,
        time: state.time,
        writable: !meta.locked && device.config.may_write(index),
        last_good: last_good.map(|(value, time)| LastGood { value, time }),
        value_type: tag.value_type(),
        description: tag.description.to_string(),
        label: tag.label.as_deref().map(str::to_owned),
        min: meta.min.clone(),
        max: meta.max.clone(),
        step: meta.step.clone(),
        choices: tag.choices.iter().map(|(name, _)| name.to_string()).collect(),
        special: meta
            .special
            .iter()
            .map(|(name, value)| (name.to_string(), value.clone()))
            .collect(),
        primary: tag.primary,
        alarm: tag.alarm,
        hazardous: tag.hazardous(),
        hazardous_values: tag.hazardous_values().to_vec(),
        write_mode: Some(tag.write_mode()).filter(|mode| *mode != WriteMode::Verified),
        volatile: tag.volatile,
        saves: writing.is_some_and(|writing| writing.saves),
        backup: writing.is_some() && !is_action && !tag.volatile && !is_second_name,
        on_demand: tag.wire().is_some() && tag.poll == Poll::Demand,
        depends_on: writing
            .map(|_| others(profile, &profile.limit_inputs(index), index))
            .unwrap_or_default(),
        resets: writing
            .map(|writing| others(profile, &writing.resets, index))
            .unwrap_or_default(),
        requires: requirements(profile, index),
    }
}
