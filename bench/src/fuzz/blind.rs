//! The blind mutator that `imsos fuzz` is compared with. An input is one message of the valid flows with changed bytes.
//!
//! To be a fair opponent it has a valid digest, sends from the address that is registered, and changes a response of
//! the PSAP only within a transaction that Kamailio has open.

use std::collections::HashMap;
use std::net::UdpSocket;
use std::process::Command;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::flows::{Request, between};
use super::kamailio::{self, Kamailio};
use super::psap::Psap;
use super::{RATE, byte_changes};

const PATIENCE: Duration = Duration::from_secs(30);

/// One message of the valid flows: a request, or the PSAP's response to it with this index.
struct Original<'a> {
    request: &'a Request,
    response: Option<usize>,
}

/// A changed byte can make Kamailio send to any host, so there must be no way out.
fn assert_loopback_only() {
    let output = Command::new("ip").args(["-brief", "link", "show", "up"]).output().expect("ip");
    let links = String::from_utf8_lossy(&output.stdout);
    let is_alone = links.starts_with("lo ") && links.lines().count() == 1;
    assert!(is_alone, "the blind mutator runs only where loopback is the one interface, but there are:\n{links}");
}

/// The request with a new Call-ID and branch, so that Kamailio does not take it for a retransmission.
fn renewed(request: &str, call_id: &str) -> String {
    let request = request.replace(between(request, "\r\nCall-ID: ", "\r\n"), call_id);
    request.replace(between(&request, ";branch=z9hG4bK", "\r\n"), call_id)
}

/// Answers all that has reached the PSAP, and returns early with a request that has the wanted Call-ID.
fn answer(psap: &Psap, kamailio: &mut Kamailio, wanted: Option<&str>) -> Option<Vec<u8>> {
    while let Some(request) = psap.receive() {
        if wanted.is_some_and(|call_id| String::from_utf8_lossy(&request).contains(call_id)) {
            return Some(request);
        }
        for response in psap.responses(&request) {
            psap.send(&response);
        }
        kamailio.wait_until_all_is_read();
    }
    None
}

/// Waits for a valid request to come through to the PSAP.
fn relayed(psap: &Psap, kamailio: &mut Kamailio, call_id: &str) -> Vec<u8> {
    let began = Instant::now();
    loop {
        if let Some(request) = answer(psap, kamailio, Some(call_id)) {
            return request;
        }
        kamailio.assert_alive();
        assert!(began.elapsed() < PATIENCE, "Kamailio no longer relays the blind mutator's valid requests");
        std::thread::sleep(Duration::from_micros(100));
    }
}

/// Unchanged, the last REGISTER must be granted. Otherwise no input would get as far as the registrar.
fn assert_digest_is_accepted(requests: &[Request]) {
    let register = requests.iter().rfind(|request| request.text.starts_with("REGISTER")).expect("a REGISTER");
    let ue = UdpSocket::bind(&register.source).expect("the UE's address");
    ue.set_read_timeout(Some(PATIENCE)).expect("a socket");
    ue.send_to(renewed(&register.text, "digest-check").as_bytes(), kamailio::ADDRESS).expect("a way to Kamailio");
    let mut buffer = [0; 2000];
    let length = ue.recv(&mut buffer).expect("a response to REGISTER");
    let response = String::from_utf8_lossy(&buffer[..length]);
    assert!(response.starts_with("SIP/2.0 200"), "the blind mutator's valid REGISTER has got:\n{response}");
}

/// Sends exactly this many changed messages, each once Kamailio has read the one before.
pub fn send(kamailio: &mut Kamailio, requests: &[Request], inputs: u64, seed: u64) {
    assert_loopback_only();
    assert_digest_is_accepted(requests);
    let psap = Psap::new(requests);
    let (mut ues, mut originals, mut texts) = (HashMap::new(), Vec::new(), Vec::new());
    for request in requests {
        ues.entry(&request.source).or_insert_with(|| UdpSocket::bind(&request.source).expect("the UE's address"));
        originals.push(Original { request, response: None });
        texts.push(request.text.as_str());
        for (index, response) in request.responses.iter().enumerate() {
            originals.push(Original { request, response: Some(index) });
            texts.push(response);
        }
    }

    let (mut random, began) = (Rng::with_seed(seed), Instant::now());
    for number in 0..inputs {
        let due = began + Duration::from_secs(number) / RATE;
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        let original = &originals[random.usize(..originals.len())];
        let call_id = format!("{:016x}", random.u64(..));
        let request = renewed(&original.request.text, &call_id).into_bytes();
        let ue = &ues[&original.request.source];

        if let Some(index) = original.response {
            ue.send_to(&request, kamailio::ADDRESS).expect("a way to Kamailio");
            let mut responses = psap.responses(&relayed(&psap, kamailio, &call_id));
            responses[index] = byte_changes::apply(&responses[index], &texts, &mut random);
            for response in responses {
                psap.send(&response);
            }
        } else {
            let changed = byte_changes::apply(&request, &texts, &mut random);
            ue.send_to(&changed, kamailio::ADDRESS).expect("a way to Kamailio");
        }
        kamailio.wait_until_all_is_read();
        answer(&psap, kamailio, None);
    }
    kamailio.assert_nothing_was_dropped();
}
