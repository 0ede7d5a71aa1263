//! Register maps against a Modbus server that owes nothing to this project.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Gateway, Process, device};

/// Each order with where the bytes of 2, 4 and 8 go on the wire.
const ORDERS: [(&str, [&str; 3]); 4] = [
    ("ABCD", ["AB", "ABCD", "ABCDEFGH"]),
    ("CDAB", ["AB", "CDAB", "GHEFCDAB"]),
    ("BADC", ["BA", "BADC", "BADCFEHG"]),
    ("DCBA", ["BA", "DCBA", "HGFEDCBA"]),
];

/// A value, and its bytes with the most significant first.
type Sample = (Value, Vec<u8>);

/// Each type with the value that the server starts with, and the one that is written.
fn samples() -> [(&'static str, [Sample; 2]); 8] {
    macro_rules! of {
        ($type:ty, $($value:literal),+) => {
            (stringify!($type), [$((json!($value), <$type>::to_be_bytes($value).to_vec())),+])
        };
    }
    [
        of!(u16, 0xF102, 65_534),
        of!(i16, -12_345, -32_768),
        of!(u32, 0xF102_0304_u32, 65_538),
        of!(i32, -123_456_789, 2_147_483_647),
        of!(u64, 0xF102_0304_0506_0708_u64, 18_446_744_073_709_551_614_u64),
        of!(i64, -9_007_199_254_740_993_i64, 1_234_567_890_123_456_789_i64),
        of!(f32, 23.4, -0.001),
        of!(f64, -1234.5678901, 0.1),
    ]
}

struct Point {
    /// Such as `f32_cdab`.
    name: String,
    /// The cells for address, type and order.
    cells: String,
    address: usize,
    /// The two samples, each with its registers.
    values: [(Value, Vec<u16>); 2],
}

/// Every type in every order, one after another from address 0.
fn points() -> Vec<Point> {
    let (mut points, mut address) = (Vec::new(), 0);
    for (kind, samples) in samples() {
        for (order, layouts) in ORDERS {
            let values = samples.clone().map(|(value, bytes)| {
                let layout = layouts
                    .iter()
                    .find(|layout| layout.len() == bytes.len())
                    .unwrap()
                    .as_bytes();
                let word = |pair: &[u8]| u16::from_be_bytes([0, 1].map(|half| bytes[usize::from(pair[half] - b'A')]));
                (value, layout.chunks(2).map(word).collect::<Vec<_>>())
            });
            let (name, cells) = (
                format!("{kind}_{order}").to_lowercase(),
                format!("{address},{kind},{order}"),
            );
            let words = values[0].1.len();
            points.push(Point {
                name,
                cells,
                address,
                values,
            });
            address += words;
        }
    }
    points
}

/// The server, and the table of a bus that reaches it.
fn serve(line: &str, tables: &Value) -> (Process, String) {
    let root = env!("CARGO_MANIFEST_DIR");
    let python = std::env::var("TAGWIRE_TEST_PYTHON").unwrap_or_else(|_| format!("{root}/target/test-venv/bin/python"));
    let script = format!("{root}/tests/it/reading/modbus_server.py");
    let mut server = Process::spawn(Command::new(python).args([&script, line, &tables.to_string()]));
    let place = server.wait_for_line("serving ");
    let keys = if line == "tcp" {
        "tcp"
    } else {
        "baud = 115200\nformat = \"8N1\"\nserial"
    };
    (server, format!("[bus.line]\n{keys} = \"{place}\"\n"))
}

fn read_and_write_everything(line: &str) {
    let points = points();
    let registers: Vec<u16> = points.iter().flat_map(|point| point.values[0].1.clone()).collect();
    let end = registers.len();
    // The input registers are shifted by one, so that a read of the wrong table shows.
    let tables = json!({
        "holding": ([&registers[..], &[-123_i16 as u16, 0b1001]].concat()),
        "input": ([&[7], &registers[..], &[0x7FC0, 0]].concat()),
        "coil": (0..16).map(|bit| bit == 9).collect::<Vec<_>>(),
        "discrete": (0..16).map(|bit| bit == 8).collect::<Vec<_>>(),
    });
    let mut map = "name,table,address,type,order,access,scale,offset,bit\n".to_owned();
    for Point {
        name, cells, address, ..
    } in &points
    {
        let (_, coding) = cells.split_once(',').unwrap();
        map += &format!(
            "holding.{name},holding,{cells},rw\ninput.{name},input,{},{coding}\n",
            address + 1
        );
    }
    map += &format!(
        "scaled,holding,{end},i16,,rw,0.1,100\nflag,holding,{},bool,,rw,,,1\n",
        end + 1
    );
    map += &format!("nan,input,{},f32\n", end + 1);
    map += "coil8,coil,8,bool,,rw\ncoil9,coil,9,bool,,rw\ndiscrete8,discrete,8,bool\ndiscrete9,discrete,9,bool\n";

    let (server, bus) = serve(line, &tables);
    let config = bus + &device("d", "line", "map.csv", 7) + "writable = [\"*\"]\ntimeout = \"5s\"";
    let gateway = Gateway::start_with(&config, &[("map.csv", &map)]);
    for (point, table) in points.iter().flat_map(|point| [(point, "holding"), (point, "input")]) {
        gateway.wait_for_value(&format!("d/{table}.{}", point.name), point.values[0].0.clone());
    }
    for (tag, state) in [
        ("coil8", false),
        ("coil9", true),
        ("discrete8", true),
        ("discrete9", false),
        ("flag", false),
    ] {
        gateway.wait_for_value(&format!("d/{tag}"), state);
    }
    gateway.wait_for_value("d/scaled", 87.7);
    gateway.wait_for_quality("d/nan", "invalid");

    let mut expected = Vec::new();
    let mut write = |tag: &str, value: Value, function: u8, address: usize, words: &[u16]| {
        let record = gateway
            .put(&format!("/api/v1/tags/d/{tag}?wait=30s"), &value.to_string())
            .json();
        assert_eq!(record["state"], "confirmed", "{record}");
        gateway.wait_for_value(&format!("d/{tag}"), value);
        expected.push(format!("write {function} {address} {words:?}"));
    };
    for Point {
        name,
        address,
        values: [_, (value, words)],
        ..
    } in &points
    {
        write(
            &format!("holding.{name}"),
            value.clone(),
            if words.len() == 1 { 6 } else { 16 },
            *address,
            words,
        );
    }
    write("scaled", json!(99.9), 6, end, &[0xFFFF]);
    write("flag", json!(true), 6, end + 1, &[0b1011]);
    write("coil8", json!(true), 5, 8, &[1]);
    write("coil9", json!(false), 5, 9, &[0]);
    assert_eq!(
        server
            .log()
            .lines()
            .filter(|line| line.starts_with("write "))
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn every_table_type_and_order_over_tcp() {
    read_and_write_everything("tcp");
}

#[test]
fn every_table_type_and_order_over_a_pty() {
    read_and_write_everything("pty");
}
