//! The APOELMOS MRS 01 controller.

mod charts;
pub mod fdl;
mod services;

use std::collections::BTreeMap;
use std::time::Duration;

use super::common::{Arrival, Common};
use super::framing::Protocol;
use super::instrument::Instrument;
use super::plant::{Demand, Oven, drift};

pub const BROADCAST: u8 = 127;

/// The chart of live values, and the offsets in it.
pub const LIVE: u8 = 11;
pub const PV: usize = 0;
pub const RELAYS: usize = 4;
pub const SETPOINT: usize = 5;
pub const OUTPUT: usize = 9;
pub const TERMINAL_TEMPERATURE: usize = 11;
pub const SERVO: usize = 15;
pub const SENSOR_FAULT: usize = 16;

/// The chart that holds the controller's own log.
pub const LOG: u8 = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    /// MRS 01-1xxx.
    Basic,
    /// MRS 01-2xxx, with ramp programs.
    Programs,
    /// MRS 01-3xxx, with ramp programs and a clock.
    Clock,
}

/// At first it reads 60 °C, which is its set point. It stores ramp programs, but does not run them.
#[derive(Clone, Debug)]
pub struct Mrs01 {
    pub common: Common,
    /// The bytes of each chart in RAM, by its number.
    pub charts: BTreeMap<u8, Vec<u8>>,
    /// The charts as they were last saved.
    pub eeprom: BTreeMap<u8, Vec<u8>>,
    /// The rear switch: a save is acknowledged, but stores nothing.
    pub eeprom_locked: bool,
    pub identity: String,
    pub version: String,
    variant: Variant,
    /// The value that the last synchronous sampling took, and whether it is still unread.
    sample: (f32, bool),
    oven: Oven,
    /// Seconds since the log's last sample.
    unlogged: f64,
}

impl Mrs01 {
    pub fn new(address: u8, variant: Variant) -> Self {
        let defaults = |chart| {
            charts::layout(variant, chart)
                .into_iter()
                .flat_map(|field| field.encode(field.default))
        };
        let mut charts: BTreeMap<u8, Vec<u8>> = (0..=charts::LAST_CHART).map(|n| (n, defaults(n).collect())).collect();
        charts.retain(|_, bytes| !bytes.is_empty());
        charts.entry(10).and_modify(|bytes| bytes[0] = address);
        let mut common = Common::new(address, Duration::ZERO);
        common.character = Duration::from_secs(11) / 9600;
        Self {
            common,
            eeprom: charts.clone(),
            charts,
            eeprom_locked: false,
            identity: "MRS 01".into(),
            version: "V 2.10".into(),
            variant,
            sample: (0.0, false),
            oven: Oven::at(60.0),
            unlogged: 0.0,
        }
    }

    /// The value of the field, of any type, that starts at this offset. Panics if there is none.
    pub fn get(&self, chart: u8, offset: usize) -> f32 {
        let field = charts::field_at(self.variant, chart, offset);
        field
            .and_then(|field| field.decode(&self.charts[&chart][offset..]))
            .expect("a field of an MRS 01 chart")
    }

    /// Sets any field, unchecked. The live set point follows chart 0. Panics if no field starts there.
    pub fn set(&mut self, chart: u8, offset: usize, value: f32) {
        let field = charts::field_at(self.variant, chart, offset).expect("a field of an MRS 01 chart");
        self.charts.entry(chart).or_default()[offset..][..field.size()].copy_from_slice(&field.encode(value));
        if chart == 0 || chart == 16 {
            self.follow_setpoint();
        }
    }

    pub fn set_pv(&mut self, value: f32) {
        self.set(LIVE, PV, value);
        self.oven.temperature = value.into();
    }

    /// Adds a sample to the log.
    pub fn record(&mut self, value: f32) {
        let newest = (self.get(LOG, 0) as u8).wrapping_add(1);
        self.set(LOG, 0, newest.into());
        self.set(LOG, 1 + 4 * usize::from(newest), value);
    }

    /// A power cut: settings that were not saved are lost, and the log gets a zero.
    pub fn restart(&mut self) {
        let settings = self.eeprom.iter().filter(|(chart, _)| ![LIVE, LOG, 15].contains(chart));
        self.charts
            .extend(settings.map(|(&chart, bytes)| (chart, bytes.clone())));
        self.follow_setpoint();
        self.record(0.0);
    }

    fn follow_setpoint(&mut self) {
        let program = if self.variant == Variant::Basic {
            0
        } else {
            (self.get(16, 1) as usize).min(9)
        };
        self.set(LIVE, SETPOINT, self.get(0, 4 * program));
    }

    /// The state of the relay of the alarm in chart 1 or 2.
    fn alarm_relay(&self, chart: u8) -> bool {
        let mode = self.get(chart, 12) as u8;
        let (is_relative, is_window) = (mode & 1 != 0, mode & 2 != 0);
        let value = self.get(LIVE, PV) - if is_relative { self.get(LIVE, SETPOINT) } else { 0.0 };
        let is_exceeded = value > self.get(chart, 4) || (is_window && value < self.get(chart, 0));
        is_exceeded == (self.get(chart, 13) == 1.0)
    }
}

impl Instrument for Mrs01 {
    fn common(&self) -> &Common {
        &self.common
    }

    fn common_mut(&mut self) -> &mut Common {
        &mut self.common
    }

    fn owns_unit(&self, _unit: u8) -> bool {
        false
    }

    fn accepts(&self, frame: &[u8]) -> bool {
        fdl::destination(frame).is_some_and(|to| to == self.common.address || to == BROADCAST)
            && Protocol::Fdl.may_own(frame)
    }

    fn answer(&mut self, frame: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        self.answer_telegram(frame, arrival)
    }

    fn advance(&mut self, now: Duration) {
        let Some(seconds) = self.common.plant_step(now) else {
            return;
        };
        let seed = self.common.address.into();
        self.oven
            .run(Demand::Setpoint(self.get(LIVE, SETPOINT).into()), seconds);
        let tenths = |value: f64| (value * 10.0).round() as f32 / 10.0;
        let pv = tenths(self.oven.reading(now, seed) + f64::from(self.get(3, 10)));
        self.set(LIVE, PV, pv);
        self.set(LIVE, OUTPUT, self.oven.percent as f32 * 10.0);
        self.set(LIVE, TERMINAL_TEMPERATURE, tenths(24.5 + drift(now, seed, 900.0)));
        let heating = u8::from(self.oven.percent > 0.0);
        self.set(LIVE, SERVO, heating.into());
        self.set(
            LIVE,
            RELAYS,
            (heating | u8::from(self.alarm_relay(1)) << 2 | u8::from(self.alarm_relay(2)) << 3).into(),
        );

        let period = f64::from(self.get(10, 1)).max(1.0);
        self.unlogged += seconds;
        for _ in 0..((self.unlogged / period) as usize).min(256) {
            self.record(pv);
        }
        self.unlogged %= period;
    }
}
