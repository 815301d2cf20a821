//! One end's port for real-time text.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Instant;

use crate::lab::Guard;
use crate::media::text::{Reader, TextRoute, Writer};
use crate::stack::MediaPorts;

pub struct TextTerminal {
    socket: UdpSocket,
    /// `None` if the session names an address outside the lab.
    to: Option<SocketAddr>,
    writer: Writer,
    reader: Reader,
    opened: Instant,
}

impl TextTerminal {
    pub(super) fn open(ports: &MediaPorts, route: &TextRoute, guard: Guard) -> io::Result<Self> {
        let socket = ports.further(route.own_port)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            to: Some(route.to).filter(|to| guard.allows(to.ip())),
            writer: Writer::new(route, fastrand::u32(..)),
            reader: Reader::new(route),
            opened: Instant::now(),
        })
    }

    /// A packet that cannot be sent is one that does not arrive.
    pub fn send(&mut self, block: &str) {
        let packet = self.writer.packet(block, self.opened.elapsed().as_millis() as u32);
        if let Some(to) = self.to {
            let _ = self.socket.send_to(&packet, to);
        }
    }

    /// All the text that has come so far.
    pub fn read(&mut self) -> String {
        let mut buffer = [0; 2048];
        while let Ok(length) = self.socket.recv(&mut buffer) {
            self.reader.take(&buffer[..length]);
        }
        self.reader.text()
    }
}
