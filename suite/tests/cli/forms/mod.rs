//! Traces in the forms that engineers hold: logs, wrapped captures and containers.

mod captures;
mod containers;
mod damage;
mod esp;
mod logs;
mod packets;
mod same_call;
mod samples;
mod tcp;

use std::net::SocketAddr;

use serde_json::Value;

use crate::TestDir;

/// A message on its way. Each one is to or from the core, whose log a writer may make.
#[derive(Clone)]
pub struct Sent {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub is_from_core: bool,
    pub is_on_handsets_hop: bool,
    pub is_tcp: bool,
    /// Since midnight, which in a capture is that of 1970.
    pub milliseconds: u64,
    pub bytes: Vec<u8>,
}

/// Writes a call in one form, with its choices made at random.
type Writer = fn(&[Sent], &mut fastrand::Rng) -> Vec<u8>;

const INVITE: &str = include_str!("../../../../vectors/messages/invite.sip");

impl Sent {
    /// From a handset to the core, over UDP.
    fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self {
            source: ([192, 0, 2, 20], 5060).into(),
            destination: ([192, 0, 2, 1], 5060).into(),
            is_from_core: false,
            is_on_handsets_hop: true,
            is_tcp: false,
            milliseconds: 36_000_100,
            bytes: bytes.into(),
        }
    }

    fn back(&self, bytes: impl Into<Vec<u8>>) -> Self {
        let (source, destination) = (self.destination, self.source);
        Self { source, destination, is_from_core: !self.is_from_core, bytes: bytes.into(), ..self.clone() }
    }
}

impl TestDir {
    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    /// The objects of `decode --json`.
    fn decoded(&self, arguments: &[&str]) -> Vec<Value> {
        let output = self.command(&[&["decode", "--json"], arguments].concat()).output().unwrap();
        String::from_utf8(output.stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
