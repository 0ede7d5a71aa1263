//! When to connect again, and what to tell the log about it.

use std::time::Duration;

use tracing::{error, info, warn};

use super::link::LinkError;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// A rival comes back within `MAX_PAUSE`, so a connection that lasts this long had none.
const STEADY: Duration = Duration::from_secs(30);

/// A broker throws a client out when another connects with its id. So many times in a row are no accident.
const EVICTIONS_BY_A_RIVAL: u32 = 3;

pub struct Retry {
    broker: String,
    client_id: String,
    /// Attempts since the last connection.
    failures: u32,
    /// Connections in a row that the broker accepted at the first attempt and soon closed.
    evictions: u32,
    /// The last cause that the log was given.
    told: Option<String>,
}

impl Retry {
    pub fn new(broker: String, client_id: String) -> Self {
        Self { broker, client_id, failures: 0, evictions: 0, told: None }
    }

    pub fn connected(&mut self) {
        if self.evictions < EVICTIONS_BY_A_RIVAL {
            info!("connected to the MQTT broker at {}", self.broker);
        }
        (self.failures, self.told) = (0, None);
    }

    /// The pause after an attempt that failed.
    pub fn failed(&mut self, error: &LinkError) -> Duration {
        let cause = error.to_string();
        if self.told.as_ref() != Some(&cause) {
            let hint = if matches!(error, LinkError::Closed) { "; check the scheme and port in mqtt.url" } else { "" };
            warn!("cannot connect to the MQTT broker at {}, and will keep trying: {cause}{hint}", self.broker);
            self.told = Some(cause);
        }
        self.evictions = 0;
        self.failures = self.failures.saturating_add(1);
        pause(self.failures)
    }

    /// The pause after a connection that broke.
    pub fn lost(&mut self, error: &LinkError, lasted: Duration) -> Duration {
        let evicted = matches!(error, LinkError::Closed) && lasted < STEADY;
        self.evictions = if evicted { self.evictions.saturating_add(1) } else { 0 };
        if self.evictions < EVICTIONS_BY_A_RIVAL {
            warn!("lost the MQTT broker at {}: {error}", self.broker);
        } else if self.evictions == EVICTIONS_BY_A_RIVAL {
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
fn pause(setbacks: u32) -> Duration {
    let full = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(setbacks)).min(MAX_PAUSE);
    full - full * (getrandom::u32().unwrap_or(0) % 200) / 1000
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_to_ten_seconds_and_start_over_after_a_steady_connection() {
        let mut retry = Retry::new(String::new(), String::new());
        let pauses: Vec<_> = (0..100).map(|_| retry.failed(&LinkError::Silent)).collect();
        assert!(pauses[0] < Duration::from_secs(1) && pauses[..5].is_sorted(), "{pauses:?}");
        assert!(pauses[6..].iter().all(|pause| (Duration::from_secs(8)..=MAX_PAUSE).contains(pause)));
        retry.connected();
        assert!(retry.lost(&LinkError::Closed, STEADY) <= FIRST_PAUSE);
    }

    #[test]
    fn a_broker_that_keeps_restarting_is_not_taken_for_a_rival() {
        let mut retry = Retry::new(String::new(), String::new());
        for _ in 0..5 {
            retry.connected();
            retry.lost(&LinkError::Closed, Duration::from_secs(1));
            assert_eq!(retry.evictions, 1);
            retry.failed(&LinkError::Closed);
        }
    }
}
