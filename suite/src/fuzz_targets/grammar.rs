//! The grammar and the changes of the live fuzzer, turned on imsos's own parsers.

use arbitrary::{Result, Unstructured};

use super::messages;
use crate::fuzz::generate::{Maker, Sample};
use crate::fuzz::mutation::grammar::{BODIES, Names, header_names};
use crate::fuzz::mutation::{MAX_BYTES, apply};
use crate::sip::Message;

const MANDATORY: [&str; 6] = ["Via", "From", "To", "Call-ID", "CSeq", "Max-Forwards"];

fn written(names: &Names, choices: &mut Unstructured) -> Result<Vec<u8>> {
    let mut bytes = match choices.arbitrary()? {
        true => [b"SIP/2.0 ", &names.write("status", choices)[..], b" Why\r\n"].concat(),
        false => [b"INVITE ", &names.write("request-uri", choices)[..], b" SIP/2.0\r\n"].concat(),
    };
    let mut fields = MANDATORY.to_vec();
    for _ in 0..choices.int_in_range(0..=8)? {
        fields.push(choices.choose(header_names())?);
    }
    let (rule, media_type) = choices.choose(&BODIES)?;
    for name in fields {
        bytes.extend([name.as_bytes(), b": ", &names.write(name, choices), b"\r\n"].concat());
    }
    let body = names.write(rule, choices);
    bytes.extend(format!("Content-Type: {media_type}\r\nContent-Length: {}\r\n\r\n", body.len()).bytes());
    bytes.extend(body);
    Ok(bytes)
}

/// The oracles of `message` and `bodies` hold for what the grammar writes, and for that with a random change. A change
/// that is left out leaves the message as it was.
pub fn grammar(bytes: &[u8]) {
    let names = Names { host: "192.0.2.7".to_owned(), domain: "ims.test".to_owned() };
    let mut choices = Unstructured::new(bytes);
    let (Ok(seed), Ok(original)) = (choices.arbitrary(), written(&names, &mut choices)) else { return };
    let sample = Sample::of_message("call", "INVITE", Message::parse(original.clone()), &names.domain);
    let change = Maker { random: &mut fastrand::Rng::with_seed(seed), sample: &sample }.any(&sample).change;
    let changed = apply(&sample.message, &[&change], &names.domain);
    if changed.is_made[0] {
        assert!(changed.message.bytes().len() <= MAX_BYTES);
    } else {
        assert_eq!(changed.message.bytes(), original);
    }
    for message in [&original, changed.message.bytes()] {
        messages::message(message);
        messages::bodies(message);
    }
}
