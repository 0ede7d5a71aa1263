//! One instrument of the site, with all that the world and the judge need to know of it.

use std::ops::Range;
use std::time::Duration;

use super::point::{Delivery, Point, Role};
use crate::sim::simulator::dice::Dice;
use crate::sim::{Instrument, Shared, Write, shared};

pub struct Unit {
    /// Its profile and address, for the story.
    pub name: String,
    pub line: usize,
    pub address: u8,
    pub instrument: Shared<dyn Instrument>,
    pub protocol: Protocol,
    pub likeness: Likeness,
    pub profile: Profile,
    pub pacing: Pacing,
    pub points: Vec<Point>,
    pub breakdowns: Vec<Breakdown>,
    pub scale: Option<Scale>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Modbus,
    Mect,
    Fdl,
}

/// Whether the replies to its reads can be told apart by their shape.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Likeness {
    /// There is only one request that it is ever sent.
    OneRead,
    /// It has reads whose replies differ in length, function or code.
    HasFence,
    AllAlike,
}

/// How a configuration describes it.
#[derive(Default)]
pub struct Profile {
    /// What kind of profile it is, for the tally.
    pub kind: &'static str,
    /// A built-in name, or that of `file`.
    pub name: String,
    pub file: Option<String>,
    /// More lines for the device's table.
    pub keys: String,
}

/// The gaps that run from a reply. The instrument itself checks those that run from a request.
#[derive(Default)]
pub struct Pacing {
    pub after_reply: Duration,
    /// From any module's reply to the next request to a module.
    pub between_modules: Duration,
}

/// A state that an instrument is in for a while.
pub struct Breakdown {
    pub name: &'static str,
    pub switch: Box<dyn Fn(bool) + Send + Sync>,
}

pub struct Scale {
    /// As opposed to a live value, which is read with each poll.
    pub is_setting: bool,
    /// Changes it, and the raw values with it.
    pub change: Box<dyn Fn() + Send + Sync>,
}

impl Unit {
    /// What each of its points holds now.
    pub fn values(&self) -> Vec<f64> {
        self.points.iter().map(|point| (point.get)()).collect()
    }

    /// The silence that it needs after these writes.
    pub fn rest_after(&self, writes: &[Write]) -> Duration {
        let frames = || self.points.iter().flat_map(|point| &point.frames);
        let rests = writes
            .iter()
            .flat_map(|write| frames().filter(|frame| frame.goes_to(write.target)));
        rests.map(|frame| frame.rest).max().unwrap_or_default()
    }
}

/// Describes a unit while the type of its instrument is still known.
pub struct Builder<'a, T> {
    pub unit: Unit,
    pub instrument: Shared<T>,
    /// For the first values.
    dice: &'a mut Dice,
}

impl<'a, T: Instrument + 'static> Builder<'a, T> {
    pub fn new(profile: &'static str, instrument: T, dice: &'a mut Dice) -> Self {
        let address = instrument.common().address;
        let instrument = shared(instrument);
        let unit = Unit {
            name: format!("{profile}@{address}"),
            line: 0,
            address,
            instrument: instrument.clone(),
            protocol: Protocol::Modbus,
            likeness: Likeness::HasFence,
            profile: Profile {
                kind: profile,
                name: profile.to_owned(),
                ..Profile::default()
            },
            pacing: Pacing::default(),
            points: Vec::new(),
            breakdowns: Vec::new(),
            scale: None,
        };
        let mut builder = Self { unit, instrument, dice };
        builder.breakdown("switched off", |instrument, off| instrument.common_mut().alive = !off);
        builder
    }

    /// Adds a point, and gives it a first value.
    pub fn point(
        &mut self,
        tag: &str,
        role: Role,
        range: Range<i32>,
        get: impl Fn(&T) -> f64 + Send + Sync + 'static,
        set: impl Fn(&mut T, i32) + Send + Sync + 'static,
    ) -> &mut Point {
        set(&mut self.instrument.lock(), self.dice.within(&range));
        let (read, written) = (self.instrument.clone(), self.instrument.clone());
        self.unit.points.push_mut(Point {
            tag: tag.to_owned(),
            role,
            range,
            names: &[],
            get: Box::new(move || get(&read.lock())),
            set: Box::new(move |value| set(&mut written.lock(), value)),
            changes_at_panel: matches!(role, Role::Live | Role::Setting),
            slowness: 1,
            frames: Vec::new(),
            delivery: Delivery::UpToThreeTimes,
        })
    }

    pub fn command(&mut self, tag: &str, role: Role) -> &mut Point {
        self.point(tag, role, 0..1, |_| f64::NAN, |_, _| {})
            .named(&["true"])
            .once()
    }

    pub fn breakdown(&mut self, name: &'static str, switch: impl Fn(&mut T, bool) + Send + Sync + 'static) {
        let instrument = self.instrument.clone();
        self.unit.breakdowns.push(Breakdown {
            name,
            switch: Box::new(move |on| switch(&mut instrument.lock(), on)),
        });
    }

    pub fn scale(&mut self, role: Role, change: impl Fn(&mut T) + Send + Sync + 'static) {
        let instrument = self.instrument.clone();
        self.unit.scale = Some(Scale {
            is_setting: role == Role::Setting,
            change: Box::new(move || change(&mut instrument.lock())),
        });
    }
}
