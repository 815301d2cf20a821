//! The blind mutator's PSAP. It answers with the responses of the valid flows.

use std::net::UdpSocket;

use super::flows::{Request, between};
use super::kamailio;

/// Where core.cfg sends emergency calls.
const ADDRESS: &str = "127.0.0.20:5070";
/// The fields that a response takes from its request, with their compact forms.
const ECHOED: [&str; 8] = ["via", "v", "from", "f", "call-id", "i", "cseq", "record-route"];

fn is_echoed(line: &[u8]) -> bool {
    let name = line.split(|byte| *byte == b':').next().unwrap_or_default().trim_ascii_end();
    ECHOED.iter().any(|echoed| name.eq_ignore_ascii_case(echoed.as_bytes()))
}

/// A recorded response, made to fit this request. The request may have been changed, and so need not be text.
fn fitted(response: &str, request: &[u8]) -> Vec<u8> {
    let (head, body) = response.split_once("\r\n\r\n").expect("a header and a body");
    let (status_line, fields) = head.split_once("\r\n").expect("a status line");
    let mut bytes = format!("{status_line}\r\n").into_bytes();
    for line in request.split_inclusive(|byte| *byte == b'\n') {
        if line == b"\r\n" {
            break;
        }
        if is_echoed(line) {
            bytes.extend(line);
        }
    }
    for line in fields.lines() {
        if !is_echoed(line.as_bytes()) {
            bytes.extend(format!("{line}\r\n").bytes());
        }
    }
    bytes.extend(format!("\r\n{body}").bytes());
    bytes
}

pub struct Psap<'a> {
    socket: UdpSocket,
    recorded: &'a [Request],
}

impl<'a> Psap<'a> {
    pub fn new(recorded: &'a [Request]) -> Self {
        let socket = UdpSocket::bind(ADDRESS).expect("the PSAP's address");
        socket.set_nonblocking(true).expect("a socket");
        Self { socket, recorded }
    }

    /// The next message that has arrived, if there is one.
    pub fn receive(&self) -> Option<Vec<u8>> {
        let mut buffer = [0; 65_536];
        let length = self.socket.recv(&mut buffer).ok()?;
        Some(buffer[..length].to_vec())
    }

    /// The valid responses to a request. An ACK gets none, and neither does a method that the flows do not have.
    pub fn responses(&self, request: &[u8]) -> Vec<Vec<u8>> {
        for recorded in self.recorded {
            let method = between(&recorded.text, "", " ");
            if request.starts_with(method.as_bytes()) {
                return Vec::from_iter(recorded.responses.iter().map(|response| fitted(response, request)));
            }
        }
        Vec::new()
    }

    pub fn send(&self, response: &[u8]) {
        self.socket.send_to(response, kamailio::ADDRESS).expect("a way to Kamailio");
    }
}
