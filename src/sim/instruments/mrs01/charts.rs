//! The layout of the MRS 01's charts: packed, big-endian fields.

use super::Variant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Char = 1,
    Int = 2,
    Float = 4,
}

#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub kind: Kind,
    pub low: f32,
    pub high: f32,
    pub default: f32,
}

impl Field {
    pub fn size(self) -> usize {
        self.kind as usize
    }

    /// The value at the start of `bytes`, if they hold all of it.
    pub fn decode(self, bytes: &[u8]) -> Option<f32> {
        Some(match self.kind {
            Kind::Char => (*bytes.first()?).into(),
            Kind::Int => i16::from_be_bytes(*bytes.first_chunk()?).into(),
            Kind::Float => f32::from_be_bytes(*bytes.first_chunk()?),
        })
    }

    pub fn encode(self, value: f32) -> Vec<u8> {
        match self.kind {
            Kind::Char => vec![value.round() as u8],
            Kind::Int => (value.round() as i16).to_be_bytes().into(),
            Kind::Float => value.to_be_bytes().into(),
        }
    }
}

fn byte(low: u8, high: u8, default: u8) -> Field {
    Field {
        kind: Kind::Char,
        low: low.into(),
        high: high.into(),
        default: default.into(),
    }
}

fn choice(high: u8, default: u8) -> Field {
    byte(0, high, default)
}

fn int(low: i16, high: i16, default: i16) -> Field {
    Field {
        kind: Kind::Int,
        low: low.into(),
        high: high.into(),
        default: default.into(),
    }
}

fn float(low: f32, high: f32, default: f32) -> Field {
    Field {
        kind: Kind::Float,
        low,
        high,
        default,
    }
}

/// A float with the range of the display.
fn level(default: f32) -> Field {
    float(-999.0, 9999.0, default)
}

fn band(default: f32) -> Field {
    float(0.0, 9999.0, default)
}

pub const LAST_CHART: u8 = 18;

/// A chart's fields in order, or none if the variant lacks it. The comments give the manual's codes.
pub fn layout(variant: Variant, chart: u8) -> Vec<Field> {
    let (programs, clock) = (variant != Variant::Basic, variant == Variant::Clock);
    match chart {
        // SP
        0 => vec![level(60.0); if programs { 10 } else { 1 }],
        // SPLO, SPHI, HYST, RALA, RELE
        1 => vec![level(0.0), level(80.0), band(1.0), choice(3, 0), choice(1, 1)],
        2 => vec![level(0.0), level(95.0), band(1.0), choice(3, 0), choice(1, 1)],
        // TYPE, _DP_, STRS, ENDS, OFFS, COMP
        3 => vec![
            choice(13, 4),
            choice(2, 1),
            level(0.0),
            level(100.0),
            level(0.0),
            choice(4, 1),
        ],
        // PB, INT, DER, TUNE
        4 => vec![
            float(-500.0, 500.0, 10.0),
            float(0.01, 9999.0, 100.0),
            float(0.01, 9999.0, 10.0),
            choice(1, 0),
        ],
        // TYPE, DSER, DEAD, F2, TPID, PS, PER
        5 => {
            let timing = [
                int(5, 1000, 60),
                int(0, 10, 2),
                int(0, 16, 16),
                int(1, 50, 5),
                int(0, 100, 0),
                int(1, 60, 10),
            ];
            [&[choice(3, 2)][..], &timing].concat()
        }
        // PHEA, PCOO, HHEA, HCOO, AT, RE-1, RE-2
        6 => vec![
            level(0.0),
            level(0.0),
            band(0.0),
            band(0.0),
            int(0, 10, 1),
            choice(1, 0),
            choice(1, 1),
        ],
        // A_IN, AOUT, ASTR, AEND
        7 => vec![choice(1, 0), choice(3, 0), level(0.0), level(100.0)],
        // RE12, RE_3, RE_4, YOUT
        8 => vec![choice(3, 0), choice(2, 0), choice(2, 0), choice(2, 0)],
        // OPLO, OPHI, PASS, FILT, LOC_, LEVL
        9 => vec![
            level(0.0),
            level(100.0),
            int(0, 9999, 0),
            int(0, 32, 0),
            choice(1, 0),
            choice(1, 0),
        ],
        // The address, and the seconds between samples of the log
        10 => vec![choice(126, 0), int(1, 32000, 10)],
        // The measured value, relays, set point, output, terminal temperature, servo relays and sensor fault
        11 => {
            vec![
                level(60.0),
                choice(31, 1),
                level(60.0),
                int(0, 1000, 100),
                level(24.5),
                choice(3, 1),
                choice(255, 0),
            ]
        }
        // The index of the newest sample, and the samples
        12 => [vec![choice(255, 0)], vec![level(0.0); 256]].concat(),
        // GO, PEND, HOLD, PCUT, then DATE, HOUR, MIN
        14 if clock => {
            vec![
                choice(1, 0),
                choice(2, 0),
                choice(1, 0),
                choice(4, 0),
                byte(1, 31, 1),
                choice(23, 0),
                choice(59, 0),
            ]
        }
        14 if programs => vec![choice(1, 0), choice(2, 0), choice(1, 0), choice(2, 0)],
        // SEC, MIN, HOUR, DAY, DATE, MONT, YEAR
        15 if clock => vec![
            choice(59, 0),
            choice(59, 30),
            choice(23, 8),
            byte(1, 7, 1),
            byte(1, 31, 5),
            byte(1, 12, 1),
            choice(99, 26),
        ],
        // PROG, C_PR
        16 if programs => vec![choice(2, 0), choice(9, 0)],
        // SP and TI of twenty steps in each of ten programs
        17 if programs => vec![level(0.0); 200],
        18 if programs => vec![int(0, 1000, 0); 200],
        _ => Vec::new(),
    }
}

/// The field that starts at this offset.
pub fn field_at(variant: Variant, chart: u8, offset: usize) -> Option<Field> {
    let mut next = 0;
    layout(variant, chart).into_iter().find(|field| {
        next += field.size();
        next - field.size() == offset
    })
}
