//! Stream framing, ESP and the security agreement, between two routers with no socket.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::ims::aka::{Challenge, Keys};
use crate::ims::sec_agree::{self, Cipher, Entry, Integrity};
use crate::lab::Preference;
use crate::sip::stream::{Framer, Piece};
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Admission, SaChoice, SecAgree, SecAgreeRole, TransportLayer};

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
        assert!(challenge.is_none_or(|own| Challenge::from_nonce(&own.nonce()) == challenge
            && both.iter().any(|keys| keys.verify(&own).is_none())));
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

/// A UE and a P-CSCF, and the packets that are on their way to each.
struct Pair {
    transport_layers: [TransportLayer; 2],
    addresses: [SocketAddr; 2],
    heard: [Vec<Arc<Message>>; 2],
    now: Instant,
}

impl Pair {
    fn hear(&mut self, end: usize, message: Arc<Message>, path: crate::stack::Path) {
        if let Admission::Pass(_) = self.transport_layers[end].admit(&message, path) {
            self.heard[end].push(message);
        }
    }

    fn send(&mut self, end: usize, builder: &MessageBuilder) {
        let outgoing = self.transport_layers[end]
            .route(Arc::new(builder.build()), self.addresses[1 - end])
            .expect("a new message");
        match outgoing.path.sa_choice {
            SaChoice::None => self.hear(
                1 - end,
                outgoing.message,
                crate::stack::Path { remote: self.addresses[end], ..outgoing.path },
            ),
            _ => assert!(self.transport_layers[end].seal(&outgoing.message, outgoing.path, self.now).is_some()),
        }
    }

    /// Each byte of `fates` has a packet lost, repeated, spoilt or passed on. After them the network works.
    fn run(&mut self, fates: &mut impl Iterator<Item = u8>) {
        for _ in 0..100_000 {
            let mut packets = Vec::new();
            (0..2).for_each(|end| {
                self.transport_layers[end].take_packets(|packet, _| packets.push((1 - end, packet.to_vec())))
            });
            if packets.is_empty() {
                let Some(due) = self.transport_layers.iter().filter_map(TransportLayer::deadline).min() else { return };
                self.now = due.max(self.now + Duration::from_millis(1));
                self.transport_layers.iter_mut().for_each(|transport_layer| transport_layer.advance(self.now));
            }
            for (end, packet) in packets {
                let (fate, source) = (fates.next().unwrap_or(3), self.addresses[1 - end].ip());
                let mut spoilt = packet.clone();
                spoilt[usize::from(fate) % packet.len()] ^= 0x10;
                assert!(self.transport_layers[end].unseal(source, &spoilt, self.now).is_none());
                if !fate.is_multiple_of(4) {
                    let found = self.transport_layers[end].unseal(source, &packet, self.now).expect("a genuine packet");
                    found.into_iter().for_each(|(message, _, path)| self.hear(end, Arc::new(message), path));
                    assert!(self.transport_layers[end].unseal(source, &packet, self.now).is_none());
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
    let addresses = if choice / 4 % 2 == 0 {
        ["192.0.2.2:5060", "192.0.2.1:5060"]
    } else {
        ["[2001:db8::2]:5060", "[2001:db8::1]:5060"]
    };
    let addresses: [SocketAddr; 2] = addresses.map(|address| address.parse().expect("an address"));
    let mut at = addresses.iter();
    let transport_layers = [SecAgreeRole::Ue(keys.clone()), SecAgreeRole::Pcscf { is_strict: true }].map(|end| {
        let own = *at.next().expect("two addresses");
        TransportLayer::new(Preference::Udp, false, Some(SecAgree::new(end, vec![suite], own.ip(), own, 40_001)))
    });
    let mut pair = Pair { transport_layers, addresses, heard: Default::default(), now: Instant::now() };
    let request = |method: &str, number: u32| {
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bK{number}", addresses[0]);
        MessageBuilder::request(method, "sip:ims.test")
            .with("Via", via)
            .with("Call-ID", "1")
            .with("CSeq", format!("{number} {method}"))
    };
    let (nonce, derived) = (keys.challenge([3; 16], 32, [0; 2]).nonce(), keys.derive(&[3; 16]));
    pair.send(0, &request("REGISTER", 1).with("Authorization", "Digest nonce=\"\",response=\"\""));
    let challenge =
        format!("Digest nonce=\"{nonce}\",ck=\"{}\",ik=\"{}\"", hex::encode(derived.ck), hex::encode(derived.ik));
    pair.send(1, &MessageBuilder::response(&pair.heard[1][0], 401, "t").with("WWW-Authenticate", challenge));
    pair.send(0, &request("REGISTER", 2).with("Authorization", format!("Digest nonce=\"{nonce}\",response=\"0\"")));
    pair.run(&mut std::iter::empty());
    pair.send(1, &MessageBuilder::response(&pair.heard[1][1], 200, "t"));
    pair.run(&mut std::iter::empty());

    let body = &bytes[..bytes.len().min(60_000)];
    for (number, preference) in [(3, Preference::Udp), (4, Preference::Tcp)] {
        let (mut message, mut fates) =
            (request("MESSAGE", number), bytes.iter().copied().take(if number == 4 { 3 } else { 0 }));
        pair.transport_layers[0].preference = preference;
        message.set_body("application/octet-stream", body);
        pair.send(0, &message);
        pair.run(&mut fates);
        let mut ok = MessageBuilder::response(pair.heard[1].last().expect("the request"), 200, "t");
        ok.set_body("application/octet-stream", body);
        pair.send(1, &ok);
        pair.run(&mut fates);
        assert!(pair.heard.iter().all(|heard| heard.len() == number as usize && heard[heard.len() - 1].body() == body));
    }
}
