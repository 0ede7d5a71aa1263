//! Finding a reply on a serial line, past our own echo, noise and other frames.

use std::io;
use std::ops::Range;
use std::time::Duration;

use super::{Exchange, Link, Stray};
use crate::config::LineSettings;
use crate::model::{FaultKind, instant_now};
use crate::south::protocol::{Reply, ReplySearch, Request, holds_a_frame};

/// A pause longer than those between the bursts in which adapters deliver a frame.
pub fn burst_gap(line: LineSettings) -> Duration {
    line.wire_time(20) + Duration::from_millis(15)
}

impl Link {
    pub(super) async fn receive_serial(
        &mut self,
        request: &Request,
        line: LineSettings,
        timeout: Duration,
    ) -> io::Result<Exchange> {
        let request_out = self.sent_at + line.wire_time(self.sent.len());
        if request.is_broadcast() {
            while self.read_until(request_out + burst_gap(line)).await? {}
            self.received.clear();
            return Ok(self.exchange(Ok(Reply::Done), Vec::new(), Vec::new()));
        }
        let first_byte_by = request_out + timeout;
        let last_byte_by = first_byte_by + line.wire_time(request.reply_length()) + timeout;
        let mut heard_at = self.sent_at;
        loop {
            let echo = self.find_echo(request);
            let after_echo = &self.received[echo.as_ref().map_or(0, |echo| echo.end)..];
            let mut search = request.find_reply(after_echo);
            if echo.is_none() && request.write.is_none() && self.sent.starts_with(after_echo) {
                // The first bytes of an echo can pass for a whole reply.
                search = match search {
                    ReplySearch::Found(..) if self.expects_echo() => ReplySearch::Partial,
                    ReplySearch::Found(range, reply) => ReplySearch::Tentative(range, reply),
                    ReplySearch::Corrupt => ReplySearch::Partial,
                    other => other,
                };
            }
            let deadline = match &search {
                ReplySearch::Found(range, _) if !self.second_reply_may_follow(request, after_echo, range) => {
                    return Ok(self.finish_exchange(request, echo, search));
                }
                ReplySearch::Found(..) | ReplySearch::Tentative(..) | ReplySearch::Corrupt => {
                    heard_at.max(request_out) + burst_gap(line)
                }
                ReplySearch::Partial => first_byte_by.max(heard_at + timeout),
                ReplySearch::Nothing => first_byte_by,
            };
            if !self.read_until(deadline.min(last_byte_by)).await? {
                return Ok(self.finish_exchange(request, echo, search));
            }
            heard_at = instant_now();
        }
    }

    /// Whether to listen on, although a reply lies at `found`.
    fn second_reply_may_follow(&self, request: &Request, received: &[u8], found: &Range<usize>) -> bool {
        found.end < received.len() || self.last_replies.may_be_anothers(request, &received[found.clone()])
    }

    fn expects_echo(&self) -> bool {
        self.echo_configured || self.echo_heard
    }

    /// Where our own bytes are. Functions 5 and 6 are answered with a copy, so there only the reads before can tell.
    fn find_echo(&self, request: &Request) -> Option<Range<usize>> {
        let at = self
            .received
            .windows(self.sent.len())
            .position(|bytes| bytes == self.sent)?;
        let answered_with_a_copy =
            request.write.is_some() && matches!(request.find_reply(&self.sent), ReplySearch::Found(..));
        (self.expects_echo() || !answered_with_a_copy).then_some(at..at + self.sent.len())
    }

    fn finish_exchange(&mut self, request: &Request, echo: Option<Range<usize>>, search: ReplySearch) -> Exchange {
        let mut before = std::mem::take(&mut self.received);
        let mut rest = before.split_off(echo.as_ref().map_or(0, |echo| echo.end));
        before.truncate(echo.as_ref().map_or(0, |echo| echo.start));
        let mut strays = Vec::new();
        if request.write.is_none() && (echo.is_some() || matches!(search, ReplySearch::Found(..))) {
            self.echo_heard = echo.is_some();
            if self.echo_heard != self.echo_configured {
                let bytes = if self.echo_heard { self.sent.clone() } else { Vec::new() };
                strays.push(Stray {
                    kind: FaultKind::Echo,
                    bytes,
                    late: None,
                });
            }
        }
        strays.extend(self.classify_stray(before));
        let outcome = match search {
            // One of the two is not the reply to this request, and nothing tells which.
            ReplySearch::Found(range, _) if may_hold_a_reply(request, &rest[range.end..]) => Err(FaultKind::Late),
            ReplySearch::Found(range, reply) | ReplySearch::Tentative(range, reply) => {
                // What trails the reply is heard between exchanges, and dropped before the next request.
                self.received = rest.split_off(range.end);
                strays.extend(self.classify_stray(rest.drain(..range.start).collect()));
                self.last_replies.remember(request, &rest);
                Ok(reply)
            }
            ReplySearch::Partial => Err(FaultKind::Truncated),
            ReplySearch::Corrupt => Err(FaultKind::Corrupt),
            ReplySearch::Nothing => match self.classify_stray(rest.clone()) {
                Some(Stray {
                    kind: FaultKind::Foreign,
                    ..
                }) => Err(FaultKind::Foreign),
                // About as many bytes as a reply has: it was one, heard at the wrong speed or parity.
                Some(Stray {
                    kind: FaultKind::Noise, ..
                }) if rest.len() > 3 => Err(FaultKind::Corrupt),
                stray => {
                    rest.clear();
                    strays.extend(stray);
                    Err(FaultKind::Timeout)
                }
            },
        };
        self.exchange(outcome, rest, strays)
    }

    pub(super) fn classify_stray(&mut self, bytes: Vec<u8>) -> Option<Stray> {
        if bytes.is_empty() {
            return None;
        }
        let fitting =
            self.overdue
                .iter()
                .enumerate()
                .find_map(|(index, overdue)| match overdue.request.find_reply(&bytes) {
                    ReplySearch::Found(range, reply) | ReplySearch::Tentative(range, reply) => {
                        Some((index, range, reply))
                    }
                    ReplySearch::Partial | ReplySearch::Corrupt | ReplySearch::Nothing => None,
                });
        let late = fitting.and_then(|(index, range, reply)| {
            let overdue = self.overdue.remove(index)?;
            let is_a_copy = self.last_replies.contains(&bytes[range.clone()]);
            self.last_replies.remember(&overdue.request, &bytes[range]);
            Some(overdue.answered_by(&reply, is_a_copy))
        });
        let late = late.or_else(|| self.last_replies.find_second_reply(&bytes, instant_now()));
        let kind = match late {
            Some(_) => FaultKind::Late,
            None if holds_a_frame(&bytes) => FaultKind::Foreign,
            None => FaultKind::Noise,
        };
        Some(Stray { kind, bytes, late })
    }
}

/// Whether the bytes that trail a reply are another that fits, whole, damaged or cut short.
fn may_hold_a_reply(request: &Request, trailing: &[u8]) -> bool {
    /// A line driver that turns off can leave so many bytes, which may look like the start of a frame.
    const MAX_GLITCH: usize = 2;
    match request.find_reply(trailing) {
        ReplySearch::Found(..) | ReplySearch::Tentative(..) | ReplySearch::Corrupt => true,
        ReplySearch::Partial => trailing.len() > MAX_GLITCH,
        ReplySearch::Nothing => false,
    }
}
