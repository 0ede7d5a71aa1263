//! The faults that strike at a moment of their own.

use super::bounds::{self, MIN_TIME_BETWEEN_SCALE_CHANGES};
use super::events::Event;
use super::faults::Fault;
use super::gateway::{Call, Order};
use super::world::World;
use super::{millis, secs};
use crate::live::Plant;

impl World {
    pub fn cause_incident(&mut self) {
        let scene = &mut self.scene;
        let Some(fault) = scene.storm.incident(scene.now, &mut scene.dice) else {
            return;
        };
        let (line, unit) = (
            scene.dice.below(self.lines.len()),
            scene.dice.below(scene.site.units.len()),
        );
        match fault {
            Fault::CableBreak => self.lines[line].break_cable(scene),
            Fault::ConnectionClosed | Fault::ConnectionReset | Fault::HalfOpen => {
                self.lines[line].end_connection(fault, scene);
            }
            Fault::Breakdown => self.break_down(unit),
            Fault::PanelChange => self.change_at_panel(unit),
            Fault::ScaleChange => self.process.order(Order::ChangeScales),
            Fault::Reload => {
                let edit = self.configuration.edit(&mut scene.dice);
                self.reload(fault, edit);
            }
            Fault::Readdress => {
                if let Some(edit) = self.configuration.swap_twins(&mut scene.dice) {
                    self.reload(fault, edit);
                }
            }
            Fault::DiskFull => self.disk.fill(scene),
            Fault::DiskSlow => self.disk.slow_down(scene),
            Fault::Freeze => self
                .process
                .order(Order::Freeze(scene.dice.spread(millis(200), secs(50)))),
            Fault::Restart => self.process.order(Order::Call(Call::Stop)),
            Fault::Kill | Fault::Reboot => match scene.dice.below(16) {
                0..4 => self.end_process(fault),
                steps => self.process.doom(fault, steps - 4),
            },
            _ => unreachable!("{fault} is no incident"),
        }
    }

    fn break_down(&mut self, unit: usize) {
        let (site, scene) = (self.scene.site.clone(), &mut self.scene);
        let (name, breakdowns) = (&site.units[unit].name, &site.units[unit].breakdowns);
        let (breakdown, length) = (
            scene.dice.below(breakdowns.len()),
            scene.fault_length(millis(500), secs(30)),
        );
        (breakdowns[breakdown].switch)(true);
        scene.strike(Fault::Breakdown, name, || {
            format!("({}) for {length:?}", breakdowns[breakdown].name)
        });
        scene.after(length, Event::UpsetEnds { unit, breakdown });
    }

    pub fn end_breakdown(&mut self, unit: usize, breakdown: usize) {
        let site = self.scene.site.clone();
        let (name, breakdown) = (&site.units[unit].name, &site.units[unit].breakdowns[breakdown]);
        (breakdown.switch)(false);
        self.scene.tell(name, || format!("is no longer {}", breakdown.name));
    }

    fn change_at_panel(&mut self, unit: usize) {
        let (site, scene) = (self.scene.site.clone(), &mut self.scene);
        let unit = &site.units[unit];
        if let Some(point) = scene
            .dice
            .choose(unit.points.iter().filter(|point| point.changes_at_panel))
        {
            let value = scene.dice.within(&point.range);
            (point.set)(value);
            scene.strike(Fault::PanelChange, &unit.name, || {
                format!("of {} to {}", point.tag, point.value(value))
            });
        }
    }

    /// Of every unit that has a scale.
    pub fn change_scales(&mut self, plant: &Plant) {
        let (site, scene) = (self.scene.site.clone(), &mut self.scene);
        if self
            .scales_changed_at
            .is_some_and(|then| scene.now < then + MIN_TIME_BETWEEN_SCALE_CHANGES)
        {
            return;
        }
        self.scales_changed_at = Some(scene.now);
        for device in plant.devices() {
            let unit = &site.units[site.unit_of(&device.config)];
            if let Some(scale) = unit
                .scale
                .as_ref()
                .filter(|scale| bounds::scale_may_change(scale, unit, &device))
            {
                (scale.change)();
                scene.strike(Fault::ScaleChange, &unit.name, String::new);
            }
        }
    }

    /// If the gateway is down, it finds the edit when it starts.
    fn reload(&mut self, fault: Fault, edit: String) {
        self.scene.strike(fault, "gateway", || edit);
        self.process.order(Order::Call(Call::Reload));
    }
}
