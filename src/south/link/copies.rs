//! Recognising a reply that may be a copy of the one before it. Radio modems and serial servers repeat frames.

use crate::model::Span;
use crate::south::protocol::Request;

/// The last reply from each address.
#[derive(Default)]
pub struct LastReplies(Vec<LastReply>);

struct LastReply {
    address: u8,
    span: Span,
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
        let mut others = self.0.iter().filter(|last| (last.address, last.span) != (request.address, request.span));
        others.any(|last| {
            last.frame == frame || last.was_a_copy && last.address == request.address && last.frame.len() == frame.len()
        })
    }

    pub fn remember(&mut self, request: &Request, frame: &[u8]) {
        let (address, span, was_a_copy) = (request.address, request.span, self.contains(frame));
        match self.0.iter_mut().find(|last| last.address == address) {
            Some(last) => {
                last.span = span;
                last.was_a_copy = was_a_copy;
                frame.clone_into(&mut last.frame);
            }
            None => self.0.push(LastReply { address, span, frame: frame.to_vec(), was_a_copy }),
        }
    }
}
