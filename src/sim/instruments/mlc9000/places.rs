//! Where the MLC 9000+ keeps its parameters.

/// The classes.
pub const INPUT: u16 = 0;
pub const OUTPUT: u16 = 1;
pub const SETPOINT: u16 = 2;
pub const CONTROL: u16 = 3;
pub const ALARM: u16 = 4;
pub const HEATER: u16 = 6;
pub const DESCRIPTOR: u16 = 15;

/// An instance has this many words, and as many bits.
pub(super) const INSTANCE: u16 = 32;
/// The parameter whose word holds an instance's bits 16 to 31. Its bits 0 to 15 are in word 0.
pub(super) const FLAGS: u16 = 26;

/// The address of a word or a bit. Instances count from 0.
pub(super) fn address(class: u16, instance: u16, parameter: u16) -> u16 {
    class * 256 + instance * INSTANCE + parameter
}

/// The class, instance and parameter at an address.
pub(super) fn split(address: u16) -> (u16, u16, u16) {
    (address / 256, address % 256 / INSTANCE, address % INSTANCE)
}

/// The address of the word that holds a bit, and the bit's mask in it.
pub(super) fn word_of_bit(bit: u16) -> (u16, u16) {
    let offset = bit % INSTANCE;
    (bit - offset + if offset < 16 { 0 } else { FLAGS }, 1 << (offset % 16))
}

/// A word or a bit of one loop module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// From 1 to 8.
    pub slot: u8,
    pub address: u16,
}

/// As in the manual's tables: `instance` counts from 0, and `parameter` is the number of a word or of a bit.
pub fn place(slot: u8, class: u16, instance: u16, parameter: u16) -> Place {
    Place {
        slot,
        address: address(class, instance, parameter),
    }
}

// In what follows, loops and alarms count from 1.

pub fn input_type(slot: u8, control_loop: u16) -> Place {
    place(slot, INPUT, control_loop - 1, 1)
}

pub fn pv(slot: u8, control_loop: u16) -> Place {
    place(slot, INPUT, control_loop - 1, 25)
}

pub fn setpoint(slot: u8, control_loop: u16) -> Place {
    place(slot, SETPOINT, control_loop - 1, 3)
}

pub fn actual_setpoint(slot: u8, control_loop: u16) -> Place {
    place(slot, SETPOINT, control_loop - 1, 25)
}

pub fn primary_power(slot: u8, control_loop: u16) -> Place {
    place(slot, CONTROL, control_loop - 1, 24)
}

/// A bit.
pub fn over_range(slot: u8, control_loop: u16) -> Place {
    place(slot, INPUT, control_loop - 1, 16)
}

/// A bit.
pub fn under_range(slot: u8, control_loop: u16) -> Place {
    place(slot, INPUT, control_loop - 1, 17)
}

/// A bit.
pub fn sensor_break(slot: u8, control_loop: u16) -> Place {
    place(slot, INPUT, control_loop - 1, 18)
}

/// A bit.
pub fn alarm_active(slot: u8, control_loop: u16, alarm: u16) -> Place {
    place(slot, ALARM, (control_loop - 1) * 2 + alarm - 1, 16)
}
