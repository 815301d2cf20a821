//! The wrappers in which networks and tools carry packets or messages. Each has a file, and a row in [`TUNNELS`].

mod exported_pdu;
mod geneve;
mod gre;
mod gtp;
pub mod hep;
mod scat;
mod tunnel;
mod vxlan;

pub use tunnel::{Carrier, Content, Report};
use tunnel::{Tunnel, address, value_of};

const TUNNELS: [&dyn Tunnel; 7] =
    [&gtp::Gtp, &vxlan::Vxlan, &geneve::Geneve, &scat::Scat, &hep::Hep, &gre::Gre, &exported_pdu::ExportedPdu];

pub fn open(carrier: Carrier, bytes: &[u8]) -> Option<Content<'_>> {
    TUNNELS.iter().find_map(|tunnel| tunnel.open(carrier, bytes))
}
