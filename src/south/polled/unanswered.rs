//! Whose reply is this? On a line whose replies carry no transaction id, that is decided here and nowhere else.
//!
//! A device answers in order, but may skip a request or answer it late. So each request that may still be answered is
//! remembered, and a reply is believed only if it cannot be the reply to a different one. A believed reply also shows
//! that the device's earlier requests will never be answered. A read that is sent for that purpose is a *fence*.
//!
//! The link and each device's pacing keep missed requests too, but decide nothing about belief: the link only to
//! recognise a late reply among stray bytes, and the pacing only to know which gaps that reply starts.

use std::time::{Duration, Instant};

use crate::model::{Protocol, Span};
use crate::south::protocol::{Reply, Request};

/// How long a device's unanswered request is remembered.
pub const MEMORY: Duration = Duration::from_secs(60);
/// The same where no fence can settle the matter: on a device that has none, and between neighbours.
pub const SHORT_MEMORY: Duration = Duration::from_secs(10);

/// A device on the line. The modules of a rack answer through it, and so in one order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceAddress {
    pub address: u8,
    pub protocol: Protocol,
}

impl DeviceAddress {
    pub fn read(self, span: Span) -> Request {
        Request {
            protocol: self.protocol,
            address: self.address.wrapping_add(span.module),
            span,
            write: None,
        }
    }

    /// Whether the request is for this device or one of its modules.
    pub fn owns(self, request: &Request) -> bool {
        self.read(request.span).address == request.address && self.protocol == request.protocol
    }
}

/// The requests that may still be answered, oldest first.
#[derive(Default)]
pub struct Unanswered {
    owed: Vec<Owed>,
    /// Replies that wait to be heard once more, since they could have been a neighbour's.
    repeats: Vec<Repeat>,
}

struct Owed {
    /// `None` if any device that speaks `protocol` may owe it.
    address: Option<u8>,
    protocol: Protocol,
    asked: Asked,
    sent: Instant,
    memory: Duration,
    /// It did get a reply, but that may have belonged to another request.
    got_a_reply: bool,
}

enum Asked {
    Request(Request),
    /// By the process that ran before this one. Any reply may be its reply, but it can do harm only if it looks like
    /// the reply to one of these requests.
    Like(Vec<Request>),
    /// The same, but it can do harm whatever it looks like.
    Anything,
}

struct Repeat {
    device: DeviceAddress,
    request: Request,
    reply: Reply,
    heard: usize,
    needed: usize,
    /// The reply before this one, to the same request, was different.
    has_changed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attribution {
    /// It answers this request, or an equal one that was sent at `asked` with no write since.
    Own { asked: Instant },
    /// It is from this device, but may answer a different request, which was sent at `asked`.
    MaybeEarlier { asked: Instant },
    /// It may be from another device. The same reply must come more often than the neighbours owe it.
    MaybeNeighbours,
}

/// How good a fence a read would be. Greater is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reach {
    /// How many of the device's unanswered requests its reply would show to be lost.
    pub settles: usize,
    pub clear_of_neighbours: bool,
}

impl Owed {
    fn is_from(&self, device: DeviceAddress) -> bool {
        self.address == Some(device.address) && self.protocol.is_like(device.protocol)
    }

    /// Whether a reply that fits `request` could be the one that is owed here.
    fn fits(&self, request: &Request, refusal: bool) -> bool {
        match &self.asked {
            Asked::Request(owed) => owed.shares_reply_with(request, refusal),
            Asked::Like(_) | Asked::Anything => self.protocol.is_like(request.protocol),
        }
    }

    /// Whether its reply could pass for that of `request`, although it asked for something else.
    fn may_mislead(&self, request: &Request, refusal: bool) -> bool {
        match &self.asked {
            Asked::Like(shapes) => shapes.iter().any(|shape| shape.shares_reply_with(request, refusal)),
            Asked::Request(_) | Asked::Anything => self.fits(request, refusal),
        }
    }

    /// `None` if it was the earlier process that asked.
    fn request(&self) -> Option<&Request> {
        if let Asked::Request(request) = &self.asked {
            Some(request)
        } else {
            None
        }
    }
}

impl Unanswered {
    /// The process before this one may have left the device a request whose reply looks like that of one of `reads`.
    pub fn expect_leftover(&mut self, device: DeviceAddress, reads: Vec<Request>, now: Instant) {
        self.add_leftover(Some(device.address), device.protocol, Asked::Like(reads), MEMORY, now);
    }

    /// The same where replies do not name their sender, so that it may be from any device that speaks `protocol`.
    pub fn expect_anonymous_leftover(&mut self, protocol: Protocol, now: Instant) {
        self.add_leftover(None, protocol, Asked::Anything, SHORT_MEMORY, now);
    }

    pub fn missed(&mut self, device: DeviceAddress, request: &Request, sent: Instant) {
        self.expire(sent);
        self.repeats.retain(|repeat| repeat.device != device);
        self.remember(device, request, sent, false);
    }

    /// Judges a reply that fits `request`, which went to `device` at `sent`.
    pub fn judge(&mut self, device: DeviceAddress, request: &Request, reply: &Reply, sent: Instant) -> Attribution {
        self.expire(sent);
        if self.owed.is_empty() {
            self.repeats.clear();
            return Attribution::Own { asked: sent };
        }
        let refusal = matches!(reply, Reply::Refused(_));
        let rivals = self.rivals(device, request, refusal);
        let neighbours = self.owed_by_neighbours(device, request, refusal, sent);
        if neighbours > 0 {
            return self.count_repeat(device, request, reply, neighbours + rivals, sent);
        }
        self.repeats.retain(|repeat| repeat.device != device);
        let Some(asked) = self.settle_first(device, request, refusal) else {
            self.owed.retain(|owed| !owed.is_from(device));
            return Attribution::Own { asked: sent };
        };
        self.remember(device, request, sent, true);
        if rivals == 0 {
            Attribution::Own { asked }
        } else {
            Attribution::MaybeEarlier { asked }
        }
    }

    /// Takes in a late reply that fits `request` and came outside an exchange of its own. If only one device can have
    /// sent it, returns when it was asked for at the earliest.
    pub fn heard_late(&mut self, request: &Request, refusal: bool) -> Option<Instant> {
        let mut fitting = self.owed.iter().filter(|owed| owed.fits(request, refusal));
        let first = fitting.next()?;
        let device = DeviceAddress {
            address: first.address?,
            protocol: first.protocol,
        };
        if !fitting.all(|owed| owed.is_from(device)) {
            return None;
        }
        self.settle_first(device, request, refusal)
    }

    /// How many replies the device may still owe.
    pub fn count(&self, device: DeviceAddress) -> usize {
        self.owed_by(device).count()
    }

    /// Whether the device's value changes too fast for the same reply to come twice.
    pub fn repeats_in_vain(&self, device: DeviceAddress) -> bool {
        self.repeats
            .iter()
            .any(|repeat| repeat.device == device && repeat.has_changed && repeat.heard == 1)
    }

    pub fn reach(&self, device: DeviceAddress, fence: &Request, now: Instant) -> Reach {
        Reach {
            settles: self.owed_by(device).take_while(|owed| !owed.fits(fence, false)).count(),
            clear_of_neighbours: self.owed_by_neighbours(device, fence, false, now) == 0,
        }
    }

    /// For a device that has no fence: gives up its requests after [`SHORT_MEMORY`].
    pub fn shorten_memory(&mut self, device: DeviceAddress, now: Instant) {
        for owed in self.owed.iter_mut().filter(|owed| owed.is_from(device)) {
            owed.memory = SHORT_MEMORY;
        }
        self.expire(now);
    }

    fn owed_by(&self, device: DeviceAddress) -> impl DoubleEndedIterator<Item = &Owed> {
        self.owed.iter().filter(move |owed| owed.is_from(device))
    }

    fn remember(&mut self, device: DeviceAddress, request: &Request, sent: Instant, got_a_reply: bool) {
        let DeviceAddress { address, protocol } = device;
        self.owed.push(Owed {
            address: Some(address),
            protocol,
            asked: Asked::Request(request.clone()),
            sent,
            memory: MEMORY,
            got_a_reply,
        });
    }

    fn add_leftover(&mut self, address: Option<u8>, protocol: Protocol, asked: Asked, memory: Duration, now: Instant) {
        let is_same =
            |owed: &Owed| owed.request().is_none() && owed.address == address && owed.protocol.is_like(protocol);
        self.owed.retain(|owed| !is_same(owed));
        // It is older than all of ours, also when a reload adds its device again.
        self.owed.insert(
            0,
            Owed {
                address,
                protocol,
                asked,
                sent: now,
                memory,
                got_a_reply: false,
            },
        );
    }

    fn expire(&mut self, now: Instant) {
        self.owed.retain(|owed| now < owed.sent + owed.memory);
    }

    /// How many replies the device owes that would pass for this request's, and would mean something else.
    fn rivals(&self, device: DeviceAddress, request: &Request, refusal: bool) -> usize {
        let mut written_since = request.changes_the_instrument();
        let is_rival = |owed: &&Owed| {
            let rival = owed.may_mislead(request, refusal) && (written_since || owed.request() != Some(request));
            written_since |= owed.request().is_none_or(Request::changes_the_instrument);
            rival
        };
        self.owed_by(device).rev().filter(is_rival).count()
    }

    /// How many replies other devices owe that would pass for this request's.
    fn owed_by_neighbours(&self, device: DeviceAddress, request: &Request, refusal: bool, now: Instant) -> usize {
        if device.protocol.replies_name_their_sender() {
            return 0;
        }
        let is_live = |owed: &&Owed| !owed.is_from(device) && now < owed.sent + SHORT_MEMORY;
        let fitting = || {
            self.owed
                .iter()
                .filter(is_live)
                .filter(|owed| owed.fits(request, refusal))
        };
        // A misses a reply, and B then gets one. If that was A's, B's own is still to come; if not, A's is. One reply is
        // out either way, so the requests that got a reply are not added to those that got none.
        let passed_on = || fitting().filter(|owed| owed.got_a_reply);
        let most_passed_on = passed_on().map(|one| passed_on().filter(|other| other.address == one.address).count());
        fitting()
            .filter(|owed| !owed.got_a_reply)
            .count()
            .max(most_passed_on.max().unwrap_or(0))
    }

    /// Gives a reply to the device's first request that it fits, and drops the requests before that.
    fn settle_first(&mut self, device: DeviceAddress, request: &Request, refusal: bool) -> Option<Instant> {
        let first = self
            .owed
            .iter()
            .position(|owed| owed.is_from(device) && owed.fits(request, refusal))?;
        let asked = self.owed[first].sent;
        self.owed
            .extract_if(..=first, |owed| owed.is_from(device))
            .for_each(drop);
        Some(asked)
    }

    /// Of more equal replies than others can have sent, one at least is the answer to this request.
    fn count_repeat(
        &mut self,
        device: DeviceAddress,
        request: &Request,
        reply: &Reply,
        others: usize,
        sent: Instant,
    ) -> Attribution {
        let earlier = self.repeats.extract_if(.., |repeat| repeat.device == device).next();
        let earlier = earlier.filter(|it| it.request == *request);
        let has_changed = earlier.as_ref().is_some_and(|it| it.reply != *reply);
        let mut repeat = earlier.filter(|_| !has_changed).unwrap_or_else(|| Repeat {
            device,
            request: request.clone(),
            reply: reply.clone(),
            heard: 0,
            needed: 0,
            has_changed,
        });
        repeat.heard += 1;
        repeat.needed = repeat.needed.max(others + 1);

        // If A owes one reply and B is asked three times, at most one of B's replies was A's, so at most one of B's own
        // is still to come. Only so many of B's requests stay open.
        let is_same = |owed: &Owed| owed.is_from(device) && owed.request() == Some(request);
        let is_repeat = |owed: &Owed| owed.got_a_reply && is_same(owed);
        if self.owed.iter().filter(|owed| is_repeat(owed)).count() >= others
            && let Some(oldest) = self.owed.iter().position(is_repeat)
        {
            self.owed.remove(oldest);
        }
        self.remember(device, request, sent, true);

        if repeat.heard < repeat.needed || request.changes_the_instrument() {
            self.repeats.push(repeat);
            return Attribution::MaybeNeighbours;
        }
        self.owed.retain(|owed| !owed.is_from(device) || is_same(owed));
        Attribution::Own {
            asked: self.owed_by(device).next().map_or(sent, |owed| owed.sent),
        }
    }
}
