//! Ports for a lab file to name.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::ops::Range;

use crate::stack::Sockets;

/// These and their markers lie below the ports that the system hands out by itself.
const PORTS: Range<u16> = 10_000..21_000;
/// How far a port's marker lies above it.
const TO_MARKER: u16 = PORTS.end - PORTS.start;

/// A port that is left free for a run to bind. While this exists, no other reference target on the machine picks it.
pub(super) struct ReservedPort {
    pub address: SocketAddr,
    _marker: TcpListener,
}

impl ReservedPort {
    pub fn pick(ip: IpAddr) -> io::Result<Self> {
        let mut reserved = (0..1000).filter_map(|_| Self::reserve(SocketAddr::new(ip, fastrand::u16(PORTS))).ok());
        reserved.next().ok_or_else(|| io::Error::other("no port is free"))
    }

    fn reserve(address: SocketAddr) -> io::Result<Self> {
        let marker = TcpListener::bind((address.ip(), address.port() + TO_MARKER))?;
        Sockets::bind(address, |_| true)?;
        Ok(Self { address, _marker: marker })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_port_is_free_to_bind_but_is_not_reserved_twice() {
        let reserved = ReservedPort::pick([127, 0, 0, 1].into()).unwrap();
        assert!(ReservedPort::reserve(reserved.address).is_err());
        assert!(Sockets::bind(reserved.address, |_| true).is_ok());
    }
}
