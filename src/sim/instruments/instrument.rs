//! The trait that every simulated instrument implements.

use std::time::Duration;

use super::common::{Arrival, Common, Rule};
use super::framing::Protocol;
use super::modbus;

/// An instrument, free of I/O and clocks. The provided methods are those of a Modbus device at one address.
pub trait Instrument: Send {
    fn common(&self) -> &Common;

    fn common_mut(&mut self) -> &mut Common;

    /// Moves the plant model on to `now`, if it is on.
    fn advance(&mut self, now: Duration);

    /// Whether a Modbus request to this unit is for this instrument.
    fn owns_unit(&self, unit: u8) -> bool {
        unit == self.common().address
    }

    /// Carries out a Modbus request that [`Common`] has logged already. Masters use `answer` or `answer_pdu`.
    fn serve_pdu(&mut self, _unit: u8, _pdu: &[u8], _arrival: Arrival) -> Option<Vec<u8>> {
        None
    }

    /// Answers a Modbus TCP request, from the function code on. `None` is silence.
    fn answer_pdu(&mut self, unit: u8, pdu: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        self.common_mut()
            .receive(unit, pdu, arrival)
            .then(|| self.serve_pdu(unit, pdu, arrival))?
    }

    /// Whether a serial frame, valid or damaged, is addressed to this instrument.
    fn accepts(&self, frame: &[u8]) -> bool {
        accepts_rtu(self, frame)
    }

    /// Answers a serial frame that it accepts. `None` is silence.
    fn answer(&mut self, frame: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        answer_rtu(self, frame, arrival)
    }

    /// Tells it that the line carried a frame for someone else.
    fn overhear(&mut self) {}

    /// Tells it when the last byte of its reply left.
    fn reply_sent(&mut self, now: Duration) {
        self.common_mut().reply_sent(now);
    }
}

pub(super) fn accepts_rtu(instrument: &(impl Instrument + ?Sized), frame: &[u8]) -> bool {
    frame.first().is_some_and(|&unit| instrument.owns_unit(unit)) && Protocol::Modbus.may_own(frame)
}

pub(super) fn answer_rtu(
    instrument: &mut (impl Instrument + ?Sized),
    frame: &[u8],
    arrival: Arrival,
) -> Option<Vec<u8>> {
    let Some((unit, pdu)) = modbus::open_frame(frame) else {
        let common = instrument.common_mut();
        common.receive(*frame.first()?, &frame[1..], arrival);
        common.broken(Rule::Malformed, format!("a frame with a wrong CRC: {frame:02X?}"));
        return None;
    };
    let reply = instrument.answer_pdu(unit, pdu, arrival);
    instrument.common_mut().require_silence(3.5);
    Some(modbus::frame(unit, &reply?))
}
