//! PROFIBUS layer 2 telegrams, as far as the MRS 01 uses them.

const FIXED: u8 = 0x10;
const VARIABLE: u8 = 0x68;
const END: u8 = 0x16;

/// The most data bytes in a telegram.
pub const MAX_DATA: usize = 246;

pub struct Telegram<'a> {
    pub to: u8,
    pub from: u8,
    pub control: u8,
    pub data: &'a [u8],
    /// Of the whole frame.
    pub length: usize,
}

fn check_sum(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

/// A telegram: of fixed length if there is no data.
pub fn frame(to: u8, from: u8, control: u8, data: &[u8]) -> Vec<u8> {
    let body = [&[to, from, control], data].concat();
    let length = body.len() as u8;
    let head: &[u8] = if data.is_empty() {
        &[FIXED]
    } else {
        &[VARIABLE, length, length, VARIABLE]
    };
    [head, &body, &[check_sum(&body), END]].concat()
}

/// The valid telegram with which `bytes` starts.
pub fn open_frame(bytes: &[u8]) -> Option<Telegram<'_>> {
    let (head, length) = match *bytes {
        [FIXED, ..] => (1, 3),
        [VARIABLE, length @ 4..=249, again, VARIABLE, ..] if length == again => (4, usize::from(length)),
        _ => return None,
    };
    let (body, tail) = bytes[head..].split_at_checked(length)?;
    let (&[to, from, control], data) = body.split_first_chunk()?;
    tail.starts_with(&[check_sum(body), END]).then_some(Telegram {
        to,
        from,
        control,
        data,
        length: head + length + 2,
    })
}

/// Whom a telegram is for, even if it is damaged further on.
pub fn destination(bytes: &[u8]) -> Option<u8> {
    match *bytes {
        [FIXED, to, ..] | [VARIABLE, _, _, VARIABLE, to, ..] => Some(to),
        _ => None,
    }
}
