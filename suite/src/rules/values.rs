//! The form of the emergency values, wherever the target sends one.

use super::Level::{Shall, Should};
use super::{Checker, Rule, RuleContext};
use crate::ims::ServiceUrn;
use crate::ims::access::{self, AccessInfo};
use crate::ims::imei::{ImeiUrn, instance_id};
use crate::ims::location::{self, Conveyed, Pidf};
use crate::sip::{HostPort, Message, Uri};

pub const RULES: &[Rule] = &[
    Rule {
        id: "tel.phone-context",
        level: Shall,
        clause: "RFC 3966 5.1.5",
        meaning: "A tel URI with a local number has a phone-context, which is a domain or a number with a plus.",
        check: phone_context,
    },
    Rule {
        id: "tel.answer-context",
        level: Should,
        clause: "RFC 3966 5.1.5; TS 24.229 5.11.2",
        meaning: "The emergency number in an answer's P-Asserted-Identity has a phone-context. This only warns, \
                  because TS 24.229 gives bare numbers as its examples.",
        check: answer_context,
    },
    Rule {
        id: "urn.syntax",
        level: Shall,
        clause: "RFC 5031 3",
        meaning: "A service URN is labels of letters, digits and hyphens, with nothing after them.",
        check: service_urn,
    },
    Rule {
        id: "urn.near-miss",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.1; RFC 5031 3",
        meaning: "A Request-URI that is meant as an emergency URN is one. No core takes urn:services:sos for it.",
        check: near_miss,
    },
    Rule {
        id: "imei.syntax",
        level: Shall,
        clause: "RFC 7254 3",
        meaning: "An IMEI URN has 8, 6 and 1 digits, parted by hyphens.",
        check: imei_syntax,
    },
    Rule {
        id: "imei.spare-digit",
        level: Shall,
        clause: "RFC 7254 4.2.3",
        meaning: "The last digit of an IMEI URN is 0, not the check digit.",
        check: spare_digit,
    },
    Rule {
        id: "access.syntax",
        level: Shall,
        clause: "TS 24.229 7.2A.4.3, 7.2.15.3",
        meaning: "A cell or access point identity has the length and the digits that its access type prescribes.",
        check: access_syntax,
    },
    Rule {
        id: "location.cid-resolves",
        level: Shall,
        clause: "RFC 6442 4.1",
        meaning: "A cid in Geolocation names a part of the body.",
        check: cid_resolves,
    },
    Rule {
        id: "location.pidf-valid",
        level: Shall,
        clause: "RFC 6442 4.1; RFC 4119 2.2",
        meaning: "The part that Geolocation names is a PIDF-LO.",
        check: pidf_valid,
    },
];

/// The Request-URI, and the URIs of these fields.
fn uris<'a>(message: &'a Message, names: &'a [&str]) -> impl Iterator<Item = &'a str> {
    names.iter().flat_map(|name| message.addresses(name)).map(|address| address.uri).chain([message.uri()])
}

fn is_prefix(context: &str) -> bool {
    context.starts_with('+') && Uri::parse(&format!("tel:{context}")).is_ok()
}

fn local_numbers(context: &RuleContext, judge: &mut Checker, fields: impl Fn(&Message) -> &'static [&'static str]) {
    for entry in context.sent().filter(|entry| !fields(&entry.message).is_empty()) {
        for uri in uris(&entry.message, fields(&entry.message)) {
            if let Some(tel) = Uri::parse(uri).ok().and_then(Uri::tel) {
                let is_context = |own: &str| HostPort::parse(own).is_ok() || is_prefix(own);
                let holds = !tel.is_local() || tel.params.value("phone-context").is_some_and(is_context);
                judge.text(holds, entry, uri, "a plus or a phone-context");
            }
        }
    }
}

fn phone_context(context: &RuleContext, judge: &mut Checker) {
    local_numbers(context, judge, |message| match message.method() {
        Some(_) => &["From", "To", "P-Asserted-Identity", "P-Preferred-Identity"],
        None => &["P-Associated-URI"],
    });
}

fn answer_context(context: &RuleContext, judge: &mut Checker) {
    local_numbers(context, judge, |message| if message.method().is_none() { &["P-Asserted-Identity"] } else { &[] });
}

fn service_urn(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent() {
        for uri in uris(&entry.message, &["To", "Contact"]) {
            if let Some(parsed) = ServiceUrn::parse(uri) {
                judge.text(parsed.is_ok(), entry, uri, format_args!("a valid URN: {}", parsed.err().unwrap_or("")));
            }
        }
    }
}

fn near_miss(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent().filter(|entry| entry.message.is("INVITE")) {
        let uri = entry.message.uri();
        judge.text(!ServiceUrn::is_near_miss(uri), entry, uri, "urn:service:sos, or a sub-service of it");
    }
}

fn imei_syntax(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent() {
        if let Some((urn, parsed)) = instance_id(&entry.message).and_then(|urn| Some((urn, ImeiUrn::parse(urn)?))) {
            judge.text(parsed.is_ok(), entry, urn, format_args!("a valid URN: {}", parsed.err().unwrap_or("")));
        }
    }
}

fn spare_digit(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent() {
        if let Some(Ok(urn)) = instance_id(&entry.message).and_then(ImeiUrn::parse) {
            judge.text(urn.spare == "0", entry, urn.spare, "0");
        }
    }
}

fn access_syntax(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent() {
        let all = [access::HEADER, access::CELLULAR_HEADER].map(|name| AccessInfo::all(&entry.message, name));
        for info in all.into_iter().flatten() {
            match info.point() {
                Some(Err((at, what))) => {
                    judge.that(false, entry, at, format_args!("an identity for {}", info.kind), what)
                }
                Some(Ok(_)) => judge.mark_applied(),
                None => {}
            }
        }
    }
}

fn cid_resolves(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent() {
        for conveyed in location::conveyed(&entry.message) {
            match conveyed {
                Conveyed::Dangling { uri } => judge.that(false, entry, uri, "a part with this Content-ID", "none"),
                Conveyed::Value { .. } => judge.mark_applied(),
                Conveyed::Reference { .. } => {}
            }
        }
    }
}

fn pidf_valid(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent() {
        for conveyed in location::conveyed(&entry.message) {
            let Conveyed::Value { part, .. } = conveyed else { continue };
            let error = match part.is(location::MEDIA_TYPE) {
                true => Pidf::error(part.content),
                false => Some(format!("a part that is not {}", location::MEDIA_TYPE)),
            };
            judge.that(error.is_none(), entry, part.content, "a location object", error.unwrap_or_default());
        }
    }
}
