//! A media relay for one call. The voice passes through it, so that the PSAP need not be told when the access changes.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use crate::reference::ims::sdp_edits::misdirected;
use crate::sip::sdp::Sdp;
use crate::stack::MediaPorts;

/// The relay's port towards one end of the call, and where that end takes its voice.
struct Side {
    socket: UdpSocket,
    port: u16,
    end: Cell<Option<SocketAddr>>,
    /// The payload type that this end is sent, if not that of the other.
    payload_type: Cell<Option<u8>>,
}

impl Side {
    fn bind(ip: IpAddr) -> io::Result<Rc<Self>> {
        let socket = MediaPorts::bind(ip)?.rtp;
        socket.set_nonblocking(true)?;
        Ok(Rc::new(Self {
            port: socket.local_addr()?.port(),
            socket: UdpSocket::from_std(socket)?,
            end: Cell::new(None),
            payload_type: Cell::new(None),
        }))
    }

    fn learn(&self, description: &str) {
        self.end.set(Sdp::parse(description.as_bytes()).audio().and_then(|audio| audio.address()));
    }
}

async fn carry(from: Rc<Side>, to: Rc<Side>) {
    let mut buffer = [0; 2048];
    while let Ok(length) = from.socket.recv(&mut buffer).await {
        if let Some(payload_type) = to.payload_type.get() {
            buffer[1] = buffer[1] & 0x80 | payload_type;
        }
        if let Some(end) = to.end.get().filter(|end| end.ip().is_loopback()) {
            // A packet that cannot be sent is lost.
            let _ = to.socket.send_to(&buffer[..length], end).await;
        }
    }
}

/// Runs until it is dropped.
pub struct Relay {
    ip: IpAddr,
    access: Rc<Side>,
    psap: Rc<Side>,
    _tasks: JoinSet<()>,
}

impl Relay {
    pub fn start(ip: IpAddr) -> io::Result<Self> {
        let (access, psap, mut tasks) = (Side::bind(ip)?, Side::bind(ip)?, JoinSet::new());
        tasks.spawn_local(carry(access.clone(), psap.clone()));
        tasks.spawn_local(carry(psap.clone(), access.clone()));
        Ok(Self { ip, access, psap, _tasks: tasks })
    }

    pub fn set_payload_types(&self, access: u8, psap: u8) {
        self.access.payload_type.set(Some(access));
        self.psap.payload_type.set(Some(psap));
    }

    fn through(&self, side: &Side, description: &str) -> String {
        let host = Sdp::parse(description.as_bytes()).audio().and_then(|audio| audio.host).unwrap_or("");
        let connection = |host: &str| format!("c=IN {} {host}\r", if self.ip.is_ipv4() { "IP4" } else { "IP6" });
        misdirected(&description.replace(&connection(host), &connection(&self.ip.to_string())), side.port)
    }

    /// Takes a description from the access side, and returns what the PSAP is told.
    pub fn towards_psap(&self, description: &str) -> String {
        self.access.learn(description);
        self.through(&self.psap, description)
    }

    pub fn towards_access(&self, description: &str) -> String {
        self.psap.learn(description);
        self.through(&self.access, description)
    }
}
