//! How a scan recognises an MPT91, on either protocol.

use crate::model::{Space, Span};
use crate::profile::ascii;

/// All its Modbus words.
pub const WORDS: Span = Span::new(Space::Holding, 0x100, 0x15);
pub const TEMPERATURE: Span = Span::new(
    Space::Code {
        code: *b"TE",
        page: None,
    },
    0,
    1,
);
pub const INPUT_TYPE: Span = Span::new(
    Space::Code {
        code: *b"IN",
        page: None,
    },
    0,
    1,
);

pub fn is_its_input_type(data: &[u8]) -> bool {
    matches!(ascii::read_hex(data), Ok(0..=7))
}

/// It has no word that names it, so its settings must all be possible ones.
pub fn are_its_words(words: &[u16]) -> bool {
    let &[
        _,
        setpoint,
        _,
        _,
        _,
        _,
        _,
        _,
        _,
        lowest,
        highest,
        _,
        _,
        integral,
        derivative,
        _,
        cycle,
        _,
        _,
        _,
        program,
    ] = words
    else {
        return false;
    };
    let [setpoint, lowest, highest] = [setpoint, lowest, highest].map(u16::cast_signed);
    let has_limits = lowest < highest && (lowest..=highest).contains(&setpoint);
    has_limits && integral <= 6000 && derivative <= 600 && cycle <= 200 && program <= 5
}
