//! Finding out that a module has gone or come back, and what that does to its tags and their polling.

use std::time::{Duration, Instant};

use super::modules::{ModuleState, Modules};
use super::schedule::PollSchedule;
use crate::live::Device;
use crate::model::{Moment, Quality};
use crate::profile::TagDecoder;

/// How often the identity of a module of the wrong type is read again.
const MISMATCH_RETRY: Duration = Duration::from_secs(10);

/// The parts of a poller that a change of a module affects, borrowed for one such change.
pub struct ModuleWatch<'a> {
    pub device: &'a Device,
    pub modules: &'a mut Modules,
    pub schedule: &'a mut PollSchedule,
    pub decoder: &'a mut TagDecoder,
    pub now: Moment,
}

impl ModuleWatch<'_> {
    /// After a failed exchange, a module must show its identity before it is asked anything else.
    pub fn doubt(&mut self, module: u8) {
        if self.modules.count_failure(module) {
            self.set_state(module, ModuleState::NoReply, "its slot does not answer");
        } else if self.modules.state(module) != ModuleState::NoReply {
            self.read_identity(module, self.now.instant);
        }
    }

    /// Acts on what a read of mirrors says about the modules behind them. Returns the addresses not to be believed.
    pub fn check_mirrors(&mut self, index: usize, data: &[u8]) -> Vec<u16> {
        let profile = self.device.config.profile.clone();
        let block = self.schedule.blocks[index].block.clone();
        let check = profile.driver.check_mirrors(block.span, data);
        for module in &check.absent {
            self.set_state(module.number, ModuleState::Empty, module.reason);
        }
        for wire in block.tags.iter().filter_map(|tag| profile.tag(*tag).wire()) {
            if wire
                .mirror
                .is_some_and(|mirror| check.doubtful.contains(&mirror.span.start))
            {
                self.schedule.hasten(wire.span, self.now.instant);
            } else if self.modules.state(wire.span.module) == ModuleState::Empty {
                self.set_state(wire.span.module, ModuleState::Unchecked, "");
            }
        }
        check.doubtful
    }

    fn read_identity(&mut self, number: u8, by: Instant) {
        let profile = self.device.profile();
        let module = profile.modules.iter().find(|module| module.number == number);
        if let Some(wire) = module.and_then(|module| profile.tag(module.identity).wire()) {
            self.schedule.hasten(wire.span, by);
        }
    }

    pub fn check_identity(&mut self, number: u8) {
        let Some(module) = self
            .device
            .profile()
            .modules
            .iter()
            .find(|module| module.number == number)
        else {
            return;
        };
        let found = &self.decoder.readings()[module.identity];
        if found.as_ref() == Ok(&module.expected) {
            return self.set_state(number, ModuleState::Ok, "");
        }
        let found = found.as_ref().map_or_else(
            |_| "an unknown module".to_owned(),
            |name| name.to_string().to_uppercase(),
        );
        let expected = module.expected.to_string().to_uppercase();
        self.set_state(
            number,
            ModuleState::Mismatch,
            &format!("it is {found}, but {} says {expected}", module.config_key),
        );
        self.read_identity(number, self.now.instant + MISMATCH_RETRY);
    }

    /// `reason` says why the module is absent, if it is.
    fn set_state(&mut self, number: u8, state: ModuleState, reason: &str) {
        let before = self.modules.set_state(number, state);
        if before == state {
            return;
        } else if (before, state) == (ModuleState::Unchecked, ModuleState::Ok) {
            return self.decoder.override_quality(number, None);
        }
        let profile = self.device.profile();
        let mut tags = self.decoder.tags_of(number);
        if matches!(state, ModuleState::Ok | ModuleState::Mismatch) {
            // Its identity has just been read, and stays on show.
            tags.retain(|tag| profile.modules.iter().all(|module| module.identity != *tag));
        }
        if state.is_absent() {
            let message = format!("module {number} is absent: {reason}");
            tracing::warn!(device = %self.device.id(), "{message}");
            self.device.set_last_error(&message, self.now.time);
            self.decoder.override_quality(number, Some(Quality::Absent));
            self.decoder.forget(tags, Quality::Absent);
        } else {
            tracing::info!(device = %self.device.id(), "module {number} is back");
            self.decoder.forget(tags, Quality::Unread);
            self.decoder
                .override_quality(number, (state == ModuleState::Unchecked).then_some(Quality::Unread));
            self.schedule
                .restart(profile, |span| span.module == number, self.now.instant);
        }
    }
}
