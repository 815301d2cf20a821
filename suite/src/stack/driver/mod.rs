//! Runs a state machine on its sockets and the real clock.

mod impairment;
mod next_hop;
mod shared;
mod socket_driver;
mod sockets;
mod tcp;

pub use impairment::Impairment;
pub use socket_driver::SocketDriver;
pub use sockets::{MediaPorts, Sockets, is_sip_port, raw_socket};
