//! The form of the emergency values, wherever the target sends one.

use super::Level::{Shall, Should};
use super::{Checker, Rule, RuleContext};
use crate::analysis::Attempt;
use crate::ims::ServiceUrn;
use crate::ims::location::{self, Conveyed, Pidf};
use crate::ims::shapes::{Harm, has_broken_location};
use crate::rules::{Check, Needs};
use crate::sip::grammar::strip_prefix;
use crate::sip::{Address, HostPort, Uri};
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[
    PHONE_CONTEXT,
    ANSWER_CONTEXT,
    SERVICE_URN,
    NEAR_MISS,
    IMEI_SYNTAX,
    SPARE_DIGIT,
    ACCESS_SYNTAX,
    CID_RESOLVES,
    PIDF_VALID,
    SHAPE,
];

fn is_prefix(context: &str) -> bool {
    context.starts_with('+') && Uri::parse(&format!("tel:{context}")).is_ok()
}

fn has_context(uri: Option<Uri>, text: &str, entry: &Entry, checker: &mut Checker) {
    let Some(Uri::Tel(tel)) = uri else { return };
    let is_context = |own: &str| HostPort::parse(own).is_ok() || is_prefix(own);
    let holds = !tel.is_local() || tel.params.value("phone-context").is_some_and(is_context);
    checker.text(holds, entry, text, "a plus or a phone-context");
}

fn address_has_context(address: &Address, entry: &Entry, checker: &mut Checker) {
    if strip_prefix(address.uri, "tel:").is_some() {
        has_context(address.parsed(), address.uri, entry, checker);
    }
}

const PHONE_CONTEXT: Rule = Rule {
    id: "tel.phone-context",
    level: Shall,
    clause: "RFC 3966 5.1.5",
    meaning: "A tel URI with a local number has a phone-context, which is a domain or a number with a plus.",
    needs: Needs::Nothing,
    check: Check::Message(phone_context),
};

fn phone_context(_: &RuleContext, entry: &Entry, checker: &mut Checker) {
    let message = &entry.message;
    if message.method().is_none() {
        for address in message.addresses("P-Associated-URI") {
            address_has_context(address, entry, checker);
        }
        return;
    }
    if strip_prefix(message.uri(), "tel:").is_some() {
        has_context(message.request_uri(), message.uri(), entry, checker);
    }
    for name in ["From", "To", "P-Asserted-Identity", "P-Preferred-Identity"] {
        for address in message.addresses(name) {
            address_has_context(address, entry, checker);
        }
    }
}

const ANSWER_CONTEXT: Rule = Rule {
    id: "tel.answer-context",
    level: Should,
    clause: "RFC 3966 5.1.5; TS 24.229 5.11.2",
    meaning: "The emergency number in an answer's P-Asserted-Identity has a phone-context. This only warns, \
              because TS 24.229 gives bare numbers as its examples.",
    needs: Needs::Nothing,
    check: Check::Message(answer_context),
};

fn answer_context(_: &RuleContext, entry: &Entry, checker: &mut Checker) {
    if entry.message.method().is_none() {
        for address in entry.message.addresses("P-Asserted-Identity") {
            address_has_context(address, entry, checker);
        }
    }
}

const SERVICE_URN: Rule = Rule {
    id: "urn.syntax",
    level: Shall,
    clause: "RFC 5031 3",
    meaning: "A service URN is labels of letters, digits and hyphens, with nothing after them.",
    needs: Needs::Nothing,
    check: Check::Message(service_urn),
};

fn service_urn(_: &RuleContext, entry: &Entry, checker: &mut Checker) {
    let message = &entry.message;
    let mut check = |uri: &str| {
        if let Some(parsed) = ServiceUrn::check(uri) {
            checker.text(parsed.is_ok(), entry, uri, format_args!("a valid URN: {}", parsed.err().unwrap_or("")));
        }
    };
    for address in message.addresses("To") {
        check(address.uri);
    }
    for address in message.addresses("Contact") {
        check(address.uri);
    }
    check(message.uri());
}

const NEAR_MISS: Rule = Rule {
    id: "urn.near-miss",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.1; RFC 5031 3",
    meaning: "A Request-URI that is meant as an emergency URN is one. No core takes urn:services:sos for it.",
    needs: Needs::Nothing,
    check: Check::Message(near_miss),
};

fn near_miss(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    if !entry.message.is("INVITE") {
        return;
    }
    let uri = entry.message.uri();
    checker.text(
        context.facts(entry).service.is_some() || !ServiceUrn::is_near_miss(uri),
        entry,
        uri,
        "urn:service:sos, or a sub-service of it",
    );
}

const IMEI_SYNTAX: Rule = Rule {
    id: "imei.syntax",
    level: Shall,
    clause: "RFC 7254 3",
    meaning: "An IMEI URN has 8, 6 and 1 digits, parted by hyphens.",
    needs: Needs::Nothing,
    check: Check::Message(imei_syntax),
};

fn imei_syntax(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    let facts = context.facts(entry);
    if let (Some(urn), Some(parsed)) = (facts.instance_id, facts.imei_urn) {
        checker.text(parsed.is_ok(), entry, urn, format_args!("a valid URN: {}", parsed.err().unwrap_or("")));
    }
}

const SPARE_DIGIT: Rule = Rule {
    id: "imei.spare-digit",
    level: Shall,
    clause: "RFC 7254 4.2.3",
    meaning: "The last digit of an IMEI URN is 0, not the check digit.",
    needs: Needs::Nothing,
    check: Check::Message(spare_digit),
};

fn spare_digit(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    if let Some(Ok(urn)) = context.facts(entry).imei_urn {
        checker.text(urn.spare == "0", entry, urn.spare, "0");
    }
}

/// Whether a core may only be passing on what a case has had its UE send broken.
fn may_be_callers_defect(context: &RuleContext, entry: &Entry) -> bool {
    let has_broken_position = |sent: &Entry| sent.from == Role::Ue && has_broken_location(&sent.message);
    !context.trace.is_testing(Role::Ue)
        && (context.attempts.iter().any(Attempt::has_broken_location)
            || context.trace.entries[..entry.index].iter().any(has_broken_position))
}

const ACCESS_SYNTAX: Rule = Rule {
    id: "access.syntax",
    level: Shall,
    clause: "TS 24.229 7.2A.4.3, 7.2.15.3",
    meaning: "A cell or access point identity has the length and the digits that its access type prescribes.",
    needs: Needs::Nothing,
    check: Check::Message(access_syntax),
};

fn access_syntax(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    let facts = context.facts(entry);
    for info in facts.access.iter().chain(&facts.cellular) {
        match &info.point {
            Some(Err(_)) if may_be_callers_defect(context, entry) => {}
            Some(Err((at, what))) => checker.at(entry, *at).fail(format_args!("an identity for {}", info.kind), what),
            Some(Ok(_)) => checker.mark_applied(),
            None => {}
        }
    }
}

const CID_RESOLVES: Rule = Rule {
    id: "location.cid-resolves",
    level: Shall,
    clause: "RFC 6442 4.1",
    meaning: "A cid in Geolocation names a part of the body.",
    needs: Needs::Nothing,
    check: Check::Message(cid_resolves),
};

fn cid_resolves(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    for conveyed in &context.facts(entry).locations {
        match *conveyed {
            Conveyed::Dangling { .. } if may_be_callers_defect(context, entry) => {}
            Conveyed::Dangling { uri } => checker.at(entry, uri).fail("a part with this Content-ID", "none"),
            Conveyed::Value { .. } => checker.mark_applied(),
            Conveyed::Reference { .. } => {}
        }
    }
}

const PIDF_VALID: Rule = Rule {
    id: "location.pidf-valid",
    level: Shall,
    clause: "RFC 6442 4.1; RFC 4119 2.2; RFC 5491 5.2",
    meaning: "The part that Geolocation names is a PIDF-LO, and each of its shapes has the elements of its kind, with \
              numbers in them.",
    needs: Needs::Nothing,
    check: Check::Trace(pidf_valid),
};

fn pidf_valid(context: &RuleContext, checker: &mut Checker) {
    // Each hop of a call has the same document as a rule, and it is parsed once.
    let mut valid: Option<&[u8]> = None;
    for entry in context.sent() {
        for conveyed in &context.facts(entry).locations {
            let Conveyed::Value { part, .. } = conveyed else { continue };
            let error = if !part.is(location::MEDIA_TYPE) {
                Some(format!("a part that is not {}", location::MEDIA_TYPE))
            } else if valid == Some(part.content) {
                None
            } else {
                Pidf::error(part.content)
            };
            if error.is_none() {
                valid = Some(part.content);
            } else if may_be_callers_defect(context, entry) {
                continue;
            }
            checker.at(entry, part.content).require(error.is_none(), "a location object", error.unwrap_or_default());
        }
    }
    report_shapes(context, Harm::NoShape, checker);
}

/// Reports the defects of shapes that do this harm.
fn report_shapes(context: &RuleContext, harm: Harm, checker: &mut Checker) {
    for sent in context.shapes() {
        for defect in sent.defects.iter().filter(|own| own.harm == harm && !may_be_callers_defect(context, sent.entry))
        {
            let found = memchr::memmem::find(sent.content, defect.mark.as_bytes()).filter(|_| !defect.mark.is_empty());
            let at = found.map_or(sent.content, |at| &sent.content[at..][..defect.mark.len()]);
            checker.at(sent.entry, at).fail("a shape as RFC 5491 describes it", &defect.what);
        }
    }
}

const SHAPE: Rule = Rule {
    id: "location.shape",
    level: Shall,
    clause: "RFC 5491 5, 5.1, 5.2; RFC 7459 4.1",
    meaning: "A geodetic shape has the reference system and the units of its kind, its numbers describe a place, \
              and a confidence lies between 0 and 100. What a lenient PSAP could still read only warns.",
    needs: Needs::Nothing,
    check: Check::Trace(shape),
};

fn shape(context: &RuleContext, checker: &mut Checker) {
    if context.shapes().is_empty() {
        return;
    }
    checker.mark_applied();
    report_shapes(context, Harm::NoPlace, checker);
    checker.at_level(Should, |checker| report_shapes(context, Harm::Readable, checker));
}
