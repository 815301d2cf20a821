//! The reference IMS: P-CSCF, S-CSCF and E-CSCF as one stateful proxy.

mod fault;
mod forward;
mod policy;
mod proxy;
mod registrar;

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Instant;

pub use fault::Fault;
use proxy::Proxy;

use super::free_ports;
use crate::lab::Lab;
use crate::stack::{Node, Tap};
use crate::trace::Party;

/// What every part of the core knows.
struct Setting {
    /// The core's policy is what its own lab file declares.
    lab: Lab,
    address: SocketAddr,
    psap: SocketAddr,
    fault: Option<Fault>,
}

impl Setting {
    fn has(&self, fault: Fault) -> bool {
        self.fault == Some(fault)
    }

    /// The P-CSCF's entry in Path.
    fn path(&self) -> String {
        format!("<sip:term@{};lr>", self.address)
    }

    fn sip_identity(&self) -> String {
        format!("<sip:{}@{}>", self.lab.subscriber.msisdn, self.lab.domain)
    }

    fn tel_identity(&self) -> String {
        format!("<tel:{}>", self.lab.subscriber.msisdn)
    }
}

/// Serves until it is dropped.
pub struct Core {
    /// The lab file that reaches it.
    pub lab_file: String,
    pub lab: Lab,
    pub address: SocketAddr,
    _proxy: Node<Proxy>,
}

impl Core {
    /// `ip` is a loopback address.
    pub fn start(ip: IpAddr, fault: Option<Fault>) -> io::Result<Self> {
        let socket = UdpSocket::bind((ip, 0))?;
        let (address, [psap]) = (socket.local_addr()?, free_ports(ip)?);
        let lab_file =
            include_str!("lab.toml").replace("{core}", &address.to_string()).replace("{psap}", &psap.to_string());
        let lab = Lab::parse(&lab_file).map_err(io::Error::other)?;
        let proxy = Proxy::new(Setting { lab: lab.clone(), address, psap, fault }, Instant::now());
        let proxy = Node::start(socket, proxy, lab.guard(), &Tap::new(Party::Core), None)?;
        Ok(Self { lab_file, lab, address, _proxy: proxy })
    }
}
