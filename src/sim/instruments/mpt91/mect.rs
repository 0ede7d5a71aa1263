//! The MPT91's side of Mect's ASCII protocol.

use std::time::Duration;

use super::super::common::{Arrival, Rule, Target};
use super::super::modbus;
use super::super::mrs01::fdl;
use super::{Mpt91, ProbeFault, parameters};

const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const EOT: u8 = 0x04;
const ENQ: u8 = 0x05;
pub const ACK: u8 = 0x06;
pub const NAK: u8 = 0x15;

/// A request must be complete this long after its first byte.
pub const TIME_LIMIT: Duration = Duration::from_millis(400);

/// The start of a request and the instrument's address.
const HEADER: usize = 5;

/// The address with which a request starts: each of its two digits comes twice.
pub fn address(bytes: &[u8]) -> Option<u8> {
    let &[EOT, tens @ b'0'..=b'9', tens_again, units @ b'0'..=b'9', units_again] = bytes.first_chunk()? else {
        return None;
    };
    (tens == tens_again && units == units_again).then(|| (tens - b'0') * 10 + (units - b'0'))
}

/// The length of the request, or of the host's lone ACK or NAK, with which `bytes` starts.
pub fn request_length(bytes: &[u8]) -> Option<usize> {
    if let [ACK | NAK, rest @ ..] = bytes {
        // With more behind it, it may as well be a Modbus address.
        let precedes_request =
            address(rest).is_some() || modbus::request_length(rest).is_some() || fdl::open_frame(rest).is_some();
        return (rest.is_empty() || precedes_request).then_some(1);
    }
    address(bytes)?;
    match bytes[HEADER..] {
        [STX, _, _, _, _, _, _, _, _, ETX, _, ..] => Some(16),
        [first, _, ENQ, ..] if first != STX => Some(8),
        _ => None,
    }
}

/// `STX`, the code and its data, `ETX`, and the check byte.
pub fn block(text: &str) -> Vec<u8> {
    let check = text.bytes().fold(ETX, |check, byte| check ^ byte);
    [&[STX], text.as_bytes(), &[ETX, check]].concat()
}

impl Mpt91 {
    pub(super) fn accepts_mect(&self, frame: &[u8]) -> bool {
        match frame {
            [ACK | NAK] => self.last_reply.is_some(),
            _ => address(frame) == Some(self.common.address),
        }
    }

    pub(super) fn answer_mect(&mut self, frame: &[u8], arrival: Arrival) -> Option<Vec<u8>> {
        let last_reply = self.last_reply.take();
        if !self.common.receive(self.common.address, frame, arrival) || frame == [ACK] {
            return None;
        }
        if frame == [NAK] {
            self.last_reply.clone_from(&last_reply);
            return last_reply;
        }
        let body = frame.get(HEADER..)?;
        if body.len() < if body.first() == Some(&STX) { 11 } else { 3 } || arrival.spread > TIME_LIMIT {
            self.common.broken(
                Rule::Malformed,
                format!("a request was not complete within 400 ms: {frame:02X?}"),
            );
            return None;
        }
        let text = body
            .get(1..9)
            .and_then(|text| str::from_utf8(text).ok())
            .filter(|text| text.is_ascii());
        let reply = match (body, text) {
            ([letters @ .., ENQ], None) => self.read_code(letters),
            (_, Some(text)) if body == block(text) => self.write_code(text).map(|()| vec![ACK]),
            _ => self.refuse(
                Rule::Malformed,
                format!("a request with a wrong layout or check byte: {frame:02X?}"),
            ),
        };
        Some(reply.unwrap_or(vec![NAK]))
    }

    fn refuse<T>(&mut self, rule: Rule, detail: String) -> Result<T, Rule> {
        self.common.broken(rule, detail);
        Err(rule)
    }

    fn known_code(&mut self, letters: &[u8]) -> Result<&'static str, Rule> {
        match parameters::code(letters) {
            Some(code) => Ok(code),
            None => self.refuse(
                Rule::ForbiddenAddress,
                format!("there is no code {}", letters.escape_ascii()),
            ),
        }
    }

    fn read_code(&mut self, letters: &[u8]) -> Result<Vec<u8>, Rule> {
        let code = self.known_code(letters)?;
        let reply = block(&format!("{code}{:>6}", self.display(code)));
        self.last_reply = Some(reply.clone());
        Ok(reply)
    }

    fn display(&self, code: &str) -> String {
        let value = self.get(code);
        match self.probe_fault.filter(|_| code == "TE") {
            Some(ProbeFault::High) => return "HI".into(),
            Some(ProbeFault::Low) => return "LO".into(),
            Some(ProbeFault::Broken) => return "Err".into(),
            None if parameters::highest_choice(code).is_some() => return format!(">{:04X}", value as u16),
            None => {}
        }
        let decimals = self.decimals(code);
        let scale = 10f64.powi(decimals as i32);
        // What does not fit in six characters shows as the nearest value that does.
        let counts = (value * scale).round().clamp(-9999.0, 99_999.0);
        let sign = if counts < 0.0 { "-" } else { "" };
        let width = if self.pads_with_blanks {
            0
        } else {
            4 + usize::from(decimals > 0)
        };
        format!("{sign}{:0width$.decimals$}", counts.abs() / scale)
    }

    fn write_code(&mut self, text: &str) -> Result<(), Rule> {
        let (letters, data) = text.split_at(2);
        let code = self.known_code(letters.as_bytes())?;
        let Some(value) = self.parse(code, data.trim_start_matches(' ')) else {
            return self.refuse(Rule::Malformed, format!("{data:?} is not in the format of {code}"));
        };
        self.common.wrote(Target::Code(code), value);
        self.permits(code, value)?;
        self.set(code, value);
        Ok(())
    }

    fn parse(&self, code: &str, data: &str) -> Option<f64> {
        if parameters::highest_choice(code).is_some() {
            let digits = data
                .strip_prefix('>')
                .filter(|digits| digits.len() == 4 && !digits.starts_with('+'))?;
            return u16::from_str_radix(digits, 16).ok().map(f64::from);
        }
        let unsigned = data.strip_prefix('-').unwrap_or(data);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let is_digits = whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
        data.parse()
            .ok()
            .filter(|_| is_digits && fraction.len() == self.decimals(code))
    }
}
