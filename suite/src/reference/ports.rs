//! Ports for a lab file to name.

use std::io;
use std::net::{IpAddr, SocketAddr};

use crate::stack::Sockets;

/// Ports that are free now, and lie below those that the system hands out by itself.
pub(super) fn free_ports<const N: usize>(ip: IpAddr) -> io::Result<[SocketAddr; N]> {
    let held: Vec<_> = (0..1000)
        .filter_map(|_| Sockets::bind(SocketAddr::new(ip, fastrand::u16(10_000..32_000)), |_| true).ok())
        .take(N)
        .collect();
    let addresses: Vec<_> = held.iter().map(|sockets| sockets.local).collect();
    addresses.try_into().map_err(|_| io::Error::other("no port is free"))
}
