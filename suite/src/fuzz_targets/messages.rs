//! Framing, header fields, multipart bodies and SDP.

use arbitrary::{Arbitrary, Unstructured};

use super::{lies_in, second_opinion};
use crate::media::Media;
use crate::sip::sdp::Sdp;
use crate::sip::{Message, MessageBuilder};

fn fields(message: &Message) -> Vec<(&str, &str)> {
    message.headers().filter(|header| !header.is("Content-Length")).map(|header| (header.name, header.value)).collect()
}

/// Spans lie in the input. A valid message reads the same when it is written again, and rsip agrees.
pub fn message(bytes: &[u8]) {
    let message = Message::parse(bytes);
    let syntax_errors = message.syntax_errors();
    assert!(syntax_errors.iter().all(|syntax_error| bytes.get(syntax_error.span.clone()).is_some()));
    assert_eq!(message.without_secrets().len(), bytes.len());
    if syntax_errors.is_empty() {
        let again = MessageBuilder::from_message(&message).build();
        assert_eq!(
            (again.start_line(), fields(&again), again.body()),
            (message.start_line(), fields(&message), message.body())
        );
        second_opinion::compare(&message);
    }
}

#[derive(Arbitrary, Debug)]
struct Hop {
    host: std::net::IpAddr,
    port: u16,
    /// On the line before, after a comma.
    is_joined: bool,
}

#[derive(Arbitrary, Debug)]
struct Built {
    status: Option<u8>,
    hops: Vec<Hop>,
    name: String,
    sequence: u32,
    is_compact: bool,
    is_folded: bool,
    is_upper_case: bool,
    parts: Vec<Vec<u8>>,
}

/// A message that is written in any of the legal styles reads back as it was built.
pub fn structured(bytes: &[u8]) {
    let Ok(mut built) = Built::arbitrary_take_rest(Unstructured::new(bytes)) else { return };
    built.hops.truncate(70);
    built.parts.truncate(20);
    built.name.retain(|c| !c.is_control());
    let gap = if built.is_folded { "\r\n\t " } else { " " };
    let line = |long: &str, short: &str, value: &str| {
        let name = if built.is_compact { short } else { long };
        format!("\r\n{} :{gap}{value}", if built.is_upper_case { name.to_ascii_uppercase() } else { name.to_owned() })
    };
    let status = built.status.map(|code| 300 + u16::from(code));
    let mut text =
        status.map_or("MESSAGE urn:service:sos SIP/2.0".to_owned(), |status| format!("SIP/2.0 {status} Why"));
    text += &line("Via", "v", "SIP/2.0/UDP ims.test");
    let hops = Vec::from_iter(built.hops.iter().map(|hop| std::net::SocketAddr::new(hop.host, hop.port)));
    for (hop, address) in built.hops.iter().zip(&hops) {
        let value = format!("SIP/2.0/UDP{gap}{address}");
        text += &if hop.is_joined { format!(",{gap}{value}") } else { line("Via", "v", &value) };
    }
    let name = built.name.replace('\\', "\\\\").replace('"', "\\\"");
    text += &line("From", "f", &format!("\"{name}\"{gap}<sip:a@ims.test>;{gap}tag=1"));
    text += &(line("To", "t", "<tel:+15555550100>")
        + &line("Call-ID", "i", "x")
        + &line("Max-Forwards", "Max-Forwards", "70"));
    text += &line("CSeq", "CSeq", &format!("{}{gap}MESSAGE", built.sequence));
    let mut builder = MessageBuilder::from_message(&Message::parse(text + "\r\n\r\n"));
    for content in &built.parts {
        builder.attach(&[("Content-Type", "application/octet-stream")], content);
    }

    let message = builder.build();
    assert_eq!(message.syntax_errors(), []);
    assert_eq!(
        (message.status(), message.cseq(), message.tag_of_from()),
        (status, Some((built.sequence, "MESSAGE")), Some("1"))
    );
    assert_eq!(message.address("From").map(|from| from.display_name()), Some(&*name));
    let read = message.values("Via").skip(1).map(|value| crate::sip::Via::parse(value).ok()?.sent_by.socket());
    assert_eq!(read.collect::<Option<Vec<_>>>(), Some(hops));
    assert_eq!(Vec::from_iter(message.parts().map(|part| part.content)), built.parts);
}

/// Parts lie in the message and outlive the adding of another. Our answer to a valid offer is valid, stream for stream.
pub fn bodies(bytes: &[u8]) {
    let message = Message::parse(bytes);
    assert!(message.parts().all(|part| lies_in(message.bytes(), part.content)));
    let mut builder = MessageBuilder::from_message(&message);
    let before = builder.build_without_encoding();
    if message.syntax_errors().is_empty() && before.syntax_errors().is_empty() && before.parts().count() < 50 {
        builder.attach(&[("Content-Type", "text/plain")], b"more");
        let again = builder.build_without_encoding();
        let contents = before.parts().map(|part| part.content).chain([&b"more"[..]]);
        assert_eq!(Vec::from_iter(again.parts().map(|part| part.content)), Vec::from_iter(contents));
    }
    for offer in message.sdp().into_iter().chain([&Sdp::parse(bytes)]).filter(|offer| offer.errors.is_empty()) {
        if let Some(answer) = Media::new(([127, 0, 0, 1], 4000).into()).answer(offer) {
            let answer = Sdp::parse(answer.as_bytes());
            assert_eq!((answer.errors, answer.streams.len()), (vec![], offer.streams.len()));
        }
    }
}

/// For the benchmark: start line, Request-URI, header fields and body. Says whether all were there.
pub fn parse(bytes: &[u8]) -> bool {
    let message = std::hint::black_box(Message::parse(bytes));
    crate::sip::Uri::parse(message.uri()).is_ok() && !message.body().is_empty()
}
