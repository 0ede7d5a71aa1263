//! Sends one request over a stream, and finds that request's reply among echoes, noise and late frames.

mod copies;
mod serial;
mod tcp;

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout_at;

use self::copies::LastReplies;
use crate::config::{BusConfig, LineSettings};
use crate::model::{FaultKind, instant_now};
use crate::south::protocol::{ExceptionKind, Reply, Request, modbus};
use crate::south::transport::Stream;
use crate::writes::SendPermit;

/// Room for an echo, a late reply and the right one. More than this is a faulty sender.
const MAX_RECEIVED: usize = 2048;
/// A request fits any send buffer, so a write that waits this long will never finish.
const SEND_TIMEOUT: Duration = Duration::from_secs(1);
/// So many unanswered requests are kept, to recognise their late replies.
const MAX_OVERDUE: usize = 64;
/// A timer that fires this late means that the process was held up.
const STALL: Duration = Duration::from_millis(50);

/// It outlasts its stream, since a serial server or a gateway may hand a late reply to the next connection.
pub struct Link {
    stream: Option<Box<dyn Stream>>,
    /// `None` on Modbus TCP.
    line: Option<LineSettings>,
    over_network: bool,
    echo_configured: bool,
    /// The last read came back to us.
    echo_heard: bool,
    transaction: u16,
    sent: Vec<u8>,
    sent_at: Instant,
    /// What has come and is not yet accounted for.
    received: Vec<u8>,
    quiet_at: Instant,
    /// The latest requests that got no reply, oldest first.
    overdue: VecDeque<OpenRequest>,
    last_replies: LastReplies,
}

struct OpenRequest {
    request: Request,
    transaction: u16,
    sent: Instant,
}

/// How one request fared.
#[derive(Debug)]
pub struct Exchange {
    pub outcome: Result<Reply, FaultKind>,
    /// The reply, or else whatever came in its place.
    pub bytes: Vec<u8>,
    /// What else came.
    pub strays: Vec<Stray>,
    /// The latest instant at which the request can have begun to reach the device.
    pub sent_by: Instant,
    /// The stream must be closed: its framing is lost, or the request could still arrive through it.
    pub must_close: bool,
}

impl Exchange {
    /// The link failed, and the request may or may not have left.
    pub fn broken(now: Instant) -> Self {
        Self {
            outcome: Err(FaultKind::Link),
            bytes: Vec::new(),
            strays: Vec::new(),
            sent_by: now,
            must_close: true,
        }
    }
}

/// Bytes that are not the reply being waited for.
#[derive(Debug)]
pub struct Stray {
    pub kind: FaultKind,
    pub bytes: Vec<u8>,
    pub late: Option<LateReply>,
}

#[derive(Debug)]
pub struct LateReply {
    /// A request that it fits. Without a transaction id it may fit others too.
    pub request: Request,
    pub sent: Instant,
    pub is_refusal: bool,
    /// It may repeat a reply that was heard before.
    pub is_a_copy: bool,
    /// As opposed to a gateway's word that the device is silent.
    pub is_from_the_device: bool,
}

impl OpenRequest {
    fn answered_by(self, reply: &Reply, is_a_copy: bool) -> LateReply {
        LateReply {
            request: self.request,
            sent: self.sent,
            is_refusal: matches!(reply, Reply::Refused(_)),
            is_a_copy,
            is_from_the_device: !is_from_a_gateway(reply),
        }
    }
}

impl Link {
    pub fn new(config: &BusConfig) -> Self {
        let now = instant_now();
        Self {
            stream: None,
            line: config.line,
            over_network: config.endpoint.is_over_network(),
            echo_configured: config.echo,
            echo_heard: false,
            transaction: 0,
            sent: Vec::new(),
            sent_at: now,
            received: Vec::new(),
            quiet_at: now,
            overdue: VecDeque::new(),
            last_replies: LastReplies::default(),
        }
    }

    pub fn attach(&mut self, stream: Box<dyn Stream>) {
        self.stream = Some(stream);
        self.received.clear();
        // A port keeps the bytes from before it was opened, and they take a moment to show.
        self.quiet_at = instant_now() + self.line.map_or(Duration::ZERO, serial::burst_gap);
    }

    pub fn is_open(&self) -> bool {
        self.stream.is_some()
    }

    /// Once it returns, no byte that was sent is still on its way out of this machine.
    pub async fn close(&mut self) {
        if let Some(stream) = self.stream.take() {
            stream.close().await;
        }
    }

    /// When the line will have been silent for long enough to carry a request.
    pub fn quiet_at(&self) -> Instant {
        self.quiet_at
    }

    /// Waits for bytes that nobody asked for, which is for ever while it is closed. Safe to cancel.
    pub async fn listen(&mut self) -> io::Result<()> {
        if self.received.len() > MAX_RECEIVED {
            if self.line.is_none() {
                return Err(io::Error::other("the peer sends data that nobody asked for"));
            }
            self.received.clear();
        }
        self.read().await?;
        self.quiet_at = instant_now() + self.line.map_or(Duration::ZERO, serial::burst_gap);
        Ok(())
    }

    /// Drops what was heard between exchanges, and says what it was. Call it once the line is quiet, before each request.
    pub fn take_strays(&mut self) -> Vec<Stray> {
        if self.line.is_none() {
            return self.take_late_tcp_frames();
        }
        let bytes = std::mem::take(&mut self.received);
        self.classify_stray(bytes).into_iter().collect()
    }

    /// Returns the bytes sent. A request that changes the instrument uses up its permit, and cannot leave without one.
    pub async fn send(&mut self, request: &Request, permit: Option<SendPermit>) -> io::Result<&[u8]> {
        if !request.is_valid() {
            return Err(io::Error::other(format!(
                "the device's protocol has no {}",
                request.span
            )));
        } else if request.changes_the_instrument() && permit.is_none() {
            return Err(io::Error::other(
                "a write was held back, since the queue had not stored it as sent",
            ));
        }
        self.transaction = self.transaction.wrapping_add(1);
        self.sent = if self.line.is_some() {
            request.frame()
        } else {
            modbus::tcp_frame(request, self.transaction)
        };
        // No `flush`: on a serial port it would block the thread until the last bit has left.
        let stream = self.stream.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        tokio::time::timeout(SEND_TIMEOUT, stream.write_all(&self.sent)).await??;
        self.sent_at = instant_now();
        self.quiet_at = self.sent_at + self.wire_time(self.sent.len()) + self.silence();
        Ok(&self.sent)
    }

    /// Waits for the reply to the request just sent. `timeout` runs to its first byte, wire time apart.
    pub async fn receive(&mut self, request: &Request, timeout: Duration) -> io::Result<Exchange> {
        let received = match self.line {
            Some(line) => self.receive_serial(request, line, timeout).await,
            None => self.receive_tcp(request, timeout).await,
        };
        let mut exchange = received.inspect_err(|_| self.note_overdue(request))?;
        let now = instant_now();
        self.quiet_at = self.quiet_at.max(now + self.silence());
        if exchange.outcome.is_err() {
            self.note_overdue(request);
            // Whatever is still on its way would arrive at a time that nobody can tell.
            let is_write_in_doubt = self.over_network && request.changes_the_instrument();
            exchange.must_close |=
                is_write_in_doubt || self.stream.as_ref().is_some_and(|it| it.has_undelivered_bytes());
        } else if self.over_network {
            // The network may have held the request back; only the reply shows by when it had arrived.
            let on_the_wire = self.wire_time(self.sent.len() + exchange.bytes.len());
            exchange.sent_by = now
                .checked_sub(on_the_wire)
                .map_or(self.sent_at, |by| by.max(self.sent_at));
        }
        if exchange.outcome.as_ref().is_ok_and(is_from_a_gateway) {
            exchange.outcome = Err(FaultKind::Gateway);
        }
        Ok(exchange)
    }

    /// The silence between two frames.
    pub fn silence(&self) -> Duration {
        self.line.map_or(Duration::ZERO, silence)
    }

    fn note_overdue(&mut self, request: &Request) {
        if self.overdue.len() == MAX_OVERDUE {
            self.overdue.pop_front();
        }
        self.overdue.push_back(OpenRequest {
            request: request.clone(),
            transaction: self.transaction,
            sent: self.sent_at,
        });
    }

    fn wire_time(&self, bytes: usize) -> Duration {
        self.line.map_or(Duration::ZERO, |line| line.wire_time(bytes))
    }

    fn exchange(&self, outcome: Result<Reply, FaultKind>, bytes: Vec<u8>, strays: Vec<Stray>) -> Exchange {
        Exchange {
            outcome,
            bytes,
            strays,
            sent_by: self.sent_at,
            must_close: false,
        }
    }

    async fn read(&mut self) -> io::Result<()> {
        self.received.reserve(272);
        let Some(stream) = &mut self.stream else {
            return std::future::pending().await;
        };
        match stream.read_buf(&mut self.received).await? {
            0 if self.over_network => Err(io::Error::other("the peer closed the connection")),
            0 => Err(io::Error::other("the port has gone; is the adapter unplugged?")),
            _ => Ok(()),
        }
    }

    /// Whether more came in time.
    async fn read_until(&mut self, deadline: Instant) -> io::Result<bool> {
        if self.received.len() > MAX_RECEIVED {
            return Ok(false);
        }
        let mut read = timeout_at(deadline.into(), self.read()).await;
        if read.is_err() && instant_now() > deadline + STALL {
            // The process was held up, and may have woken to the timer before it saw bytes that came in time.
            read = tokio::time::timeout(Duration::from_millis(2), self.read()).await;
        }
        read.map_or(Ok(false), |read| read.map(|()| true))
    }
}

/// A gateway has answered, to say that the device has not.
fn is_from_a_gateway(reply: &Reply) -> bool {
    matches!(reply, Reply::Refused(exception) if exception.kind() == ExceptionKind::NotReached)
}

/// Modbus's three and a half characters, fixed at 1.75 ms on fast lines. It is enough for Mect and APOELMOS too.
pub fn silence(line: LineSettings) -> Duration {
    (line.wire_time(7) / 2).max(Duration::from_micros(1750))
}
