//! A TCP endpoint has no lock, but the kernel's tables show whether a program on this machine is connected to it.

use std::fs;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use crate::config::Endpoint;

const ESTABLISHED: &str = "01";

pub fn refuse_if_connected(endpoint: &Endpoint) -> Result<(), String> {
    let (Endpoint::Tcp(name) | Endpoint::SerialServer(name)) = endpoint else {
        return Ok(());
    };
    // A name that cannot be resolved is reported on connecting.
    let addresses: Vec<SocketAddr> = name.to_socket_addrs().into_iter().flatten().collect();
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(|path| fs::read_to_string(path).unwrap_or_default());
    if tables
        .iter()
        .flat_map(|table| table.lines())
        .filter_map(peer)
        .any(|peer| addresses.contains(&peer))
    {
        return Err(format!(
            "{endpoint} is in use; another tagwire or another program on this machine is connected to it"
        ));
    }
    Ok(())
}

/// The far end of an established connection. The kernel prints each 32 bits of an address as a native number.
fn peer(row: &str) -> Option<SocketAddr> {
    let mut columns = row.split_whitespace().skip(2);
    let (digits, port) = columns
        .next()?
        .split_once(':')
        .filter(|_| columns.next() == Some(ESTABLISHED))?;
    let word = |digits: &[u8]| {
        u32::from_str_radix(str::from_utf8(digits).ok()?, 16)
            .ok()
            .map(u32::to_ne_bytes)
    };
    let bytes = digits
        .as_bytes()
        .chunks(8)
        .map(word)
        .collect::<Option<Vec<_>>>()?
        .concat();
    let v4 = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
    let address = v4
        .or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from))
        .ok()?;
    Some(SocketAddr::new(
        address.to_canonical(),
        u16::from_str_radix(port, 16).ok()?,
    ))
}
