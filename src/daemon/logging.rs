//! The log, on standard error. If its reader stalls, log lines are dropped, so that no poll is delayed.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

/// While this many lines wait, further ones are dropped.
const BACKLOG: usize = 2048;

enum Entry {
    Line(Vec<u8>),
    /// The sender is dropped once every earlier line is written.
    Flush(mpsc::Sender<()>),
}

/// Dropping it waits a moment for the last lines to be written.
pub struct Log(SyncSender<Entry>);

#[derive(Clone)]
struct Writer(SyncSender<Entry>);

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = self.0.try_send(Entry::Line(line.to_vec()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `TAGWIRE_LOG` sets the level: `error`, `warn`, `info` (the default) or `debug`.
pub fn start() -> Log {
    let (entries, receiver) = mpsc::sync_channel(BACKLOG);
    std::thread::spawn(move || {
        for entry in receiver {
            match entry {
                Entry::Line(line) => drop(io::stderr().write_all(&line)),
                Entry::Flush(done) => drop(done),
            }
        }
    });
    let wanted = std::env::var("TAGWIRE_LOG").ok().filter(|level| !level.is_empty());
    let level = wanted
        .as_ref()
        .map_or(Ok(LevelFilter::INFO), |level| level.parse().map_err(|_| level));
    let writer = Writer(entries.clone());
    let colours = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let lines = fmt::layer()
        .with_target(false)
        .with_ansi(colours)
        .with_writer(move || writer.clone());
    // The journal stamps each line itself.
    let lines = if std::env::var_os("JOURNAL_STREAM").is_some() {
        lines.without_time().boxed()
    } else {
        lines.boxed()
    };
    let filter = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level.unwrap_or(LevelFilter::INFO));
    let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
    if let Err(level) = level {
        tracing::warn!("TAGWIRE_LOG is {level:?}, which is not a level; use error, warn, info or debug");
    }
    Log(entries)
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, written) = mpsc::channel();
        if self.0.try_send(Entry::Flush(done)).is_ok() {
            let _ = written.recv_timeout(Duration::from_secs(1));
        }
    }
}
