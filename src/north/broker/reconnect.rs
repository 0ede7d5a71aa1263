//! When to connect again, and what to tell the log about it.

use std::time::Duration;

use tracing::{error, info, warn};

use super::ConnectionError;
use crate::model::Backoff;

/// After a connection is lost, unless another gateway may have caused that.
const QUICK_PAUSE: Duration = Duration::from_millis(250);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// A gateway with the same client id would reconnect within `MAX_PAUSE`. So if a connection lasts this long, there is none.
const STABLE_TIME: Duration = Duration::from_secs(30);

/// A broker disconnects a client when another connects with its id. This many times in a row point to that cause.
const DUPLICATE_ID_EVICTIONS: u32 = 3;

pub struct Reconnect {
    broker: String,
    client_id: String,
    /// For attempts that fail.
    failure_backoff: Backoff,
    /// Connections in a row that the broker accepted at the first attempt and soon closed.
    evictions: u32,
    eviction_backoff: Backoff,
    /// The last cause that the log was given.
    logged_cause: Option<String>,
}

impl Reconnect {
    pub fn new(broker: String, client_id: String) -> Self {
        let backoff = Backoff::new(FIRST_PAUSE, MAX_PAUSE);
        Self {
            broker,
            client_id,
            failure_backoff: backoff,
            evictions: 0,
            eviction_backoff: backoff,
            logged_cause: None,
        }
    }

    pub fn connected(&mut self) {
        if self.evictions < DUPLICATE_ID_EVICTIONS {
            info!("connected to the MQTT broker at {}", self.broker);
        }
        self.failure_backoff.reset();
        self.logged_cause = None;
    }

    /// The pause after an attempt that failed.
    pub fn failed(&mut self, error: &ConnectionError) -> Duration {
        let cause = error.to_string();
        if self.logged_cause.as_ref() != Some(&cause) {
            let hint = if matches!(error, ConnectionError::Closed) {
                "; check the scheme and port in mqtt.url"
            } else {
                ""
            };
            warn!(
                "cannot connect to the MQTT broker at {}, and will keep trying: {cause}{hint}",
                self.broker
            );
            self.logged_cause = Some(cause);
        }
        self.forget_evictions();
        with_jitter(self.failure_backoff.next_pause())
    }

    /// The pause after a connection that broke.
    pub fn lost(&mut self, error: &ConnectionError, lasted: Duration) -> Duration {
        let evicted = matches!(error, ConnectionError::Closed) && lasted < STABLE_TIME;
        let pause = if evicted {
            self.evictions = self.evictions.saturating_add(1);
            self.eviction_backoff.next_pause()
        } else {
            self.forget_evictions();
            QUICK_PAUSE
        };
        if self.evictions < DUPLICATE_ID_EVICTIONS {
            warn!("lost the MQTT broker at {}: {error}", self.broker);
        } else if self.evictions == DUPLICATE_ID_EVICTIONS {
            error!(
                "the MQTT broker at {} keeps closing connections that it has just accepted: most likely another \
                 gateway has the same id, and so the same client id {}; give each its own gateway.id. If there is \
                 none, the broker's log has the cause",
                self.broker, self.client_id
            );
        }
        with_jitter(pause)
    }

    fn forget_evictions(&mut self) {
        self.evictions = 0;
        self.eviction_backoff.reset();
    }
}

/// Shortens a pause a little at random, so that a site's gateways do not all return in the same instant.
fn with_jitter(pause: Duration) -> Duration {
    pause - pause * (getrandom::u32().unwrap_or(0) % 200) / 1000
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_to_ten_seconds_and_start_over_after_a_steady_connection() {
        let mut reconnect = Reconnect::new(String::new(), String::new());
        let pauses: Vec<_> = (0..100).map(|_| reconnect.failed(&ConnectionError::Timeout)).collect();
        assert!(
            pauses[0] < Duration::from_secs(1) && pauses[..5].is_sorted(),
            "{pauses:?}"
        );
        assert!(
            pauses[6..]
                .iter()
                .all(|pause| (Duration::from_secs(8)..=MAX_PAUSE).contains(pause))
        );
        reconnect.connected();
        assert!(reconnect.lost(&ConnectionError::Closed, STABLE_TIME) <= QUICK_PAUSE);
    }

    #[test]
    fn a_broker_that_keeps_restarting_is_not_taken_for_a_duplicate_id() {
        let mut reconnect = Reconnect::new(String::new(), String::new());
        for _ in 0..5 {
            reconnect.connected();
            reconnect.lost(&ConnectionError::Closed, Duration::from_secs(1));
            assert_eq!(reconnect.evictions, 1);
            reconnect.failed(&ConnectionError::Closed);
        }
    }
}
