//! The far end of a connection: a serial server, a TCP gateway, or a device's own TCP stack. It queues requests and
//! passes them on in order. What it has accepted outlives the connection.

use std::collections::VecDeque;
use std::time::Duration;

use super::{ConnectionId, Line, LineEvent, Request};
use crate::sim::simulator::bounds::MAX_REQUEST_DELAY;
use crate::sim::simulator::faults::Fault;
use crate::sim::simulator::millis;
use crate::sim::simulator::scene::Scene;

#[derive(Default)]
pub struct Relay {
    queue: VecDeque<Waiting>,
    busy_until: Duration,
}

struct Waiting {
    request: Request,
    not_before: Duration,
    /// It is thrown away if its turn has not come by then.
    not_after: Duration,
}

impl Relay {
    /// A reply has reached the gateway over this connection.
    pub fn note_progress(&mut self, connection: ConnectionId, now: Duration) {
        for waiting in &mut self.queue {
            if waiting.request.connection == connection && waiting.not_after >= now {
                waiting.not_after = now + MAX_REQUEST_DELAY;
            }
        }
    }
}

impl Line {
    pub(super) fn accept(&mut self, mut request: Request, scene: &mut Scene) {
        let mut delay = self.wiring().latency;
        if request.fault == Some(Fault::RequestDelayed) {
            delay = scene
                .fault_length(millis(150), MAX_REQUEST_DELAY - millis(1))
                .max(delay);
            scene.strike(Fault::RequestDelayed, &self.wiring().name, || format!("by {delay:?}"));
        }
        request.accepted_at = scene.now;
        let (not_before, not_after) = (scene.now + delay, scene.now + MAX_REQUEST_DELAY);
        self.relay.queue.push_back(Waiting {
            request,
            not_before,
            not_after,
        });
        self.at(not_before, LineEvent::RelayWakes, scene);
    }

    pub(super) fn pass_requests_on(&mut self, scene: &mut Scene) {
        while self.relay.busy_until <= scene.now
            && let Some(next) = self.relay.queue.pop_front_if(|next| next.not_before <= scene.now)
        {
            if scene.now < next.not_after {
                self.relay.busy_until = self.put_on_wire(next.request, scene);
            }
        }
        if !self.relay.queue.is_empty() && self.relay.busy_until > scene.now {
            self.at(self.relay.busy_until, LineEvent::RelayWakes, scene);
        }
    }
}
