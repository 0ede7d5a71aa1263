//! Stands in for the embedded broker in a build without the feature `broker`.

use std::net::SocketAddr;

use crate::cli::Failure;

pub enum Broker {}

impl Broker {
    pub fn start(port: Option<u16>) -> Result<Option<Self>, Failure> {
        match port {
            None => Ok(None),
            Some(_) => Err(Failure::new(
                "this build has no broker; pass --mqtt URL, or build with --features broker",
            )),
        }
    }

    pub fn address(&self) -> SocketAddr {
        match *self {}
    }
}
