//! The three protocols against the manuals' examples, and against damaged input.

mod damage;
mod examples;
mod text;

use super::{Protocol, Request, Space, Span};

const MODBUS: Protocol = Protocol::Modbus { function_6: true };
const MECT: Protocol = Protocol::Mect { page_code: None };

fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace()
        .map(|byte| u8::from_str_radix(byte, 16).unwrap())
        .collect()
}

fn read(protocol: Protocol, address: u8, span: Span) -> Request {
    Request {
        protocol,
        address,
        span,
        write: None,
    }
}

fn write(protocol: Protocol, address: u8, span: Span, data: &[u8]) -> Request {
    Request {
        protocol,
        address,
        span,
        write: Some(data.to_vec()),
    }
}

fn code(code: [u8; 2]) -> Span {
    Span::new(Space::Code { code, page: None }, 0, 1)
}

fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(485);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
