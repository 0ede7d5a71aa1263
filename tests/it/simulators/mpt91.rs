use std::time::Duration;

use super::{Master, hex};
use crate::sim::mpt91::mect::{ACK, NAK, block};
use crate::sim::mpt91::{ProbeFault, Step};
use crate::sim::{Arrival, Bus, Instrument, Mpt91, Rule, shared};

impl Master<Mpt91> {
    fn ask(&mut self, code: &str) -> String {
        let reply = self.send(format!("\x040011{code}\x05").as_bytes()).unwrap();
        String::from_utf8(reply[3..9].to_vec()).unwrap()
    }

    fn tell(&mut self, text: &str) -> u8 {
        self.send(&[&b"\x040011"[..], &block(text)].concat()).unwrap()[0]
    }
}

#[test]
fn the_manuals_ascii_examples() {
    let mut master = Master::new(Mpt91::mect(1));
    master.device.set("SW", 4.0);
    for (request, reply) in [
        // As printed, with a check byte that the manual's own rule makes 01.
        ("04 30 30 31 31 02 53 50 20 20 30 31 30 30 03 08", "15"),
        ("04 30 30 31 31 02 53 50 20 20 30 31 30 30 03 01", "06"),
        ("04 30 30 31 31 53 50 05", "02 53 50 20 20 30 31 30 30 03 01"),
        ("04 30 30 31 31 53 57 05", "02 53 57 20 3E 30 30 30 34 03 1D"),
        ("04 30 30 31 31 02 53 57 20 3E 30 30 32 30 03 1B", "06"),
    ] {
        assert_eq!(master.send(&hex(request)), Some(hex(reply)), "{request}");
    }
    assert_eq!(
        (master.device.get("SW"), master.broken()),
        (32.0, vec![Rule::Malformed])
    );
}

/// Its other examples use addresses that the instrument does not have.
#[test]
fn the_manuals_modbus_examples() {
    for (request, reply) in [
        ("19 07 4B E2", "19 07 6D 63 DA"),
        ("0A 01 04 A1 00 01 AC 63", "0A 81 02 B0 53"),
    ] {
        let mut master = Master::new(Mpt91::modbus(hex(request)[0]));
        master.device.status = 0x6D;
        assert_eq!(master.send(&hex(request)), Some(hex(reply)), "{request}");
    }
}

#[test]
fn decimals_follow_the_input() {
    let mut master = Master::new(Mpt91::mect(1));
    assert_eq!(master.tell("SP 100.0"), NAK);
    assert_eq!(master.tell("IN >0004"), ACK);
    assert_eq!(master.tell("SP   100"), NAK);
    assert_eq!([master.tell("LI -40.0"), master.tell("SP  -5.6")], [ACK; 2]);
    assert_eq!(master.ask("SP"), "-005.6");
    master.device.pads_with_blanks = true;
    assert_eq!(master.ask("SP"), "  -5.6");
    assert_eq!(
        [
            master.tell("IN >0007"),
            master.tell("PD >0002"),
            master.tell("SP 12.34")
        ],
        [ACK; 3]
    );
    master.device.probe_fault = Some(ProbeFault::Broken);
    assert_eq!(
        [master.ask("SP"), master.ask("KI"), master.ask("TE")],
        [" 12.34", "   240", "   Err"]
    );
    assert_eq!(master.broken(), [Rule::Malformed; 2]);
}

#[test]
fn bad_ascii_requests_are_counted() {
    let mut master = Master::new(Mpt91::mect(1));
    for (text, rule) in [
        ("SP   601", Rule::BadValue),
        ("X1 00.00", Rule::BadValue),
        ("PO >0003", Rule::BadValue),
        ("PO     1", Rule::Malformed),
        ("SP  +100", Rule::Malformed),
        ("SP100   ", Rule::Malformed),
        ("TE   100", Rule::ForbiddenAddress),
        ("ZZ   100", Rule::ForbiddenAddress),
    ] {
        assert_eq!((master.tell(text), master.broken()), (NAK, vec![rule]), "{text}");
    }
    let slow = Arrival {
        spread: Duration::from_millis(401),
        ..Arrival::at(master.now)
    };
    assert_eq!(master.device.answer(b"\x040011SP\x05", slow), None);
    assert_eq!(master.broken(), [Rule::Malformed]);
}

#[test]
fn steps_belong_to_the_selected_program() {
    let mut master = Master::new(Mpt91::mect(1));
    assert_eq!(
        ["RX     2", "X3 01.23", "Y3   250", "RX     1"].map(|text| master.tell(text)),
        [ACK; 4]
    );
    assert_eq!(
        master.device.programs[1][2],
        Step {
            duration: 1.23,
            temperature: 250.0
        }
    );
    assert_eq!([master.ask("X1"), master.ask("X3")], [" 00.30", " 00.00"]);
}

#[test]
fn only_the_last_speaker_repeats_after_a_nak() {
    let mut bus = Bus::new().with(&shared(Mpt91::mect(1))).with(&shared(Mpt91::mect(2)));
    let mut send = |frame: &[u8]| bus.answer(frame, Arrival::at(Duration::ZERO));
    send(b"\x040022SP\x05").unwrap();
    let reply = send(b"\x040011KI\x05").unwrap();
    assert_eq!(send(&[NAK]), Some(reply));
    assert_eq!([send(&[ACK]), send(&[NAK])], [None, None]);
}

#[test]
fn modbus_has_tenths_and_bit_fields() {
    let mut master = Master::new(Mpt91::modbus(1));
    master.write(0x108, (-56i16).cast_unsigned()).unwrap();
    master.call(15, 0x18, 2, &[1, 0b01]).unwrap();
    assert_eq!((master.device.get("OF"), master.device.get("T1")), (-5.6, 2.0));
    assert_eq!(master.read(4, 0x100, 21).unwrap()[..4], [1750, 1750, 1750, 2500]);
    assert_eq!(master.call(1, 0, 32, &[]), Ok(vec![4, 0x20, 0x40, 0x80, 0x01]));
    assert_eq!(master.broken(), []);

    assert_eq!(master.write(0x101, 6001), Err(3));
    assert_eq!(master.write(0x100, 1), Err(7));
    assert_eq!(master.read(3, 0x114, 2), Err(2));
    assert_eq!(master.call(5, 0x1E, 0xFF00, &[]), Err(2));
    assert_eq!(
        master.broken(),
        [
            Rule::BadValue,
            Rule::ForbiddenAddress,
            Rule::ForbiddenAddress,
            Rule::ForbiddenAddress
        ]
    );
}

#[test]
fn the_oven_follows_its_set_point() {
    let mut master = Master::new(Mpt91::mect(1));
    master.tell("SP   240");
    master.run_plant(10);
    assert!((180.0..230.0).contains(&master.device.get("TE")) && master.device.get("PP") > 90.0);
    master.run_plant(300);
    assert!((master.device.get("TE") - 240.0).abs() < 1.0);
    assert_eq!(master.device.status, 0);
    master.tell("A1   245");
    master.tell("OF    10");
    master.run_plant(1);
    assert_eq!(master.device.status, 1);
}
