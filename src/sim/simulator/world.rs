//! Everything but the gateway, and the passing of time.

use std::sync::Arc;
use std::time::Duration;

use super::clients::Clients;
use super::dice::Dice;
use super::disk::Disk;
use super::events::{Event, EventQueue};
use super::faults::{Fault, Storm};
use super::gateway::{Order, Process};
use super::judge::{Judge, Progress};
use super::line::Line;
use super::scene::Scene;
use super::site::{Configuration, Role, Site};
use super::story::Story;
use super::totals::Totals;
use super::{Run, millis, secs};
use crate::live::Plant;

const SENSOR_INTERVAL: Duration = secs(2);
const LOOK_INTERVAL: Duration = secs(1);
/// The sensors move for so long after the storm, so that only a device that answers again can show the right values.
const SETTLING: Duration = secs(6);

pub struct World {
    pub scene: Scene,
    pub configuration: Configuration,
    pub lines: Vec<Line>,
    pub disk: Disk,
    pub clients: Clients,
    pub process: Process,
    pub scales_changed_at: Option<Duration>,
    has_recovered: bool,
}

impl World {
    pub fn draw(seed: u64, story: Story) -> Self {
        let mut dice = Dice::new(seed);
        let site = Arc::new(Site::draw(&mut dice));
        let configuration = Configuration::draw(site.clone(), &mut dice);
        let clients = Clients {
            max_pause: secs(dice.pick(&[3, 8, 20])),
            keys_used: 0,
        };
        let mut events = EventQueue::default();
        for event in [Event::SensorsMove, Event::ClientActs, Event::Look, Event::Incident] {
            events.add(dice.between(secs(1), secs(4)), event);
        }
        let mut world = Self {
            lines: (0..site.lines.len())
                .map(|index| Line::new(index, site.clone()))
                .collect(),
            scene: Scene {
                now: Duration::ZERO,
                storm: Storm::draw(&mut dice),
                dice,
                judge: Judge::new(site.clone()),
                site,
                events,
                finding: None,
                story,
                totals: Totals::default(),
            },
            configuration,
            disk: Disk::default(),
            clients,
            process: Process::default(),
            scales_changed_at: None,
            has_recovered: false,
        };
        world.introduce();
        world
    }

    fn introduce(&mut self) {
        let Scene {
            site,
            storm,
            story,
            totals,
            now,
            ..
        } = &mut self.scene;
        for line in &site.lines {
            totals.meet(line.transport.name());
            story.tell(*now, "site", || format!("{line:?}"));
        }
        for unit in &site.units {
            totals.meet(unit.profile.kind);
            if let Some(file) = &unit.profile.file {
                story.tell(*now, "site", || {
                    format!("{} has {}:\n{file}", unit.name, unit.profile.name)
                });
            }
        }
        story.tell(*now, "site", || {
            format!("the configuration:\n{}", self.configuration.text())
        });
        story.tell(*now, "storm", || storm.describe());
    }

    pub fn is_over(&self) -> bool {
        self.has_recovered || self.scene.finding.is_some()
    }

    pub fn run_until(&mut self, time: Duration) {
        while self.scene.events.next_at() <= time && !self.is_over() {
            self.scene.now = self.scene.events.next_at();
            let event = self.scene.events.pop().unwrap();
            self.handle(event);
        }
        self.scene.now = self.scene.now.max(time);
    }

    fn handle(&mut self, event: Event) {
        let scene = &mut self.scene;
        match event {
            Event::Line { line, event } => self.lines[line].handle(event, scene),
            Event::SensorsMove => {
                let points = scene.site.units.iter().flat_map(|unit| &unit.points);
                points
                    .filter(|point| point.role == Role::Sensor)
                    .for_each(|sensor| sensor.step());
                if scene.now + SENSOR_INTERVAL < scene.storm.ends + SETTLING {
                    scene.after(SENSOR_INTERVAL, Event::SensorsMove);
                }
            }
            Event::ClientActs => self.let_client_act(),
            Event::ClientRepeats(ask) => self.submit(ask),
            Event::Look => {
                scene.after(LOOK_INTERVAL, Event::Look);
                self.process.order(Order::Look);
            }
            Event::Incident if scene.is_stormy() => {
                let wait = scene.dice.between(millis(1), scene.storm.incident_interval * 2);
                scene.after(wait, Event::Incident);
                self.cause_incident();
            }
            Event::Incident => {}
            Event::AimedIncident => self.cause_incident(),
            Event::UpsetEnds { unit, breakdown } => self.end_breakdown(unit, breakdown),
        }
    }

    /// A reader looks at the live table.
    pub fn look(&mut self, plant: &Plant) {
        self.scene.submit(|judge, now| judge.values.looked(plant, now));
        let (storm_ends, mut progress) = (self.scene.storm.ends, Progress::Waiting);
        if self.scene.now > storm_ends + SETTLING {
            self.scene.submit(|judge, now| {
                judge
                    .review_recovery(plant, storm_ends, now)
                    .map(|found| progress = found)
            });
        }
        match progress {
            Progress::Waiting => {}
            Progress::Untried(points) => {
                for (device, point) in points {
                    let ask = self.draw_ask(&device, point);
                    self.submit(ask);
                }
            }
            Progress::Complete => self.has_recovered = true,
        }
    }

    /// The gateway is about to do something that the world can see. Returns false if it is killed first.
    pub fn step(&mut self) -> bool {
        if let Some(fault) = self.process.count_step().filter(|_| self.scene.is_stormy()) {
            self.end_process(fault);
        }
        self.process.is_running()
    }

    /// Its connections are reset, and of all that it knew only the disk is left.
    pub fn end_process(&mut self, fault: Fault) {
        if self.process.end(fault) {
            self.scene.strike(fault, "gateway", String::new);
            for line in &mut self.lines {
                line.disconnect(None, &mut self.scene);
                line.begin_epoch();
            }
        }
    }

    pub fn pass_downtime(&mut self) {
        if !self.is_over() {
            let min = if self.process.is_rebooting() {
                secs(5)
            } else {
                millis(20)
            };
            let downtime = self.scene.dice.spread(min, secs(12));
            self.run_until(self.scene.now + downtime);
        }
    }

    pub fn conclude(&mut self) -> Run {
        let mut totals = std::mem::take(&mut self.scene.totals);
        (totals.runs, totals.simulated, totals.good_values) = (1, self.scene.now, self.scene.judge.values.judged);
        self.disk
            .writes
            .values()
            .for_each(|write| *totals.outcomes.entry(write.record.state).or_default() += 1);
        Run {
            finding: self.scene.finding.take(),
            totals,
            story: std::mem::take(&mut self.scene.story),
        }
    }
}
