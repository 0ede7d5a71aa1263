//! A real Mosquitto on a free loopback port.

use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use super::{Folder, Process, free_port, wait_until};

pub struct Mosquitto {
    process: Option<Process>,
    pub folder: Folder,
    pub port: u16,
}

impl Mosquitto {
    /// A broker that lets anyone in.
    pub fn start() -> Self {
        let mut broker = Self { process: None, folder: Folder::new(), port: free_port() };
        // As root it would otherwise become a user who cannot read its folder.
        let config = format!("user root\nlistener {} 127.0.0.1\nallow_anonymous true\n", broker.port);
        broker.folder.write("mosquitto.conf", config);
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
        let program = Some("/usr/sbin/mosquitto").filter(|path| Path::new(path).exists()).unwrap_or("mosquitto");
        let config = self.folder.path().join("mosquitto.conf");
        let process = self.process.insert(Process::spawn(Command::new(program).arg("-c").arg(config)));
        wait_until("Mosquitto to listen", || {
            assert!(process.is_running(), "Mosquitto ended");
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
    }
}
