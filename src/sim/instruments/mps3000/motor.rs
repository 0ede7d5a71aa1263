//! The motor behind an MPS3000: starting, stopping, tripping, and what the relay measures of it.

use std::time::Duration;

use super::super::plant::{drift, lag, signed_word};
use super::{CLOCK, Mps3000};

/// Bits of the logic status.
pub const CONTACTOR_B: u16 = 1;
pub const CONTACTOR_A: u16 = 1 << 1;
const AVAILABLE: u16 = 1 << 4;
const TRIPPED: u16 = 1 << 7;

/// Numbers of actuals.
const DRIVE_STATUS: usize = 11;
const TRIPS: usize = 12;
const RUN_HOURS: usize = 41;
const TOTAL_STARTS: usize = 42;
const TOTAL_TRIPS: usize = 43;
const LOGIC_STATUS: usize = 46;
const FIRST_FAULT: usize = 58;
const ENERGY: usize = 145;
const TRIP_LOG: usize = 161;
const TRIP_POINTER: usize = 221;

/// Bits of a fault's register.
const ACTIVE: u16 = 1;
const LATCHED: u16 = 2;

const FAULTS: usize = 52;
const RATED_AMPS: f64 = 100.0;
const USUAL_LOAD: f64 = 0.8;

/// What the registers are too coarse to hold.
#[derive(Clone, Debug, Default)]
pub struct Motor {
    /// The rise in temperature, where 1 is that of full load.
    heat: f64,
    kilowatt_hours: f64,
    run_hours: f64,
    minutes: f64,
}

/// Adds to a fraction, and takes the whole units out of it.
fn carry(fraction: &mut f64, more: f64) -> u32 {
    let total = *fraction + more;
    *fraction = total.fract();
    total as u32
}

impl Mps3000 {
    pub fn is_running(&self) -> bool {
        self.actuals[DRIVE_STATUS] == 1
    }

    pub fn is_tripped(&self) -> bool {
        self.actuals[LOGIC_STATUS] & TRIPPED != 0
    }

    /// Trips on a fault, numbered 1 to 52 as in the manual (15 is phase loss): stops the motor and logs the trip.
    pub fn trip(&mut self, fault: usize) {
        let actuals = &mut self.actuals;
        actuals[FIRST_FAULT + fault - 1] = ACTIVE | LATCHED;
        actuals[TRIPS] = ACTIVE | LATCHED;
        actuals[45] = fault as u16;
        actuals[TOTAL_TRIPS] = actuals[TOTAL_TRIPS].wrapping_add(1);
        actuals.copy_within(1..=7, 47); // currents and voltages before the trip
        let entry = usize::from(actuals[TRIP_POINTER]) % 10;
        actuals[TRIP_LOG + entry] = fault as u16;
        for field in 0..5 {
            actuals[TRIP_LOG + 10 * (field + 1) + entry] = actuals[CLOCK + field];
        }
        actuals[TRIP_POINTER] = (entry as u16 + 1) % 10;
        actuals[LOGIC_STATUS] = actuals[LOGIC_STATUS] & !AVAILABLE | TRIPPED;
        self.stop();
    }

    /// Ends a fault's cause. It stays latched until a reset.
    pub fn end_fault(&mut self, fault: usize) {
        self.actuals[FIRST_FAULT + fault - 1] &= !ACTIVE;
        if self.actuals[FIRST_FAULT..][..FAULTS]
            .iter()
            .all(|fault| fault & ACTIVE == 0)
        {
            self.actuals[TRIPS] &= !ACTIVE;
        }
    }

    /// Clears every fault, its cause included.
    pub fn reset(&mut self) {
        self.actuals[FIRST_FAULT..][..FAULTS].fill(0);
        self.actuals[TRIPS..=TRIPS + 1].fill(0);
        self.actuals[LOGIC_STATUS] = self.actuals[LOGIC_STATUS] & 0x2F | AVAILABLE;
        self.actuals[DRIVE_STATUS] = self.is_running().into();
    }

    pub fn stop(&mut self) {
        self.actuals[LOGIC_STATUS] &= !(CONTACTOR_A | CONTACTOR_B);
        self.actuals[DRIVE_STATUS] = if self.is_tripped() { 2 } else { 0 };
        self.show_load(0.0);
    }

    /// Closes a contactor, if the motor is stopped and not tripped.
    pub fn start(&mut self, contactor: u16) {
        if self.actuals[DRIVE_STATUS] == 0 {
            self.actuals[LOGIC_STATUS] |= contactor;
            self.actuals[DRIVE_STATUS] = 1;
            self.actuals[TOTAL_STARTS] = self.actuals[TOTAL_STARTS].wrapping_add(1);
            self.show_load(USUAL_LOAD);
        }
    }

    /// The actuals of a motor that has been in service for a while.
    pub(super) fn commission(&mut self) {
        let actuals = &mut self.actuals;
        actuals[14] = 64000; // no trip expected
        actuals[21] = 1; // phase sequence
        actuals[33..=35].copy_from_slice(&[0x00, 0xC7, 0x80]); // control inputs at rest
        actuals[37..=40].copy_from_slice(&[250, 300, 350, 400]); // analogue inputs
        actuals[RUN_HOURS] = 1520;
        actuals[TOTAL_STARTS] = 211;
        actuals[LOGIC_STATUS] = AVAILABLE;
        actuals[54..=55].copy_from_slice(&[42, 560]); // the last start's time and peak
        actuals[CLOCK..CLOCK + 5].copy_from_slice(&[8, 30, 1, 5, 26]);
        actuals[123] = 10; // power in tenths
        actuals[ENERGY..=ENERGY + 1].copy_from_slice(&[0x5678, 1]);
        actuals[149..=154].copy_from_slice(&[462, 489, 71, 92, 598, 602]); // extremes
        self.motor.heat = USUAL_LOAD * USUAL_LOAD;
        self.show_supply(480.0, 60.0);
        self.show_heat();
        self.start(CONTACTOR_A);
    }

    pub(super) fn run_motor(&mut self, now: Duration, seconds: f64) {
        let seed = usize::from(self.common.address);
        let load = if self.is_running() {
            USUAL_LOAD + 0.08 * drift(now, seed, 70.0)
        } else {
            0.0
        };
        self.show_supply(480.0 + 5.0 * drift(now, 1, 110.0), 60.0 + 0.1 * drift(now, 2, 40.0));
        let kilowatts = self.show_load(load);
        self.motor.heat = lag(self.motor.heat, load * load, seconds, 120.0);
        self.show_heat();

        let energy = u32::from(self.actuals[ENERGY + 1]) << 16 | u32::from(self.actuals[ENERGY]);
        let energy = energy.wrapping_add(carry(&mut self.motor.kilowatt_hours, kilowatts * seconds / 3600.0));
        self.actuals[ENERGY..=ENERGY + 1].copy_from_slice(&[energy as u16, (energy >> 16) as u16]);
        if self.is_running() {
            let hours = carry(&mut self.motor.run_hours, seconds / 3600.0);
            self.actuals[RUN_HOURS] = self.actuals[RUN_HOURS].wrapping_add(hours as u16);
        }
        for _ in 0..carry(&mut self.motor.minutes, seconds / 60.0) {
            self.tick_clock();
        }
    }

    fn show_supply(&mut self, volts: f64, hertz: f64) {
        self.actuals[5..=7].fill(signed_word(volts / 3f64.sqrt()));
        self.actuals[8..=10].fill(signed_word(volts));
        self.actuals[20] = signed_word(hertz * 10.0);
    }

    /// Shows currents and power for a load, where 1 is full load. Returns the kilowatts.
    fn show_load(&mut self, load: f64) -> f64 {
        let actuals = &mut self.actuals;
        let amps = load * RATED_AMPS;
        let factor: f64 = if load > 0.0 { 0.72 + 0.2 * load } else { 0.0 };
        let apparent = 3f64.sqrt() * f64::from(actuals[8]) * amps / 1000.0;
        let multiplier = f64::from(actuals[123]);
        actuals[1..=3].copy_from_slice(&[1.0, 1.0125, 0.9875].map(|share| signed_word(amps * share)));
        actuals[16] = signed_word(amps);
        actuals[17] = signed_word(100.0 * amps / f64::from(self.settings[5].max(1)));
        actuals[18] = u16::from(load > 0.0);
        actuals[36] = signed_word(amps);
        actuals[121] = signed_word(apparent * factor * multiplier);
        actuals[122] = signed_word(apparent * (1.0 - factor * factor).sqrt() * multiplier);
        actuals[124] = signed_word(factor * 1000.0);
        apparent * factor
    }

    /// T1 to T6 are in the windings, the others on the bearings.
    fn show_heat(&mut self) {
        for sensor in 0..10 {
            let rise = if sensor < 6 { 75.0 } else { 35.0 };
            self.actuals[22 + sensor] = signed_word(10.0 * (25.0 + (rise + sensor as f64) * self.motor.heat));
        }
        self.actuals[44] = signed_word(50.0 * self.motor.heat);
    }

    fn tick_clock(&mut self) {
        let days = match self.actuals[CLOCK + 2] {
            2 => 28 + u16::from(self.actuals[CLOCK + 4].is_multiple_of(4)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        // Minute, hour, day, month, year: each carries into the next.
        for (field, first, last) in [(1, 0, 59), (0, 0, 23), (3, 1, days), (2, 1, 12), (4, 0, 99)] {
            let value = &mut self.actuals[CLOCK + field];
            if *value < last {
                *value += 1;
                return;
            }
            *value = first;
        }
    }
}
