//! The limit on open files, and files that are junk or no files at all.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::harness::{Folder, Gateway, Outcome, device, free_port, request, tcp_bus, wait_until};
use crate::sim::{Bus, Line, PlainModbus, shared};

const MAP: &str = "name,address\nr0,0\n";

/// `tagwire`, under a limit in the words of `prlimit`.
fn limited(gateway: &Gateway, limit: &str, subcommand: &str) -> Command {
    let mut command = Command::new("prlimit");
    command
        .args([limit, env!("CARGO_BIN_EXE_tagwire"), subcommand, "--config"])
        .arg(gateway.config_file());
    command
}

/// Buses with no device, whose ports do not exist.
fn spare_buses(count: usize) -> String {
    (0..count)
        .map(|number| format!("[bus.spare{number}]\nserial = 'tty{number}'\n"))
        .collect()
}

#[test]
fn the_soft_limit_on_open_files_is_raised_and_the_hard_one_named() {
    let mut gateway = Gateway::new(&spare_buses(100));
    let complaint = Outcome::of(&mut limited(&gateway, "--nofile=128:128", "run")).failure();
    assert!(
        complaint.contains("limit on open files is 128") && complaint.contains("LimitNOFILE"),
        "{complaint}"
    );

    gateway.run_as(&mut limited(&gateway, "--nofile=64:256", "run"));
    gateway.wait_for_log("limit on open files is 256");
    gateway.reload(&spare_buses(200));
    gateway.wait_for_log("200 for the buses");
    gateway.wait_for_log("nothing has changed");
    assert_eq!(gateway.api("buses").as_array().unwrap().len(), 100);
}

#[test]
fn http_clients_leave_descriptors_for_a_new_bus() {
    let meter = shared(PlainModbus::filled(1, 1));
    let line = Line::modbus_tcp(Bus::new().with(&meter)).unwrap();
    let mut gateway = Gateway::new("");
    gateway.folder.write("map.csv", MAP);
    gateway.run_as(&mut limited(&gateway, "--nofile=100:100", "run"));
    let address = gateway.url.trim_start_matches("http://");
    let clients: Vec<_> = (0..120).map(|_| TcpStream::connect(address).unwrap()).collect();
    gateway.wait_for_log("39 HTTP connections are open");
    gateway.reload(&(tcp_bus("net", &line) + &device("m", "net", "map.csv", 1)));
    gateway.wait_for_log("the configuration is reloaded");
    drop(clients);
    wait_until("a free place", || request("GET", &gateway.url, &[], None).is_ok());
    gateway.wait_for_value("m/r0", 0);
    assert!(!gateway.log().contains("Too many open files"), "{}", gateway.log());
}

#[test]
fn a_fifo_device_or_directory_is_refused_wherever_a_file_is_read() {
    let folder = Folder::new();
    let url = format!("http://127.0.0.1:{}", free_port());
    for (name, kind) in [("fifo", "a FIFO"), ("device", "a device"), ("directory", "a directory")] {
        let [toml, csv] = ["toml", "csv"].map(|extension| format!("{name}.{extension}"));
        for path in [&toml, &csv].map(|file| folder.path().join(file)) {
            match name {
                "fifo" => mkfifo(&path, Mode::S_IRWXU).unwrap(),
                "device" => std::os::unix::fs::symlink("/dev/zero", path).unwrap(),
                _ => fs::create_dir(path).unwrap(),
            }
        }
        let words = format!("is {kind}, not a regular file");
        let config = format!(
            "[http]\ncert_file = '{toml}'\nkey_file = '{toml}'\n[[http.token]]\nname = 'a'\nsecret_file = '{toml}'\n{}{}{}",
            spare_buses(1),
            device("a", "spare0", &toml, 1),
            device("b", "spare0", &csv, 2)
        );
        folder.write("names.toml", config);
        assert_eq!(
            folder
                .tagwire(&["check", "-c", "names.toml"])
                .failure()
                .matches(&words)
                .count(),
            5
        );
        for command in [
            &["run", "-c", &toml][..],
            &["db", "check", &toml],
            &["profiles", &csv],
            &["program", "put", "d", "1", &toml, "--url", &url],
            &["get", "--token-file", &toml, "--url", &url],
        ] {
            let complaint = folder.tagwire(command).failure();
            assert!(complaint.contains(&words), "{command:?}: {complaint}");
        }
    }
}

#[test]
fn a_command_still_reads_a_pipe() {
    let script = format!(
        "echo '{{' | \"$0\" program put d 1 /dev/stdin --url http://127.0.0.1:{}",
        free_port()
    );
    let complaint = Outcome::of(Command::new("sh").args(["-c", &script, env!("CARGO_BIN_EXE_tagwire")])).failure();
    assert!(complaint.contains("a program is JSON"), "{complaint}");
}

#[test]
fn junk_is_refused_in_little_memory() {
    let gateway = Gateway::new("");
    for junk in ["= =\n", "[", "a,"] {
        gateway
            .folder
            .write("tagwire.toml", junk.repeat((15 << 20) / junk.len()));
        let complaint = Outcome::of(&mut limited(&gateway, "--data=300000000", "check")).failure();
        assert!(complaint.contains("tagwire.toml:1: "), "{complaint}");
    }
}

#[test]
fn a_reload_of_junk_or_a_fifo_changes_nothing() {
    let gateway = Gateway::start(&spare_buses(1));
    let reload_is_refused = |times: usize| {
        gateway.signal(Signal::SIGHUP);
        wait_until("the refusal", || {
            gateway.log().matches("nothing has changed").count() == times
        });
        assert_eq!(gateway.api("buses").as_array().unwrap().len(), 1);
    };
    gateway.folder.write("tagwire.toml", "= =\n".repeat(1 << 20));
    reload_is_refused(1);
    fs::remove_file(gateway.config_file()).unwrap();
    mkfifo(&gateway.config_file(), Mode::S_IRWXU).unwrap();
    reload_is_refused(2);
}
