use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::termios::{ControlFlags, SetArg, tcgetattr, tcsetattr};

use super::{hex, rtu};
use crate::sim::mrs01::Variant;
use crate::sim::{Bus, Line, Mps3000, Mpt91, Mrs01, PlainModbus, Rule, shared};

const READ: &str = "01 03 00 00 00 01";
const REPLY: &str = "01 03 02 00 00";

fn plain_bus() -> Bus {
    Bus::new().with(&shared(PlainModbus::filled(1, 100)))
}

fn open(line: &Line) -> File {
    open_path(&line.path())
}

/// Opens the port at 9600 baud, even parity.
pub fn open_path(path: &Path) -> File {
    let port = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(nix::libc::O_NOCTTY)
        .open(path)
        .unwrap();
    let mut settings = tcgetattr(&port).unwrap();
    settings.control_flags.remove(ControlFlags::CBAUD);
    settings.control_flags |= ControlFlags::PARENB | ControlFlags::from_bits_retain(nix::libc::B9600);
    tcsetattr(&port, SetArg::TCSANOW, &settings).unwrap();
    port
}

fn wait_for_input(port: &impl AsFd) {
    assert_eq!(
        poll(&mut [PollFd::new(port.as_fd(), PollFlags::POLLIN)], 30_000u16),
        Ok(1),
        "nothing came"
    );
}

#[track_caller]
pub fn expect(port: &mut (impl Read + Write + AsFd), request: &[u8], reply: &[u8]) {
    port.write_all(request).unwrap();
    let mut received = vec![0; reply.len()];
    for byte in received.chunks_mut(1) {
        wait_for_input(port);
        port.read_exact(byte).unwrap();
    }
    assert_eq!(received, reply);
}

#[test]
fn a_pty_paces_replies_and_serves_one_user_after_another() {
    let line = Line::pty(plain_bus().serial(9600, "8E1")).unwrap();
    for _ in 0..2 {
        let start = Instant::now();
        expect(
            &mut open(&line),
            &rtu("01 03 00 00 00 32"),
            &rtu(&format!("01 03 64 {}", "00 ".repeat(100))),
        );
        assert!(start.elapsed() >= Duration::from_secs(113 * 11) / 9600);
    }
    let folder = line.path().parent().unwrap().to_owned();
    drop(line);
    assert!(!folder.exists());
}

#[test]
fn a_pty_can_be_unplugged_and_plugged_in() {
    let line = Line::pty(plain_bus()).unwrap();
    let mut port = open(&line);
    line.unplug();
    assert!(!line.path().is_symlink());
    wait_for_input(&port);
    assert!(port.write_all(&rtu(READ)).is_err());
    line.plug_in().unwrap();
    expect(&mut open(&line), &rtu(READ), &rtu(REPLY));
}

#[test]
fn requests_that_run_together_break_the_gap() {
    let relay = shared(Mps3000::new(1));
    let line = Line::pty(Bus::new().with(&relay)).unwrap();
    let mut port = open(&line);
    // A stall of the line's thread excuses a pair, so send pairs until one is caught.
    let caught = (0..20).any(|_| {
        expect(&mut port, &rtu(READ).repeat(2), &rtu("01 03 02 01 E0").repeat(2));
        relay
            .lock()
            .common
            .violations
            .iter()
            .any(|broken| broken.rule == Rule::Gap)
    });
    assert!(caught);
}

#[test]
fn echo_and_faults_change_what_the_master_hears() {
    let line = Line::serial_server(plain_bus()).unwrap();
    let mut port = TcpStream::connect(line.address()).unwrap();
    line.set_echo(true);
    expect(&mut port, &rtu(READ), &[rtu(READ), rtu(REPLY)].concat());
    line.set_echo(false);
    line.set_fault(|exchange| match exchange.request[3] {
        1 => exchange.reply = None,
        2 => exchange.reply = Some(vec![0xAA]),
        _ => exchange.delay = Duration::from_millis(50),
    });
    let start = Instant::now();
    let requests = [rtu("01 03 00 01 00 01"), rtu("01 03 00 02 00 01"), rtu(READ)].concat();
    expect(&mut port, &requests, &[vec![0xAA], rtu(REPLY)].concat());
    assert!(start.elapsed() >= Duration::from_millis(50));
}

#[test]
fn a_damaged_frame_ends_at_a_pause() {
    let device = shared(PlainModbus::filled(1, 1));
    let line = Line::pty(Bus::new().with(&device)).unwrap();
    line.set_fault(|exchange| exchange.reply = exchange.reply.take().or(Some(vec![0xAA])));
    let mut port = open(&line);
    expect(&mut port, &rtu(READ)[..7], &[0xAA]);
    expect(&mut port, &rtu(READ), &rtu(REPLY));
    assert_eq!(
        device
            .lock()
            .common
            .violations
            .iter()
            .map(|broken| broken.rule)
            .collect::<Vec<_>>(),
        [Rule::Malformed]
    );
}

#[test]
fn modbus_tcp_connections_freeze_drop_and_are_refused() {
    let (request, reply) = (
        hex("12 34 00 00 00 06 01 03 00 00 00 01"),
        hex("12 34 00 00 00 05 01 03 02 00 00"),
    );
    let line = Line::modbus_tcp(plain_bus()).unwrap();
    let mut frozen = TcpStream::connect(line.address()).unwrap();
    expect(&mut frozen, &request, &reply);
    line.freeze_connections();
    frozen.write_all(&request).unwrap();
    let mut fresh = TcpStream::connect(line.address()).unwrap();
    expect(&mut fresh, &request, &reply);
    assert_eq!((line.connections(), line.open_connections()), (2, 2));

    line.drop_connections();
    assert_eq!(frozen.read(&mut [0; 16]).unwrap(), 0);
    line.unplug();
    // A child that another test is just starting may hold the port for a moment.
    let deadline = Instant::now() + Duration::from_secs(30);
    while !TcpStream::connect(line.address()).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
        assert!(Instant::now() < deadline, "the port is still open");
    }
    line.plug_in().unwrap();
    expect(&mut TcpStream::connect(line.address()).unwrap(), &request, &reply);
}

#[test]
fn three_protocols_share_a_line() {
    // The Modbus addresses are the first bytes of the other protocols' frames.
    let devices = [0x04, 0x06, 0x10, 0x68].map(|address| shared(PlainModbus::filled(address, 1)));
    let bus = Bus::new()
        .with(&shared(Mpt91::mect(1)))
        .with(&shared(Mrs01::new(2, Variant::Basic)));
    let line = Line::pty(devices.iter().fold(bus, Bus::with)).unwrap();
    let mut port = open(&line);
    for unit in ["04", "06", "10", "68"] {
        expect(&mut port, &hex("10 02 04 69 6F 16"), &hex("10 04 02 00 06 16"));
        expect(
            &mut port,
            &hex("68 08 08 68 02 04 6C 01 03 02 00 00 78 16"),
            &hex("68 05 05 68 04 02 08 04 01 13 16"),
        );
        expect(&mut port, b"\x040011SP\x05", b"\x02SP  0175\x03\x03");
        expect(&mut port, &[0x15], b"\x02SP  0175\x03\x03");
        let acknowledge_and_read = [vec![0x06], rtu(&format!("{unit} 03 00 00 00 01"))].concat();
        expect(&mut port, &acknowledge_and_read, &rtu(&format!("{unit} 03 02 00 00")));
    }
    assert_eq!(devices.map(|device| device.lock().common.requests.count()), [1; 4]);
}
