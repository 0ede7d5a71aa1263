//! `tagwire run` in a folder of its own.

use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use super::{Folder, Outcome, Process, Reply, request, tagwire, wait_for, wait_until};

pub struct Gateway {
    /// Every run so far; only the last may be alive. They go before the folder does.
    runs: Vec<Process>,
    /// Holds `tagwire.toml`, and the database under `data`.
    pub folder: Folder,
    /// Such as `http://127.0.0.1:40001`. It changes with each run, unless the configuration names a port.
    pub url: String,
    /// Sent with each request that has no `Authorization` of its own.
    pub token: Option<String>,
}

impl Gateway {
    /// Configured, but not yet running.
    pub fn new(config: &str) -> Self {
        let gateway = Self {
            runs: Vec::new(),
            folder: Folder::new(),
            url: String::new(),
            token: None,
        };
        gateway.configure(config);
        gateway
    }

    #[track_caller]
    pub fn start(config: &str) -> Self {
        Self::start_with(config, &[])
    }

    /// With files beside the configuration, such as register maps.
    #[track_caller]
    pub fn start_with(config: &str, files: &[(&str, &str)]) -> Self {
        let mut gateway = Self::new(config);
        for (name, content) in files {
            gateway.folder.write(name, content);
        }
        gateway.run();
        gateway
    }

    /// Writes the configuration, with a data folder and a free loopback port unless it names its own.
    pub fn configure(&self, config: &str) {
        let mut config: toml::Table = config.parse().unwrap();
        for (table, key, value) in [("gateway", "data_dir", "data"), ("http", "listen", "127.0.0.1:0")] {
            let table = config.entry(table).or_insert_with(|| toml::Table::new().into());
            table.as_table_mut().unwrap().entry(key).or_insert_with(|| value.into());
        }
        self.folder.write("tagwire.toml", config.to_string());
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("tagwire.toml")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// A subcommand that finds this gateway's configuration, address and token in its environment.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = tagwire(args);
        command
            .current_dir(self.folder.path())
            .env("TAGWIRE_CONFIG", self.config_file());
        command
            .env("TAGWIRE_URL", &self.url)
            .envs(self.token.iter().map(|token| ("TAGWIRE_TOKEN", token)));
        command
    }

    /// Runs [`Self::command`] to its end.
    pub fn tagwire(&self, args: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(args))
    }

    /// Starts the daemon, and waits until it listens.
    #[track_caller]
    pub fn run(&mut self) {
        self.run_as(&mut self.command(&["run"]));
    }

    /// [`Self::run`], for a command with an environment or limits of its own.
    #[track_caller]
    pub fn run_as(&mut self, command: &mut Command) {
        assert!(!self.is_running(), "the gateway already runs");
        self.runs.push(Process::spawn(command));
        let rest = self.process().wait_for_line("listening on http");
        self.url = format!("http{}", rest.split_whitespace().next().unwrap());
    }

    /// The latest run.
    pub fn process(&mut self) -> &mut Process {
        self.runs.last_mut().expect("the gateway was never started")
    }

    pub fn is_running(&mut self) -> bool {
        self.runs.last_mut().is_some_and(Process::is_running)
    }

    pub fn signal(&self, signal: Signal) {
        self.runs.last().expect("the gateway was never started").signal(signal);
    }

    /// Sends SIGTERM, and insists on a clean end.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let status = self.process().wait();
        assert!(status.success(), "the gateway ended with {status}");
    }

    /// Sends SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.process().wait();
    }

    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        self.run();
    }

    /// Writes a new configuration and sends SIGHUP. The caller waits for the effect.
    pub fn reload(&self, config: &str) {
        self.configure(config);
        self.signal(Signal::SIGHUP);
    }

    /// The output of every run so far.
    pub fn log(&self) -> String {
        self.runs.iter().map(Process::log).collect()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{text:?} in the log"), || self.log().contains(text));
    }

    /// `path` starts with `/`.
    #[track_caller]
    pub fn request(&self, method: &str, path: &str, headers: &[(&str, &str)], body: Option<&str>) -> Reply {
        let has_own = headers
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case("authorization"));
        let bearer = self
            .token
            .as_ref()
            .filter(|_| !has_own)
            .map(|token| format!("Bearer {token}"));
        let mut headers = headers.to_vec();
        headers.extend(bearer.as_deref().map(|bearer| ("authorization", bearer)));
        request(method, &format!("{}{path}", self.url), &headers, body).unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.request("GET", path, &[], None)
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: &str) -> Reply {
        self.request("PUT", path, &[], Some(body))
    }

    /// What a route under `/api/v1/` answers, which must be 200.
    #[track_caller]
    pub fn api(&self, route: &str) -> Value {
        let reply = self.get(&format!("/api/v1/{route}"));
        assert_eq!(reply.status, 200, "{route}: {}", reply.body);
        reply.json()
    }

    /// Waits until a route under `/api/v1/` answers 200 with something that satisfies `holds`, and gives that.
    #[track_caller]
    pub fn wait_for_api(&self, route: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(route, || {
            let reply = self.get(&format!("/api/v1/{route}"));
            Some(reply.json())
                .filter(|json| reply.status == 200 && holds(json))
                .ok_or(reply.body)
        })
    }

    /// `tag` is written like `pump/current.l1`. Gives the whole tag.
    #[track_caller]
    pub fn wait_for_value(&self, tag: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        self.wait_for_api(&format!("tags/{tag}"), |tag| {
            tag["quality"] == "good" && tag["value"] == value
        })
    }

    #[track_caller]
    pub fn wait_for_quality(&self, tag: &str, quality: &str) -> Value {
        self.wait_for_api(&format!("tags/{tag}"), |tag| tag["quality"] == quality)
    }

    #[track_caller]
    pub fn wait_for_status(&self, device: &str, status: &str) -> Value {
        self.wait_for_api(&format!("devices/{device}"), |device| device["status"] == status)
    }
}
