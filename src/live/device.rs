//! One device's tags and health.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::alarms::Alarms;
use super::{Notice, Plant, Update};
use crate::config::DeviceConfig;
use crate::model::{
    Event, EventKind, FaultCounts, Kind, Moment, Quality, Reading, TagIndex, TagMeta, TagReading, TagReport, Time,
    Value, instant_now, named_enum,
};
use crate::profile::{Profile, Tag};

pub struct Device {
    pub config: Arc<DeviceConfig>,
    state: Mutex<DeviceState>,
}

named_enum! {
    /// `connecting` until the device first answers or is given up.
    DeviceStatus {
        Connecting = "connecting",
        Online = "online",
        Offline = "offline",
    }
}

pub struct DeviceState {
    pub status: DeviceStatus,
    /// By [`TagIndex`]. Past the end of [`Device::tags`] come hidden tags, which are never shown.
    pub tags: Vec<TagState>,
    pub alarms: Alarms,
    /// Outlives a restart, so that one outage is one event.
    pub offline_since: Option<Time>,
    /// When the device last answered.
    pub last_seen: Option<Time>,
    pub requests: u64,
    pub replies: u64,
    pub faults: FaultCounts,
    pub last_error: Option<(Time, String)>,
    /// How far apart the polls of its most urgent tags have lately been.
    pub achieved_interval: Option<Duration>,
    /// What the instrument says of itself: `model`, `firmware`.
    pub identity: BTreeMap<&'static str, String>,
    /// For tags with a deadband, the last value that was announced.
    announced: BTreeMap<TagIndex, f64>,
    /// The line keeps extending this. Once it has passed, the line is not running, and no value is shown as good.
    good_until: Option<Instant>,
    /// The tags that are shown as stale for that reason, which the line has yet to announce.
    lapsed: Vec<TagIndex>,
}

impl DeviceState {
    /// Puts back the qualities that the line last reported, so that its next report is announced as a change.
    fn undo_lapse(&mut self) {
        for index in self.lapsed.drain(..) {
            self.tags[index].quality = Quality::Good;
        }
    }
}

#[derive(Clone, Debug)]
pub struct TagState {
    pub quality: Quality,
    /// The current value while the quality is good, and afterwards the last one that was.
    pub last_good: Option<(Value, Time)>,
    /// When the instrument last answered for it.
    pub time: Option<Time>,
    pub meta: Arc<TagMeta>,
    /// `last_good` was read by this run, not restored.
    seen: bool,
}

impl TagState {
    /// `None` unless the quality is good.
    pub fn value(&self) -> Option<&Value> {
        self.last_good.as_ref().filter(|_| self.quality == Quality::Good).map(|(value, _)| value)
    }

    pub fn reading(&self) -> Result<&Value, Quality> {
        self.value().ok_or(self.quality)
    }

    /// The last good value, unless that is from before a restart.
    pub fn last_read(&self) -> Option<&Value> {
        self.last_good.as_ref().filter(|_| self.seen).map(|(value, _)| value)
    }
}

impl Device {
    pub fn new(config: Arc<DeviceConfig>) -> Self {
        let profile = &config.profile;
        let cell = |index| TagState {
            quality: if profile.tag(index).kind == Kind::Command { Quality::NotApplicable } else { Quality::Unread },
            last_good: None,
            time: None,
            meta: profile.first_meta(index).clone(),
            seen: false,
        };
        let state = DeviceState {
            status: DeviceStatus::Connecting,
            tags: (0..profile.all_tags().len()).map(cell).collect(),
            alarms: Alarms::default(),
            offline_since: None,
            last_seen: None,
            requests: 0,
            replies: 0,
            faults: FaultCounts::default(),
            last_error: None,
            achieved_interval: None,
            identity: BTreeMap::new(),
            announced: BTreeMap::new(),
            good_until: None,
            lapsed: Vec::new(),
        };
        Self { config, state: Mutex::new(state) }
    }

    pub fn id(&self) -> &str {
        &self.config.id
    }

    pub fn profile(&self) -> &Profile {
        &self.config.profile
    }

    /// The tags that users see; a tag's position is its [`TagIndex`].
    pub fn tags(&self) -> &[Tag] {
        self.profile().tags()
    }

    /// The line waits for this lock: copy or serialise, and let go. Never hold it across an `await`.
    pub fn state(&self) -> MutexGuard<'_, DeviceState> {
        let mut state = self.state.lock();
        if state.good_until.is_some_and(|until| until < instant_now()) && state.lapsed.is_empty() {
            let DeviceState { tags, lapsed, .. } = &mut *state;
            for (index, cell) in tags.iter_mut().enumerate().filter(|(_, cell)| cell.quality == Quality::Good) {
                cell.quality = Quality::Stale;
                lapsed.push(index);
            }
        }
        state
    }

    /// The line vouches for the good values until then, unless it reports otherwise.
    pub fn extend_lease(&self, until: Instant) {
        let mut state = self.state.lock();
        state.good_until = Some(until);
        state.undo_lapse();
    }

    /// Takes in what a line has read, and announces what changed.
    pub fn apply(self: &Arc<Self>, plant: &Plant, report: TagReport, now: Moment) {
        let mut changes = Vec::with_capacity(report.readings.len());
        let mut events = Vec::new();
        let mut reshaped = false;
        let mut state = self.state.lock();
        state.undo_lapse();
        for (tag, meta) in report.metas {
            let known = &mut state.tags[tag].meta;
            // Limits that are being read again stand until the new ones are known.
            if *known != meta && (meta.settled || !known.settled || meta.unit != known.unit) {
                (*known, reshaped) = (meta, true);
            }
        }
        let mut alarms = Vec::new();
        for sighting in report.readings {
            for &limit in self.profile().alarm_limits(sighting.tag) {
                let reading = state.alarms.judge(self.profile(), limit, &sighting.reading, now.instant);
                alarms.push(TagReading { tag: limit, reading, ..sighting });
            }
            if self.profile().tag(sighting.tag).alarm {
                alarms.push(sighting);
            } else {
                self.take(&mut state, sighting, now.time, &mut changes, &mut events);
            }
        }
        // Alarms come last, so that their messages can name a cause from the same reply.
        for sighting in alarms {
            self.take(&mut state, sighting, now.time, &mut changes, &mut events);
        }
        drop(state);

        if reshaped {
            plant.announce(&Notice::Meta(self.clone()));
        }
        if !changes.is_empty() {
            plant.announce(&Notice::Update(Arc::new(Update { device: self.clone(), time: now.time, changes })));
        }
        for event in events {
            plant.announce(&Notice::Event(Arc::new(event)));
        }
    }

    /// Announces a change of status. `reason` says why the device is offline.
    pub fn set_status(self: &Arc<Self>, plant: &Plant, status: DeviceStatus, reason: &str, time: Time) {
        let mut state = self.state();
        if std::mem::replace(&mut state.status, status) == status {
            return;
        }
        let name = &self.config.name;
        let event = match (status, state.offline_since) {
            (DeviceStatus::Offline, None) => {
                state.offline_since = Some(time);
                Some((EventKind::DeviceOffline, format!("{name} is offline: {reason}")))
            }
            (DeviceStatus::Online, Some(_)) => {
                state.offline_since = None;
                Some((EventKind::DeviceOnline, format!("{name} is online again")))
            }
            _ => None,
        };
        drop(state);
        plant.announce(&Notice::Status(self.clone()));
        if let Some((kind, message)) = event {
            let event = Event { time, device: self.config.id.clone(), tag: None, kind, message };
            plant.announce(&Notice::Event(Arc::new(event)));
        }
    }

    fn take(
        &self,
        state: &mut DeviceState,
        TagReading { tag: index, reading, answered, ours }: TagReading,
        time: Time,
        changes: &mut Vec<(TagIndex, Reading)>,
        events: &mut Vec<Event>,
    ) {
        let tag = self.profile().tag(index);
        let cell = &mut state.tags[index];
        let quality = Quality::of(&reading);
        let requalified = std::mem::replace(&mut cell.quality, quality) != quality;
        if answered {
            cell.time = Some(time);
        }
        let before = match &reading {
            Ok(value) => {
                let before = cell.last_good.replace((value.clone(), cell.time.unwrap_or(time)));
                before.filter(|_| cell.seen).map(|(value, _)| value)
            }
            Err(_) => None,
        };
        cell.seen |= reading.is_ok();
        if index >= self.tags().len() {
            return;
        }

        let before = before.filter(|before| Ok(before) != reading.as_ref());
        let mut happened = |kind, message| {
            events.push(Event { time, device: self.config.id.clone(), tag: Some(tag.name.clone()), kind, message });
        };
        // An alarm that cannot be read stays as it was, unless it has been switched off.
        if let (true, Ok(Value::Bool(_)) | Err(Quality::Disabled)) = (tag.alarm, &reading) {
            let active = reading == Ok(Value::Bool(true));
            if let Some(kind) = state.alarms.set(index, active, time) {
                happened(kind, self.alarm_message(state, index, active));
            }
        } else if let (Kind::Setting, false, Some(before), Ok(now)) =
            (tag.kind, ours || tag.volatile, &before, &reading)
        {
            happened(
                EventKind::SettingChanged,
                format!("{} changed from {before} to {now} at the instrument", tag.title()),
            );
        }

        let mut is_news = requalified || before.is_some();
        if let (Some(deadband), Some(number)) = (tag.deadband, reading.as_ref().ok().and_then(Value::as_f64)) {
            let announced = state.announced.entry(index).or_insert(number);
            let distance = (number - *announced).abs();
            // The tolerance keeps float noise from hiding a change of exactly one deadband.
            is_news = requalified || distance > 0.0 && (ours || distance >= deadband * (1.0 - 1e-9));
            if is_news {
                *announced = number;
            }
        }
        if is_news {
            changes.push((index, reading));
        }
    }

    /// What an alarm is about, with its cause while it is active.
    pub fn alarm_message(&self, state: &DeviceState, alarm: TagIndex, active: bool) -> String {
        let tag = self.profile().tag(alarm);
        let what = match (&tag.label, &*tag.description) {
            (Some(label), _) => label,
            (None, "") => &*tag.name,
            (None, description) => description,
        };
        match tag.cause.and_then(|cause| state.tags[cause].value()) {
            _ if !active => format!("Cleared: {what}"),
            Some(cause) => format!("{what}: {cause}"),
            None => what.to_owned(),
        }
    }
}
