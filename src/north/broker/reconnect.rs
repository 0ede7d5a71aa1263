//! When to connect again, and what to tell the log about it.

use std::time::Duration;

use tracing::{error, info, warn};

use super::ConnectionError;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// A gateway with the same client id would reconnect within `MAX_PAUSE`. So if a connection lasts this long, there is none.
const STABLE_TIME: Duration = Duration::from_secs(30);

/// A broker disconnects a client when another connects with its id. This many times in a row point to that cause.
const DUPLICATE_ID_EVICTIONS: u32 = 3;

pub struct Reconnect {
    broker: String,
    client_id: String,
    /// Attempts since the last connection.
    failures: u32,
    /// Connections in a row that the broker accepted at the first attempt and soon closed.
    evictions: u32,
    /// The last cause that the log was given.
    logged_cause: Option<String>,
}

impl Reconnect {
    pub fn new(broker: String, client_id: String) -> Self {
        Self { broker, client_id, failures: 0, evictions: 0, logged_cause: None }
    }

    pub fn connected(&mut self) {
        if self.evictions < DUPLICATE_ID_EVICTIONS {
            info!("connected to the MQTT broker at {}", self.broker);
        }
        self.failures = 0;
        self.logged_cause = None;
    }

    /// The pause after an attempt that failed.
    pub fn failed(&mut self, error: &ConnectionError) -> Duration {
        let cause = error.to_string();
        if self.logged_cause.as_ref() != Some(&cause) {
            let hint =
                if matches!(error, ConnectionError::Closed) { "; check the scheme and port in mqtt.url" } else { "" };
            warn!("cannot connect to the MQTT broker at {}, and will keep trying: {cause}{hint}", self.broker);
            self.logged_cause = Some(cause);
        }
        self.evictions = 0;
        self.failures = self.failures.saturating_add(1);
        pause(self.failures)
    }

    /// The pause after a connection that broke.
    pub fn lost(&mut self, error: &ConnectionError, lasted: Duration) -> Duration {
        let evicted = matches!(error, ConnectionError::Closed) && lasted < STABLE_TIME;
        self.evictions = if evicted { self.evictions.saturating_add(1) } else { 0 };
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
        pause(self.evictions)
    }
}

/// Shortened a little at random, so that a site's gateways do not all return in the same instant.
fn pause(failures: u32) -> Duration {
    let full = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(failures)).min(MAX_PAUSE);
    full - full * (getrandom::u32().unwrap_or(0) % 200) / 1000
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_to_ten_seconds_and_start_over_after_a_steady_connection() {
        let mut reconnect = Reconnect::new(String::new(), String::new());
        let pauses: Vec<_> = (0..100).map(|_| reconnect.failed(&ConnectionError::Timeout)).collect();
        assert!(pauses[0] < Duration::from_secs(1) && pauses[..5].is_sorted(), "{pauses:?}");
        assert!(pauses[6..].iter().all(|pause| (Duration::from_secs(8)..=MAX_PAUSE).contains(pause)));
        reconnect.connected();
        assert!(reconnect.lost(&ConnectionError::Closed, STABLE_TIME) <= FIRST_PAUSE);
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
