//! Whether each of a device's plug-in modules is there, and is the one that the configuration names.

use std::collections::BTreeMap;

use crate::profile::Profile;
use crate::south::polled::job::ModuleStatus;

/// A module counts as absent after so many failed reads.
const MAX_FAILURES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModuleState {
    /// It has not yet shown its identity.
    Unchecked,
    Ok,
    /// It is of another type.
    Mismatch,
    NoReply,
    /// The device itself reports that nothing is there.
    Empty,
}

impl ModuleState {
    pub fn is_absent(self) -> bool {
        !matches!(self, Self::Unchecked | Self::Ok)
    }
}

/// Whether a block may be read, given the state of its module.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlockAccess {
    Open,
    /// Only if live values need it for their scale.
    ScaleOnly,
    /// It holds the module's identity, which the other blocks wait for.
    Awaited,
    /// It holds the identity of a module that does not answer, and tells whether that is back.
    Probe,
    Closed,
}

struct Module {
    state: ModuleState,
    /// Failed reads since it last showed its identity.
    failures: u8,
}

/// By number. Number 0 is the device itself, which is not listed and always `Ok`.
pub struct Modules(BTreeMap<u8, Module>);

impl Modules {
    pub fn new(profile: &Profile) -> Self {
        let unchecked = || Module {
            state: ModuleState::Unchecked,
            failures: 0,
        };
        Self(
            profile
                .modules
                .iter()
                .map(|module| (module.number, unchecked()))
                .collect(),
        )
    }

    pub fn state(&self, number: u8) -> ModuleState {
        self.0.get(&number).map_or(ModuleState::Ok, |module| module.state)
    }

    /// Returns the state that it had before.
    pub fn set_state(&mut self, number: u8, state: ModuleState) -> ModuleState {
        let module = self.0.get_mut(&number);
        module.map_or(state, |module| {
            std::mem::replace(module, Module { state, failures: 0 }).state
        })
    }

    /// Counts a failed read, and returns whether the module must now count as absent.
    pub fn count_failure(&mut self, number: u8) -> bool {
        self.0.get_mut(&number).is_some_and(|module| {
            module.failures = module.failures.saturating_add(1);
            module.failures >= MAX_FAILURES
        })
    }

    /// Whether a read has failed since the module last showed its identity.
    pub fn has_failed(&self, number: u8) -> bool {
        self.0.get(&number).is_some_and(|module| module.failures > 0)
    }

    pub fn status_for_writes(&self, number: u8) -> ModuleStatus {
        match self.state(number) {
            ModuleState::Ok if !self.has_failed(number) => ModuleStatus::Ready,
            ModuleState::Ok | ModuleState::Unchecked => ModuleStatus::Unchecked,
            ModuleState::Mismatch | ModuleState::NoReply | ModuleState::Empty => ModuleStatus::Absent,
        }
    }

    pub fn access(&self, number: u8, is_identity: bool) -> BlockAccess {
        let Some(module) = self.0.get(&number) else {
            return BlockAccess::Open;
        };
        match module.state {
            ModuleState::Ok if module.failures == 0 => BlockAccess::Open,
            ModuleState::Ok | ModuleState::Unchecked if is_identity => BlockAccess::Awaited,
            ModuleState::Unchecked if module.failures == 0 => BlockAccess::ScaleOnly,
            ModuleState::Mismatch if is_identity => BlockAccess::Open,
            ModuleState::NoReply if is_identity => BlockAccess::Probe,
            _ => BlockAccess::Closed,
        }
    }
}
