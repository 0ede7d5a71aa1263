//! One master's byte stream: requests with their times of arrival, and replies that leave when they are due.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use super::super::common::Arrival;
use super::now;

/// More than any request holds. What has grown to this without making one is noise.
const MAX_REQUEST: usize = 1024;
/// Replies are dropped while this many bursts wait, as they can behind a master that never waits for one.
const MAX_BURSTS: usize = 4096;

pub trait Stream: Read + Write + AsFd + Send {}

impl<T: Read + Write + AsFd + Send> Stream for T {}

/// A piece of a reply.
pub struct Burst {
    pub due: Duration,
    pub bytes: Vec<u8>,
    /// On the last piece of an untouched reply: its exchange's number, and the earliest that it could have ended.
    pub ends: Option<(u64, Duration)>,
}

pub struct Peer {
    stream: Box<dyn Stream>,
    pub frozen: bool,
    pub closed: bool,
    inbox: Vec<u8>,
    /// Of the inbox's first byte and its last.
    first: Arrival,
    last: Arrival,
    outbox: VecDeque<Burst>,
}

impl Peer {
    /// `stream` must not block.
    pub fn new(stream: impl Stream + 'static) -> Self {
        let never = Arrival::at(Duration::ZERO);
        Self {
            stream: Box::new(stream),
            frozen: false,
            closed: false,
            inbox: Vec::new(),
            first: never,
            last: never,
            outbox: VecDeque::new(),
        }
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }

    /// Takes in what is waiting, which cannot have come before `earliest`. Returns whether there was anything.
    pub fn receive(&mut self, earliest: Duration, echo: bool) -> bool {
        let mut buffer = [0; 4096];
        match self.stream.read(&mut buffer) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => return false,
            Ok(0) | Err(_) => self.closed = true,
            Ok(_) if self.frozen => {}
            Ok(count) => {
                self.last = Arrival {
                    earliest,
                    latest: now(),
                    spread: Duration::ZERO,
                };
                if self.inbox.is_empty() {
                    self.first = self.last;
                }
                self.inbox.extend(&buffer[..count]);
                if echo {
                    self.send(&buffer[..count]);
                }
            }
        }
        true
    }

    pub fn waiting(&self) -> &[u8] {
        &self.inbox
    }

    /// Whether the bytes that wait will never make a request, given that no more had come by `checked`.
    pub fn is_stuck(&self, checked: Duration, timeout: Duration) -> bool {
        self.inbox.len() >= MAX_REQUEST || (!self.inbox.is_empty() && checked > self.last.latest + timeout)
    }

    pub fn take(&mut self, length: usize) -> (Vec<u8>, Arrival) {
        let arrival = Arrival {
            spread: self.last.earliest.saturating_sub(self.first.latest),
            ..self.first
        };
        self.first = self.last;
        (self.inbox.drain(..length).collect(), arrival)
    }

    pub fn schedule(&mut self, bursts: impl Iterator<Item = Burst>) {
        if self.outbox.len() < MAX_BURSTS {
            self.outbox.extend(bursts);
            self.outbox.make_contiguous().sort_by_key(|burst| burst.due);
        }
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.outbox.front().map(|burst| burst.due)
    }

    pub fn take_due(&mut self) -> Option<Burst> {
        self.outbox.pop_front_if(|burst| burst.due <= now())
    }

    /// Bytes that the master has no room for are lost, as on a wire.
    pub fn send(&mut self, bytes: &[u8]) {
        if !self.frozen {
            let _ = self.stream.write_all(bytes);
        }
    }
}
