//! Mect's six characters, and frames as people see them.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use rust_decimal::Decimal;

use super::{MODBUS, hex, read, seeded, write};
use crate::model::{Protocol, Quality, Space, Span};
use crate::profile::ascii;
use crate::sim::mrs01::fdl as sim_fdl;
use crate::south::protocol::to_hex;

#[test]
fn words_in_place_of_a_number_are_qualities() {
    for (text, quality) in [
        ("    HI", Quality::OverRange),
        ("0000HI", Quality::OverRange),
        ("  -LO-", Quality::UnderRange),
        ("   Err", Quality::SensorFault),
    ] {
        assert_eq!(ascii::read_decimal(text.as_bytes()), Err(quality), "{text:?}");
    }
}

#[test]
fn what_is_no_number_is_invalid() {
    for text in [
        "      ", "     -", "     .", "  +5.6", " 1.2.3", "  1 23", "  5,60", "   1e3", "  --56", " >0001",
    ] {
        assert_eq!(ascii::read_decimal(text.as_bytes()), Err(Quality::Invalid), "{text:?}");
    }
    for text in ["  0001", "     >", " >00G1", " >+001", ">10000"] {
        assert_eq!(ascii::read_hex(text.as_bytes()), Err(Quality::Invalid), "{text:?}");
    }
    for text in ["  0030", "100.00", "-01.30", " 1.305"] {
        assert_eq!(ascii::read_minutes(text.as_bytes()), Err(Quality::Invalid), "{text:?}");
    }
}

#[test]
fn every_duration_travels_as_hours_and_minutes() {
    assert_eq!(ascii::write_minutes(83), b" 01.23");
    assert_eq!(ascii::read_minutes(b"   1.3"), Ok(90));
    assert_eq!(ascii::read_minutes(b" 99.99"), Ok(99 * 60 + 99));
    for minutes in 0..=ascii::MAX_MINUTES {
        assert_eq!(ascii::read_minutes(&ascii::write_minutes(minutes)), Ok(minutes));
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_number_takes_six_characters_and_five_digits_at_most(decimals in 0..=4_u8, count in -110_000..110_000_i128) {
        let (lowest, highest) = ascii::decimal_counts(decimals);
        let number = Decimal::from_i128_with_scale(count.clamp(lowest, highest), decimals.into());
        let text = ascii::write_decimal(number);
        prop_assert_eq!(text.len(), 6);
        prop_assert!(text.iter().filter(|c| c.is_ascii_digit()).count() <= 5);
        prop_assert_eq!(ascii::read_decimal(&text), Ok(number));
    }

    #[test]
    fn any_text_is_the_number_that_it_shows_or_none(text in vec(select(&b"  00159-.>+eA\xFF"[..]), 6)) {
        if let Ok(number) = ascii::read_decimal(&text) {
            let shown: f64 = String::from_utf8(text.clone()).unwrap().replace(' ', "").parse().unwrap();
            prop_assert_eq!(number.to_string().parse(), Ok(shown));
        }
        prop_assert!(ascii::read_hex(&text).is_err() || text.contains(&b'>'));
        prop_assert!(ascii::read_minutes(&text).is_err() || ascii::read_decimal(&text).is_ok());
    }
}

#[test]
fn the_mrs01_password_is_never_shown() {
    let protocol = Protocol::Apoelmos { master: 126 };
    let password = 7391_u16.to_be_bytes();
    let reply = sim_fdl::frame(126, 2, 8, &password);
    let request = read(protocol, 2, Span::new(Space::ByteTable(9), 8, 2));
    assert_eq!(to_hex(&reply, Some(&request)), "68 05 05 68 7E 02 08 ** ** ** **");
    assert_eq!(request.describe_data(&password), "2 hidden bytes");
    // Another master's exchange, behind a byte of noise.
    assert_eq!(
        to_hex(&[&[0], &reply[..]].concat(), None),
        "00 68 05 05 68 7E 02 08 ** ** ** **"
    );
    let filter = read(protocol, 2, Span::new(Space::ByteTable(9), 10, 2));
    assert_eq!(to_hex(&reply, Some(&filter)), "68 05 05 68 7E 02 08 1C DF 83 16");
}

#[test]
fn a_request_says_what_it_does() {
    assert_eq!(
        read(MODBUS, 5, Span::new(Space::Input, 0, 120)).to_string(),
        "read input 0..119 of address 5"
    );
    let request = write(MODBUS, 5, Span::new(Space::Holding, 4, 1), &hex("01 95"));
    assert_eq!(request.to_string(), "write 405 to holding 4 of address 5");
}
