//! Stream framing, ESP and the security agreement, between two transport layers with no socket.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::ims::aka::{Challenge, Keys};
use crate::ims::sec_agree::{self, Cipher, Entry, Integrity, Suite};
use crate::lab::Preference;
use crate::security::{SecAgree, SecAgreeRole};
use crate::sip::stream::{Framer, Piece};
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Arrival, Intake, Path, Transmit, TransportLayer};

/// The messages in a stream do not depend on how it is cut into segments.
pub fn stream(bytes: &[u8]) {
    let read = |size: usize| {
        let (mut framer, mut found) = (Framer::default(), Vec::new());
        for segment in bytes.chunks(size) {
            framer.push(segment);
            let message =
                |piece| if let Piece::Message(message) = piece { Some(message.bytes().to_vec()) } else { None };
            found.extend(std::iter::from_fn(|| framer.pop()).filter_map(message));
        }
        found
    };
    assert_eq!(read(usize::MAX), read(1 + bytes.len() % 50));
}

/// A nonce and an offer of IPsec read the same when they are written again. No token is genuine under two keys.
pub fn security(bytes: &[u8]) {
    let (message, both) = (Message::parse(bytes), [1, 3].map(|k| Keys::with_op([k; 16], [2; 16])));
    for word in message.headers().flat_map(|header| header.value.split('"')).take(50) {
        // The fuzzer sees comparisons, and so can learn the MAC under one key.
        assert!(both.iter().any(|keys| keys.resynchronise(&[0; 16], word).is_none()));
        let challenge = Challenge::from_nonce(word);
        assert!(challenge.is_none_or(|read| Challenge::from_nonce(&read.nonce()) == challenge
            && both.iter().any(|keys| keys.verify(&read).is_none())));
    }
    for entry in [sec_agree::CLIENT, sec_agree::SERVER].into_iter().flat_map(|name| Entry::all(&message, name)) {
        if let Some((ports, suite)) = entry.ports().zip(entry.suite()) {
            let again = MessageBuilder::request("REGISTER", "sip:ims.test")
                .with(sec_agree::VERIFY, ports.offer(&[suite], true))
                .build();
            let read = Entry::all(&again, sec_agree::VERIFY)[0];
            assert_eq!((read.ports(), read.suite(), read.error(true)), (Some(ports), Some(suite), entry.error(true)));
        }
    }
}

const UE: usize = 0;
const PCSCF: usize = 1;

/// One end of the agreement.
struct End {
    layer: TransportLayer,
    address: SocketAddr,
    /// The messages that have been let in.
    heard: Vec<Arc<Message>>,
}

impl End {
    fn new(role: SecAgreeRole, suite: Suite, address: &str) -> Self {
        let address: SocketAddr = address.parse().expect("an address");
        let agreement = SecAgree::new(role, vec![suite], address.ip(), address, 40_001);
        Self { layer: TransportLayer::new(Preference::Udp, false, Some(agreement)), address, heard: Vec::new() }
    }

    fn hear(&mut self, arrival: Arrival) {
        if let Intake::Deliver(_) = self.layer.admit(&arrival) {
            self.heard.push(arrival.message);
        }
    }
}

struct Pair {
    /// Indexed by [`UE`] and [`PCSCF`].
    ends: [End; 2],
    now: Instant,
}

impl Pair {
    fn send(&mut self, from: usize, builder: &MessageBuilder) {
        let (source, destination) = (self.ends[from].address, self.ends[1 - from].address);
        let outgoing =
            self.ends[from].layer.route(Transmit { message: Arc::new(builder.build()), to: destination.into() });
        if outgoing.path.sa.is_some() {
            self.ends[from].layer.seal(&outgoing, self.now).expect("the associations");
        } else {
            let path = Path { remote: source, ..outgoing.path };
            self.ends[1 - from].hear(Arrival::new(outgoing.message, path, destination));
        }
    }

    /// Carries packets until both ends are quiet. Each byte of `fates` decides whether one packet is lost, and after
    /// the last none is. A spoilt copy goes before each packet, and a duplicate after it.
    fn run(&mut self, fates: &mut impl Iterator<Item = u8>) {
        for _ in 0..100_000 {
            let mut packets = Vec::new();
            for from in [UE, PCSCF] {
                self.ends[from].layer.take_packets(|packet, _| packets.push((from, packet.to_vec())));
            }
            if packets.is_empty() {
                let Some(due) = self.ends.iter().filter_map(|end| end.layer.deadline()).min() else { return };
                self.now = due.max(self.now + Duration::from_millis(1));
                for end in &mut self.ends {
                    end.layer.advance(self.now);
                }
            }
            for (from, packet) in packets {
                let fate = fates.next().unwrap_or(3);
                let source = self.ends[from].address.ip();
                let receiver = &mut self.ends[1 - from];
                let mut spoilt = packet.clone();
                spoilt[usize::from(fate) % packet.len()] ^= 0x10;
                assert!(receiver.layer.unseal(source, &spoilt, self.now).is_none());
                if !fate.is_multiple_of(4) {
                    for (arrival, _) in receiver.layer.unseal(source, &packet, self.now).expect("a genuine packet") {
                        receiver.hear(arrival);
                    }
                    assert!(receiver.layer.unseal(source, &packet, self.now).is_none());
                }
            }
        }
        panic!("the two ends never come to rest");
    }
}

/// After an agreement, any body gets through once and whole: over UDP, and over TCP in spite of some loss. A packet
/// that is changed or repeated is dropped.
pub fn esp(bytes: &[u8]) {
    let (choice, keys) = (bytes.len(), Keys::with_op([1; 16], [2; 16]));
    let suite = ([Integrity::Sha1, Integrity::Md5][choice % 2], [Cipher::AesCbc, Cipher::Null][choice / 2 % 2]);
    let (ue, pcscf) = if choice / 4 % 2 == 0 {
        ("192.0.2.2:5060", "192.0.2.1:5060")
    } else {
        ("[2001:db8::2]:5060", "[2001:db8::1]:5060")
    };
    let ends = [
        End::new(SecAgreeRole::Ue(keys.clone()), suite, ue),
        End::new(SecAgreeRole::Pcscf { is_strict: true }, suite, pcscf),
    ];
    let mut pair = Pair { ends, now: Instant::now() };
    let request = |method: &str, number: u32| {
        let via = format!("SIP/2.0/UDP {ue};branch=z9hG4bK{number}");
        MessageBuilder::request(method, "sip:ims.test")
            .with("Via", via)
            .with("Call-ID", "1")
            .with("CSeq", format!("{number} {method}"))
    };
    let (nonce, derived) = (keys.challenge([3; 16], 32, [0; 2]).nonce(), keys.derive(&[3; 16]));
    pair.send(UE, &request("REGISTER", 1).with("Authorization", "Digest nonce=\"\",response=\"\""));
    let challenge =
        format!("Digest nonce=\"{nonce}\",ck=\"{}\",ik=\"{}\"", hex::encode(derived.ck), hex::encode(derived.ik));
    pair.send(
        PCSCF,
        &MessageBuilder::response(&pair.ends[PCSCF].heard[0], 401, "t").with("WWW-Authenticate", challenge),
    );
    pair.send(UE, &request("REGISTER", 2).with("Authorization", format!("Digest nonce=\"{nonce}\",response=\"0\"")));
    pair.run(&mut std::iter::empty());
    pair.send(PCSCF, &MessageBuilder::response(&pair.ends[PCSCF].heard[1], 200, "t"));
    pair.run(&mut std::iter::empty());

    let body = &bytes[..bytes.len().min(60_000)];
    for (number, preference) in [(3, Preference::Udp), (4, Preference::Tcp)] {
        let (mut message, mut fates) =
            (request("MESSAGE", number), bytes.iter().copied().take(if number == 4 { 3 } else { 0 }));
        pair.ends[UE].layer.preference = preference;
        message.set_body("application/octet-stream", body);
        pair.send(UE, &message);
        pair.run(&mut fates);
        let mut ok = MessageBuilder::response(pair.ends[PCSCF].heard.last().expect("the request"), 200, "t");
        ok.set_body("application/octet-stream", body);
        pair.send(PCSCF, &ok);
        pair.run(&mut fates);
        for End { heard, .. } in &pair.ends {
            assert!(heard.len() == number as usize && heard[heard.len() - 1].body() == body);
        }
    }
}
