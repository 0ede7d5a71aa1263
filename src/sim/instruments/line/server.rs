//! The loop on a line's thread.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};

use super::super::bus::Bus;
use super::super::common::Arrival;
use super::super::framing;
use super::peer::{Burst, Peer};
use super::pty::Pty;
use super::{Exchange, now};

/// The longest sleep, and so about how well an arrival's time is known on an idle machine.
const TICK: Duration = Duration::from_millis(10);
/// How long the kernel may take to pass on bytes that the master has written.
const DELIVERY: Duration = Duration::from_millis(2);
/// A reply that ends later than this was held up by the machine, and the master may have given up on it.
const HELD_UP: Duration = Duration::from_millis(40);
/// A USB adapter hands bytes over in bursts of about this many.
const BURST: usize = 16;
const MAX_CONNECTIONS: usize = 64;
const MBAP_HEADER: usize = 7;

#[derive(Clone, Debug)]
pub enum Endpoint {
    Pty(PathBuf),
    Tcp(SocketAddr),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    Serial,
    ModbusTcp,
}

pub type Order = Box<dyn FnOnce(&mut Server) + Send>;
type Hook = Box<dyn FnMut(&mut Exchange) + Send>;

pub struct Server {
    pub endpoint: Endpoint,
    pub echo: bool,
    pub fault: Option<Hook>,
    pub accepted: usize,
    // Before `peers`, so that the link goes before the pty's name can be given to another.
    pty: Option<Pty>,
    pub peers: Vec<Peer>,
    listener: Option<TcpListener>,
    bus: Bus,
    framing: Framing,
    /// Whatever is still unread came after this.
    checked: Duration,
    exchanges: u64,
}

impl Server {
    pub fn open(bus: Bus, endpoint: Endpoint, framing: Framing) -> io::Result<Self> {
        let mut server = Self {
            endpoint,
            echo: false,
            fault: None,
            accepted: 0,
            pty: None,
            peers: Vec::new(),
            listener: None,
            bus,
            framing,
            checked: now(),
            exchanges: 0,
        };
        server.plug_in()?;
        Ok(server)
    }

    pub fn plug_in(&mut self) -> io::Result<()> {
        match &mut self.endpoint {
            _ if self.pty.is_some() || self.listener.is_some() => {}
            Endpoint::Pty(link) => {
                let (pty, master) = Pty::open(link)?;
                self.pty = Some(pty);
                self.peers.push(Peer::new(master));
            }
            Endpoint::Tcp(address) => {
                let listener = TcpListener::bind(*address)?;
                listener.set_nonblocking(true)?;
                *address = listener.local_addr()?;
                self.listener = Some(listener);
            }
        }
        Ok(())
    }

    pub fn unplug(&mut self) {
        self.pty = None;
        self.listener = None;
        self.peers.clear();
    }

    pub fn drop_connections(&mut self) {
        if self.listener.is_some() {
            self.peers.clear();
        }
    }

    /// Serves until the sender of `orders` is dropped.
    pub fn run(mut self, orders: &Receiver<Order>) {
        loop {
            self.sleep();
            self.receive();
            self.send_due();
            match orders.try_recv() {
                Ok(order) => order(&mut self),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return,
            }
        }
    }

    fn sleep(&self) {
        let next_due = self.peers.iter().filter_map(Peer::next_due).min();
        let timeout = next_due.map_or(TICK, |due| due.saturating_sub(now()).min(TICK));
        let fds = self
            .peers
            .iter()
            .map(Peer::fd)
            .chain(self.listener.as_ref().map(AsFd::as_fd));
        let mut fds: Vec<PollFd<'_>> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        // A signal only ends the sleep early.
        let _ = ppoll(&mut fds, Some(timeout.into()), None);
    }

    fn receive(&mut self) {
        let earliest = std::mem::replace(&mut self.checked, now()).saturating_sub(DELIVERY);
        self.accept();
        let mut peers = std::mem::take(&mut self.peers);
        for peer in &mut peers {
            if peer.receive(earliest, self.echo)
                && let Some(pty) = &self.pty
            {
                // Whoever sends has finished setting the port up, so this cannot disturb that.
                let _ = pty.forget_speed();
            }
            while let Some(length) = self.next_request(peer) {
                let (request, arrival) = peer.take(length);
                self.exchange(peer, request, arrival);
            }
        }
        peers.retain(|peer| !peer.closed);
        self.peers = peers;
        if let Some(pty) = &self.pty {
            pty.share();
        }
    }

    fn accept(&mut self) {
        while let Some(Ok((stream, _))) = self.listener.as_ref().map(TcpListener::accept) {
            self.accepted += 1;
            let is_ready = stream
                .set_nonblocking(true)
                .and_then(|()| stream.set_nodelay(true))
                .is_ok();
            if is_ready && self.peers.len() < MAX_CONNECTIONS {
                self.peers.push(Peer::new(stream));
            }
        }
    }

    /// The length of the request that `peer` has sent, if it is all there.
    fn next_request(&self, peer: &mut Peer) -> Option<usize> {
        let bytes = peer.waiting();
        if self.framing == Framing::Serial {
            // What makes no valid request ends at a pause, and goes to the instruments as the damaged frame it is.
            let is_stuck = peer.is_stuck(self.checked, framing::timeout(bytes));
            return framing::request_length(bytes).or(is_stuck.then_some(bytes.len()));
        }
        if let [_, _, 0, 0, 0, length @ 2..=254] = *bytes.first_chunk()? {
            return Some(6 + usize::from(length)).filter(|&whole| whole <= bytes.len());
        }
        peer.closed = true;
        None
    }

    fn exchange(&mut self, peer: &mut Peer, request: Vec<u8>, arrival: Arrival) {
        self.exchanges += 1;
        let reply = match self.framing {
            Framing::Serial => self.bus.answer(&request, arrival),
            Framing::ModbusTcp => {
                let (header, pdu) = request.split_at(MBAP_HEADER);
                let reply = self.bus.answer_pdu(header[6], pdu, arrival);
                reply.map(|pdu| [&header[..5], &[pdu.len() as u8 + 1, header[6]], &pdu].concat())
            }
        };
        let mut exchange = Exchange {
            request,
            reply: reply.clone(),
            delay: Duration::ZERO,
        };
        if let Some(hook) = &mut self.fault {
            hook(&mut exchange);
        }
        // A master cannot be expected to time anything from a reply that was tampered with.
        let is_untouched = exchange.reply == reply && exchange.delay.is_zero();
        let reply = exchange.reply.unwrap_or_default();

        // The request reached us at once, but would have taken its time on a wire, and a silence after it.
        let after = |sent: usize| exchange.delay + self.bus.wire_time(exchange.request.len() + 4 + sent);
        let size = if after(0) == after(1) {
            reply.len().max(1)
        } else {
            BURST
        };
        peer.schedule(reply.chunks(size).enumerate().map(|(index, bytes)| {
            let sent = index * size + bytes.len();
            let ends = (is_untouched && sent == reply.len()).then(|| (self.exchanges, arrival.earliest + after(sent)));
            Burst {
                due: arrival.latest + arrival.spread + after(sent),
                bytes: bytes.to_vec(),
                ends,
            }
        }));
    }

    fn send_due(&mut self) {
        for peer in &mut self.peers {
            while let Some(burst) = peer.take_due() {
                // Stamped before the write: the master cannot have seen the end any sooner.
                let stamp = now();
                peer.send(&burst.bytes);
                if let Some((_, soonest)) = burst.ends.filter(|&(exchange, _)| exchange == self.exchanges) {
                    self.bus
                        .reply_sent(if stamp > soonest + HELD_UP { soonest } else { stamp });
                }
            }
        }
    }
}
