//! rsip as a second opinion, and the one list of what it gets wrong.

use rsip::message::HasHeaders;

use crate::sip::Message;

/// rsip refuses a URN and an IPv6 host. In a Request-URI with no user it looks for one past the end of the line, and
/// may swallow fields up to an at sign. So it gets every request with this one.
const PLAIN_URI: &[u8] = b"sip:sos@ims.test";

/// Whether rsip is known to misread a valid message of this kind, where it does not refuse it.
fn is_misread(message: &Message) -> bool {
    let head = &message.bytes()[..message.span_of(message.body()).start.max(1)];
    // It does not unfold, and takes a continuation line for a field of its own.
    let is_folded = message.headers().any(|header| header.value.contains('\n'))
        || head.windows(2).any(|pair| pair == b"\n " || pair == b"\n\t");
    // It takes a line end before the start line for a part of the method.
    is_folded || !message.bytes().starts_with(message.start_line().as_bytes())
}

fn with_plain_uri(message: &Message) -> Vec<u8> {
    let mut bytes = message.bytes().to_vec();
    if message.method().is_some() {
        bytes.splice(message.span_of(message.uri()), PLAIN_URI.iter().copied());
    }
    bytes
}

/// Where both take a message, they must read the same in it. Returns whether both have taken it.
pub fn compare(message: &Message) -> bool {
    if is_misread(message) {
        return false;
    }
    let Ok(theirs) = rsip::SipMessage::try_from(with_plain_uri(message)) else {
        return false;
    };
    match &theirs {
        // It folds a method's letter case.
        rsip::SipMessage::Request(request) => {
            assert!(message.method().is_some_and(|own| own.eq_ignore_ascii_case(&request.method.to_string())))
        }
        rsip::SipMessage::Response(response) => assert_eq!(message.status(), Some(response.status_code.code())),
    }
    assert_eq!(theirs.headers().iter().count(), message.headers().count());
    for (their, own) in theirs.headers().iter().zip(message.headers()) {
        let line = their.to_string();
        // It keeps the blanks around a value, and trims some that are none in SIP.
        assert_eq!(line.split_once(':').map(|(_, value)| value.trim()), Some(own.value.trim()));
    }
    // It ignores Content-Length, and takes all that follows for the body.
    assert!(theirs.body().starts_with(message.body()));
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_valid_requests_among_the_vectors_are_compared() {
        let (mut compared, mut left_out) = (0, Vec::new());
        for file in std::fs::read_dir(crate::vectors::path("messages")).unwrap() {
            let file = file.unwrap();
            let message = Message::parse(std::fs::read(file.path()).unwrap());
            if message.method().is_none() || !message.syntax_errors().is_empty() {
                continue;
            }
            if compare(&message) {
                compared += 1;
            } else {
                left_out.push(file.file_name());
            }
        }
        assert_eq!(left_out, ["invite-compact-folded-ipv6.sip"], "only folded fields keep a request from rsip");
        assert!(compared >= 15, "only {compared} requests are compared");
    }
}
