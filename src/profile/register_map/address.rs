//! The three ways in which manuals number registers.

use crate::profile::file::Table;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Numbering {
    /// As on the wire.
    FromZero,
    FromOne,
    /// The first digit is the table, and the rest counts from 1.
    Prefixed,
}

impl Numbering {
    pub const ALL: [(&str, Self); 3] = [
        ("0-based", Self::FromZero),
        ("1-based", Self::FromOne),
        ("4xxxx", Self::Prefixed),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, numbering)| *numbering)
    }

    /// The table and the address on the wire. The error is worded to follow the column's name.
    pub fn locate(self, cell: &str, table: Option<Table>) -> Result<(Table, u16), String> {
        let number = number(cell).ok_or_else(|| format!("{cell:?} is not a whole number; write it like 16 or 0x10"))?;
        if self == Self::Prefixed {
            // A spreadsheet drops the zeros before a coil's number.
            let short_coil = (table == Some(Table::Coil) && number < 10_000).then_some((Table::Coil, number));
            let found = prefixed(cell).or(short_coil.and_then(counted_from_one));
            return match found {
                None => Err(format!(
                    "{cell} is not in 4xxxx numbering; write it like 40001, 30001, 10001 or 00001"
                )),
                Some((own, _)) if table.is_some_and(|table| table != own) => Err(format!(
                    "{cell} lies in the table {}, but the row names another; fix one",
                    name(own)
                )),
                Some(location) => Ok(location),
            };
        }
        let first = u64::from(self == Self::FromOne);
        let address = number
            .checked_sub(first)
            .and_then(|address| u16::try_from(address).ok());
        let outside = || {
            format!(
                "{cell} lies outside {first} to {}; fix it, or options.numbering",
                first + 65_535
            )
        };
        Ok((table.unwrap_or_default(), address.ok_or_else(outside)?))
    }
}

/// Reads `16`, `0x10`, `10h`, or `16.0` from a column that was formatted as numbers.
pub fn number(cell: &str) -> Option<u64> {
    let cell = without_decimals(cell).to_ascii_lowercase();
    match cell.strip_prefix("0x").or_else(|| cell.strip_suffix('h')) {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => cell.parse().ok(),
    }
}

fn without_decimals(cell: &str) -> &str {
    cell.split_once(['.', ','])
        .filter(|(_, decimals)| matches!(*decimals, "0" | "00"))
        .map_or(cell, |(whole, _)| whole)
}

/// What a number of five or six digits stands for in 4xxxx numbering.
pub fn prefixed(cell: &str) -> Option<(Table, u16)> {
    let digits = without_decimals(cell);
    let table = match digits.as_bytes() {
        bytes if !matches!(bytes.len(), 5 | 6) || !bytes.iter().all(u8::is_ascii_digit) => return None,
        [b'0', ..] => Table::Coil,
        [b'1', ..] => Table::Discrete,
        [b'3', ..] => Table::Input,
        [b'4', ..] => Table::Holding,
        _ => return None,
    };
    counted_from_one((table, digits[1..].parse().ok()?))
}

fn counted_from_one((table, number): (Table, u64)) -> Option<(Table, u16)> {
    Some((table, u16::try_from(number.checked_sub(1)?).ok()?))
}

pub fn name(table: Table) -> String {
    format!("{table:?}").to_lowercase()
}
