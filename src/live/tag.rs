//! One tag in the live table.

use std::sync::Arc;

use crate::model::{Kind, Quality, Reading, TagIndex, TagMeta, Time, Value};
use crate::profile::Profile;

#[derive(Clone, Debug)]
pub struct TagState {
    pub quality: Quality,
    /// The current value while the quality is good, and afterwards the last one that was.
    pub last_good: Option<(Value, Time)>,
    /// When the instrument last answered for it.
    pub time: Option<Time>,
    pub meta: Arc<TagMeta>,
    /// `last_good` was read by this run, not restored.
    is_from_this_run: bool,
}

/// What a new reading has changed.
pub(super) struct TagChange {
    pub has_new_quality: bool,
    /// The last good value, if the reading is good and differs from it.
    pub old_value: Option<Value>,
}

impl TagState {
    pub(super) fn new(profile: &Profile, index: TagIndex) -> Self {
        Self {
            quality: if profile.tag(index).kind == Kind::Command {
                Quality::NotApplicable
            } else {
                Quality::Unread
            },
            last_good: None,
            time: None,
            meta: profile.first_meta(index).clone(),
            is_from_this_run: false,
        }
    }

    /// `answered` says that the instrument has just answered for this very tag.
    pub(super) fn update(&mut self, reading: &Reading, answered: bool, time: Time) -> TagChange {
        let quality = Quality::of(reading);
        let has_new_quality = std::mem::replace(&mut self.quality, quality) != quality;
        if answered {
            self.time = Some(time);
        }
        let Ok(value) = reading else {
            return TagChange {
                has_new_quality,
                old_value: None,
            };
        };
        let before = self.last_good.replace((value.clone(), self.time.unwrap_or(time)));
        let was_from_this_run = std::mem::replace(&mut self.is_from_this_run, true);
        let old_value = before
            .map(|(old, _)| old)
            .filter(|old| was_from_this_run && old != value);
        TagChange {
            has_new_quality,
            old_value,
        }
    }

    /// Returns whether that is a change. Limits that are being read again stand until the new ones are known.
    pub(super) fn update_meta(&mut self, meta: Arc<TagMeta>) -> bool {
        let is_change = self.meta != meta && (meta.settled || !self.meta.settled || meta.unit != self.meta.unit);
        if is_change {
            self.meta = meta;
        }
        is_change
    }

    /// `None` unless the quality is good.
    pub fn value(&self) -> Option<&Value> {
        self.last_good
            .as_ref()
            .filter(|_| self.quality == Quality::Good)
            .map(|(value, _)| value)
    }

    pub fn reading(&self) -> Result<&Value, Quality> {
        self.value().ok_or(self.quality)
    }

    /// The last good value, unless that is from before a restart.
    pub fn last_read(&self) -> Option<&Value> {
        self.last_good
            .as_ref()
            .filter(|_| self.is_from_this_run)
            .map(|(value, _)| value)
    }
}
