//! `tagwire simulate`, as a user runs it.

use std::io::{BufRead, BufReader, Lines};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, ChildStderr, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::lines::{expect, open_path};
use super::{hex, rtu};

fn simulate(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tagwire"));
    command.arg("simulate").args(args);
    command
}

struct Running {
    child: Child,
    config: toml::Table,
    messages: Lines<BufReader<ChildStderr>>,
}

impl Running {
    fn start(args: &[&str]) -> Self {
        let mut child = simulate(args)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // Each of the two tables ends with an empty line.
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let tables = [(); 2].map(|()| {
            lines
                .by_ref()
                .take_while(|line| !line.is_empty())
                .collect::<Vec<_>>()
                .join("\n")
        });
        let messages = BufReader::new(child.stderr.take().unwrap()).lines();
        Self {
            child,
            config: tables.join("\n").parse().unwrap(),
            messages,
        }
    }

    fn bus(&self, key: &str) -> &str {
        self.config["bus"]["simulated"][key].as_str().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn it_serves_a_pty_reports_broken_rules_and_cleans_up() {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("a \"port\"");
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut running = Running::start(&["mm453", "--address", "7", "--link", link.to_str().unwrap()]);
        assert_eq!(running.bus("serial"), link.to_str().unwrap());
        expect(&mut open_path(&link), &rtu("07 06 00 31 00 C8"), &rtu("07 86 01"));
        assert!(
            running
                .messages
                .any(|line| line.unwrap().contains("function 6 is not one of"))
        );
        kill(Pid::from_raw(running.child.id().cast_signed()), signal).unwrap();
        assert!(running.child.wait().unwrap().success());
        assert!(!link.is_symlink());
    }
}

#[test]
fn it_serves_loopback_ports() {
    let rack = Running::start(&["mlc9000", "--tcp", "0"]);
    let (request, reply) = (
        hex("00 01 00 00 00 06 62 03 0F 07 00 01"),
        hex("00 01 00 00 00 05 62 03 02 00 03"),
    );
    expect(&mut TcpStream::connect(rack.bus("tcp")).unwrap(), &request, &reply);
    let controller = Running::start(&["mrs01", "--serial-server", "0", "--address", "2"]);
    let mut port = TcpStream::connect(controller.bus("serial_server")).unwrap();
    expect(&mut port, &hex("10 02 04 69 6F 16"), &hex("10 04 02 00 06 16"));
}

#[test]
fn errors_name_their_cause_and_harm_nothing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    for (args, cause) in [
        (["mpt91", "--address", "100"], "from 1 to 99"),
        (["mrs01", "--tcp", "0"], "use --serial-server"),
        (["mm453", "--tcp", &port], "cannot listen on port"),
        (["mm453", "--link", file.path().to_str().unwrap()], "remove it"),
    ] {
        let output = simulate(&args).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
    assert!(file.path().is_file());
}
