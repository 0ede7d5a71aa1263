//! Those who write: one value at a time or in bursts, with and without keys, and some ask twice or think again.

use std::time::Duration;

use super::events::Event;
use super::gateway::{Call, Order};
use super::world::World;
use super::{millis, secs};
use crate::model::Value;

/// One client's request.
#[derive(Clone)]
pub struct Ask {
    pub device: String,
    pub tag: String,
    pub value: Value,
    pub ttl: Duration,
    pub key: Option<String>,
    /// It withdraws the write so long after that was accepted.
    pub cancel_after: Option<Duration>,
}

pub struct Clients {
    /// The longest time between two of their actions.
    pub max_pause: Duration,
    pub keys_used: u32,
}

impl World {
    pub fn let_client_act(&mut self) {
        let (site, dice) = (self.scene.site.clone(), &mut self.scene.dice);
        let pause = dice.between(millis(10), self.clients.max_pause);
        let (count, entry) = (
            dice.pick(&[1, 1, 1, 1, 2, 2, 5]),
            dice.choose(self.configuration.listed()).unwrap(),
        );
        let (device, points) = (entry.id.clone(), &site.units[entry.unit].points);
        for _ in 0..count {
            let writable = (0..points.len()).filter(|point| points[*point].is_writable());
            let Some(point) = self.scene.dice.choose(writable) else {
                break;
            };
            let mut ask = self.draw_ask(&device, point);
            let dice = &mut self.scene.dice;
            ask.key.take_if(|_| dice.chance(0.6));
            ask.cancel_after = dice.chance(0.1).then(|| dice.spread(millis(1), secs(2)));
            if dice.chance(0.2) {
                let wait = self.scene.fault_length(millis(500), secs(30));
                self.scene.after(wait, Event::ClientRepeats(ask.clone()));
            }
            self.submit(ask);
        }
        self.scene.aim_incident(0.15, millis(200));
        if self.scene.now + pause < self.scene.storm.ends {
            self.scene.after(pause, Event::ClientActs);
        }
    }

    /// A request with a new key, for any value that this point of the device's unit may have.
    pub fn draw_ask(&mut self, device: &str, point: usize) -> Ask {
        let (site, dice) = (&self.scene.site, &mut self.scene.dice);
        let entry = self
            .configuration
            .devices
            .iter()
            .find(|entry| entry.id == device)
            .unwrap();
        let point = &site.units[entry.unit].points[point];
        self.clients.keys_used += 1;
        Ask {
            device: device.to_owned(),
            tag: point.tag.clone(),
            value: point.value(dice.within(&point.range)),
            ttl: site.ttl(point),
            key: Some(format!("key{}", self.clients.keys_used)),
            cancel_after: None,
        }
    }

    pub fn submit(&mut self, ask: Ask) {
        self.process.order(Order::Call(Call::Submit(ask)));
    }
}
