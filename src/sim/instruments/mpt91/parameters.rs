//! The MPT91's parameters: their codes, formats and ranges.

use super::Mpt91;

#[rustfmt::skip]
pub const DEFAULTS: &[(&str, f64)] = &[
    ("SC", 0.0), ("OU", 0.0), ("CO", 1.0), ("IN", 0.0), ("OA", 0.0), ("PD", 0.0), ("IT", 0.0), ("FT", 1000.0),
    ("B1", 1.0), ("CI", 20.0), ("OF", 0.0), ("A1", 250.0), ("C1", 0.0), ("I1", 2.0), ("T1", 0.0), ("TV", 90.0),
    ("BM", 10.0), ("BR", 10.0), ("KP", 30.0), ("KI", 240.0), ("KD", 60.0), ("SP", 175.0), ("S2", 120.0), ("LI", 0.0),
    ("LS", 600.0), ("SS", 0.0), ("CB", 0.0), ("TE", 175.0), ("IS", 1.0), ("SW", 0.0), ("SR", 1.0), ("PR", 0.0),
    ("FR", 0.0), ("TR", 0.0), ("RP", 0.0), ("IP", 0.0), ("RX", 1.0), ("PP", 40.0), ("TC", 0.0), ("PO", 0.0),
    ("PM", 0.0), ("old_setpoint", 175.0), ("keys_enabled", 1.0),
];

const STEPS: [&str; 16] = [
    "X1", "X2", "X3", "X4", "X5", "X6", "X7", "X8", "Y1", "Y2", "Y3", "Y4", "Y5", "Y6", "Y7", "Y8",
];

/// Values of `T1`, the alarm's type.
pub const RELATIVE: u8 = 1;
pub const PERCENT: u8 = 2;
pub const THRESHOLD: u8 = 3;

/// Values of `IN`.
const FINE_PT100: u8 = 4;
const FIRST_ANALOGUE: u8 = 5;

/// The code that two letters from the wire spell.
pub fn code(letters: &[u8]) -> Option<&'static str> {
    DEFAULTS
        .iter()
        .map(|&(code, _)| code)
        .chain(STEPS)
        .find(|code| code.as_bytes() == letters)
}

/// The letter and the index of a ramp step's code.
pub fn step(code: &str) -> Option<(u8, usize)> {
    match *code.as_bytes() {
        [letter @ (b'X' | b'Y'), digit @ b'1'..=b'8'] => Some((letter, usize::from(digit - b'1'))),
        _ => None,
    }
}

/// The highest value of a parameter that travels in hexadecimal.
pub fn highest_choice(code: &str) -> Option<u16> {
    Some(match code {
        "SC" | "CO" | "B1" | "C1" | "SR" | "FR" | "TR" | "RP" | "TC" | "keys_enabled" => 1,
        "OA" | "PO" => 2,
        "OU" | "PD" | "T1" => 3,
        "PR" => 5,
        "IN" => 7,
        "SW" => 0xFFFF,
        _ => return None,
    })
}

impl Mpt91 {
    /// How many decimals a number has in the ASCII protocol.
    pub(super) fn decimals(&self, code: &str) -> usize {
        match code {
            "CI" | "KI" | "KD" | "RX" | "PP" => 0,
            "TV" | "BM" | "BR" | "PM" => 1,
            "A1" if self.get("T1") as u8 == PERCENT => 1,
            _ if code == "IP" || code.starts_with('X') => 2,
            _ => match self.get("IN") as u8 {
                FINE_PT100 => 1,
                FIRST_ANALOGUE.. => self.get("PD") as usize,
                _ => 0,
            },
        }
    }

    /// The values that a master may write, or `None` for a read-only parameter.
    pub(super) fn range(&self, code: &str) -> Option<(f64, f64)> {
        if let Some(highest) = highest_choice(code) {
            return Some((0.0, highest.into()));
        }
        let (bottom, top) = self.scale();
        Some(match (code, self.get("T1") as u8) {
            ("TE" | "PP", _) => return None,
            ("SP", _) => (self.get("LI"), self.get("LS")),
            ("IT" | "FT", _) => (-999.0, 2000.0),
            ("OF", _) if self.get("IN") as u8 == FINE_PT100 => (-19.9, 19.9),
            ("OF", _) => (-199.0, 199.0),
            ("A1", RELATIVE) => (-top, top),
            ("A1", PERCENT) | ("PM", _) => (-100.0, 100.0),
            ("I1" | "KP" | "CB" | "IS", _) => (0.0, top),
            ("SS", _) => (0.0, top.max(100.0)),
            ("CI", _) => (0.0, 200.0),
            ("TV", _) => (0.0, 999.9),
            ("BM" | "BR", _) => (0.0, 100.0),
            ("KI", _) => (0.0, 6000.0),
            ("KD", _) => (0.0, 600.0),
            ("RX", _) => (1.0, 3.0),
            ("X1", _) => (0.01, 99.99),
            _ if code == "IP" || code.starts_with('X') => (0.0, 99.99),
            // The table of codes starts every temperature at 0, whatever the input's own range.
            _ => (bottom.min(0.0), top),
        })
    }

    /// The ends of the input's range, in the present unit.
    fn scale(&self) -> (f64, f64) {
        let celsius = [
            (0.0, 600.0),
            (0.0, 1200.0),
            (0.0, 1710.0),
            (-40.0, 800.0),
            (-40.0, 200.0),
        ];
        match celsius.get(self.get("IN") as usize) {
            None => (self.get("IT").min(self.get("FT")), self.get("IT").max(self.get("FT"))),
            Some(&(bottom, top)) if self.get("SC") == 1.0 => (bottom * 1.8 + 32.0, top * 1.8 + 32.0),
            Some(&ends) => ends,
        }
    }
}
