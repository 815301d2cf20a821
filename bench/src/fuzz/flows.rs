//! The three valid flows, and their messages as the blind mutator needs them.

use std::path::Path;

use md5::{Digest, Md5};

use super::kamailio::Kamailio;

/// A registration, a registered call with a position, and an anonymous call.
const CASES: [&str; 3] = ["ims/register/emergency", "ims/location/pidf-value", "ims/imei/anonymous-call"];
/// The subscriber's password in core.cfg.
const PASSWORD: &str = "secret";

/// A request that the UE has sent in a valid flow.
pub struct Request {
    /// The UE's address, by which the core knows whether it is registered.
    pub source: String,
    pub text: String,
    /// What the PSAP has answered, in order.
    pub responses: Vec<String>,
}

/// The text between the first `before` and the next `after`.
pub fn between<'a>(text: &'a str, before: &str, after: &str) -> &'a str {
    let (_, rest) = text.split_once(before).unwrap_or_else(|| panic!("no {before:?} in {text}"));
    rest.split_once(after).map_or(rest, |(value, _)| value)
}

/// A report ends each line with LF alone. This puts CRLF back, and a Content-Length to match.
fn with_wire_line_ends(text: &str) -> String {
    let text = text.replace('\n', "\r\n");
    let (head, body) = text.split_once("\r\n\r\n").expect("a header and a body");
    let old = format!("Content-Length: {}", between(head, "Content-Length: ", "\r\n"));
    format!("{}\r\n\r\n{body}", head.replace(&old, &format!("Content-Length: {}", body.len())))
}

/// A report shows asterisks for the digest response. This works it out again, by RFC 2617 section 3.2.2.1.
fn with_digest_response(text: &str) -> String {
    let masked = format!("response=\"{}\"", "*".repeat(32));
    if !text.contains(&masked) {
        return text.to_owned();
    }
    let md5 = |text: String| hex::encode(Md5::digest(text));
    let quoted = |name: &str| between(text, &format!("{name}=\""), "\"");
    let user = md5(format!("{}:{}:{PASSWORD}", quoted("username"), quoted("realm")));
    let request = md5(format!("REGISTER:{}", quoted(",uri")));
    let (nonce, count, cnonce) = (quoted(",nonce"), between(text, ",nc=", ","), quoted("cnonce"));
    let response = md5(format!("{user}:{nonce}:{count}:{cnonce}:auth:{request}"));
    text.replace(&masked, &format!("response=\"{response}\""))
}

/// Plays the flows through Kamailio with `imsos run`, and takes their messages from its report.
pub fn record(folder: &Path, kamailio: &mut Kamailio) -> Vec<Request> {
    let run = super::imsos(folder, &[&["run", "lab.toml"], &CASES[..]].concat());
    kamailio.assert_alive();
    let mut requests: Vec<Request> = Vec::new();
    for case in super::cases(folder, &run) {
        for message in case["messages"].as_array().expect("messages") {
            let text = with_digest_response(&with_wire_line_ends(message["text"].as_str().expect("a message")));
            // On a busy machine a message may have been retransmitted.
            if message["from"] == "ue" {
                let source = message["source"].as_str().expect("an address");
                if requests.iter().all(|request| request.text != text) {
                    requests.push(Request { source: source.to_owned(), text, responses: Vec::new() });
                }
            } else if message["from"] == "psap" {
                let branch_of = |request: &Request| between(&request.text, ";branch=", "\r\n").to_owned();
                let request = requests.iter_mut().find(|request| text.contains(&branch_of(request)));
                let responses = &mut request.expect("the request of a response").responses;
                if !responses.contains(&text) {
                    responses.push(text);
                }
            }
        }
    }
    requests
}
