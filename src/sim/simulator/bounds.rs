//! The limits within which the gateway keeps its promises. Beyond them a protocol leaves it no way to know.
//!
//! The faults stay inside these, and the judge excuses nothing else. `docs/line-faults.md` and `docs/writing.md`
//! state each for users. Some have no number, and are in the shape of the faults:
//!
//! - One device's replies keep their order, and a gateway or serial server passes requests on in order.
//! - A repeated reply comes in one burst with its original, or with the device's next reply if that is on time.
//! - A foreign frame has another address, function or code than the reply, or on TCP another transaction id.
//! - A damaged reply has one wrong bit, which every checksum finds. TCP delivers no wrong bits, and after a reply that
//!   is cut short it delivers nothing more on that connection.
//! - Nobody at the panel changes the other bits of a word, or the scale of a value, that clients write.

use std::time::Duration;

use super::judge::tag_state;
use super::secs;
use super::site::{Likeness, Protocol, Role, Scale, Site, Unit};
use crate::live::Device;

/// How long a gateway or a serial server holds a request, from when it took it or last sent a reply.
pub const MAX_REQUEST_DELAY: Duration = secs(5);

/// A scale that changes and changes back between two reads of it cannot be noticed.
pub const MIN_TIME_BETWEEN_SCALE_CHANGES: Duration = secs(75);

/// A scale that is a setting is read again when a value jumps, and a first value has none to jump from. To read every
/// scale once more would double the time that a large rack takes to show its values.
pub fn scale_may_change(scale: &Scale, unit: &Unit, device: &Device) -> bool {
    let mut sensors = unit.points.iter().filter(|point| point.role == Role::Sensor);
    !scale.is_setting || sensors.all(|sensor| tag_state(device, sensor).value().is_some())
}

/// Stands for "any": it is longer than all that the gateway remembers.
const ANY_LATENESS: Duration = secs(150);
const MAX_LATENESS_WITH_FENCE: Duration = secs(60);
const MAX_LATENESS_WITHOUT_FENCE: Duration = secs(10);

/// How long after its request a reply of this unit may reach the gateway.
pub fn max_lateness(site: &Site, unit: usize) -> Duration {
    let unit = &site.units[unit];
    let mect_units = site
        .units
        .iter()
        .filter(|other| other.line == unit.line && other.protocol == Protocol::Mect);
    match unit.likeness {
        _ if site.lines[unit.line].transport.has_transaction_ids() => ANY_LATENESS,
        _ if unit.protocol == Protocol::Mect && mect_units.count() > 1 => MAX_LATENESS_WITHOUT_FENCE,
        Likeness::OneRead => ANY_LATENESS,
        Likeness::HasFence => MAX_LATENESS_WITH_FENCE,
        Likeness::AllAlike => MAX_LATENESS_WITHOUT_FENCE,
    }
}

/// A new process does not know what the old one asked. It copes with one such reply from each sender that it can tell
/// apart: this names the sender, or is `None` if it copes with none. Mect replies do not say whose they are.
pub fn sender_after_restart(site: &Site, unit: usize) -> Option<Sender> {
    match (site.units[unit].protocol, site.units[unit].likeness) {
        (Protocol::Mect, _) => Some(Sender::AnyMect),
        (Protocol::Modbus | Protocol::Fdl, Likeness::HasFence | Likeness::OneRead) => Some(Sender::Unit(unit)),
        (Protocol::Modbus | Protocol::Fdl, Likeness::AllAlike) => None,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sender {
    Unit(usize),
    AnyMect,
}

/// How long a live value may stay good without being renewed.
pub fn max_age(achieved_interval: Duration) -> Duration {
    (achieved_interval * 10).max(secs(10))
}

/// A reply that comes in the last moment before a request cannot hold that request back.
pub const REACTION_TIME: Duration = Duration::from_millis(2);
