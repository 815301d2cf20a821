//! The grammar of SIP, MIME and SDP: one rule for each class of syntax error.

use super::Level::Shall;
use super::{Checker, Rule, RuleContext};
use crate::ims::contact;
use crate::rules::{Caveat, Check, Needs};
use crate::sip::SyntaxClass;
use crate::sip::grammar::strip_prefix;
use crate::trace::Entry;

macro_rules! syntax_rule {
    ($id:literal, $kind:ident, $clause:literal, $meaning:literal) => {
        syntax_rule!($id, $kind, $clause, $meaning, Needs::Nothing)
    };
    ($id:literal, $kind:ident, $clause:literal, $meaning:literal, $needs:expr) => {
        Rule {
            id: $id,
            level: Shall,
            clause: $clause,
            meaning: $meaning,
            needs: $needs,
            check: Check::Trace(|context, checker| syntax_errors(context, SyntaxClass::$kind, checker)),
        }
    };
}

#[rustfmt::skip]
pub const RULES: &[Rule] = &[
    syntax_rule!("sip.unreadable", Unreadable, "RFC 3261 7", "What arrives on a SIP port is a request, a response or a keep-alive.", Needs::Condition("if it begins as SIP")),
    syntax_rule!("sip.start-line", StartLine, "RFC 3261 7.1, 7.2", "The request line or status line follows the grammar."),
    syntax_rule!("sip.framing", Framing, "RFC 3261 7", "Lines end in CRLF, each field has a colon, and an empty line ends the header."),
    syntax_rule!("sip.content-length", ContentLength, "RFC 3261 18.3, 20.14", "Content-Length is a number, and that many bytes follow."),
    syntax_rule!("sip.header", Header, "RFC 3261 25.1", "Each header field is text, and those that imsos knows follow their grammar."),
    syntax_rule!("sip.uri", Uri, "RFC 3261 25.1; RFC 3966 3", "Each URI follows the grammar of its scheme."),
    syntax_rule!("sip.range", Range, "RFC 3261 8.1.1.5, 20", "Numbers in header fields lie within their ranges."),
    syntax_rule!("sip.missing-header", Missing, "RFC 3261 8.1.1, 20", "The mandatory header fields are there."),
    syntax_rule!("sip.repeated-header", Repeated, "RFC 3261 7.3.1", "A field that takes one value stands once."),
    syntax_rule!("sip.cseq-method", CSeqMethod, "RFC 3261 8.1.1.5", "CSeq names the method of its request."),
    syntax_rule!("sip.multipart", Multipart, "RFC 2046 5.1.1", "A multipart body is framed by its boundary."),
    syntax_rule!("sdp.syntax", Sdp, "RFC 4566 5", "A session description has its mandatory lines in their place, and its origin, time, connections and media are well-formed."),
    TCP_CONTENT_LENGTH,
    TO_TAG,
    REQUEST_IDS,
];

fn syntax_errors(context: &RuleContext, class: SyntaxClass, checker: &mut Checker) {
    if context.sent().next().is_some() {
        checker.mark_applied();
    }
    for entry in context.sent_with_syntax_errors() {
        for error in entry.message.syntax_errors().iter().filter(|error| error.kind == class) {
            if class == SyntaxClass::Unreadable {
                checker.set_caveat(Caveat::NeverRepeated);
            }
            checker.report(entry, error.span.clone(), "valid syntax", &error.what);
        }
    }
}

const TO_TAG: Rule = Rule {
    id: "sip.to-tag",
    level: Shall,
    clause: "RFC 3261 8.2.6.2, 12.2.1.1, 17.1.1.3",
    meaning: "A response other than 100 has a To tag, and so has each request that acknowledges or follows it.",
    needs: Needs::Nothing,
    check: Check::Message(to_tag),
};

fn to_tag(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    let message = &entry.message;
    // A proxy answers CANCEL for itself, and RFC 3261 9.2 only recommends a tag there.
    let due = (message.status() > Some(100) && message.transaction_method() != "CANCEL")
        || matches!(message.method(), Some("ACK" | "BYE" | "INFO" | "PRACK" | "UPDATE"));
    // A request only copies the To of a response.
    let is_untagged = |other: &Entry| {
        other.message.status() > Some(100)
            && other.message.transaction_method() == "INVITE"
            && other.message.call_id() == message.call_id()
            && other.message.tag_of_to().is_none()
    };
    let is_copy = || message.method().is_some() && context.trace.entries[..entry.index].iter().any(is_untagged);
    if due && message.has("To") && (message.tag_of_to().is_some() || !is_copy()) {
        checker.field(message.tag_of_to().is_some(), entry, "To", "a tag");
    }
}

const REQUEST_IDS: Rule = Rule {
    id: "sip.request-ids",
    level: Shall,
    clause: "RFC 3261 8.1.1.3, 8.1.1.5, 8.1.1.7, 8.1.1.8",
    meaning: "An emergency INVITE or REGISTER has a From tag, a CSeq below 2^31, a top Via of SIP/2.0 whose branch \
              starts with z9hG4bK, and a URI in Contact. Other SIP may have the forms of RFC 2543.",
    needs: Needs::Nothing,
    check: Check::Message(request_ids),
};

fn request_ids(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    let message = &entry.message;
    let is_emergency = match message.method() {
        Some("INVITE") => context.facts(entry).service.is_some(),
        Some("REGISTER") => contact::is_emergency_in(message),
        _ => false,
    };
    if !is_emergency {
        return;
    }
    checker.field(message.tag_of_from().is_some() || message.header("From").is_none(), entry, "From", "a tag");
    checker.field(message.cseq().is_none_or(|(sequence, _)| sequence < 1 << 31), entry, "CSeq", "a number below 2^31");
    checker.field(message.header("Contact") != Some("*"), entry, "Contact", "a URI");
    if let Some(via) = message.via() {
        let mut words = via.text.split('/').map(str::trim);
        let is_sip = via.text.starts_with("SIP/2.0/")
            || ["SIP", "2.0"].iter().all(|due| words.next().is_some_and(|own| own.eq_ignore_ascii_case(due)));
        let has_cookie = message.branch().is_some_and(|branch| strip_prefix(branch, "z9hG4bK").is_some());
        checker.text(is_sip && has_cookie, entry, via.text, "SIP/2.0, and a branch that starts with z9hG4bK");
    }
}

const TCP_CONTENT_LENGTH: Rule = Rule {
    id: "tcp.content-length",
    level: Shall,
    clause: "RFC 3261 18.3, 20.14",
    meaning: "Over TCP each message has a Content-Length: nothing else says where it ends.",
    needs: Needs::Nothing,
    check: Check::Message(tcp_content_length),
};

fn tcp_content_length(_: &RuleContext, entry: &Entry, checker: &mut Checker) {
    // SCTP and WebSocket carry each message in a frame of its own (RFC 4168, RFC 7118 5).
    if entry.transport == crate::trace::Transport::Tcp && entry.message.is_sip() {
        checker.field(entry.message.has("Content-Length"), entry, "Content-Length", "a length");
    }
}
