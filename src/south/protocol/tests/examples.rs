//! Every example frame in the five manuals, for the functions that tagwire uses.
//!
//! Not used, and so not here: the MPS3000's loopback and factory function, the MLC 9000+'s function 23, and the
//! MRS 01's status request.

use tokio_modbus::ExceptionCode;

use super::{MECT, MODBUS, code, hex, read, write};
use crate::model::Space::{ByteTable, Coil, Holding, Input, Status};
use crate::model::{Protocol, Service, Space, Span};
use crate::profile::ascii;
use crate::south::protocol::{DeviceException, Reply, ReplySearch, Request, modbus};

const NO_SUCH_ADDRESS: Reply = Reply::Refused(DeviceException::Exception(ExceptionCode::IllegalDataAddress));
const FUNCTION_16: Protocol = Protocol::Modbus { function_6: false };
/// The MRS 01's examples have the master at 4.
const FDL: Protocol = Protocol::Apoelmos { master: 4 };

/// Adds the CRC that a manual prints as XX, by the steps that the MM453's manual gives.
fn with_crc(text: &str) -> Vec<u8> {
    let mut frame = hex(text);
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xA001 } else { crc >> 1 };
    let crc = frame
        .iter()
        .fold(0xFFFF, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), shift));
    frame.extend(crc.to_le_bytes());
    frame
}

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

#[track_caller]
fn exchange(request: &Request, sent: &[u8], received: &[u8], meaning: Reply) {
    assert_eq!(request.frame(), sent);
    assert!(received.len() <= request.reply_length());
    assert_eq!(
        request.find_reply(received),
        ReplySearch::Found(0..received.len(), meaning)
    );
}

#[test]
fn mps3000_example_1_reads_the_currents_from_either_table() {
    let currents = || Reply::Data(words(&[400, 402, 398]));
    let request = read(MODBUS, 18, Span::new(Input, 0, 3));
    exchange(
        &request,
        &with_crc("12 04 00 00 00 03"),
        &with_crc("12 04 06 01 90 01 92 01 8E"),
        currents(),
    );
    let request = read(MODBUS, 18, Span::new(Holding, 256, 3));
    exchange(
        &request,
        &with_crc("12 03 01 00 00 03"),
        &with_crc("12 03 06 01 90 01 92 01 8E"),
        currents(),
    );
}

#[test]
fn mps3000_example_2_reads_settings() {
    let request = read(MODBUS, 96, Span::new(Holding, 48, 3));
    let settings = Reply::Data(words(&[30, 10, 30]));
    exchange(
        &request,
        &with_crc("60 03 00 30 00 03"),
        &with_crc("60 03 06 00 1E 00 0A 00 1E"),
        settings,
    );
}

#[test]
fn mps3000_example_3_writes_one_setting() {
    let frame = with_crc("05 06 00 06 00 64");
    exchange(
        &write(MODBUS, 5, Span::new(Holding, 6, 1), &words(&[100])),
        &frame,
        &frame,
        Reply::Done,
    );
}

/// Misprint: the notes call these parameters 11 to 14. They are 3 to 6.
#[test]
fn mps3000_example_4_writes_four_settings() {
    let request = write(MODBUS, 32, Span::new(Holding, 2, 4), &words(&[6300, 110, 405, 500]));
    let sent = with_crc("20 10 00 02 00 04 08 18 9C 00 6E 01 95 01 F4");
    exchange(&request, &sent, &with_crc("20 10 00 02 00 04"), Reply::Done);
}

#[test]
fn mps3000_examples_5_and_6_write_the_control_word() {
    let control = Span::new(Holding, 752, 1);
    let reset = with_crc("05 06 02 F0 5A 80");
    exchange(
        &write(MODBUS, 5, control, &words(&[0x5A80])),
        &reset,
        &reset,
        Reply::Done,
    );
    let start = write(FUNCTION_16, 11, control, &words(&[0x5A02]));
    exchange(
        &start,
        &with_crc("0B 10 02 F0 00 01 02 5A 02"),
        &with_crc("0B 10 02 F0 00 01"),
        Reply::Done,
    );
}

/// Misprint: the text says setting 230, whose address would be 229.
#[test]
fn mps3000_example_7_is_refused() {
    let request = write(MODBUS, 16, Span::new(Holding, 230, 1), &words(&[100]));
    exchange(
        &request,
        &with_crc("10 06 00 E6 00 64"),
        &with_crc("10 86 02"),
        NO_SUCH_ADDRESS,
    );
}

/// Its manual has layouts in place of examples, and gives the word that resets the log.
#[test]
fn mm453_writes_one_register_with_function_16() {
    let request = write(FUNCTION_16, 1, Span::new(Holding, 123, 1), &words(&[1]));
    exchange(
        &request,
        &with_crc("01 10 00 7B 00 01 02 00 01"),
        &with_crc("01 10 00 7B 00 01"),
        Reply::Done,
    );
}

#[test]
fn mlc9000_reads_the_third_modules_pv_over_rtu_and_tcp() {
    let request = read(
        MODBUS,
        96 + 3,
        Span {
            module: 3,
            ..Span::new(Holding, 0x19, 1)
        },
    );
    assert_eq!(request.frame(), with_crc("63 03 00 19 00 01"));
    assert_eq!(
        modbus::tcp_frame(&request, 0x0102),
        hex("01 02 00 00 00 06 63 03 00 19 00 01")
    );
}

#[test]
fn mpt91_6_1_and_6_2_read_the_set_point() {
    let (sent, received) = (hex("04 30 30 31 31 53 50 05"), hex("02 53 50 20 20 30 31 30 30 03 01"));
    exchange(
        &read(MECT, 1, code(*b"SP")),
        &sent,
        &received,
        Reply::Data(b"  0100".to_vec()),
    );
    assert_eq!(ascii::read_decimal(b"  0100"), Ok(100.into()));
}

#[test]
fn mpt91_6_2_pads_a_number_in_two_ways() {
    let number = rust_decimal::Decimal::new(-56, 1);
    assert_eq!(ascii::read_decimal(&hex("20 20 2D 35 2E 36")), Ok(number));
    assert_eq!(ascii::read_decimal(&hex("2D 30 30 35 2E 36")), Ok(number));
    assert_eq!(ascii::write_decimal(number), hex("20 20 2D 35 2E 36"));
}

/// Misprint: the check byte is printed as 08. The same block in 6.2 has 01, as the rule gives.
#[test]
fn mpt91_6_3_writes_the_set_point() {
    let request = write(MECT, 1, code(*b"SP"), b"  0100");
    assert_eq!(request.frame(), hex("04 30 30 31 31 02 53 50 20 20 30 31 30 30 03 01"));
    assert_eq!(
        request.find_reply(&[0x15]),
        ReplySearch::Tentative(0..1, Reply::Refused(DeviceException::Nak))
    );
    assert_eq!(
        read(MECT, 1, code(*b"SP")).find_reply(&hex("02 53 50 20 20 30 31 30 30 03 08")),
        ReplySearch::Corrupt
    );
}

#[test]
fn mpt91_6_6_reads_and_writes_the_status_word() {
    let (sent, received) = (hex("04 30 30 31 31 53 57 05"), hex("02 53 57 20 3E 30 30 30 34 03 1D"));
    exchange(
        &read(MECT, 1, code(*b"SW")),
        &sent,
        &received,
        Reply::Data(b" >0004".to_vec()),
    );
    assert_eq!(ascii::read_hex(b" >0004"), Ok(4));

    let request = write(MECT, 1, code(*b"SW"), &ascii::write_hex(0x20));
    assert_eq!(request.frame(), hex("04 30 30 31 31 02 53 57 20 3E 30 30 32 30 03 1B"));
    assert_eq!(request.find_reply(&[0x06]), ReplySearch::Tentative(0..1, Reply::Done));
}

#[test]
fn mpt91_7_1_reads_bits() {
    let bits = Reply::Data(vec![1, 0, 1, 1, 0, 0, 1, 1, 1, 1, 0, 1]);
    let request = read(MODBUS, 17, Span::new(Coil, 3, 12));
    exchange(
        &request,
        &hex("11 01 00 03 00 0C CE 9F"),
        &hex("11 01 02 CD 0B 6D 68"),
        bits,
    );
}

#[test]
fn mpt91_7_3_reads_words() {
    let request = read(MODBUS, 25, Span::new(Holding, 68, 3));
    let received = hex("19 03 06 02 2B 00 00 00 64 AF 7A");
    exchange(
        &request,
        &hex("19 03 00 44 00 03 46 06"),
        &received,
        Reply::Data(words(&[555, 0, 100])),
    );
}

#[test]
fn mpt91_7_5_and_7_6_write_one_bit_and_one_word() {
    let frame = hex("2F 05 00 03 FF 00 7A 74");
    exchange(
        &write(MODBUS, 47, Span::new(Coil, 3, 1), &[1]),
        &frame,
        &frame,
        Reply::Done,
    );
    let frame = hex("26 06 00 19 03 9E DF 82");
    exchange(
        &write(MODBUS, 38, Span::new(Holding, 25, 1), &words(&[926])),
        &frame,
        &frame,
        Reply::Done,
    );
}

#[test]
fn mpt91_7_7_reads_the_status_byte() {
    let request = read(MODBUS, 25, Span::new(Status, 0, 1));
    exchange(
        &request,
        &hex("19 07 4B E2"),
        &hex("19 07 6D 63 DA"),
        Reply::Data(vec![0x6D]),
    );
}

#[test]
fn mpt91_7_8_and_7_9_write_several_bits_and_words() {
    let request = write(MODBUS, 12, Span::new(Coil, 0, 4), &[1, 0, 0, 1]);
    exchange(
        &request,
        &hex("0C 0F 00 00 00 04 01 09 3F 09"),
        &hex("0C 0F 00 00 00 04 55 15"),
        Reply::Done,
    );
    let request = write(FUNCTION_16, 17, Span::new(Holding, 34, 1), &words(&[268]));
    exchange(
        &request,
        &hex("11 10 00 22 00 01 02 01 0C 6C 87"),
        &hex("11 10 00 22 00 01 A3 53"),
        Reply::Done,
    );
}

/// Misprint: the text says bit 1185, which by the other examples' numbering would have the address 1184.
#[test]
fn mpt91_7_10_is_refused() {
    let request = read(MODBUS, 10, Span::new(Coil, 1185, 1));
    exchange(
        &request,
        &hex("0A 01 04 A1 00 01 AC 63"),
        &hex("0A 81 02 B0 53"),
        NO_SUCH_ADDRESS,
    );
}

#[test]
fn mrs01_reads_two_bytes_of_chart_3() {
    let sent = hex("68 08 08 68 02 04 6C 01 03 02 00 00 78 16");
    let received = hex("68 05 05 68 04 02 08 06 01 15 16");
    exchange(
        &read(FDL, 2, Span::new(ByteTable(3), 0, 2)),
        &sent,
        &received,
        Reply::Data(vec![6, 1]),
    );
}

/// The acknowledgement and the float are the manual's. It has only a layout for the request.
#[test]
fn mrs01_acknowledges_a_write() {
    let request = write(FDL, 2, Span::new(ByteTable(17), 0x104, 4), &(-12.5_f32).to_be_bytes());
    let sent = hex("68 0C 0C 68 02 04 63 02 11 04 01 04 C1 48 00 00 8E 16");
    exchange(&request, &sent, &hex("10 04 02 00 06 16"), Reply::Done);
    exchange(
        &request,
        &sent,
        &hex("10 04 02 02 08 16"),
        Reply::Refused(DeviceException::Negative),
    );
}

#[test]
fn mrs01_services_follow_their_layouts() {
    let span = |service| Span::new(Space::Service(service), 0, 0);
    for (request, sent) in [
        (read(FDL, 2, span(Service::Identify)), "02 04 6C 00 72"),
        (read(FDL, 2, span(Service::State)), "02 04 6C 03 75"),
        (read(FDL, 2, span(Service::Version)), "02 04 6C 04 76"),
        (read(FDL, 2, span(Service::Sample)), "02 04 6C 05 77"),
        (write(FDL, 127, span(Service::Sample), &[]), "7F 04 63 05 EB"),
        (write(FDL, 2, span(Service::Save), &[]), "02 04 63 06 6F"),
    ] {
        assert_eq!(request.frame(), hex(&format!("68 04 04 68 {sent} 16")), "{request}");
    }
}

/// Its example of a checksum is no frame, so it serves as the addresses and text of one.
#[test]
fn mrs01_check_sum_drops_the_carry() {
    assert!(crate::south::protocol::holds_a_frame(&hex(
        "68 05 05 68 24 30 37 52 48 25 16"
    )));
    assert!(!crate::south::protocol::holds_a_frame(&hex(
        "68 05 05 68 24 30 37 52 48 26 16"
    )));
}
