//! A real Mosquitto on a free loopback port, with Mosquitto's own clients.

mod relay;
mod watcher;

use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

pub use self::relay::{Flow, Relay};
pub use self::watcher::Watcher;
use super::{Folder, Outcome, Process, free_port, wait_until};

pub struct Mosquitto {
    process: Option<Process>,
    pub folder: Folder,
    pub port: u16,
}

impl Mosquitto {
    /// A broker that lets anyone in.
    pub fn start() -> Self {
        Self::start_with(Folder::new(), "")
    }

    /// `more` goes at the end of the configuration, and may name files in `folder`.
    pub fn start_with(folder: Folder, more: &str) -> Self {
        let port = free_port();
        // As root it would otherwise become a user who cannot read its folder.
        let general = "user root\nper_listener_settings true\nmax_queued_messages 100000";
        folder.write(
            "mosquitto.conf",
            format!("{general}\nlistener {port} 127.0.0.1\nallow_anonymous true\n{more}"),
        );
        let mut broker = Self {
            process: None,
            folder,
            port,
        };
        broker.run();
        broker
    }

    pub fn url(&self) -> String {
        format!("mqtt://127.0.0.1:{}", self.port)
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Starts it again on the same port, with nothing retained.
    pub fn run(&mut self) {
        // Debian keeps it off the path of ordinary users.
        let program = Some("/usr/sbin/mosquitto")
            .filter(|path| Path::new(path).exists())
            .unwrap_or("mosquitto");
        let mut command = Command::new(program);
        let process = Process::spawn(command.args(["-c", "mosquitto.conf"]).current_dir(self.folder.path()));
        let process = self.process.insert(process);
        wait_until("Mosquitto to listen", || {
            assert!(process.is_running(), "Mosquitto ended");
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
    }

    /// Returns once the broker has it.
    pub fn publish(&self, topic: &str, payload: &str) {
        self.publish_with(&[], topic, payload);
    }

    pub fn retain(&self, topic: &str, payload: &str) {
        self.publish_with(&["-r"], topic, payload);
    }

    /// Publishes each line as a message, from one client.
    pub fn publish_lines(&self, topic: &str, lines: &str) {
        let input = std::fs::File::open(self.folder.write("payload", lines)).unwrap();
        Outcome::of(
            client("mosquitto_pub", self.port)
                .args(["-t", topic, "-l"])
                .stdin(input),
        )
        .success();
    }

    pub fn publish_with(&self, options: &[&str], topic: &str, payload: &str) {
        let mut command = client("mosquitto_pub", self.port);
        command.args(options).args(["-t", topic]);
        match payload {
            "" => command.arg("-n"),
            _ => command.arg("-f").arg(self.folder.write("payload", payload)),
        };
        Outcome::of(&mut command).success();
    }

    /// Records every message from now on, beginning with the retained ones.
    pub fn watch(&self) -> Watcher {
        Watcher::start(self)
    }
}

fn client(program: &str, port: u16) -> Command {
    let mut command = Command::new(program);
    command.args(["-h", "127.0.0.1", "-p", &port.to_string(), "-q", "1"]);
    command
}
