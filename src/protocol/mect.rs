//! Mect's ASCII protocol: one parameter an exchange, as two letters and six characters.

use rust_decimal::Decimal;

use super::{Candidate, Denial, Reply, Request, Scan, Space};
use crate::model::Quality;

const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const EOT: u8 = 0x04;
const ENQ: u8 = 0x05;
const ACK: u8 = 0x06;
const NAK: u8 = 0x15;
/// STX, the code, the data, ETX and the check byte.
const BLOCK: usize = 11;

/// 99 hours and 59 minutes.
pub const MOST_MINUTES: u16 = 5999;

fn code(request: &Request) -> [u8; 2] {
    match request.span.space {
        Space::Code { code, .. } => code,
        _ => *b"??",
    }
}

fn check_byte(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, byte| sum ^ byte)
}

pub(super) fn frame(request: &Request) -> Vec<u8> {
    let (tens, units) = (b'0' + request.address / 10 % 10, b'0' + request.address % 10);
    let address = [EOT, tens, tens, units, units];
    match &request.write {
        None => [&address[..], &code(request), &[ENQ]].concat(),
        Some(data) => {
            let body = [&code(request)[..], data, &[ETX]].concat();
            [&address[..], &[STX], &body, &[check_byte(&body)]].concat()
        }
    }
}

pub(super) fn reply_length(request: &Request) -> usize {
    if request.write.is_some() { 1 } else { BLOCK }
}

/// Every write is answered with ACK, and a read with its code.
pub(super) fn share_an_answer(one: &Request, other: &Request) -> bool {
    one.write.is_some() == other.write.is_some() && (one.write.is_some() || code(one) == code(other))
}

/// By position alone: the check byte can equal any control character.
pub(super) fn starts_a_frame(bytes: &[u8]) -> bool {
    let printable = |text: &[u8]| text.iter().all(|byte| (0x20..0x7F).contains(byte));
    matches!(bytes.get(..BLOCK), Some([STX, text @ .., ETX, sum]) if printable(text) && check_byte(text) ^ ETX == *sum)
}

pub(super) fn candidate(request: &Request, bytes: &[u8]) -> Candidate {
    let [first, second] = code(request);
    if request.write.is_some() || bytes.iter().zip([STX, first, second]).any(|(got, wanted)| *got != wanted) {
        Candidate::Other
    } else if bytes.len() < BLOCK {
        Candidate::Partial
    } else if starts_a_frame(bytes) {
        Candidate::Reply(BLOCK, Reply::Data(bytes[3..9].to_vec()))
    } else {
        Candidate::Corrupt
    }
}

/// ACK and NAK have no check sum, so one counts only amid a few bytes that are no part of a frame.
pub(super) fn lone_byte(request: &Request, received: &[u8]) -> Scan {
    const MOST_NOISE: usize = 3;
    let mut marks = received.iter().enumerate().filter(|(_, byte)| matches!(**byte, STX | ETX | ACK | NAK));
    match (marks.next(), marks.next()) {
        _ if received.len() > 1 + MOST_NOISE => Scan::Nothing,
        (Some((at, &NAK)), None) => Scan::Tentative(at..at + 1, Reply::Refused(Denial::Nak)),
        (Some((at, &ACK)), None) if request.write.is_some() => Scan::Tentative(at..at + 1, Reply::Done),
        _ => Scan::Nothing,
    }
}

/// Reads `  -5.6` and `-005.6` alike.
pub fn read_decimal(data: &[u8]) -> Result<Decimal, Quality> {
    let text = std::str::from_utf8(data).map_err(|_| Quality::Invalid)?.trim();
    for (word, quality) in [("HI", Quality::OverRange), ("LO", Quality::UnderRange), ("Err", Quality::SensorFault)] {
        if text.trim_matches(['-', '0', ' ']).eq_ignore_ascii_case(word) {
            return Err(quality);
        }
    }
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest.trim_start()));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let digits = format!("{whole}{fraction}");
    let count: i64 =
        digits.parse().ok().filter(|_| digits.bytes().all(|c| c.is_ascii_digit())).ok_or(Quality::Invalid)?;
    Decimal::try_new(sign * count, fraction.len() as u32).map_err(|_| Quality::Invalid)
}

pub fn write_decimal(number: Decimal) -> Vec<u8> {
    format!("{:>6}", number.to_string()).into_bytes()
}

/// The lowest and highest count of the last digit that six characters, five of them digits, can hold.
pub fn decimal_counts(decimals: u8) -> (i128, i128) {
    match decimals {
        0 => (-99_999, 99_999),
        1..=3 => (-9_999, 99_999),
        _ => (0, 99_999),
    }
}

pub fn read_hex(data: &[u8]) -> Result<u16, Quality> {
    let digits = data.trim_ascii().strip_prefix(b">").or_else(|| data.strip_prefix(b"0>"));
    let digits = digits.filter(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    digits.and_then(|digits| u16::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()).ok_or(Quality::Invalid)
}

pub fn write_hex(word: u16) -> Vec<u8> {
    format!(" >{word:04X}").into_bytes()
}

/// Reads `HH.MM`, in which the panel allows up to 99 minutes. Without its point, `0130` could mean anything.
pub fn read_minutes(data: &[u8]) -> Result<u16, Quality> {
    let number = read_decimal(data)?;
    let hundredths = 2_u32.checked_sub(number.scale()).map(|missing| number.mantissa() * 10_i128.pow(missing));
    let is_clear = |count: &u16| *count <= 9999 && (number.scale() > 0 || *count == 0);
    let hundredths = hundredths.and_then(|count| u16::try_from(count).ok()).filter(is_clear);
    hundredths.map(|count| count / 100 * 60 + count % 100).ok_or(Quality::Invalid)
}

pub fn write_minutes(minutes: u16) -> Vec<u8> {
    format!(" {:02}.{:02}", minutes / 60, minutes % 60).into_bytes()
}
