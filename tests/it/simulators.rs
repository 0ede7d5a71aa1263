//! The simulators against their manuals. Other tests trust them to notice a broken rule, so each rule is broken here.

mod command;
mod lines;
mod mlc9000;
mod mm453;
mod mps3000;
mod mpt91;
mod mrs01;
mod noise;
mod plain;

use std::time::Duration;

use crate::sim::{Arrival, Instrument, Rule, modbus};

fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace()
        .map(|byte| u8::from_str_radix(byte, 16).unwrap())
        .collect()
}

/// A Modbus RTU frame from its bytes before the CRC.
fn rtu(text: &str) -> Vec<u8> {
    let bytes = hex(text);
    modbus::frame(bytes[0], &bytes[1..])
}

/// Talks to one instrument in simulated time, waiting `pause` after each reply.
struct Master<T> {
    device: T,
    unit: u8,
    now: Duration,
    pause: Duration,
}

impl<T: Instrument> Master<T> {
    const REPLY_TIME: Duration = Duration::from_millis(100);

    fn new(device: T) -> Self {
        Self {
            unit: device.common().address,
            device,
            now: Duration::ZERO,
            pause: Duration::from_secs(2),
        }
    }

    fn send(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        self.device.advance(self.now);
        let reply = self
            .device
            .accepts(frame)
            .then(|| self.device.answer(frame, Arrival::at(self.now)))
            .flatten();
        self.now += Self::REPLY_TIME;
        if reply.is_some() {
            self.device.reply_sent(self.now);
        }
        self.now += self.pause;
        reply
    }

    /// The reply's data after the function code, or the exception code.
    fn call(&mut self, function: u8, first: u16, second: u16, rest: &[u8]) -> Result<Vec<u8>, u8> {
        let pdu = [&[function][..], &first.to_be_bytes(), &second.to_be_bytes(), rest].concat();
        let reply = self.send(&modbus::frame(self.unit, &pdu)).expect("a reply");
        let (_, pdu) = modbus::open_frame(&reply).unwrap();
        if pdu[0] == function {
            Ok(pdu[1..].to_vec())
        } else {
            Err(pdu[1])
        }
    }

    fn read(&mut self, function: u8, start: u16, count: u16) -> Result<Vec<u16>, u8> {
        let data = self.call(function, start, count, &[])?;
        Ok(data[1..]
            .chunks(2)
            .map(|pair| u16::from_be_bytes([pair[0], pair[1]]))
            .collect())
    }

    fn word(&mut self, address: u16) -> u16 {
        self.read(3, address, 1).unwrap()[0]
    }

    fn write(&mut self, address: u16, word: u16) -> Result<(), u8> {
        self.call(6, address, word, &[]).map(drop)
    }

    fn write_many(&mut self, start: u16, words: &[u16]) -> Result<(), u8> {
        let data = words.iter().flat_map(|word| word.to_be_bytes());
        let rest: Vec<u8> = [words.len() as u8 * 2].into_iter().chain(data).collect();
        self.call(16, start, words.len() as u16, &rest).map(drop)
    }

    /// The rules broken since the last call.
    fn broken(&mut self) -> Vec<Rule> {
        self.device
            .common_mut()
            .violations
            .take()
            .into_iter()
            .map(|violation| violation.rule)
            .collect()
    }

    /// Lets the plant model run.
    fn run_plant(&mut self, seconds: u64) {
        self.device.advance(self.now);
        self.device.common_mut().plant = true;
        self.now += Duration::from_secs(seconds);
        self.device.advance(self.now);
    }
}
