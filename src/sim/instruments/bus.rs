//! Several instruments on one pair of wires, free of I/O and clocks.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::common::Arrival;
use super::instrument::Instrument;

/// An instrument that a test and a line both hold.
pub type Shared<T> = Arc<Mutex<T>>;

pub fn shared<T: Instrument>(instrument: T) -> Shared<T> {
    Arc::new(Mutex::new(instrument))
}

/// Hands each request to the instruments that it addresses, with their plant models brought up to date.
#[derive(Clone, Default)]
pub struct Bus {
    instruments: Vec<Shared<dyn Instrument>>,
    character: Duration,
    /// When the line last carried a byte.
    used: Option<Duration>,
    /// The index of the instrument that answered the last request.
    speaker: Option<usize>,
}

impl Bus {
    /// A bus with no speed: bytes take no time, and no silence is needed between Modbus frames.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives the bus a speed and a format such as `"8E1"`. Replies are then paced, and silences checked.
    pub fn serial(mut self, baud: u32, format: &str) -> Self {
        let bits = 10 + u64::from(!format.contains('N')) + u64::from(format.ends_with('2'));
        self.character = Duration::from_secs(bits) / baud.max(1);
        self
    }

    pub fn with<T: Instrument + 'static>(self, instrument: &Shared<T>) -> Self {
        self.with_any(instrument.clone())
    }

    pub fn with_any(mut self, instrument: Shared<dyn Instrument>) -> Self {
        self.instruments.push(instrument);
        self
    }

    /// How long so many bytes take on the wire.
    pub fn wire_time(&self, bytes: usize) -> Duration {
        self.character * bytes as u32
    }

    /// The reply to a serial frame. `None` is silence.
    pub fn answer(&mut self, frame: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        let (used, character) = (self.used, self.character);
        self.used = Some(arrival.earliest + self.wire_time(frame.len()));
        self.ask(
            arrival,
            |instrument| instrument.accepts(frame),
            |instrument| {
                let common = instrument.common_mut();
                common.line_used = used;
                common.character = common.character.max(character);
                instrument.answer(frame, arrival)
            },
        )
    }

    /// The reply to a Modbus TCP request, both from the function code on. `None` is silence.
    pub fn answer_pdu(&mut self, unit: u8, pdu: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        self.ask(
            arrival,
            |instrument| instrument.owns_unit(unit),
            |instrument| instrument.answer_pdu(unit, pdu, arrival),
        )
    }

    /// Tells the bus when the last byte of the latest reply left.
    pub fn reply_sent(&mut self, now: Duration) {
        if let Some(speaker) = self.speaker.take() {
            self.used = Some(now);
            self.instruments[speaker].lock().reply_sent(now);
        }
    }

    /// Asks all who are addressed, since a broadcast has many listeners.
    fn ask(
        &mut self,
        arrival: Arrival,
        is_addressed: impl Fn(&dyn Instrument) -> bool,
        answer: impl Fn(&mut dyn Instrument) -> Option<Vec<u8>>,
    ) -> Option<Vec<u8>> {
        let mut reply = None;
        self.speaker = None;
        for (index, instrument) in self.instruments.iter().enumerate() {
            let instrument = &mut *instrument.lock();
            if is_addressed(instrument) {
                instrument.advance(arrival.latest);
                if let Some(bytes) = answer(instrument) {
                    (reply, self.speaker) = (Some(bytes), Some(index));
                }
            } else {
                instrument.overhear();
            }
        }
        reply
    }
}
