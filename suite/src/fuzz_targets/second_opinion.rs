//! rsip as a second opinion, and the one list of what it gets wrong.

use rsip::message::HasHeaders;

use crate::sip::Message;

/// Whether rsip is known to misread a valid message of this kind, where it does not refuse it.
fn is_misread(message: &Message) -> bool {
    let head = &message.bytes()[..message.span_of(message.body()).start.max(1)];
    // It does not unfold, and takes a continuation line for a field of its own.
    let is_folded = message.headers().any(|header| header.value.contains('\n'))
        || head.windows(2).any(|pair| pair == b"\n " || pair == b"\n\t");
    // In a Request-URI with no user it looks for one past the end of the line, and may swallow fields up to an at sign.
    let has_no_user = message.method().is_some() && !message.uri().contains('@');
    // It takes a line end before the start line for a part of the method.
    is_folded || has_no_user || !message.bytes().starts_with(message.start_line().as_bytes())
}

/// Where both take a message, they must read the same in it.
pub fn compare(message: &Message) {
    if is_misread(message) {
        return;
    }
    let Ok(theirs) = rsip::SipMessage::try_from(message.bytes()) else {
        return;
    };
    match &theirs {
        // It folds a method's letter case, and rewrites URIs, so that tel:112 becomes a host and a port.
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
}
