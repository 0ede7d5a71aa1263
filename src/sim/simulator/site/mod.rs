//! The plant of one run: its lines, and the instruments on them.

mod builtin;
mod configuration;
mod drawn;
mod point;
mod unit;

use std::time::Duration;

pub use self::configuration::Configuration;
use self::drawn::Format;
pub use self::point::{Delivery, Point, Role, same};
pub use self::unit::{Likeness, Protocol, Scale, Unit};
use super::dice::Dice;
use super::{millis, secs};
use crate::config::DeviceConfig;
use crate::model::named_enum;

pub struct Site {
    pub lines: Vec<Wiring>,
    pub units: Vec<Unit>,
    /// What clients ask for: of writes that may arrive only once, and of the others.
    short_ttl: Duration,
    long_ttl: Duration,
}

named_enum! {
    Transport {
        Serial = "serial",
        SerialServer = "serial server",
        /// Modbus TCP to a box that queues requests for its serial line.
        TcpGateway = "TCP gateway",
        Tcp = "TCP",
    }
}

impl Transport {
    pub fn has_transaction_ids(self) -> bool {
        match self {
            Self::Serial | Self::SerialServer => false,
            Self::TcpGateway | Self::Tcp => true,
        }
    }
}

/// How a line is built. None of this is a fault, so it all goes on in the calm.
#[derive(Debug)]
pub struct Wiring {
    pub name: String,
    pub transport: Transport,
    pub format: &'static str,
    pub echo: bool,
    /// Of the network, one way.
    pub latency: Duration,
    pub habit: Habit,
    /// How long a TCP gateway waits for a unit's reply, and whether it then says that none came.
    pub gateway_timeout: Duration,
    pub gateway_reports_timeouts: bool,
}

/// What the far end does with a working connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    KeepsIt,
    ClosesWhenIdle(Duration),
    ClosesAfterEachReply,
}

const BAUD: u32 = 9600;

impl Wiring {
    fn draw(index: usize, dice: &mut Dice) -> Self {
        use Transport::{Serial, SerialServer, Tcp, TcpGateway};
        let transport = dice.pick(&[Serial, Serial, SerialServer, SerialServer, TcpGateway, TcpGateway, Tcp]);
        let habit = match (transport, dice.below(8)) {
            (SerialServer | TcpGateway | Tcp, 0) => Habit::ClosesWhenIdle(dice.between(millis(600), secs(3))),
            (TcpGateway | Tcp, 1) => Habit::ClosesAfterEachReply,
            _ => Habit::KeepsIt,
        };
        Self {
            name: format!("line{index}"),
            transport,
            format: dice.pick(&["8N1", "8E1"]),
            echo: transport == Serial && dice.chance(0.15),
            latency: if transport == Serial {
                Duration::ZERO
            } else {
                dice.between(millis(1), millis(15))
            },
            habit,
            gateway_timeout: dice.between(millis(400), secs(2)),
            gateway_reports_timeouts: dice.chance(0.5),
        }
    }

    /// How long so many bytes take on its serial part.
    pub fn wire_time(&self, bytes: usize) -> Duration {
        let bits = if self.format == "8N1" { 10 } else { 11 };
        if self.transport == Transport::Tcp {
            Duration::ZERO
        } else {
            secs(bits * bytes as u64) / BAUD
        }
    }

    /// The built-in instruments whose manuals allow this line.
    fn builtins(&self) -> Vec<fn(u8, &mut Dice) -> Unit> {
        use builtin::{mlc9000, mlc9000_with_assemblies, mm453, mps3000, mpt91, mpt91_modbus, mrs01};
        let mut all: Vec<fn(u8, &mut Dice) -> Unit> = vec![mm453, mpt91_modbus, mlc9000, mlc9000_with_assemblies];
        match (self.transport.has_transaction_ids(), self.format) {
            (false, "8N1") => all.extend([mpt91 as fn(u8, &mut Dice) -> Unit; 4]),
            (false, _) => all.extend([mps3000, mps3000, mrs01, mrs01]),
            (true, _) => all.extend([mps3000 as fn(u8, &mut Dice) -> Unit; 2]),
        }
        all
    }
}

impl Site {
    pub fn draw(dice: &mut Dice) -> Self {
        let lines: Vec<_> = (0..dice.pick(&[1, 1, 1, 2]))
            .map(|index| Wiring::draw(index, dice))
            .collect();
        let mut units = Vec::new();
        for (line, wiring) in lines.iter().enumerate() {
            let mut layout = dice.fork();
            for _ in 0..dice.pick(&[1, 2, 2, 3]) {
                // Half are twins of the one before: only their values tell them apart.
                if dice.chance(0.5) {
                    layout = dice.fork();
                }
                let address = 1 + 10 * units.len() as u8;
                units.push(Unit {
                    line,
                    ..draw_unit(wiring, address, layout.clone(), dice)
                });
            }
        }
        Self {
            lines,
            units,
            short_ttl: secs(dice.pick(&[2, 5, 10])),
            long_ttl: secs(dice.pick(&[3, 10, 30, 90])),
        }
    }

    pub fn ttl(&self, point: &Point) -> Duration {
        if point.delivery == Delivery::Once {
            self.short_ttl
        } else {
            self.long_ttl
        }
    }

    /// The unit that a configured device stands for.
    pub fn unit_of(&self, device: &DeviceConfig) -> usize {
        self.units
            .iter()
            .position(|unit| unit.address == device.address)
            .unwrap()
    }
}

fn draw_unit(wiring: &Wiring, address: u8, mut layout: Dice, dice: &mut Dice) -> Unit {
    match layout.below(5) {
        0 => drawn::draw(Format::Map, address, layout, dice),
        1 | 2 => drawn::draw(Format::Profile, address, layout, dice),
        _ => layout.pick(&wiring.builtins())(address, dice),
    }
}
