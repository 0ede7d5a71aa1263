//! One device's tags and health.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::alarms::Alarms;
use super::deadband::Deadbands;
use super::locked::Locked;
use super::tag::TagState;
use super::update::Changes;
use super::{Notice, Plant};
use crate::config::DeviceConfig;
use crate::model::{
    Event, EventKind, FaultCounts, FaultKind, Moment, Quality, TagIndex, TagReport, Time, Value, instant_now,
    named_enum,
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
    pub(super) deadbands: Deadbands,
    /// The bus keeps extending this. Once it has passed, the bus is not running, and no value is shown as good.
    good_until: Option<Instant>,
    /// The tags that are shown as stale for that reason, which the bus has yet to announce.
    lapsed: Vec<TagIndex>,
}

impl DeviceState {
    /// Puts back the qualities that the bus last reported, so that its next report is announced as a change.
    fn undo_lapse(&mut self) {
        for index in self.lapsed.drain(..) {
            self.tags[index].quality = Quality::Good;
        }
    }
}

impl Device {
    pub fn new(config: Arc<DeviceConfig>) -> Self {
        let profile = &config.profile;
        let state = DeviceState {
            status: DeviceStatus::Connecting,
            tags: (0..profile.all_tags().len())
                .map(|index| TagState::new(profile, index))
                .collect(),
            alarms: Alarms::default(),
            offline_since: None,
            last_seen: None,
            requests: 0,
            replies: 0,
            faults: FaultCounts::default(),
            last_error: None,
            achieved_interval: None,
            identity: BTreeMap::new(),
            deadbands: Deadbands::default(),
            good_until: None,
            lapsed: Vec::new(),
        };
        Self {
            config,
            state: Mutex::new(state),
        }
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

    pub fn state(&self) -> Locked<'_, DeviceState> {
        let mut state = self.state.lock();
        if state.good_until.is_some_and(|until| until < instant_now()) && state.lapsed.is_empty() {
            let DeviceState { tags, lapsed, .. } = &mut *state;
            for (index, tag) in tags
                .iter_mut()
                .enumerate()
                .filter(|(_, tag)| tag.quality == Quality::Good)
            {
                tag.quality = Quality::Stale;
                lapsed.push(index);
            }
        }
        Locked(state)
    }

    /// Good values may be shown until then, unless the bus reports otherwise.
    pub fn extend_lease(&self, until: Instant) {
        let mut state = self.state.lock();
        state.good_until = Some(until);
        state.undo_lapse();
    }

    /// Puts what a bus has read into the live table, and announces what has changed.
    pub fn apply(self: &Arc<Self>, plant: &Plant, report: TagReport, now: Moment) {
        let mut state = self.state.lock();
        state.undo_lapse();
        let changes = Changes::apply(self, &mut state, report, now);
        drop(state);
        changes.announce(self, plant);
    }

    /// Gives each tag that has had no good value yet the one that `stored` has for its name.
    pub fn restore_last_good(&self, mut stored: impl FnMut(&str) -> Option<(Value, Time)>) {
        let mut state = self.state.lock();
        for (tag, known) in self
            .tags()
            .iter()
            .zip(&mut state.tags)
            .filter(|(_, known)| known.last_good.is_none())
        {
            known.last_good = stored(&tag.name);
        }
    }

    /// The device was offline when the gateway last ran, so this is no new outage.
    pub fn restore_outage(&self, since: Time) {
        self.state.lock().offline_since = Some(since);
    }

    pub fn restore_alarm(&self, alarm: TagIndex, since: Time) {
        self.state.lock().alarms.active.insert(alarm, since);
    }

    /// Counts a request, and its reply if there was one.
    pub fn count_request(&self, answered_at: Option<Time>) {
        let mut state = self.state.lock();
        state.requests += 1;
        state.replies += u64::from(answered_at.is_some());
        state.last_seen = answered_at.or(state.last_seen);
    }

    pub fn count_fault(&self, kind: FaultKind) {
        self.state.lock().faults.add(kind);
    }

    pub fn set_last_error(&self, message: &str, time: Time) {
        self.state.lock().last_error = Some((time, message.to_owned()));
    }

    /// Takes in the time between two polls of the same live tags.
    pub fn measure_interval(&self, interval: Duration) {
        let achieved = &mut self.state.lock().achieved_interval;
        *achieved = Some(achieved.map_or(interval, |mean| (mean * 3 + interval) / 4));
    }

    /// Sets one of the texts in which the instrument describes itself.
    pub fn set_identity(self: &Arc<Self>, plant: &Plant, name: &'static str, text: String) {
        self.state.lock().identity.insert(name, text);
        plant.announce(&Notice::Meta(self.clone()));
    }

    /// Announces a change of status. `reason` says why the device is offline.
    pub fn set_status(self: &Arc<Self>, plant: &Plant, status: DeviceStatus, reason: &str, time: Time) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.status, status) == status {
            return;
        }
        if status == DeviceStatus::Offline {
            state.achieved_interval = None;
            state.last_error = Some((time, reason.to_owned()));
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
            let event = Event {
                time,
                device: self.config.id.clone(),
                tag: None,
                kind,
                message,
            };
            plant.announce(&Notice::Event(Arc::new(event)));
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
