//! Numbers as six characters of text, as Mect's protocol carries them.

use rust_decimal::Decimal;

use crate::model::Quality;

/// 99 hours and 59 minutes.
pub const MAX_MINUTES: u16 = 5999;

/// Reads `  -5.6` and `-005.6` alike.
pub fn read_decimal(data: &[u8]) -> Result<Decimal, Quality> {
    let text = std::str::from_utf8(data).map_err(|_| Quality::Invalid)?.trim();
    for (word, quality) in [
        ("HI", Quality::OverRange),
        ("LO", Quality::UnderRange),
        ("Err", Quality::SensorFault),
    ] {
        if text.trim_matches(['-', '0', ' ']).eq_ignore_ascii_case(word) {
            return Err(quality);
        }
    }
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest.trim_start()));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let digits = format!("{whole}{fraction}");
    let count: i64 = digits
        .parse()
        .ok()
        .filter(|_| digits.bytes().all(|c| c.is_ascii_digit()))
        .ok_or(Quality::Invalid)?;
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
    let digits = data
        .trim_ascii()
        .strip_prefix(b">")
        .or_else(|| data.strip_prefix(b"0>"));
    let digits = digits.filter(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    digits
        .and_then(|digits| u16::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok())
        .ok_or(Quality::Invalid)
}

pub fn write_hex(word: u16) -> Vec<u8> {
    format!(" >{word:04X}").into_bytes()
}

/// Reads `HH.MM`, in which the panel allows up to 99 minutes. Without its point, `0130` could mean anything.
pub fn read_minutes(data: &[u8]) -> Result<u16, Quality> {
    let number = read_decimal(data)?;
    let hundredths = 2_u32
        .checked_sub(number.scale())
        .map(|missing| number.mantissa() * 10_i128.pow(missing));
    let is_clear = |count: &u16| *count <= 9999 && (number.scale() > 0 || *count == 0);
    let hundredths = hundredths.and_then(|count| u16::try_from(count).ok()).filter(is_clear);
    hundredths
        .map(|count| count / 100 * 60 + count % 100)
        .ok_or(Quality::Invalid)
}

pub fn write_minutes(minutes: u16) -> Vec<u8> {
    format!(" {:02}.{:02}", minutes / 60, minutes % 60).into_bytes()
}
