//! What goes wrong on the lines and at the broker.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use fastrand::Rng;

use super::plant::Plant;
use super::seconds;
use crate::harness::mosquitto::Mosquitto;
use crate::sim::{Exchange, modbus};

const SHARE_SPOILED: f64 = 0.04;
const MEAN_SECONDS_BETWEEN_OUTAGES: f64 = 12.0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outage {
    Unplugged(usize),
    Silent(usize),
    BrokerDown,
}

pub struct Faults {
    pub broker: Mosquitto,
    rng: Rng,
    next_outage: f64,
    /// Each with the time of its end.
    outages: Vec<(Outage, f64)>,
    spoiled: Arc<AtomicUsize>,
    line_outages: usize,
    broker_cuts: usize,
}

impl Faults {
    pub fn start(plant: &Plant, broker: Mosquitto, mut rng: Rng) -> Self {
        let spoiled = Arc::new(AtomicUsize::new(0));
        for (index, line) in plant.lines().enumerate() {
            let spoil = if index < plant.serial_lines.len() {
                spoil_serial
            } else {
                spoil_tcp
            };
            let (mut rng, spoiled) = (rng.fork(), spoiled.clone());
            line.set_fault(move |exchange| {
                if exchange.reply.is_some() && rng.f64() < SHARE_SPOILED {
                    spoil(exchange, &mut rng);
                    spoiled.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        Self {
            broker,
            rng,
            next_outage: seconds(),
            outages: Vec::new(),
            spoiled,
            line_outages: 0,
            broker_cuts: 0,
        }
    }

    /// Starts and ends the outages that are due.
    pub fn advance(&mut self, plant: &Plant) {
        self.end_outages(plant, seconds());
        if seconds() < self.next_outage {
            return;
        }
        self.next_outage = seconds() + 2.0 * MEAN_SECONDS_BETWEEN_OUTAGES * self.rng.f64();
        let lines: Vec<_> = plant.lines().collect();
        let (line, instrument) = (self.rng.usize(..lines.len()), self.rng.usize(..plant.instruments.len()));
        let (serial_server, kind) = (&plant.serial_lines[2], self.rng.u8(..6));
        let socket = if self.rng.bool() {
            serial_server
        } else {
            &plant.modbus_tcp
        };
        let end = seconds() + 1.0 + 20.0 * self.rng.f64();
        *if kind == 5 {
            &mut self.broker_cuts
        } else {
            &mut self.line_outages
        } += 1;
        match kind {
            0 => socket.drop_connections(),
            1 => socket.freeze_connections(),
            2 => self.begin(plant, Outage::Unplugged(line), end),
            3 | 4 => self.begin(plant, Outage::Silent(instrument), end),
            _ => self.begin(plant, Outage::BrokerDown, end),
        }
    }

    fn begin(&mut self, plant: &Plant, outage: Outage, end: f64) {
        self.outages.retain(|&(other, _)| other != outage);
        self.outages.push((outage, end));
        match outage {
            Outage::Unplugged(line) => plant.lines().nth(line).unwrap().unplug(),
            Outage::Silent(index) => plant.instruments[index].1.lock().common_mut().alive = false,
            Outage::BrokerDown => self.broker.kill(),
        }
    }

    fn end_outages(&mut self, plant: &Plant, until: f64) {
        for (outage, _) in self.outages.extract_if(.., |(_, end)| *end <= until) {
            match outage {
                Outage::Unplugged(line) => plant.lines().nth(line).unwrap().plug_in().unwrap(),
                Outage::Silent(index) => plant.instruments[index].1.lock().common_mut().alive = true,
                Outage::BrokerDown => self.broker.run(),
            }
        }
    }

    /// Ends every fault, and says which there were.
    pub fn end(&mut self, plant: &Plant) -> String {
        self.end_outages(plant, f64::INFINITY);
        plant.lines().for_each(|line| line.clear_fault());
        let spoiled = self.spoiled.load(Ordering::Relaxed);
        format!(
            "{spoiled} spoiled replies, {} line outages, {} broker cuts",
            self.line_outages, self.broker_cuts
        )
    }
}

/// Past the timeout of 500 ms, but within the second one for which the gateway leaves a device alone.
fn late(rng: &mut Rng) -> Duration {
    Duration::from_millis(rng.u64(550..750))
}

/// The instrument has already carried a write out, so only a read can truthfully be refused.
fn refusal(request: &[u8], exception: u8) -> Option<[u8; 2]> {
    (1..=4).contains(&request[0]).then(|| [request[0] | 0x80, exception])
}

fn spoil_serial(exchange: &mut Exchange, rng: &mut Rng) {
    const BUSY: u8 = 6;
    let reply = exchange.reply.as_mut().unwrap();
    let at = rng.usize(..reply.len());
    // What a line that floats between two drivers makes.
    let noise = vec![rng.choice([0x00, 0xFF]).unwrap(); rng.usize(1..4)];
    let busy = modbus::open_frame(&exchange.request).and_then(|(unit, pdu)| Some((unit, refusal(pdu, BUSY)?)));
    match (rng.u8(..8), busy) {
        (0, _) => exchange.delay = late(rng),
        (1, _) => reply.truncate(at),
        (2, _) => reply[at] ^= 1 << rng.u8(..8),
        (3, _) => *reply = [&noise[..], reply].concat(),
        (4, _) => reply.extend(noise),
        (5, _) => *reply = modbus::frame(77, &[3, 2, 0x12, 0x34]),
        (6, Some((unit, pdu))) => *reply = modbus::frame(unit, &pdu),
        _ => exchange.reply = None,
    }
}

/// Modbus TCP has no checksum, so nothing here flips a bit.
fn spoil_tcp(exchange: &mut Exchange, rng: &mut Rng) {
    const TARGET_SILENT: u8 = 11;
    let reply = exchange.reply.as_mut().unwrap();
    let (header, pdu) = exchange.request.split_at(7);
    match (rng.u8(..5), refusal(pdu, TARGET_SILENT)) {
        (0, _) => exchange.delay = late(rng),
        (1, _) => reply.truncate(rng.usize(..reply.len())),
        (2, _) => reply[0] ^= 0x80, // another transaction's
        (3, Some(pdu)) => *reply = [&header[..5], &[3, header[6]], &pdu].concat(),
        _ => exchange.reply = None,
    }
}
