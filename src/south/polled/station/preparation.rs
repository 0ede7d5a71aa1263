//! Requests that need another frame first, such as one that selects a page. The dialect says which do.

use crate::south::polled::turn::{Answer, Purpose, Turn};
use crate::south::protocol::{Reply, Request};

/// What has been prepared and not yet used.
#[derive(Default)]
pub struct Preparations {
    /// The device's last frame. The request that it prepares must follow at once.
    pinned: Option<Pinned>,
    /// A broadcast has prepared a read that is still to come.
    has_heard_broadcast: bool,
}

struct Pinned {
    preparation: Request,
    purpose: Purpose,
    /// The request that it prepares is under way.
    is_in_use: bool,
}

impl Preparations {
    /// The purpose that must get the very next frame.
    pub fn pinned(&self) -> Option<Purpose> {
        self.pinned
            .as_ref()
            .filter(|pinned| !pinned.is_in_use)
            .map(|pinned| pinned.purpose)
    }

    /// A turn begins, whose request needs this preparation. Returns that again if it has not been sent yet.
    pub fn begin(&mut self, needed: Option<Request>) -> Option<Request> {
        let pinned = self
            .pinned
            .take()
            .filter(|pinned| !pinned.is_in_use && Some(&pinned.preparation) == needed.as_ref());
        self.pinned = pinned.map(|pinned| Pinned {
            is_in_use: true,
            ..pinned
        });
        needed.filter(|needed| {
            if needed.is_broadcast() {
                !self.has_heard_broadcast
            } else {
                self.pinned.is_none()
            }
        })
    }

    /// A turn has ended. `was_prepared` says that its request was one that needs a preparation.
    pub fn end(&mut self, turn: &Turn, answer: &Answer, was_prepared: bool) {
        self.has_heard_broadcast &= matches!(answer, Answer::Reply(_)) && !was_prepared;
        self.pinned = match answer {
            Answer::Reply(Reply::Done) if turn.prepares.is_some() => Some(Pinned {
                preparation: turn.request.clone(),
                purpose: turn.purpose,
                is_in_use: false,
            }),
            // The read is repeated as it is, so that its replies can be compared.
            Answer::Inconclusive(_) if turn.write().is_none() => self.pinned.take().map(|pinned| Pinned {
                is_in_use: false,
                ..pinned
            }),
            Answer::Reply(_) | Answer::Doubtful | Answer::Inconclusive(_) | Answer::Missed(_) => None,
        };
    }

    pub fn heard_broadcast(&mut self) {
        self.has_heard_broadcast = true;
    }
}
