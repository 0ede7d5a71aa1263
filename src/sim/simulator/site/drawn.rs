//! A Modbus device that is made up on the spot, with a register map or a profile that describes it.
//!
//! Its blocks tend to be of one length, since those are the replies that can be taken for each other.

use std::collections::BTreeSet;
use std::convert::identity;
use std::time::Duration;

use super::point::{BOOLEAN, Role};
use super::unit::{Builder, Likeness, Unit};
use crate::sim::PlainModbus;
use crate::sim::Target::{Coil, Register};
use crate::sim::simulator::dice::Dice;
use crate::sim::simulator::millis;

/// The first addresses of the parts that only a profile can describe.
const SCALED: u16 = 700;
const FACTOR: u16 = 800;
const COMMANDS: u16 = 900;
const NO_VALUE: u16 = 0x8000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Map,
    Profile,
}

struct Draft<'a> {
    device: Builder<'a, PlainModbus>,
    format: Format,
    /// Decides the layout. Twins get equal dice.
    layout: Dice,
    text: String,
    after_write: Duration,
    /// The table and the bytes of each reply to a read that it answers.
    shapes: BTreeSet<(&'static str, u16)>,
}

pub fn draw(format: Format, address: u8, mut layout: Dice, dice: &mut Dice) -> Unit {
    let mut instrument = PlainModbus::new(address);
    instrument.whole_blocks_only = layout.chance(0.2);
    instrument.silent_on_holes = layout.chance(0.3);
    let (kind, extension) = if format == Format::Map {
        ("map", "csv")
    } else {
        ("profile", "toml")
    };
    let device = Builder::new(kind, instrument, dice);
    let mut draft = Draft {
        device,
        format,
        layout,
        text: String::new(),
        after_write: Duration::ZERO,
        shapes: BTreeSet::new(),
    };
    draft.begin();
    draft.add_blocks();
    if format == Format::Profile {
        draft.add_scaled_sensor();
        draft.add_sensor_that_breaks();
        draft.add_commands();
    }
    let mut unit = draft.device.unit;
    unit.likeness = match (draft.shapes.len(), unit.points.len()) {
        (_, 1) => Likeness::OneRead,
        (1, _) => Likeness::AllAlike,
        _ => Likeness::HasFence,
    };
    let number = draft.layout.within(&(0..i32::MAX));
    (unit.profile.name, unit.profile.file) = (format!("{kind}{number}.{extension}"), Some(draft.text));
    unit
}

impl Draft<'_> {
    fn begin(&mut self) {
        if self.layout.chance(0.15) {
            self.device.unit.pacing.after_reply = millis(80);
            self.device.unit.profile.keys += "extra_gap = \"80ms\"\n";
        }
        self.text = match self.format {
            Format::Map => "name,table,address,bit,access\n".to_owned(),
            Format::Profile => {
                let (spacing, after_write) = (self.layout.pick(&[0, 0, 150, 400]), self.layout.pick(&[0, 0, 300]));
                self.device.instrument.lock().common.gap = millis(spacing);
                self.after_write = millis(after_write);
                format!("[timing]\nspacing = \"{spacing}ms\"\nafter_write = \"{after_write}ms\"\n")
            }
        };
    }

    /// `keys` are lines that only a profile has.
    fn describe(&mut self, tag: &str, table: &str, address: u16, bit: Option<u16>, access: &str, keys: &str) {
        self.text += &match self.format {
            Format::Map => {
                format!(
                    "{tag},{table},{address},{},{access}\n",
                    bit.map_or(String::new(), |b| b.to_string())
                )
            }
            Format::Profile => {
                let bit = bit.map_or(String::new(), |bit| format!("bit = {bit}\n"));
                let place = format!("table = \"{table}\"\naddress = {address}\n{bit}");
                format!("[[tag]]\nname = \"{tag}\"\n{place}access = \"{access}\"\n{keys}")
            }
        };
    }

    fn note_block(&mut self, table: &'static str, bytes: u16, bytes_of_one_place: u16) {
        self.shapes.insert((table, bytes));
        if !self.device.instrument.lock().whole_blocks_only {
            self.shapes.insert((table, bytes_of_one_place));
        }
    }

    fn add_blocks(&mut self) {
        let usual_length = self.layout.pick(&[1, 1, 2, 4]);
        for block in 0..self.layout.pick(&[1, 2, 2, 3, 3]) {
            let start = 100 * block;
            if block > 0 && self.layout.chance(0.3) {
                self.add_coils(start);
                continue;
            }
            let length = if self.layout.chance(0.8) { usual_length } else { 3 };
            self.note_block("holding", 2 * length, 2);
            for address in start..start + length {
                match self.layout.below(6) {
                    _ if address == 0 => self.add_sensor(address),
                    0 | 1 => self.add_sensor(address),
                    2 => self.add_bits(address),
                    _ => self.add_number(address),
                }
            }
        }
    }

    fn add_sensor(&mut self, address: u16) {
        let tag = format!("sensor{address}");
        self.describe(&tag, "holding", address, None, "r", "");
        self.device
            .point(&tag, Role::Sensor, 1000..30_000, holding(address), set_holding(address));
    }

    fn add_number(&mut self, address: u16) {
        let hazardous = self.format == Format::Profile && self.layout.chance(0.4);
        let tag = format!("{}{address}", if hazardous { "hazard" } else { "number" });
        self.describe(
            &tag,
            "holding",
            address,
            None,
            "rw",
            if hazardous { "hazardous = true\n" } else { "" },
        );
        let point = self
            .device
            .point(&tag, Role::Live, 30_000..60_000, holding(address), set_holding(address));
        point.written(Register(address), identity).resting(self.after_write);
        if hazardous {
            point.once();
        }
    }

    fn add_bits(&mut self, address: u16) {
        for bit in [0, 9] {
            let tag = format!("word{address}_bit{bit}");
            self.describe(&tag, "holding", address, Some(bit), "rw", "");
            let set = move |it: &mut PlainModbus, to: i32| {
                let word = it.holding.entry(address).or_default();
                *word = *word & !(1 << bit) | (to as u16) << bit;
            };
            self.device
                .point(
                    &tag,
                    Role::Live,
                    0..2,
                    move |it| (it.holding[&address] >> bit & 1).into(),
                    set,
                )
                .named(BOOLEAN)
                .written(Register(address), move |wire| (wire as u16 >> bit & 1).into())
                .resting(self.after_write)
                .once()
                .not_at_panel();
        }
    }

    /// The first is a switch and the second a push button. The reply for 18 is as long as that to a write.
    fn add_coils(&mut self, start: u16) {
        let count: u16 = self.layout.pick(&[4, 18]);
        self.note_block("coil", count.div_ceil(8), 1);
        self.device.instrument.lock().push_buttons.insert(start + 1);
        for address in start..start + count {
            let (tag, writable) = (format!("coil{address}"), address < start + 2);
            let (role, range) = if address == start + 1 {
                (Role::PushButton, 1..2)
            } else {
                (Role::Live, 0..2)
            };
            self.describe(&tag, "coil", address, None, if writable { "rw" } else { "r" }, "");
            let set = move |it: &mut PlainModbus, to| it.coils.extend([(address, to == 1)]);
            let point = self
                .device
                .point(
                    &tag,
                    role,
                    range,
                    move |it| (it.coils[&address] && role == Role::Live).into(),
                    set,
                )
                .named(BOOLEAN);
            if writable {
                point.written(Coil(address), identity).resting(self.after_write).once();
            } else {
                point.not_at_panel();
            }
        }
    }

    /// Its factor is in the same block or in another, and is a live tag or a setting.
    fn add_scaled_sensor(&mut self) {
        if self.layout.chance(0.4) {
            return;
        }
        let (factor, kind) = self
            .layout
            .pick(&[(SCALED + 1, "live"), (FACTOR, "live"), (FACTOR, "setting")]);
        self.note_block("holding", if factor == FACTOR { 2 } else { 4 }, 2);
        self.describe("scaled", "holding", SCALED, None, "r", "divide_by = \"factor\"\n");
        self.describe("factor", "holding", factor, None, "r", &format!("kind = \"{kind}\"\n"));
        self.device.instrument.lock().holding.insert(factor, 10);
        self.device.point(
            "scaled",
            Role::Sensor,
            1000..6000,
            move |it| f64::from(it.holding[&SCALED]) / f64::from(it.holding[&factor]),
            move |it, to| it.set_holding(SCALED, &[to as u16 * it.holding[&factor]]),
        );
        self.device
            .scale(if kind == "live" { Role::Live } else { Role::Setting }, move |it| {
                let (old, new) = (it.holding[&factor], 10 / it.holding[&factor]);
                it.holding
                    .extend([(SCALED, it.holding[&SCALED] / old * new), (factor, new)]);
            });
    }

    fn add_sensor_that_breaks(&mut self) {
        if self.layout.chance(0.6) {
            return;
        }
        let keys = "type = \"i16\"\nquality = [{ when = { raw = 0x8000 }, is = \"sensor_open\" }]\n";
        self.note_block("input", 2, 2);
        self.describe("probe", "input", 0, None, "r", keys);
        let get = |it: &PlainModbus| {
            if it.input[&0] == NO_VALUE {
                f64::NAN
            } else {
                it.input[&0].into()
            }
        };
        self.device.point("probe", Role::Sensor, 100..900, get, |it, to| {
            it.set_input(0, &[to as u16])
        });
        self.device.breakdown("with a broken probe", |it, on| {
            it.set_input(0, &[if on { NO_VALUE } else { 100 }])
        });
    }

    fn add_commands(&mut self) {
        let commands: [(&str, Role, &[u16], &str); 3] = [
            ("command.start", Role::Command, &[COMMANDS], "hazardous = true\n"),
            (
                "command.stop",
                Role::Stop,
                &[COMMANDS + 1],
                "cancels = [\"command.start\", \"command.dose\"]\n",
            ),
            ("command.dose", Role::Command, &[COMMANDS + 2, COMMANDS + 3], ""),
        ];
        self.device.instrument.lock().set_holding(COMMANDS, &[0; 4]);
        for (tag, role, addresses, keys) in commands {
            let frames: Vec<_> = addresses
                .iter()
                .map(|at| format!("{{ address = {at}, value = 1 }}"))
                .collect();
            self.text += &format!(
                "[[tag]]\nname = \"{tag}\"\nkind = \"command\"\nsend = [{}]\n{keys}",
                frames.join(", ")
            );
            let point = self.device.command(tag, role);
            for &address in addresses {
                point.sends(Register(address), 1).resting(self.after_write);
            }
        }
    }
}

fn holding(address: u16) -> impl Fn(&PlainModbus) -> f64 {
    move |it| it.holding[&address].into()
}

fn set_holding(address: u16) -> impl Fn(&mut PlainModbus, i32) {
    move |it, to| it.set_holding(address, &[to as u16])
}
