//! Recognising a reply that may be a copy of the one before it. Radio modems and serial servers repeat frames.

use std::time::Instant;

use super::LateReply;
use crate::south::protocol::{Reply, ReplySearch, Request};

/// The last reply from each address.
#[derive(Default)]
pub struct LastReplies(Vec<LastReply>);

struct LastReply {
    request: Request,
    frame: Vec<u8>,
    /// It may itself have been a copy, and then the true reply is still to come.
    was_a_copy: bool,
}

impl LastReplies {
    pub fn contains(&self, frame: &[u8]) -> bool {
        self.0.iter().any(|last| last.frame == frame)
    }

    /// Whether `frame`, which fits `request`, could be a repeated or displaced reply to a different request.
    pub fn may_be_anothers(&self, request: &Request, frame: &[u8]) -> bool {
        self.0.iter().any(|last| {
            let same_device = last.request.address == request.address;
            let may_follow_a_copy = last.was_a_copy && same_device && last.frame.len() == frame.len();
            !(same_device && last.request.span == request.span) && (last.frame == frame || may_follow_a_copy)
        })
    }

    /// Looks in stray `bytes` for a second reply to a request that has had one.
    pub fn find_second_reply(&self, bytes: &[u8], now: Instant) -> Option<LateReply> {
        self.0.iter().find_map(|LastReply { request, .. }| {
            let ReplySearch::Found(_, reply) = request.find_reply(bytes) else {
                return None;
            };
            let is_refusal = matches!(reply, Reply::Refused(_));
            Some(LateReply {
                request: request.clone(),
                sent: now,
                is_refusal,
                is_a_copy: true,
                is_from_the_device: true,
            })
        })
    }

    pub fn remember(&mut self, request: &Request, frame: &[u8]) {
        let was_a_copy = self.contains(frame);
        match self.0.iter_mut().find(|last| last.request.address == request.address) {
            Some(last) => {
                last.request.clone_from(request);
                last.was_a_copy = was_a_copy;
                frame.clone_into(&mut last.frame);
            }
            None => self.0.push(LastReply {
                request: request.clone(),
                frame: frame.to_vec(),
                was_a_copy,
            }),
        }
    }
}
