//! Shares the limit on open files among the buses, the HTTP clients and the database, so that none starves another.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::services::MAX_CONNECTIONS;

/// For the database, the broker, name lookups, the files that a reload reads, and the runtimes.
const RESERVED: usize = 48;
const MIN_HTTP_CONNECTIONS: usize = 16;

/// The HTTP clients' share is fixed at the start, because a reload cannot take back what they already hold.
#[derive(Clone, Copy, Debug)]
pub struct OpenFiles {
    pub http_connections: usize,
}

impl OpenFiles {
    /// Fails if the limit is too low for this many buses.
    pub fn share(buses: usize) -> Result<Self, String> {
        let limit = raise_limit();
        let spare = limit.saturating_sub(RESERVED + buses);
        // A quarter is left for buses that a reload adds.
        let http_connections = (spare - spare / 4).clamp(MIN_HTTP_CONNECTIONS, MAX_CONNECTIONS);
        let shares = Self { http_connections };
        shares.check(buses)?;
        if http_connections < MAX_CONNECTIONS {
            tracing::warn!(
                "the limit on open files is {limit}, which leaves {http_connections} connections for HTTP; \
                 for more, raise LimitNOFILE in the service, or ulimit -n"
            );
        }
        Ok(shares)
    }

    /// Whether this many buses fit beside the other shares. Each has one port or socket.
    pub fn check(self, buses: usize) -> Result<(), String> {
        let (needed, limit) = (RESERVED + self.http_connections + buses, raise_limit());
        if needed <= limit {
            return Ok(());
        }
        Err(format!(
            "the limit on open files is {limit}, but {needed} are needed: {buses} for the buses, {} for HTTP and \
             {RESERVED} for the rest; raise LimitNOFILE in the service, or ulimit -n, and start tagwire again",
            self.http_connections
        ))
    }
}

/// Raises the soft limit to the hard one, and returns the limit that is then in force.
fn raise_limit() -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else {
        return usize::MAX;
    };
    let is_raised = soft < hard && setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok();
    usize::try_from(if is_raised { hard } else { soft }).unwrap_or(usize::MAX)
}
