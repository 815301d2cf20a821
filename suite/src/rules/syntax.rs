//! The grammar of SIP, MIME and SDP: one rule for each class of defect.

use super::Level::Shall;
use super::{Checker, Rule, RuleContext};
use crate::ims::ServiceUrn;
use crate::sip::grammar::strip_prefix;
use crate::sip::{Message, SyntaxClass};
use crate::trace::{Entry, Transport};

macro_rules! defect_rule {
    ($id:literal, $kind:ident, $clause:literal, $meaning:literal) => {
        Rule {
            id: $id,
            level: Shall,
            clause: $clause,
            meaning: $meaning,
            check: |e, judge| syntax_errors(e, judge, SyntaxClass::$kind),
        }
    };
}

#[rustfmt::skip]
pub const RULES: &[Rule] = &[
    defect_rule!("sip.unreadable", Unreadable, "RFC 3261 7", "What arrives on a SIP port is a request, a response or a keep-alive."),
    defect_rule!("sip.start-line", StartLine, "RFC 3261 7.1, 7.2", "The request line or status line follows the grammar."),
    defect_rule!("sip.framing", Framing, "RFC 3261 7", "Lines end in CRLF, each field has a colon, and an empty line ends the header."),
    defect_rule!("sip.content-length", ContentLength, "RFC 3261 18.3, 20.14", "Content-Length is a number, and that many bytes follow."),
    defect_rule!("sip.header", Header, "RFC 3261 25.1", "Each header field is text, and those that imsos knows follow their grammar."),
    defect_rule!("sip.uri", Uri, "RFC 3261 25.1; RFC 3966 3", "Each URI follows the grammar of its scheme."),
    defect_rule!("sip.range", Range, "RFC 3261 8.1.1.5, 20", "Numbers in header fields lie within their ranges."),
    defect_rule!("sip.missing-header", Missing, "RFC 3261 8.1.1, 20", "The mandatory header fields are there."),
    defect_rule!("sip.repeated-header", Repeated, "RFC 3261 7.3.1", "A field that takes one value stands once."),
    defect_rule!("sip.cseq-method", CSeqMethod, "RFC 3261 8.1.1.5", "CSeq names the method of its request."),
    defect_rule!("sip.multipart", Multipart, "RFC 2046 5.1.1", "A multipart body is framed by its boundary."),
    defect_rule!("sdp.syntax", Sdp, "RFC 4566 5", "A session description has its mandatory lines in their place, and its origin, time, connections and media are well-formed."),
    Rule {
        id: "tcp.content-length",
        level: Shall,
        clause: "RFC 3261 18.3, 20.14",
        meaning: "Over TCP each message has a Content-Length: nothing else says where it ends.",
        check: |context, judge| {
            for entry in context.sent().filter(|entry| entry.transport == Transport::Tcp && entry.message.is_sip()) {
                judge.field(entry.message.header("Content-Length").is_some(), entry, "Content-Length", "a length");
            }
        },
    },
    Rule {
        id: "sip.to-tag",
        level: Shall,
        clause: "RFC 3261 8.2.6.2, 12.2.1.1, 17.1.1.3",
        meaning: "A response other than 100 has a To tag, and so has each request that acknowledges or follows it.",
        check: to_tag,
    },
    Rule {
        id: "sip.request-ids",
        level: Shall,
        clause: "RFC 3261 8.1.1.3, 8.1.1.5, 8.1.1.7, 8.1.1.8",
        meaning: "An emergency INVITE or REGISTER has a From tag, a CSeq below 2^31, a top Via of SIP/2.0 whose branch \
                  starts with z9hG4bK, and a URI in Contact. Other SIP may have the forms of RFC 2543.",
        check: request_ids,
    },
];

fn syntax_errors(context: &RuleContext, judge: &mut Checker, kind: SyntaxClass) {
    for entry in context.sent() {
        judge.mark_applied();
        for syntax_error in entry.message.syntax_errors().iter().filter(|syntax_error| syntax_error.kind == kind) {
            judge.report(entry, syntax_error.span.clone(), "valid syntax", &syntax_error.what);
        }
    }
}

fn to_tag(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent() {
        let message = &entry.message;
        // A proxy answers CANCEL for itself, and RFC 3261 9.2 only recommends a tag there.
        let due = (message.status() > Some(100) && message.transaction_method() != "CANCEL")
            || matches!(message.method(), Some("ACK" | "BYE" | "INFO" | "PRACK" | "UPDATE"));
        // A request only copies the To of a response.
        let is_untagged = |other: &Entry| {
            other.message.status() > Some(100)
                && other.message.transaction_method() == "INVITE"
                && other.message.call_id() == message.call_id()
                && other.message.tag("To").is_none()
        };
        let is_copy = || message.method().is_some() && context.trace.entries[..entry.index].iter().any(is_untagged);
        if due && message.header("To").is_some() && (message.tag("To").is_some() || !is_copy()) {
            judge.field(message.tag("To").is_some(), entry, "To", "a tag");
        }
    }
}

fn request_ids(context: &RuleContext, judge: &mut Checker) {
    let is_emergency = |message: &Message| match message.method() {
        Some("INVITE") => ServiceUrn::emergency(message.uri()).is_some(),
        Some("REGISTER") => message.address("Contact").is_some_and(|contact| contact.has_uri_param("sos")),
        _ => false,
    };
    for entry in context.sent().filter(|entry| is_emergency(&entry.message)) {
        let message = &entry.message;
        judge.field(message.tag("From").is_some() || message.header("From").is_none(), entry, "From", "a tag");
        judge.field(
            message.cseq().is_none_or(|(sequence, _)| sequence < 1 << 31),
            entry,
            "CSeq",
            "a number below 2^31",
        );
        judge.field(message.header("Contact") != Some("*"), entry, "Contact", "a URI");
        if let Some(via) = message.via() {
            let mut words = via.text.split('/').map(str::trim);
            let is_sip = ["SIP", "2.0"].iter().all(|due| words.next().is_some_and(|own| own.eq_ignore_ascii_case(due)));
            let has_cookie = via.branch().is_some_and(|branch| strip_prefix(branch, "z9hG4bK").is_some());
            judge.text(is_sip && has_cookie, entry, via.text, "SIP/2.0, and a branch that starts with z9hG4bK");
        }
    }
}
