//! Every kind of fault, and which of them a run has.

use std::time::Duration;

use super::dice::Dice;
use super::secs;
use crate::model::named_enum;

named_enum! {
    Fault {
        RequestLost = "request lost",
        /// Held by a gateway or a serial server.
        RequestDelayed = "request delayed",
        ReplyLost = "reply lost",
        ReplyLate = "reply late",
        /// Late, and timed to come just when another reply is awaited.
        ReplyOvertaken = "reply overtaken",
        ReplyRepeated = "reply repeated",
        ReplyCut = "reply cut",
        ReplyCorrupt = "reply corrupt",
        ReplyForeign = "reply foreign",
        Noise = "noise",
        Exception = "exception",
        /// On a serial port, the adapter is unplugged.
        CableBreak = "cable break",
        ConnectionClosed = "connection closed",
        ConnectionReset = "connection reset",
        HalfOpen = "half open",
        /// An instrument is switched off, a module pulled, or a sensor broken.
        Breakdown = "breakdown",
        PanelChange = "panel change",
        ScaleChange = "scale change",
        Reload = "reload",
        /// A reload after which a device's id stands for another instrument.
        Readdress = "readdress",
        DiskFull = "disk full",
        DiskSlow = "disk slow",
        Freeze = "freeze",
        Restart = "restart",
        Kill = "kill",
        Reboot = "reboot",
    }
}

impl Fault {
    /// Those that damage one exchange. No exchange has two.
    pub const OF_EXCHANGES: &[Self] = Self::ALL.split_at(Self::CableBreak as usize).0;
    /// Those that strike at a moment of their own.
    pub const INCIDENTS: &[Self] = Self::ALL.split_at(Self::CableBreak as usize).1;
}

/// The faults of one run. Each run leaves many kinds out: with all at once, devices would be offline most of the
/// time, and the rarer errors would hide behind that.
pub struct Storm {
    pub ends: Duration,
    of_exchanges: Vec<Fault>,
    damaged_share: f64,
    incidents: Vec<Fault>,
    pub incident_interval: Duration,
}

impl Storm {
    pub fn draw(dice: &mut Dice) -> Self {
        let mut some_of = |faults: &[Fault]| {
            let share = dice.pick(&[0.2, 0.4, 0.8]);
            faults.iter().copied().filter(|_| dice.chance(share)).collect()
        };
        Self {
            of_exchanges: some_of(Fault::OF_EXCHANGES),
            incidents: some_of(Fault::INCIDENTS),
            ends: dice.between(secs(60), secs(200)),
            damaged_share: dice.pick(&[0.05, 0.15, 0.25, 0.4]),
            incident_interval: secs(dice.pick(&[6, 15, 40])),
        }
    }

    pub fn damage(&self, now: Duration, dice: &mut Dice) -> Option<Fault> {
        let strikes = now < self.ends && !self.of_exchanges.is_empty() && dice.chance(self.damaged_share);
        strikes.then(|| dice.pick(&self.of_exchanges))
    }

    pub fn incident(&self, now: Duration, dice: &mut Dice) -> Option<Fault> {
        (now < self.ends && !self.incidents.is_empty()).then(|| dice.pick(&self.incidents))
    }

    pub fn describe(&self) -> String {
        let names = |faults: &[Fault]| faults.iter().map(|fault| fault.name()).collect::<Vec<_>>().join(", ");
        let (ends, percent) = (self.ends, self.damaged_share * 100.0);
        format!(
            "until {ends:?}: in {percent}% of exchanges [{}]; [{}]",
            names(&self.of_exchanges),
            names(&self.incidents)
        )
    }
}
