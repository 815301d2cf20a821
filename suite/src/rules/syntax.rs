//! The grammar of SIP, MIME and SDP: one rule for each class of defect.

use super::Level::Shall;
use super::{Evidence, Judge, Rule};
use crate::sip::Kind;
use crate::trace::Transport;

macro_rules! defect_rule {
    ($id:literal, $kind:ident, $clause:literal, $meaning:literal) => {
        Rule {
            id: $id,
            level: Shall,
            clause: $clause,
            meaning: $meaning,
            check: |e, judge| defects(e, judge, Kind::$kind),
        }
    };
}

#[rustfmt::skip]
pub const RULES: &[Rule] = &[
    defect_rule!("sip.unreadable", Unreadable, "RFC 3261 7", "What arrives on a SIP port is a request, a response or a keep-alive."),
    defect_rule!("sip.start-line", StartLine, "RFC 3261 7.1, 7.2", "The request line or status line follows the grammar."),
    defect_rule!("sip.framing", Framing, "RFC 3261 7", "Lines end in CRLF, each field has a colon, and an empty line ends the header."),
    defect_rule!("sip.content-length", ContentLength, "RFC 3261 18.3, 20.14", "Content-Length is a number, and that many bytes follow."),
    defect_rule!("sip.header", Header, "RFC 3261 25.1", "Each header field follows its grammar."),
    defect_rule!("sip.uri", Uri, "RFC 3261 25.1; RFC 3966 3", "Each URI follows the grammar of its scheme."),
    defect_rule!("sip.range", Range, "RFC 3261 8.1.1.5, 20", "Numbers in header fields lie within their ranges."),
    defect_rule!("sip.missing-header", Missing, "RFC 3261 8.1.1, 20", "The mandatory header fields are there."),
    defect_rule!("sip.repeated-header", Repeated, "RFC 3261 7.3.1", "A field that takes one value stands once."),
    defect_rule!("sip.cseq-method", CSeqMethod, "RFC 3261 8.1.1.5", "CSeq names the method of its request."),
    defect_rule!("sip.multipart", Multipart, "RFC 2046 5.1.1", "A multipart body is framed by its boundary."),
    defect_rule!("sdp.syntax", Sdp, "RFC 4566 5", "A session description has its mandatory lines, each well-formed."),
    Rule {
        id: "tcp.content-length",
        level: Shall,
        clause: "RFC 3261 18.3, 20.14",
        meaning: "Over TCP each message has a Content-Length: nothing else says where it ends.",
        check: |evidence, judge| {
            for entry in evidence.sent().filter(|entry| entry.transport == Transport::Tcp && entry.message.is_sip()) {
                judge.field(entry.message.header("Content-Length").is_some(), entry, "Content-Length", "a length");
            }
        },
    },
    Rule {
        id: "sip.to-tag",
        level: Shall,
        clause: "RFC 3261 8.2.6.2, 12.2.1.1, 17.1.1.3",
        meaning: "A final response has a To tag, and so has each request that acknowledges or follows it.",
        check: to_tag,
    },
];

fn defects(evidence: &Evidence, judge: &mut Judge, kind: Kind) {
    for entry in evidence.sent() {
        judge.looked();
        for defect in entry.message.defects().iter().filter(|defect| defect.kind == kind) {
            judge.report(entry, defect.span.clone(), "valid syntax", &defect.what);
        }
    }
}

fn to_tag(evidence: &Evidence, judge: &mut Judge) {
    for entry in evidence.sent() {
        let message = &entry.message;
        // A proxy answers CANCEL for itself, and RFC 3261 9.2 only recommends a tag there.
        let due = (message.is_final() && message.transaction_method() != "CANCEL")
            || matches!(message.method(), Some("ACK" | "BYE" | "PRACK" | "UPDATE"));
        if due && message.header("To").is_some() {
            judge.field(message.tag("To").is_some(), entry, "To", "a tag");
        }
    }
}
