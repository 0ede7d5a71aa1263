//! Whether each of a rack's modules is there, and is the one that the configuration names.

use std::collections::BTreeMap;

use crate::model::TagIndex;
use crate::profile::Profile;

const MAX_MISSES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Unchecked,
    Right,
    Wrong,
    Silent,
    /// The rack's assembly says that nothing is there.
    Blank,
}

/// Whether a block may be read, as its module stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Open,
    /// Only for the scale of its values.
    ScaleOnly,
    /// It tells which module is there, and others wait for that.
    Awaited,
    /// It tells whether a missing module is back.
    LongShot,
    Closed,
}

struct Slot {
    identity: TagIndex,
    standing: Standing,
    /// Failed reads since it last showed its identity.
    misses: u8,
}

pub struct Slots(BTreeMap<u8, Slot>);

impl Slots {
    pub fn new(profile: &Profile) -> Self {
        let slot = |identity| Slot { identity, standing: Standing::Unchecked, misses: 0 };
        Self(profile.modules.iter().map(|module| (module.number, slot(module.identity))).collect())
    }

    /// The device itself is always the right one.
    pub fn standing(&self, module: u8) -> Standing {
        self.0.get(&module).map_or(Standing::Right, |slot| slot.standing)
    }

    pub fn set_standing(&mut self, module: u8, standing: Standing) {
        if let Some(slot) = self.0.get_mut(&module) {
            (slot.standing, slot.misses) = (standing, 0);
        }
    }

    /// Whether it is the right module and answered when last asked.
    pub fn is_ready(&self, module: u8) -> bool {
        self.0.get(&module).is_none_or(|slot| slot.standing == Standing::Right && slot.misses == 0)
    }

    /// Notes a failed read, and says whether that was one too many.
    pub fn miss(&mut self, module: u8) -> bool {
        self.0.get_mut(&module).is_some_and(|slot| {
            slot.misses = slot.misses.saturating_add(1);
            slot.misses >= MAX_MISSES
        })
    }

    pub fn identity(&self, module: u8) -> Option<TagIndex> {
        self.0.get(&module).map(|slot| slot.identity)
    }

    pub fn access(&self, module: u8, is_identity: bool) -> Access {
        let Some(slot) = self.0.get(&module) else { return Access::Open };
        match (slot.standing, slot.misses, is_identity) {
            (Standing::Right, 0, _) | (Standing::Wrong, _, true) => Access::Open,
            (Standing::Unchecked, 0, false) => Access::ScaleOnly,
            (Standing::Unchecked | Standing::Right, _, true) => Access::Awaited,
            (Standing::Silent, _, true) => Access::LongShot,
            _ => Access::Closed,
        }
    }

    /// Whether a module that has failed a read should show its identity before anything else is asked of the rack.
    pub fn is_doubted(&self, module: u8) -> bool {
        self.0.get(&module).is_some_and(|slot| slot.misses > 0)
    }
}
