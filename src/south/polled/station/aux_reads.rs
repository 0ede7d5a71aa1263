//! Reads that fill no tag: the instrument's texts about itself, and its own log.

use crate::model::{Span, Time};
use crate::profile::{LogSample, Profile};
use crate::south::driver::LogReply;
use crate::south::protocol::printable_text;

/// More callers than this at once are refused.
const MAX_WAITING: usize = 8;
/// A read is given up after so many failures in a row.
const MAX_FAILURES: u8 = 3;

#[derive(Default)]
pub struct AuxReads {
    texts: Vec<(&'static str, Span)>,
    log_reads: Vec<Span>,
    log_answers: Vec<Vec<u8>>,
    /// The callers, who share one download.
    waiting: Vec<LogReply>,
    failures: u8,
}

impl AuxReads {
    pub fn ask_identity(&mut self, profile: &Profile) {
        self.texts = profile.driver.identity().to_vec();
    }

    pub fn download_log(&mut self, profile: &Profile, reply: LogReply) {
        self.waiting.retain(|reply| !reply.is_closed());
        if self.waiting.len() == MAX_WAITING {
            let _ = reply.send(Err("too many downloads are waiting; try again shortly".to_owned()));
            return;
        }
        if self.log_reads.is_empty() {
            self.log_reads = profile.driver.log_reads();
        }
        self.waiting.push(reply);
        if self.log_reads.is_empty() {
            self.finish(Err("the instrument keeps no log".to_owned()));
        }
    }

    pub fn next(&self) -> Option<Span> {
        self.texts
            .last()
            .map(|(_, span)| *span)
            .or(self.log_reads.get(self.log_answers.len()).copied())
    }

    /// Takes the answer to [`Self::next`]. If that was a text, returns its name and the text.
    pub fn answered(&mut self, profile: &Profile, data: &[u8], now: Time) -> Option<(&'static str, String)> {
        self.failures = 0;
        if let Some((name, _)) = self.texts.pop() {
            return Some((name, printable_text(data)));
        }
        self.log_answers.push(data.to_vec());
        if self.log_answers.len() == self.log_reads.len() {
            let log = profile.driver.log(&self.log_answers, now);
            self.finish(log.ok_or_else(|| "the instrument's log cannot be understood".to_owned()));
        }
        None
    }

    pub fn missed(&mut self, cause: &str) {
        self.failures += 1;
        if self.failures == MAX_FAILURES && self.texts.pop().is_none() {
            self.finish(Err(format!("the log cannot be read: {cause}")));
        }
        self.failures %= MAX_FAILURES;
    }

    pub fn abandon(&mut self, cause: &str) {
        self.texts.clear();
        self.finish(Err(cause.to_owned()));
    }

    fn finish(&mut self, log: Result<Vec<LogSample>, String>) {
        self.log_reads.clear();
        self.log_answers.clear();
        for reply in self.waiting.drain(..) {
            let _ = reply.send(log.clone());
        }
    }
}
