//! The MRS 01's seven services.

use std::time::Duration;

use super::super::common::{Arrival, Rule, Target};
use super::{BROADCAST, LIVE, LOG, Mrs01, PV, charts, fdl};

/// Control bytes of requests.
const SEND: u8 = 0x63;
const STATUS: u8 = 0x69;
const ASK: u8 = 0x6C;

/// Control bytes of replies.
const DONE: u8 = 0x00;
const REFUSED: u8 = 0x02;
const DATA: u8 = 0x08;

const SAMPLE: u8 = 5;
const SAVE_TIME: Duration = Duration::from_secs(2);

/// A reply's data, which is empty for an acknowledgement, or the rule that the request broke.
type Outcome = Result<Vec<u8>, (Rule, String)>;

impl Mrs01 {
    pub(super) fn answer_telegram(&mut self, frame: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        let address = self.common.address;
        let is_alive = self.common.receive(fdl::destination(frame)?, frame, arrival);
        self.common.require_silence(3.0);
        let is_unbroken = arrival.spread < self.common.character * (frame.len() as u32 + 3);
        let Some(request) = fdl::open_frame(frame).filter(|request| request.length == frame.len() && is_unbroken)
        else {
            self.common.broken(
                Rule::Malformed,
                format!("a damaged or interrupted telegram: {frame:02X?}"),
            );
            return None;
        };
        if request.from == address || request.from >= BROADCAST {
            self.common.broken(
                Rule::ForbiddenAddress,
                format!("{} cannot be the master's address", request.from),
            );
        }
        if request.to == BROADCAST && (request.control, request.data) != (SEND, &[SAMPLE]) {
            self.common
                .broken(Rule::UnsupportedFunction, "only synchronous sampling may be broadcast");
            return None;
        }
        let (control, data) = match is_alive.then(|| self.serve(request.control, request.data))? {
            Ok(data) => (if data.is_empty() { DONE } else { DATA }, data),
            Err((rule, detail)) => {
                self.common.broken(rule, detail);
                (REFUSED, Vec::new())
            }
        };
        (request.to != BROADCAST).then(|| fdl::frame(request.from, address, control, &data))
    }

    fn serve(&mut self, control: u8, data: &[u8]) -> Outcome {
        let offset = |high, low| usize::from(u16::from_be_bytes([high, low]));
        match (control, data) {
            (STATUS, []) => {}
            (ASK, [0]) => return Ok(self.identity.clone().into()),
            (ASK, &[1, chart, count, high, low]) => return self.read(chart, offset(high, low), count.into()),
            (SEND, &[2, chart, count, high, low, ref bytes @ ..]) if count > 0 && bytes.len() == usize::from(count) => {
                return self.write(chart, offset(high, low), bytes);
            }
            // The measured value and the relays
            (ASK, [3]) => return self.read(LIVE, PV, 5),
            (ASK, [4]) => return Ok(self.version.clone().into()),
            (SEND, [SAMPLE]) => self.sample = (self.get(LIVE, PV), true),
            (ASK, [SAMPLE]) => {
                let is_fresh = std::mem::take(&mut self.sample.1);
                return Ok([&[is_fresh.into()][..], &self.sample.0.to_be_bytes()].concat());
            }
            (SEND, [6]) => self.save(),
            _ => {
                return Err((
                    Rule::UnsupportedFunction,
                    format!("no service is {control:#04X} with {data:02X?}"),
                ));
            }
        }
        Ok(Vec::new())
    }

    fn read(&self, chart: u8, offset: usize, count: usize) -> Outcome {
        if !(1..=fdl::MAX_DATA).contains(&count) {
            return Err((
                Rule::TooLong,
                format!("a read of {count} bytes; a telegram holds 1 to {}", fdl::MAX_DATA),
            ));
        }
        match self
            .charts
            .get(&chart)
            .and_then(|bytes| bytes.get(offset..offset + count))
        {
            Some(bytes) => Ok(bytes.to_vec()),
            None => Err((
                Rule::ForbiddenAddress,
                format!("chart {chart} has no {count} bytes at {offset}"),
            )),
        }
    }

    /// Stores all of the fields, or none.
    fn write(&mut self, chart: u8, start: usize, bytes: &[u8]) -> Outcome {
        let (mut offset, mut changes) = (start, Vec::new());
        while offset < start + bytes.len() {
            let field = charts::field_at(self.variant, chart, offset);
            let Some((field, value)) = field.and_then(|field| Some((field, field.decode(&bytes[offset - start..])?)))
            else {
                return Err((
                    Rule::ForbiddenAddress,
                    format!("a write to chart {chart} at {offset} is not of a whole field"),
                ));
            };
            self.common.wrote(Target::Chart { chart, offset }, value);
            if chart == LIVE || chart == LOG || (chart, offset) == (10, 0) {
                return Err((
                    Rule::ForbiddenAddress,
                    format!("chart {chart} must not be written at {offset}"),
                ));
            }
            if !(field.low..=field.high).contains(&value) {
                return Err((
                    Rule::BadValue,
                    format!("{value} is out of range for chart {chart} at {offset}"),
                ));
            }
            changes.push((offset, value));
            offset += field.size();
        }
        changes
            .into_iter()
            .for_each(|(offset, value)| self.set(chart, offset, value));
        Ok(Vec::new())
    }

    fn save(&mut self) {
        self.common.wrote(Target::Save, 1);
        self.common.rest(SAVE_TIME);
        if !self.eeprom_locked {
            self.eeprom.clone_from(&self.charts);
        }
    }
}
