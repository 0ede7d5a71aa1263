//! `set` messages on their way into the write queue, in the order in which they came.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;
use tracing::warn;

use super::link::Message;
use crate::model::RefusalKind;
use crate::writes::{LONGEST_BODY, WriteRequest, Writes};

/// A message that a stalled network or process may have held up for longer was sent while the gateway was away.
const OLDEST: Duration = Duration::from_secs(5);

const CAPACITY: usize = 4096;

pub struct Commands {
    queue: mpsc::Sender<(WriteRequest, Instant)>,
    told_of_retained: bool,
    overflowing: bool,
}

impl Commands {
    pub fn start(writes: Writes) -> Self {
        let (queue, mut requests) = mpsc::channel::<(WriteRequest, Instant)>(CAPACITY);
        tokio::spawn(async move {
            while let Some((mut request, sent_after)) = requests.recv().await {
                if sent_after.elapsed() > OLDEST {
                    request.barred.get_or_insert(RefusalKind::Unavailable.because(
                        "the message may have been held up for more than 5s on its way from the broker; send it again",
                    ));
                }
                // The outcome comes back as a notice, a refusal too.
                let _ = writes.submit(request).await;
            }
        });
        Self { queue, told_of_retained: false, overflowing: false }
    }

    /// The broker is known to have passed `message` on after `sent_after`.
    pub fn take(&mut self, device: &str, tag: &str, message: &Message, sent_after: Instant) {
        if message.payload.as_ref().is_some_and(|payload| payload.is_empty()) {
            return;
        }
        if message.retained {
            if !std::mem::replace(&mut self.told_of_retained, true) {
                let topic = &message.topic;
                warn!("ignoring the retained message on {topic:?}, and any like it; publish writes without retain");
            }
            return;
        }
        let body = message.payload.as_ref().filter(|payload| payload.len() <= LONGEST_BODY);
        let too_large = || format!("the message is larger than {LONGEST_BODY} bytes; send only the value");
        let request = WriteRequest {
            device: device.to_owned(),
            tag: tag.to_owned(),
            source: "mqtt".to_owned(),
            body: body.map(|body| body.to_vec()).unwrap_or_default(),
            ttl: None,
            idempotency_key: None,
            barred: body.is_none().then(|| RefusalKind::Invalid.because(too_large())),
        };
        self.overflowing &= self.queue.capacity() < CAPACITY;
        if self.queue.try_send((request, sent_after)).is_err() && !std::mem::replace(&mut self.overflowing, true) {
            warn!("more than {CAPACITY} MQTT writes are waiting to be checked, so further ones are dropped");
        }
    }
}
