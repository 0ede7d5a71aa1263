//! What the daemon tells systemd.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::sys::signal::Signal;

use crate::harness::{Gateway, TIMEOUT, wait_until};

fn run_as_service(gateway: &mut Gateway, socket: &str) {
    let mut command = gateway.command(&["run"]);
    gateway.run_as(command.env("NOTIFY_SOCKET", socket).env("WATCHDOG_USEC", "300000"));
}

/// The next message that is not the watchdog's, or that is.
fn next(socket: &UnixDatagram, watchdog: bool) -> String {
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    loop {
        let mut bytes = [0; 256];
        let length = socket.recv(&mut bytes).unwrap();
        let message = String::from_utf8_lossy(&bytes[..length]).into_owned();
        if message.starts_with("WATCHDOG=1") == watchdog {
            return message;
        }
    }
}

#[test]
fn it_says_when_it_is_ready_reloads_lives_and_stops() {
    let mut gateway = Gateway::new("");
    let path = gateway.folder.path().join("notify").display().to_string();
    for (address, name) in [
        (SocketAddr::from_pathname(&path), path.clone()),
        (SocketAddr::from_abstract_name(&path), format!("@{path}")),
    ] {
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        run_as_service(&mut gateway, &name);
        assert_eq!(next(&socket, false), "READY=1\n");
        assert_eq!(next(&socket, true), "WATCHDOG=1\n");
        gateway.signal(Signal::SIGHUP);
        assert!(next(&socket, false).starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert_eq!(next(&socket, false), "READY=1\n");
        gateway.stop();
        assert_eq!(next(&socket, false), "STOPPING=1\n");
    }
}

#[test]
fn a_socket_that_nobody_reads_holds_nothing_up() {
    let mut gateway = Gateway::new("");
    let path = gateway.folder.path().join("notify");
    let _unread = UnixDatagram::bind(&path).unwrap();
    let filler = UnixDatagram::unbound().unwrap();
    filler.set_nonblocking(true).unwrap();
    wait_until("a full socket", || {
        (0..1000).any(|_| filler.send_to(b"x", &path).is_err())
    });
    run_as_service(&mut gateway, path.to_str().unwrap());
    assert_eq!(gateway.get("/healthz").status, 200);
    gateway.stop();
}
