//! A tag as the instrument itself has it. Nothing here comes from the gateway's profiles.

use std::ops::Range;
use std::time::Duration;

use crate::model::Value;
use crate::sim::{Target, Write};

pub const BOOLEAN: &[&str] = &["false", "true"];

/// Every value is a number here: a boolean or a choice is its place among `names`. NaN is no value.
pub struct Point {
    pub tag: String,
    pub role: Role,
    /// The values that it takes in a run.
    pub range: Range<i32>,
    pub names: &'static [&'static str],
    pub get: Box<dyn Fn() -> f64 + Send + Sync>,
    pub set: Box<dyn Fn(i32) + Send + Sync>,
    pub changes_at_panel: bool,
    /// By how much it is read less often than its device's most urgent tags.
    pub slowness: u32,
    /// The frames that write it, in order. None if it is read-only.
    pub frames: Vec<Frame>,
    pub delivery: Delivery,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Live, and always moving, so that an old value shows.
    Sensor,
    Live,
    Setting,
    /// Read only around a write.
    OnDemand,
    /// A coil that springs back, so that no write to it can be confirmed.
    PushButton,
    Command,
    /// A command that undoes the instrument's others.
    Stop,
}

/// How often one record's write may arrive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    Once,
    UpToThreeTimes,
}

pub struct Frame {
    target: Target,
    /// From the number on the wire to the value that it writes.
    decode: Box<dyn Fn(f64) -> f64 + Send + Sync>,
    /// The silence that the instrument needs afterwards.
    pub rest: Duration,
}

impl Frame {
    pub fn goes_to(&self, target: Target) -> bool {
        self.target == target
    }

    pub fn carries(&self, write: &Write, value: f64) -> bool {
        self.goes_to(write.target) && same((self.decode)(write.value), value)
    }
}

pub fn same(one: f64, other: f64) -> bool {
    (one - other).abs() < 1e-4 || one.is_nan() && other.is_nan()
}

impl Point {
    pub fn named(&mut self, names: &'static [&'static str]) -> &mut Self {
        self.names = names;
        self
    }

    pub fn written(&mut self, target: Target, decode: impl Fn(f64) -> f64 + Send + Sync + 'static) -> &mut Self {
        self.frames.push(Frame {
            target,
            decode: Box::new(decode),
            rest: Duration::ZERO,
        });
        self
    }

    /// Adds a frame to a command.
    pub fn sends(&mut self, target: Target, word: u16) -> &mut Self {
        self.written(target, move |wire| wire - f64::from(word))
    }

    /// Gives the last frame a rest.
    pub fn resting(&mut self, rest: Duration) -> &mut Self {
        self.frames.last_mut().unwrap().rest = rest;
        self
    }

    pub fn once(&mut self) -> &mut Self {
        self.delivery = Delivery::Once;
        self
    }

    pub fn slower(&mut self, slowness: u32) -> &mut Self {
        self.slowness = slowness;
        self
    }

    pub fn not_at_panel(&mut self) -> &mut Self {
        self.changes_at_panel = false;
        self
    }

    pub fn is_writable(&self) -> bool {
        !self.frames.is_empty()
    }

    pub fn is_command(&self) -> bool {
        matches!(self.role, Role::Command | Role::Stop)
    }

    pub fn is_live(&self) -> bool {
        matches!(self.role, Role::Sensor | Role::Live | Role::PushButton)
    }

    /// Moves a sensor on by one, unless it is broken.
    pub fn step(&self) {
        let value = (self.get)();
        if !value.is_nan() {
            let next = value as i32 + 1;
            (self.set)(if self.range.contains(&next) {
                next
            } else {
                self.range.start
            });
        }
    }

    /// As a client writes it.
    pub fn value(&self, number: i32) -> Value {
        match self.names.get(number as usize) {
            Some(name) => name.parse().map_or_else(|_| Value::text(name), Value::Bool),
            None => Value::Int(number.into()),
        }
    }

    /// A name that it does not have gives NaN.
    pub fn number(&self, value: &Value) -> f64 {
        value.as_f64().unwrap_or_else(|| {
            let name = value.to_string();
            self.names
                .iter()
                .position(|known| *known == name)
                .map_or(f64::NAN, |place| place as f64)
        })
    }
}
