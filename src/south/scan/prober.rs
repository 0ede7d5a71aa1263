//! One question at a time, no sooner than the strictest instrument allows.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::time::timeout_at;

use crate::config::{BusConfig, Endpoint};
use crate::model::FaultKind;
use crate::profile::Timing;
use crate::south::link::{Exchange, Link, Stray};
use crate::south::protocol::{Reply, Request};
use crate::south::transport::{Connector, SystemConnector};

/// A driver that turns on or off leaves up to this many bytes on a line without bias.
const MAX_GLITCH_BYTES: usize = 3;
/// A line that has not fallen silent after this long never will.
const MAX_NOISE: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(4);

pub enum ProbeResult {
    Reply(Reply),
    Garbled,
    Silence,
}

/// What the line itself has shown.
#[derive(Clone, Copy, Default)]
pub struct LineFindings {
    pub echo: bool,
    /// A frame that answered no question in time.
    pub late_reply: bool,
}

impl LineFindings {
    pub fn add(&mut self, more: Self) {
        self.echo |= more.echo;
        self.late_reply |= more.late_reply;
    }
}

pub struct Prober {
    link: Link,
    bus: BusConfig,
    timing: Timing,
    pub timeout: Duration,
    pub heard: LineFindings,
    /// When each address may be asked again, in whichever protocol.
    free_at: HashMap<u8, Instant>,
    /// When a rack would take its next request.
    rested_at: Instant,
    out_of_turn: bool,
}

impl Prober {
    /// Listens for one gap first: someone may just have asked any address, and may be about to again.
    pub async fn open(bus: BusConfig, timing: Timing, timeout: Duration) -> Result<Self, String> {
        let mut link = Link::new(&bus);
        link.attach(SystemConnector::default().open(&bus).await?);
        let (free_at, heard) = Default::default();
        let mut prober = Self {
            link,
            bus,
            timing,
            timeout,
            heard,
            free_at,
            rested_at: Instant::now(),
            out_of_turn: false,
        };
        // The first bytes may have waited in the port since before it was opened.
        prober.listen(Instant::now()).await?;
        if prober
            .listen(Instant::now() + timing.spacing)
            .await?
            .iter()
            .any(|stray| stray.bytes.len() > MAX_GLITCH_BYTES)
        {
            return Err(prober.busy());
        }
        Ok(prober)
    }

    pub async fn close(mut self) {
        self.link.close().await;
    }

    /// For a device that is known or thought to be there.
    pub fn long_timeout(&self) -> Duration {
        self.timeout.max(self.timing.timeout)
    }

    /// Whether a reply has come out of turn since the last call.
    pub fn take_out_of_turn(&mut self) -> bool {
        std::mem::take(&mut self.out_of_turn)
    }

    pub async fn wait_for_late_replies(&mut self) -> Result<(), String> {
        self.wait_until(Instant::now() + self.long_timeout().saturating_sub(self.timeout))
            .await
    }

    /// A further question to a device that has answered, or to a slot of its rack.
    pub async fn ask_again(&mut self, request: &Request) -> Result<ProbeResult, String> {
        match self.ask(request, self.long_timeout(), true).await? {
            ProbeResult::Garbled => self.ask(request, self.long_timeout(), true).await,
            answer => Ok(answer),
        }
    }

    /// A rack needs its rest after any reply, and after a request to one of its slots even if that is empty.
    pub async fn ask(
        &mut self,
        request: &Request,
        timeout: Duration,
        may_be_a_slot: bool,
    ) -> Result<ProbeResult, String> {
        self.wait_until(self.free_at.get(&request.address).copied().unwrap_or_else(Instant::now))
            .await?;
        let exchange = async {
            self.link.send(request, None).await?;
            self.link.receive(request, timeout).await
        };
        let (outcome, must_close) = match exchange.await {
            Ok(Exchange {
                outcome,
                strays,
                must_close,
                ..
            }) => {
                self.note(&strays);
                (outcome, must_close)
            }
            // Some servers hang up on a unit that they do not have.
            Err(_) if matches!(self.bus.endpoint, Endpoint::Tcp(_)) => (Err(FaultKind::Timeout), true),
            Err(error) => return Err(self.failed(&error)),
        };
        let answer = match outcome {
            Ok(reply) => ProbeResult::Reply(reply),
            Err(FaultKind::Timeout | FaultKind::Gateway) => ProbeResult::Silence,
            Err(FaultKind::Foreign) => {
                self.note_late_reply();
                ProbeResult::Silence
            }
            Err(_) => ProbeResult::Garbled,
        };
        // From the end of the exchange, since a network may have held its start back.
        self.free_at
            .insert(request.address, Instant::now() + self.timing.spacing);
        if may_be_a_slot || !matches!(answer, ProbeResult::Silence) {
            self.rested_at = Instant::now() + self.timing.module_gap;
        }
        if must_close {
            self.reconnect().await?;
        }
        Ok(answer)
    }

    /// Drops the old connection first, since many servers take only one.
    async fn reconnect(&mut self) -> Result<(), String> {
        self.link.close().await;
        self.link.attach(SystemConnector::default().open(&self.bus).await?);
        Ok(())
    }

    /// Until `earliest`, and until a rack that may have spoken meanwhile has had its rest.
    async fn wait_until(&mut self, earliest: Instant) -> Result<(), String> {
        loop {
            let strays = self.listen(earliest.max(self.rested_at)).await?;
            self.note(&strays);
            if self.rested_at <= Instant::now() {
                return Ok(());
            } else if earliest.elapsed() > MAX_NOISE {
                return Err(self.busy());
            }
        }
    }

    /// What comes by `until`, or before the line is next quiet.
    async fn listen(&mut self, until: Instant) -> Result<Vec<Stray>, String> {
        while let Ok(heard) = timeout_at(until.max(self.link.quiet_at()).into(), self.link.listen()).await {
            match heard {
                Ok(()) if until.elapsed() > MAX_NOISE => return Err(self.busy()),
                Ok(()) => {}
                // Some servers hang up after each reply.
                Err(_) if matches!(self.bus.endpoint, Endpoint::Tcp(_)) => {
                    tokio::time::sleep_until(until.into()).await;
                    self.reconnect().await?;
                    break;
                }
                Err(error) => return Err(self.failed(&error)),
            }
        }
        Ok(self.link.take_strays())
    }

    fn note(&mut self, strays: &[Stray]) {
        for stray in strays {
            match stray.kind {
                FaultKind::Echo => self.heard.echo = true,
                FaultKind::Noise if stray.bytes.len() <= MAX_GLITCH_BYTES => {}
                _ => self.note_late_reply(),
            }
        }
    }

    fn note_late_reply(&mut self) {
        self.out_of_turn = true;
        self.heard.late_reply = true;
        self.rested_at = Instant::now() + self.timing.module_gap;
        // A gateway that is still waiting for one unit queues our questions, and would then send them too fast.
        if matches!(self.bus.endpoint, Endpoint::Tcp(_)) {
            self.timeout = (self.timeout * 2).min(MAX_TIMEOUT).max(self.timeout);
        }
    }

    fn busy(&self) -> String {
        format!(
            "{} is not silent; stop the other master on it, or check the line's bias resistors",
            self.bus.endpoint
        )
    }

    fn failed(&self, error: &std::io::Error) -> String {
        format!("{}: {error}", self.bus.endpoint)
    }
}
