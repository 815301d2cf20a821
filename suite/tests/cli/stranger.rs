//! A PSAP that is not imsos, at the address that the reference core routes to.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use crate::common::value;

/// The method and the Call-ID of a request that the stranger has taken.
pub struct Taken {
    pub method: String,
    pub call_id: String,
}

/// It gives each INVITE this response, and reports the requests that it gets.
pub fn stranger(address: &str, status: &'static str) -> Receiver<Taken> {
    serve(address, [status, "200 OK"], None, 0)
}

/// It gives every request this response.
pub fn refusing(address: &str, status: &'static str) -> Receiver<Taken> {
    serve(address, [status, status], None, 0)
}

/// It passes the first `calls` calls on to imsos's PSAP at `own_psap`, and takes the later ones itself.
pub fn late_stranger(address: &str, status: &'static str, own_psap: &str, calls: usize) -> Receiver<Taken> {
    serve(address, [status, "200 OK"], Some(own_psap.parse().unwrap()), calls)
}

/// Puts a relay between the core and imsos's PSAP, and returns the lab file for that. For each message from the core,
/// `pass_on` says which messages the PSAP gets.
pub fn with_relay(served: &str, mut pass_on: impl FnMut(String) -> Vec<String> + Send + 'static) -> String {
    // The core's Route names the relay, and not the PSAP behind it.
    let lab = with_psap_elsewhere(served).replace("next_hop = \"psap\"", "");
    let own_psap: SocketAddr = value(&lab, "psap").parse().unwrap();
    listen(value(served, "psap"), Some(own_psap), move |socket, _, bytes| {
        for message in pass_on(String::from_utf8_lossy(bytes).into_owned()) {
            socket.send_to(message.as_bytes(), own_psap).unwrap();
        }
    });
    lab
}

pub fn call_id(message: &str) -> String {
    message.lines().find_map(|line| line.strip_prefix("Call-ID:")).unwrap_or("").to_owned()
}

/// The methods of the requests so far, without repeats.
pub fn methods(taken: &Receiver<Taken>) -> Vec<String> {
    let mut methods = Vec::from_iter(taken.try_iter().map(|request| request.method));
    methods.dedup();
    methods
}

/// As [`methods`], once a request of the method `last` has come. The core may send it after imsos has ended.
pub fn methods_until(taken: &Receiver<Taken>, last: &str) -> Vec<String> {
    let mut seen = Vec::new();
    while let Ok(request) = taken.recv_timeout(std::time::Duration::from_secs(5)) {
        seen.push(request.method);
        if seen.iter().any(|method| method == last) {
            break;
        }
    }
    seen.extend(methods(taken));
    seen.dedup();
    seen
}

/// Hands `on_message` each datagram from the core, with its source. What `own_psap` sends goes back to the core.
fn listen(
    address: &str,
    own_psap: Option<SocketAddr>,
    mut on_message: impl FnMut(&UdpSocket, SocketAddr, &[u8]) + Send + 'static,
) {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    std::thread::spawn(move || {
        let (mut buffer, mut core) = ([0; 65535], None);
        while let Ok((length, source)) = socket.recv_from(&mut buffer) {
            if let Some(core) = core.filter(|_| Some(source) == own_psap) {
                socket.send_to(&buffer[..length], core).unwrap();
                continue;
            }
            core = Some(source);
            on_message(&socket, source, &buffer[..length]);
        }
    });
}

fn serve(
    address: &str,
    [to_invite, to_others]: [&'static str; 2],
    own_psap: Option<SocketAddr>,
    calls: usize,
) -> Receiver<Taken> {
    let (sender, taken) = mpsc::channel();
    let mut passed_on = Vec::new();
    listen(address, own_psap, move |socket, source, bytes| {
        let request = String::from_utf8_lossy(bytes).into_owned();
        let method = request.split(' ').next().unwrap().to_owned();
        let call_id = call_id(&request);
        if passed_on.len() < calls && !passed_on.contains(&call_id) {
            passed_on.push(call_id.clone());
        }
        if passed_on.contains(&call_id) {
            socket.send_to(bytes, own_psap.unwrap()).unwrap();
            return;
        }
        let response = response(&request, if method == "INVITE" { to_invite } else { to_others }, socket);
        let needs_response = method != "ACK";
        // The test may be over, with nobody left to tell.
        let _ = sender.send(Taken { method, call_id });
        if needs_response {
            socket.send_to(response.as_bytes(), source).unwrap();
        }
    });
    taken
}

pub fn response(request: &str, status: &str, socket: &UdpSocket) -> String {
    let mut response = format!("SIP/2.0 {status}\r\n");
    for line in request.lines().take_while(|line| !line.is_empty()) {
        if line.starts_with("To:") && !line.contains("tag=") {
            response += &format!("{line};tag=x\r\n");
        } else if ["Via:", "From:", "To:", "Call-ID:", "CSeq:", "Record-Route:"].iter().any(|n| line.starts_with(n)) {
            response += &format!("{line}\r\n");
        }
    }
    format!("{response}Contact: <sip:{}>\r\nContent-Length: 0\r\n\r\n", socket.local_addr().unwrap())
}

/// The lab file with imsos's PSAP on another port than the one that the core routes to.
pub fn with_psap_elsewhere(lab: &str) -> String {
    // Below the ports that the system hands out, which another test may get at any time.
    let mut addresses = std::iter::repeat_with(|| format!("127.0.0.1:{}", fastrand::u16(10_000..32_000)));
    let free =
        addresses.find(|address| UdpSocket::bind(address).is_ok() && TcpListener::bind(address).is_ok()).unwrap();
    lab.replace(value(lab, "psap"), &free)
}
