//! The sockets of one SIP port, and of one media stream.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};

use socket2::{Domain, Protocol, Socket, Type};

/// How often the system is asked for a port before giving up.
const PORT_TRIES: usize = 1000;
const ESP: i32 = 50;

/// Of each eight ports, the first four are for media: RTP and RTCP of the voice, and of video or text. SIP takes the
/// others, so that it never gets a port that media is still sent to.
pub fn is_sip_port(port: u16) -> bool {
    port % 8 >= 4
}

/// An even port for RTP, the next for RTCP (RFC 3550 clause 11), and the next two even ones for text and video.
pub struct MediaPorts {
    pub rtp: UdpSocket,
    pub rtcp: UdpSocket,
    further: [UdpSocket; 2],
}

impl MediaPorts {
    pub fn bind(ip: IpAddr) -> io::Result<Self> {
        let following = |rtp: SocketAddr| {
            let bind = |step| UdpSocket::bind((ip, rtp.port() + step)).ok();
            if rtp.port().is_multiple_of(8) { Some((bind(1)?, [bind(2)?, bind(4)?])) } else { None }
        };
        fresh_port(ip, following).map(|(rtp, (rtcp, further))| Self { rtp, rtcp, further })
    }

    /// The two of the voice.
    pub fn voice(&self) -> io::Result<(UdpSocket, UdpSocket)> {
        Ok((self.rtp.try_clone()?, self.rtcp.try_clone()?))
    }

    /// The socket of a further stream.
    pub fn further(&self, port: u16) -> io::Result<UdpSocket> {
        let own = self.further.iter().find(|socket| socket.local_addr().is_ok_and(|own| own.port() == port));
        own.ok_or_else(|| io::Error::other("the call has more than two streams beside the voice"))?.try_clone()
    }
}

/// A UDP socket on a fresh port that `fits` approves.
fn fresh_port<T>(ip: IpAddr, mut fits: impl FnMut(SocketAddr) -> Option<T>) -> io::Result<(UdpSocket, T)> {
    for _ in 0..PORT_TRIES {
        let socket = UdpSocket::bind((ip, 0))?;
        if let Some(found) = fits(socket.local_addr()?) {
            return Ok((socket, found));
        }
    }
    Err(io::Error::other("no unused port is left"))
}

/// A TCP socket. With `is_shared`, one port can both listen and open connections.
pub(super) fn stream_socket(address: SocketAddr, is_shared: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    #[cfg(unix)]
    socket.set_reuse_address(true).and_then(|()| socket.set_reuse_port(is_shared))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into()).map(|()| socket)
}

fn listener(address: SocketAddr, is_shared: bool) -> io::Result<TcpListener> {
    stream_socket(address, is_shared).and_then(|socket| socket.listen(128).map(|()| socket.into()))
}

/// A raw socket for ESP. It is read and written as one for UDP is.
pub fn raw_socket(ip: IpAddr) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(ip, 0);
    let socket = Socket::new(Domain::for_address(address), Type::RAW, Some(Protocol::from(ESP))).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => io::Error::other(
            "IPsec needs CAP_NET_RAW: run as root, or give it once by `sudo setcap cap_net_raw+ep $(command -v imsos)`",
        ),
        _ => error,
    })?;
    socket.bind(&address.into()).map(|()| socket.into())
}

pub struct Sockets {
    pub local: SocketAddr,
    pub(super) udp: UdpSocket,
    pub(super) tcp: TcpListener,
    pub(super) ipsec: Option<IpsecSockets>,
}

pub(super) struct IpsecSockets {
    /// Sends and receives ESP.
    pub raw: UdpSocket,
    /// Receives what comes to the protected server port without ESP.
    pub protected: UdpSocket,
}

impl Sockets {
    /// Listens on UDP and TCP. With port 0 it takes a fresh one that `fits` approves.
    pub fn bind(address: SocketAddr, fits: impl Fn(u16) -> bool) -> io::Result<Self> {
        let (udp, tcp) = match address.port() {
            0 => fresh_port(address.ip(), |bound| if fits(bound.port()) { listener(bound, true).ok() } else { None })?,
            _ => (UdpSocket::bind(address)?, listener(address, false)?),
        };
        Self::of(udp, tcp)
    }

    /// Listens on a given port, from which TCP connections can be opened as well.
    pub fn bind_client(address: SocketAddr) -> io::Result<Self> {
        Self::of(UdpSocket::bind(address)?, listener(address, true)?)
    }

    fn of(udp: UdpSocket, tcp: TcpListener) -> io::Result<Self> {
        // A burst must not be lost in our own buffer. The system may grant less.
        let _ = socket2::SockRef::from(&udp).set_recv_buffer_size(4 << 20);
        Ok(Self { local: udp.local_addr()?, udp, tcp, ipsec: None })
    }

    /// Makes ready for IPsec on this address, and returns the protected server port.
    pub fn protect(&mut self, ip: IpAddr) -> io::Result<u16> {
        let raw = raw_socket(ip)?;
        let (protected, port) = fresh_port(ip, |bound| is_sip_port(bound.port()).then_some(bound.port()))?;
        self.ipsec = Some(IpsecSockets { raw, protected });
        Ok(port)
    }
}
